"""Generalized models over Dask partitions equal those in memory, which other tests check against R."""

import pickle

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from simulated import panel

import mixedglm as mg
from mixedglm.families import FAMILIES

# Groups span the partitions, some of which lack a level of f or a label of the response.
D = panel(groups=30).sample(frac=1, random_state=0).sort_values(["binary", "f"], kind="stable", ignore_index=True)
D = D.assign(
    z=D["z"].mask(D.index % 17 == 0),
    x=D["x"].mask(D.index == len(D) - 2),
    w=D["w"].mask(D.index == 5, 0),
    label=np.where(D["binary"], "yes", "no"),
    name="g" + D["g"].astype(str),
    p=D["k"] / D["n"],
)
CLUSTERED = {"cov_type": "CR1", "cov_kwds": {"groups": "site"}}
MODELS = {
    "poisson": ("count ~ x + f + (x|name)", {"exposure": "expo"}, {"fixed": {"sd(x|name)": 0.3, "x": 0.2}}),
    "nbinom1": ("over ~ x + (1|g)", {"offset": "z"}, {"cov_prior": "wishart", "fe_prior": 1.0}),
    "nbinom2": ("inflated ~ x + (1|g)", {"zi": "z + (1|g)", "weights": "w"}, {}),
    "truncated_poisson": ("inflated ~ x + (1|g)", {"zi": "1"}, {"nagq": 7}),
    "truncated_nbinom2": ("positive ~ x + f", {}, CLUSTERED),
    "binomial": ("label ~ scale(x) + (1|g)", {"link": "probit"}, {"nagq": 9, **CLUSTERED}),
    "betabinomial": ("p ~ x + (1|g)", {"weights": "n"}, {}),
    "gamma": ("amount ~ x + (1|g)", {"link": "inverse"}, {}),
    "exponential": ("wait ~ x + (x||g)", {}, {"nagq": 3}),
    "beta": ("share0 ~ x + (1|g)", {"zi": "1"}, {"cov_type": "CR0"}),
    "tweedie": ("claim ~ x + (1|g)", {}, {}),
    "gaussian": ("y ~ x + (1|site/g)", {"disp": "f"}, {}),
    "compois": ("count ~ x + (1|g)", {}, {}),
    "genpois": ("over ~ x + (1|g)", {"disp": "arm"}, {}),
    "truncated_nbinom1": ("inflated ~ x + (1|g)", {"zi": "1"}, {}),
    "truncated_compois": ("I(count + 1) ~ x", {}, {}),
    "truncated_genpois": ("positive ~ x + (1|g)", {}, {}),
    "student": ("heavy ~ x + (1|g)", {}, {"nagq": 5}),
    "inverse_gaussian": ("amount ~ x", {}, CLUSTERED),
    "ordbeta": ("slider ~ x + (1|g)", {}, {}),
    "weibull": ("amount ~ x + (1|g)", {"weights": "w"}, {}),
    "lognormal": ("exp(uneven) ~ x + (1|g)", {"disp": "1 + (1|g)"}, {}),
}


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="sync"):
        yield


def partitioned(data, count=2):
    return dd.from_pandas(data, npartitions=count)


def both(formula, family, data=D, parts=None, fit=None, **options):
    parts = partitioned(data) if parts is None else parts
    return [mg.glmm(formula, own, family, **options).fit(**fit or {}) for own in (parts, data)]


def assert_same(result, expected):
    assert (result.nobs, result.dropped, result.converged) == (expected.nobs, expected.dropped, True)
    assert result.llf == pytest.approx(expected.llf, abs=1e-4)
    assert_series_equal(result.params, expected.params, atol=1e-4)
    assert_series_equal(result.bse, expected.bse, rtol=1e-3)


def test_every_family_has_a_model():
    assert MODELS.keys() == FAMILIES.keys() - {"ordinal", "multinomial"}


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_categories_are_refused(family):
    with pytest.raises(ValueError, match=family):
        mg.glmm("rating ~ x + (1|g)", dd.from_pandas(panel(), 2), family).fit()


@pytest.mark.parametrize("family", MODELS)
def test_families(family):
    formula, options, fit = MODELS[family]
    result, expected = both(formula, family, fit=fit, **options)
    assert_same(result, expected)
    assert_frame_equal(result.ranef(), expected.ranef(), atol=1e-4)
    assert_series_equal(result.resid_pearson.compute(), expected.resid_pearson, atol=1e-3)
    assert result.deviance == pytest.approx(expected.deviance, rel=1e-5)


def test_what_follows_a_fit(tmp_path):
    parts = partitioned(D)
    result, expected = both("count ~ x + f + (1|site) + (1|g)", "poisson", parts=parts, exposure="expo")
    # Some pairs of levels never met, or lie in different shards, and one is unseen.
    new = D.dropna().head(12).assign(site=np.arange(12) % 7)
    for ask in (
        lambda fit: fit.get_prediction(new, new_levels="population").summary_frame(),
        lambda fit: fit.emmeans("f", scale="response").table,
        lambda fit: fit.conf_int(method="profile", cols=[1]),
        lambda fit: fit.anova(),
        lambda fit: mg.compare([fit.update(". ~ . - f"), fit]),
    ):
        assert_frame_equal(ask(result), ask(expected), rtol=1e-3, atol=1e-5)
    for lazy, values in [
        (result.fittedvalues, expected.fittedvalues),
        (result.resid, expected.resid),
        (result.resid_deviance, expected.resid_deviance),
        (result.predict(re="marginal"), expected.predict(re="marginal")),
        (result.predict(parts), expected.predict(D)),
    ]:
        assert_series_equal(lazy.compute(), values, atol=1e-3)
    assert_allclose(result.model.score(0.9 * expected.params), expected.model.score(0.9 * expected.params), atol=1e-6)
    sampled, reference = (fit.importance_sampling(500, seed=1) for fit in (result, expected))
    assert abs(sampled.llf - reference.llf) < 4 * np.hypot(sampled.mcse, reference.mcse)
    assert pickle.loads(pickle.dumps(result)).model.loglike(result.params) == pytest.approx(result.llf, abs=1e-8)
    result.save(tmp_path / "fit.mg")
    assert str(mg.load(tmp_path / "fit.mg").summary()) == str(result.summary())


def test_a_random_zero_part_is_not_a_random_mean():
    parts = partitioned(D, 1)
    small = mg.glmm("inflated ~ 1", parts, "truncated_poisson", zi="(1|g)").fit()
    with pytest.raises(ValueError, match="not nested"):
        mg.lrtest(small, mg.glmm("inflated ~ t + (1|g)", parts, "truncated_poisson", zi="1").fit())


def test_partitions_that_are_empty_or_say_nothing():
    idle = D.head(4).assign(f="unused", g=99)
    frames = [D.head(0), D[:1], D[1:70], idle.assign(k=0, n=0), idle.assign(x=np.nan), idle.assign(w=0.0), D[70:]]
    parts, data = dd.from_map(lambda at: frames[at], range(len(frames)), meta=D.head(0)), pd.concat(frames)
    result, expected = both("cbind(k, n - k) ~ scale(x) + z + f + (1|g)", "binomial", data, parts, weights="w")
    assert_same(result, expected)
    assert_series_equal(result.resid.compute(), expected.resid, atol=1e-4)


def test_one_partition_with_rows_of_no_exposure():
    unexposed = (D["count"] == 0) & (D.index % 2 == 0)
    data = D.assign(expo=D["expo"].mask(unexposed, 0), f=D["f"].mask(unexposed, "unused"))
    assert_same(*both("count ~ f + (1|name)", "poisson", data, partitioned(data, 1), exposure="expo"))
    with pytest.raises(ValueError, match="exposure .* is zero but 'over' is positive"):
        mg.glmm("over ~ (1|g)", partitioned(data), "poisson", exposure="expo")


def test_weights_are_trials_only_if_they_are_in_every_partition():
    data = D.assign(w=D["n"].mask(D.index == len(D) - 1, 2.5))
    assert_same(*both("binary ~ x", "binomial", data, weights="w"))
    with pytest.raises(ValueError, match="fraction"):
        mg.glmm("p ~ x", partitioned(data.assign(p=D["p"].mask(D.index > 50, 1))), "binomial", weights="w")
    with pytest.warns(mg.DataWarning, match="'p' were rounded") as caught:
        mg.glmm("p ~ x", partitioned(D.round({"p": 3})), "binomial", weights="n")
    assert len(caught) == 1


def test_separation_is_reported():
    data = D.assign(count=D["count"].mask(D["f"] == "c", 0))
    with pytest.warns(mg.SeparationWarning, match="term 'f'"):
        mg.glmm("count ~ x + f", partitioned(data), "poisson").fit()


@pytest.mark.parametrize(
    ("formula", "family", "fit", "message"),
    [
        ("count ~ (1|g) + (1|h)", "poisson", {}, "'g', 'h' are crossed"),
        ("count ~ (1|g) + (1|nearly)", "poisson", {}, "'g', 'nearly' are crossed"),
        ("count ~ (1|g) + (1|name)", "poisson", {}, "repeat one another"),
        ("count ~ (1|g)", "quasipoisson", {}, "quasipoisson family needs PQL"),
        ("count ~ (1|g)", "poisson", {"approx": "pql"}, "approx='pql' cannot"),
        ("count ~ (1|g)", "poisson", {"reml": True}, "reml=True .* Dask"),
        ("count ~ (1|site/g)", "poisson", {"nagq": 5}, "one grouping factor"),
        ("count ~ (1|g)", "poisson", {"cov_type": "CR1", "cov_kwds": {"groups": "h"}}, "'g' span several"),
        ("count ~ x", "poisson", {"cov_type": "CR1", "cov_kwds": {"groups": "z"}}, "'z', are missing"),
        ("count ~ x", "poisson", {"cov_type": "CR1", "cov_kwds": {"groups": D["g"]}}, "name of a column"),
        ("binary ~ x", "betabinomial", {}, "one trial in each row"),
        ("y ~ x", "poisson", {}, "negative value"),
        ("I(0 * count) ~ x", "poisson", {}, "constant"),
    ],
)
def test_refusals(formula, family, fit, message):
    data = D.assign(nearly=D["site"].mask(D.index == 0, (D["site"] + 1) % 6))
    with pytest.raises(ValueError, match=message):
        mg.glmm(formula, partitioned(data), family).fit(**fit)


@pytest.mark.parametrize(
    ("formula", "groups"),
    [("y ~ x + z + (x|name)", None), ("y ~ x + (1|g) + (1|site:h)", "site"), ("y ~ x + f", "name")],
)
def test_sandwiches_and_residuals_of_linear_models(formula, groups):
    options = {"cov_type": "CR1", "cov_kwds": {"groups": groups}}
    result, expected = (mg.lmm(formula, own, weights="w", offset="expo").fit(**options) for own in (partitioned(D), D))
    assert_frame_equal(result.tidy(), expected.tidy(), rtol=1e-3)
    assert result.deviance == pytest.approx(expected.deviance)
    for name in ("fittedvalues", "resid", "resid_normalized"):
        assert_series_equal(getattr(result, name).compute(), getattr(expected, name), atol=1e-4)
