"""Products with the blocks between two crossed factors, as sparse matrices over the cells in which their levels meet.

Vectors here are (q, levels, columns) arrays, so that the numbers of one level lie together in memory.
"""

import math
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mixedglm._threads import in_threads
from mixedglm._types import Array
from mixedglm.engine.linalg.cells import Cells, with_data

# Numbers that are gathered at once.
_PIECE = 2**16
# Cells that are squared at once.
_RUN = 2**18
# With this many cells, threads share the columns. Blocks of under four are slower than single columns.
_MANY_CELLS = 200_000


class Link(NamedTuple):
    """Each cell's level of the two factors. Cells are sorted by the first level, then by the second."""

    first: Cells
    second: Cells


class SparseLink:
    """A link as a sparse matrix, with a row for each level of the first factor. `blocks` are (q_f, q_g, cells)."""

    def __init__(self, link: Link) -> None:
        first, second = link
        pointers = np.concatenate([[0], np.cumsum(first.counts)]).astype(np.int32)
        present = np.ones(len(first.codes), bool)
        self._rows = sparse.csr_array((present, second.codes.astype(np.int32), pointers), (first.size, second.size))
        self._columns = self._rows.T

    def _matrix(self, values: Array, transpose: bool) -> sparse.csr_array | sparse.csc_array:
        return with_data(self._columns if transpose else self._rows, np.ascontiguousarray(values))

    def times(self, blocks: Array, vectors: Array, transpose: bool = False) -> Array:
        """From vectors of the second factor to those of the first; the other way with `transpose`."""
        rows = blocks.swapaxes(0, 1) if transpose else blocks
        matrices = [[self._matrix(values, transpose) for values in row] for row in rows]
        columns = vectors.shape[-1]
        result = np.empty((len(rows), self._rows.shape[transpose], columns))

        def multiply(chosen: slice) -> None:
            for target, row in zip(result, matrices):
                first, *others = (matrix @ vector[:, chosen] for matrix, vector in zip(row, vectors))
                target[:, chosen] = sum(others, first)

        width = max(columns, 1)
        if len(self._rows.indices) > _MANY_CELLS:
            width = math.ceil(columns / 2)
            width = width if width > 3 else 1
        in_threads(multiply, [slice(start, start + width) for start in range(0, columns, width)])
        return result

    def quadratic_sums(self, blocks: Array, middle: Array, transpose: bool = False) -> Array:
        """For each level of the first factor, the sum over its cells of B C B'; the other way with `transpose`.

        `middle` has the symmetric C for each level of the other factor, as (q, q, levels).
        """
        rows = blocks.swapaxes(0, 1) if transpose else blocks
        result = np.zeros((len(rows), len(rows), self._rows.shape[transpose]))
        for levels, cells, patterns in self._runs:
            own, matrix = rows[..., cells], patterns[transpose]
            target, inner = (result, middle[..., levels]) if transpose else (result[..., levels], middle)
            for a, b in combinations_with_replacement(range(len(rows)), 2):
                for i, j in combinations_with_replacement(range(len(middle)), 2):
                    values = own[a, i] * own[b, j]
                    if i != j:
                        values += own[a, j] * own[b, i]
                    target[a, b] += with_data(matrix, values) @ inner[i, j]
                target[b, a] = target[a, b]
        return result

    @cached_property
    def _runs(self) -> list[tuple[slice, slice, list[Any]]]:
        """Runs of the first factor's levels that stay in the cache, with their cells, pattern and its transpose."""
        pointers, (size, width), runs = self._rows.indptr, self._rows.shape, []
        edges = np.unique([0, *np.searchsorted(pointers, np.arange(0, pointers[-1], max(_RUN, 4 * width))), size])
        for start, stop in pairwise(edges):
            cells = slice(pointers[start], pointers[stop])
            patterns = [sparse.csr_array((stop - start, width)), sparse.csc_array((width, stop - start))]
            for pattern in patterns:
                # The constructors would copy these views.
                pattern.data, pattern.indices = self._rows.data[cells], self._rows.indices[cells]
                pattern.indptr = pointers[start : stop + 1] - cells.start
            runs.append((slice(start, stop), cells, patterns))
        return runs


def products_at(left: Array, right: Array, first: Array, second: Array) -> Array:
    """The blocks of left @ right.T at pairs of levels, as (q_f, q_g, pairs)."""
    result = np.empty((len(left), len(right), len(first)))
    length = max(_PIECE // left.shape[-1], 1)

    def multiply(piece: slice) -> None:
        np.einsum("ink,jnk->ijn", left.take(first[piece], 1), right.take(second[piece], 1), out=result[..., piece])

    in_threads(multiply, [slice(start, start + length) for start in range(0, len(first), length)])
    return result
