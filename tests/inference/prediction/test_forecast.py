"""Predictions that use the observed residuals, against universal kriging with dense matrices."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

WHOLE = panel(drop=0)
HELD = (WHOLE["t"] > 2) & (WHOLE["g"] < 5) | (WHOLE["t"] == 1) & (WHOLE["g"] % 4 == 0)
OLD, NEW = WHOLE[~HELD], WHOLE[HELD]


def kriged(result, whole, is_new):
    """`whole` is the same model of all rows, which gives their covariance at the fitted parameters."""
    likelihood, design = whole._likelihood(), whole._design
    v = likelihood.marginal_covariance(likelihood.layout.internal(result.params.to_numpy()), np.arange(design.size))
    x, old = np.asarray(design.columns["mean"]).T, ~is_new
    y = design.y - design.offsets.get("mean", 0)
    beta, phi = dense.gls(y[old], x[old], v[old][:, old])
    weights = np.linalg.solve(v[old][:, old], v[old][:, is_new]).T
    rest = x[is_new] - weights @ x[old]
    variance = v.diagonal()[is_new] - np.sum(weights * v[is_new][:, old], 1) + np.sum(rest @ phi * rest, 1)
    return rest @ beta + weights @ y[old] + (design.y - y)[is_new], variance


@pytest.mark.parametrize(
    ("formula", "residual"),
    [
        ("y ~ x", "cs(1|g)"),
        ("y ~ x + offset(z)", "us(t|g)"),
        ("y ~ x + (x|g)", "ar1(t|g, by=arm)"),
        ("y ~ x + (1|site)", "arma(t|g, p=2) + power(w)"),
        ("y ~ x", "adh(t|g)"),
        ("y ~ x", "toep(t|g)"),
        ("y ~ x", "exp(t, g, nugget=True)"),
        ("cbind(y, y2) ~ x", "car1(t|g)"),
    ],
)
def test_forecast_and_its_error_are_those_of_kriging(formula, residual):
    result = mg.lmm(formula, OLD, residual=residual, weights="expo").fit(ddf=None)
    whole = mg.lmm(formula, WHOLE, residual=residual, weights="expo")
    mean, variance = kriged(result, whole, whole._design.stack(HELD.to_numpy()))
    assert_allclose(np.ravel(result.predict(NEW, use_residuals=True)), mean, atol=1e-7)
    limits = result.get_prediction(NEW, use_residuals=True).conf_int(obs=True)
    assert_allclose(np.ptp(limits, axis=1) / (2 * 1.959963985), np.sqrt(variance), rtol=1e-6)


def test_crossed_effects_give_a_forecast_but_no_interval():
    result, whole = (
        mg.lmm("y ~ x + (1|h)", OLD, residual="ar1(t|g)").fit(),
        mg.lmm("y ~ x + (1|h)", WHOLE, residual="ar1(t|g)"),
    )
    assert_allclose(result.predict(NEW, use_residuals=True), kriged(result, whole, HELD.to_numpy())[0], atol=1e-7)
    with pytest.raises(ValueError, match="predict gives the forecast alone"):
        result.get_prediction(NEW, use_residuals=True)


@pytest.mark.parametrize("spell", [lambda t: t, lambda t: f"Week {t}", lambda t: pd.Timestamp(2020, 1 + t, 1)])
def test_forecast_beyond_the_last_visit_decays(spell):
    result = mg.lmm("y ~ 1", WHOLE.assign(t=WHOLE["t"].map(spell)), residual="ar1(t|g)").fit()
    new, (mean, _, rho) = pd.DataFrame({"g": [3, 3, 3, 99], "t": map(spell, [4, 5, 7, 5])}), result.params
    last = WHOLE.query("g == 3 and t == 4")["y"].item() - mean
    found = result.get_prediction(new, use_residuals=True, new_levels="population")
    assert_allclose(found.predicted_mean, mean + last * np.array([1, rho, rho**3, 0]))
    assert np.all(np.diff(np.ptp(found.conf_int(obs=True), axis=1)) > 0)


@pytest.mark.parametrize(
    ("residual", "change", "options", "message"),
    [
        ("diag(arm)", {}, {}, "needs a model with a residual correlation"),
        ("ar1(t|g)", {"g": 99}, {}, "'g' has a level that the fit has not seen"),
        ("ad(t|g)", {"t": 9}, {}, "no correlation for t = 9"),
        ("toep(t|g)", {"t": 9}, {}, "no correlation at some lag"),
        ("ar1(t|g)", {}, {"which": "var"}, "leave re and which"),
    ],
)
def test_a_forecast_without_meaning_is_refused(residual, change, options, message):
    with pytest.raises(ValueError, match=message):
        mg.lmm("y ~ x", OLD, residual=residual).fit().predict(NEW.assign(**change), use_residuals=True, **options)
