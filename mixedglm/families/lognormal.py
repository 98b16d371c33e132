"""log y = η + sigma ε with normal ε, as in R's survreg. `mu` is exp(η), the median."""

import numpy as np

from mixedglm._types import Array, PerRow
from mixedglm.families.base import POSITIVE, Moments
from mixedglm.families.errors import Normal
from mixedglm.families.location_scale import LocationScale


class LogNormal(LocationScale):
    errors = Normal()
    support = POSITIVE
    links = ("log",)
    is_glm = False

    def mean(self, at: Moments) -> PerRow:
        return at.mu * np.exp(at.dispersion**2 / 2)

    def variance(self, at: Moments) -> PerRow:
        return self.mean(at) ** 2 * np.expm1(at.dispersion**2)

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        return np.maximum(at.mu * np.exp(at.dispersion * rng.standard_normal(np.shape(at.mu))), np.finfo(float).tiny)
