"""What each family's extra parameters mean, against glmmTMB."""

import numpy as np
import pytest
from r_values import R
from zoo import fitted


@pytest.mark.parametrize(
    ("name", "parameter", "to_sigma"),
    [
        ("nbinom1", "alpha", lambda alpha: alpha),
        ("zinb", "alpha", lambda alpha: 1 / alpha),
        ("hurdle", "alpha", lambda alpha: 1 / alpha),
        ("betabinomial", "alpha", lambda alpha: 1 / alpha),
        ("gamma", "phi", np.sqrt),
        ("zi-beta", "phi", lambda phi: phi),
        ("tweedie", "phi", lambda phi: phi),
        ("gaussian-log", "sigma", lambda sigma: sigma),
    ],
)
def test_dispersion_maps_to_glmmtmb_sigma(name, parameter, to_sigma):
    assert to_sigma(fitted(name).params[parameter]) == pytest.approx(R["fits"][name]["sigma"], rel=1e-3)


def test_tweedie_power():
    assert fitted("tweedie").params["power"] == pytest.approx(R["fits"]["tweedie"]["power"], rel=1e-4)
