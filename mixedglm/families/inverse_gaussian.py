"""Positive amounts with Var = phi mu³."""

import numpy as np
from scipy.special import erfcx, ndtr

from mixedglm._types import Array, PerRow
from mixedglm.families.base import PHI, POSITIVE, Family, Moments, Response
from mixedglm.families.predictors import MEAN, log_dispersion
from mixedglm.families.smooth import Smooth, exp, square


class InverseGaussian(Family):
    support = POSITIVE
    predictors = (MEAN, log_dispersion(PHI, random=True))
    # The log-likelihood levels off as the mean grows.
    may_have_several_modes = True

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        m, d = eta
        return (-0.5 / response.y) * square(response.y * exp(-m) - 1) * exp(-d) - 0.5 * d

    def constant(self, response: Response) -> PerRow:
        return -1.5 * response.log - np.log(2 * np.pi) / 2

    def variance(self, at: Moments) -> PerRow:
        return at.dispersion * at.mu**3

    def upper_tail(self, y: Array, at: Moments) -> Array:
        root = np.sqrt(at.dispersion * np.maximum(y, 1e-150))
        less, more = (y / at.mu - 1) / root, (y / at.mu + 1) / root
        return np.maximum(ndtr(-less) - np.exp(-less * less / 2) * erfcx(more / np.sqrt(2)) / 2, 0)

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        """Michael, Schucany and Haas's method, in a form that does not cancel when the skew is great."""
        half = at.dispersion * at.mu * rng.standard_normal(np.shape(at.mu)) ** 2 / 2
        ratio = 1 + half + np.sqrt(half * (half + 2))
        return at.mu * np.where(rng.random(ratio.shape) * (1 + ratio) < 1, ratio, 1 / ratio)

    def start_dispersion(self, response: Response, mu: Array) -> float:
        return float(np.mean((response.y / mu - 1) ** 2 / response.y))
