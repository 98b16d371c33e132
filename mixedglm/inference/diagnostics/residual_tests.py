"""Tests of residuals given drawn effects. None refits the model.

Each reference distribution is that of one draw at known parameters. Averaging over draws and estimating the parameters
both narrow a statistic's distribution, so the tests err on the side of the model.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from mixedglm._types import Array
from mixedglm.families.observation import Distribution
from mixedglm.fitting.fit import Fit
from mixedglm.inference.diagnostics.residuals import Residuals, draw_residuals, draws_for, is_binary, is_weighted

MOST_ROWS = 50_000
# About this many responses are simulated for the cumulants of the dispersion statistic.
_SIMULATED = 40_000


class Outcome(NamedTuple):
    estimate: float
    expected: float
    pvalue: float


def residual_tests(fit: Fit, seed: Any) -> dict[str, Outcome]:
    """The tests that have a meaning for this model, by name."""
    fit.require_likelihood("residual_tests")
    if is_weighted(fit):
        raise ValueError(
            "residual_tests takes each row as one draw, but weights multiply its log-likelihood. "
            "If they are frequencies, repeat the rows instead."
        )
    residuals = draw_residuals(fit, "residual_tests", seed, draws_for(fit), MOST_ROWS)
    tests = {"uniformity": _uniformity, "dispersion": _dispersion, "zeros": _zeros}
    tests |= {"curvature": _curvature, "spread": _spread}
    if fit.request.family == "multinomial":
        # The others need a mean, or one linear predictor.
        tests = {"uniformity": _uniformity}
    return {name: outcome for name, test in tests.items() if (outcome := test(residuals))}


def _unfitted_share(fit: Fit) -> float:
    """Fitting the fixed effects can shrink the residual variance to this share."""
    return max(1 - fit.estimated_fixed / fit.nobs, 1e-3)


def _uniformity(residuals: Residuals) -> Outcome:
    """Kolmogorov's distance from the uniform distribution."""
    scores = residuals.scores
    shrunk = np.clip(np.mean(scores**2), _unfitted_share(residuals.fit), 1)
    ordered, size = special.ndtr(np.sort(scores) / np.sqrt(shrunk)), scores.shape[1]
    distance = np.mean(np.abs(ordered - (np.arange(size) + 0.5) / size).max(1)) + 0.5 / size
    # Stephens' correction makes the limiting distribution serve small samples.
    return Outcome(distance, np.nan, special.kolmogorov(distance * (size**0.5 + 0.12 + 0.11 / size**0.5)))


def _moments(fitted: Distribution) -> tuple[Array, Array]:
    """With a zero part, those of the positive responses, in which alone the family's dispersion shows."""
    mean, variance = fitted.mean(), fitted.variance()
    if "zi" not in fitted.predictors:
        return mean, variance
    positive = 1 - fitted.zero_probability()
    return mean / positive, (variance + mean**2) / positive - (mean / positive) ** 2


def _dispersion(residuals: Residuals) -> Outcome | None:
    """The mean of r² - γr, with r a Pearson residual and γ its skewness. The second term has mean zero, and takes
    from r² the noise that small counts give it."""
    fit, fitted = residuals.fit, residuals.fitted
    # Under a heavy tail the statistic has no cumulants to compare it with.
    if is_binary(fit) or not fitted.family.has_all_moments:
        return None
    if fit.kind.has_gaussian_errors:
        size = residuals.scores.shape[1]
        return _ratio_test(fit, np.mean(residuals.scores**2) - 1, size, 2 * size, 8 * size)
    with np.errstate(all="ignore"):
        mean, variance = _moments(fitted)
        nearby = replace(fitted, predictors={**fitted.predictors, "mean": fitted.link(fitted.moments.mu * 0.9999)})
        near_mean, near_variance = _moments(nearby)
        # In an exponential family, the third cumulant over the variance is the variance's slope in the mean.
        slope = np.nan_to_num((variance - near_variance) / (mean - near_mean), posinf=0, neginf=0)
        usable = variance > (1e-9 * mean**2 if "zi" in fitted.predictors else 0)

    def excess(y: Array) -> tuple[Array, float]:
        error, used = y / fitted.moments.trials - mean, usable & ((y != 0) | ("zi" not in fitted.predictors))
        with np.errstate(all="ignore"):
            return np.where(used, error * (error - slope) / variance - 1, 0.0), used.sum() / len(used)

    observed, size = excess(residuals.completed)
    simulated = np.concatenate([excess(fitted.draw(residuals.rng))[0] for _ in range(_SIMULATED // mean.size + 1)])
    squares = simulated**2
    second, third = squares.sum() / len(simulated), np.vdot(squares, simulated) / len(simulated)
    if not size or second < 1e-4 * size:
        return None
    return _ratio_test(fit, observed.sum() / len(observed) / size, size, second, third)


def _ratio_test(fit: Fit, excess: float, size: float, second: float, third: float) -> Outcome:
    """`excess` is the mean of `size` independent terms whose sum has these cumulants and mean zero."""
    beyond = excess - np.clip(excess, _unfitted_share(fit) - 1, 0)
    score = beyond * size / np.sqrt(second)
    # The sum is skewed to the right, so the normal distribution is the cautious one on the left.
    tail = stats.pearson3.sf(score, max(third, 0) / second**1.5) if score > 0 else special.ndtr(score)
    return Outcome(max(1 + excess, 0), 1.0, min(2 * tail, 1))


def _zeros(residuals: Residuals) -> Outcome | None:
    """The number of zeros, against a binomial with its mean and variance."""
    fitted, support = residuals.fitted, residuals.fitted.family.support
    if is_binary(residuals.fit) or support.lower != 0 or not (support.zero or "zi" in fitted.predictors):
        return None
    chance = np.clip(fitted.zero_probability(), 1e-100, 1)
    zeros, expected = float(np.sum(residuals.y == 0)), chance.sum(1).mean()
    share = min(np.sum(chance**2) / chance.sum(), 1 - 1e-12)
    trials = max(expected / share, zeros)
    at_least = special.betainc(zeros, trials - zeros + 1, expected / trials) if zeros else 1.0
    at_most = special.betainc(trials - zeros, zeros + 1, 1 - expected / trials) if zeros < trials else 1.0
    return Outcome(zeros, expected, min(2 * at_least, 2 * at_most, 1))


def _standardised(values: Array) -> Array:
    centred = values - values.mean(1, keepdims=True)
    return centred / np.maximum(centred.std(1, keepdims=True), 1e-300)


def _varies(values: Array) -> bool:
    return bool(np.all(np.ptp(values, axis=1) > 1e-10 * np.abs(values).max()))


def _correlation(first: Array, second: Array) -> Outcome:
    value = np.mean(_standardised(first) * _standardised(second))
    return Outcome(value, 0.0, 2 * special.ndtr(-abs(value) * np.sqrt(first.shape[1] - 1)))


def _curvature(residuals: Residuals) -> Outcome | None:
    """The correlation of the residuals with the part of the squared linear predictor that is no straight line."""
    if not _varies(residuals.linear):
        return None
    linear = _standardised(residuals.linear)
    bend = linear**2 - 1 - linear * np.mean(linear**3, axis=1, keepdims=True)
    # Two distinct values always lie on a line.
    return _correlation(residuals.scores, bend) if bend.std(1).min() > 1e-6 else None


def _spread(residuals: Residuals) -> Outcome | None:
    """The correlation of the residuals' size with the rank of the linear predictor. One outlier cannot make it."""
    if is_binary(residuals.fit) or not _varies(residuals.linear):
        return None
    return _correlation(np.abs(residuals.uniform - 0.5), stats.rankdata(residuals.linear, axis=1))
