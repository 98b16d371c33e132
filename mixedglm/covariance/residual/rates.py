"""Sums of products of N = T dR T', over all of a residual covariance's coordinates at once.

Vectors are whitened, and are the rows of a (columns, rows) array. `left` and `right` are two such arrays whose product
left'right is symmetric within each block.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from mixedglm._codes import positions_within
from mixedglm._types import Array
from mixedglm.covariance.residual.base import distinct_rows
from mixedglm.covariance.residual.combined import Residual, ResidualWhitening
from mixedglm.covariance.residual.general import GeneralWhitening

# The most numbers in the N of a chunk of patterns.
_CHUNK = 2**20


class Rates:
    """For any residual covariance, by a pass over the rows for each coordinate."""

    def __init__(self, residual: Residual, whitening: ResidualWhitening) -> None:
        self.residual, self.whitening, self.units = residual, whitening, np.eye(whitening.size)

    def _images(self, vectors: Array, directions: Array) -> Iterator[Array]:
        return (self.whitening.sensitivities(vectors, direction[None])[0] for direction in directions)

    def forms(self, vectors: Array) -> Array:
        """v'Nv for each coordinate, as (coordinates, columns, columns)."""
        inner = self.whitening.inner
        dual, coloured = (inner.whiten(vectors, transpose=True), inner.colour(vectors)) if inner else (vectors, vectors)
        forms = np.empty((len(self.units), len(vectors), len(vectors)))
        for target, column in zip(forms, self.whitening.columns):
            rows = np.flatnonzero(column)
            half = dual[:, rows] * column[rows] @ coloured[:, rows].T
            target[...] = half + half.T
        if inner:
            forms[self.residual.split :] = self._correlation_forms(vectors)
        return forms

    def _correlation_forms(self, vectors: Array) -> Array:
        return np.array([image @ vectors.T for image in self._images(vectors, self.units[self.residual.split :])])

    def squares(self, vectors: Array, directions: Array) -> Array:
        """v'NNv, summed over the rows of `directions`, as (columns, columns)."""
        return sum((image @ image.T for image in self._images(vectors, directions)), np.zeros(2 * (len(vectors),)))

    def pair_traces(self, left: Array, right: Array) -> Array:
        """tr(NN) - 2 tr(left NN right') for each pair of coordinates."""

        def images(vector: Array) -> Array:
            return self.whitening.sensitivities(vector[None], self.units)[:, 0]

        correlation = self.residual.correlation
        position = np.zeros(left.shape[1], np.intp)
        if correlation is not None:
            position = positions_within(correlation.blocks.codes)
        # N is block diagonal, so one probe serves a position in all blocks.
        probed = (images((position == at).astype(float)) for at in range(position.max() + 1))
        total = sum((image @ image.T for image in probed), np.zeros(self.units.shape))
        for first, second in zip(left, right):
            own = images(first)
            total -= 2 * own @ (own if np.array_equal(first, second) else images(second)).T
        return (total + total.T) / 2


class PatternRates(Rates):
    """For a correlation for each pair of visits. Blocks with the same visits and the same variance model share N.

    `scaling` has the variance model's columns for each such pattern, as (patterns, coordinates, visits).
    """

    def __init__(self, residual: Residual, whitening: ResidualWhitening, inner: GeneralWhitening) -> None:
        super().__init__(residual, whitening)
        self.inner, self.general = inner, inner.correlation

    @cached_property
    def _patterns(self) -> tuple[Array, Array, Array, Array]:
        """Each block's pattern; and each pattern's count, pattern of visits alone, and `scaling`."""
        columns = self.general.pad(self.whitening.columns)
        first, codes, counts = distinct_rows(np.column_stack([self.general.pattern, columns.reshape(len(columns), -1)]))
        return codes, counts, self.general.pattern[first], columns[first].transpose(0, 2, 1)

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        """A run of patterns and their N, as (patterns, coordinates, visits, visits)."""
        _, counts, visits, scaling = self._patterns
        step = max(_CHUNK // (len(self.units) * self.general.visits**2), 1)
        for start in range(0, len(counts), step):
            run = slice(start, start + step)
            inverse, root = self.inner.inverse[visits[run], None], self.inner.root[visits[run], None]
            half = inverse * scaling[run, :, None] @ root
            of_correlations = inverse @ self.inner.derivatives @ inverse.swapaxes(2, 3)
            yield run, np.concatenate([half + half.swapaxes(2, 3), of_correlations], axis=1)

    def _remainders(self, left: Array, right: Array, weight: float) -> Array:
        """I - `weight` left'right, summed over the blocks of each pattern."""
        codes, counts, visits, _ = self._patterns
        by_block = self.general.pad(left) @ self.general.pad(right).transpose(0, 2, 1)
        members = sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))
        sums = (members @ by_block.reshape(len(codes), -1)).reshape(-1, *by_block.shape[1:])
        identity = self.general.present[visits] * np.eye(self.general.visits)
        return counts[:, None, None] * identity - weight * (sums + sums.transpose(0, 2, 1)) / 2

    def _correlation_forms(self, vectors: Array) -> Array:
        dual, half = self.inner.dual(vectors), np.zeros((self.general.size, len(vectors), len(vectors)))
        for visit in range(1, self.general.visits):
            moments = dual[:, :visit].reshape(len(dual), -1).T @ dual[:, visit]
            half += np.tensordot(self.inner.derivatives[:, visit, :visit], moments.reshape(visit, *half.shape[1:]), 1)
        return half + half.transpose(0, 2, 1)

    def squares(self, vectors: Array, directions: Array) -> Array:
        visits, parts = self.general.visits, []
        for _, rates in self._chunks():
            along = (directions @ rates.reshape(*rates.shape[:2], -1)).reshape(len(rates), -1, visits)
            parts.append(along.transpose(0, 2, 1) @ along)
        padded = self.general.pad(vectors)
        return np.tensordot(padded, np.concatenate(parts)[self._patterns[0]] @ padded, ([0, 1], [0, 1]))

    def pair_traces(self, left: Array, right: Array) -> Array:
        remainders, total = self._remainders(left, right, 2), np.zeros(self.units.shape)
        for run, rates in self._chunks():
            total += np.tensordot(rates @ remainders[run, None], rates, ([0, 2, 3], [0, 2, 3]))
        return (total + total.T) / 2

    def curvature(self, left: Array, right: Array) -> Array:
        """tr(N₂) - tr(left N₂ right') for each pair of coordinates, where N₂ has R's second derivative for dR."""
        _, _, visits, scaling = self._patterns
        inverse, x = self.inner.inverse[visits], self.inner.x
        gradients = inverse.transpose(0, 2, 1) @ self._remainders(left, right, 1) @ inverse
        weighted = gradients * self.general.matrix(x)
        weighted += weighted.sum(2, keepdims=True) * np.eye(self.general.visits)
        of_scales = 2 * np.tensordot(scaling @ weighted, scaling, ([0, 2], [0, 2]))
        mixed = 2 * np.tensordot(
            np.einsum("paj,pjk->ajk", scaling, gradients), self.inner.derivatives, ([1, 2], [1, 2])
        )
        return np.block([[of_scales, mixed], [mixed.T, self.general.curvature(x, gradients.sum(0))]])


def rates_of(residual: Residual, whitening: ResidualWhitening) -> Rates:
    if isinstance(whitening.inner, GeneralWhitening) and not residual.variances.functions:
        return PatternRates(residual, whitening, whitening.inner)
    return Rates(residual, whitening)
