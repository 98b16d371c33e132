"""The same sparse columns, on stored ones whose cross-products lose few digits.

Cross-products square the condition number, and orthonormal columns are dense. So only the stored columns that are
nearly collinear are replaced, by others of the same span, and `mix` makes up for it.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack, qr
from scipy.linalg.blas import dnrm2

from mixedglm._types import Array

# The least share of its sum of squares that a stored column keeps, given the others.
_LEAST_PIVOT = 1e-4
# What changes no column by this share of its length is rounding.
_ROUNDING = 1e-13
# Beyond this many dense remainders, and one in eight of all columns, nothing is gained by staying sparse.
_FEW_DENSE = 8


class Settled(NamedTuple):
    """The columns `mix @ stored`. `root @ root.T` holds the products of the stored ones."""

    mix: Array
    stored: sparse.csr_array
    root: Array


def settle(mix: Array, stored: sparse.csr_array) -> Settled | None:
    """None if too many columns would be dense."""
    mix, stored = _orthonormal_by_pattern(mix, stored)
    gram = (stored @ stored.T).toarray()
    upper, order, rank, _ = lapack.dpstrf(gram, _LEAST_PIVOT)
    firm, loose, upper = order[:rank] - 1, order[rank:] - 1, np.triu(upper[:rank, :rank])
    lengths, basis = np.linalg.norm(mix, axis=1), stored[firm]
    on_firm, kept, remainders = mix[:, firm], [], []
    for at in loose:
        weights, rest = _regress(stored[[at]].toarray()[0], basis, upper)
        on_firm += np.outer(mix[:, at], weights)
        if np.any(np.abs(mix[:, at]) * np.linalg.norm(rest) > _ROUNDING * lengths):
            kept.append(at)
            remainders.append(rest)
            if len(kept) > max(_FEW_DENSE, len(gram) // 8):
                return None
    if not kept:
        return Settled(on_firm, basis, upper.T)
    # A remainder that the other remainders determine is left with an arbitrary direction, but with no weight.
    axes, sizes = _qr(np.transpose(remainders))
    across = cho_solve((upper, False), basis @ axes).T @ upper.T
    spread, turn = np.linalg.eigh(axes.T @ axes - across @ across.T)
    root = np.block([[upper.T, np.zeros((rank, len(spread)))], [across, turn * np.sqrt(np.maximum(spread, 0))]])
    stored = sparse.vstack([basis, sparse.csr_array(axes.T)], "csr")
    return Settled(np.hstack([on_firm, mix[:, kept] @ sizes.T]), stored, root)


def _qr(block: Array) -> tuple[Array, Array]:
    if block.shape[1] == 1 and (length := dnrm2(block)):
        return block / length, np.array([[length]])
    axes, sizes = qr(block, overwrite_a=True, mode="economic", check_finite=False)
    return axes, sizes


def _regress(column: Array, basis: sparse.csr_array, upper: Array) -> tuple[Array, Array]:
    """Least-squares weights and the remainder. A second pass recovers what the normal equations lose."""
    weights = np.zeros(len(upper))
    for _ in range(2):
        step = cho_solve((upper, False), basis @ column, check_finite=False)
        weights, column = weights + step, column - step @ basis
    return weights, column


def _orthonormal_by_pattern(mix: Array, stored: sparse.csr_array) -> tuple[Array, sparse.csr_array]:
    """Stored columns on the same rows become orthonormal. That centres a slope within its level, and adds no entry."""
    stored = stored if stored.has_sorted_indices else stored.sorted_indices()
    spans = [slice(*ends) for ends in zip(stored.indptr, stored.indptr[1:])]
    patterns = defaultdict(list)
    for at, span in enumerate(spans):
        patterns[stored.indices[span].tobytes()].append(at)
    patterns.pop(b"", None)
    mixes, values, rows = [np.empty((len(mix), 0))], [np.empty(0)], [stored.indices[:0]]
    for group in patterns.values():
        block = np.array([stored.data[spans[at]] for at in group]).T
        axes, sizes = _qr(block)
        mixes.append(mix[:, group] @ sizes.T)
        values += list(axes.T)
        rows += [stored.indices[spans[group[0]]]] * len(sizes)
    bounds = np.cumsum([len(own) for own in rows], dtype=stored.indptr.dtype)
    shape = len(bounds) - 1, stored.shape[1]
    return np.hstack(mixes), sparse.csr_array((np.concatenate(values), np.concatenate(rows), bounds), shape)
