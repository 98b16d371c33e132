"""Profiles of the likelihood."""

import pytest
from numpy.testing import assert_allclose
from r_values import stored
from scipy.stats import chi2
from simulated import panel

import mixedglm as mg
from mixedglm.engine.optimize.objective import Objective


def test_profile_intervals(sleepstudy):
    limits = mg.lmm("Reaction ~ Days + (Days|Subject)", sleepstudy).fit(reml=False).conf_int(method="profile")
    assert_allclose(limits, stored("tests", "profile"), rtol=1e-3)


@pytest.mark.parametrize("name", ["x", "sd(Intercept|g)", "sigma"])
def test_a_foreseen_path_lies_on_the_profile_and_takes_few_evaluations(name, monkeypatch):
    model = mg.lmm("y ~ x + (1|g)", panel(groups=400))
    fit, attempt, calls = model.fit(reml=False), Objective.attempt, []
    monkeypatch.setattr(Objective, "attempt", lambda *args, **kwargs: calls.append(1) or attempt(*args, **kwargs))
    profile = fit.profile(name)
    limits = profile.conf_int()
    assert len(calls) <= 12
    table = profile.table
    assert table["zeta"].diff().max() < 0.6 and table["zeta"].abs().iloc[[0, -1]].min() > 2.79
    points = [*zip(limits, 2 * [fit.llf - chi2.ppf(0.95, 1) / 2]), *table[["value", "llf"]].to_numpy()[::5]]
    for value, llf in points:
        assert model.fit(reml=False, fixed={name: value}).llf == pytest.approx(llf, abs=1e-5)
