"""A residual variance that follows the fitted mean: refits, each at the last one's means, until those stop moving."""

from dataclasses import replace

import numpy as np

from mixedglm.engine.optimize.newton import Optimum
from mixedglm.fitting.gaussian import GaussianLikelihood
from mixedglm.fitting.likelihood import Likelihood
from mixedglm.fitting.quasi import linear_predictor
from mixedglm.fitting.solving import maximize

# The move, in the root mean square of standardised residuals, at which the means have settled.
_SETTLED = 1e-7


def reweight(likelihood: Likelihood, optimum: Optimum, thorough: bool) -> tuple[Likelihood, Optimum]:
    """From a fit at the design's own means. Its likelihood takes the last means as known."""
    settings, share, last, passes = likelihood.settings, 1.0, np.zeros(likelihood.design.size), 0
    failures = 0
    while True:
        design, layout, point = likelihood.design, likelihood.layout, optimum.point
        values, terms = layout.report(point.x), design.request.variance_functions
        held = next(own.values for term, own in zip(terms, design.covariates) if term.covariate is None)
        step = linear_predictor(design, values[layout.slices["mean"]], likelihood.effects(point)) - held
        has_settled = bool(np.sqrt(np.mean(step**2)) <= (_SETTLED + point.noise) * np.std(design.y - held))
        if has_settled and thorough and passes:
            # The search for other optima was made at other means.
            again, rival = maximize(likelihood, layout.interior(point.x, 1e-3), thorough)
            if rival.converged and rival.point.value < point.value - 1e-4:
                likelihood, optimum, thorough = again, rival, False
                continue
        failures = 0 if optimum.converged else failures + 1
        if has_settled or passes >= settings.maxiter or failures > 1:
            return likelihood, Optimum(point, optimum.converged and has_settled, max(passes, optimum.iterations))
        # Whole steps can swing for ever round the fixed point that shorter ones reach.
        share = share / 2 if step @ last < -0.6 * last @ last else min(1.2 * share, 1.0)
        passes, last = passes + 1, step
        try:
            following = GaussianLikelihood(design.with_mean(held + share * step), settings)
            likelihood, optimum = maximize(
                following, following.layout.interior(following.layout.internal(values), 1e-3), False
            )
        except (np.linalg.LinAlgError, ValueError):
            return likelihood, replace(optimum, converged=False)
