"""Iterative fits against exact ones, which other tests hold to dense likelihoods and to R; and the choice of solver."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import mixedglm as mg
from mixedglm.engine.linalg import iterative, krylov, row_variances
from mixedglm.fitting import solving
from mixedglm.inference.diagnostics import diagnosis


@cache
def ratings(kind="random", rows=3_000):
    """Simulated ratings of the films `b` by the raters `a`, with a third factor `c`."""
    rng = np.random.default_rng(1)
    a, c = np.sort(rng.integers(300, size=rows)), rng.integers(40, size=rows)
    b = {
        "random": rng.integers(120, size=rows),
        "skewed": rng.zipf(1.3, rows) % 120,
        "weak": (a // 3 + rng.integers(3, size=rows)) % 100,
    }[kind]
    x = rng.normal(size=rows)
    eta = 0.3 * x + rng.normal(0, 0.6, 300)[a] + rng.normal(0, 0.5, 120)[b] + rng.normal(0, 0.3, 120)[b] * x
    eta += rng.normal(0, 0.3, 300)[a] * x + rng.normal(0, 0.4, 40)[c]
    data = pd.DataFrame({"a": a, "b": b, "c": c, "studio": b // 8, "x": x, "f": rng.choice(list("pqr"), rows)})
    data["y"], data["y2"], data["w"] = eta + rng.normal(size=rows), rng.normal(eta), rng.uniform(0.5, 2, rows)
    data["hit"], data["count"] = rng.binomial(1, expit(eta)), rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, rows))
    data["zeros"] = rng.poisson(np.exp(1 + eta)) * (rng.random(rows) > 0.3)
    data["noise"] = rng.normal(0, 0.6, 300)[a] + rng.normal(size=rows)
    data["noise"] -= data.groupby("b")["noise"].transform("mean") / 2
    return data


BOTH = " ~ x + f + (1|a) + (1|b)"
CASES = {
    "random": (lambda: mg.lmm("y" + BOTH, ratings()), {}),
    "skewed": (lambda: mg.lmm("y" + BOTH, ratings("skewed"), weights="w"), {"reml": False}),
    "weak": (lambda: mg.lmm("y" + BOTH, ratings("weak")), {}),
    "three": (lambda: mg.lmm("y" + BOTH + " + (1|c)", ratings()), {}),
    "nested in crossed": (lambda: mg.lmm("y" + BOTH + " + (1|studio)", ratings()), {}),
    "slopes": (lambda: mg.lmm("y ~ x + (x|a) + (x|b)", ratings()), {}),
    "boundary": (lambda: mg.lmm("noise" + BOTH, ratings()), {}),
    "residual": (lambda: mg.lmm("y" + BOTH, ratings(), residual="diag(f)"), {}),
    "held": (lambda: mg.lmm("y" + BOTH, ratings()), {"fixed": {"sd(Intercept|b)": 0.4, "x": 0.3}}),
    "prior": (lambda: mg.lmm("y" + BOTH, ratings()), {"cov_prior": "wishart"}),
    "binomial": (lambda: mg.glmm("hit" + BOTH, ratings("skewed"), "binomial"), {}),
    "reml": (lambda: mg.glmm("count ~ x + (1|a) + (1|b)", ratings(), "nbinom2"), {"reml": True}),
    "zi": (lambda: mg.glmm("zeros ~ x + (1|a) + (1|b)", ratings(), "poisson", zi="1"), {}),
    "pql": (lambda: mg.glmm("hit ~ x + (1|a) + (1|b)", ratings(), "binomial"), {"approx": "pql"}),
}


@cache
def pair(name):
    build, options = CASES[name]
    return build().fit(solver="iterative", **options), build().fit(solver="exact", **options)


@pytest.mark.parametrize("name", CASES)
def test_iterative_fits_are_within_their_errors(name):
    found, exact = pair(name)
    assert found.converged and "iterative" in str(found.summary()) and "iterative" not in str(exact.summary())
    assert np.all(np.abs(found.params - exact.params) <= 0.1 * exact.bse.fillna(0))
    assert_allclose(found.bse, exact.bse, rtol=0.01)
    assert_allclose(found.df_fe, exact.df_fe, rtol=0.02)
    assert_allclose(found.ranef()["value"], exact.ranef()["value"], atol=5e-3)
    assert_allclose(found.ranef()["sd"], exact.ranef()["sd"], rtol=0.03)
    if name != "pql":
        assert exact.llf_error == 0 < found.llf_error < 0.05
        assert abs(found.llf - exact.llf) < 4 * found.llf_error
        assert found.model.loglike(found.params) == pytest.approx(found.llf, abs=1e-6)


@pytest.mark.parametrize("ratio", [100, 3_000])
def test_variances_that_dwarf_the_residual(ratio):
    data, rng = ratings(), np.random.default_rng(2)
    y = ratio * (rng.normal(size=300)[data["a"]] + rng.normal(size=120)[data["b"]]) + rng.normal(size=len(data))
    found, exact = (mg.lmm("y" + BOTH, data.assign(y=y)).fit(solver=solver) for solver in ("iterative", "exact"))
    assert found.converged and np.all(np.abs(found.params - exact.params) <= 0.1 * exact.bse)
    assert_allclose(found.bse, exact.bse, rtol=0.01)


@pytest.mark.parametrize("name", ["three", "binomial"])
def test_prediction_intervals(name):
    new = ratings().head(40).assign(b=np.arange(40))
    found, exact = (fit.get_prediction(new).summary_frame() for fit in pair(name))
    assert_allclose(found["mean_se"], exact["mean_se"], rtol=0.01)
    assert_allclose(found, exact, atol=0.02)


def test_prediction_errors_that_probes_cannot_give_are_solved_for_or_reported(monkeypatch):
    rng = np.random.default_rng(3)
    a = rng.integers(3000, size=12_000)
    b = (a // 3 + rng.integers(3, size=len(a))) % 1000
    y = (
        rng.normal(size=3000)[a]
        + rng.normal(size=1000)[b]
        + rng.normal(0, 0.5, 100)[b // 10]
        + rng.normal(0, 0.5, len(a))
    )
    data = pd.DataFrame({"y": y, "a": a, "b": b, "c": b // 10})
    found, exact = (mg.lmm("y ~ (1|a) + (1|b) + (1|c)", data).fit(solver=own) for own in ("iterative", "exact"))
    assert_allclose(*(fit.get_prediction(data.head(50)).se_mean for fit in (found, exact)), rtol=2e-3)
    monkeypatch.setattr(row_variances, "_SOLVING_SECONDS", 0)
    with pytest.warns(mg.InferenceWarning, match="Monte Carlo error of about"):
        _ = found.get_prediction(data.head(50)).se_mean


@pytest.mark.parametrize("parameter", ["x", "sd(Intercept|b)"])
def test_profiles(parameter):
    found, exact = pair("random")
    limits = [fit.conf_int(cols=[parameter], method="profile") for fit in (found, exact)]
    assert_allclose(*limits, atol=0.02 * exact.bse[parameter])


def test_lrtest_states_its_monte_carlo_error():
    found, exact = (mg.lrtest(small, large) for small, large in zip(pair("random"), pair("three")))
    error = 2 * np.hypot(pair("random")[0].llf_error, pair("three")[0].llf_error)
    assert abs(found.statistic - exact.statistic) < 4 * error
    assert "Monte Carlo" in str(found) and "Monte Carlo" not in str(exact)


def test_lrtest_warns_when_that_error_matters(monkeypatch):
    monkeypatch.setattr(solving, "_SMALL_LLF_ERROR", np.inf)
    monkeypatch.setattr(solving, "SMALL_SHARE", np.inf)
    monkeypatch.setattr(diagnosis, "SMALL_SHARE", np.inf)
    monkeypatch.setattr(solving, "_INSTANT", 0)
    small = mg.lmm("y ~ x + (1|a) + (1|b)", ratings("weak")).fit(reml=False, solver="iterative")
    large = mg.lmm("y ~ x + w + (1|a) + (1|b)", ratings("weak")).fit(reml=False, solver="iterative")
    with pytest.warns(mg.InferenceWarning, match="solver='exact'"):
        mg.lrtest(small, large)


def test_kenward_roger_and_caic_take_the_exact_path():
    model = CASES["random"][0]()
    found = model.fit(ddf="kenward-roger", solver="iterative")
    with pytest.warns(mg.ConvergenceWarning):
        exact = model.fit(ddf="kenward-roger", solver="exact", start_params=found.params, maxiter=0)
    assert_allclose(found.bse_fe, exact.bse_fe, rtol=1e-7)
    assert_allclose(found.df_fe, exact.df_fe, rtol=1e-5)
    assert found.caic == pytest.approx(exact.caic, abs=1e-6)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(tmp_path, remove_data):
    fit = CASES["three"][0]().fit(solver="iterative", seed=5)
    fit.save(tmp_path / "fit.mg", remove_data=remove_data)
    loaded = mg.load(tmp_path / "fit.mg")
    assert (loaded.llf, loaded.llf_error) == (fit.llf, fit.llf_error)
    assert_allclose(loaded.bse, fit.bse, rtol=1e-6)
    assert_allclose(loaded.ranef()["sd"], fit.ranef()["sd"], rtol=1e-6)
    assert "iterative" in str(loaded.summary())
    assert loaded.caic == pytest.approx(pair("three")[1].caic, abs=0.5)


def test_the_seed_fixes_the_numbers():
    model = CASES["binomial"][0]()
    first, again, other = (model.fit(solver="iterative", seed=seed) for seed in (0, 0, 1))
    assert first.llf == again.llf == pair("binomial")[0].llf != other.llf
    assert first.params.equals(again.params)


def test_auto_is_exact_while_that_is_quick(monkeypatch):
    model = CASES["random"][0]()
    assert model.fit().llf == pair("random")[1].llf
    monkeypatch.setattr(solving, "_FEW_SECONDS", 0)
    monkeypatch.setattr(solving, "_BENEFIT_OF_DOUBT", 0)
    assert model.fit().llf_error > 0


def test_auto_iterates_where_memory_forbids_the_exact_path(monkeypatch):
    monkeypatch.setenv("MIXEDGLM_MEMORY_GB", "0.07")
    a, b = np.random.default_rng(0).integers([[2_500], [1_500]], size=(2, 40_000))
    data = pd.DataFrame({"a": a, "b": b, "y": np.sin(a) + np.cos(b) + np.sin(np.arange(len(a)) ** 2)})
    model = mg.lmm("y ~ 1 + (1|a) + (1|b)", data)
    with pytest.raises(mg.LimitError, match="solver='iterative'"):
        model.fit(solver="exact")
    fit = model.fit()
    assert fit.llf_error > 0 and np.isfinite(fit.caic)
    assert_allclose(fit.params.iloc[1:], np.sqrt(0.5), rtol=0.03)


def test_too_few_probes_are_reported(monkeypatch):
    monkeypatch.setattr(iterative, "_MOST_PROBES", 8)
    monkeypatch.setattr(solving, "_INSTANT", 0)
    with pytest.warns(mg.InferenceWarning, match="Monte Carlo errors of up to"):
        CASES["nested in crossed"][0]().fit(solver="iterative")


@pytest.mark.parametrize("name", ["weak", "binomial"])
def test_slow_convergence_falls_back(monkeypatch, name):
    monkeypatch.setattr(krylov, "MOST_STEPS", 2)
    with pytest.warns(mg.InferenceWarning, match="the exact one was used"):
        fit = CASES[name][0]().fit(solver="iterative")
    monkeypatch.undo()
    assert fit.llf_error == 0 and fit.llf == pytest.approx(pair(name)[1].llf, abs=1e-6)


def test_nested_factors_leave_nothing_to_iterate_on():
    model = mg.lmm("y ~ x + (1|b) + (1|studio)", ratings())
    fit = model.fit(solver="iterative")
    assert fit.llf_error == 0 and fit.llf == model.fit().llf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "cg"}, "solver"),
        ({"seed": -1}, "seed"),
        ({"seed": 0.5}, "seed"),
        ({"solver": "iterative", "method": "scoring"}, "scoring"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        CASES["random"][0]().fit(**options)
