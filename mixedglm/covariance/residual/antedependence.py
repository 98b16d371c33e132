"""First-order ante-dependence: a correlation between each visit and the next, and their products further apart."""

from itertools import pairwise

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Blocks, neighbours
from mixedglm.covariance.residual.dense import Dense
from mixedglm.covariance.residual.partials import bounded, unbounded


class Antedependence(Dense):
    time = "ordered"

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.parameters = [Parameter(f"rho({a},{b})", "rho", -1.0, 1.0) for a, b in pairwise(blocks.visits)]

    def report(self, x: Array) -> Array:
        return bounded(x)

    def internal(self, values: Array) -> Array:
        return unbounded(values)

    def start(self, residuals: Array) -> Array:
        earlier, later = neighbours(self.blocks)
        times = self.blocks.when
        is_next = times[later] == times[earlier] + 1
        first, second, steps = residuals[earlier[is_next]], residuals[later[is_next]], times[earlier[is_next]]
        # A made-up pair keeps a step that no block takes alone away from zero, where it would have no slope.
        products = np.bincount(steps, first * second, self.size) + 0.3
        return unbounded(np.clip(products / (np.bincount(steps, first**2 + second**2, self.size) / 2 + 1), -0.9, 0.9))

    def correlate(self, x: Array, first: Blocks, second: Blocks) -> Array:
        # In row j, the correlations with the later visits are running products from step j on.
        steps = np.where(np.tri(self.size + 1, dtype=bool), 1, np.append(1, self.report(x)))
        upper = np.cumprod(steps, axis=1)
        return upper[np.minimum(first.when, second.when), np.maximum(first.when, second.when)]


class HeterogeneousAntedependence(Antedependence):
    is_heterogeneous = True
