"""Tables as people have them: each gives the clean table's answer, or a message that names the cause."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

D = panel()
RIGHT = "poly(x, 2) + f + t:n + (scale(z)||g)"
BUILDERS = {
    "lmm": lambda data: mg.lmm(f"y ~ {RIGHT}", data, weights="w", offset="expo"),
    "glmm": lambda data: mg.glmm(f"over ~ {RIGHT}", data, "nbinom2", weights="w", exposure="expo"),
    "poisson_gamma": lambda data: mg.poisson_gamma(
        "over ~ poly(x, 2) + f + z + (1|g)", data, weights="w", exposure="expo"
    ),
}
each_class = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
TYPES = {
    "string": lambda d: d.astype({"f": "string", "g": "string"}),
    "object": lambda d: d.astype(object),
    "arrow columns": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda d: d.convert_dtypes(),
    "unused categories": lambda d: d.assign(
        f=pd.Categorical(d["f"], list("0abcz")), g=pd.Categorical(d["g"], range(99))
    ),
    "int8": lambda d: d.assign(t=(d["t"] * 25).astype("int8"), n=d["n"].astype("int8")),
    "float ids": lambda d: d.astype({"g": "float32"}),
    "date ids": lambda d: d.assign(g=pd.Timestamp("2020-01-01") + pd.to_timedelta(d["g"], "D")),
    "polars": lambda d: pl.from_pandas(d),
    "polars categories": lambda d: pl.from_pandas(d).with_columns(pl.col("f").cast(pl.Categorical)),
    "arrow": lambda d: pa.Table.from_pandas(d),
    "dict": lambda d: d.to_dict("list"),
}


@each_class
@pytest.mark.parametrize("kind", TYPES)
def test_column_types(build, kind):
    data, expected = TYPES[kind](D), build(D).fit()
    result = build(data).fit()
    assert list(result.params.index) == list(expected.params.index)
    assert_allclose(result.fittedvalues, expected.fittedvalues, rtol=1e-5)
    assert_allclose(result.predict(data), expected.fittedvalues, rtol=1e-5)


@each_class
@pytest.mark.parametrize("column", ["x", "z", "f", "g", "w", "expo", "response"])
def test_missing_values_with_a_duplicated_index(build, column):
    data = D.sample(frac=1, random_state=0).set_axis([f"row {at % 40}" for at in range(len(D))])
    gaps = np.arange(len(D)) % 9 == 0
    holed = data.assign(
        **{name: data[name].mask(gaps) for name in (["y", "over"] if column == "response" else [column])}
    )
    before = holed.copy()
    result, expected = build(holed).fit(), build(data[~gaps]).fit()
    pd.testing.assert_frame_equal(holed, before)
    assert result.llf == pytest.approx(expected.llf) and sum(result.dropped.values()) == gaps.sum()
    pd.testing.assert_series_equal(result.resid, expected.resid, atol=1e-6)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.InferenceWarning)
        assert result.simulate(1, seed=0).index.equals(data.index[~gaps])
    assert_allclose(
        result.bootstrap(3, "group", seed=0).params, expected.bootstrap(3, "group", seed=0).params, atol=1e-5
    )


def test_missing_can_raise_and_polars_nan_counts_as_missing():
    data = D.assign(x=D["x"].mask(D.index == 2))
    with pytest.raises(ValueError, match="'x' is missing in 1"):
        mg.lmm("y ~ x", data, missing="raise")
    assert mg.lmm("y ~ x", pl.from_pandas(data, nan_to_null=False)).fit().nobs == len(D) - 1


@each_class
def test_a_zero_weight_removes_the_row(build):
    out = D["g"].eq(0) | (D.index % 5 == 0)
    result, expected = build(D.assign(w=D["w"].mask(out, 0))).fit(), build(D[~out]).fit()
    assert (result.llf, result.nobs) == pytest.approx((expected.llf, expected.nobs))
    assert_allclose(*(fit.conf_int(method="profile", cols=[1, -1]) for fit in (result, expected)), rtol=1e-5)


def test_whole_weights_equal_repeated_rows_in_a_glmm():
    data = D.assign(w=1 + D["t"] % 2)
    weighted = mg.glmm("over ~ x + (1|g)", data, "nbinom2", weights="w").fit()
    repeated = mg.glmm("over ~ x + (1|g)", data.loc[data.index.repeat(data["w"])], "nbinom2").fit()
    assert weighted.llf == pytest.approx(repeated.llf)
    assert_allclose(*(fit.conf_int(method="profile") for fit in (weighted, repeated)), rtol=1e-4)


@each_class
def test_prediction_for_one_row_without_the_response(build):
    result = build(D).fit()
    row = D.loc[[17]].drop(columns=["y", "over", "w"])
    for new in (
        row,
        row.astype({"g": float}),
        row.astype({"g": str}),
        row.assign(f=pd.Categorical(row["f"], list("cba"))),
    ):
        assert result.predict(new)[17] == pytest.approx(result.fittedvalues[17])
    assert result.predict(row.assign(expo=row["expo"] + 1))[17] > result.fittedvalues[17]
    assert np.isnan(result.predict(D.head(2).assign(x=[np.nan, 1]))).tolist() == [True, False]
    with pytest.raises(ValueError, match="'f' has the level 'q'"):
        result.predict(row.assign(f="q"))
    with pytest.raises(ValueError, match="'g' has the level 99.*new_levels"):
        result.predict(row.assign(g=99))


def test_splines_in_both_parts_predict_their_fitted_values():
    result = mg.lmm("y ~ bs(x, df=4) + ns(z, 2) + (poly(t, 1)|g)", D).fit()
    assert_allclose(result.predict(D.iloc[[5]]), result.fittedvalues[[5]])


def test_an_offset_given_as_an_array_is_needed_to_predict():
    result = mg.lmm("y ~ x + (1|g)", D, offset=D["z"].to_numpy()).fit()
    with pytest.raises(ValueError, match="offset"):
        result.predict(D)
    assert_allclose(result.predict(D, offset="z"), result.fittedvalues)


def test_an_interaction_of_groups_never_merges_pairs():
    data = D.assign(a=np.where(D["g"] % 2, "1", "1:2"), b=np.where(D["g"] % 2, "2:", "") + (D["g"] // 2).astype(str))
    result = mg.lmm("y ~ x + (1|a:b)", data).fit()
    assert result.llf == pytest.approx(mg.lmm("y ~ x + (1|g)", D).fit().llf) and result.coef().index.is_unique


def test_booleans_and_dates_are_numbers():
    data = D.assign(day=pd.Timestamp("2021-03-01") + pd.to_timedelta(D["t"], "D"), on=D["z"] > 0)
    result, expected = mg.lmm("y ~ day + on + (1|g)", data).fit(), mg.lmm("y ~ t + I(1.0*(z > 0)) + (1|g)", D).fit()
    assert_allclose(result.params[1:], expected.params[1:], rtol=1e-6)


@pytest.mark.parametrize("spoil", [lambda s: s.str.replace(".", ","), lambda s: s.mask(s.index == 0, "n/a")])
def test_numbers_read_as_text(spoil):
    with pytest.raises(ValueError, match="'x' looks like numbers read as text"):
        mg.lmm("y ~ x + (1|g)", D.assign(x=spoil(D["x"].round(3).astype(str))))
    with pytest.warns(mg.DataWarning, match="'x' looks like numbers"):
        mg.lmm("y ~ x + (1|g)", D.assign(x=spoil((D["t"] + 0.5).astype(str))))


@pytest.mark.parametrize("formula", ["y ~ f", "y ~ (1|f)"])
@pytest.mark.parametrize("twin", ["A", "a "])
def test_labels_that_differ_in_case_or_spaces(formula, twin):
    with pytest.warns(mg.DataWarning, match="'f' has labels that differ only"):
        mg.lmm(formula, D.assign(f=D["f"].mask(D.index == 0, twin)))


@pytest.mark.parametrize(
    ("x", "f", "g"),
    [("air temp", "a|b", "plot id"), ("air.temp", "größe", "µ"), ("class", "lambda", "in"), ("scale", "C", "log")],
)
def test_awkward_names_work_in_every_method(x, f, g, tmp_path):
    data = D.rename(columns={"x": x, "f": f, "g": g})
    a, b, c = (f"`{name}`" if " " in name or "|" in name or name == "in" else name for name in (x, f, g))
    result = mg.lmm(f"y ~ {a} + I(scale({a})^2) + C({b}) + ({a}|{c})", data).fit()
    expected = mg.lmm("y ~ x + I(scale(x)^2) + C(f) + (x|g)", D).fit()
    result.save(tmp_path / "fit")
    assert_allclose(mg.load(tmp_path / "fit").predict(data.head()), expected.fittedvalues[:5])
    assert_allclose(result.anova(), expected.anova())
    assert_allclose(result.drop1()["statistic"], expected.drop1()["statistic"], atol=1e-6)
    assert_allclose(result.emmeans(f, at={x: 1}).table["se"], expected.emmeans("f", at={"x": 1}).table["se"])
    assert result.t_test(f"{x} = 1").pvalue == pytest.approx(expected.t_test("x = 1").pvalue)
    assert result.profile(f"sd({x}|{g})").conf_int() == pytest.approx(expected.profile("sd(x|g)").conf_int())
    assert_allclose(result.coef(g), expected.coef("g"))


def test_names_that_sanitise_alike_keep_their_own_state():
    data = D.assign(**{"air.temp": D["x"], "air_temp": 50 + D["z"]})
    result = mg.lmm("y ~ scale(air.temp) + scale(air_temp) + (1|g)", data).fit()
    assert_allclose(result.predict(data.head(3)), result.fittedvalues[:3])


def test_values_are_never_evaluated():
    data = D.assign(f=D["f"].map({"a": "1/0", "b": "__import__('os').abort()", "c": "{x}"}))
    assert mg.lmm("y ~ f + (1|g)", data).fit().llf == pytest.approx(mg.lmm("y ~ f + (1|g)", D).fit().llf)


@pytest.mark.parametrize("build", [mg.lmm, mg.poisson_gamma, lambda formula, data: mg.glmm(formula, data, "poisson")])
def test_collinear_columns_are_dropped_by_name(build):
    with pytest.warns(mg.CollinearityWarning, match="'twice'"):
        result = build("count ~ x + twice + f + (1|g)", D.assign(twice=2 * D["x"] + 1)).fit()
    expected = build("count ~ x + f + (1|g)", D).fit()
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy(), rtol=1e-5)
    assert "'twice'" in str(result.summary())


def test_subset_and_a_series_of_weights_follow_the_index():
    expected = mg.lmm("y ~ x + (1|g)", D[D["t"] > 0], weights="w").fit().llf
    for subset in (D["t"] > 0, D.index[D["t"] > 0]):
        assert mg.lmm("y ~ x + (1|g)", D, subset=subset, weights=D["w"][::-1]).fit().llf == pytest.approx(expected)


def test_later_changes_to_the_table_do_not_reach_the_fit():
    data = D.copy()
    model = mg.lmm("y ~ x + (1|g)", data)
    data.loc[:, "y"] = 0.0
    assert model.fit().llf == mg.lmm("y ~ x + (1|g)", D).fit().llf
