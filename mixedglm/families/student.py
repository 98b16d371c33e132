"""Student's t round the mean, with scale sigma: Var = sigma² df / (df - 2)."""

import numpy as np
from scipy.special import stdtr

from mixedglm._parameters import Parameter
from mixedglm._types import Array, PerRow
from mixedglm.families.base import REAL, SIGMA, Family, Moments, Response
from mixedglm.families.predictors import MEAN, Predictor, log_dispersion
from mixedglm.families.smooth import Smooth, exp, log1p, square
from mixedglm.families.special import stirling_error


def _log_peak(log_df: Smooth) -> Smooth:
    """The log density at zero, by Stirling's series so that it tends to the normal's. It is differentiated once."""
    half = np.exp(log_df.value) / 2
    (upper, upper_slope), (lower, lower_slope) = stirling_error(half + 0.5), stirling_error(half)
    lead = half * np.log1p(0.5 / half)
    slope = lead - half / (2 * half + 1) + half * (upper_slope - lower_slope)
    return log_df.through(lead + upper - lower - (1 + np.log(2 * np.pi)) / 2, lambda: (slope,))


class Student(Family):
    scale = "identity"
    support = REAL
    predictors = (MEAN, log_dispersion(SIGMA, random=True), Predictor("shape", "p", Parameter("df", "shape", 0.0)))
    is_glm = has_all_moments = False
    may_have_several_modes = True

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        m, d, p = eta
        return _log_peak(p) - d - 0.5 * (exp(p) + 1) * log1p(square(response.y - m) * exp(-2 * d - p))

    def variance(self, at: Moments) -> PerRow:
        ratio = at.shape / (at.shape - 2) if at.shape > 2 else np.inf
        return ratio * at.dispersion**2 * np.ones(np.shape(at.mu))

    def upper_tail(self, y: Array, at: Moments) -> Array:
        return stdtr(at.shape, (at.mu - y) / at.dispersion)

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        return at.mu + at.dispersion * rng.standard_t(at.shape, np.shape(at.mu))

    def start_dispersion(self, response: Response, mu: Array) -> float:
        return float(np.mean(np.abs(response.y - mu)))

    def start_constants(self, response: Response, mu: Array) -> dict[str, float]:
        return {"shape": np.log(8.0)}

    def doubts(self, at: Moments) -> list[str]:
        if at.shape > 1e4:
            return ["df has run to infinity, where its error means little: the fit equals the gaussian one."]
        if at.shape <= 2:
            lacks = "variance" if at.shape > 1 else "variance and no mean, so predictions are medians"
            return [f"With df = {at.shape:.3g} the response has no {lacks}. Pearson residuals and r2 mean nothing."]
        return []
