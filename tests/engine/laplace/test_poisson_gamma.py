"""The Poisson-gamma model, against direct computations."""

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel

import mixedglm as mg

D = panel(groups=12)
X, ONE, BETA = dense.columns(D, "x"), dense.columns(D), np.array([0.6, 0.3])


def test_poisson_gamma_closed_form_and_credibility():
    result = mg.poisson_gamma("count ~ x + (1|g)", D, exposure="expo").fit()
    shape, mu = 1 / result.params["alpha"], D["expo"] * np.exp(X @ result.fe_params)

    def moments(rows):
        counts, means = D["count"][rows].to_numpy(), mu[rows].to_numpy()
        # Gauss-Legendre nodes on (0, 12), where the integrands are smooth.
        nodes, weights = np.polynomial.legendre.leggauss(200)
        u = 6 * (nodes + 1)
        joint = stats.gamma.pdf(u, shape, scale=1 / shape) * stats.poisson.pmf(counts, np.outer(u, means)).prod(1)
        return [6 * weights @ (u**order * joint) for order in range(3)]

    mass, first, second = np.transpose([moments(D["g"] == g) for g in range(12)])
    assert result.llf == pytest.approx(np.log(mass).sum(), abs=1e-6)
    assert_allclose(result.ranef()["value"], first / mass, rtol=1e-6)
    assert_allclose(result.ranef()["sd"] ** 2, second / mass - (first / mass) ** 2, rtol=1e-5)
    assert_allclose(result.predict(D), mu * (first / mass)[D["g"]], rtol=1e-6)
    sample = result.importance_sampling(20_000, seed=0)
    assert sample.llf == pytest.approx(np.log(mass).sum(), abs=4 * sample.mcse)


def test_poisson_gamma_laplace_expands_in_the_effect_itself():
    result = mg.poisson_gamma("count ~ x + (1|g)", D).fit(approx="laplace")
    shape, mu = 1 / result.params["alpha"], pd.Series(np.exp(X @ result.fe_params))
    order = shape - 1 + D["count"].groupby(D["g"]).sum()
    mode = order / (shape + mu.groupby(D["g"]).sum())
    joint = stats.poisson.logpmf(D["count"], mu * mode[D["g"]].to_numpy()).sum()
    rest = stats.gamma.logpdf(mode, shape, scale=1 / shape) + np.log(2 * np.pi * mode**2 / order) / 2
    assert result.llf == pytest.approx(joint + rest.sum(), abs=1e-8)


def test_poisson_gamma_with_single_rows_is_negative_binomial():
    data = panel().assign(row=lambda data: data.index)
    result = mg.poisson_gamma("inflated ~ x + (1|row)", data).fit()
    expected = smf.negativebinomial("inflated ~ x", data).fit(disp=0, method="newton")
    assert result.llf == pytest.approx(expected.llf, abs=1e-6)
    assert_allclose(result.bse, expected.bse, rtol=1e-4)
    with pytest.raises(ValueError, match="no interior mode.*approx='exact'"):
        result.model.fit(approx="laplace")


def test_poisson_gamma_weights_count_as_repeated_rows():
    data = D.eval("copies = 1 + t % 3")
    weighted = mg.poisson_gamma("count ~ x + (1|g)", data, weights="copies").fit()
    expected = mg.poisson_gamma("count ~ x + (1|g)", data.loc[data.index.repeat(data["copies"])]).fit()
    assert weighted.llf == pytest.approx(expected.llf, abs=1e-6)
    assert_allclose(weighted.bse, expected.bse, rtol=1e-4)


def test_poisson_gamma_sandwich_with_single_rows_is_the_negative_binomials():
    data = panel().assign(row=lambda data: data.index)
    expected = smf.negativebinomial("inflated ~ x", data).fit(disp=0, method="newton", cov_type="HC0")
    assert_allclose(mg.poisson_gamma("inflated ~ x + (1|row)", data).fit(cov_type="CR0").bse, expected.bse, rtol=1e-4)
