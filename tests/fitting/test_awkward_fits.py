"""Small simulated data sets on which generated models once went wrong."""

import warnings
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mixedglm as mg


def read(name):
    return pd.read_csv(Path(__file__).parents[1] / "reference" / "awkward" / f"{name}.csv")


def serial(data, sd, correlation):
    time = data["time"].to_numpy()
    return sd**2 * correlation ** np.abs(time - time[:, None]) * dense.same(data["g"])


def profiled(y, x, v, reml=False):
    return dense.gaussian(y, x, dense.gls(y, x, v)[0], v, reml)


def test_best_optimum_has_a_correlation_of_minus_one():
    data = read("alternating")
    fit = mg.lmm("y ~ b*arm + x + ar1(0 + time|g)", data).fit(reml=False)
    x = dense.columns(data.assign(arm=data["arm"] == "drug").eval("both = b * arm"), "b", "arm", "both", "x")
    v = serial(data, 8.259e4, -1.0) + 2.35e5**2 * np.eye(len(data))
    assert fit.llf == pytest.approx(profiled(data["y"], x, v), abs=1e-3)


def test_pql_reaches_a_fixed_point_that_whole_steps_swing_round():
    data = read("swinging")
    fit = mg.glmm("cbind(count, n - count) ~ x + year + ar1(0 + time|g)", data, "binomial").fit(approx="pql")
    eta, x = np.asarray(fit.predict(which="linear")), dense.columns(data, "x", "year")
    variance = expit(eta) * expit(-eta)
    working = eta + (data["count"] / data["n"] - expit(eta)) / variance
    effects = serial(data, fit.params["sd(time|g)"], fit.params["cor(time|g)"])
    v = effects + np.diag(fit.params["sigma"] ** 2 / (data["n"] * variance))
    fixed = x @ dense.gls(working, x, v)[0]
    assert fit.converged
    np.testing.assert_allclose(eta, fixed + effects @ np.linalg.solve(v, working - fixed), atol=1e-4)


def test_nodes_outside_the_range_of_a_link_give_no_numpy_warning(tmp_path):
    fit = mg.glmm("cbind(count, n - count) ~ x + year + (x|g)", read("risks"), "binomial", "log").fit(approx="agq")
    fit.save(tmp_path / "fit.mg")
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        np.testing.assert_allclose(mg.load(tmp_path / "fit.mg").fittedvalues, fit.fittedvalues, rtol=1e-5)


def test_weights_that_leave_no_maximum_are_named():
    """As sigma goes to zero the likelihood grows as sigma ** (rows - sum of weights)."""
    data = pd.DataFrame({"g": np.arange(12) // 2, "t": np.arange(12) % 2, "w": 2.0})
    data["y"] = np.random.default_rng(0).normal(size=6)[data["g"]] * (1 + data["t"]) + np.sin(np.arange(12))
    model = mg.glmm("y ~ 1 + (t||g)", data, "gaussian", weights="w")
    with pytest.warns(mg.ConvergenceWarning, match="no maximum.*weights above 1"):
        assert not model.fit(maxiter=5).converged


def test_pql_scale_of_zero_is_not_taken_for_separation():
    """Positive amounts cannot be separated."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", mg.SeparationWarning)
        fit = mg.glmm("y ~ 1 + (1|g) + ar1(0 + time|g)", read("exact"), "gamma", weights="w").fit(approx="pql")
    assert fit.converged and fit.params["sigma"] == 0


def test_term_and_residual_correlation_do_not_swap_parts():
    """At a lower optimum the residual correlation is 1, and stands in for a random intercept."""
    data = read("swapped")
    fit = mg.lmm("y ~ z + b + ar1(0 + time|g)", data, residual="car1(when|g)").fit(reml=False)
    v = serial(data, 7.075e-4, 1.0) + serial(data.assign(time=data["when"]), 6.837e-4, 0.8243)
    assert fit.llf == pytest.approx(profiled(data["y"], dense.columns(data, "z", "b"), v), abs=1e-3)


def test_effects_can_take_the_place_of_overdispersion():
    """The dense search reached -130.119 at alpha = 0. With no variance for g, a lower optimum has -132.395."""
    model = mg.glmm("count ~ f + f:x + (1|g) + (1|h)", read("overdispersed"), "nbinom2", zi="1")
    with pytest.warns(mg.BoundaryWarning, match="no overdispersion"):
        assert model.fit().llf == pytest.approx(-130.119, abs=2e-3)


def test_prediction_limits_under_a_link_that_can_pass_one():
    """With 9 of 10, a new count is 10 with a chance of more than a third."""
    data = pd.DataFrame({"k": [8, 9, 10, 9], "n": 10, "x": [0, 1, 0, 1]})
    limits = mg.glmm("cbind(k, n - k) ~ x", data, "binomial", "log").fit().get_prediction().conf_int(obs=True)
    np.testing.assert_array_equal(limits[:, 1], 1)
