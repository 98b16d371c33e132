"""The parameters of a Matérn field. Its range belongs to K between places, so Σ does not depend on it."""

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Effects, Structure


class Matern(Structure):
    """The second coordinate is the log of the range over the effects' `spacing`, a typical distance."""

    shares_variance = has_range = True
    fewest_effects = 1

    def __init__(self, effects: Effects, triangle: Array, unit: float = 1.0, nu: float = 0.5) -> None:
        super().__init__(effects, triangle, unit)

    def describe(self) -> list[Parameter]:
        title = self.effects.title.removesuffix("Intercept") + self.effects.group
        return [Parameter(f"sd({title})", "sd", 0.0, closed=True), Parameter(f"range({title})", "cor", 0.0)]

    def assemble(self, values: Array) -> Array:
        return values[:1, None] ** 2

    def values(self, x: Array) -> Array:
        return np.array([x[0] ** 2, self.effects.spacing * np.exp(x[1])])

    def coordinates(self, values: Array) -> Array:
        return np.array([np.sqrt(values[0]), np.log(values[1] / self.effects.spacing)])

    def changes(self, x: Array) -> Array:
        return np.array([self.derivatives(x)[0], self.covariance(x)])

    def tangents(self, x: Array) -> Array:
        return np.ones((2, 1, 1))

    def start(self, sd: Array) -> Array:
        return np.array([np.sqrt(sd[0]), 0.0])

    def random_start(self, sd: Array, rng: np.random.Generator) -> Array:
        return np.array([np.sqrt(sd[0] * np.exp(rng.normal())), rng.uniform(-2.5, 2)])

    def scans(self, x: Array) -> list[Array]:
        """A short range can stand in for noise and a long one for a trend, each with an optimum of its own."""
        return [np.column_stack([np.full(8, x[0]), np.linspace(-4, 3, 8)])]

    def deviations_behind(self, at: int) -> list[int]:
        return []

    def _limits(self, x: Array) -> Array:
        return np.array([0.0, np.inf])
