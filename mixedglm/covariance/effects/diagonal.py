"""Uncorrelated effects."""

import numpy as np

from mixedglm._parameters import Parameter, magnitude
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure


class Diagonal(Structure):
    """A variance for each effect."""

    is_linear = broadcasts = True
    fewest_effects = 1

    def describe(self) -> list[Parameter]:
        return [self.effects.sd(name) for name in self.effects.plain_names]

    def symmetric(self, x: Array) -> Array:
        """The symmetric root."""
        return x[..., None] * np.eye(self.dimension)

    def assemble(self, values: Array) -> Array:
        return self.symmetric(values**2)

    def values(self, x: Array) -> Array:
        return magnitude(x)

    def coordinates(self, values: Array) -> Array:
        return values

    def start(self, sd: Array) -> Array:
        return np.sqrt(np.mean(sd**2, axis=-1, keepdims=True)) if self.shares_variance else sd

    def root(self, x: Array) -> tuple[Array, Array]:
        return np.eye(self.dimension), np.abs(x) * np.ones(self.dimension)

    def tangents(self, x: Array) -> Array:
        return self.symmetric(np.eye(self.size))

    def derivatives(self, x: Array) -> Array:
        return 2 * x[..., None, None] * self.tangents(x)

    def curvature(self, x: Array, gradient: Array) -> Array:
        return 2 * np.sum(self.tangents(x) * gradient[..., None, :, :], axis=(-2, -1))[..., None] * np.eye(self.size)

    def step_limit(self, x: Array) -> Array:
        return np.maximum(2 * np.abs(x), 0.5)


class HomogeneousDiagonal(Diagonal):
    """One variance for all effects."""

    shares_variance = True

    def describe(self) -> list[Parameter]:
        return [self.effects.sd(self.effects.title)]
