"""Uncorrelated effects."""

import numpy as np

from mixedglm._parameters import Parameter, magnitude
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure


class Diagonal(Structure):
    """A variance for each effect."""

    is_linear = True
    fewest_effects = 1

    def describe(self) -> list[Parameter]:
        return [self.effects.sd(name) for name in self.effects.names]

    def symmetric(self, x: Array) -> Array:
        """The symmetric root. Further axes of `x` become further axes of the result."""
        matrix = np.zeros((self.dimension, self.dimension, *x.shape[1:]), x.dtype)
        matrix[np.diag_indices(self.dimension)] = x
        return matrix

    def assemble(self, values: Array) -> Array:
        return self.symmetric(values**2)

    def values(self, x: Array) -> Array:
        return magnitude(x)

    def coordinates(self, values: Array) -> Array:
        return values

    def root(self, x: Array) -> tuple[Array, Array]:
        return np.eye(self.dimension), np.abs(x) * np.ones(self.dimension)

    def tangents(self, x: Array) -> Array:
        return self.symmetric(np.eye(self.size)).T

    def derivatives(self, x: Array) -> Array:
        return 2 * x[:, None, None] * self.tangents(x)

    def curvature(self, x: Array, gradient: Array) -> Array:
        return np.diag(2 * np.sum(self.tangents(x) * gradient, axis=(1, 2)))

    def step_limit(self, x: Array) -> Array:
        return np.maximum(2 * np.abs(x), 0.5)


class HomogeneousDiagonal(Diagonal):
    """One variance for all effects."""

    shares_variance = True

    def describe(self) -> list[Parameter]:
        return [self.effects.sd(self.effects.title)]
