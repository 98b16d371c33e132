"""Responses fitted in a batch must give what single fits give, whatever other responses come with them."""

from dataclasses import replace

import numpy as np

from mixedglm.fitting.fit import estimate, fit_at
from mixedglm.fitting.many import batcher_of, estimate_many
from mixedglm.inference.covariance.estimates import standard_errors
from mixedglm.inference.diagnostics.diagnosis import immediate_findings
from mixedglm.inference.hypotheses.ddf import contrast_degrees
from mixedglm.inference.resampling.simulate import draw_responses

# The largest difference allowed: in llf, in standard errors, and as a share of an error or of degrees of freedom.
TOLERANCES = {"llf": 1e-6, "estimates": 1e-3, "errors": 1e-3, "degrees of freedom": 2e-3, "alone": 1e-6}


def plain_settings(fit):
    return replace(
        fit.settings, cov_type="nonrobust", clusters=None, ddf="satterthwaite" if fit.kind.is_linear else None
    )


def has_batches(fit):
    return batcher_of(fit.design, plain_settings(fit)) is not None


def simulated_responses(fit, count, rng):
    """In turn with the fitted random effects, with smaller ones and with none, so that many fits are singular."""
    responses = []
    for share in np.resize([1.0, 0.0, 0.3], count):
        x = fit.point.x.copy()
        x[fit.likelihood.layout.random] *= share
        responses.append(draw_responses(fit_at(fit.design, fit.likelihood, x, np.nan, True, 0), 1, rng)[0])
    return np.array(responses, float)


def satterthwaite_degrees(fits):
    rows, parts = fits.basis, fits.sensitivity
    slopes = np.sum(rows @ parts.derivatives * rows, -1) / np.sum(rows @ parts.covariance * rows, -1)[:, None]
    return 2 / np.sum(parts.theta_covariance @ slopes * slopes, axis=1)


def largest(values):
    return np.max(np.abs(values), initial=0.0)


def compare_with_single_fits(fit, responses):
    """The fits, and for each response that the batch settled, how far it is from a single fit in each respect."""
    design, settings = fit.design, plain_settings(fit)
    extras = ["errors", "satterthwaite"] if fit.kind.is_linear else ["errors"]
    fits = estimate_many(design, settings, responses, extras)
    alone = estimate_many(design, settings, responses[-1:], extras)
    found = []
    for at in np.flatnonzero(fits.batched):
        single = estimate(design.with_response(responses[at]), settings)
        errors, free = standard_errors(single), ~single.on_boundary
        is_separated = any(finding.kind == "separation" for finding in immediate_findings(single))
        same_state = single.converged and not is_separated and np.array_equal(single.on_boundary, fits.on_boundary[at])
        off = {
            "state": 1.0 - same_state,
            "boundary": 1.0 - np.allclose(fits.values[at, ~free], single.values[~free], 1e-3, 0),
            "llf": abs(fits.llf[at] - single.llf),
            "estimates": largest((fits.values[at] - single.values)[free] / errors[free]),
            "errors": largest(fits.errors[at, free] / errors[free] - 1),
        }
        if fit.kind.is_linear:
            degrees = contrast_degrees(single, np.eye(len(errors))[: single.fixed])
            off["degrees of freedom"] = largest(satterthwaite_degrees(fits)[at] / degrees - 1)
        if at == len(fits) - 1:
            moved = [alone.values[0] - fits.values[at], alone.errors[0] - fits.errors[at]]
            off["alone"] = largest(np.array(moved)[:, free] / errors[free]) if alone.batched[0] else np.inf
        found.append(off)
    return fits, found


def misses(found):
    return [
        f"{name} off by {size:.2g}"
        for off in found
        for name, size in off.items()
        if not size <= TOLERANCES.get(name, 0)
    ]
