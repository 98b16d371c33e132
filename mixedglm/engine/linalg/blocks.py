"""Linear algebra on many small matrices at once, held as (rows, columns, matrices).

In a batch, every array that depends on the response has one more axis in front, which counts the responses.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack

from mixedglm._columns import Columns, SparseColumns
from mixedglm._threads import CHUNK, in_threads
from mixedglm._types import Array, PerResponse

R = TypeVar("R")
# From this size on, a LAPACK call for each matrix beats arithmetic across matrices.
_LARGE = 10
# BLAS is several times faster on a few long rows if they come in pieces that stay in the cache.
_PIECE = 4_096
_FEW_PRODUCTS = 200
_TILE = 256


def _stacked(blocks: Array) -> Array:
    return np.ascontiguousarray(np.moveaxis(blocks, -1, -3))


def _unstacked(matrices: Array) -> Array:
    return np.moveaxis(matrices, -3, -1)


def product(left: Array, right: Array) -> Array:
    """(a, b, matrices) times (b, c, matrices) gives (a, c, matrices)."""
    if left.shape[-2] == 1:
        return left * right
    if left.shape[-2] >= _LARGE:
        return _unstacked(_stacked(left) @ _stacked(right))
    if right.size > CHUNK and left.ndim == right.ndim == 3 and left.shape[-1] == right.shape[-1]:
        result = np.empty((len(left), *right.shape[1:]))
        map_pieces(lambda first, second, out: np.einsum("ijl,jkl->ikl", first, second, out=out), left, right, result)
        return result
    return np.einsum("...ijl,...jkl->...ikl", left, right)


def transposed(blocks: Array) -> Array:
    return blocks.swapaxes(-3, -2)


def copied(rows: Array) -> Array:
    """A copy in floats with contiguous rows. A transposed matrix is read in tiles, which is twice as fast."""
    if rows.strides[1] <= rows.strides[0]:
        return np.array(rows, float, order="C")
    result = np.empty(rows.shape)
    for start in range(0, rows.shape[1], _TILE):
        result[:, start : start + _TILE] = rows[:, start : start + _TILE]
    return result


def diagonal(matrix: Array) -> Array:
    """From (..., k, k) to (..., k)."""
    return matrix.diagonal(0, -2, -1)


def matvec(matrix: Columns, vector: Array) -> Array:
    """(..., a, b) times (..., b) gives (..., a)."""
    return matrix @ vector if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]


def vecdot(left: Array, right: Array) -> PerResponse:
    """The sum of products along the last axis."""
    return left @ right if left.ndim == 1 else (left[..., None, :] @ right[..., None])[..., 0, 0]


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
    """One (a, b) matrix times (b, ...) gives (a, ...). A matrix for each response takes (b, columns, levels)."""
    if matrix.ndim > 2:
        if matrix.shape[1:] == (1, 1):
            return matrix[..., None] * blocks
        return (matrix @ blocks.reshape(*blocks.shape[:-2], -1)).reshape(*matrix.shape[:2], *blocks.shape[-2:])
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
    if left.ndim > 2:
        # A copy keeps BLAS from its symmetric product, which is slow at these shapes.
        return left @ (right.copy() if left is right and left.shape[-2] > 1 else right).swapaxes(-1, -2)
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
    if left.ndim > 2:
        half = premultiply(left, blocks)
        return right[..., None] * half if right.shape[1:] == (1, 1) else right[:, None] @ half
    if left.size == right.size == 1:
        return left.item() * right.item() * blocks
    return right @ premultiply(left, blocks)


def whitener(blocks: Array) -> tuple[Array, Array]:
    """L⁻¹ as (q, q, matrices) and log|LL'| as (matrices,), where LL' = I + block is the Cholesky factorisation."""
    size = blocks.shape[-2]
    if size >= _LARGE:
        root = np.linalg.cholesky(_stacked(blocks) + np.eye(size))
        return _unstacked(np.linalg.inv(root)), 2 * np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum(-1)
    inverse, logs = np.zeros(blocks.shape), []
    for j in range(size):
        pivot = blocks[..., j, j, :] + 1
        if j:
            row = product(inverse[..., :j, :j, :], blocks[..., :j, j : j + 1, :])
            pivot -= product(transposed(row), row)[..., 0, 0, :]
        if not pivot.min() > 0:
            raise np.linalg.LinAlgError("A block is not positive definite.")
        np.divide(1, np.sqrt(pivot), out=inverse[..., j, j, :])
        if j:
            rest = product(transposed(row), inverse[..., :j, :j, :])
            inverse[..., j : j + 1, :j, :] = rest * -inverse[..., j : j + 1, j : j + 1, :]
        logs.append(np.log(pivot))
    return inverse, sum(logs[1:], logs[0])


def inverse_cholesky(matrix: Array) -> tuple[Array, Array] | None:
    """The inverse of the upper Cholesky factor of (..., k, k), and that factor's diagonal; None if it has none."""
    if matrix.ndim == 2:
        upper, failed = lapack.dpotrf(matrix)
        return None if failed else (lapack.dtrtri(upper)[0], upper.diagonal())
    size = matrix.shape[-1]
    if size >= 2 * _LARGE:
        each = [own for own in map(inverse_cholesky, matrix) if own]
        if len(each) < len(matrix):
            return None
        return np.array([inverse for inverse, _ in each]), np.array([pivots for _, pivots in each])
    # Elimination on [matrix I], with the responses along the last axis, turns it into [U U'⁻¹].
    work = np.zeros((size, 2 * size, len(matrix)))
    work[:, :size] = np.moveaxis(matrix, 0, -1)
    for j in range(size):
        if not work[j, j].min() > 0:
            return None
        work[j, size + j] = 1
        row = work[j, j : size + j + 1]
        row /= np.sqrt(work[j, j])
        work[j + 1 :, j + 1 : size + j + 1] -= row[1 : size - j, None] * row[1:]
    return np.ascontiguousarray(work[:, size:].T), np.ascontiguousarray(work[:, :size].diagonal())


def pair_moments(blocks: Array) -> Array:
    """From (a, b, ...) blocks H to the sum over them of H[i, k] H[j, n], with a row for ij and a column for kn."""
    a, b = blocks.shape[:2]
    flat = blocks.reshape(a * b, -1)
    return row_products(flat, flat).reshape(a, b, a, b).transpose(0, 2, 1, 3).reshape(a * a, b * b)
