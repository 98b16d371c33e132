"""Products with the blocks between two crossed factors, as sparse matrices over the cells in which their levels meet.

Vectors here are (q, levels, columns) arrays, so that the numbers of one level lie together in memory.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedglm._threads import in_threads
from mixedglm._types import Array
from mixedglm.engine.linalg.cells import Cells, with_data

# Numbers that are gathered at once.
_PIECE = 2**16
# With this many cells, columns are multiplied one by one, unless this many of their numbers are all that there is:
# a block of columns is faster only while it stays in the cache.
_MANY_CELLS = 200_000
_IN_CACHE = 2**17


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
            width = width if width > 3 and width * self._rows.shape[1] < _IN_CACHE else 1
        in_threads(multiply, [slice(start, start + width) for start in range(0, columns, width)])
        return result

    def quadratic_sums(self, blocks: Array, middle: Array, transpose: bool = False) -> Array:
        """For each level of the first factor, the sum over its cells of B C B'; the other way with `transpose`.

        `middle` has the symmetric C for each level of the other factor, as (q, q, levels).
        """
        rows = blocks.swapaxes(0, 1) if transpose else blocks
        result = np.zeros((len(rows), len(rows), self._rows.shape[transpose]))
        for a, b in combinations_with_replacement(range(len(rows)), 2):
            for i, j in combinations_with_replacement(range(len(middle)), 2):
                values = rows[a, i] * rows[b, j]
                if i != j:
                    values += rows[a, j] * rows[b, i]
                result[a, b] += self._matrix(values, transpose) @ middle[i, j]
            result[b, a] = result[a, b]
        return result


def products_at(left: Array, right: Array, first: Array, second: Array) -> Array:
    """The blocks of left @ right.T at pairs of levels, as (q_f, q_g, pairs)."""
    result = np.empty((len(left), len(right), len(first)))
    length = max(_PIECE // left.shape[-1], 1)

    def multiply(piece: slice) -> None:
        np.einsum("ink,jnk->ijn", left.take(first[piece], 1), right.take(second[piece], 1), out=result[..., piece])

    in_threads(multiply, [slice(start, start + length) for start in range(0, len(first), length)])
    return result
