"""R² and the intraclass correlation."""

import pytest
from numpy.testing import assert_allclose
from r_values import R, stored
from zoo import fitted


@pytest.mark.parametrize("name", R["explained"])
def test_r2_and_icc(name):
    assert_allclose([*fitted(name).r2(), *fitted(name).icc()], stored("explained", name), rtol=2e-3)
