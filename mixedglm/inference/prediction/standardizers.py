"""The standard deviation by which a contrast becomes an effect size."""

from numbers import Real
from typing import Any

import numpy as np

from mixedglm._checks import one_of
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.inference.covariance.estimates import parameter_covariance
from mixedglm.inference.prediction.effects import term_structures
from mixedglm.inference.prediction.fitted import residual_deviations


def _variance(fit: Fit, values: Array, with_effects: bool, outcome: int) -> float:
    """The variance of an observation, averaged over the rows of one response."""
    design = fit.design
    total = residual_deviations(fit, design, values) ** 2 * np.ones(design.size)
    for at, (structure, part) in enumerate(term_structures(fit)) if with_effects else ():
        total += design.term_map(at).variances(structure.assemble(values[part]))
    return float(np.mean(total if design.outcome is None else total[design.outcome == outcome]))


def standardizer(fit: Fit, sigma: Any, degrees: float | None, outcome: int) -> tuple[float, float]:
    """The standard deviation and its degrees of freedom, which for the model's own are Satterthwaite's."""
    if degrees is not None and not (isinstance(degrees, Real) and degrees > 0):
        raise ValueError(f"sigma_df must be a positive number, not {degrees!r}.")
    if not isinstance(sigma, str):
        if isinstance(sigma, bool) or not isinstance(sigma, Real) or not 0 < float(sigma) < np.inf:
            raise ValueError(f"sigma must be 'total', 'residual' or a positive number, not {sigma!r}.")
        return float(sigma), np.inf if degrees is None else degrees
    one_of("sigma", sigma, ("total", "residual"))
    if not fit.kind.is_linear:
        raise ValueError(f"sigma={sigma!r} needs a model from lmm. Give sigma as a number on the link scale.")
    fit.rows(f"sigma={sigma!r}")
    if not (variance := _variance(fit, fit.values, sigma == "total", outcome)):
        raise ValueError(f"The {sigma} variance is zero, so it cannot standardise an effect.")
    if degrees is None:
        gradient = np.zeros(len(fit.values))
        for at, value in enumerate(fit.values):
            if at >= fit.fixed and value and not fit.on_boundary[at]:
                move = 1e-6 * value * (np.arange(len(gradient)) == at)
                ahead, behind = (_variance(fit, fit.values + own, sigma == "total", outcome) for own in (move, -move))
                gradient[at] = (ahead - behind) / (2 * move[at])
        degrees = 2 / float(parameter_covariance(fit).variances(gradient[None] / variance)[0])
    return float(np.sqrt(variance)), degrees
