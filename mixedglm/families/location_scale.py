"""Families in which the response, or its logarithm, is a location plus sigma times a standard error."""

import numpy as np

from mixedglm._types import Array, PerRow
from mixedglm.families.base import SIGMA, Family, Moments, Response
from mixedglm.families.errors import Errors
from mixedglm.families.links import LINKS
from mixedglm.families.predictors import MEAN, log_dispersion
from mixedglm.families.smooth import Smooth, exp


class LocationScale(Family):
    """These can be censored."""

    errors: Errors
    predictors = (MEAN, log_dispersion(SIGMA, random=True))
    broadcasts = True

    def located(self, y: PerRow) -> PerRow:
        """On the scale of the location, where a positive response's zero is minus infinity."""
        if self.scale == "identity":
            return y
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(y, 0))

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        m, d = eta
        return self.errors.log_density((self.located(response.y) - m) * exp(-d)) - d

    def constant(self, response: Response) -> PerRow:
        return 0.0 if self.scale == "identity" else -response.log

    def upper_tail(self, y: Array, at: Moments) -> Array:
        return self.errors.upper_tail((self.located(y) - self.located(at.mu)) / at.dispersion)

    def quantile(self, share: PerRow, at: Moments) -> Array:
        return LINKS[self.scale].inverse(self.located(at.mu) + at.dispersion * self.errors.quantile(share))

    def start_dispersion(self, response: Response, mu: Array) -> float:
        return float(np.sqrt(np.mean((self.located(response.y) - self.located(mu)) ** 2)))
