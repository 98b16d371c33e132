"""Covariance structures of the random effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from r_values import stored
from zoo import fitted


@pytest.mark.parametrize("name", ["cs-effects", "toep-effects", "ar1-effects", "ar1-labels-effects"])
def test_structured_correlations(name):
    covariance = fitted(name).cov_re.to_numpy()
    sd = np.sqrt(covariance.diagonal())
    assert_allclose(covariance / np.outer(sd, sd), stored("fits", name, "cor", 0), atol=1e-3)
