"""Simulation studies."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated import panel

import mixedglm as mg

D = panel()


def test_simulation_study_recovers_known_properties():
    def generate(rng, n):
        return pd.DataFrame({"y": rng.normal(size=n)})

    estimators = {"t": lambda d: mg.lmm("y ~ 1", d).fit(), "z": lambda d: mg.lmm("y ~ 1", d).fit(ddf=None)}
    table = mg.simulation_study(generate, estimators, {"Intercept": 0}, {"n": [4]}, 400, seed=0).set_index("estimator")
    for name, coverage in (("t", 0.95), ("z", 2 * stats.t.cdf(1.96, 3) - 1)):
        row = table.loc[name]
        assert row["coverage"] == pytest.approx(coverage, abs=3 * row["coverage_mcse"])
        assert row["power"] == pytest.approx(1 - row["coverage"]) and row["failed"] == 0
        assert row["sd"] == pytest.approx(0.5, abs=3 * row["sd_mcse"])


def test_simulation_study_keeps_its_settings_and_counts_separation_as_failure():
    def generate(rng, n, sd):
        x = rng.normal(0, sd, n)
        return pd.DataFrame({"x": x, "y": x + rng.logistic(size=n) > 0})

    def estimator(data):
        return mg.glmm("y ~ x", data, "binomial").fit()

    table = mg.simulation_study(generate, estimator, {"x": 1}, {"n": [10, 200], "sd": [3]}, 20, seed=0)
    assert table["n"].tolist() == [10, 200] and table["setting_sd"].tolist() == [3, 3]
    assert table["failed"][0] > 0 == table["failed"][1] and (table["fits"] + table["failed"] == 20).all()


def test_simulation_study_of_a_model():
    truth = {"Intercept": 1, "x": 0, "sd(Intercept|g)": 1, "sigma": 1}
    table = mg.simulation_study(mg.lmm("y ~ x + (1|g)", D), truth=truth, settings={"x": [0, 1]}, nrep=60, seed=0)
    slopes = table[table["parameter"] == "x"]
    assert slopes["power"].iloc[0] < 0.15 and slopes["power"].iloc[1] == 1
    assert (slopes["bias"].abs() < 3 * slopes["bias_mcse"]).all()


def test_simulation_study_measures_known_estimates():
    values = np.array([1.0, 2, 4, 9])
    stream = iter(values)
    row = mg.simulation_study(lambda rng: next(stream), lambda value: {"a": value}, {"a": 1}, nrep=4, seed=0).iloc[0]
    expected = [3, stats.sem(values), values.std(ddof=1), np.sqrt(74 / 4)]
    assert row[["bias", "bias_mcse", "sd", "rmse"]].tolist() == pytest.approx(expected)
