"""Draws from a quasi-likelihood or PQL fit. It has no distribution, so one with its mean and variance stands in."""

from dataclasses import replace

import numpy as np

from mixedglm._types import Array, PerRow
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.families import FAMILIES, QUASI
from mixedglm.families.observation import Distribution
from mixedglm.fitting.fit import Fit
from mixedglm.inference.prediction.fitted import fitted_distribution


def draw_quasi(fit: Fit, fitted: Distribution, rng: np.random.Generator) -> Array:
    scale, support = fitted.scale, fitted.family.support
    if support.lower < 0:
        return _stand_in(fitted, "gaussian", np.sqrt(fitted.variance())).draw(rng)
    if not support.whole:
        return _stand_in(fitted, "gamma", fitted.variance() / np.maximum(fitted.moments.mu**2, 1e-300)).draw(rng)
    _check_attainable(fit)
    if scale >= 1 and not fitted.family.has_trials:
        return _stand_in(fitted, "nbinom1", scale - 1).draw(rng)
    trials = fitted.moments.trials
    if scale >= 1 and np.max(trials) > 1:
        return _stand_in(fitted, "betabinomial", (scale - 1) / np.maximum(trials - scale, 1e-3)).draw(rng)
    # Rounding the mean up or down at random has the least variance, and a mixture with it has any in between.
    mean, plain, least = _count_moments(fitted)
    share = (scale * plain - least) / np.maximum(plain - least, 1e-300)
    rounded = np.floor(mean) + (rng.random(mean.shape) < mean % 1)
    return np.where(rng.random(mean.shape) < share, fitted.draw(rng), rounded.astype(np.int64))


def _stand_in(fitted: Distribution, family: str, dispersion: PerRow) -> Distribution:
    predictors = {**fitted.predictors, "disp": np.log(np.maximum(dispersion, 1e-60))}
    return replace(fitted, family=FAMILIES[family], predictors=predictors, scale=1.0)


def _count_moments(fitted: Distribution) -> tuple[Array, Array, Array]:
    """The mean count, its variance at a scale of one, and the least that whole numbers with that mean can have."""
    mu = np.asarray(fitted.moments.mu)
    mean = mu * np.rint(fitted.moments.trials)
    variance = mean * (1 - mu) if fitted.family.has_trials else mean
    fraction = mean % 1
    return mean, variance, fraction * (1 - fraction)


def _check_attainable(fit: Fit) -> None:
    """Judged at the fitted means, so that the outcome does not depend on the seed."""
    fitted, family = fitted_distribution(fit, "Simulation"), fit.request.family
    _, plain, least = _count_moments(fitted)
    scale = fitted.scale
    most = fitted.moments.trials if fitted.family.has_trials else np.inf
    misses = np.abs(np.clip(scale, least / np.maximum(plain, 1e-300), most) - scale) / max(scale, 1e-12)
    if misses.mean() < 0.02 and misses.min() < 1e-6:
        return
    problem = f"No distribution for these responses has the {family} scale {scale:.3g}"
    if family in QUASI and misses.min() >= 1e-6:
        raise ValueError(f"{problem}, so none can be drawn.")
    rows = f" in {np.sum(misses >= 1e-6):,} of the rows"
    warn(f"{problem}{rows}. Their draws have the nearest variance that is possible.", InferenceWarning)
