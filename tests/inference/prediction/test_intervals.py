"""Standard errors and intervals of predictions."""

import dense
import numpy as np
import pytest
import statsmodels.formula.api as smf
from common import crossed_fit, lmm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from simulated import panel

import mixedglm as mg

D = panel()
X, ONE, SLOPE = dense.columns(D, "x"), dense.columns(D), dense.columns(D, "x")


def test_prediction_intervals_of_a_linear_model_are_statsmodels():
    new = D.head()
    assert_allclose(
        lmm("x + f").get_prediction(new).summary_frame(0.1),
        smf.ols("y ~ x + f", D).fit().get_prediction(new).summary_frame(0.1),
        rtol=1e-6,
    )


def test_prediction_variances():
    result, z, prior, v = crossed_fit()
    sigma, spread, both = result.params["sigma"], dense.gls(D["y"], X, v)[1], np.hstack([X, z])
    equations = both.T @ both / sigma**2 + np.pad(np.linalg.inv(prior), (2, 0))
    # The groups are shuffled, so most pairs of g and h have never met.
    new, moved = D.assign(h=np.roll(D["h"], 1)), np.hstack([X, z[:, :48], np.roll(z[:, 48:], 1, axis=0)])
    assert_allclose(result.get_prediction(new).se_mean ** 2, np.diag(moved @ np.linalg.solve(equations, moved.T)))
    fixed, random = np.diag(X @ spread @ X.T), z @ prior @ z.T
    assert_allclose(result.get_prediction(re=False).se_mean ** 2, fixed)
    sampling = fixed + np.diag(random @ dense.projection(X, v) @ random)
    assert_allclose(result.get_prediction(variance="sampling").se_mean ** 2, sampling)
    unseen = result.get_prediction(D.assign(g=-1, h=-1), new_levels="population")
    assert_allclose(unseen.se_mean**2, fixed + random.diagonal())


@pytest.mark.parametrize("options", [{"re": False}, {"new_levels": "population"}])
@pytest.mark.parametrize("alpha", [0.05, 0.2])
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_glmms_prediction_interval_holds_the_tails_of_the_mixture(family, alpha, options):
    result = mg.glmm(f"{'count' if family == 'poisson' else 'cbind(k, n - k)'} ~ x + (1|g)", D, family).fit()
    row, trials = np.array([1, 2.0]), 1 if family == "poisson" else 200
    variance = row @ result.cov_params().to_numpy()[:2, :2] @ row + result.params.iloc[2] ** 2
    eta = stats.norm.ppf((np.arange(2000) + 0.5) / 2000, row @ result.fe_params, np.sqrt(variance))
    law = stats.poisson(np.exp(eta)) if family == "poisson" else stats.binom(trials, expit(eta))
    limits = result.get_prediction({"x": [2.0], "g": [-1], "n": [trials]}, **options).conf_int(True, alpha)[0]
    # The limits are quantiles of 4,000 draws.
    slack = 3 * np.sqrt(alpha / 2 * (1 - alpha / 2) / 4000)
    for limit, share in zip(np.rint(trials * limits), (alpha / 2, 1 - alpha / 2)):
        assert law.cdf(limit - 1).mean() - slack < share < law.cdf(limit).mean() + slack


def test_the_error_of_a_truncated_mean_allows_for_the_dispersion():
    rng = np.random.default_rng(3)
    mu = np.exp(0.5 + 0.4 * D["x"] + 0.6 * rng.normal(size=len(D))[D["g"].factorize()[0]])
    data = D.assign(y=rng.negative_binomial(1.2, 1.2 / (1.2 + mu))).query("y > 0")
    result, modelled = (mg.glmm("y ~ x + (1|g)", data, "truncated_nbinom2", disp=disp).fit() for disp in (None, "1"))
    new = data.head(3)

    def mean(p):
        mu = np.exp(p["Intercept"] + p["x"] * new["x"].to_numpy())
        return mu / (1 - (1 + p["alpha"] * mu) ** (-1 / p["alpha"]))

    assert_allclose(result.get_prediction(new, re=False).se_mean, result.delta_method(mean)["se"], rtol=1e-5)
    assert_allclose(result.get_prediction(new).se_mean, modelled.get_prediction(new).se_mean, rtol=1e-3)
