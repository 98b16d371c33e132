"""Correlation that falls with the distance between two rows, over a range, from one less a nugget."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np

from mixedglm._parameters import NEAR_BOUNDARY, Parameter, floored
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Blocks
from mixedglm.covariance.residual.dense import Dense

# A start is chosen on about so many rows, and with so many blocks it needs no search for a second optimum.
_SAMPLE_ROWS, _MANY_BLOCKS = 400, 200


def _distances(first: Array, second: Array) -> Array:
    return np.sqrt(sum((first[..., axis] - second[..., axis]) ** 2 for axis in range(first.shape[-1])))


class Spatial(Dense):
    """The coordinates are the log of the range, and the root of the nugget's odds, which may be zero."""

    time = "place"
    spans_all_rows = True
    keywords: ClassVar[Mapping[str, int]] = {"nugget": False}
    advice = "Split the rows into groups, as in exp(x, y|g), or along one axis use car1."
    # The ratio of one range to the next in the search for other optima.
    spacing = 1.6

    def __init__(self, blocks: Blocks, nugget: bool = False) -> None:
        super().__init__(blocks)
        self.has_nugget = nugget
        self.parameters = [Parameter("range", "rho", 0.0), Parameter("nugget", "rho", 0.0, 1.0, True)][: 1 + nugget]

    @staticmethod
    @abstractmethod
    def curve(distance: Array) -> Array:
        """The correlation at a distance in units of the range."""

    @staticmethod
    @abstractmethod
    def slope(distance: Array) -> Array:
        """Its derivative in the log of the range."""

    def report(self, x: Array) -> Array:
        return np.append(np.exp(x[:1]), x[1:] ** 2 / (1 + x[1:] ** 2))

    def internal(self, values: Array) -> Array:
        return np.append(np.log(values[:1]), np.sqrt(values[1:] / np.maximum(1 - values[1:], 1e-30)))

    def jacobian(self, x: Array) -> Array:
        return super().jacobian(np.append(x[:1], floored(x[1:])))

    def is_at_edge(self, x: Array) -> bool:
        return bool(x[0] > np.log(1e4 * max(own.max() for own in self.distances) + 1e-300))

    def printed(self, values: Array, sigmas: Mapping[str, float]) -> Array:
        return np.append(values[:1], values[1:] * sigmas.get("", 1.0) ** 2)

    def correlate(self, x: Array, first: Blocks, second: Blocks) -> Array:
        return self.curve(_distances(first.when, second.when) * np.exp(-x[0])) / (1 + x[1:] @ x[1:])

    @cached_property
    def distances(self) -> list[Array]:
        places = [self.blocks.when[batch.examples] for batch in self.batches]
        return [_distances(own[:, :, None], own[:, None, :]) for own in places]

    def matrices(self, x: Array, batch: int) -> Array:
        matrices = self.curve(self.distances[batch] * np.exp(-x[0])) / (1 + x[1:] @ x[1:])
        np.einsum("pii->pi", matrices)[...] = 1
        return matrices

    def derivatives(self, x: Array, batch: int) -> Array:
        scaled, share = self.distances[batch] * np.exp(-x[0]), 1 / (1 + x[1:] @ x[1:])
        rates = np.array(
            [share * self.slope(scaled), *(-2 * own * share**2 * self.curve(scaled) for own in floored(x[1:]))]
        )
        np.einsum("kpii->kpi", rates)[...] = 0
        return rates

    def _log_ranges(self, spacing: float, most: int) -> Array:
        """From the usual distance to a nearest neighbour, to beyond the largest distance."""
        nearest = np.concatenate([np.where(own > 0, own, np.inf).min(2).ravel() for own in self.distances])
        if not np.isfinite(nearest).any():
            return np.zeros(1)
        low = np.log(np.quantile(nearest[np.isfinite(nearest)], 0.25) / self.spacing)
        high = np.log(2 * max(own.max() for own in self.distances))
        return np.linspace(low, high, min(int((high - low) / np.log(spacing)) + 2, most))

    def start(self, residuals: Array) -> Array:
        sizes = np.bincount(self.blocks.codes)
        count = np.searchsorted(np.cumsum(np.where(sizes > 1, sizes, 0)), _SAMPLE_ROWS) + 1
        rows = np.flatnonzero(self.blocks.codes < count)
        rows = rows[:: 1 + len(rows) // (4 * _SAMPLE_ROWS)]
        sample = self if len(rows) == len(residuals) else type(self)(self.blocks.take(rows), self.has_nugget)
        trials = [np.array([own, 0.5])[: self.size] for own in sample._log_ranges(2.0, 8)]
        best = min(trials, key=lambda x: sample.deviance(x, residuals[rows]))
        # Rows that the sample lacks may be too close for so long a range.
        while (
            sample is not self and not self.has_nugget and self.deviance(best, residuals) == np.inf and best[0] > -700
        ):
            best[0] -= 1
        return best

    def scans(self, x: Array) -> list[Array]:
        """Along the range, at this nugget and in a small problem at others."""
        if self.blocks.codes.max() >= _MANY_BLOCKS:
            return []
        ranges = self._log_ranges(self.spacing, 60)
        nuggets = [x[1:]] + [np.array([0.1]), np.array([1.0])] * (self.has_nugget and len(self.blocks.codes) <= 500)
        return [np.column_stack([ranges, np.tile(nugget, (len(ranges), 1))]) for nugget in nuggets]

    def elsewhere(self, x: Array, rng: np.random.Generator) -> Array:
        return np.array([rng.choice(self._log_ranges(self.spacing, 60)), rng.choice([0.1, 0.5, 1.5])])[: self.size]

    def step_limit(self, x: Array) -> Array:
        return np.append(1.0, np.maximum(np.abs(x[1:]), 0.3))

    def boundaries(self, x: Array) -> list[Array]:
        return [np.array([x[0], 0.0])] if self.has_nugget and 0 < abs(x[1]) < NEAR_BOUNDARY else []

    def on_boundary(self, x: Array) -> Array:
        return np.append(False, x[1:] == 0)

    def interior(self, x: Array, distance: float) -> Array:
        return np.append(x[:1], np.maximum(np.abs(x[1:]), distance))
