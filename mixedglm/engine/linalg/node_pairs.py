"""The map from the cells of two factors to the pairs of their nodes: S to B'SB, and its adjoint C to BCB'."""

from typing import Any

import numpy as np
from scipy import sparse

from mixedglm import _limits
from mixedglm._types import Array

ADVICE = "Give the relationship in a sparse form, or drop levels without records."


class SparsePairs:
    """`first` and `second` have each cell's levels, and `rows` and `columns` each pair's nodes."""

    def __init__(self, left: Any, right: Any, first: Array, second: Array) -> None:
        left, right = left[first], right[second]
        widths = np.diff(right.indptr)
        counts = np.diff(left.indptr) * widths
        _limits.check_memory("Pairing the members of each row", 10.0 * counts.sum(), "Use fewer members.")
        cell = np.repeat(np.arange(len(first)), counts)
        a, b = np.divmod(np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell], widths[cell])
        a, b = a + left.indptr[cell], b + right.indptr[cell]
        keys, pair = np.unique(
            left.indices[a].astype(np.int64) * right.shape[1] + right.indices[b], return_inverse=True
        )
        self.rows, self.columns = np.divmod(keys, right.shape[1])
        self._map = sparse.csr_array((left.data[a] * right.data[b], (pair, cell)), (len(keys), len(first)))

    def to_nodes(self, cells: Array) -> Array:
        return self._map @ cells

    def to_cells(self, pairs: Array) -> Array:
        return self._map.T @ pairs


class DensePairs:
    """Where either B is dense, every pair of nodes meets."""

    def __init__(self, left: Any, right: Any, first: Array, second: Array) -> None:
        self.left, self.right, self.first, self.second = left, right, first, second
        self.shape = left.shape[1], right.shape[1]
        _limits.check_memory("A dense relationship", 12.0 * max(left.shape) * max(right.shape), ADVICE)
        self.rows, self.columns = np.indices(self.shape, np.int32).reshape(2, -1)

    def to_nodes(self, cells: Array) -> Array:
        matrix = sparse.csr_array((cells, (self.first, self.second)), (self.left.shape[0], self.right.shape[0]))
        return np.ravel(self.left.T @ (matrix @ self.right))

    def to_cells(self, pairs: Array) -> Array:
        half = self.left @ pairs.reshape(self.shape)
        if self.left is self.right and np.array_equal(self.first, self.second):
            return np.einsum("ln,ln->l", half, self.right)[self.first]
        return (self.right @ half.T)[self.second, self.first]


def node_pairs(left: Any, right: Any, first: Array, second: Array) -> SparsePairs | DensePairs:
    kind = SparsePairs if sparse.issparse(left) and sparse.issparse(right) else DensePairs
    return kind(left, right, first, second)
