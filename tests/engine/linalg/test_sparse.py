"""The sparse Schur complement of large crossed models."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedglm as mg
from mixedglm.engine.linalg import sparse_schur


def movers(pupils=700, schools=220):
    rng = np.random.RandomState(0)
    pupil, first = np.repeat(np.arange(pupils), 3), rng.randint(schools, size=pupils)
    moves = rng.randint(-2, 3, pupils) * (rng.uniform(size=pupils) < 0.4)
    school, x = (first[pupil] + moves[pupil] * (np.arange(len(pupil)) % 3 == 2)) % schools, rng.normal(size=len(pupil))
    eta = (
        rng.normal(0, 0.8, pupils)[pupil]
        + rng.normal(0, 0.5, schools)[school]
        + rng.normal(0, 0.5, schools)[school] * x
    )
    y, count = eta + rng.normal(size=len(x)), rng.poisson(np.exp(eta))
    return pd.DataFrame({"y": y, "count": count, "x": x, "pupil": pupil, "school": school})


@pytest.fixture
def force_sparse(monkeypatch):
    return lambda: monkeypatch.setattr(sparse_schur, "SMALL", 0)


def test_likelihood_at_fixed_parameters(force_sparse):
    force_sparse()
    data = movers(400, 150)
    model, x = mg.lmm("y ~ x + (1|pupil) + (x|school)", data), dense.columns(data, "x")
    v = 0.64 * dense.same(data["pupil"]) + dense.between(data["school"], x, dense.covariance([0.5, 0.4], 0.3))
    expected = dense.gaussian(data["y"], x, np.array([0.1, 0.2]), v + np.eye(len(data)), reml=True)
    assert model.loglike([0.1, 0.2, 0.8, 0.5, 0.4, 0.3, 1]) == pytest.approx(expected, abs=1e-7)
    assert isinstance(model._likelihood().objective.arrangement.solver.schur, sparse_schur.SparseSchur)


@pytest.mark.parametrize(
    "build",
    [
        lambda data: mg.lmm("y ~ x + (1|pupil) + (x|school)", data),
        lambda data: mg.glmm("count ~ x + (1|pupil) + (1|school)", data, "poisson"),
    ],
)
def test_sparse_and_dense_paths_agree(build, force_sparse):
    expected = build(movers()).fit()
    force_sparse()
    result = build(movers()).fit()
    assert result.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose(result.bse, expected.bse, rtol=1e-5)
    assert_allclose(result.ranef()[["value", "sd"]], expected.ranef()[["value", "sd"]], atol=1e-6)
