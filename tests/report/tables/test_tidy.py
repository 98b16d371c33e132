"""Estimates as a tidy table."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from zoo import fitted


def test_tidy_gives_ratios():
    plain, ratios = fitted("poisson").tidy(), fitted("poisson").tidy(exponentiate=True)
    fixed = plain["effect"] == "fixed"
    assert_allclose(ratios.loc[fixed, ["estimate", "lower"]], np.exp(plain.loc[fixed, ["estimate", "lower"]]))
    assert_allclose(ratios.loc[~fixed, "estimate"], plain.loc[~fixed, "estimate"])
    with pytest.raises(ValueError, match="identity"):
        fitted("slope").tidy(exponentiate=True)
