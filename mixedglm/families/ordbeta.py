"""Kubinec's ordered beta, for proportions that can be exactly 0 or 1.

With η the logit of `mu`, P(y = 0) is expit(logit(lower_cut) - η) and P(y = 1) is expit(η - logit(upper_cut)). Between
them, y is beta with mean `mu` and precision phi.
"""

import numpy as np
from scipy.special import expit, logit

from mixedglm._parameters import Parameter
from mixedglm._types import Array, PerRow
from mixedglm.families.base import Family, Moments, Response, Support
from mixedglm.families.beta import Beta
from mixedglm.families.predictors import Predictor
from mixedglm.families.smooth import Smooth, log, log_any_event, softplus

_BETA = Beta()
_CUTS = (
    Predictor("lower_cut", "a", Parameter("lower_cut", "shape", 0.0, 1.0)),
    Predictor("upper_cut", "b", Parameter("upper_cut", "shape", 0.0, 1.0)),
)


def _inside(response: Response) -> tuple[Array, Response]:
    """Which rows lie between 0 and 1, and the response with a value there for the others."""
    is_inside = (response.y > 0) & (response.y < 1)
    return 1.0 * is_inside, Response(np.where(is_inside, response.y, 0.5))


def _chances(at: Moments) -> tuple[PerRow, PerRow, PerRow]:
    """Of a zero, of a value in between, and of a one."""
    eta, lower, upper = logit(at.mu), at.others["lower_cut"], at.others["upper_cut"]
    return expit(lower - eta), -expit(eta - lower) * expit(upper - eta) * np.expm1(lower - upper), expit(eta - upper)


class OrderedBeta(Family):
    scale = "logit"
    links = ("logit",)
    support = Support(0, 1, zero=True, whole=False, one=True)
    predictors = (*_BETA.predictors, *_CUTS)
    is_glm = False

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        m, d, lower, upper = eta
        y, (is_inside, inside) = response.y, _inside(response)
        between = _BETA.log_density(inside, m, d) + log_any_event(log(upper - lower))
        zero = softplus((m - lower) * np.where(y == 0, 1.0, -1.0)) * (y < 1)
        one = softplus((m - upper) * np.where(y == 1, -1.0, 1.0)) * (y > 0)
        return between * is_inside - zero - one

    def constant(self, response: Response) -> PerRow:
        is_inside, inside = _inside(response)
        return _BETA.constant(inside) * is_inside

    def mean(self, at: Moments) -> PerRow:
        _, between, one = _chances(at)
        return between * at.mu + one

    def variance(self, at: Moments) -> PerRow:
        (zero, between, one), mean = _chances(at), self.mean(at)
        return zero * mean**2 + between * (_BETA.variance(at) + (at.mu - mean) ** 2) + one * (1 - mean) ** 2

    def upper_tail(self, y: Array, at: Moments) -> Array:
        _, between, one = _chances(at)
        return between * _BETA.upper_tail(y, at) + one * (y < 1)

    def point_mass(self, y: Array, at: Moments) -> PerRow:
        zero, _, one = _chances(at)
        return zero * (y == 0) + one * (y == 1)

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        if not at.others["lower_cut"] < at.others["upper_cut"]:
            raise ValueError("lower_cut must be below upper_cut.")
        (zero, _, one), share = _chances(at), rng.random(np.shape(at.mu))
        return np.where(share < zero, 0.0, np.where(1 - share <= one, 1.0, _BETA.draw(rng, at)))

    def start_dispersion(self, response: Response, mu: Array) -> float:
        rows = _inside(response)[0] > 0
        return _BETA.start_dispersion(Response(response.y[rows]), mu[rows]) if rows.any() else 1.0

    def start_constants(self, response: Response, mu: Array) -> dict[str, float]:
        zero, one = (logit((np.sum(response.y == end) + 0.5) / (len(mu) + 1.5)) for end in (0, 1))
        return {"lower_cut": np.mean(logit(mu)) + zero, "upper_cut": np.mean(logit(mu)) - one}

    def doubts(self, at: Moments) -> list[str]:
        zero, _, one = _chances(at)
        return [
            f"No response is {end}, so {cut.name} has run to the edge of its range, where its error means little."
            for end, (cut, chance) in enumerate(zip(_CUTS, (zero, one)))
            if np.max(chance) < 1e-5 / np.size(chance)
        ]
