"""The covariance of the estimates, and of functions of them."""

import numpy as np
from numpy.testing import assert_allclose
from zoo import fitted


def test_delta_method():
    result = fitted("zinb")
    (b0, b1), spread = result.params[:2], result.cov_params().to_numpy()[:2, :2]
    table = result.delta_method(lambda p: {"ratio": p["Intercept"] / p["x"], "theta": 1 / p["alpha"]})
    slope = np.array([1 / b1, -b0 / b1**2])
    expected = [np.sqrt(slope @ spread @ slope), result.bse["alpha"] / result.params["alpha"] ** 2]
    assert_allclose(table["se"], expected, rtol=1e-6)
