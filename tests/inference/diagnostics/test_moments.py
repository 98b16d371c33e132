"""Moment estimates of the variances."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

CONCRETE = Path(__file__).parents[4] / "shared" / "reference" / "course-data" / "concrete.csv"


def test_moment_estimates_equal_reml_in_a_balanced_layout():
    model = mg.lmm("cbind(y, y2) ~ 1 + (1|g)", panel(drop=0))
    moments, result = model.moment_estimates(), model.fit()
    assert moments.n0 == 5 and moments.is_psd
    assert_allclose(moments.sst, moments.ssb + moments.sse)
    assert_allclose(moments.between, result.cov_re, rtol=1e-5)
    assert_allclose(np.diag(moments.within), result.params[["sigma(y)", "sigma(y2)"]] ** 2, rtol=1e-5)


@pytest.mark.skipif(not CONCRETE.exists(), reason="these data may not be distributed")
def test_moment_estimates_of_the_concrete_batches():
    found = mg.lmm("cbind(y7, y28) ~ 1 + (1|batch)", pd.read_csv(CONCRETE)).moment_estimates()
    assert_allclose(found.within, [[0.979, 1.260], [1.260, 3.008]], atol=5e-4)
    assert_allclose(found.between, [[0.205, 0.779], [0.779, 3.515]], atol=5e-4)
    assert found.correlation.iloc[0, 1] == pytest.approx(0.917, abs=5e-4)


def test_a_negative_moment_estimate_is_flagged():
    data = pd.DataFrame({"y": [1.0, 5, 2, 4.2, 3, 3.1], "g": [0, 0, 1, 1, 2, 2]})
    with pytest.warns(mg.InferenceWarning, match="positive semidefinite"):
        assert not mg.lmm("y ~ 1 + (1|g)", data).moment_estimates().is_psd
