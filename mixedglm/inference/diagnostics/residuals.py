"""Residuals given a draw of the random effects.

Predicted effects are shrunk and have been fitted to the very rows, so their residuals show patterns in a right model.
Effects drawn given the data have the same joint distribution with the response as the true ones. Their quantile
residuals are therefore uniform, and independent of each other and of the linear predictor.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.families.location_scale import LocationScale
from mixedglm.families.observation import Distribution
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import family_of
from mixedglm.formula.censoring import Bounds, bounds_of
from mixedglm.inference.prediction.fitted import distribution, linear_predictors

# Nearer to 0 or 1 than this, a probability is rounding error.
_EDGE = 1e-15


def is_weighted(fit: Fit) -> bool:
    """Whether weights multiply the log-likelihood, so that a row is not one draw from its distribution."""
    weights = fit.design.weights
    return not fit.kind.has_gaussian_errors and weights is not None and bool(np.any(weights != 1))


def is_binary(fit: Fit) -> bool:
    trials = fit.design.trials
    return family_of(fit.request).has_trials and (trials is None or bool(np.all(trials == 1)))


def has_residuals(fit: Fit) -> bool:
    return bool(fit.of_kind("sigma").all())


def has_uniform_residuals(fit: Fit) -> bool:
    return fit.has_rows and has_residuals(fit) and not fit.is_quasi and not is_weighted(fit)


def own_stream(seed: Any) -> np.random.Generator:
    """Simulated data often come from the same seed, and must not share their random numbers with their check."""
    return np.random.default_rng(np.random.default_rng(seed).integers(2**63, size=2))


def draws_for(fit: Fit) -> int:
    """How many draws a statistic is averaged over. The noise of one matters less the more rows there are."""
    return int(np.clip(20_000 // fit.nobs, 1, 8))


@dataclass
class Residuals:
    """`fitted` is the distribution of the observations `rows` given `effects`. Arrays are (draws, rows)."""

    fit: Fit
    effects: list[Array]
    fitted: Distribution
    rows: Array | slice
    rng: np.random.Generator

    @property
    def y(self) -> Array:
        return self.fit.design.y[self.rows]

    @property
    def linear(self) -> Array:
        return np.asarray(self.fitted.predictors["mean"])

    @cached_property
    def _bounds(self) -> Bounds | None:
        bounds = bounds_of(self.fit.design)
        return bounds and Bounds(*(own[self.rows] for own in bounds))

    @property
    def completed(self) -> Array:
        """`y`, with a draw between its bounds in the place of each censored value."""
        family, bounds = self.fitted.family, self._bounds
        if bounds is None:
            return self.y
        assert isinstance(family, LocationScale)
        return np.clip(family.quantile(self.uniform, self.fitted.moments), bounds.low, bounds.high)

    @property
    def raw(self) -> Array:
        return np.asarray(self.completed / self.fitted.moments.trials - self.fitted.mean())

    @cached_property
    def uniform(self) -> Array:
        if self.fit.kind.has_gaussian_errors:
            return np.clip(ndtr(self.scores), _EDGE, 1 - _EDGE)
        if self._bounds:
            tails: list[Any] = [self.fitted.family.upper_tail(end, self.fitted.moments) for end in self._bounds[:2]]
            below, through = 1 - tails[0], 1 - tails[1]
        else:
            below, through = _limits(self.fitted, self.y) or _simulated_limits(self.fitted, self.y, self.rng)
        return np.clip(below + self.rng.random(self.linear.shape) * (through - below), _EDGE, 1 - _EDGE)

    @cached_property
    def scores(self) -> Array:
        """Standard normal under the model. A quasi-likelihood gives them only its mean and variance."""
        fit = self.fit
        if fit.kind.has_gaussian_errors:
            # Whitening mixes the rows of a block, so it needs them all.
            mean = linear_predictors(fit, fit.design, self.effects)["mean"]
            errors = np.broadcast_to(fit.design.y - mean, (len(self.linear), fit.design.size)).copy()
            return fit.likelihood.normalize(fit.point.x, errors)[:, self.rows]
        if fit.is_quasi:
            weights = 1.0 if fit.design.weights is None else fit.design.weights[self.rows]
            return self.raw * np.sqrt(weights / np.maximum(self.fitted.variance(), 1e-300))
        return np.asarray(ndtri(self.uniform))


def draw_residuals(fit: Fit, purpose: str, seed: Any, draws: int = 1, most: int | None = None) -> Residuals:
    """With more than `most` observations, a random sample of them."""
    design, rng = fit.rows(purpose), own_stream(seed)
    if not has_residuals(fit):
        raise ValueError(
            f"{purpose} needs residuals, but a residual variance is zero: the random effects fit the rows."
        )
    if is_weighted(fit) and not fit.is_quasi:
        message = "Weights multiply each row's log-likelihood, but its residual counts once, and may look like misfit."
        warn(message, InferenceWarning)
    drawn = fit.likelihood.draw_effects(fit.point, draws, rng) if fit.spec.random else []
    effects = [fit.kind.effects.on_link_scale(own) for own in drawn]
    predictors = linear_predictors(fit, design, effects)
    predictors["mean"] = np.broadcast_to(predictors["mean"], (draws, design.size))
    fitted = distribution(fit, design, predictors)
    if most is None or design.size <= most:
        return Residuals(fit, effects, fitted, slice(None), rng)
    rows = np.sort(rng.choice(design.size, most, replace=False))
    predictors = {name: value[..., rows] if np.ndim(value) else value for name, value in fitted.predictors.items()}
    trials = None if design.trials is None else design.trials[rows]
    return Residuals(fit, effects, replace(fitted, predictors=predictors, trials=trials), rows, rng)


def _limits(fitted: Distribution, y: Array) -> tuple[Array, Array] | None:
    """P(Y < y) and P(Y <= y), where the family has them in closed form."""
    family, zero_part = fitted.family, fitted.inflation
    above = family.upper_tail(y, fitted.moments)
    if above is None:
        return None
    from_here: Any = above + family.point_mass(y, fitted.moments)
    if family.support.whole:
        from_here = family.upper_tail(np.maximum(y - 1, 0), fitted.moments)
        from_here = np.where(y > 0, from_here, 1.0)
    return (
        zero_part * (y > 0) + (1 - zero_part) * (1 - from_here),
        zero_part * (y >= 0) + (1 - zero_part) * (1 - above),
    )


def _simulated_limits(fitted: Distribution, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """From the rank of y among simulated values, which is uniform however few they are."""
    below, through = np.zeros((2, *np.shape(fitted.predictors["mean"])))
    count = int(np.clip(2**19 // below.size, 19, 499))
    for _ in range(count):
        values = fitted.draw(rng)
        below += values < y
        through += values <= y
    return below / (count + 1), (through + 1) / (count + 1)


def quantile_residuals(fit: Fit, seed: Any) -> Array:
    fit.require_likelihood("quantile_residuals")
    return draw_residuals(fit, "quantile_residuals", seed).uniform[0]
