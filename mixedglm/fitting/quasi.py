"""Quasi-likelihood, and with random effects PQL: a weighted linear mixed model, refitted until it stops moving."""

from dataclasses import replace

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.optimize.newton import Optimum
from mixedglm.engine.optimize.objective import Point
from mixedglm.families.base import Moments
from mixedglm.fitting.gaussian import GaussianLikelihood, nearest_point
from mixedglm.fitting.generalized import GeneralizedLikelihood, observation_of
from mixedglm.fitting.settings import Settings
from mixedglm.fitting.solving import maximize
from mixedglm.formula.design import Design

_WHOLE_STEPS = 5


def working_design(design: Design, eta: Array) -> Design:
    """The linear model that matches the generalized one to first order at the linear predictor `eta`."""
    observation = observation_of(design)
    mu, slope = observation.link.mean(eta)[:2]
    variance = observation.family.variance(Moments(mu, 1.0, None, observation.response.size))
    slope = np.where(np.abs(slope) < 1e-150, 1e-150, slope)
    # Only a probability has a natural floor. Any other would depend on the unit of the response.
    floor = np.abs(slope) * 1e-15
    weights = slope**2 / np.where(variance > floor * observation.family.has_trials, variance, floor)
    if design.weights is not None:
        weights = weights * design.weights
    return replace(design, y=eta + (observation.response.observed - mu) / slope, trials=None, weights=weights)


class WorkingLikelihood(GaussianLikelihood):
    """Of the working linear model. Its response and weights depend on the fit, so it cannot serve a new response."""

    def batcher(self) -> None:
        return None

    def coefficient_curvature(self, point: Point) -> Array:
        """X'WX, without the scale: separation drives it to zero, but so can effects that fit every row."""
        return nearest_point(point).gls.products.dd[:-1, :-1]


def working_likelihood(design: Design, settings: Settings, eta: Array) -> GaussianLikelihood:
    """Without random effects, REML makes the scale Pearson's."""
    return WorkingLikelihood(working_design(design, eta), replace(settings, reml=not design.spec.random))


def linear_predictor(design: Design, beta: Array, effects: list[Array]) -> Array:
    eta = beta @ design.columns["mean"] + design.offsets.get("mean", 0.0)
    for at, of_term in enumerate(effects):
        eta += design.term_map(at).times(of_term)
    return eta


def fit_quasi(design: Design, settings: Settings, start: Array | None) -> tuple[GaussianLikelihood, Optimum, Array]:
    """The last linear model, its optimum and the linear predictor that it was formed at. `start` holds parameters."""
    fixed = len(design.columns["mean"])
    pooled = GeneralizedLikelihood(replace(design, spec=replace(design.spec, random=[])), Settings("laplace"))
    first = (
        None
        if start is None
        else np.append(pooled.layout.blocks["mean"].internal(start[:fixed]), [0.0] * (pooled.layout.size - fixed))
    )
    eta = pooled.at_mode(pooled.maximize(first, False).point).mode.predictors["mean"]
    values = start if design.spec.random else None
    iteration, share, last = 0, 1.0, np.zeros(design.size)
    while iteration < max(settings.maxiter, 1):
        iteration += 1
        try:
            following = working_likelihood(design, settings, eta)
            x = None if values is None else following.layout.interior(following.layout.internal(values), 1e-3)
            (working, optimum), formed_at = maximize(following, x, thorough=False), eta
        except np.linalg.LinAlgError:
            if iteration == 1:
                raise
            # The means have run so far that the working model breaks down. The last fit stands, unconverged.
            moved = np.inf
            break
        settings = replace(settings, probes=working.settings.probes)
        values = working.layout.report(optimum.point.x)
        eta = linear_predictor(design, values[:fixed], working.effects(optimum.point))
        assert working.design.weights is not None
        step = (eta - formed_at) * np.sqrt(working.design.weights)
        moved = step @ step / nearest_point(optimum.point).variance
        if moved < 1e-10 + (1e-7 if settings.probes else optimum.point.noise) or not np.isfinite(moved):
            break
        # Whole steps can swing for ever between two fits, round the fixed point that shorter ones reach.
        if iteration > _WHOLE_STEPS and step @ last < -0.6 * last @ last:
            share /= 2
        eta, last = formed_at + share * (eta - formed_at), step
    return working, Optimum(optimum.point, optimum.converged and bool(moved < 1e-6), iteration), formed_at
