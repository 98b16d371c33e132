"""Plans: their parameters, their draws and their refusals."""

import pickle

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from zoo import MODELS, data_of, fitted

import mixedglm as mg
from mixedglm.formula.update import residual_text, side_text

VISITS = pd.DataFrame({"id": np.repeat(range(4), 3), "t": [0, 1, 2] * 4, "treat": np.repeat([0, 1], 6), "n": 20})
SLOPES = {
    "Intercept": 10,
    "t": 1,
    "sd(Intercept|id)": 2,
    "sd(t|id)": 0.5,
    "cor(Intercept,t|id)": -0.4,
    "sigma": 1.5,
}


@pytest.mark.parametrize("name", [name for name in MODELS if name != "mixedlm"])
def test_a_plan_draws_what_the_fit_draws(name):
    """The plan sees the formula, the options and the estimates, but none of the responses."""
    fit, data = fitted(name), data_of(name)
    request, params = fit._fit.request, fit.params.to_dict()
    options = {own: column.label for own in ("weights", "offset", "exposure") if (column := getattr(request, own))}
    options |= {own: side_text(side) for own, side in request.sides.items() if own != "mean"}
    if request.kind == "poisson_gamma":
        options["family"] = "poisson_gamma"
    else:
        options |= {"family": request.family, "link": request.link, "residual": residual_text(request)}
    if request.cov:
        options["cov"] = request.cov
    if name == "quasi":
        params["sigma"] = fit.scale**0.5
    design = data.drop(columns=[response.label for response in request.responses], errors="ignore")
    if name == "multinomial":
        design["choice"] = data["choice"].astype("category")
    plan = mg.assume(request.formula, design, params, eval_env={"xp": np}, **options, **MODELS[name][1])
    assert list(plan.params.index[: len(fit.params)]) == list(fit.params.index)
    assert plan._model.settings.criterion == fit._fit.settings.criterion
    assert plan._model.settings.ddf == fit._fit.settings.ddf
    ours, theirs = plan.simulate(3, seed=1), fit.simulate(3, seed=1)
    assert ours.index.equals(theirs.index)
    if len(fit._fit.spec.random) and max(len(term.effects.names) for term in fit._fit.spec.random) > 1:
        # The root of a covariance is not unique, so the draws agree only in distribution.
        for own, known in zip(
            plan._model.likelihood.term_roots(plan._model.x), fit._fit.likelihood.term_roots(fit._fit.x)
        ):
            assert_allclose(own @ own.T, known @ known.T, atol=1e-7)
    else:
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-6)


def test_draws_have_the_assumed_moments():
    draws = mg.assume("y ~ t + (t|id)", VISITS, SLOPES).simulate(40_000, seed=1).to_numpy()
    z = np.column_stack([np.ones(3), range(3)])
    within = z @ [[4, -0.4], [-0.4, 0.25]] @ z.T + 2.25 * np.eye(3)
    assert_allclose(draws.mean(1), 10 + VISITS["t"], atol=0.05)
    assert_allclose(np.cov(draws), np.kron(np.eye(4), within), atol=0.15)


def test_draws_have_the_assumed_residual_structure():
    plan = mg.assume("~ 1", VISITS, {"Intercept": 1e6, "sigma": 1e-3, "rho": 0.6}, residual="ar1(t|id)")
    lags = np.abs(np.subtract.outer(range(3), range(3)))
    assert_allclose(np.cov(plan.simulate(40_000, seed=1)) * 1e6, np.kron(np.eye(4), 0.6**lags), atol=0.03)


@pytest.mark.parametrize(
    ("left", "options", "scale"),
    [
        ("cbind(k, n - k)", {}, 1),
        ("cbind(k, 20 - k)", {}, 1),
        ("cbind(k, failures)", {"trials": "n"}, 1),
        ("k", {"trials": 20}, 1),
        ("k", {"trials": np.full(12, 20)}, 1),
        ("share", {"weights": "n"}, 20),
        ("I(k/n)", {"weights": "n"}, 20),
    ],
)
def test_ways_to_give_trials(left, options, scale):
    plan = mg.assume(f"{left} ~ treat", VISITS, [-1, 1], "binomial", **options)
    draws, p = scale * plan.simulate(5000, seed=1), expit(VISITS["treat"] - 1)
    assert_allclose(draws.mean(axis=1), 20 * p, atol=0.12)
    assert_allclose(draws.var(axis=1), 20 * p * (1 - p), rtol=0.08)


def test_offsets_and_zero_parts():
    params = {"Intercept": 0, "zi_Intercept": -1, "zi_treat": 2}
    plan = mg.assume("y ~ offset(t)", VISITS, params, "poisson", zi="treat", exposure="n")
    mean = 20 * np.exp(VISITS["t"]) * expit(1 - 2 * VISITS["treat"])
    assert_allclose(plan.simulate(20_000, seed=1).mean(axis=1), mean, rtol=0.04)


@pytest.mark.parametrize(("right", "options"), [("1", {"exposure": "t"}), ("offset(log(t))", {})])
def test_rows_without_exposure_are_dropped(right, options):
    plan = mg.assume(f"y ~ {right}", VISITS, [0], "poisson", **options)
    assert list(plan.simulate().index) == list(VISITS.index[VISITS["t"] > 0]) and "zero exposure" in repr(plan)


def test_a_mean_given_in_place_of_its_logarithm():
    with pytest.raises(ValueError, match="scale of the log link"):
        mg.assume("y ~ 1", VISITS, [100], "poisson").simulate()


def test_the_response_and_the_kind_of_table_do_not_matter():
    expected = mg.assume("y ~ t + (t|id)", VISITS, SLOPES).simulate(2, seed=1)
    with_gaps = VISITS.assign(y=np.nan)
    for design in (
        with_gaps,
        VISITS.assign(y="text"),
        polars.DataFrame(VISITS.to_dict("list")),
        VISITS.to_dict("list"),
    ):
        assert_array_equal(mg.assume("y ~ t + (t|id)", design, SLOPES).simulate(2, seed=1), expected)
    assert with_gaps["y"].isna().all() and "y" not in VISITS
    plan = pickle.loads(pickle.dumps(mg.assume("log(y) ~ t + (t|id)", VISITS, pd.Series(SLOPES)[::-1])))
    assert_array_equal(plan.simulate(2, seed=1), expected)
    assert list(plan.design) == ["t", "id"] and "log(y) ~ t + (t|id)" in plan._repr_html_()


def test_the_callers_functions_are_found():
    def doubled(x):
        return 2 * x

    plan = mg.assume("y ~ 0 + doubled(t)", VISITS, {"doubled(t)": 1, "sigma": 1e-9})
    assert_allclose(plan.simulate(seed=1)[0], 2 * VISITS["t"], atol=1e-7)


def test_a_variance_may_be_zero():
    plan = mg.assume("y ~ t + (t|id)", VISITS, SLOPES | {"sd(t|id)": 0, "sigma": 1e-6})
    assert_allclose(np.diff(plan.simulate(seed=1)[0].to_numpy().reshape(4, 3)), 1, atol=1e-4)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        (None, r"each parameter. The parameters are 'Intercept', 't', 'sd\(Intercept\|id\)', .* 'sigma'\.$"),
        ({"Intercept": 1, "t": 1, "sigma": 1}, r"a value for 'sd\(Intercept\|id\)', 'sd\(t\|id\)', 'cor"),
        (SLOPES | {"Sigma": 1}, "'Sigma' is no parameter. Did you mean 'sigma'"),
        (SLOPES | {"t": "1"}, "a number for 't'"),
        (SLOPES | {"t": np.nan}, "a number for 't'"),
        (SLOPES | {"sd(t|id)": -1}, r"sd\(t\|id\) = -1 is outside"),
        ([1, 2], "all 6 values"),
    ],
)
def test_bad_parameters_are_named(params, message):
    with pytest.raises(ValueError, match=message):
        mg.assume("y ~ t + (t|id)", VISITS, params)


@pytest.mark.parametrize(
    ("formula", "params", "options"),
    [
        ("y ~ 1", [0, 1, 1, 1, 0.9, 0.9, -0.9], {"residual": "us(t|id)"}),
        ("y ~ 1", [0, 1, -0.9], {"residual": "cs(1|id)"}),
        ("y ~ (0 + C(t)|id)", [0, 1, 1, 1, 0.9, 0.9, -0.9, 1], {}),
        ("y ~ toep(0 + t|id)", [0, 1, 1, 1, 0.9, -0.9, 1], {}),
    ],
)
def test_impossible_correlations_are_refused(formula, params, options):
    design = VISITS if options else pd.concat([VISITS] * 2, ignore_index=True)
    with pytest.raises(ValueError, match="cor|rho"):
        mg.assume(formula, design, params, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ t", {"trials": 5}, "trials applies to a binomial"),
        ("y ~ t", {"zi": "1"}, "'zi' is no option"),
        ("y ~ t", {"family": "poisson", "residual": "cs(1|id)"}, "'residual' is no option"),
        ("y ~ t", {"ddf": "exact"}, "ddf must be one of"),
        ("y ~ t", {"remll": True}, "Did you mean 'reml'"),
        ("t ~ t + treat", {}, "cannot be a predictor"),
        ("y ~ dose", {}, "no column 'dose'"),
        ("cbind(k, f) ~ t", {"family": "binomial"}, "Pass trials="),
        ("cbind(k, n - 2*k) ~ t", {"family": "binomial"}, "Pass trials="),
        ("k ~ t", {"family": "binomial", "trials": 2.5}, "whole numbers"),
    ],
)
def test_bad_models_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        mg.assume(formula, VISITS, [0, 0, 1], **options)


@pytest.mark.parametrize("response", ["y", "log(y)"])
def test_gaps_in_the_response_are_not_mistaken_for_dropout(response):
    design = VISITS.assign(y=[1.0] * 10 + [np.nan] * 2)
    with pytest.warns(mg.DataWarning, match="'y' is missing in 2 of 12 rows.*dropout"):
        plan = mg.assume(f"{response} ~ t + (t|id)", design, SLOPES)
    assert len(plan.design) == 12


def test_near_misses_get_the_right_advice():
    with pytest.raises(ValueError, match="Did you mean 'nbinom2'"):
        mg.assume("y ~ t + (1|id)", VISITS, family="negative_binomial")
    with pytest.raises(ValueError, match="Give it as an int"):
        mg.assume("y ~ t + (t|id)", VISITS, SLOPES).resize({"id": np.float64(10)})
