"""Profiles of the likelihood."""

from numpy.testing import assert_allclose
from r_values import stored

import mixedglm as mg


def test_profile_intervals(sleepstudy):
    limits = mg.lmm("Reaction ~ Days + (Days|Subject)", sleepstudy).fit(reml=False).conf_int(method="profile")
    assert_allclose(limits, stored("tests", "profile"), rtol=1e-3)
