"""Fits in a batch equal single fits."""

import numpy as np
import pytest
from generator.batches import compare_with_single_fits, misses, simulated_responses
from numpy.testing import assert_allclose, assert_array_equal
from simulated import panel
from zoo import fitted

import mixedglm as mg
from mixedglm.engine.gaussian import batch as gaussian
from mixedglm.engine.laplace import batch as laplace
from mixedglm.families import FAMILIES
from mixedglm.families.base import Moments, Response
from mixedglm.fitting.fit import estimate
from mixedglm.fitting.many import estimate_many
from mixedglm.inference.resampling.bootstrap import group_draws, group_refits

LINEAR = ["lm", "slope", "slope-ml", "kenward-roger", "nested", "crossed"]
GENERALIZED = ["glm", "poisson", "trials", "nbinom1", "disp", "gamma"]


@pytest.mark.parametrize("name", LINEAR + GENERALIZED)
def test_batched_fits_equal_single_ones(name):
    fit = fitted(name)._fit
    fits, found = compare_with_single_fits(fit, simulated_responses(fit, 3, np.random.default_rng(1)))
    assert fits.batched.all() and not misses(found)


def test_a_batch_with_weights_and_an_effect_for_each_category():
    fit = mg.lmm("y ~ x + diag(0 + f|g)", panel(), weights="w").fit()._fit
    fits, found = compare_with_single_fits(fit, simulated_responses(fit, 3, np.random.default_rng(1)))
    assert fits.batched.all() and not misses(found)


def test_a_batch_reaches_the_closed_form_of_a_balanced_layout_and_its_boundary():
    y = np.random.default_rng(0).normal(size=(200, 8, 5))
    data = {"y": y[0].ravel(), "g": np.arange(8).repeat(5)}
    fit = mg.lmm("y ~ 1 + (1|g)", data).fit()._fit
    fits = estimate_many(fit.design, fit.settings, y.reshape(200, -1), ["errors"])
    between, within, total = 5 * y.mean(2).var(1, ddof=1), y.var(2, ddof=1).mean(1), y.var((1, 2), ddof=1)
    is_singular = between < within
    assert fits.batched.all() and 50 < is_singular.sum() < 150
    assert_array_equal(fits.on_boundary[:, 1], is_singular)
    assert_array_equal(fits.values[is_singular, 1], 0)
    assert_allclose(fits.values[:, 1] ** 2, np.maximum(between - within, 0) / 5, atol=1e-5)
    assert_allclose(fits.errors[:, 0] ** 2, np.where(is_singular, total, between) / 40, rtol=1e-4)


@pytest.mark.parametrize("name", ["slope", "crossed", "disp"])
def test_results_depend_neither_on_the_other_responses_nor_on_the_pieces(name, monkeypatch):
    fit = fitted(name)._fit
    responses = simulated_responses(fit, 6, np.random.default_rng(2))
    whole = estimate_many(fit.design, fit.settings, responses, ["errors"])
    module = gaussian if fit.kind.is_linear else laplace
    monkeypatch.setattr(module, "_PIECE", 2 * module.width(fit.likelihood.objective))
    spoilt = np.vstack([responses[[4, 1]], np.full(fit.nobs, np.nan), np.ones(fit.nobs), responses[[5]]])
    other = estimate_many(fit.design.with_response(responses[3]), fit.settings, np.asfortranarray(spoilt), ["errors"])
    assert other.converged.tolist() == other.batched.tolist() == [True, True, False, False, True]
    for part in ("values", "errors", "llf"):
        assert_allclose(getattr(other, part)[other.converged], getattr(whole, part)[[4, 1, 5]], rtol=1e-9)


def test_a_separated_response_is_left_to_a_single_fit():
    fit = fitted("binary")._fit
    responses = np.array([fit.design.y, fit.design.y * (fit.design.columns["mean"][-1] == 0)])
    fits = estimate_many(fit.design, fit.settings, responses)
    assert fits.batched.tolist() == [True, False]
    assert fits.llf[1] == estimate(fit.design.with_response(responses[1]), fit.settings).llf


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.broadcasts])
def test_a_family_that_broadcasts_treats_each_response_as_if_alone(name):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    trials = np.full(30, 4.0) if family.has_trials else None
    y = family.draw(rng, Moments(rng.uniform(0.2, 0.8, (3, 30)), 0.9, None, 4.0)).astype(float)
    eta = {"mean": rng.normal(size=(3, 30)), "disp": np.array([[-9.0], [-1.0], [1.0]])}

    def jets(response, eta):
        return [*family.kernel(response, eta), family.normaliser(response, eta), {"": family.constant(response)}]

    together = jets(Response(y, trials), eta)
    for at in range(3):
        alone = jets(Response(y[at], trials), {"mean": eta["mean"][at], "disp": eta["disp"][at, 0]})
        for ours, theirs in zip(together, alone):
            for key, values in theirs.items():
                assert_allclose(np.broadcast_to(ours[key], y.shape)[at], values, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("formula, weights", [("y ~ x + f + (x|g)", "w"), ("y ~ x + (1|g)", None)])
def test_batched_resamples_of_groups_equal_single_fits(formula, weights):
    result = mg.lmm(formula, panel(), weights=weights).fit(reml=False)
    drawn = group_draws(result._fit).draw(3, np.random.default_rng(0))
    batched, single = (group_refits(result._fit, drawn, flag) for flag in (True, False))
    for ours, theirs in zip(batched, single):
        assert_allclose(ours.values, theirs.values, rtol=1e-4)
        assert ours.gain == pytest.approx(theirs.llf - mg.LMM._of(theirs).loglike(result.params), abs=1e-6)
        assert ours.loss == pytest.approx(result.llf - result.model.loglike(ours.values), abs=1e-6)


@pytest.mark.parametrize("name", ["slope", "nested", "trials"])
def test_a_study_in_batches_equals_one_of_single_fits(name):
    result = fitted(name)
    options = {"ddf": "containment"} if name == "nested" else {}
    estimators = {"batched": options, "single": lambda model: model.fit(**options)}
    table = mg.simulation_study(result, estimators, nrep=4, seed=0).set_index(["estimator", "parameter"])
    assert_allclose(table.loc["batched"], table.loc["single"], rtol=1e-3, atol=1e-5)
