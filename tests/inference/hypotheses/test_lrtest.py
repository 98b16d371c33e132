"""Likelihood ratios and their null distributions."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import lmm
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel

import mixedglm as mg

D = panel()


def half(df):
    return {df: 0.5, df + 1: 0.5}


@pytest.mark.parametrize(
    ("small", "large", "mixture", "criterion"),
    [
        ("x", "x + (1|g)", half(0), "REML"),
        ("x + (1|g)", "x + (x||g)", half(0), "REML"),
        ("x + (1|g)", "x + (x|g)", half(1), "REML"),
        ("x + (x|g)", "x + (x + z|g)", half(2), "REML"),
        ("x + (x||g)", "x + (x|g)", {1: 1}, "REML"),
        ("x + (1|g)", "x + f + (1|g)", {2: 1}, "ML"),
        ("x + (1|g)", "x + f + (1|g) + (1|h)", half(2), "ML"),
        ("x", "x + (1|g) + (1|h)", {2: 1}, "REML"),
    ],
)
def test_lrtest_finds_the_null_distribution(small, large, mixture, criterion):
    test = mg.lrtest(lmm(small), lmm(large))
    statistic = 2 * (lmm(large, reml=criterion == "REML").llf - lmm(small, reml=criterion == "REML").llf)
    assert (test.mixture, test.criterion) == (mixture, criterion) and test.statistic == pytest.approx(statistic)
    assert test.pvalue == pytest.approx(sum(w * stats.chi2.sf(statistic, df) for df, w in mixture.items() if df))
    assert ("refitted by ML" in repr(test)) == (criterion == "ML")
    assert ("conservative" in repr(test)) == (large.count("|") == 2 and small == "x")


def test_lrtest_of_families_and_of_statsmodels_results():
    poisson, negative, inflated = (
        mg.glmm("inflated ~ x + (1|g)", D, family, zi=zi).fit()
        for family, zi in (("poisson", None), ("nbinom2", None), ("nbinom2", "1"))
    )
    assert mg.lrtest(poisson, negative).mixture == mg.lrtest(negative, inflated).mixture == half(0)
    glm, ols = smf.glm("inflated ~ x", D, family=sm.families.Poisson()).fit(), smf.ols("y ~ x", D).fit()
    assert mg.lrtest(glm, poisson).statistic == pytest.approx(2 * (poisson.llf - glm.llf))
    assert mg.lrtest(ols, lmm("x + (1|g)")).statistic == pytest.approx(2 * (lmm("x + (1|g)", reml=False).llf - ols.llf))


def test_lrtest_of_residual_structures():
    plain, serial, general = lmm("x"), lmm("x", residual="ar1(t|g)"), lmm("x", residual="us(t|g)")
    assert mg.lrtest(plain, serial).mixture == {1: 1}
    assert mg.lrtest(serial, general).df == mg.lrtest(lmm("x + (1|g)"), general).df == 13


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: lmm("x + z + (1|g)", D[1:]), "different rows"),
        (lambda: lmm("x + z + (1|g)", D.assign(y=D["y2"])), "different responses"),
        (lambda: lmm("z + f + (1|g)"), "not nested"),
        (lambda: lmm("x + (x|h)"), "not nested"),
        (lambda: lmm("x"), "not nested"),
    ],
)
def test_lrtest_refusals(other, message):
    with pytest.raises(ValueError, match=message):
        mg.lrtest(lmm("x + (1|g)"), other())


def test_simulated_null_of_a_balanced_variance_has_its_exact_mass_at_zero():
    data = panel(groups=8, drop=0)
    test = mg.lrtest(lmm("1", data), lmm("1 + (1|g)", data), nsim=4000, seed=1)
    assert np.mean(test.null_draws == 0) == pytest.approx(stats.f.cdf(1, 7, 32), abs=0.025)
    assert test.failed == 0 and test.pvalue_sim == (1 + np.sum(test.null_draws >= test.statistic)) / 4001


def test_compare():
    fits = [lmm("x + (1|g)", reml=False), lmm("x + (x|g)", reml=False), lmm("z + f + (x|g)", reml=False)]
    table = mg.compare(*fits, names=list("abc"))
    assert_allclose(table["aic"], [fit.aic for fit in fits])
    assert table.loc["b", "pvalue"] == mg.lrtest(*fits[:2]).pvalue and np.isnan(table.loc["c", "pvalue"])


@pytest.mark.parametrize("compare", [mg.lrtest, mg.compare])
def test_two_kinds_of_weights_are_not_compared(compare):
    with pytest.raises(ValueError, match="weights of lmm"):
        compare(mg.lmm("y ~ x", D, weights="n").fit(), mg.glmm("y ~ x + z", D, "gaussian", weights="n").fit())
