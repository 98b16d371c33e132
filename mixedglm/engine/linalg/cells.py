"""Sums over the rows of each cell, where a cell is a level or a combination of levels."""

import copy
from collections.abc import Iterable
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from mixedglm._threads import CHUNK, in_threads
from mixedglm._types import Array

Matrix = TypeVar("Matrix", sparse.csc_array, sparse.csr_array)
# Below this many rows, setting up anything costs more than it saves.
_FEW_ROWS = 2_000
# Beyond this many, a matrix of indicators is not worth its memory.
_MOST_ROWS = 3_000_000
_LONG_RUN = 16
# Beyond this many vectors, one sparse product beats a pass for each.
_MANY_VECTORS = 32


def with_data(pattern: Matrix, values: Array) -> Matrix:
    """A shallow copy skips the constructor's checks, which can cost as much as a product."""
    matrix = copy.copy(pattern)
    matrix.data = values
    return matrix


class Cells:
    """`codes` has each row's cell, of `size` cells. Rows that are sorted by cell are summed in runs."""

    def __init__(self, codes: Array, size: int) -> None:
        self.codes, self.size = codes, size
        self._starts: Array | None = None
        # Where rows come in long runs but the cells are out of order: where each run starts, and the runs' cells.
        self._runs: tuple[Array, Cells] | None = None
        if len(codes) and np.all(codes[1:] >= codes[:-1]):
            starts = np.flatnonzero(codes[1:] != codes[:-1]) + 1
            if len(starts) == size - 1:
                self._starts = np.concatenate([[0], starts])
        elif len(codes) >= _FEW_ROWS and _LONG_RUN * np.count_nonzero(changes := codes[1:] != codes[:-1]) < len(codes):
            starts = np.concatenate([[0], np.flatnonzero(changes) + 1])
            self._runs = starts, Cells(codes[starts], size)

    @cached_property
    def counts(self) -> Array:
        if self._starts is None:
            return np.bincount(self.codes, minlength=self.size)
        return np.diff(self._starts, append=len(self.codes))

    def sum(self, values: Array) -> Array:
        """From (..., rows) to the sums (..., cells)."""
        if self.size == 1:
            return values.sum(-1, keepdims=True)
        if self._starts is not None:
            return np.add.reduceat(values, self._starts, -1)
        if self._runs is not None:
            return self._runs[1].sum(np.add.reduceat(values, self._runs[0], -1))
        if values.size > _MANY_VECTORS * len(self.codes):
            sums = self._indicators @ values.reshape(-1, len(self.codes)).T
            return np.ascontiguousarray(sums.T).reshape(*values.shape[:-1], self.size)
        if values.ndim > 1:
            sums = np.empty((*values.shape[:-1], self.size))
            for index in np.ndindex(values.shape[:-1]):
                sums[index] = self.sum(values[index])
            return sums
        if not 10 * _FEW_ROWS <= len(self.codes) <= _MOST_ROWS:
            return np.bincount(self.codes, values, self.size)
        return self._indicators @ values

    def sum_products(self, first: Array | None, second: Array) -> Array:
        """`sum(first * second)`, where None stands for one. On many rows it makes one pass and no product."""
        if first is None or len(self.codes) < 10 * _FEW_ROWS or self.size == 1 or second.ndim > 1:
            return self.sum(second if first is None else first * second)
        return self._matrix(first) @ second

    def sum_each(self, first: Array | None, vectors: Iterable[Array], out: Array) -> None:
        """`sum_products` with each of `vectors`, into the rows of `out`."""

        def fill(pair: tuple[Array, Array]) -> None:
            pair[0][...] = self.sum_products(first, pair[1])

        if 2 * len(self.codes) > CHUNK:
            in_threads(fill, list(zip(out, vectors)))
        else:
            for target, vector in zip(out, vectors):
                target[...] = self.sum_products(first, vector)

    @cached_property
    def _pattern(self) -> sparse.csc_array | sparse.csr_array:
        length = len(self.codes)
        rows = np.arange(length + 1, dtype=np.int32)
        present = np.ones(length, bool)
        if self._starts is None:
            return sparse.csc_array((present, self.codes.astype(np.int32), rows), (self.size, length))
        bounds = np.append(self._starts, length).astype(np.int32)
        return sparse.csr_array((present, rows[:-1], bounds), (self.size, length))

    def _matrix(self, values: Array) -> sparse.csc_array | sparse.csr_array:
        return with_data(self._pattern, values.reshape(len(self.codes)))

    @cached_property
    def _indicators(self) -> sparse.csc_array | sparse.csr_array:
        return self._matrix(np.ones(len(self.codes)))

    def expand(self, values: Array) -> Array:
        """From (..., cells) to (..., rows): each row gets its cell's value."""
        return values.take(self.codes, -1, mode="wrap")


def combinations(first: Array, second: Array, sizes: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Each row's combination of two factors, and each combination's level of the first and of the second."""
    keys = np.multiply(first, sizes[1], dtype=np.int64)
    keys += second
    if sizes[0] * sizes[1] <= 8 * len(keys):
        seen = np.zeros(sizes[0] * sizes[1], bool)
        seen[keys] = True
        distinct = np.flatnonzero(seen)
        codes = (np.cumsum(seen) - 1)[keys]
    elif (int(sizes[0]) * int(sizes[1]) * len(keys)).bit_length() < 62:
        distinct, codes = _sort_keys(keys)
    else:
        distinct, codes = np.unique(keys, return_inverse=True)
    return codes, *np.divmod(distinct, sizes[1])


def _sort_keys(keys: Array) -> tuple[Array, Array]:
    """As `np.unique` with its inverse, but several times faster: each row's number rides in its key's low bits.

    It overwrites `keys`.
    """
    bits = len(keys).bit_length()
    keys <<= bits
    keys |= np.arange(len(keys))
    keys.sort()
    rows = keys & (2**bits - 1)
    keys >>= bits
    is_new = np.append(True, keys[1:] != keys[:-1])
    distinct = keys[is_new]
    is_new[0] = False
    keys[rows] = np.cumsum(is_new)
    return distinct, keys
