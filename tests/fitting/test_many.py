"""Many responses at once give what single fits give."""

import numpy as np
import pytest
from generator.batches import satterthwaite_degrees
from numpy.testing import assert_allclose, assert_array_equal
from zoo import fitted

from mixedglm.fitting.fit import estimate
from mixedglm.fitting.many import estimate_many
from mixedglm.inference.covariance.estimates import standard_errors
from mixedglm.inference.hypotheses.ddf import contrast_degrees
from mixedglm.inference.resampling.simulate import draw_responses


@pytest.mark.parametrize("name", ["slope", "cs", "trials", "zinb"])
def test_many_fits_equal_single_ones(name):
    fit = fitted(name)._fit
    responses = draw_responses(fit, 3, np.random.default_rng(0))
    extras = ["errors", "satterthwaite"] if fit.kind.is_linear else ["errors"]
    fits = estimate_many(fit.design, fit.settings, responses, extras)
    for at, y in enumerate(responses):
        single = estimate(fit.design.with_response(y), fit.settings)
        errors = standard_errors(single)
        assert fits.llf[at] == pytest.approx(single.llf, abs=1e-7)
        assert_allclose(fits.values[at], single.values, rtol=1e-4, atol=1e-5)
        assert_array_equal(fits.on_boundary[at], single.on_boundary)
        assert_allclose(fits.errors[at], errors, rtol=1e-3)
        assert_allclose(standard_errors(fits.fit(at)), errors, rtol=1e-3)
        variances = np.diag(fits.basis @ fits.covariance[at] @ fits.basis.T)
        assert_allclose(np.sqrt(variances), errors[: len(variances)], rtol=1e-3)
        if fit.kind.is_linear:
            degrees = contrast_degrees(single, np.eye(len(single.values))[: single.fixed])
            assert_allclose(satterthwaite_degrees(fits)[at], degrees, rtol=1e-3)


def test_a_response_that_cannot_be_fitted_has_a_reason_and_stops_no_other():
    fit = fitted("glm")._fit
    responses = np.tile(fit.design.y, (5, 1))
    responses[0], responses[1, 3], responses[2, 3], responses[3, 3] = 0, np.nan, -1, 0.5
    fits = estimate_many(fit.design, fit.settings, responses, ["errors"])
    for reason, word in zip(fits.reasons, ["constant", "missing", "negative", "fraction"]):
        assert word in reason
    assert fits.converged.tolist() == [False] * 4 + [True]
    assert np.isnan(fits.values[:4]).all() and np.isnan(fits.errors[:4]).all() and np.isnan(fits.llf[:4]).all()
    assert_allclose(fits.values[4], fit.values, rtol=1e-6)
    with pytest.raises(ValueError, match="constant"):
        fits.fit(0)
