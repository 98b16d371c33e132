"""Tests of goodness of fit."""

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
