"""What an expression sees of the columns, and whether it can be applied to new rows."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats  # noqa: F401 (a formula calls it)

import mixedglm as mg

ROW = np.arange(60)
SIZES = ["small", "medium", "large"]
X, NOISE = np.random.RandomState(0).normal(size=(2, 60))
T, LEVEL = ROW % 4, ROW % 3
D = pd.DataFrame({"y": X + NOISE, "x": X, "t": T, "g": ROW // 4, "f": np.array(list("abc"))[LEVEL]}).assign(
    on=X > 0,
    late=T > 1,
    size=pd.Categorical.from_codes(LEVEL, SIZES, ordered=True),
    when=pd.date_range("2024-01-01", periods=60, freq="300min", tz="Asia/Tokyo"),
    date=pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * T, "D"),
    account=10**18 + ROW,
)
ON, LATE = (X > 0).astype(int), (T > 1).astype(int)
TABLES = {
    "pandas": D,
    "nullable": D.convert_dtypes(),
    "arrow": pa.Table.from_pandas(D),
    "arrow columns": pa.Table.from_pandas(D).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_pandas(D).with_columns(pl.col("size").cast(pl.String).cast(pl.Enum(SIZES))),
}
VALUES = {
    "I(on + late)": ON + LATE,
    "I(on - late)": ON - LATE,
    "I(-on)": -ON,
    "I(on * late + on)": ON * LATE + ON,
    "np.add(x > 0, t > 1)": ON + LATE,
    "exp(on)": np.exp(ON),
    "I(size > 'small')": LEVEL > 0,
    "I(size == size.max())": LEVEL == 2,
    "I(size.cat.codes)": LEVEL,
    "I(when.dt.hour)": 5 * ROW % 24,
    "I((date - date.min()).dt.days)": 7 * T,
    "I(account % 3)": (ROW + 1) % 3,
    "I(account - 10^18)": ROW,
    "I(t.astype(str) == '1')": T == 1,
    "dummy(f, 'b')": LEVEL == 1,
    "dummy(t, 2)": T == 2,
    "I(x.clip(0, 1))": X.clip(0, 1),
    "I(x > np.percentile(x, 75))": np.percentile(X, 75) < X,
}


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("term", VALUES)
def test_value_in_the_fit_and_for_some_of_its_rows(term, table):
    result = mg.lmm(f"y ~ {term}", TABLES[table]).fit()
    assert_allclose(result.model.exog[:, 1], VALUES[term], rtol=1e-12)
    assert_allclose(result.predict(D.iloc[[2, 7]]), result.fittedvalues.iloc[[2, 7]])


@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(t, 3)",
        "pd.qcut(x, 3, labels=False)",
        "I(x - x.groupby(g).transform('mean'))",
        "I(x.shift(1).fillna(0))",
        "I(t == t.mode()[0])",
        "I(f.duplicated())",
        "stats.zscore(x)",
    ],
)
def test_an_expression_of_other_rows_fits_quietly_and_refuses_to_predict(term, recwarn):
    result = mg.lmm(f"y ~ {term}", D).fit()
    assert not recwarn
    with pytest.raises(ValueError, match="depends on other rows"):
        result.predict(D[D["t"] > 1])


def test_new_times_are_seen_in_the_fitted_zone_and_unit():
    result = mg.lmm("y ~ I(when.dt.hour) + I(date.astype('int64'))", D).fit()
    new = D.assign(when=D["when"].dt.tz_convert("UTC"), date=D["date"].dt.as_unit("s"))
    assert_allclose(result.predict(new), result.fittedvalues)


def test_as_numeric_of_a_date_says_that_it_is_not_rs():
    with pytest.warns(mg.DataWarning, match="For days"):
        mg.lmm("y ~ as.numeric(date)", D)


def test_unordered_categories_compare_alphabetically_and_say_so():
    with pytest.warns(mg.DataWarning, match="'size'.*compared alphabetically"):
        model = mg.lmm("y ~ I(size > 'medium')", D.assign(size=D["size"].cat.as_unordered()))
    assert_allclose(model.exog[:, 1], LEVEL == 0)


LINEAR, QUADRATIC = np.array([-1, 0, 1]) / np.sqrt(2), np.array([1, -2, 1]) / np.sqrt(6)


@pytest.mark.parametrize(
    ("term", "coding"),
    [
        ("ordered(size)", [LINEAR, QUADRATIC]),
        ("ordered(f, c('c', 'b', 'a'))", [-LINEAR, QUADRATIC]),
        ("C(ordered(f))", [LINEAR, QUADRATIC]),
        ("dummy(f)", [[0, 1, 0], [0, 0, 1]]),
        ("C(f, [-1, 0, 2])", [[-1, 0, 2]]),
        ("C(factor(f, levels=['c', 'b', 'a']), contr.sum)", [[-1, 0, 1], [-1, 1, 0]]),
        ("relevel(factor(f, levels=['c', 'b', 'a']), 'b')", [[0, 0, 1], [1, 0, 0]]),
    ],
)
def test_codings(term, coding):
    assert_allclose(mg.lmm(f"y ~ {term}", D).exog[:, 1:], np.transpose(coding)[LEVEL], atol=1e-12)


def test_contrasts_that_cannot_be_used_are_pointed_out():
    with pytest.warns(mg.DataWarning, match="contrasts in .* are not used"):
        mg.lmm("y ~ 0 + C(f, [-1, 0, 2])", D)


@pytest.mark.parametrize("right", ["0 + on", "0 + on + x", "0 + on:f", "x + (0 + on|g)", "0 + I(x > 0)"])
def test_false_without_an_intercept_warns(right):
    with pytest.warns(mg.DataWarning, match="False have no intercept"):
        mg.lmm(f"y ~ {right}", D)


@pytest.mark.parametrize(
    ("right", "width"),
    [("on", 2), ("0 + on + f", 4), ("0 + on:x", 1), ("0 + C(on)", 2), ("(1|g) + (0 + on|g)", 1), ("0 + I(1.0*on)", 1)],
)
def test_false_with_an_intercept_does_not(right, width):
    assert mg.lmm(f"y ~ {right}", D).exog.shape[1] == width


@pytest.mark.parametrize(
    ("column", "width"),
    [
        (pa.array(D["f"].tolist(), pa.string_view()), 3),
        (pa.array([b"a", b"b"] * 30, pa.binary_view()), 2),
        (pa.RunEndEncodedArray.from_arrays([20, 60], ["a", "b"]), 2),
        (pa.chunked_array([pa.array(list(pair) * 15).dictionary_encode() for pair in ("ab", "cb")]), 3),
    ],
    ids=["string view", "binary view", "runs", "dictionaries"],
)
def test_arrows_layouts_are_factors(column, width):
    exog = mg.lmm("y ~ 0 + v", pa.table({"y": D["y"], "v": column})).exog
    assert exog.shape[1] == width
    assert_allclose(exog, pd.get_dummies(column.to_pylist()))


def test_masks_of_every_library():
    kept = T > 0
    fits = [
        mg.lmm("y ~ x", TABLES["polars"], subset=pl.Series([True if keep else None for keep in kept])),
        mg.lmm("y ~ x", TABLES["arrow"], subset=pa.array(kept)),
        mg.lmm("y ~ x", {"y": D["y"].to_numpy(), "x": np.ma.array(X, mask=~kept)}),
        mg.lmm("y ~ x", D, weights=np.ma.array(np.ones(60), mask=~kept)),
    ]
    for model in fits:
        assert_allclose(model.exog[:, 1], X[kept])


def test_a_saved_fit_sees_new_rows_as_the_fit_did(tmp_path):
    right = "I(size > 'small') + I(when.dt.hour) + I(date.astype('int64')) + dummy(f, 'b'):x + I(account % 5)"
    result = mg.lmm(f"y ~ {right} + I(when - when.min())", D).fit()
    result.save(tmp_path / "fit.mg")
    new = D.assign(size=D["size"].astype(str), when=D["when"].dt.tz_convert("UTC"), date=D["date"].dt.as_unit("s"))
    assert_allclose(mg.load(tmp_path / "fit.mg").predict(new[7:12]), result.fittedvalues[7:12], rtol=1e-6)
