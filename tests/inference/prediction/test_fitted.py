"""Fitted means, probabilities and covariances of the response."""

import dense
import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from simulated import panel
from zoo import fitted

import mixedglm as mg

D = panel(groups=12)
X, ONE, BETA = dense.columns(D, "x"), dense.columns(D), np.array([0.6, 0.3])


def test_predictions_of_a_zero_inflated_model():
    result, data = fitted("zinb"), panel()
    eta, share = (
        result.predict(which="linear"),
        expit(result.params["zi_Intercept"] + result.params["zi_z"] * data["z"]),
    )
    assert_allclose(result.predict(which="mean-main"), np.exp(eta))
    assert_allclose(result.predict(data), (1 - share) * np.exp(eta))
    zero = np.exp(dense.nbinom(0, np.exp(eta), result.params["alpha"]))
    assert_allclose(result.predict(which="prob-zero"), share + (1 - share) * zero)


def test_marginal_covariance_of_counts_is_lognormal():
    result = mg.glmm("count ~ x + (1|g)", D, "poisson").fit()
    variance = result.params.iloc[2] ** 2
    mean = np.exp(X[D["g"] == 2] @ result.fe_params + variance / 2)
    assert_allclose(result.marginal_cov(2), np.diag(mean) + np.expm1(variance) * np.outer(mean, mean))


def test_weighted_residuals_of_a_glm_are_statsmodels():
    ours = mg.glmm("count ~ x", D, "poisson", weights="w").fit()
    theirs = smf.glm("count ~ x", D, family=sm.families.Poisson(), var_weights=D["w"]).fit(tol=1e-13)
    assert_allclose(ours.resid_pearson, theirs.resid_pearson, atol=1e-5)
    assert_allclose(ours.resid_deviance, theirs.resid_deviance, atol=1e-5)
