"""Successes out of trials: the proportion has Var = mu (1 - mu) / trials."""

from collections.abc import Iterator

import numpy as np
from scipy.special import betainc, gammaln

from mixedglm._types import Array, PerRow
from mixedglm.families.base import Family, Jet, Moments, Response
from mixedglm.families.predictors import Predictors


class Binomial(Family):
    scale = "logit"
    has_trials = True
    broadcasts = True

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        m = eta["mean"]
        y, trials = response.y, response.trials
        odds = np.exp(-np.abs(m))
        total = 1 + odds
        if trials is None:
            yield {"": (y * m - np.maximum(m, 0)) - np.log(total)}
        else:
            yield {"": (y * m - trials * np.maximum(m, 0)) - trials * np.log(total)}
        larger = 1 / total
        mu_less_half = np.copysign(larger - 0.5, m)
        second = -odds * larger * larger
        if trials is None:
            yield {"m": (y - 0.5) - mu_less_half, "mm": second}
        else:
            second *= trials
            yield {"m": y - trials * (0.5 + mu_less_half), "mm": second}
        yield {"mmm": -2 * mu_less_half * second}

    def constant(self, response: Response) -> PerRow:
        if response.trials is None:
            return 0.0
        return gammaln(response.trials + 1) - gammaln(response.y + 1) - gammaln(response.trials - response.y + 1)

    def variance(self, at: Moments) -> PerRow:
        # A mean that has rounded to one would give its row a vast working weight, where it has next to none.
        return at.mu * (1 - at.mu + 1e-16 * (at.mu == 1)) / at.trials

    def upper_tail(self, y: Array, at: Moments) -> Array | None:
        return np.where(y < at.trials, betainc(y + 1, np.maximum(at.trials - y, 1), at.mu), 0.0)

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        return rng.binomial(np.rint(at.trials).astype(np.int64), at.mu)
