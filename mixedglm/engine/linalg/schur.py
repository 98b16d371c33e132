"""Storage and factorisation of the Schur complement S, which is held as a flat array of its lower triangle."""

from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from mixedglm import _limits
from mixedglm._threads import threads_for_matrix
from mixedglm._types import Array

ADVICE = "Drop a crossed factor or its slopes, merge its rare levels, or use solver='iterative'."
# A fixed rate, not a measured one, so that the choice of a solver is the same on every machine.
FLOPS = 4e10


class TooSlow(Exception):
    """An exact factorisation would take longer than it was allowed."""


def check_seconds(seconds: float, most: float) -> None:
    if seconds > most:
        raise TooSlow


def dense_seconds(size: int) -> float:
    """For a Cholesky factor and its inverse."""
    return float(size) ** 3 / FLOPS


class SchurFactor(Protocol):
    logdet: float

    def solve(self, right: Array) -> Array:
        """S⁻¹ times a (size, columns) array."""

    def invert(self) -> Array:
        """The inverse, in the storage of the matrix."""


class Schur(Protocol):
    length: int
    seconds: float

    def locate(self, rows: Array, columns: Array) -> Array:
        """Where entries with row >= column are stored. The storage goes row by row."""

    def row_sums(self, values: Array) -> Array:
        """Of the whole symmetric matrix whose lower triangle is stored in `values`."""

    def factor(self, values: Array) -> SchurFactor:
        """Factorise, with leave to overwrite `values`."""


class DenseSchur:
    COPIES = 5

    def __init__(self, size: int) -> None:
        self.size, self.length, self.seconds = size, size * size, dense_seconds(size)
        _limits.check_memory(f"Crossing {size:,} random effects with another factor", self.COPIES * self.length, ADVICE)

    def locate(self, rows: Array, columns: Array) -> Array:
        return rows * self.size + columns

    def row_sums(self, values: Array) -> Array:
        lower = values.reshape(self.size, self.size)
        return lower.sum(0) + lower.sum(1) - lower.diagonal()

    def factor(self, values: Array) -> SchurFactor:
        return DenseFactor(values.reshape(self.size, self.size))


class DenseFactor:
    def __init__(self, lower: Array) -> None:
        with threads_for_matrix(len(lower)):
            self.upper, failed = lapack.dpotrf(lower.T, overwrite_a=True, clean=False)
        if failed:
            raise np.linalg.LinAlgError("The Schur complement is not positive definite.")
        self.logdet = 2 * np.log(self.upper.diagonal()).sum()

    def solve(self, right: Array) -> Array:
        return lapack.dpotrs(self.upper, right)[0]

    def invert(self) -> Array:
        with threads_for_matrix(len(self.upper)):
            return lapack.dpotri(self.upper)[0].T.ravel()
