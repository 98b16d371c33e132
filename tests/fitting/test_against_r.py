"""The estimates, standard errors and likelihoods of the zoo, against R."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from r_values import R
from zoo import fitted


@pytest.mark.parametrize("name", R["fits"])
def test_fit(name):
    result, expected = fitted(name), R["fits"][name]
    assert result.llf == pytest.approx(expected["llf"], abs=1e-4)
    assert np.abs((result.fe_params - expected["fe"]) / expected["se"]).max() < 0.01
    # Under REML, glmmTMB adds the uncertainty of the variances to that of a Gaussian model's fixed effects.
    if name not in ("cs-effects", "toep-effects"):
        assert_allclose(result.bse_fe, expected["se"], rtol=5e-3)
    if "mean" in expected:
        assert_allclose(result.fittedvalues[:6], expected["mean"], rtol=2e-3)
        table = result.varcorr().query("factor != 'Residual'").query("not term.str.startswith('zi_')")
        assert_allclose(table.loc[table["term2"].isna(), "sdcor"], expected["sd"], rtol=5e-3)
