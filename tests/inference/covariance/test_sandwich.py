"""Sandwich covariances."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from r_values import TESTED, R, stored
from simulated import panel

import mixedglm as mg

D = panel(groups=12)


@pytest.mark.parametrize("kind", R["hc"])
def test_sandwich(kind):
    assert_allclose(mg.glmm("count ~ x + f", panel(), "poisson").fit(cov_type=kind).bse, stored("hc", kind), rtol=1e-5)


@pytest.mark.parametrize("kind", R["cr"])
def test_cluster_sandwich(kind):
    result = mg.lmm(TESTED, panel()).fit(cov_type=kind)
    assert_allclose(result.bse_fe, stored("cr", kind)[:, 0], rtol=1e-4)
    assert_allclose(result.df_fe, stored("cr", kind)[:, 1] if kind == "CR2" else 23, rtol=1e-4)


def test_cluster_sandwich_sums_each_groups_own_score():
    result = mg.glmm("count ~ x + (1|g)", D, "poisson").fit(cov_type="CR0")
    whole = result.model.score(result.params)
    scores = [whole - mg.glmm("count ~ x + (1|g)", D[D["g"] != g], "poisson").score(result.params) for g in range(12)]
    moves = np.linalg.solve(result.model.information(result.params), np.transpose(scores))
    assert_allclose(result.cov_params(), moves @ moves.T, rtol=1e-4)


def test_cr2_matches_the_wishart_of_a_dense_computation():
    """Pustejovsky and Tipton's (2018) approximate Hotelling test, for least squares."""
    result = mg.lmm("y ~ x + z + t", D).fit(cov_type="CR2", cov_kwds={"groups": "g"})
    x = dense.columns(D, "x", "z", "t")
    bread, leftover = np.linalg.inv(x.T @ x), dense.projection(x, np.eye(len(D)))
    # Under the model the estimate is unbiased for `bread`, so these contrasts have the identity as covariance.
    contrasts = np.linalg.solve(np.linalg.cholesky(bread[1:, 1:]), bread[1:])
    weights = []
    for rows in D.groupby("g").indices.values():
        values, axes = np.linalg.eigh(leftover[np.ix_(rows, rows)])
        weights.append(contrasts @ x[rows].T @ (axes / np.sqrt(values)) @ axes.T @ leftover[rows])
    total = sum(np.trace(a @ b.T @ a @ b.T) + np.trace(a @ b.T) ** 2 for a in weights for b in weights)
    assert result.f_test("x, z, t").df_denom == pytest.approx(3 * 4 / total - 2)
