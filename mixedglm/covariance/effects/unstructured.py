"""Any covariance matrix, as the square of a symmetric matrix.

Unlike a Cholesky factor, the symmetric root has no first pivot to go small, and does not depend on the effects' order.
"""

from functools import cache
from itertools import combinations

import numpy as np
from scipy.linalg import lapack

from mixedglm._parameters import NEAR_BOUNDARY, Parameter
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure
from mixedglm.covariance.effects.separated import Separated


@cache
def _pairs(dimension: int) -> tuple[Array, Array]:
    """The rows and columns of the diagonal, then of the entries above it."""
    diagonal = np.arange(dimension)
    rows, columns = np.triu_indices(dimension, 1)
    return np.append(diagonal, rows), np.append(diagonal, columns)


@cache
def _unit_matrices(dimension: int) -> Array:
    """The derivative of the symmetric root in each coordinate, as (coordinates, q, q)."""
    rows, columns = _pairs(dimension)
    units = np.zeros((len(rows), dimension, dimension))
    units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1
    return units


@cache
def _places(dimension: int) -> Array:
    """The coordinate of each entry of the symmetric root."""
    return _unit_matrices(dimension).argmax(0)


class Unstructured(Structure):
    is_linear = broadcasts = True
    fewest_effects = 1
    # The checks that end a search ask for the root of one point several times.
    _last_root: tuple[object, Array, Array] | None = None

    def describe(self) -> list[Parameter]:
        names = self.effects.plain_names
        correlations = [self.effects.cor(f"{first},{second}") for first, second in combinations(names, 2)]
        return [*map(self.effects.sd, names), *correlations]

    def condition(self, triangle: Array) -> Array:
        return lapack.dtrtri(triangle)[0]

    def separated(self, chosen: Array) -> Structure:
        return Separated(self, chosen) if self.dimension > 1 and chosen.any() else self

    def symmetric(self, x: Array) -> Array:
        """The symmetric root."""
        return x.take(_places(self.dimension), -1)

    def assemble(self, values: Array) -> Array:
        sd = values[: self.dimension]
        return self.symmetric(np.where(self.is_sd, 1, values)) * np.outer(sd, sd)

    def _describe_root(self, root: Array) -> Array:
        """The standard deviations and correlations of root @ root.T."""
        rows, columns = _pairs(self.dimension)
        entries = (root @ root.swapaxes(-1, -2))[..., rows, columns]
        sd = np.sqrt(entries[..., : self.dimension])
        scale = sd[..., rows] * sd[..., columns]
        return np.where(self.is_sd, sd[..., rows], entries / np.where(scale == 0, 1, scale))

    def _from_root(self, root: Array) -> Array:
        """The coordinates of root @ root.T."""
        vectors, scales, _ = np.linalg.svd(root)
        return self._from_spectrum(vectors, scales)

    def _from_spectrum(self, vectors: Array, scales: Array) -> Array:
        rows, columns = _pairs(self.dimension)
        return ((vectors * scales[..., None, :]) @ vectors.swapaxes(-1, -2))[..., rows, columns]

    def _root_of(self, values: Array) -> Array:
        variances, vectors = np.linalg.eigh(self.symmetric(np.where(self.is_sd, 1, values)))
        if variances[0] < -1e-9:
            raise ValueError(f"The correlations within {self.effects.group!r} do not make a valid matrix.")
        return values[: self.dimension, None] * vectors * np.sqrt(np.where(variances > 2e-16, variances, 0))

    def values(self, x: Array) -> Array:
        return self._describe_root(self.symmetric(x))

    def coordinates(self, values: Array) -> Array:
        return self._from_root(self._root_of(values))

    def report(self, x: Array) -> Array:
        values = self._describe_root(self.basis @ self.symmetric(x))
        if np.iscomplexobj(x) or self.dimension == 1:
            return values
        has_rank_one = self._rank(x) == 1
        rounded = ~self.is_sd & ((np.abs(values) > 1 - 4e-16) | has_rank_one)
        return np.where(rounded, np.sign(values), values)

    def _rank(self, x: Array) -> Array:
        return (self.root(x)[1] != 0).sum(-1, keepdims=True)

    def internal(self, values: Array) -> Array:
        return self._from_root(np.linalg.solve(self.basis, self._root_of(values)))

    def start(self, sd: Array) -> Array:
        return np.concatenate([sd, np.zeros((*sd.shape[:-1], self.size - self.dimension))], axis=-1)

    def start_at(self, root: Array) -> Array:
        return self._from_root(root)

    def random_start(self, sd: Array, rng: np.random.Generator) -> Array:
        stretch = np.exp(rng.normal(size=self.dimension))
        return self._from_root(sd[..., None] * rng.normal(size=(self.dimension, self.dimension)) * stretch)

    def covariance(self, x: Array) -> Array:
        root = self.symmetric(x)
        return root @ root

    def root(self, x: Array) -> tuple[Array, Array]:
        if self.dimension == 1:
            return np.ones((1, 1)), np.abs(x)
        key, last = (x.shape, x.tobytes()), self._last_root
        if last is None or last[0] != key:
            scales, vectors = np.linalg.eigh(self.symmetric(x))
            scales = np.abs(scales)
            last = self._last_root = key, vectors, np.where(scales > 1e-13 * scales.max(-1, keepdims=True), scales, 0.0)
        return last[1].copy(), last[2].copy()

    def derivatives(self, x: Array) -> Array:
        half = _unit_matrices(self.dimension) @ self.symmetric(x)[..., None, :, :]
        return half + half.swapaxes(-1, -2)

    def curvature(self, x: Array, gradient: Array) -> Array:
        units = _unit_matrices(self.dimension)
        return 2 * (gradient[..., None, :, :] @ units).reshape(*x.shape, -1) @ units.reshape(self.size, -1).T

    def tangents(self, x: Array) -> Array:
        return _unit_matrices(self.dimension)

    def deviations_behind(self, at: int) -> list[int]:
        return [int(index[at]) for index in _pairs(self.dimension)]

    def step_limit(self, x: Array) -> Array:
        return (2 * np.abs(x).max(-1, keepdims=True, initial=0.25)).repeat(self.size, -1)

    def boundaries(self, x: Array) -> list[Array]:
        vectors, scales = self.root(x)
        near = np.sort(scales[(scales > 0) & (scales < NEAR_BOUNDARY)])[::-1]
        return [self._from_spectrum(vectors, np.where(scales <= cut, 0, scales)) for cut in near]

    def on_boundary(self, x: Array) -> Array:
        is_singular = self._rank(x) < self.dimension
        if not is_singular.any():
            return np.zeros(x.shape, bool)
        return is_singular & (~self.is_sd | (self.report(x) == 0))

    def interior(self, x: Array, distance: float) -> Array:
        vectors, scales = self.root(x)
        is_near = scales.min(-1, keepdims=True) < distance
        return np.where(is_near, self._from_spectrum(vectors, np.maximum(scales, distance)), x) if is_near.any() else x
