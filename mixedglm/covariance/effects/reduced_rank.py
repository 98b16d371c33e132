"""Reduced rank: Σ = LL', where the (q, d) loadings L are zero above their diagonal and not negative on it.

The coordinates are the loadings of the conditioned effects, column by column, and a column may have either sign.
"""

import copy
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from mixedglm._parameters import NEAR_BOUNDARY, Parameter
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Effects, Structure


class ReducedRank(Structure):
    """A loading is of the kind "sd", since it has the unit of the effects."""

    keywords: ClassVar[Mapping[str, int]] = {"d": 2}
    fewest_effects = 1
    has_loadings = True

    def __init__(self, effects: Effects, triangle: Array, unit: float = 1.0, d: int = 2) -> None:
        self._columns, self._rows = np.triu_indices(d, 0, len(effects.names))
        self._is_pivot = self._rows == self._columns
        # The pivots that are squares of their coordinates.
        self._is_squared = np.zeros(len(self._rows), bool)
        super().__init__(effects, triangle, unit)

    @property
    def rank(self) -> int:
        return int(self._columns[-1]) + 1

    def describe(self) -> list[Parameter]:
        names = self.effects.plain_names
        return [
            Parameter(self.effects.label(f"loading{column + 1}", names[row]), "sd")._replace(
                lower=0.0 if row == column else -np.inf, closed=bool(row == column)
            )
            for row, column in zip(self._rows, self._columns)
        ]

    def separated(self, chosen: Array) -> Structure:
        """A column with a held loading must keep its sign, so its pivot cannot be allowed to cross zero."""
        other = copy.copy(self)
        other._is_squared = self._is_pivot & np.isin(self._columns, self._columns[chosen])
        return other

    def coordinate_of(self, at: int, value: float) -> float:
        loading = value / self._units()[at]
        return float(np.sqrt(loading) if self._is_squared[at] else loading)

    @property
    def degrees(self) -> Array:
        return np.where(self._is_squared, 0.5, 1.0)

    def _units(self) -> Array:
        return np.diag(self.basis)[self._rows]

    def _matrix(self, entries: Array) -> Array:
        loadings = np.zeros((self.dimension, self.rank), entries.dtype)
        loadings[self._rows, self._columns] = entries
        return loadings

    def _entries(self, x: Array) -> Array:
        return np.where(self._is_squared, x**2, x)

    def _rates(self, x: Array) -> Array:
        return np.where(self._is_squared, 2 * x, 1.0)

    def assemble(self, values: Array) -> Array:
        loadings = self._matrix(values)
        return loadings @ loadings.T

    def values(self, x: Array) -> Array:
        entries = self._entries(x)
        return np.where(entries[self._is_pivot].real[self._columns] < 0, -entries, entries) + 0.0

    def coordinates(self, values: Array) -> Array:
        return np.where(self._is_squared, np.sqrt(np.abs(values)), values)

    def _from_spectrum(self, vectors: Array, scales: Array) -> Array:
        """The coordinates of the d leading axes. Each scale of zero gives a column of zeros."""
        kept = np.count_nonzero(scales[: self.rank])
        loadings = np.zeros((self.dimension, self.rank))
        if kept:
            lower = np.linalg.qr((vectors[:, :kept] * scales[:kept]).T)[1].T
            loadings[:, :kept] = np.where(lower.diagonal() < 0, -lower, lower)
        return self.coordinates(loadings[self._rows, self._columns])

    def start_at(self, root: Array) -> Array:
        """The leading principal components, none of them so small that the search would leave it slowly."""
        vectors, scales, _ = np.linalg.svd(root)
        return self._from_spectrum(vectors, np.maximum(scales, 0.2 * scales[0]))

    def start(self, sd: Array) -> Array:
        # Independent effects have no leading axes, and an effect that loaded on none would start at a saddle.
        return self.start_like(sd, np.eye(self.dimension))

    def start_like(self, sd: Array, products: Array) -> Array:
        sizes, places = np.sqrt(np.maximum(products.diagonal(), 1e-300)), np.arange(self.dimension)
        correlations = 0.98 * products / sizes / sizes[:, None] + 0.02 * 0.7 ** np.abs(places - places[:, None])
        variances, vectors = np.linalg.eigh(correlations)
        root = vectors[:, -self.rank :] * np.sqrt(np.maximum(variances[-self.rank :], 0))
        return self.start_at(sd[:, None] * root)

    def random_start(self, sd: Array, rng: np.random.Generator) -> Array:
        stretch = np.exp(rng.normal(size=self.rank) / 2) / np.sqrt(self.rank)
        return self.start_at(sd[:, None] * rng.normal(size=(self.dimension, self.rank)) * stretch)

    def root(self, x: Array) -> tuple[Array, Array]:
        """The largest scale comes first."""
        vectors, scales, _ = np.linalg.svd(self._matrix(self._entries(x)))
        scales = np.where(scales > 1e-13 * scales[0], scales, 0.0)
        return vectors, np.append(scales, np.zeros(self.dimension - self.rank))

    def derivatives(self, x: Array) -> Array:
        half = np.zeros((self.size, self.dimension, self.dimension))
        half[np.arange(self.size), self._rows] = (self._matrix(self._entries(x))[:, self._columns] * self._rates(x)).T
        return half + half.swapaxes(1, 2)

    def curvature(self, x: Array, gradient: Array) -> Array:
        both, rates = gradient + gradient.T, self._rates(x)
        pairs = both[np.ix_(self._rows, self._rows)] * (self._columns == self._columns[:, None])
        slopes = (both @ self._matrix(self._entries(x)))[self._rows, self._columns]
        return pairs * np.outer(rates, rates) + np.diag(2 * self._is_squared * slopes)

    def step_limit(self, x: Array) -> Array:
        return np.full(self.size, max(np.abs(x).max(), 0.5))

    def boundaries(self, x: Array) -> list[Array]:
        vectors, scales = self.root(x)
        near = scales[(scales > 0) & (scales < NEAR_BOUNDARY)]
        found = [self._from_spectrum(vectors, np.where(scales <= cut, 0, scales)) for cut in near]
        stopped = self._is_squared & (x != 0) & (np.abs(x) < 5 * NEAR_BOUNDARY)
        return [*found, np.where(stopped, 0.0, x)] if stopped.any() else found

    def on_boundary(self, x: Array) -> Array:
        """A rank of d is the model, and only a lower one is singular."""
        return (np.count_nonzero(self._matrix(x), axis=0)[self._columns] == 0) | (self._is_squared & (x == 0))

    def interior(self, x: Array, distance: float) -> Array:
        # Raising a pivot leaves the other loadings, which may be held, as they are.
        _, scales = self.root(x)
        is_low = np.abs(x) < distance
        is_near = self._is_squared | (scales[self.rank - 1] < distance)
        return np.where(self._is_pivot & is_low & is_near, np.where(x < 0, -distance, distance), x)

    def degeneracy(self, values: Array, on_boundary: Array) -> str:
        rank = np.count_nonzero(self._matrix(values).any(0))
        return f"the rank is only {rank}" if rank < self.rank else "a loading on the diagonal is zero"
