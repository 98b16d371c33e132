"""A Matérn field between places: K at one range, as the triangular W with K⁻¹ = W'W, and its change with the range.

A row of W is a place's departure from its regression on earlier places, over the standard deviation of that. With all
earlier places this is exact. With only the nearest it is Vecchia's (1988) approximation, and W is sparse.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from mixedglm import _limits
from mixedglm._types import Array
from mixedglm.covariance.levels.related import RelatedLevels, along_last

EXACT_PLACES = 2_000
NEIGHBOURS = 30
SMOOTHNESSES = (0.5, 1.5, 2.5)
# This share of the variance is independent between places, so that close ones leave K invertible.
_JITTER = 1e-8
_PIECE = 500


def matern(distance: Array, nu: float, reach: float) -> tuple[Array, Array]:
    """The correlations of different places, and their derivatives in the log of the range `reach`."""
    d = np.minimum(np.sqrt(2 * nu) * distance / reach, 200.0)
    decay = (1 - _JITTER) * np.exp(-d)
    if nu == 0.5:
        return decay, d * decay
    return ((1 + d) * decay, d**2 * decay) if nu == 1.5 else ((1 + d + d**2 / 3) * decay, d**2 * (1 + d) / 3 * decay)


def _among(points: Array, nu: float, reach: float) -> tuple[Array, Array]:
    """`matern` within each set of (sets, places, 2) points."""
    x, y = points[..., 0], points[..., 1]
    k, rate = matern(np.sqrt((x[:, None] - x[..., None]) ** 2 + (y[:, None] - y[..., None]) ** 2), nu, reach)
    return k + _JITTER * np.eye(points.shape[1]), rate


class Places:
    """What does not depend on the range. `points` are (places, 2), in the order of the nodes."""

    def __init__(self, points: Array, nu: float) -> None:
        self.size, self.nu, self.is_exact = len(points), nu, len(points) <= EXACT_PLACES
        # In a random order the early places are spread over the whole region, which the approximation needs.
        order = np.arange(self.size) if self.is_exact else np.random.RandomState(0).permutation(self.size)
        self.points, self.order = points[order], order
        self.loadings = sparse.csr_array((np.ones(self.size), (order, np.arange(self.size))), (self.size, self.size))
        self.spacing = float(np.hypot(*np.ptp(points, axis=0))) / 10

    def at(self, reach: float) -> "Field":
        return (_Exact if self.is_exact else _Vecchia)(self, reach)

    @cached_property
    def neighbours(self) -> Array:
        """Each node and then its nearest earlier ones, as (nodes, neighbours + 1). The first few repeat themselves."""
        found = np.repeat(np.arange(self.size)[:, None], NEIGHBOURS + 1, 1)
        start = 1
        while start < self.size:
            stop = min(start + 1 + start // 8, self.size)
            nodes = np.arange(start, stop)[:, None]
            near = KDTree(self.points[:stop]).query(self.points[start:stop], min(2 * NEIGHBOURS + 2, stop))[1]
            near = np.take_along_axis(near, np.argsort(near >= nodes, axis=1, kind="stable"), 1)[:, :NEIGHBOURS]
            found[start:stop, 1 : near.shape[1] + 1], start = np.minimum(near, nodes), stop
        return found

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array]:
        """The rows and columns of the lower triangle of W'W, and where each product within a row of W goes."""
        if self.is_exact:
            return *np.tril_indices(self.size), np.empty(0)
        _limits.check_memory(f"A field at {self.size:,} places", 4.0 * self.size * NEIGHBOURS**2, "Round them.")
        first, second = (self.neighbours[:, own] for own in np.tril_indices(NEIGHBOURS + 1))
        keys, which = np.unique(np.maximum(first, second) * self.size + np.minimum(first, second), return_inverse=True)
        return *np.divmod(keys, self.size), which.ravel()

    def kriging(self, points: Array, reach: float) -> tuple[sparse.csr_array, Array]:
        """The (points, levels) weights of the field's regression on the places, and the share that they explain."""
        count = self.size if self.is_exact else min(2 * NEIGHBOURS, self.size)
        _limits.check_memory(
            f"Kriging at {len(points):,} places", 8.0 * len(points) * count, "Predict fewer at a time."
        )
        if self.is_exact:
            whitener = self.at(reach).whitener
            half = matern(cdist(points, self.points), self.nu, reach)[0] @ whitener.T
            return sparse.csr_array(half @ whitener), np.sum(half**2, axis=1)
        distances, near = KDTree(self.points).query(points, count)
        across, weights = matern(distances, self.nu, reach)[0], np.empty(near.shape)
        for start in range(0, len(points), _PIECE):
            own = slice(start, start + _PIECE)
            weights[own] = np.linalg.solve(_among(self.points[near[own]], self.nu, reach)[0], across[own, :, None])[
                ..., 0
            ]
        starts = count * np.arange(len(points) + 1)
        matrix = sparse.csr_array((weights.ravel(), self.order[near].ravel(), starts), (len(points), self.size))
        return matrix, np.sum(weights * across, axis=1)


class Field(RelatedLevels):
    """Rates are derivatives in the log of the range. Nothing is computed until it is needed."""

    def __init__(self, places: Places, reach: float) -> None:
        self.places, self.reach = places, reach
        self.loadings, self.diagonal = places.loadings, np.ones(places.size)
        self.precision = sparse.csr_array((places.size, places.size))

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("places", "reach", "loadings", "diagonal", "precision")}

    @property
    def is_dense(self) -> bool:
        return False

    def at(self, values: Array) -> "Field":
        return self.places.at(float(values[-1]))

    @abstractmethod
    def precision_values(self) -> Array:
        """W'W, which is left out of `precision`, at the places' `pairs`."""

    @abstractmethod
    def precision_rates(self) -> tuple[Array, float]:
        """Of `precision_values`, and of the log determinant."""

    @abstractmethod
    def rate(self, nodes: Array) -> Array:
        """N u along the last axis, where N = W dK W'."""


class _Exact(Field):
    @cached_property
    def _parts(self) -> tuple[Array, Array]:
        k, rate = (own[0] for own in _among(self.places.points[None], self.places.nu, self.reach))
        lower, failed = lapack.dpotrf(k, lower=True)
        if failed:
            raise np.linalg.LinAlgError("The field's covariance is not positive definite.")
        self._lower = lower
        return lapack.dtrtri(lower, lower=True)[0], rate

    @property
    def whitener(self) -> Array:
        return self._parts[0]

    def _unwhiten(self, values: Array, transpose: bool) -> Array:
        assert self._parts
        return (self._lower.T if transpose else self._lower) @ values

    @cached_property
    def _inverse(self) -> Array:
        lower = lapack.dlauum(self.whitener, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def precision_values(self) -> Array:
        return self._inverse[self.places.pairs[:2]]

    def precision_rates(self) -> tuple[Array, float]:
        # Through W and not K⁻¹, whose products would lose twice as many digits.
        middle = blas.dtrmm(1.0, self.whitener, blas.dtrmm(1.0, self.whitener, self._parts[1], lower=1).T, lower=1)
        half = blas.dtrmm(1.0, self.whitener, middle, lower=1, trans_a=1)
        whole = blas.dtrmm(-1.0, self.whitener, half.T, lower=1, trans_a=1)
        return whole[self.places.pairs[:2]], -float(middle.trace())

    def rate(self, nodes: Array) -> Array:
        return nodes @ self.whitener @ self._parts[1] @ self.whitener.T


class _Vecchia(Field):
    @cached_property
    def _rows(self) -> Array:
        """W and its rate at the places' `neighbours`."""
        near = self.places.neighbours
        found, unit = np.empty((2, *near.shape)), np.eye(near.shape[1])
        for start in range(0, len(near), _PIECE):
            own = near[start : start + _PIECE]
            k, rate = _among(self.places.points[own], self.places.nu, self.reach)
            is_used = (own < own[:, :1]) | (unit[0] == 1)
            both = is_used[:, None] & is_used[..., None]
            k, rate = np.where(both, k, unit), rate * both
            column = np.linalg.solve(k, np.broadcast_to(unit[:, :1], (*own.shape, 1)))
            change = -np.linalg.solve(k, rate @ column)
            if not np.all(column[:, 0] > 0):
                raise np.linalg.LinAlgError("The field's covariance is not positive definite.")
            change -= column * change[:, :1] / (2 * column[:, :1])
            found[:, start : start + _PIECE] = (np.array([column, change]) / np.sqrt(column[:, :1]))[..., 0]
        return found

    def _matrix(self, values: Array) -> sparse.csr_array:
        near = self.places.neighbours
        rows = np.repeat(near[:, 0], near.shape[1])
        return sparse.csr_array((values.ravel(), (rows, near.ravel())), (len(near), len(near)))

    @cached_property
    def whitener(self) -> sparse.csr_array:
        return self._matrix(self._rows[0])

    def _summed(self, left: Array, right: Array) -> Array:
        first, second = np.tril_indices(left.shape[1])
        rows, _, which = self.places.pairs
        return np.bincount(which, (left[:, first] * right[:, second]).ravel(), len(rows))

    def precision_values(self) -> Array:
        return self._summed(self._rows[0], self._rows[0])

    def precision_rates(self) -> tuple[Array, float]:
        rows, rates = self._rows
        return self._summed(rows, rates) + self._summed(rates, rows), 2 * float(np.sum(rates[:, 0] / rows[:, 0]))

    def rate(self, nodes: Array) -> Array:
        change = self._matrix(self._rows[1])
        return -along_last(lambda u: change @ self._unwhiten(u, False) + self._unwhiten(change.T @ u, True), nodes)
