"""log y = η + sigma ε with exp(ε) exponential, as in R's survreg. `mu` is exp(η), the scale; the shape is 1 / sigma."""

import numpy as np
from scipy.special import gamma, gammaln

from mixedglm._types import Array, PerRow
from mixedglm.families.base import POSITIVE, Moments
from mixedglm.families.errors import ExtremeValue
from mixedglm.families.location_scale import LocationScale


class Weibull(LocationScale):
    errors = ExtremeValue()
    support = POSITIVE
    links = ("log",)
    is_glm = False
    latent_variance = np.pi**2 / 6
    at_unit_dispersion = "exponential"

    def mean(self, at: Moments) -> PerRow:
        return at.mu * gamma(1 + at.dispersion)

    def variance(self, at: Moments) -> PerRow:
        return self.mean(at) ** 2 * np.expm1(gammaln(1 + 2 * at.dispersion) - 2 * gammaln(1 + at.dispersion))

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        return np.maximum(at.mu * rng.standard_exponential(np.shape(at.mu)) ** at.dispersion, np.finfo(float).tiny)
