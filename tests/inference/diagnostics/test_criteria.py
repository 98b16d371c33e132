"""Information criteria."""

import dense
import numpy as np
import pytest
from common import crossed_fit, lmm
from simulated import panel

D = panel()
X, ONE, SLOPE = dense.columns(D, "x"), dense.columns(D), dense.columns(D, "x")


def test_conditional_aic_counts_the_trace_of_the_hat_matrix():
    result, _, _, v = crossed_fit()
    effective = len(D) - result.scale * np.trace(dense.projection(X, v))
    deviance = len(D) * np.log(2 * np.pi * result.scale) + np.sum(result.resid**2) / result.scale
    assert result.caic == pytest.approx(deviance + 2 * (effective + 1))


def test_eic_is_near_aic_when_the_model_is_true():
    result = lmm(
        "x + (x|g)", panel(groups=300).pipe(lambda d: d.assign(y=lmm("x + (x|g)", d).simulate(seed=0)[0])), False
    )
    found = result.eic(100, seed=0)
    assert float(found) == pytest.approx(result.aic, abs=2 + 3 * found.mcse) and found.mcse < 1
