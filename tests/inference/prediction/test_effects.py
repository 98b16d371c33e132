"""Predicted random effects."""

import dense
import numpy as np
import pandas as pd
from common import crossed_fit
from numpy.testing import assert_allclose
from r_values import TESTED, stored
from simulated import panel

import mixedglm as mg

D = panel()
X, ONE, SLOPE = dense.columns(D, "x"), dense.columns(D), dense.columns(D, "x")


def test_estimates_and_effects_solve_the_mixed_model_equations():
    result, z, prior, v = crossed_fit()
    beta, spread = dense.gls(D["y"], X, v)
    effects = prior @ z.T @ np.linalg.solve(v, D["y"] - X @ beta)
    assert_allclose(result.fe_params, beta)
    assert_allclose(result.cov_params().iloc[:2, :2], spread)
    assert_allclose(result.ranef()["value"], effects)
    assert_allclose(result.ranef()["sd"] ** 2, np.diag(prior - prior @ z.T @ np.linalg.solve(v, z @ prior)))
    assert_allclose(result.fittedvalues, X @ beta + z @ effects)
    assert_allclose(result.coef("g"), beta + effects[:48].reshape(2, -1).T)
    rows = D["g"] == 3
    assert_allclose(result.marginal_cov(3, "g"), v[np.ix_(rows, rows)])


def test_random_effects():
    assert_allclose(mg.lmm(TESTED, panel()).fit().ranef()[["value", "sd"]], stored("tests", "ranef"), atol=1e-5)


def test_coef_joins_interactions_in_any_order():
    one, other = (mg.lmm(f"y ~ arm*x*z + (0 + {term}|h)", D).fit().coef() for term in ("x:z", "z:x"))
    pd.testing.assert_frame_equal(one, other, rtol=1e-5)
