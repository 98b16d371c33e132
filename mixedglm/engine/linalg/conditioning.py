"""Orthonormal versions XB of design columns, which is what lets a timestamp be a predictor.

`columns` is always X', as (columns, rows).
"""

from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mixedglm._columns import Columns, SparseColumns
from mixedglm._threads import threads_for_model
from mixedglm._types import Array
from mixedglm.engine.linalg.blocks import premultiply_into, row_products

_CHUNK = 2**14


@dataclass(frozen=True)
class Basis:
    """`matrix.T @ columns[independent]` has mean square one and no cross-products.

    `null` has a combination of all columns that is zero for each column that is not among the `independent` ones.
    """

    independent: Array
    matrix: Array
    null: Array


def _is_well_conditioned(upper: Array) -> bool:
    return bool(np.all(upper.diagonal() ** 2 > 1e-6 * np.einsum("ij,ij->j", upper, upper)))


def qr_triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def triangle(columns: Columns) -> Array:
    """The upper triangle R for which R'R holds the columns' mean products. QR takes over where Cholesky is inexact."""
    size, rows = columns.shape
    if isinstance(columns, SparseColumns):
        if (settled := columns.settled) is not None:
            return _signed_triangle((settled.mix @ settled.root).T) / np.sqrt(rows)
        columns = np.asarray(columns)
    # BLAS keeps a small product on one thread by itself, and asking would cost more than the product.
    threads = threads_for_model(size) if size * columns.size > 10_000 else nullcontext()
    with np.errstate(over="ignore", invalid="ignore"), threads:
        upper, failed = lapack.dpotrf(row_products(columns, columns) / rows)
        if not failed and _is_well_conditioned(upper):
            return upper
    step = max(_CHUNK, 4 * size)
    parts = [qr_triangle(columns[:, start : start + step].T) for start in range(0, rows, step)]
    return merge_triangles(parts) / np.sqrt(rows)


def merge_triangles(parts: list[Array]) -> Array:
    """The triangle of all rows, from those of some parts of them."""
    size = parts[0].shape[1]
    return _signed_triangle(np.concatenate([*parts, np.zeros((size, size))]))


def _signed_triangle(matrix: Array) -> Array:
    """Square, with no negative entry on its diagonal."""
    upper = qr_triangle(matrix)
    upper = np.pad(upper, ((0, upper.shape[1] - len(upper)), (0, 0)))
    return upper * np.where(upper.diagonal() < 0, -1, 1)[:, None]


def conditioned(basis: Array, columns: Columns) -> Columns:
    """basis.T @ columns. Sparse ones stay so, unless their cross-products would then be inexact."""
    if isinstance(columns, SparseColumns):
        settled = columns.settled
        return basis.T @ columns if settled is None else SparseColumns(basis.T @ settled.mix, settled.stored)
    return premultiply_into(np.empty((basis.shape[1], columns.shape[1])), basis.T, columns)


def find_basis(columns: Columns) -> Basis:
    """Of columns that determine one another, the later ones are dropped."""
    size = len(columns)
    if not size:
        return Basis(np.empty(0, np.intp), np.empty((0, 0)), np.empty((0, 0)))
    upper = triangle(columns)
    if _is_well_conditioned(upper):
        return Basis(np.arange(size), lapack.dtrtri(upper)[0], np.empty((size, 0)))
    return basis_from_triangle(upper, columns @ np.full(columns.shape[1], 1 / columns.shape[1]))


def basis_from_triangle(upper: Array, means: Array) -> Basis:
    """`upper.T @ upper` holds the columns' mean products."""
    size = upper.shape[1]
    norms = np.linalg.norm(upper, axis=0)
    # Judging a column against its spread, not its size, keeps one with a far origin.
    cutoffs = np.maximum(1e-7 * np.sqrt(np.maximum(norms**2 - means**2, 0)), 1e-12 * norms)
    axes = np.empty((size, len(upper)))
    independent: list[int] = []
    for at in range(size):
        # Gram-Schmidt, twice over for accuracy.
        rest = upper[:, at]
        known = axes[: len(independent)]
        for _ in range(2):
            rest = rest - (known @ rest) @ known
        length = np.linalg.norm(rest)
        if length > cutoffs[at]:
            axes[len(independent)] = rest / length
            independent.append(at)
    reduced = axes[: len(independent)] @ upper
    matrix = lapack.dtrtri(np.triu(reduced[:, independent]))[0] if independent else np.empty((0, 0))
    dropped = np.setdiff1d(np.arange(size), independent)
    null = np.eye(size)[:, dropped]
    null[independent] = -matrix @ reduced[:, dropped]
    null[np.abs(null) * norms[:, None] < 1e-9 * norms[dropped]] = 0
    null[dropped, np.arange(len(dropped))] = 1
    return Basis(np.array(independent, np.intp), matrix, null)
