"""Tests of goodness of fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated import panel
from zoo import fitted

import mixedglm as mg

D = panel()


def test_goodness_of_fit_tells_overdispersion_from_none():
    wrong, right = (
        mg.glmm("over ~ x + f + (1|g)", D, family).fit().gof(99, seed=0) for family in ("poisson", "nbinom2")
    )
    assert wrong.loc["pearson", "pvalue"] == 0.01 and wrong.loc["dispersion", "statistic"] > 2
    assert right["pvalue"].min() > 0.05 and set(right["reference"]) == {"simulated"}
    glm = fitted("glm")
    assert glm.gof().loc["deviance", "pvalue"] == pytest.approx(stats.chi2.sf(glm.deviance, glm.df_resid))


def test_the_classical_tests_of_zeros_and_of_dispersion_are_two_sided():
    data = pd.DataFrame({"y": np.repeat([0, 1, 2, 3, 4], [24, 14, 12, 7, 3])})
    table, mean = mg.glmm("y ~ 1", data, "poisson").fit().gof(), data["y"].mean()
    zeros = stats.binom(60, np.exp(-mean))
    assert table.loc["zeros", "pvalue"] == pytest.approx(2 * stats.norm.sf(23.5, zeros.mean(), zeros.std()), rel=1e-5)
    assert table.loc["dispersion", "pvalue"] == pytest.approx(2 * stats.chi2.sf(59 * data["y"].var() / mean, 59), 1e-5)


@pytest.mark.usefixtures("close_figures")
def test_quantile_residuals_of_small_counts_are_uniform():
    result = mg.glmm("y ~ 1", {"y": np.random.RandomState(0).poisson(0.7, 400)}, "poisson").fit()
    residuals = result.plot_quantile_residuals(seed=0).axes[0].collections[0].get_offsets()[:, 1]
    assert len(residuals) == 400 and stats.kstest(np.asarray(residuals), "uniform").pvalue > 0.01
