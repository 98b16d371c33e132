"""Each family's upper tail agrees with its draws."""

import numpy as np
import pytest
from common import NUMERIC_FAMILIES as FAMILIES
from numpy.testing import assert_allclose

from mixedglm.families.base import Moments


@pytest.mark.parametrize("name", FAMILIES)
def test_upper_tail_is_the_share_of_larger_draws(name):
    family = FAMILIES[name]
    at = Moments(0.3 if family.scale == "logit" else 2.5, 0.7 if family.dispersion else None, 1.5, 6.0)
    at = at._replace(others={"lower_cut": -2.0, "upper_cut": 1.0})
    draws = family.draw(np.random.default_rng(0), at._replace(mu=np.full(40_000, at.mu)))
    y = np.quantile(draws, [0, 0.2, 0.5, 0.9, 1], method="lower").astype(float)
    tail = family.upper_tail(y, at)
    if tail is None:
        assert name not in ("gaussian", "poisson", "binomial", "nbinom2", "gamma")
    else:
        assert_allclose(tail, (draws > y[:, None]).mean(1), atol=0.01)
