"""R² and the intraclass correlation."""

import pytest
from numpy.testing import assert_allclose
from r_values import R, stored
from zoo import fitted


@pytest.mark.parametrize("name", R["explained"])
def test_r2_and_icc(name):
    assert_allclose([*fitted(name).r2(), *fitted(name).icc()], stored("explained", name), rtol=2e-3)


def test_icc_by_group_shares_out_what_the_fixed_effects_leave():
    result = fitted("nested")
    variances = result.params[["sd(Intercept|site)", "sd(Intercept|site:g)", "sigma"]] ** 2
    assert_allclose(result.icc(by_group=True)[["site", "site:g"]], variances[:2] / variances.sum())
