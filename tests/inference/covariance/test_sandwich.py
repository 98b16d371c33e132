"""Sandwich covariances."""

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
