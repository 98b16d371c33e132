"""Proportions strictly between 0 and 1, with precision phi: Var = mu (1 - mu) / (1 + phi)."""

from collections.abc import Iterator

import numpy as np
from scipy.special import betainc, digamma, expit, gammaln

from mixedglm._types import Array, PerRow
from mixedglm.families.base import PHI, Family, Jet, Moments, Response, Support
from mixedglm.families.calculus import chain
from mixedglm.families.predictors import MEAN, Predictors, log_dispersion
from mixedglm.families.smooth import Smooth, exp, log_gamma, softplus
from mixedglm.families.special import polygammas


def two_sided(sides: list[list[Array]], mu: Array, rest: Array, sign: int) -> Iterator[Jet]:
    """The last two jets of f(d + sign log mu) + g(d + sign log(1 - mu)), from three derivatives of f and of g."""
    curvature = -sign * mu * rest
    inner = [(slope, curvature, curvature * (rest - mu)) for slope in (sign * rest, -sign * mu)]

    def total(order: int, skip: int = 0) -> PerRow:
        return chain(sides[0][skip:], inner[0], order) + chain(sides[1][skip:], inner[1], order)

    yield {"m": total(1), "mm": total(2)}
    yield {"mmm": total(3), "d": sides[0][0] + sides[1][0], "md": total(1, 1), "mmd": total(2, 1)}


class Beta(Family):
    scale = "logit"
    support = Support(0, 1, zero=False, whole=False)
    predictors = (MEAN, log_dispersion(PHI, random=True))
    is_glm = False
    broadcasts = True

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        m, d = eta
        first, second = exp(d - softplus(-m)), exp(d - softplus(m))
        normaliser = log_gamma(exp(d)) - log_gamma(first) - log_gamma(second)
        return first * response.log + second * np.log1p(-response.y) + normaliser

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        m, d = eta["mean"], eta["disp"]
        mu, rest = expit(m), expit(-m)
        shapes = (mu * np.exp(d), rest * np.exp(d))
        logs = (response.log, np.log1p(-response.y))
        yield {"": sum(shape * log - gammaln(shape) for shape, log in zip(shapes, logs))}
        sides = []
        for shape, log in zip(shapes, logs):
            trigamma, tetragamma = polygammas(shape)
            first = shape * (log - digamma(shape))
            square = shape * shape
            sides.append([first, first - square * trigamma, first - square * (3 * trigamma + shape * tetragamma)])
        yield from two_sided(sides, mu, rest, 1)

    def normaliser(self, response: Response, eta: Predictors) -> Jet:
        d = eta["disp"]
        return {"": gammaln(np.exp(d)), "d": np.exp(d) * digamma(np.exp(d))}

    def constant(self, response: Response) -> PerRow:
        return -response.log - np.log1p(-response.y)

    def variance(self, at: Moments) -> PerRow:
        return at.mu * (1 - at.mu) / (1 + at.dispersion)

    def upper_tail(self, y: Array, at: Moments) -> Array:
        mu = np.clip(at.mu, 1e-300, 1 - 1e-16)
        return 1 - betainc(mu * at.dispersion, (1 - mu) * at.dispersion, y)

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        mu = np.clip(at.mu, 1e-300, 1 - 1e-16)
        return np.clip(rng.beta(mu * at.dispersion, (1 - mu) * at.dispersion), 1e-300, 1 - 1e-16)

    def start_dispersion(self, response: Response, mu: Array) -> float:
        return max(float(np.sum(mu * (1 - mu)) / np.sum((response.y - mu) ** 2)) - 1, 0.5)
