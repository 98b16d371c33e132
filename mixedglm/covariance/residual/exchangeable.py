"""One correlation, which may be negative, for every pair of rows in a block."""

from collections.abc import Mapping

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Blocks, Correlation, Whitening


class Exchangeable(Correlation):
    time = "none"
    absorbs = "intercept"

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.counts = np.bincount(blocks.codes)
        self.lowest = -1 / max(self.counts.max() - 1, 1)
        self.parameters = [Parameter("rho", "rho", self.lowest, 1.0)]

    def report(self, x: Array) -> Array:
        return self.lowest + (1 - self.lowest) / (1 + np.exp(-x))

    def internal(self, values: Array) -> Array:
        return np.log((values - self.lowest) / (1 - values))

    def start(self, residuals: Array) -> Array:
        pairs = np.sum(np.bincount(self.blocks.codes, residuals) ** 2) - residuals @ residuals
        return self.internal(np.clip([pairs / max(self.counts @ (self.counts - 1), 1)], 0.8 * self.lowest, 0.9))

    def correlate(self, x: Array, first: Blocks, second: Blocks) -> Array:
        is_same_visit = np.zeros(np.broadcast(first.codes, second.codes).shape, bool)
        return np.where(is_same_visit if first.times is None else first.times == second.times, 1.0, self.report(x)[0])

    def printed(self, values: Array, sigmas: Mapping[str, float]) -> Array:
        return values * sigmas.get("", 1.0) ** 2

    def at(self, x: Array) -> Whitening:
        return _ExchangeableWhitening(self, self.report(x)[0], self.jacobian(x)[0, 0])


class HeterogeneousExchangeable(Exchangeable):
    is_heterogeneous = True
    absorbs = ""


class _ExchangeableWhitening(Whitening):
    """The matrix has one eigenvalue for a block's mean and another for deviations from it."""

    def __init__(self, correlation: Exchangeable, rho: float, slope: float) -> None:
        self.codes, self.counts, self.slope = correlation.blocks.codes, correlation.counts, slope
        self.within, self.between = 1 - rho, 1 + (self.counts - 1) * rho
        self.logdet = np.sum((self.counts - 1) * np.log(self.within) + np.log(self.between))

    def _scale(self, vectors: Array, within: float, between: Array) -> Array:
        sums = np.array([np.bincount(self.codes, vector) for vector in vectors])
        return within * vectors + (sums * (between - within) / np.maximum(self.counts, 1))[:, self.codes]

    def whiten(self, vectors: Array, transpose: bool = False) -> Array:
        return self._scale(vectors, self.within**-0.5, self.between**-0.5)

    def colour(self, vectors: Array, transpose: bool = False) -> Array:
        return self._scale(vectors, self.within**0.5, self.between**0.5)

    def sensitivity(self, vectors: Array, direction: Array) -> Array:
        return self.slope * direction[0] * self._scale(vectors, -1 / self.within, (self.counts - 1) / self.between)

    def gradient(self, left: Array, right: Array) -> Array:
        trace = self.slope * np.sum((self.counts - 1) * (1 / self.between - 1 / self.within))
        return np.array([trace - np.vdot(left, self.sensitivity(right, np.ones(1)))])
