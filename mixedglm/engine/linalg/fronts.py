"""The pattern of a sparse Cholesky factor, as a tree of dense fronts, and the inverse on that pattern."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mixedglm import _limits
from mixedglm._types import Array
from mixedglm.engine.linalg.schur import ADVICE, DenseSchur

# Once a column is this full, LAPACK on all that remains beats any sparse method.
FULL = 0.07
# The fixed cost of handling a front, in entries.
_OVERHEAD = 8_000
# Numbers held for each entry of the sparse factor.
_COPIES = 10


@dataclass
class _Front:
    """Columns that are eliminated together, and the later ones that they touch."""

    pivots: list[int]
    boundary: set[int]
    children: list["_Front"] = field(default_factory=list)

    def amalgamate(self, other: "_Front", boundary: set[int]) -> bool:
        """Take `other` in if one front with this `boundary` is cheaper than the two."""
        apart = sum(_cost(len(front.pivots), len(front.boundary)) for front in (self, other))
        if _cost(len(self.pivots) + len(other.pivots), len(boundary)) > apart:
            return False
        self.pivots += other.pivots
        self.children += other.children
        self.boundary = boundary
        return True

    def adopt(self, children: list["_Front"], may_grow: bool = True) -> None:
        """Amalgamate each child with this front or with a sibling where that is cheaper, and keep the rest."""
        separate: list[_Front] = []
        for child in sorted(children, key=lambda child: len(child.boundary)):
            if may_grow and self.amalgamate(child, self.boundary):
                continue
            if separate and separate[-1].amalgamate(child, separate[-1].boundary | child.boundary):
                continue
            separate.append(child)
        self.children += separate


def _cost(pivots: int, boundary: int) -> float:
    return _OVERHEAD + (pivots + boundary) ** 2 * (1 + pivots / 30)


def _grow(lower: sparse.csc_array, full: float) -> _Front:
    """The root of the tree, whose pivots are the dense tail."""
    size = lower.shape[0]
    rows, pointers = lower.indices, lower.indptr.tolist()
    fill = 0
    waiting: dict[int, list[_Front]] = {}
    for column in range(size):
        children = waiting.get(column, [])
        boundary = set(rows[pointers[column] : pointers[column + 1]].tolist()).union(*(c.boundary for c in children))
        if len(boundary) > full * (size - column):
            break
        boundary.discard(column)
        fill += len(boundary)
        if not column % 256:
            check_memory(size, fill, len(boundary))
        front = _Front([column], boundary)
        front.adopt(waiting.pop(column, []))
        waiting.setdefault(min(boundary, default=size), []).append(front)
    check_memory(size, fill, size - column)
    root = _Front(list(range(column, size)), set())
    root.adopt([front for fronts in waiting.values() for front in fronts], may_grow=False)
    return root


def check_memory(size: int, fill: int, tail: int) -> None:
    what = f"Crossing {size:,} random effects with another factor"
    _limits.check_memory(what, _COPIES * fill + DenseSchur.COPIES * tail**2, ADVICE)


class Fronts:
    """Each front holds its columns of a lower triangle as a (members, pivots) block of one flat array.

    Members are the pivots and then the boundary. The first front is the dense tail, and parents precede children.
    """

    def __init__(self, lower: sparse.csc_array, full: float = FULL) -> None:
        self.size = lower.shape[0]
        fronts = [_grow(lower, full)]
        self.parents = [0]
        for at, front in enumerate(fronts):
            fronts += front.children
            self.parents += [at] * len(front.children)
        self.widths = np.array([len(front.pivots) for front in fronts])
        members = [np.array(sorted(front.pivots) + sorted(front.boundary)) for front in fronts]
        heights = np.array([len(indices) for indices in members])
        self.starts = np.concatenate([[0], np.cumsum(heights * self.widths)])
        self.front_of, self.rank = np.empty((2, self.size), np.int64)
        for at, (indices, width) in enumerate(zip(members, self.widths)):
            self.front_of[indices[:width]] = at
            self.rank[indices[:width]] = np.arange(width)
        keys = np.repeat(np.arange(len(fronts)), heights) * self.size + np.concatenate(members)
        order = np.argsort(keys)
        self._keys = keys[order]
        self._rows = np.concatenate([np.arange(height) for height in heights])[order]
        self.within_parent = [
            self._row(np.int64(parent), indices[width:])
            for indices, width, parent in zip(members, self.widths, self.parents)
        ]

    def _row(self, front: Array | np.int64, member: Array) -> Array:
        return self._rows[np.searchsorted(self._keys, front * self.size + member)]

    def locate(self, rows: Array, columns: Array) -> Array:
        front = self.front_of[columns]
        return self.starts[front] + self._row(front, rows) * self.widths[front] + self.rank[columns]

    def invert(self, factor: sparse.coo_array, pivots: Array, tail: Array) -> Array:
        """Takahashi's recurrence. `factor` has the columns of L before the tail, where the matrix is L diag(pivots) L',
        and `tail` is the lower triangle of the inverse on the tail."""
        values = np.zeros(self.starts[-1])
        values[self.locate(factor.row, factor.col)] = factor.data * np.sqrt(pivots)[factor.col]
        front_inverses = {0: values[: tail.size].reshape(tail.shape)}
        np.add(np.tril(tail), np.tril(tail, -1).T, out=front_inverses[0])
        parents = set(self.parents)
        for at in range(1, len(self.parents)):
            width, inner = self.widths[at], self.within_parent[at]
            block = values[self.starts[at] : self.starts[at + 1]].reshape(-1, width)
            boundary_inverse = front_inverses[self.parents[at]][inner[:, None], inner]
            upper_inverse = lapack.dtrtri(block[:width].T)[0]
            multipliers = block[width:] @ upper_inverse.T
            block[width:] = -boundary_inverse @ multipliers
            block[:width] = upper_inverse @ upper_inverse.T - multipliers.T @ block[width:]
            if at in parents:
                front_inverses[at] = np.hstack([block, np.vstack([block[width:].T, boundary_inverse])])
            is_last_child = self.parents[at + 1 : at + 2] != [self.parents[at]]
            if is_last_child:
                del front_inverses[self.parents[at]]
        return values
