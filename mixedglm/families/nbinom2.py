"""The negative binomial with Var = mu + alpha mu²."""

from collections.abc import Iterator

import numpy as np
from scipy import stats
from scipy.special import betainc

from mixedglm._types import Array, PerRow
from mixedglm.families.base import ALPHA, Jet, Moments, Response
from mixedglm.families.poisson import Poisson, gamma_frailty
from mixedglm.families.predictors import MEAN, Predictors, log_dispersion
from mixedglm.families.smooth import Smooth, exp, log_rising, softplus
from mixedglm.families.special import log1p_less_ratio, rising


class NegativeBinomial2(Poisson):
    predictors = (MEAN, log_dispersion(ALPHA, random=True))
    reduces_to = "poisson"

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        (m, d), y = eta, response.y
        return log_rising(y, d) + y * m - (y + exp(-d)) * softplus(m + d)

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        m, d = eta["mean"], eta["disp"]
        y = response.y
        mu, alpha = np.exp(m), np.exp(d)
        t = alpha * mu
        # s and r = 1 - s are the two probabilities.
        whole = 1 + t
        s = 1 / whole
        # This is log1p in half the time: the second term makes good what rounding took from `whole`.
        logarithm = np.log(whole) + (t - (whole - 1)) * s
        total = y + 1 / alpha
        yield {"": y * m - total * logarithm}
        r = t * s
        minus_r = -r
        first = (y - mu) * s
        second = total * minus_r * s
        yield {"m": first, "mm": second}
        mixed = first * minus_r
        yield {
            "mmm": second * (s - r),
            "d": log1p_less_ratio(t, logarithm, r) / alpha + y * minus_r,
            "md": mixed,
            "mmd": second * minus_r + mixed * s,
        }

    def normaliser(self, response: Response, eta: Predictors) -> Jet:
        d = eta["disp"]
        if np.shape(d) not in ((), (*response.y.shape[:-1], 1)):
            return dict(zip(("", "d"), rising(response.y, np.exp(d), 1)))
        values, codes, owner = response.distinct
        return dict(zip(("", "d"), rising(values, np.exp(d).take(owner), 1).take(codes, 1, mode="wrap")))

    def variance(self, at: Moments) -> PerRow:
        return at.mu * (1 + at.dispersion * at.mu)

    def upper_tail(self, y: Array, at: Moments) -> Array:
        alpha = np.maximum(at.dispersion, 1e-12)
        return betainc(y + 1, 1 / alpha, alpha * at.mu / (1 + alpha * at.mu))

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        return rng.poisson(at.mu * gamma_frailty(rng, at.dispersion, np.shape(at.mu)))

    def upper_quantile(self, tail: Array, at: Moments) -> Array:
        alpha = np.maximum(at.dispersion, 1e-7)
        return stats.nbinom.isf(tail, 1 / alpha, 1 / (1 + alpha * at.mu))

    def start_dispersion(self, response: Response, mu: Array) -> float:
        excess = np.sum(((response.y - mu) ** 2 - mu) / (1 + mu) ** 2) / np.sum((mu / (1 + mu)) ** 2)
        return float(np.clip(excess, 0.1 / (1 + mu.mean()), 3))
