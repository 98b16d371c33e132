"""The normal distribution: Var = sigma²."""

from collections.abc import Iterator

import numpy as np

from mixedglm._types import Array, PerRow
from mixedglm.families.base import REAL, Jet, Moments, Response
from mixedglm.families.errors import Normal
from mixedglm.families.location_scale import LocationScale
from mixedglm.families.predictors import Predictors


class Gaussian(LocationScale):
    errors = Normal()
    scale = "identity"
    support = REAL

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        m, d = eta["mean"], eta["disp"]
        precision = np.exp(-2 * d)
        residual = response.y - m
        first = precision * residual
        squares = first * residual
        yield {"": -squares / 2}
        second = np.broadcast_to(-precision, first.shape).copy()
        yield {"m": first, "mm": second}
        yield {"mmm": np.zeros(first.shape), "d": squares, "md": -2 * first, "mmd": -2 * second}

    def normaliser(self, response: Response, eta: Predictors) -> Jet:
        d = eta["disp"]
        return {"": -d - np.log(2 * np.pi) / 2, "d": -1.0}

    def variance(self, at: Moments) -> PerRow:
        return at.dispersion**2 * np.ones(np.shape(at.mu))

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        return np.asarray(rng.normal(at.mu, at.dispersion))

    def glm_scale(self, dispersion: PerRow) -> PerRow:
        return dispersion**2
