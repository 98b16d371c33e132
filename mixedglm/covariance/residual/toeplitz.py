"""A correlation for each lag."""

import copy
from collections.abc import Mapping

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Blocks, Correlation, neighbours
from mixedglm.covariance.residual.dense import Dense
from mixedglm.covariance.residual.partials import bounded, from_partials, partials_of_correlations, unbounded


class Toeplitz(Dense):
    """The coordinates give partial autocorrelations; or plain ones, if some lag is skipped or some are held."""

    time = "integer"
    has_lags = needs_whole_steps = True
    absorbs = "intercept"

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.lags = np.array([0, *blocks.lags])
        self.parameters = [Parameter(f"rho(lag {lag})", "rho", -1.0, 1.0) for lag in blocks.lags]
        self.is_regular = self.is_partial = bool(np.all(np.diff(self.lags) == self.lags[1]))

    def report(self, x: Array) -> Array:
        return from_partials(bounded(x))[1] if self.is_partial else bounded(x)

    def internal(self, values: Array) -> Array:
        return unbounded(partials_of_correlations(values) if self.is_partial else values)

    def is_at_edge(self, x: Array) -> bool:
        return self.is_partial and bool(np.abs(bounded(x)).max() > 1 - 1e-4)

    def separated(self, chosen: Array) -> Correlation:
        other = copy.copy(self)
        other.is_partial = self.is_partial and not chosen.any()
        return other

    def start(self, residuals: Array) -> Array:
        """From an AR(1), which is valid at any lags."""
        earlier, later = neighbours(self.blocks)
        rho = np.clip(residuals[earlier] @ residuals[later] / max(len(later), 1), 0, 0.8)
        return self.internal(rho ** (self.lags[1:] / self.lags[1]))

    def elsewhere(self, x: Array, rng: np.random.Generator) -> Array:
        return rng.normal(0, 0.4 if self.is_partial else 0.3 / self.size, self.size)

    def correlate(self, x: Array, first: Blocks, second: Blocks) -> Array:
        values, lags = self.report(x), np.abs(first.when - second.when)
        if self.is_regular and not self.is_partial:
            partials_of_correlations(values)
        places = np.minimum(np.searchsorted(self.lags, lags), self.size)
        return np.where(self.lags[places] == lags, np.append(1, values)[places], np.nan)

    def printed(self, values: Array, sigmas: Mapping[str, float]) -> Array:
        return values * sigmas.get("", 1.0) ** 2


class HeterogeneousToeplitz(Toeplitz):
    is_heterogeneous = True
    absorbs = ""
