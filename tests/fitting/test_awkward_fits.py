"""Small simulated data sets on which generated models once went wrong."""

import warnings
from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats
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


def test_best_optimum_of_a_shared_correlation_leaves_one_effect_out():
    """A lower optimum, with three variances and a negative correlation, is 0.005 below."""
    data = read("left_out")
    fit = mg.glmm("y ~ x + f + cs(0 + visit|g)", data, "gamma").fit()
    x = dense.columns(data.assign(b=data["f"] == "b", c=data["f"] == "c"), "x", "b", "c")
    visits = pd.get_dummies(data["visit"]).to_numpy(float)[:, 1:]
    z = dense.loadings(data["g"], visits, dense.covariance([0.3501, 0.4123], 0.5638))

    def density(eta):
        return stats.gamma.logpdf(data["y"].to_numpy(), 1 / 0.1336, scale=0.1336 * np.exp(eta))

    assert fit.llf == pytest.approx(dense.laplace(density, x @ [7.781, -4.866e-6, 0.3198, -0.2394], z), abs=2e-4)


def test_a_rejected_start_leaves_no_other_mode_behind():
    data = read("two_modes")
    fit = mg.glmm("cbind(count, n - count) ~ t + (b|g)", data, "binomial", "probit", zi="1").fit()
    beta, zero, sd = fit.params.iloc[:2], expit(fit.params.iloc[2]), fit.params.iloc[3:5].to_numpy()
    z = dense.loadings(data["g"], dense.columns(data, "b"), dense.covariance(sd, 1 - 1e-12))
    count, n = data["count"].to_numpy(), data["n"].to_numpy()

    def density(eta):
        return np.log(zero * (count == 0) + (1 - zero) * stats.binom.pmf(count, n, stats.norm.cdf(eta)))

    expected = dense.laplace(density, dense.columns(data, "t") @ beta, z)
    assert [fit.llf, fit.model.loglike(fit.params)] == pytest.approx([expected] * 2, abs=1e-4)


def test_a_hurdles_zeros_ignore_nodes_outside_the_range_of_the_link():
    rng = np.random.default_rng(1)
    g, y = np.arange(40) // 4, rng.gamma(10, 0.1, 40) * (rng.random(40) > 0.3)
    data = pd.DataFrame({"g": g, "y": y * np.linspace(1, 3, 10)[g] * (g != 0)})
    model = mg.glmm("y ~ 1 + (1|g)", data, "gamma", "identity", zi="1")
    fit, y = model.fit(approx="agq", nagq=25), data["y"].to_numpy()
    mean, zero, sd, phi = fit.params

    def density(mu):
        amounts = stats.gamma.logpdf(np.where(y > 0, y, 1), 1 / phi, scale=phi * np.maximum(mu, 1e-9))
        return np.where(y > 0, amounts, zero) - np.logaddexp(0, zero)

    assert fit.converged
    assert fit.llf == pytest.approx(dense.integral(density, mean, g, np.ones((40, 1)), [[sd**2]]), abs=1e-3)


def test_counts_are_drawn_at_a_pql_scale_of_zero_without_a_numpy_warning():
    model = mg.glmm("count ~ t + (1|g) + (1|g:visit)", read("no_scale"), "poisson", "identity", weights="w")
    fit = model.fit(approx="pql")
    with pytest.warns(mg.InferenceWarning, match="No distribution|Weights multiply") as caught:
        fit.simulate(1, seed=0)
    assert fit.scale == 0 and {warning.category for warning in caught} == {mg.InferenceWarning}


def test_a_residual_correlation_without_a_variance_is_said_to_mean_nothing():
    data = read("no_residual")
    fit = mg.lmm("y ~ visit + arm + ar1(0 + time|g)", data, residual="cs(1|g)").fit()
    x = dense.columns(data.join(pd.get_dummies(data["visit"])).eval("a = arm == 'drug'"), "v1", "v2", "v3", "v4", "a")
    v = serial(data, fit.params["sd(time|g)"], fit.params["cor(time|g)"])
    assert fit.llf == pytest.approx(profiled(data["y"], x, v, reml=True), abs=1e-5)
    assert any("rho means nothing" in note for note in fit.diagnose())


def test_a_dispersion_that_runs_to_zero_is_named():
    """The logarithms follow the term exactly, so the likelihood tends to theirs, less the Jacobian."""
    data = read("no_dispersion").query("y > 0")
    with pytest.warns(mg.InferenceWarning, match="phi has run to the edge"):
        fit = mg.glmm("y ~ f + f:x + ar1(0 + time|g)", data, "gamma").fit()
    v, logs = serial(data, fit.params["sd(time|g)"], fit.params["cor(time|g)"]), np.log(data["y"])
    assert fit.llf == pytest.approx(profiled(logs, np.asarray(fit.model.exog), v) - logs.sum(), abs=1e-3)


@pytest.mark.filterwarnings("ignore::mixedglm.BoundaryWarning", "error::RuntimeWarning")
def test_expected_means_with_the_zero_part_on_its_boundary():
    """Without zeros or random effects, the estimate is the mean of the counts."""
    data = pd.DataFrame({"y": [1, 9, 3, 20, 6, 2, 14, 5]})
    means = mg.glmm("y ~ 1", data, "nbinom2", zi="1").fit().emmeans(scale="response", which="mean").table
    assert means["estimate"].item() == pytest.approx(7.5, abs=1e-4)


def test_quadrature_is_advised_where_laplace_breaks_down_and_gets_past_it():
    data = read("split_mode")
    model = mg.glmm("cbind(count, n - count) ~ x + C(k) + (x|g)", data, "binomial", zi="x")
    fit, count, n = model.fit(approx="agq"), data["count"].to_numpy(), data["n"].to_numpy()
    z, sds = dense.columns(data, "x"), fit.params.iloc[-3:]
    zero = expit(z @ fit.params[["zi_Intercept", "zi_x"]])

    def density(eta):
        return np.log(zero * (count == 0) + (1 - zero) * stats.binom.pmf(count, n, expit(eta)) + 1e-300)

    eta, sigma = np.asarray(model.exog) @ fit.fe_params.to_numpy(), dense.covariance(sds.iloc[:2], sds.iloc[2])
    assert fit.converged
    assert fit.llf == pytest.approx(dense.integral(density, eta, data["g"], z, sigma, 61), abs=0.05)
    with pytest.warns(mg.ConvergenceWarning, match="breaks down.*Try approx='agq'"):
        model.fit(approx="laplace", maxiter=14)


def small_counts(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(120) // 6, "x": rng.uniform(size=120)})
    return data.assign(y=rng.poisson(np.maximum(1 + 2 * data["x"] + rng.normal(size=20)[data["g"]], 0.1)))


@pytest.mark.parametrize("approx", ["laplace", "pql"])
def test_means_at_the_limit_of_their_range_are_named(approx):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.InferenceWarning)
        with pytest.warns(mg.ConvergenceWarning, match="identity link some fitted means run to the limit"):
            assert not mg.glmm("y ~ x + (1|g)", small_counts(5), "poisson", "identity").fit(approx=approx).converged


def test_refusal_names_a_link_that_leaves_the_range():
    with pytest.raises(ValueError, match="identity link lets means leave their range"):
        mg.glmm("y ~ x", small_counts(5), "poisson", "identity").fit(start_params=[-1.0, 1.0])


@pytest.mark.filterwarnings("ignore::mixedglm.InferenceWarning", "ignore::mixedglm.SeparationWarning")
class TestMoreIterationsAreNotAdvisedOnTheWayToALimit:
    def test_residual_correlation(self):
        model = mg.lmm("y ~ b*arm + x", read("dependent_visits"), residual="us(visit|g)")
        with pytest.warns(mg.ConvergenceWarning, match="correlation is becoming singular"):
            model.fit(maxiter=50)

    def test_residual_variance(self):
        model = mg.lmm("cbind(y, y2) ~ bs(z, df=4) + (t||g)", read("exact_level"), residual="diag(f)")
        with pytest.warns(mg.ConvergenceWarning, match="going to zero, as sigma_ratio"):
            model.fit(reml=False)

    def test_pql(self):
        model = mg.glmm("count ~ x*b + (x|g)", read("separated"), "binomial", weights="w")
        with pytest.warns(mg.ConvergenceWarning, match="PQL drives some fitted means to their limit"):
            model.fit(approx="pql", maxiter=20)
