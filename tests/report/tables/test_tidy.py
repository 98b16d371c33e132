"""Estimates as a tidy table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel
from zoo import fitted

import mixedglm as mg


def test_tidy_gives_ratios():
    plain, ratios = fitted("poisson").tidy(), fitted("poisson").tidy(exponentiate=True)
    fixed = plain["effect"] == "fixed"
    assert_allclose(ratios.loc[fixed, ["estimate", "lower"]], np.exp(plain.loc[fixed, ["estimate", "lower"]]))
    assert_allclose(ratios.loc[~fixed, "estimate"], plain.loc[~fixed, "estimate"])
    with pytest.raises(ValueError, match="identity"):
        fitted("slope").tidy(exponentiate=True)


def test_a_ratios_standard_error_is_the_delta_methods():
    data = panel()
    table = mg.glmm("count ~ arm", data, "poisson").fit().tidy(exponentiate=True)
    totals, means = (data.groupby("arm")["count"].agg(how).to_numpy() for how in ("sum", "mean"))
    expected = [means[0] / np.sqrt(totals[0]), means[1] / means[0] * np.sqrt(np.sum(1 / totals))]
    assert_allclose(table["se"], expected, rtol=1e-5)


def test_varcorr_of_a_balanced_layout_has_the_covariances_of_manova():
    data = panel(drop=0).eval("y2 = 3 * y2")
    table = mg.lmm("cbind(y, y2) ~ 1 + (1|g)", data).fit().varcorr()
    groups = data.groupby("g")[["y", "y2"]]
    within = groups.cov().to_numpy().reshape(-1, 2, 2).mean(0)
    for factor, matrix in (("Residual", within), ("g", groups.mean().cov().to_numpy() - within / 5)):
        rows, sd = table[table["factor"] == factor], np.sqrt(matrix.diagonal())
        assert_allclose(rows["variance"], [*sd**2, matrix[0, 1]], rtol=1e-4)
        assert_allclose(rows["sdcor"], [*sd, matrix[0, 1] / sd.prod()], rtol=1e-4)
