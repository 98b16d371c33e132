"""Gaussian fits that reduce to simpler ones."""

import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

D = panel()


def test_without_a_bar_it_is_least_squares():
    ours, theirs = mg.lmm("y ~ x*f", D, weights="w").fit(), smf.wls("y ~ x*f", D, weights=D["w"]).fit()
    for name in ("params", "bse", "pvalues"):
        assert_allclose(getattr(ours, name)[theirs.params.index], getattr(theirs, name), rtol=1e-6)
    assert ours.deviance == pytest.approx(theirs.ssr) and ours.df_resid == theirs.df_resid
    assert ours.model.fit(reml=False).llf == pytest.approx(theirs.llf)
    for kind in ("HC0", "HC1", "HC2", "HC3"):
        assert_allclose(ours.model.fit(cov_type=kind).bse[theirs.params.index], getattr(theirs, f"{kind}_se"))
