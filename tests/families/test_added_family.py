"""A family works by what it declares, whatever its name."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedglm as mg
from mixedglm.families import FAMILIES
from mixedglm.families.base import PHI, POSITIVE, Family
from mixedglm.families.predictors import MEAN, log_dispersion


class InverseGaussian(Family):
    support = POSITIVE
    predictors = (MEAN, log_dispersion(PHI))

    def kernel(self, response, eta):
        ratio, weight = response.y * np.exp(-eta["mean"]), np.exp(-eta["disp"]) / response.y
        value = -weight * (ratio - 1) ** 2 / 2
        yield {"": value}
        first, second = weight * ratio * (ratio - 1), weight * ratio * (1 - 2 * ratio)
        yield {"m": first, "mm": second}
        yield {"mmm": weight * ratio * (4 * ratio - 1), "d": -value, "md": -first, "mmd": -second}

    def normaliser(self, response, eta):
        return {"": -eta["disp"] / 2, "d": -0.5}

    def constant(self, response):
        return -np.log(2 * np.pi) / 2 - 1.5 * response.log

    def variance(self, at):
        return at.dispersion * at.mu**3

    def draw(self, rng, at):
        return rng.wald(at.mu, 1 / at.dispersion)


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setitem(FAMILIES, "wald", InverseGaussian())
    monkeypatch.setitem(FAMILIES, "normal", FAMILIES["gaussian"])
    rng, group = np.random.default_rng(0), np.repeat(np.arange(20), 10)
    return pd.DataFrame({"g": group, "y": rng.wald(10 * np.exp(rng.normal(0, 0.2, 20))[group], 100)})


def test_the_scale_is_the_dispersion(data):
    fit = mg.glmm("y ~ 1", data, family="wald").fit()
    assert fit.scale == pytest.approx(np.mean(1 / data.y - 1 / data.y.mean()), rel=1e-5)


def test_draws_from_pql_have_the_familys_variance(data):
    fit = mg.glmm("y ~ 1 + (1|g)", data, family="wald").fit(approx="pql")
    draws = np.asarray(fit.simulate(200, re="fitted", seed=0))
    assert np.mean(draws.var(1) / (fit.scale * fit.fittedvalues**3)) == pytest.approx(1, abs=0.05)


def test_limits_for_an_observation_may_be_negative(data):
    limits = [
        mg.glmm("y ~ 1 + (1|g)", data.assign(y=-data.y), family=family).fit().get_prediction(data[:1]).summary_frame()
        for family in ("normal", "gaussian")
    ]
    assert_allclose(*limits, rtol=0.1)
