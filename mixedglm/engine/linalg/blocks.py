"""Linear algebra on many small matrices at once. The first two axes are the matrix; the rest count the matrices."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from mixedglm._columns import Columns, SparseColumns
from mixedglm._threads import CHUNK, in_threads
from mixedglm._types import Array

R = TypeVar("R")
# From this size on, a LAPACK call for each matrix beats arithmetic across matrices.
_LARGE = 10
# BLAS is several times faster on a few long rows if they come in pieces that stay in the cache.
_PIECE = 4_096
_FEW_PRODUCTS = 200


def _stacked(blocks: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(blocks, (0, 1), (-2, -1)))


def _unstacked(matrices: Array) -> Array:
    return np.moveaxis(matrices, (-2, -1), (0, 1))


def product(left: Array, right: Array) -> Array:
    """(a, b, ...) times (b, c, ...) gives (a, c, ...)."""
    if left.shape[1] == 1:
        return left * right
    if left.shape[1] >= _LARGE:
        return _unstacked(_stacked(left) @ _stacked(right))
    if right.size > CHUNK and left.ndim == right.ndim == 3 and left.shape[-1] == right.shape[-1]:
        result = np.empty((len(left), *right.shape[1:]))
        map_pieces(lambda first, second, out: np.einsum("ijl,jkl->ikl", first, second, out=out), left, right, result)
        return result
    return np.einsum("ij...,jk...->ik...", left, right)


def transposed(blocks: Array) -> Array:
    return blocks.swapaxes(0, 1)


def pieces(*arrays: Array) -> Iterator[list[Array]]:
    """Views of the arrays on stretches of their last axis, short enough for temporaries to stay in the cache."""
    for start in range(0, arrays[0].shape[-1], 2 * _PIECE):
        yield [array[..., start : start + 2 * _PIECE] for array in arrays]


def map_pieces(function: Callable[..., R], *arrays: Array) -> list[R]:
    """`function` of each of the `pieces`, on several threads where they are large enough."""
    if arrays[0].shape[-1] <= 2 * _PIECE:
        return [function(*arrays)]
    if sum(array.size for array in arrays) < CHUNK:
        return [function(*part) for part in pieces(*arrays)]
    return in_threads(lambda part: function(*part), list(pieces(*arrays)))


def solve_whitened(whiteners: Array, vectors: Array) -> Array:
    """(LL')⁻¹v for each level, from L⁻¹ as (q, q, levels) and v as (q, columns, levels)."""
    result = np.empty(vectors.shape)
    for inverse_root, piece, target in pieces(whiteners, vectors, result):
        target[...] = product(transposed(inverse_root), product(inverse_root, piece))
    return result


def premultiply(matrix: Array, blocks: Array) -> Array:
    """One (a, b) matrix times (b, ...) gives (a, ...)."""
    if matrix.size == 1:
        return matrix.item() * blocks
    flat = blocks.reshape(len(blocks), -1)
    if not _in_pieces(matrix.size, flat.shape[1]):
        return (matrix @ flat).reshape(len(matrix), *blocks.shape[1:])
    return premultiply_into(np.empty((len(matrix), *blocks.shape[1:])), matrix, flat)


def premultiply_into(target: Array, matrix: Array, rows: Array) -> Array:
    """Write matrix @ rows into `target`, which must be contiguous."""
    length = rows.shape[1]
    flat = target.reshape(len(matrix), length)
    whole = length // _PIECE * _PIECE if _in_pieces(matrix.size, length) else 0
    if whole:
        source, result = _cut(rows), _cut(flat)
        in_threads(lambda run: np.matmul(matrix, source[run], out=result[run]), _runs(source, result))
    np.matmul(matrix, rows[:, whole:], out=flat[:, whole:])
    return target


def _cut(rows: Array) -> Array:
    """A view of the whole pieces of long rows, as (pieces, rows, piece)."""
    return rows[:, : rows.shape[1] // _PIECE * _PIECE].reshape(len(rows), -1, _PIECE).swapaxes(0, 1)


def _runs(first: Array, second: Array) -> list[slice]:
    """Runs of the pieces of two `_cut` arrays, each enough for a thread."""
    step = 1 + 2 * CHUNK // (first[0].size + second[0].size)
    return [slice(start, start + step) for start in range(0, len(first), step)]


def _in_pieces(products: int, length: int) -> bool:
    return length > 4 * _PIECE and 1 < products <= _FEW_PRODUCTS


def row_products(left: Columns, right: Columns) -> Array:
    """left @ right.T, for long rows."""
    if isinstance(left, SparseColumns):
        return left.products(right)
    if isinstance(right, SparseColumns):
        return right.products(left).T
    if not _in_pieces(len(left) * len(right), left.shape[1]):
        return left @ right.T
    if left is right:
        # Without its first row this is no symmetric product, for which BLAS has no fast path at this shape.
        rest = row_products(left[1:], right)
        return np.vstack([np.append(left[0] @ left[0], rest[:, 0]), rest])
    whole = left.shape[1] // _PIECE * _PIECE
    first, second = _cut(left), _cut(right).swapaxes(1, 2)
    parts = in_threads(lambda run: first[run] @ second[run], _runs(first, second))
    return np.concatenate(parts).sum(0) + left[:, whole:] @ right[:, whole:].T


def congruence(left: Array, blocks: Array, right: Array) -> Array:
    """left @ block @ right.T for each block."""
    if left.size == right.size == 1:
        return left.item() * right.item() * blocks
    return right @ premultiply(left, blocks)


def whitener(blocks: Array) -> tuple[Array, Array]:
    """L⁻¹ as (q, q, ...) and log|LL'| as (...), where LL' = I + block is the Cholesky factorisation."""
    size = len(blocks)
    if size >= _LARGE:
        root = np.linalg.cholesky(_stacked(blocks) + np.eye(size))
        return _unstacked(np.linalg.inv(root)), 2 * np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
    inverse = np.zeros(blocks.shape)
    pivots = np.empty(blocks.shape[1:])
    for j in range(size):
        np.add(blocks[j, j], 1, out=pivots[j])
        if j:
            row = product(inverse[:j, :j], blocks[:j, j : j + 1])
            pivots[j] -= product(transposed(row), row)[0, 0]
        if not pivots[j].min() > 0:
            raise np.linalg.LinAlgError("A block is not positive definite.")
        np.divide(1, np.sqrt(pivots[j]), out=inverse[j, j])
        if j:
            inverse[j, :j] = product(transposed(row), inverse[:j, :j])[0] * -inverse[j, j]
    return inverse, np.log(pivots).sum(0)
