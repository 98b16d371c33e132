"""Times in `ar1` and `toep`: numbers, labels and dates, and predictions at times that a fit has not seen."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import mixedglm as mg

FORMS = {"ar1": "y ~ x + ar1(0 + {}|g)", "toep": "y ~ x + toep(0 + {}|g)", "residual": "y ~ x"}


def simulated(times, rho=0.7, groups=40, seed=0, noise=0.5):
    """`times` has a row for each group, or one for all."""
    rng, times = np.random.default_rng(seed), np.broadcast_to(times, (groups, np.shape(times)[-1]))
    data = pd.DataFrame({"g": np.repeat(np.arange(groups), times.shape[1]), "t": times.ravel()})
    data["x"] = rng.normal(size=len(data))
    root = np.linalg.cholesky(covariance(data, 1, rho, noise))
    return data.assign(y=data["x"] + root @ rng.normal(size=len(data)))


def simulated_for(form, times, **options):
    """For `toep`, two rows at each time. One cannot tell sigma from the other variances, and the search is long."""
    data = simulated(times, **options)
    if form != "toep":
        return data
    again = data.assign(y=data["y"] + np.random.default_rng(1).normal(0, 0.5, len(data)))
    return pd.concat([data, again], ignore_index=True)


def covariance(data, sd, rho, sigma):
    lag = np.abs(np.subtract.outer(*[data["t"].to_numpy()] * 2))
    return sd**2 * rho**lag * dense.same(data["g"]) + sigma**2 * np.eye(len(data))


def fit(form, time, data):
    return mg.lmm(FORMS[form].format(time), data, residual=f"ar1({time}|g)" if form == "residual" else None).fit()


def dates(start, offsets, zone=None):
    return pd.DatetimeIndex([pd.Timestamp(start, tz=zone) + offset for offset in offsets])


STEPS = np.array([0, 1, 2, 4, 5])
CLOCKS = {
    "months": lambda t: dates("2021-01-15", [pd.DateOffset(months=k) for k in t]),
    "month ends": lambda t: dates("2020-01-31", [pd.DateOffset(months=k) for k in t]),
    "quarters": lambda t: dates("2020-11-01", [pd.DateOffset(months=3 * k) for k in t]),
    "years": lambda t: dates("2019-07-01", [pd.DateOffset(years=k) for k in t]),
    "hours": lambda t: dates("2021-01-01 22:00", [pd.Timedelta(hours=6 * k) for k in t]),
    "noon as the clocks change": lambda t: dates("2021-03-26 12:00", [pd.DateOffset(days=k) for k in t], "Europe/Oslo"),
    "date objects": lambda t: dates("2021-01-01", [pd.DateOffset(months=k) for k in t]).date,
    "categories": lambda t: pd.Categorical.from_codes(t, list("zyxwvutsrq")),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("clock", CLOCKS)
def test_a_clock_gives_the_fit_of_its_steps(form, clock):
    data = simulated_for(form, STEPS, rho=-0.6)
    result, expected = fit(form, "when", data.assign(when=CLOCKS[clock](data["t"].tolist()))), fit(form, "t", data)
    assert result.converged and result.llf == pytest.approx(expected.llf, abs=1e-6)
    assert_allclose(result.params, expected.params, atol=1e-4)


def test_toep_converges_with_one_row_at_each_time():
    data = simulated(STEPS, rho=-0.6)
    result = fit("toep", "t", data)
    assert result.converged and result.llf > fit("ar1", "t", data).llf


def test_the_summary_says_what_a_lag_is():
    data = simulated(STEPS)
    summary = fit("ar1", "when", data.assign(when=CLOCKS["quarters"](data["t"].tolist()))).summary()
    assert "A lag in ar1(0 + when|g) is 3 months." in str(summary)


@pytest.mark.parametrize("form", FORMS)
def test_week_2_comes_before_week_10(form):
    data = simulated_for(form, np.arange(8, 13))
    data["week"] = "Week " + data["t"].astype(str)
    assert fit(form, "week", data).llf == pytest.approx(fit(form, "t", data).llf, abs=1e-6)
    with pytest.warns(mg.DataWarning, match="'week'.*'Week 10', 'Week 11', 'Week 12', 'Week 8'"):
        fit(form, "week", data.astype({"week": "category"}))
    with pytest.warns(mg.DataWarning, match="evenly spaced, in the order 'early', 'end'"):
        fit(form, "week", data.assign(week=np.array(["start", "early", "middle", "late", "end"])[data["t"] - 8]))
    uneven = fit(form, "week", data.assign(week=np.array(["V0", "V2", "V4", "V12", "V24"])[data["t"] - 8]))
    assert "evenly spaced, in the order 'V0', 'V2', 'V4', 'V12'" in " ".join(uneven.summary().notes)


@pytest.mark.parametrize("form", ["ar1", "residual"])
@pytest.mark.parametrize("whole", [True, False])
def test_irregular_dates_reach_the_dense_maximum(form, whole):
    days = np.cumsum(np.random.default_rng(1).uniform(20, 90, (12, 5)), axis=1)
    data = simulated(np.rint(days) if whole else days, 0.99, groups=12, noise=0.3 * (form == "ar1"))
    result = fit(form, "when", data.assign(when=pd.Timestamp("2020-01-01") + pd.to_timedelta(data["t"], "D")))

    def loss(p):
        v, x = covariance(data, p[0], 1 - p[1] / 100, p[2] * (form == "ar1")), dense.columns(data, "x")
        return -dense.gaussian(data["y"], x, dense.gls(data["y"], x, v)[0], v, True)

    best = optimize.minimize(loss, [1, 1, 0.3], bounds=[(0.1, 5), (0.05, 50), (0, 5)])
    assert result.converged and result.llf == pytest.approx(-best.fun, abs=1e-4)
    assert result.params.filter(regex="cor|rho").item() == pytest.approx(1 - best.x[1] / 100, abs=1e-4)
    assert np.isfinite(result.bse[result.params != 0]).all()


@pytest.mark.parametrize("times", [[3, 7, 9], [2.5, -1]])
def test_a_known_group_at_an_unseen_time_is_the_dense_prediction(times, tmp_path):
    data = simulated(STEPS)
    result, new = fit("ar1", "t", data), pd.DataFrame({"g": 3, "t": times, "x": 0.5})
    both, size = pd.concat([data, new]), len(data)
    x, v = dense.columns(both, "x"), covariance(both, *result.params[2:])
    weights = np.linalg.solve(v[:size, :size], v[:size, size:])
    beta, spread = dense.gls(data["y"], x[:size], v[:size, :size])
    rest = x[size:] - weights.T @ x[:size]
    error = v[size:, size:] - v[size:, :size] @ weights + rest @ spread @ rest.T
    assert_allclose(result.predict(new), x[size:] @ beta + weights.T @ (data["y"] - x[:size] @ beta), rtol=1e-6)
    assert_allclose(result.get_prediction(new).se_mean ** 2, error.diagonal() - result.scale, rtol=1e-6)
    result.save(tmp_path / "fit.mg", remove_data=True)
    assert_allclose(mg.load(tmp_path / "fit.mg").predict(new), result.predict(new))
    limits = result.get_prediction(pd.concat([new, new.assign(t=0)]), re=False).conf_int(obs=True)
    assert_allclose(limits[: len(new)], limits[len(new) :], rtol=1e-5)


@pytest.mark.parametrize("form", ["ar1", "toep"])
@pytest.mark.parametrize("clock", [*CLOCKS, "weeks"])
def test_a_clock_forecasts_as_its_steps_do(form, clock):
    read = CLOCKS.get(clock, lambda t: [f"Week {8 + k}" for k in t])
    data = simulated_for(form, np.arange(4) if clock == "weeks" else STEPS)
    new = pd.DataFrame({"g": 1, "t": [3, 8, 2], "x": 0})
    result = fit(form, "when", data.assign(when=read(data["t"].tolist())))
    found, expected = result.predict(new.assign(when=read([3, 8, 2]))), fit(form, "t", data).predict(new)
    assert_allclose(found, expected, atol=1e-4)


def test_toep_forecasts_by_the_recursion_of_its_fitted_lags():
    result = fit("toep", "t", pd.concat([simulated([0, 1]), simulated([0, 1]).eval("y = y + sin(1000 * x) / 3")]))
    effects = result.predict(pd.DataFrame({"g": 0, "t": [1, 2, 3], "x": 0})) - result.params["Intercept"]
    assert_allclose(effects, effects[0] * result.params["cor(t[lag 1]|g)"] ** np.arange(3))


def test_a_time_that_has_no_place_is_refused():
    data = simulated(np.arange(4), rho=-0.6)
    with pytest.raises(ValueError, match=r"ar1\(0 \+ t\|g\).*negative correlation"):
        fit("ar1", "t", data).predict(data.head(1).assign(t=0.5))
    result, new = fit("ar1", "visit", data.assign(visit="V" + data["t"].astype(str))), data.head(1).assign(visit="exit")
    with pytest.raises(ValueError, match="no place among the fitted times"):
        result.predict(new)
    assert np.isfinite(result.get_prediction(new, re=False).conf_int()).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form, frequency", [("ar1", "M"), ("toep", "Q-MAR"), ("residual", "W"), ("ar1", "D")])
def test_periods_keep_their_gaps(form, frequency, tmp_path):
    data = simulated(STEPS)
    periods = pd.period_range("2019-11-01", periods=8, freq=frequency)
    expected, found = fit(form, "t", data), fit(form, "when", data.assign(when=periods[data["t"]]))
    assert_allclose(found.llf, expected.llf)
    new = pd.DataFrame({"g": 1, "x": 0.0, "t": [3, 6], "when": periods[[3, 6]]})
    found.save(tmp_path / "fit.mg", remove_data=True)
    for result in (found, mg.load(tmp_path / "fit.mg")):
        assert_allclose(result.predict(new), expected.predict(new), rtol=1e-6)
