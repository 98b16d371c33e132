"""Quasi-likelihood and PQL."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from r_values import stored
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
