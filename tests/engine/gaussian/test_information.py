"""Closed forms for the information of many covariance parameters, against differences and dense matrices."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from numeric import derivative
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg
from mixedglm.covariance.residual import rates
from mixedglm.engine.gaussian.information import expected_information, residual_hessian, term_hessian
from mixedglm.engine.gaussian.kenward_roger import kenward_roger

D = panel(groups=40, times=4)
MODELS = {
    "us": ("1", {"residual": "us(t|g)"}),
    "us, diag and weights": ("1", {"residual": "us(t|g) + diag(f)", "weights": "w"}),
    "us and a slope": ("(x|site)", {"residual": "us(t|g)"}),
    "one factor": ("(x + z|g)", {"weights": "w"}),
    "crossed slopes": ("(1|g) + (0 + z|g) + (x + z|h) + (x|site)", {}),
    "ar1 and crossed factors": ("(1|site) + (1|h)", {"residual": "ar1(t|g) + diag(arm)"}),
}


def away_from_the_optimum(name, reml):
    """There the second derivatives of V count too."""
    random, options = MODELS[name]
    model = mg.lmm(f"y ~ x + {random}", D, **options)
    likelihood = model._likelihood(replace(model._settings, reml=reml))
    x = likelihood.start() + np.random.default_rng(0).uniform(0.05, 0.2, likelihood.layout.size)
    return likelihood, likelihood.relative.variant(reml, profiled=True).evaluate(x)


@pytest.fixture(autouse=True)
def several_chunks(monkeypatch):
    monkeypatch.setattr(rates, "_CHUNK", 1_000)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", list(MODELS)[:-1])
def test_observed_information(name, reml):
    likelihood, point = away_from_the_optimum(name, reml)
    objective = likelihood.relative.variant(reml)
    objective.profiles_beta = True
    expected = derivative(lambda x: objective.evaluate(x).gradient, point.x)[2:, 2:]
    assert residual_hessian(point) is not None or term_hessian(point) is not None
    assert_allclose(likelihood.hessian(point)[2:, 2:], expected, atol=1e-6 * np.abs(expected).max())


def test_observed_information_where_covariances_are_singular():
    likelihood, point = away_from_the_optimum("crossed slopes", True)
    x = point.x.copy()
    for structure, part in likelihood.layout.structures:
        vectors, scales = structure.root(x[part])
        x[part] = structure._from_spectrum(vectors, np.where(scales > scales.min(), scales, 0))
    point = point.objective.evaluate(x)
    objective = likelihood.relative.variant(True)
    objective.profiles_beta = True
    expected = derivative(lambda at: objective.evaluate(at).gradient, point.x)[2:-1, 2:-1]
    assert likelihood.layout.on_boundary(x).any()
    assert_allclose(term_hessian(point), expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("name", MODELS)
def test_expected_information_and_the_adjusted_covariance(name):
    likelihood, point = away_from_the_optimum(name, True)
    rows, x = np.arange(len(D)), likelihood.relative.rows.data[:-1].T
    v = likelihood.marginal_covariance(point.x, rows)
    changes = derivative(lambda at: likelihood.marginal_covariance(at, rows), point.x)[2:]
    p, solved = dense.projection(x, v), np.linalg.solve(v, x)
    information = np.einsum("aij,bji->ab", p @ changes, p @ changes) / 2
    assert_allclose(expected_information(point), information, atol=1e-6 * information.max())
    plain, moved = np.linalg.inv(x.T @ solved), changes @ solved
    total = np.einsum("ab,aic,bid->cd", np.linalg.inv(information), moved, p @ moved)
    assert_allclose(kenward_roger(point)[1] - plain, 2 * plain @ total @ plain, rtol=1e-5)


@pytest.mark.parametrize("held", [False, True])
def test_derivatives_of_an_unstructured_correlation(held):
    residual = away_from_the_optimum("us", True)[0].residual
    general = residual.correlation.separated(np.arange(6) == (2 if held else -1))
    rng = np.random.default_rng(1)
    x, weights = rng.uniform(-0.3, 0.3, 6), rng.normal(size=(4, 4))
    assert_allclose(general.derivatives(x), derivative(general.matrix, x), atol=1e-8)
    expected = derivative(lambda at: np.tensordot(general.derivatives(at), weights, 2), x, 1e-4)
    assert_allclose(general.curvature(x, weights), expected, atol=1e-6)
