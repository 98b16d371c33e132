"""Compound symmetry: a variance for each effect and one correlation for every pair."""

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure, from_angle, to_angle


class CompoundSymmetry(Structure):
    @property
    def _lowest(self) -> float:
        return -1 / (self.dimension - 1)

    def describe(self) -> list[Parameter]:
        return [*map(self.effects.sd, self.effects.plain_names), self.effects.cor(self.effects.title, self._lowest)]

    def assemble(self, values: Array) -> Array:
        return np.where(np.eye(self.dimension), 1, values[-1]) * np.outer(values[:-1], values[:-1])

    def values(self, x: Array) -> Array:
        return np.append(x[:-1] ** 2, from_angle(x[-1], self._lowest))

    def coordinates(self, values: Array) -> Array:
        return np.append(np.sqrt(values[:-1]), to_angle(values[-1], self._lowest))
