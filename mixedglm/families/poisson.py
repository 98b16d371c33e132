"""Poisson counts: Var = mu."""

from collections.abc import Iterator

import numpy as np
from scipy import stats
from scipy.special import gammainc

from mixedglm._types import Array, PerRow
from mixedglm.families.base import Counts, Jet, Moments, Response
from mixedglm.families.predictors import Predictors


class Poisson(Counts):
    broadcasts = True

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        m = eta["mean"]
        minus_mu = np.exp(m)
        minus_mu *= -1
        value = response.y * m
        value += minus_mu
        yield {"": value}
        yield {"m": response.y + minus_mu, "mm": minus_mu}
        yield {"mmm": minus_mu}

    def constant(self, response: Response) -> PerRow:
        return -response.log_factorial

    def variance(self, at: Moments) -> PerRow:
        return at.mu

    def upper_tail(self, y: Array, at: Moments) -> Array:
        return gammainc(y + 1, at.mu)

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        return np.asarray(rng.poisson(at.mu))

    def upper_quantile(self, tail: Array, at: Moments) -> Array:
        return stats.poisson.isf(tail, at.mu)


def gamma_frailty(rng: np.random.Generator, variance: PerRow, shape: tuple[int, ...]) -> Array:
    """Gamma draws of mean one."""
    variance = np.maximum(variance, 1e-20)
    return rng.gamma(1 / variance, variance, shape)
