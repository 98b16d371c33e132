"""The conditional variance z'Cz of the random part of each row, which predictions need."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedglm._types import Array
from mixedglm.engine.linalg.iterative import iterative_seconds
from mixedglm.engine.linalg.system import Factorization

# Variances from probes are checked on this many rows, and kept if their typical relative error is below this.
_CHECKED = 16
_ERROR = 0.02
# Otherwise every row is solved for, unless that should take longer than this.
_SOLVING_SECONDS = 60.0
_NUMBERS_IN_SOLVE = 2**21


class RowEffects(NamedTuple):
    """A term's part of z: (q, rows) `columns` for some `effects` of a `factor`, at the levels `codes`."""

    factor: int
    effects: slice
    codes: Array
    columns: Array


class RowMatrix(NamedTuple):
    """A part of z for one `effect` of a `factor`, as (rows, levels)."""

    factor: int
    effect: int
    matrix: sparse.csr_array


def solved_variances(factor: Factorization, parts: Sequence[RowMatrix]) -> Array:
    """With one solve for each row."""
    pattern, found = factor.pattern, np.zeros(parts[0].matrix.shape[0])
    step = max(_NUMBERS_IN_SOLVE // int(np.dot(pattern.effects, pattern.levels)), 4)
    for start in range(0, len(found), step):
        chunk = slice(start, min(start + step, len(found)))
        z = [np.zeros((q, chunk.stop - start, levels)) for q, levels in zip(pattern.effects, pattern.levels)]
        for f, effect, matrix in parts:
            z[f][effect] += matrix[chunk].toarray()
        scaled = factor.scale(pattern.gather(z))
        found[chunk] = sum(np.einsum("qkl,qkl->k", *pair) for pair in zip(scaled, factor.solve(scaled)))
    return found


def row_variances(factor: Factorization, terms: Sequence[RowEffects], size: int) -> tuple[Array, float]:
    """Also their typical relative error, if it is large and too costly to remove; otherwise zero."""
    variance = np.zeros(size)
    for at, first in enumerate(terms):
        for second in terms[at:]:
            block = factor.sharpened.covariance_at(first.factor, second.factor, first.codes, second.codes)
            block, orders = block[first.effects, second.effects], 1 if first is second else 2
            variance += orders * np.einsum("in,ijn,jn->n", first.columns, block, second.columns)
    return _checked(factor, terms, variance) if factor.logdet_error else (variance, 0.0)


def _checked(factor: Factorization, terms: Sequence[RowEffects], variance: Array) -> tuple[Array, float]:
    """With weakly connected levels z'Cz is a small difference of large terms, which magnifies the probes' errors."""
    rows = np.flatnonzero(variance)
    if not len(rows):
        return variance, 0.0
    sample = np.random.default_rng(0).choice(rows, min(len(rows), _CHECKED), replace=False)
    error = float(np.sqrt(np.mean((variance[sample] / _solved(factor, terms, sample) - 1) ** 2)))
    if error > _ERROR:
        if iterative_seconds(factor.pattern, 0, len(rows), factor.steps) > _SOLVING_SECONDS:
            return variance, error
        variance[rows] = _solved(factor, terms, rows)
    return variance, 0.0


def _solved(factor: Factorization, terms: Sequence[RowEffects], rows: Array) -> Array:
    """With one solve for each of these rows."""
    shapes = list(zip(factor.pattern.effects, factor.pattern.levels))
    step, found = max(_NUMBERS_IN_SOLVE // sum(q * levels for q, levels in shapes), 4), []
    for start in range(0, len(rows), step):
        chunk = rows[start : start + step]
        z = [np.zeros((q, len(chunk), levels)) for q, levels in shapes]
        for term in terms:
            z[term.factor][term.effects, np.arange(len(chunk)), term.codes[chunk]] += term.columns[:, chunk]
        scaled = factor.scale(z)
        found.append(sum(np.einsum("qkl,qkl->k", *pair) for pair in zip(scaled, factor.solve(scaled))))
    return np.concatenate(found)
