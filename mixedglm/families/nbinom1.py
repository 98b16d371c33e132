"""The negative binomial with Var = mu (1 + alpha)."""

from collections.abc import Iterator

import numpy as np
from scipy import stats
from scipy.special import betainc

from mixedglm._types import Array, PerRow
from mixedglm.families.base import ALPHA, Counts, Jet, Moments, Response
from mixedglm.families.poisson import gamma_frailty
from mixedglm.families.predictors import MEAN, Predictors, log_dispersion
from mixedglm.families.smooth import Smooth, exp, log_rising, softplus
from mixedglm.families.special import log1p_less_ratio, rising


class NegativeBinomial1(Counts):
    predictors = (MEAN, log_dispersion(ALPHA, random=True))
    reduces_to = "poisson"
    is_glm = False
    broadcasts = True

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        (m, d), y = eta, response.y
        return log_rising(y, d - m) + y * m - (y + exp(m - d)) * softplus(d)

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        m, d = eta["mean"], eta["disp"]
        y = response.y
        mu, alpha = np.exp(m), np.exp(d)
        logarithm, ratio = np.log1p(alpha), alpha / (1 + alpha)
        value, first, second, third = rising(y, alpha / mu, 3)
        rate = mu * (logarithm / alpha)
        yield {"": value + y * (m - logarithm) - rate}
        yield {"m": y - first - rate, "mm": second - rate}
        # The derivative of `rate` in d.
        rate_d = -mu * (log1p_less_ratio(alpha, logarithm, ratio) / alpha)
        yield {"mmm": -third - rate, "d": first - y * ratio - rate_d, "md": -rate_d - second, "mmd": third - rate_d}

    def constant(self, response: Response) -> PerRow:
        return -response.log_factorial

    def variance(self, at: Moments) -> PerRow:
        return at.mu * (1 + at.dispersion)

    def upper_tail(self, y: Array, at: Moments) -> Array:
        alpha = np.maximum(at.dispersion, 1e-12)
        return betainc(y + 1, np.maximum(at.mu, 1e-200) / alpha, alpha / (1 + alpha))

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        return rng.poisson(at.mu * gamma_frailty(rng, at.dispersion / np.maximum(at.mu, 1e-200), np.shape(at.mu)))

    def upper_quantile(self, tail: Array, at: Moments) -> Array:
        alpha = np.maximum(at.dispersion, 1e-7)
        return stats.nbinom.isf(tail, np.maximum(at.mu, 1e-200) / alpha, 1 / (1 + alpha))

    def start_dispersion(self, response: Response, mu: Array) -> float:
        return max(float(np.sum((response.y - mu) ** 2) / mu.sum()) - 1, 0.2)
