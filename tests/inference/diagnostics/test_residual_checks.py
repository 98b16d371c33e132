"""Quantile residuals, their tests and patterns, and what `diagnose` makes of them. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from simulated import panel
from zoo import fitted

import mixedglm as mg
from mixedglm.inference.diagnostics import misfit, patterns, residual_tests
from mixedglm.inference.diagnostics.envelopes import uniform_band

D = panel()


def grouped(draw, size=3, rows=600, intercept=1.0):
    rng = np.random.RandomState(1)
    g, x = np.arange(rows) // size, rng.normal(size=rows)
    eta = intercept + 0.4 * x + rng.normal(0, 0.6, rows // size)[g]
    return pd.DataFrame({"g": g, "t": np.arange(rows) % size, "x": x, "y": draw(rng, eta)})


def counts(draw, family="poisson", **options):
    return mg.glmm("y ~ x + (1|g)", grouped(draw, **options), family).fit()


def doubled(rng, eta):
    return rng.negative_binomial(np.exp(eta), 0.5)


def test_quantile_residuals_without_random_effects_have_closed_forms():
    linear, gamma = fitted("lm"), mg.glmm("amount ~ x", D, "gamma").fit()
    assert_allclose(linear.quantile_residuals(), stats.norm.cdf(linear.resid / linear.params["sigma"]))
    phi = gamma.params["phi"]
    assert_allclose(gamma.quantile_residuals(), stats.gamma.cdf(D["amount"], 1 / phi, scale=phi * gamma.fittedvalues))
    inflated = mg.glmm("inflated ~ x", D, "poisson", zi="1").fit()
    share, mu = inflated.predict(which="prob-inflate"), inflated.predict(which="mean-main")
    below, through = (
        (y >= 0) * share + (1 - share) * stats.poisson.cdf(y, mu) for y in (D["inflated"] - 1, D["inflated"])
    )
    assert inflated.quantile_residuals().between(below - 1e-12, through + 1e-12).all()


def test_residuals_of_small_groups_are_uniform_and_independent():
    result = counts(lambda rng, eta: rng.poisson(np.exp(eta)), size=2, rows=6_000)
    residuals = result.quantile_residuals(seed=1).to_numpy()
    assert stats.kstest(residuals, "uniform").pvalue > 0.05
    assert abs(np.corrcoef(residuals[::2], residuals[1::2])[0, 1]) < 0.04
    assert np.corrcoef(result.resid_pearson[::2], result.resid_pearson[1::2])[0, 1] < -0.2
    assert_array_equal(residuals, result.quantile_residuals(seed=1))
    assert not np.array_equal(residuals, result.quantile_residuals(seed=2))
    assert result.diagnose() == []


def test_dispersion_and_zeros_of_a_plain_poisson_sample():
    y = np.random.RandomState(3).negative_binomial(12, 0.9, 400)
    table = mg.glmm("y ~ 1", {"y": y}, "poisson").fit().residual_tests()
    ratio, zeros = y.var() / y.mean(), stats.binom(400, np.exp(-y.mean()))
    assert_allclose(table["estimate"][1:], [ratio, np.sum(y == 0)], rtol=1e-6)
    assert table.loc["dispersion", "pvalue"] == pytest.approx(2 * stats.chi2.sf(400 * ratio, 400), rel=0.25)
    assert table.loc["zeros", "pvalue"] == pytest.approx(2 * zeros.sf(np.sum(y == 0) - 1), rel=1e-5)
    assert "variance over" in repr(table) and "<table" in table._repr_html_()


@pytest.mark.parametrize(
    ("family", "draw", "start", "advice"),
    [
        ("poisson", doubled, "Overdispersion", "nbinom2"),
        ("poisson", lambda rng, eta: np.rint(np.exp(eta) + rng.rand(600)), "Underdispersion", "quasipoisson"),
        ("poisson", lambda rng, eta: rng.poisson(np.exp(eta + 1)) * (rng.rand(600) > 0.1), "Excess zeros", "zi='1'"),
        ("poisson", lambda rng, eta: np.maximum(rng.poisson(np.exp(eta)), 1), "Too few zeros", "truncated"),
        ("gaussian", lambda rng, eta: eta + rng.exponential(2, 600), "The residuals do not", "transformed"),
        ("gaussian", lambda rng, eta: rng.gamma(9, np.exp(eta) / 9), "Unequal spread", "disp="),
    ],
)
def test_diagnose_names_the_fault_and_a_remedy(family, draw, start, advice):
    assert any(text.startswith(start) and advice in text for text in counts(draw, family, size=10).diagnose())


def test_diagnose_finds_curvature_and_is_content_with_the_remedies():
    data = grouped(lambda rng, eta: rng.normal(eta), size=10).eval("y = y + x + 0.5 * x**2")
    assert mg.lmm("y ~ x + (1|g)", data).fit().diagnose()[0].startswith("Curvature")
    assert mg.lmm("y ~ x + I(x**2) + (1|g)", data).fit().diagnose() == []
    assert counts(doubled, size=2).diagnose()[0].startswith("Overdispersion")
    assert counts(doubled, "nbinom1", size=2).diagnose() == []


def test_many_fixed_effects_are_not_underdispersion():
    data = grouped(lambda rng, eta: rng.poisson(np.exp(eta)), size=3, rows=240, intercept=3)
    assert mg.glmm("y ~ x + C(g)", data, "poisson").fit().diagnose() == []


def test_only_diagnose_runs_the_tests_and_a_fit_without_rows_keeps_them(tmp_path):
    result, path = counts(doubled), tmp_path / "fit.mg"
    assert "Overdispersion" not in str(result.summary())
    result.save(path, remove_data=True)
    assert misfit.residual_findings.__name__ not in result._fit.memo and mg.load(path).diagnose() == []
    with pytest.raises(ValueError, match="quantile_residuals needs the rows"):
        mg.load(path).quantile_residuals()
    messages = result.diagnose()
    result.save(path, remove_data=True)
    assert messages and mg.load(path).diagnose() == messages == counts(doubled).diagnose()
    assert "Overdispersion" not in str(result.summary())


def test_large_data_are_tested_on_a_sample(monkeypatch):
    monkeypatch.setattr(residual_tests, "MOST_ROWS", 60)
    for name in ("trials", "ar1", "zinb"):
        assert fitted(name).residual_tests()["pvalue"].between(0, 1).all()
    zeros = mg.glmm("binary ~ x + (1|g)", D, "poisson").fit().residual_tests().loc["zeros"]
    assert zeros["estimate"] == pytest.approx(60 * np.mean(D["binary"] == 0), abs=8)


def test_likelihood_weights_are_not_tested():
    result = mg.glmm("over ~ x + (1|g)", D, "poisson", weights="w").fit()
    assert result.diagnose() == []
    with pytest.raises(ValueError, match="weights"):
        result.residual_tests()
    with pytest.warns(mg.InferenceWarning, match="Weights"):
        result.quantile_residuals()


@pytest.mark.parametrize("size", [10, 100, 1_000])
def test_the_band_holds_a_whole_sample_95_times_in_100(size):
    samples, (lower, upper) = (
        np.sort(np.random.default_rng(0).random((4_000, size))),
        uniform_band(size, np.arange(size)),
    )
    assert np.all((lower < samples) & (samples < upper), axis=1).mean() == pytest.approx(0.95, abs=0.015)


def test_binned_residuals_are_means_by_level():
    result = mg.glmm("binary ~ x", D, "binomial").fit()
    found, p = result.binned_residuals(D["f"]), result.fittedvalues
    assert_allclose(found.table["estimate"], (D["binary"] - p).groupby(D["f"]).mean())
    errors = np.sqrt((p * (1 - p)).groupby(D["f"]).sum()) / p.groupby(D["f"]).size()
    assert_allclose(found.table["upper"], 1.959964 * errors)
    assert "against f" in repr(found) and "<table" in found._repr_html_()
    assert np.ptp(result.binned_residuals("x", bins=4).table["count"]) <= 1


def test_autocorrelation_and_variogram_against_all_pairs():
    data = D.sample(frac=1, random_state=0)
    result = mg.lmm("y ~ x", data).fit()
    rows = data.assign(r=result.resid / result.resid.std(ddof=0), step=data.groupby("g")["t"].rank())
    pairs = rows.merge(rows, on="g").query("t_x < t_y")
    halves = ((pairs["r_x"] - pairs["r_y"]) ** 2 / 2).groupby(pairs["t_y"] - pairs["t_x"])
    assert_allclose(result.variogram(D["t"], by=D["g"]).table.iloc[:, 1:3], halves.agg(["size", "mean"]))
    first, second = pairs.query("step_y == step_x + 2")[["r_x", "r_y"]].to_numpy().T
    found = result.residual_autocorrelation(D["t"], D["g"]).table["estimate"][1]
    assert found == pytest.approx(first @ second / np.linalg.norm(first) / np.linalg.norm(second))


def test_serial_correlation_shows_until_it_is_modelled():
    lagged = 0.7 ** np.abs(np.arange(10) - np.arange(10)[:, None])
    data = grouped(lambda rng, eta: eta + rng.multivariate_normal(np.zeros(10), lagged, 60).ravel(), size=10)
    for residual in (None, "ar1(t|g)"):
        result = mg.lmm("y ~ x + (1|g)", data, residual=residual).fit()
        for found in (result.residual_autocorrelation(data["t"]), result.variogram(data["t"])):
            first = found.table.iloc[0]
            assert (first["lower"] < first["estimate"] < first["upper"]) == bool(residual)


def test_the_variograms_limits_hold_for_a_sample_of_pairs(monkeypatch):
    monkeypatch.setattr(patterns, "MOST_PAIRS", 2_000)
    rng, scores = np.random.RandomState(0), []
    result = mg.lmm("y ~ 1", {"y": rng.normal(size=150)}).fit()
    for seed in range(30):
        table = result.variogram(*rng.rand(2, 150), bins=10, seed=seed).table
        scores += list(1.96 * (table["estimate"] - 1) / (table["upper"] - 1))
    assert table["count"].sum() == 2_000 and np.std(scores) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.binned_residuals("z"), "x='z' is not among"),
        (lambda fit: fit.binned_residuals(3), "one value for each row"),
        (lambda fit: fit.binned_residuals("f", bins=2), "'f' holds labels"),
        (lambda fit: fit.binned_residuals(D["z"].where(D["z"] > 0)), "'z' is missing"),
        (lambda fit: fit.binned_residuals(D["z"].to_numpy()[:5]), "x has shape"),
        (lambda fit: fit.residual_autocorrelation(D["h"]), "'h' repeats within g"),
        (lambda fit: fit.residual_autocorrelation("f"), "holds text"),
        (lambda fit: fit.residual_autocorrelation(by="x"), "no two rows within x"),
        (lambda fit: fit.residual_autocorrelation(lags=0), "lags must"),
        (lambda fit: fit.variogram(), "needs a time"),
        (lambda fit: fit.variogram("f"), "'f' holds labels"),
        (lambda fit: fit.plot_qq(envelope=5), "envelope"),
        (lambda fit: fit.plot_diagnostics(axes=[None]), "four"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(fitted("slope"))
