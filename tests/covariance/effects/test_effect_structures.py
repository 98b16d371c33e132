"""Covariance structures of the random effects."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from r_values import stored
from simulated import panel, repeated
from zoo import fitted

import mixedglm as mg
from mixedglm.covariance.effects.base import Effects
from mixedglm.covariance.effects.diagonal import HomogeneousDiagonal


@pytest.mark.parametrize("name", ["cs-effects", "toep-effects", "ar1-effects", "ar1-labels-effects"])
def test_structured_correlations(name):
    covariance = fitted(name).cov_re.to_numpy()
    sd = np.sqrt(covariance.diagonal())
    assert_allclose(covariance / np.outer(sd, sd), stored("fits", name, "cor", 0), atol=1e-3)


def test_cs_allows_any_correlation_that_gives_a_valid_matrix():
    data = panel()
    model, sd = mg.lmm("y ~ 1 + cs(0 + f|g)", data), [0.9, 0.5, 0.7]
    between = dense.between(data["g"], pd.get_dummies(data["f"]).to_numpy(float), dense.covariance(sd, *[-0.49] * 3))
    expected = dense.gaussian(data["y"], dense.columns(data), [1], between + np.eye(len(data)), reml=True)
    assert model.loglike([1, *sd, -0.49, 1]) == pytest.approx(expected, abs=1e-8)
    with pytest.raises(ValueError, match="outside its range"):
        model.loglike([1, *sd, -0.51, 1])


def test_toep_names_the_lags_that_occur():
    names = mg.lmm("y ~ toep(0 + t|g)", repeated(times=(0, 1, 4))).param_names
    assert [name for name in names if "lag" in name] == [f"cor(t[lag {lag}]|g)" for lag in (1, 3, 4)]


def test_toep_gives_an_unseen_time_the_variance_of_its_neighbours():
    result = mg.lmm("y ~ toep(0 + t|g)", repeated(times=(0, 1, 3)).eval("y = 3 * y")).fit()
    # In a singular fit the fitted times would fix the others, and leave them no variance of their own.
    assert not result.singular
    first, last = result.params.iloc[2:4]
    errors = result.get_prediction({"g": [-1, -1], "t": [2, 5]}, new_levels="population").se_mean
    assert_allclose(errors**2, np.square([(first + last) / 2, last]) + result.bse["Intercept"] ** 2)


def test_a_shared_variance_must_be_declared():
    class Undeclared(HomogeneousDiagonal):
        shares_variance = False

    with pytest.raises(TypeError, match="Undeclared needs .* shares_variance"):
        Undeclared(Effects(("a", "b"), "g"), np.eye(2))
