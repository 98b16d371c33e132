"""Homogeneous compound symmetry: one variance for all effects and one correlation for every pair."""

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.effects.compound import CompoundSymmetry


class HomogeneousCompoundSymmetry(CompoundSymmetry):
    shares_variance = prints_covariances = True

    def describe(self) -> list[Parameter]:
        return [self.effects.sd(self.effects.title), self.effects.cor(self.effects.title, self._lowest)]

    def assemble(self, values: Array) -> Array:
        return np.where(np.eye(self.dimension), 1, values[1]) * values[0] ** 2
