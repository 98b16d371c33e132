"""Quasi-likelihood and PQL."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from r_values import stored
from simulated import panel
from zoo import QUASI, fitted

import mixedglm as mg


def test_quasi_likelihood_and_pql():
    quasi, pql = fitted("quasi"), fitted("pql")
    assert_allclose(np.column_stack([quasi.params, quasi.bse, quasi.pvalues]), stored("quasi", "glm"), rtol=1e-5)
    expected = stored("quasi", "pql")
    assert_allclose(pql.fe_params, expected[:, 0], atol=1e-3)
    # nlme's summary inflates an ML fit's errors by sqrt(n / (n - p)).
    assert_allclose(pql.bse_fe * np.sqrt(pql.nobs / (pql.nobs - 4)), expected[:, 1], rtol=2e-3)
    assert_allclose(pql.df_fe, expected[:, 2])


@pytest.mark.parametrize("name", QUASI)
def test_a_fit_without_a_likelihood_refuses_what_needs_one(name):
    result = fitted(name)
    assert np.isnan(result.aic) and "AIC" not in str(result.summary())
    for call in (lambda: result.profile("x"), result.drop1, result.eic, lambda: mg.lrtest(result, result)):
        with pytest.raises(ValueError, match="needs a likelihood"):
            call()


def test_weighted_quasi_likelihood_is_statsmodels():
    data = panel()
    ours = mg.glmm("over ~ x", data, "quasipoisson", weights="w").fit()
    theirs = smf.glm("over ~ x", data, family=sm.families.Poisson(), var_weights=data["w"]).fit(scale="X2", tol=1e-13)
    assert_allclose([*ours.params, *ours.bse, ours.scale], [*theirs.params, *theirs.bse, theirs.scale], rtol=1e-5)
