"""A correlation that is given pair by pair, and factorised block by block.

Blocks of one size go together, and those with the same times share one factorisation.
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dtrtri

from mixedglm import _limits
from mixedglm._parameters import complex_step
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Correlation, Whitening, distinct_rows


class Batch(NamedTuple):
    """Blocks of one size. `rows` is (blocks, size), and `examples` has the rows of one block of each pattern."""

    rows: Array
    examples: Array
    pattern: Array
    frequency: Array


class Dense(Correlation):
    """A subclass gives `correlate`. Derivatives come from complex steps."""

    advice = "Use ar1, car1 or arma, whose cost is linear in the rows."

    def features(self) -> list[Array]:
        """What orders the rows of a block. Two blocks in which these agree have one correlation matrix."""
        return [self.blocks.when]

    @cached_property
    def batches(self) -> list[Batch]:
        blocks = self.blocks
        features = np.column_stack(self.features())
        order, sizes = np.lexsort((*features.T[::-1], blocks.codes)), np.bincount(blocks.codes)
        what = f"A residual correlation in blocks of up to {sizes.max():,} rows"
        _limits.check_memory(what, (8 + 2 * self.size) * float(sizes @ sizes.astype(float)), self.advice)
        starts, batches = np.cumsum(sizes) - sizes, []
        for size in np.unique(sizes[sizes > 0]):
            rows = order[starts[sizes == size, None] + np.arange(size)]
            first, pattern, frequency = distinct_rows(features[rows].reshape(len(rows), -1))
            if len(first) == len(rows):
                first = pattern = np.arange(len(rows))
            batches.append(Batch(rows, rows[first], pattern, frequency))
        return batches

    def matrices(self, x: Array, batch: int) -> Array:
        """Γ for each pattern of a batch, as (patterns, size, size)."""
        rows = self.batches[batch].examples
        return self.between(x, rows[:, :, None], rows[:, None, :])

    def derivatives(self, x: Array, batch: int) -> Array:
        """dΓ, as (coordinates, patterns, size, size)."""
        return complex_step(lambda moved: self.matrices(moved, batch), x)

    def at(self, x: Array) -> Whitening:
        return _DenseWhitening(self, x)


def _inverse_of_lower(lower: Array) -> Array:
    """Of a stack of triangles: one at a time if they are few, and otherwise a row of all at a time."""
    count, size, _ = lower.shape
    if count <= 4 * size:
        return np.array([dtrtri(own.T)[0].T for own in lower])
    inverse = np.zeros(lower.shape)
    for row in range(size):
        inverse[:, row, :row] = -np.einsum("pk,pkj->pj", lower[:, row, :row], inverse[:, :row, :row])
        inverse[:, row, row] = 1
        inverse[:, row, : row + 1] /= lower[:, row, row, None]
    return inverse


def _multiply(matrices: Array, batch: Batch, vectors: Array, transpose: bool = False) -> Array:
    """Each block's (columns, size) part of `vectors` by its pattern's matrix."""
    matrices = matrices if transpose else matrices.swapaxes(1, 2)
    if len(matrices) == 1:
        return (vectors.reshape(-1, vectors.shape[-1]) @ matrices[0]).reshape(vectors.shape)
    return vectors @ (matrices if len(matrices) == len(vectors) else matrices[batch.pattern])


class _DenseWhitening(Whitening):
    """For each batch, `roots` has the Cholesky factors of its patterns and `inverses` their T."""

    def __init__(self, correlation: Dense, x: Array) -> None:
        self.correlation, self.batches, self.x = correlation, correlation.batches, x.copy()
        self.roots = [np.linalg.cholesky(correlation.matrices(x, at)) for at in range(len(self.batches))]
        self.inverses = list(map(_inverse_of_lower, self.roots))
        self.logdet = 2 * sum(
            batch.frequency @ np.log(np.diagonal(root, axis1=1, axis2=2)).sum(1)
            for batch, root in zip(self.batches, self.roots)
        )

    @cached_property
    def derivatives(self) -> list[Array]:
        return [self.correlation.derivatives(self.x, at) for at in range(len(self.batches))]

    def _apply(self, matrices: list[Array], vectors: Array, transpose: bool) -> Iterator[Array]:
        """For each batch, as (blocks, columns, size)."""
        for own, batch in zip(matrices, self.batches):
            yield _multiply(own, batch, vectors.take(batch.rows, 1).swapaxes(0, 1), transpose)

    def _joined(self, parts: Iterable[Array], shape: tuple[int, ...]) -> Array:
        result = np.empty(shape)
        for part, batch in zip(parts, self.batches):
            result[:, batch.rows] = part.swapaxes(0, 1)
        return result

    def whiten(self, vectors: Array, transpose: bool = False) -> Array:
        return self._joined(self._apply(self.inverses, vectors, transpose), vectors.shape)

    def colour(self, vectors: Array, transpose: bool = False) -> Array:
        return self._joined(self._apply(self.roots, vectors, transpose), vectors.shape)

    def sensitivity(self, vectors: Array, direction: Array) -> Array:
        return next(iter(self.sensitivities(vectors, direction[None])))

    def sensitivities(self, vectors: Array, directions: Array) -> Iterable[Array]:
        duals = list(self._apply(self.inverses, vectors, True))
        for direction in directions:
            parts = (
                _multiply(inverse, batch, _multiply(np.tensordot(direction, rates, 1), batch, dual))
                for inverse, batch, rates, dual in zip(self.inverses, self.batches, self.derivatives, duals)
            )
            yield self._joined(parts, vectors.shape)

    def gradient(self, left: Array, right: Array) -> Array:
        total = np.zeros(len(self.x))
        duals = self._apply(self.inverses, left, True), self._apply(self.inverses, right, True)
        for batch, inverse, rates, first, second in zip(self.batches, self.inverses, self.derivatives, *duals):
            precision = batch.frequency[:, None, None] * (inverse.swapaxes(1, 2) @ inverse)
            total += np.tensordot(rates, precision - _moments(batch, first, second), 3)
        return total


def _moments(batch: Batch, first: Array, second: Array) -> Array:
    """first'second, summed over the blocks of each pattern."""
    if len(batch.frequency) == 1:
        return np.tensordot(first, second, ([0, 1], [0, 1]))[None]
    by_block, count = first.swapaxes(1, 2) @ second, len(first)
    if len(batch.frequency) == count:
        return by_block
    members = sparse.csc_array((np.ones(count), batch.pattern, np.arange(count + 1)))
    return (members @ by_block.reshape(count, -1)).reshape(-1, *by_block.shape[1:])
