"""Positive amounts with Var = phi mu²: the gamma, and the exponential, which has phi = 1."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammaincc

from mixedglm._types import Array, PerRow
from mixedglm.families.base import PHI, POSITIVE, Family, Jet, Moments, Response
from mixedglm.families.predictors import MEAN, Predictors, log_dispersion
from mixedglm.families.smooth import Smooth, exp, log_gamma
from mixedglm.families.special import stirling_error


class Gamma(Family):
    support = POSITIVE
    predictors = (MEAN, log_dispersion(PHI, random=True))
    at_unit_dispersion = "exponential"
    broadcasts = True

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        m, d = eta
        shape, log_ratio = exp(-d), response.log - m
        return shape * (log_ratio - exp(log_ratio) - d) - log_gamma(shape)

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        m, d = eta["mean"], eta["disp"]
        shape = np.exp(-d)
        log_ratio = response.log - m
        first = shape * np.expm1(log_ratio)
        value = shape * log_ratio - first
        yield {"": value}
        weight = first + shape
        yield {"m": first, "mm": -weight}
        yield {"mmm": weight, "d": -value, "md": -first, "mmd": weight}

    def normaliser(self, response: Response, eta: Predictors) -> Jet:
        d = eta["disp"]
        shape = np.exp(-d)
        error, slope = stirling_error(shape)
        return {"": -(d + np.log(2 * np.pi)) / 2 - error, "d": shape * slope - 0.5}

    def constant(self, response: Response) -> PerRow:
        return -response.log

    def variance(self, at: Moments) -> PerRow:
        return at.dispersion * at.mu**2

    def upper_tail(self, y: Array, at: Moments) -> Array:
        return gammaincc(1 / at.dispersion, y / (at.dispersion * at.mu))

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        return np.maximum(rng.gamma(1 / at.dispersion, at.dispersion * at.mu), np.finfo(float).tiny)

    def start_dispersion(self, response: Response, mu: Array) -> float:
        return min(float(np.mean((response.y / mu - 1) ** 2)), 3.0)


class Exponential(Family):
    support = POSITIVE
    broadcasts = True

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        m = eta["mean"]
        ratio = response.y * np.exp(-m)
        yield {"": -m - ratio}
        yield {"m": ratio - 1, "mm": -ratio}
        yield {"mmm": ratio}

    def variance(self, at: Moments) -> PerRow:
        return at.mu**2

    def upper_tail(self, y: Array, at: Moments) -> Array:
        return np.exp(-y / at.mu)

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        return np.asarray(rng.exponential(at.mu))
