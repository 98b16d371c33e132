"""First-order autoregression: one variance, and a correlation that is raised to the power of the lag."""

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.base import Structure, from_angle, to_angle


class Autoregressive(Structure):
    needs_positions = True
    shares_variance = True

    def describe(self) -> list[Parameter]:
        return [self.effects.sd(self.effects.title), self.effects.cor(self.effects.title)]

    def assemble(self, values: Array) -> Array:
        assert self.effects.positions is not None
        lags = np.abs(np.subtract.outer(self.effects.positions, self.effects.positions))
        powers = np.cumprod(np.append(1, np.full(lags.max(), values[1])))
        return values[0] ** 2 * powers[lags]

    def values(self, x: Array) -> Array:
        return np.append(x[0] ** 2, from_angle(x[1]))

    def coordinates(self, values: Array) -> Array:
        return np.append(np.sqrt(values[0]), to_angle(values[1]))
