"""The structures ou, homcs and rr. The figures are those of glmmTMB 1.1.5, where homcs is cs with its SDs mapped."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import repeated

import mixedglm as mg
from mixedglm.covariance.effects import STRUCTURES
from mixedglm.covariance.effects.base import Effects


def data():
    return repeated().eval("t = 0.7 * t")


def fit(term, family=None, table=None, **options):
    table = data() if table is None else table
    if family:
        return mg.glmm(f"count ~ x + {term}", table, family).fit(**options)
    return mg.lmm(f"y ~ x + {term}", table).fit(reml=False, **options)


GLMMTMB = [
    ("ou(0 + t|g)", None, -563.0827836, [1.141167, 0.384295, 0.849222, np.exp(-0.580286), 0.585470]),
    ("ou(0 + t|g)", "poisson", -1077.193108, [1.201426, 0.269590, 0.831818, np.exp(-0.825891)]),
    ("homcs(0 + time|g)", None, -566.9600631, [1.121648, 0.389096, 0.862279, 0.512704, 0.585271]),
    ("homcs(0 + time|g)", "poisson", -1083.265642, [1.178098, 0.272750, 0.832389, 0.542054]),
    (
        "rr(0 + time|g)",
        None,
        -580.8626469,
        [1.217301, 0.408614, 0.998797, 0.565133, 0.456608, 0.235436, 0.719354, 0.571524, 0.220818, 0.688047],
    ),
    ("rr(0 + time|g, d=1)", "poisson", -1241.05064, [1.544994, 0.284162, 0.694180, 0.823237, 0.786572, 0.568198]),
]


@pytest.mark.parametrize("term, family, llf, params", GLMMTMB)
def test_agrees_with_glmmtmb(term, family, llf, params):
    result = fit(term, family)
    assert result.converged and not result.singular
    assert result.llf == pytest.approx(llf, abs=1e-5)
    assert_allclose(result.params, params, atol=2e-4)
    assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-7)


def test_rr_of_species_agrees_with_glmmtmb():
    result = mg.glmm("count ~ spp + rr(0 + spp|site, d=2)", mg.datasets.load("salamanders"), "poisson").fit()
    assert result.llf == pytest.approx(-910.7574261, abs=1e-5)
    assert not result.singular and not any("Singular" in note for note in result.diagnose())
    implied = result.varcorr()["sdcor"]
    assert_allclose(implied[:7], [1.60351, 0.98077, 1.35020, 1.51971, 2.01866, 2.47316, 1.38504], atol=1e-3)
    assert_allclose(implied[7:13], [0.53806, 0.99216, 0.89292, 0.75871, 0.98787, 0.88531], atol=1e-3)


def structures():
    effects = Effects(tuple("abcd"), "g", "t", np.array([0, 0.1, 1.3, 4.0]), 1.2)
    built = {name: STRUCTURES[name](effects, np.diag([1.0, 2, 3, 4])) for name in ("ou", "homcs", "rr")}
    return built | {"held rr": built["rr"].separated(np.arange(7) == 2)}


@pytest.mark.parametrize("name", structures())
def test_derivatives_and_inverse(name):
    structure, rng = structures()[name], np.random.default_rng(0)
    x, weights = rng.uniform(0.3, 1.2, structure.size), rng.normal(size=(4, 4))
    weights, steps = weights + weights.T, 1e-6 * np.eye(structure.size)

    def differences(function):
        return np.array([function(x + step) - function(x - step) for step in steps]) / 2e-6

    assert_allclose(structure.derivatives(x), differences(structure.covariance), atol=1e-7)
    assert_allclose(structure.jacobian(x), differences(structure.report).T, atol=1e-7)
    curvature = differences(lambda at: np.sum(structure.derivatives(at) * weights, axis=(1, 2)))
    assert_allclose(structure.curvature(x, weights), curvature, atol=1e-6)
    assert_allclose(structure.internal(structure.report(x)), x)
    vectors, scales = structure.root(x)
    assert_allclose(vectors * scales**2 @ vectors.T, structure.covariance(x), atol=1e-12)


@pytest.mark.parametrize("term", ["ou(0 + t|g)", "homcs(0 + time|g)", "rr(0 + time|g)"])
def test_score_is_the_slope_of_loglike(term):
    result = fit(term)
    model, point = result.model, 0.9 * result.params.to_numpy()
    steps = 1e-6 * np.eye(len(point))
    slopes = [(model.loglike(point + step) - model.loglike(point - step)) / 2e-6 for step in steps]
    assert_allclose(model.score(point), slopes, atol=1e-4)


def test_ou_at_times_with_no_common_step():
    table = repeated(groups=12)
    table["t"] = table["t"] + np.random.default_rng(0).choice([0, 1 / np.pi, np.sqrt(0.5)], len(table))
    lags = np.abs(np.subtract.outer(table["t"].to_numpy(), table["t"].to_numpy()))
    v = 0.64 * np.exp(-0.4 * lags) * dense.same(table["g"]) + 0.25 * np.eye(len(table))
    expected = dense.gaussian(table["y"], dense.columns(table), [1], v, reml=True)
    assert mg.lmm("y ~ ou(0 + t|g)", table).loglike([1, 0.8, 0.4, 0.5]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("unit", [1e-8, 1e7])
def test_the_rate_follows_the_unit_of_time(unit):
    plain, other = fit("ou(0 + t|g)"), fit("ou(0 + t|g)", table=data().eval(f"t = t * {unit}"))
    assert other.params["rate(t|g)"] * unit == pytest.approx(plain.params["rate(t|g)"], rel=1e-5)
    new = pd.DataFrame({"g": 3, "x": 0.0, "t": [0.2, 4.1]})
    assert_allclose(other.predict(new.eval(f"t = t * {unit}")), plain.predict(new), rtol=1e-5)


def test_the_rate_of_dates_is_by_the_day():
    table = repeated()
    dated = fit("ou(0 + t|g)", table=table.assign(t=pd.Timestamp("2021-03-01") + pd.to_timedelta(7 * table["t"], "D")))
    assert 7 * dated.params["rate(t|g)"] == pytest.approx(fit("ou(0 + t|g)", table=table).params["rate(t|g)"], rel=1e-5)
    assert "A lag in ou(0 + t|g) is 1 day" in str(dated.summary())


def test_ou_forecasts_by_decay_from_the_last_time():
    result = fit("ou(0 + t|g)")
    last, later = result.predict({"g": [3, 3], "x": [0, 0], "t": [2.8, 4.0]}) - result.params["Intercept"]
    assert later == pytest.approx(last * np.exp(-1.2 * result.params["rate(t|g)"]))


def test_ou_reaches_independent_effects():
    table = repeated(times=(0, 1, 2, 3))
    table["y"] = table["y"] - table.groupby("g")["y"].transform("mean")
    result = fit("ou(0 + t|g)", table=table)
    assert result.converged and result.llf == pytest.approx(fit("(1|g:t)", table=table).llf, abs=1e-6)
    assert result.model.loglike(result.params) == pytest.approx(result.llf)
    assert any("uncorrelated" in note for note in result.diagnose())


def test_full_rank_is_unstructured():
    assert fit("rr(0 + time|g, d=4)").llf == pytest.approx(fit("(0 + time|g)").llf, abs=1e-6)


def test_a_rank_below_d_is_singular():
    table = repeated(times=(0, 1, 2))
    cell, whole = (table.groupby(keys)["y"].transform("mean") for keys in (["g", "t"], "g"))
    table = table.assign(y=table["y"] - cell + whole)
    result = mg.lmm("y ~ rr(0 + time|g)", table).fit()
    assert result.llf == pytest.approx(mg.lmm("y ~ rr(0 + time|g, d=1)", table).fit().llf, abs=1e-6)
    assert result.singular and any("the rank is only 1" in note for note in result.diagnose())


@pytest.mark.parametrize("name", ["loading1(time[t0]|g)", "loading1(time[t2]|g)", "loading2(time[t2]|g)", "rate(t|g)"])
def test_holding_a_parameter_at_its_profile_limit(name):
    term = "ou(0 + t|g)" if name == "rate(t|g)" else "rr(0 + time|g)"
    result = fit(term)
    for limit in result.profile(name).conf_int():
        held = fit(term, fixed={name: limit})
        assert 2 * (result.llf - held.llf) == pytest.approx(3.841459, abs=5e-3)


def test_a_held_loading_keeps_its_sign():
    result = fit("rr(0 + time|g, d=1)", fixed={"loading1(time[t4]|g)": -0.1})
    assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-7)
    assert result.params["loading1(time[t4]|g)"] == -0.1 and result.params["loading1(time[t0]|g)"] >= 0


def test_one_rank_more_has_no_simple_mixture():
    test = mg.lrtest(fit("rr(0 + time|g, d=1)"), fit("rr(0 + time|g)"))
    assert test.df == 3 and any("No simple mixture" in note for note in test.notes)


def test_loadings_can_be_added_to_an_intercept():
    assert mg.lrtest(fit("(1|g)", "poisson"), fit("(1|g) + rr(0 + time|g, d=1)", "poisson")).df == 4


def test_a_wishart_prior_needs_full_rank():
    with pytest.raises(ValueError, match="cov_prior .* reduced rank"):
        fit("rr(0 + time|g)", cov_prior="wishart")


@pytest.mark.parametrize(
    "term, message",
    [
        ("rr(0 + time|g, d=5)", "d=5 is more than the number of effects, 4"),
        ("rr(1|g)", "d=2 is more than"),
        *((f"rr(0 + time|g, d={d})", f"d must be a whole number from 1, not {d}") for d in ("0", "-1", "1.5", "k")),
        ("rr(0 + time|g, d=1, d=2)", "'d' twice"),
        ("rr(0 + time|g, 2)", "a keyword and its value"),
        ("rr(0 + time|g, rank=2)", "unknown keyword 'rank'"),
        ("cs(0 + time|g, d=2)", "unknown keyword 'd'"),
        ("ou(t|g)", "one time and no intercept"),
        ("homcs(1|g)", "at least two"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        fit(term)


@pytest.mark.parametrize("name", ["ou", "rr", "homcs"])
def test_a_column_or_a_function_may_have_the_name_of_a_structure(name):
    table = data().assign(**{name: lambda own: own["t"] % 2})
    expected = mg.lmm("y ~ I(t % 2) + (1|g)", table).fit().llf
    assert mg.lmm(f"y ~ {name} + (1|g)", table).fit().llf == pytest.approx(expected)
    called = mg.lmm(f"y ~ {name}(t % 2, d=1) + (1|g)", data(), eval_env={name: lambda value, d: d * value})
    assert called.fit().llf == pytest.approx(expected)


def test_update_knows_the_default_rank():
    result = fit("rr(0 + time|g)").update(". ~ . - rr(0 + time|g, d=2) + rr(0 + time|g, d=1)")
    assert result.llf == pytest.approx(fit("rr(0 + time|g, d=1)").llf)
