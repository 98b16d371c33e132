"""Terms with as many effects as a group has rows, where the residual variance may be zero. Data are simulated."""

from functools import cache

import dense
import numpy as np
import pandas as pd
import pytest
from numeric import derivative
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mixedglm as mg


def series(seed, noise=0.0, groups=25, times=4, drop=0.15):
    """An autoregression within each group, smoother than any with a nugget, and so with sigma on its boundary."""
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(groups * times), times)
    lag = np.abs(np.subtract.outer(np.arange(times), np.arange(times)))
    effects = rng.multivariate_normal(np.zeros(times), 0.7 ** (lag**1.5), groups, method="cholesky").ravel()
    data = pd.DataFrame({"g": g, "h": g % 6, "t": t, "x": rng.normal(size=g.size), "w": rng.uniform(0.5, 2, g.size)})
    data["y"] = data["x"] + effects + 0.6 * rng.normal(size=6)[data["h"]] + noise * rng.normal(size=g.size)
    return data[rng.random(len(data)) > drop].reset_index(drop=True)


def covariance(data, nested, variance, rho, residual):
    lag = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
    return nested * dense.same(data["h"]) + variance * rho**lag * dense.same(data["g"]) + np.diag(residual / data["w"])


def loglike(data, v, reml):
    y, x = data["y"].to_numpy(), dense.columns(data, "x")
    return dense.gaussian(y, x, dense.gls(y, x, v)[0], v, reml)


def variances(result):
    return result.params.to_numpy()[2:] ** [2, 2, 1, 2]


@cache
def fitted(seed=0, noise=0.0, **options):
    return mg.lmm("y ~ x + (1|h) + ar1(0 + t|g)", series(seed, noise), weights="w").fit(**options)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(("seed", "noise"), [(0, 0.0), (1, 0.0), (2, 0.5), (3, 0.5), (4, 1.0), (5, 1.0)])
def test_the_fit_is_the_dense_maximum(seed, noise, reml):
    data, result = series(seed, noise), fitted(seed, noise, reml=reml)
    bounds = [(0, 9), (0.01, 9), (-0.99, 0.99), (0, 9)]
    best = optimize.minimize(lambda p: -loglike(data, covariance(data, *p), reml), [0.3, 1, 0.5, 0.3], bounds=bounds)
    assert result.converged and result.llf == pytest.approx(-best.fun, abs=1e-5)
    assert result.llf == pytest.approx(loglike(data, covariance(data, *variances(result)), reml), abs=1e-6)
    assert (result.params["sigma"] == 0) == (best.x[-1] == 0) and (noise > 0 or best.x[-1] == 0)
    assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-6)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_boundary_is_found_in_any_unit(unit):
    result = mg.lmm("y ~ x + (1|h) + ar1(0 + t|g)", series(0).eval(f"y = y * {unit}"), weights="w").fit()
    assert_allclose(result.params, fitted().params * [unit, unit, unit, unit, 1, unit], rtol=1e-4)


@pytest.mark.parametrize("sigma", [1e-4, 3e-3, 0.4])
def test_score_matches_differences_of_the_dense_likelihood(sigma):
    data, at = series(0), np.array([0.1, 0.9, 0.5, 1.2, 0.6, sigma])

    def expected(p):
        v = covariance(data, *p[2:] ** [2, 2, 1, 2])
        return dense.gaussian(data["y"], dense.columns(data, "x"), p[:2], v)

    assert fitted(reml=False).model.loglike(at) == pytest.approx(expected(at), abs=1e-6)
    assert_allclose(fitted(reml=False).model.score(at), derivative(expected, at), rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.0), (4, 1.0)])
def test_errors_and_satterthwaite_hold_what_is_on_the_boundary(seed, noise):
    data, result = series(seed, noise), fitted(seed, noise)
    x, values = dense.columns(data, "x"), result.params.to_numpy()[2:]
    free = values != 0

    def v(moved):
        whole = values.copy()
        whole[free] = moved
        return covariance(data, *whole ** [2, 2, 1, 2])

    def gradient(at):
        return derivative(lambda p: loglike(data, v(p), True), at, 1e-4)

    def errors(at):
        return dense.gls(data["y"], x, v(at))[1].diagonal()

    spread, slopes = np.linalg.inv(-derivative(gradient, values[free], 1e-4)), derivative(errors, values[free])
    assert_allclose(result.bse_fe**2, errors(values[free]), rtol=1e-6)
    assert_allclose(result.bse[2:][free], np.sqrt(spread.diagonal()), rtol=2e-3)
    slopes = slopes.reshape(-1, 2) if slopes.shape[0] == free.sum() else slopes.T
    assert_allclose(result.df_fe, 2 * errors(values[free]) ** 2 / np.sum(slopes * (spread @ slopes), axis=0), rtol=2e-3)


def test_kenward_roger_counts_the_vanished_variance_as_pbkrtest_would():
    data, result = series(0), fitted(ddf="kenward-roger")
    x, at = dense.columns(data, "x"), variances(result)
    v = covariance(data, *at)
    changes = [(covariance(data, *at + step) - covariance(data, *at - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    plain, p, back = dense.gls(data["y"], x, v)[1], dense.projection(x, v), np.linalg.solve(v, x)
    spread = np.linalg.inv([[np.trace(p @ a @ p @ b) / 2 for a in changes] for b in changes])
    total = sum(spread[i, j] * back.T @ a @ p @ b @ back for i, a in enumerate(changes) for j, b in enumerate(changes))
    slopes = np.array([(plain @ back.T @ a @ back @ plain).diagonal() for a in changes])
    assert_allclose(result.bse_fe**2, (plain + 2 * plain @ total @ plain).diagonal(), rtol=2e-3)
    assert_allclose(result.df_fe, 2 * plain.diagonal() ** 2 / np.sum(slopes * (spread @ slopes), axis=0), rtol=1e-2)


def test_the_profile_of_sigma_starts_at_zero():
    data, result = series(0), fitted()
    lower, upper = result.profile("sigma").conf_int()
    bounds = [(0, 9), (0.01, 9), (-0.99, 0.99)]
    best = optimize.minimize(lambda p: -loglike(data, covariance(data, *p, upper**2), True), [1, 1, 0.5], bounds=bounds)
    assert lower == 0 and 2 * (result.llf + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=5e-3)
    assert np.isfinite(result.conf_int(method="profile")).all(axis=None)


def test_all_that_follows_from_the_fit(tmp_path):
    data, result = series(0), fitted()
    assert result.singular and "sigma is zero" in result.diagnose()[0] and np.isnan(result.bse["sigma"])
    assert_allclose(result.fittedvalues, data["y"], atol=1e-6)
    assert not result.resid_pearson.any() and not result.resid_normalized.any() and np.isnan(result.caic)
    assert result.get_prediction().se_mean.max() < 1e-3
    assert_allclose(result.marginal_cov(0, "h"), covariance(data[data["h"] == 0], *variances(result)))
    assert_allclose(result.simulate(3000, seed=0).var(axis=1).mean(), variances(result)[:2].sum(), rtol=0.05)
    assert result.refit(data["y"]).params["sigma"] == 0
    assert [result.bootstrap(10, kind, seed=0).failed for kind in ("parametric", "residual", "group")] == [0, 0, 0]
    assert np.isfinite(fitted(cov_type="CR2").df_fe).all() and result.drop1().loc["x", "pvalue"] < 1e-6
    with pytest.raises(ValueError, match="residual variance is zero"):
        result.gof()
    for remove_data in (False, True):
        result.save(tmp_path / "fit.mg", remove_data)
        assert str(mg.load(tmp_path / "fit.mg").summary()) == str(result.summary())


def test_without_a_residual_the_term_is_the_residual_structure():
    data = series(0)
    term, residual = mg.lmm("y ~ x + ar1(0 + t|g)", data).fit(), mg.lmm("y ~ x", data, residual="ar1(t|g)").fit()
    assert term.params["sigma"] == 0 and term.llf == pytest.approx(residual.llf, abs=1e-6)
    assert_allclose(term.df_fe, residual.df_fe, rtol=1e-3)


@pytest.mark.parametrize("residual", ["diag(t)", "ar1(t|g) + diag(t)"])
def test_one_visit_without_a_residual(residual):
    """The first visit is the group's effect itself, and the others load on it more heavily still."""
    data, rng = series(0, drop=0), np.random.default_rng(1)
    later = data["t"] > 0
    data["y"] = data["x"] + rng.normal(size=25)[data["g"]] * (1 + 0.3 * later) + later * rng.normal(size=100)
    result = mg.lmm("y ~ x + (1|g)", data, residual=residual).fit()
    lag = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))

    def loss(p):
        sd = p[1:5][data["t"]]
        return -loglike(data, (p[0] ** 2 + np.outer(sd, sd) * np.append(p, 0)[5] ** lag) * dense.same(data["g"]), True)

    size = len(result.params) - 2
    best = optimize.minimize(loss, np.full(size, 0.5), bounds=[(0.1, 9), (0, 9), *[(0.1, 9)] * 3, (-0.9, 0.9)][:size])
    assert result.converged and result.llf == pytest.approx(-best.fun, abs=1e-4)
    assert result.llf == pytest.approx(-loss(result.params.to_numpy()[2:]), abs=1e-5)
    assert (result.params["sigma(0)"] == 0) == (best.x[1] < 1e-3) and result.singular == (best.x[1] < 1e-3)


def test_a_likelihood_that_is_mostly_rounding_error_has_not_converged():
    data = series(0, drop=0)
    data["y"] = data["y"].groupby(data["g"]).transform("first") + 3e-8 * data["w"]
    with pytest.warns(mg.MixedGLMWarning) as caught:
        result = mg.lmm("y ~ 1 + (1|g)", data).fit()
    assert not result.converged and "mostly rounding error" in str(caught[0].message)


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.0), (1, 0.0), (4, 1.0)])
def test_a_gaussian_glmm_has_the_same_boundary(seed, noise):
    data, formula = series(seed, noise), "y ~ x + (1|h) + ar1(0 + t|g)"
    result, linear = mg.glmm(formula, data, "gaussian").fit(), mg.lmm(formula, data).fit(reml=False)
    assert result.converged and result.llf == pytest.approx(linear.llf, abs=1e-6)
    assert_allclose(result.params, linear.params, rtol=1e-3)
