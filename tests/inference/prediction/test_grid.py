"""The reference grid: nested factors, thresholds, booleans, dates, and degrees of freedom by containment."""

import datetime

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

D = panel()
# Four wards in one wing and two in the other. Beds are numbered anew in each wing.
D = D.assign(
    ward=D["h"].map("w{}".format), wing=np.where(D["h"] < 4, "east", "west"), bed=(D["h"] % 4).map("b{}".format)
)
D = D.assign(late=np.where(D["t"] > 2, "yes", "no"), flag=D["t"] > 2)
NUMBERS = ["estimate", "se", "df", "lower", "upper"]
pytestmark = pytest.mark.filterwarnings("ignore::mixedglm.CollinearityWarning")


def fit(right, data=D, **options):
    return mg.lmm(f"y ~ {right} + (1|g)", data).fit(**options)


def assert_same(found, expected):
    assert_allclose(found.table[NUMBERS], expected.table[NUMBERS], rtol=1e-4, equal_nan=False)


@pytest.mark.parametrize("right", ["wing/ward", "wing + ward", "ward + wing", "wing/bed", "wing/C(h)"])
def test_nested_levels_are_averaged_within_their_own(right):
    wards, result = fit("ward + f").fe_params, fit(f"{right} + f")
    means = wards["Intercept"] + np.append(0, wards.filter(like="ward")) + wards.filter(like="f[").sum() / 3
    wings = [means[:4].mean(), means[4:].mean()]
    assert_allclose(result.emmeans("wing").table["estimate"], wings, rtol=1e-5)
    assert result.emmeans().table["estimate"].item() == pytest.approx(np.mean(wings), rel=1e-5)
    inner = result.emmeans("bed" if "bed" in right else "h" if "(h)" in right else "ward").table
    assert_allclose(inner["estimate"], means, rtol=1e-5)
    assert inner["wing"].tolist() == ["east"] * 4 + ["west"] * 2


def test_nested_levels_by_their_own_are_compared_within_it():
    means = fit("wing/ward").emmeans("ward", by="wing")
    assert means.pairs()["wing"].value_counts().to_dict() == {"east": 6, "west": 1}


def test_proportional_weights_of_nested_levels_give_the_raw_means():
    result = mg.lmm("y ~ wing/ward", D).fit()
    assert_allclose(result.emmeans("wing", weights="proportional").table["estimate"], D.groupby("wing")["y"].mean())
    assert result.emmeans(weights="proportional").table["estimate"].item() == pytest.approx(D["y"].mean())


def test_a_chain_of_nested_factors():
    data = D.assign(room=D["ward"] + np.where((D["h"] % 2 == 0) & D["flag"], "b", "a"))
    rooms = data.groupby(["wing", "ward", "room"])["y"].mean()
    expected = rooms.groupby(["wing", "ward"]).mean().groupby("wing").mean()
    assert_allclose(mg.lmm("y ~ wing + ward + room", data).fit().emmeans("wing").table["estimate"], expected)


def test_at_narrows_a_nested_factor():
    result, cells = mg.lmm("y ~ wing/ward", D).fit(), D.groupby("ward")["y"].mean()
    table = result.emmeans("wing", at={"ward": ["w0", "w1", "w5"]}).table
    assert_allclose(table["estimate"], [cells[["w0", "w1"]].mean(), cells["w5"]])
    with pytest.raises(ValueError, match="nested"):
        result.emmeans(at={"wing": "east", "ward": "w5"})


@pytest.mark.parametrize("cut", ["C(t > 2)", "I(t > 2)", "factor(t >= 3)", "C(t // 3)", "I(t + x / 100 > 2.5)", "flag"])
def test_a_threshold_gives_the_means_of_a_column_that_holds_it(cut):
    result, expected = fit(f"f*{cut} + z"), fit("f*late + z")
    assert_same(result.emmeans("f"), expected.emmeans("f"))
    assert_same(result.emmeans("f", weights="proportional"), expected.emmeans("f", weights="proportional"))
    assert_same(result.emmeans(cut, by="f"), expected.emmeans("late", by="f"))
    if cut != "flag":
        assert_same(result.emmeans("t"), expected.emmeans("late"))
        assert_same(result.emmeans("t", at={"t": [1, 4]}), expected.emmeans("late"))


def test_thresholds_of_one_column_show_only_what_can_occur():
    table = mg.lmm("y ~ I(t > 0) + I(t > 2)", D).fit().emmeans("t").table
    assert_allclose(table["estimate"], D.groupby([D["t"] > 0, D["t"] > 2])["y"].mean())


def test_bins_that_depend_on_all_rows():
    result = mg.lmm("y ~ C(pd.qcut(x, 3))", D, eval_env={"pd": pd}).fit()
    assert_allclose(result.emmeans("x").table["estimate"], D.groupby(pd.qcut(D["x"], 3), observed=True)["y"].mean())


def test_a_threshold_beside_its_covariate():
    result = fit("t + I(t > 2)")
    with pytest.raises(ValueError, match="at="):
        result.emmeans("t")
    assert result.emmeans("I(t > 2)").pairs()["estimate"].item() == pytest.approx(-result.params["I(t > 2)"])
    assert result.emmeans(slope="t", at={"t": 2}).table["estimate"].item() == pytest.approx(result.params["t"])
    assert result.emmeans().table["estimate"].item() == pytest.approx(result.predict({"t": D["t"].mean()}, re=False)[0])
    with pytest.raises(ValueError, match="numeric predictor"):
        fit("I(t > 2)").emmeans(slope="t")


DAYS = ["2021-03-27", "2021-03-30"]


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("unit", ["s", "ns"])
def test_dates_in_any_form(unit, zone):
    dates = (pd.Timestamp(DAYS[0]) + pd.to_timedelta(D["t"], "D")).dt.as_unit(unit).dt.tz_localize(zone)
    result, expected, wanted = fit("date", D.assign(date=dates)), fit("t"), pd.DatetimeIndex(DAYS, tz=zone)
    forms = [DAYS, wanted, pd.Series(wanted), list(map(datetime.date.fromisoformat, DAYS))]
    forms += [np.array(DAYS, f"datetime64[{own}]") for own in ("D", "ms", "ns")]
    for form in forms + ([wanted.tz_convert("America/Lima")] if zone else []):
        means = result.emmeans("date", at={"date": form})
        assert_same(means, expected.emmeans("t", at={"t": [0, 3]}))
        assert means.table["date"].tolist() == wanted.tolist()
    assert_same(result.emmeans(at={"date": np.datetime64(DAYS[1], "ns")}), expected.emmeans(at={"t": 3}))
    assert_same(result.emmeans(), expected.emmeans())
    assert_same(result.emmeans(slope="date"), expected.emmeans(slope="t"))
    as_factor = fit("C(date)", D.assign(date=dates)).emmeans("date", at={"date": DAYS})
    assert_same(as_factor, fit("C(t)").emmeans("t", at={"t": [0, 3]}))


def test_durations_are_not_rounded_to_their_unit():
    result, expected = fit("lag", D.assign(lag=D["t"].to_numpy().astype("timedelta64[s]"))), fit("t")
    assert_same(result.emmeans(), expected.emmeans())
    assert_same(result.emmeans(at={"lag": np.array([3 * 10**9], "timedelta64[ns]")}), expected.emmeans(at={"t": 3}))
    with pytest.raises(ValueError, match="not a column of times"):
        expected.emmeans(at={"t": pd.Timestamp(DAYS[0])})


@pytest.mark.parametrize("right", ["arm + f", "f + C(arm, contr.sum)", "0 + arm + f"])
def test_containment_counts_a_mean_among_the_groups(right):
    result = fit(right, ddf="containment")
    assert result.emmeans("arm").table["df"].tolist() == [22, 22]
    assert result.emmeans("arm").pairs()["df"].tolist() == [22]
    assert result.emmeans("f").pairs()["df"].tolist() == [len(D) - 24 - 2] * 3
    rows = result.get_prediction({"arm": ["drug", "placebo"], "f": ["a", "a"]}, re=False).conf_int()
    assert_allclose(rows, result.emmeans("arm", at={"f": "a"}).table[["lower", "upper"]])


def test_pql_counts_a_mean_among_the_groups():
    result = mg.glmm("count ~ arm + (1|g)", D, "poisson").fit(approx="pql")
    assert result.emmeans("arm").table["df"].tolist() == [22, 22]


@pytest.mark.parametrize("right", ["wing/ward + C(t > 2)", "wing/bed + C(t) + I(x > 0)*flag"])
def test_partitions_and_a_file_without_rows_give_the_same_means(right, tmp_path):
    formula = f"log(amount + 1) ~ {right} + (1|g)"
    result = mg.lmm(formula, D).fit()
    result.save(tmp_path / "fit.mg", remove_data=True)
    for other in (mg.load(tmp_path / "fit.mg"), mg.lmm(formula, dd.from_pandas(D, npartitions=3)).fit()):
        assert_same(*(own.emmeans("t", by="wing", scale="response") for own in (other, result)))
