"""What each family's extra parameters mean, against glmmTMB."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from r_values import R
from simulated import panel
from zoo import fitted

import mixedglm as mg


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


def test_a_gamma_glm_has_statsmodels_deviance_and_its_phi_as_scale():
    ours = mg.glmm("amount ~ x", panel(), "gamma").fit()
    theirs = smf.glm("amount ~ x", panel(), family=sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-13)
    assert ours.deviance == pytest.approx(theirs.deviance) and ours.scale == ours.params["phi"]
