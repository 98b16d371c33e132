"""The columns of a linear predictor, as a (columns, rows) array or, for wide factors, as `SparseColumns`.

Both have a shape, indexing, products by `@` and weighting of the rows by `*`. `np.asarray` makes either dense.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, lapack

from mixedglm import _limits
from mixedglm._settling import Settled, settle
from mixedglm._types import Array

# The numbers in a dense piece, few enough to stay in the cache.
_PIECE = 2**18


@dataclass(frozen=True, eq=False)
class SparseColumns:
    """The columns `mix @ stored`, of a small dense (columns, m) matrix and a sparse (m, rows) one.

    Contrasts and conditioning would fill the columns in, so they act on `mix` alone.
    """

    mix: Array
    stored: sparse.csr_array

    # An array then leaves `array @ columns` and `array * columns` to this class.
    __array_priority__ = 1.0
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.mix), self.stored.shape[1]

    def __len__(self) -> int:
        return len(self.mix)

    def __iter__(self) -> Iterator[Array]:
        for weights in self.mix:
            used = np.flatnonzero(weights)
            yield weights @ self.stored if 2 * len(used) > len(weights) else weights[used] @ self.stored[used]

    def __getitem__(self, index: Any) -> Any:
        """`[some]` and `[:, rows]` stay sparse, and a single column is dense."""
        if isinstance(index, tuple):
            return SparseColumns(self.mix, self.stored[:, index[1]])[index[0]]
        mix = self.mix[index]
        return mix @ self.stored if mix.ndim == 1 else SparseColumns(mix, self.stored)

    def take(self, rows: Array, axis: int) -> "SparseColumns":
        return self[:, rows] if axis else self[rows]  # type: ignore[no-any-return]

    def __mul__(self, weights: Array | float) -> "SparseColumns":
        """With each row weighted."""
        if np.ndim(weights) == 0:
            return SparseColumns(self.mix * weights, self.stored)
        stored, by_row = self.stored, np.reshape(weights, self.shape[1])
        weighted = sparse.csr_array((stored.data * by_row[stored.indices], stored.indices, stored.indptr), stored.shape)
        return SparseColumns(self.mix, weighted)

    __rmul__ = __mul__

    def __sub__(self, other: "Columns") -> "SparseColumns":
        other = _as_sparse(other)
        return SparseColumns(np.hstack([self.mix, other.mix]), sparse.vstack([self.stored, -other.stored], "csr"))

    def __rsub__(self, other: Array) -> "SparseColumns":
        return _as_sparse(other) - self

    def __matmul__(self, vectors: Array) -> Array:
        return np.asarray(self.mix @ (self.stored @ vectors))

    def __rmatmul__(self, weights: Array) -> Array:
        """Dense combinations of the columns. `combined` keeps them sparse."""
        return weights @ self.mix @ self.stored if weights.ndim == 1 else np.asarray(self.combined(weights))

    def combined(self, matrix: Array) -> "SparseColumns":
        # Transposed twice, which leaves it in the order that `pieces` reads.
        return SparseColumns((self.mix.T @ matrix.T).T, self.stored)

    @cached_property
    def by_row(self) -> sparse.csr_array:
        """`stored`, as (rows, m)."""
        return sparse.csr_array(self.stored.T)

    @cached_property
    def settled(self) -> Settled | None:
        return settle(self.mix, self.stored)

    def __reduce__(self) -> tuple[Any, ...]:
        return SparseColumns, (self.mix, self.stored)

    def products(self, other: "Columns") -> Array:
        """self @ other.T."""
        if isinstance(other, SparseColumns):
            return self.mix @ (self.stored @ other.by_row).toarray() @ other.mix.T
        return self @ other.T

    def pieces(self) -> Iterator[tuple[slice, Array]]:
        """Stretches of the rows, each with its values as (rows, columns)."""
        step, weights = max(_PIECE // max(len(self), 1), 1), np.ascontiguousarray(self.mix.T)
        for start in range(0, self.shape[1], step):
            rows = slice(start, min(start + step, self.shape[1]))
            yield rows, self.by_row[rows] @ weights

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        size, rows = self.shape
        what = f"A dense design matrix of {rows:,} rows and {size:,} columns"
        _limits.check_memory(what, rows * size, "Use fewer columns, or make a large factor a random effect.")
        dense = np.empty(self.shape, dtype)
        for stretch, piece in self.pieces():
            dense[:, stretch] = piece.T
        return dense


Columns: TypeAlias = Array | SparseColumns


def index_type(count: int) -> type[np.signedinteger[Any]]:
    return np.int32 if count < 2**31 else np.int64


def full_rows(values: Array) -> sparse.csr_array:
    """A matrix in which every entry is stored."""
    size, rows = values.shape
    kind = index_type(values.size)
    places = np.tile(np.arange(rows, dtype=kind), size), np.arange(size + 1, dtype=kind) * rows
    return sparse.csr_array((values.ravel(), *places), values.shape)


def by_level(values: Array, codes: Array, levels: int) -> sparse.csr_array:
    """A (levels, rows) matrix with each row's value at its level."""
    kind = index_type(len(codes))
    places = codes.astype(kind), np.arange(len(codes) + 1, dtype=kind)
    return sparse.csc_array((values, *places), (levels, len(codes))).tocsr()


def combined(matrix: Array, columns: Columns) -> Columns:
    """matrix @ columns, which is sparse if they are."""
    return columns.combined(matrix) if isinstance(columns, SparseColumns) else matrix @ columns


def _as_sparse(columns: Columns) -> SparseColumns:
    if isinstance(columns, SparseColumns):
        return columns
    columns = np.atleast_2d(columns)
    return SparseColumns(np.eye(len(columns)), full_rows(columns))


def stacked(parts: Sequence[Columns]) -> Columns:
    """`np.vstack`, which is sparse if any part is."""
    if not any(isinstance(part, SparseColumns) for part in parts):
        return np.vstack(parts)
    own = [_as_sparse(part) for part in parts]
    return SparseColumns(block_diag(*(part.mix for part in own)), sparse.vstack([part.stored for part in own], "csr"))


def by_pieces(columns: Columns) -> Iterator[Array]:
    """The values as (rows, columns), in as many stretches of rows as keep them small."""
    return (piece for _, piece in columns.pieces()) if isinstance(columns, SparseColumns) else iter([columns.T])


def extremes(columns: Columns) -> Array:
    """Each column's least and greatest value, as (2, columns)."""
    ends = np.array([(piece.min(0), piece.max(0)) for piece in by_pieces(columns)])
    return np.array([ends[:, 0].min(0), ends[:, 1].max(0)])


def quadratic_forms(matrix: Array, columns: Columns) -> Array:
    """x' matrix x for each row x, as (rows,). The matrix is symmetric."""
    if not isinstance(columns, SparseColumns):
        return np.sum(matrix @ columns * columns, axis=0)
    used = np.flatnonzero(np.diff(columns.stored.indptr))
    if len(used) < columns.mix.shape[1] // 2:
        columns = SparseColumns(columns.mix[:, used], columns.stored[used])
    upper, failed = lapack.dpotrf(matrix)
    pairs: Iterator[tuple[Array, Array]]
    if failed:
        pairs = zip(by_pieces(columns.combined(matrix)), by_pieces(columns))
    else:
        pairs = ((piece, piece) for piece in by_pieces(columns.combined(upper)))
    return np.concatenate([np.einsum("np,np->n", *pair) for pair in pairs])
