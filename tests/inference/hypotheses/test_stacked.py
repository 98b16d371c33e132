"""A test over stacked fits is the test of each single fit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedglm as mg
from mixedglm.fitting.many import estimate_many
from mixedglm.inference.hypotheses.stacked import extras_for, stacked_test
from mixedglm.inference.resampling.simulate import draw_responses

OATS = mg.datasets.load("oats").drop(index=[0, 5, 6, 17, 30, 31, 44]).rename(columns={"yield": "y"})
TERMS = [("Variety", 2), ("Variety", 3), ("nitro", 3), ("nitro:Variety", 3), ("nitro", 1)]
CONTRASTS = ["nitro = 60", "Variety[T.Victory] = 1, nitro = 70, 2*nitro = 140"]


def model(data, family):
    formula = "y ~ nitro*Variety + (1|Block:Variety)"
    return mg.glmm(formula, data, family) if family else mg.lmm(formula, data)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (None, {}),
        (None, {"ddf": None, "reml": False}),
        (None, {"ddf": "containment"}),
        (None, {"ddf": "kenward-roger"}),
        ("poisson", {}),
        ("poisson", {"approx": "pql"}),
    ],
)
def test_stacked_tests_equal_anova_and_wald_test(family, options):
    fit = model(OATS, family).fit(**options)._fit
    responses = np.vstack([np.zeros(len(OATS)), draw_responses(fit, 2, np.random.default_rng(0)).round()])
    fits = estimate_many(fit.design, fit.settings, responses, extras_for(fit.settings))
    singles = [model(OATS.assign(y=y), family).fit(**options) for y in responses[1:]]
    for term, typ in TERMS if extras_for(fit.settings) else TERMS[:1]:
        found = np.array(stacked_test(fits, term, typ))
        assert np.isnan(found[:, 0]).all()
        assert_allclose(found[:4, 1:].T, [single.anova(typ).loc[term] for single in singles], rtol=2e-3, atol=1e-12)
    for contrast in CONTRASTS:
        found, tests = stacked_test(fits, contrast), [single.wald_test(contrast) for single in singles]
        assert_allclose(found.statistic[1:], [test.statistic for test in tests], rtol=1e-3)
        assert_allclose(found.pvalue[1:], [test.pvalue for test in tests], rtol=2e-3, atol=1e-12)
    found = stacked_test(fits, CONTRASTS[0])
    assert_allclose(found.estimate[1:], [single.params["nitro"] for single in singles], rtol=1e-4)
    assert_allclose(found.error[1:], [single.bse["nitro"] for single in singles], rtol=1e-3)


@pytest.mark.parametrize(
    ("given", "typ", "message"),
    [
        ("variety", 3, "Did you mean 'Variety'"),
        ("sigma = 1", 3, "sigma is no coefficient"),
        ("nitro = 1", 2, "typ applies to a term"),
        ("nitro = 1, nitro = 2", 3, "contradicts itself"),
    ],
)
def test_a_hypothesis_that_cannot_be_tested_is_refused(given, typ, message):
    fit = model(OATS, None).fit()._fit
    fits = estimate_many(fit.design, fit.settings, fit.design.y[None], extras_for(fit.settings))
    with pytest.raises(ValueError, match=message):
        stacked_test(fits, given, typ)
