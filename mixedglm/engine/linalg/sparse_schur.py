"""A sparse Schur complement: SuperLU orders it and factorises its head, and LAPACK the dense tail that fills in."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spilu, splu

from mixedglm import _limits
from mixedglm._types import Array
from mixedglm.engine.linalg.fronts import FULL, Fronts, check_memory
from mixedglm.engine.linalg.schur import (
    ADVICE,
    DenseFactor,
    DenseSchur,
    Schur,
    SchurFactor,
    check_seconds,
    dense_seconds,
)

# Up to this size, or past this share of nonzero entries, the dense factorisation is the faster.
SMALL = 1_200
_CROWDED = 0.05
_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def choose_schur(
    size: int, places: list[tuple[Array, Array]], most_seconds: float = np.inf, full: float = FULL
) -> Schur:
    """`places` holds the rows and columns of every entry in the lower triangle, with repeats. The dense tail starts
    at a column that is this `full`.
    """
    if size <= SMALL:
        return DenseSchur(size)
    rows, columns = (np.concatenate([pair[axis].ravel() for pair in places]).astype(np.int32) for axis in (0, 1))
    pattern = sparse.coo_array((np.ones(len(rows), bool), (rows, columns)), (size, size)).tocsr()
    pattern.sort_indices()
    if 2 * pattern.nnz > _CROWDED * size**2:
        check_seconds(dense_seconds(size), most_seconds)
        return DenseSchur(size)
    if dense_seconds(size) > most_seconds or not _limits.fits_in_memory(DenseSchur.COPIES * size**2):
        # Ordering a pattern that fills in takes minutes, so a hopeless one is refused first.
        tail = _least_tail(pattern)
        check_seconds(dense_seconds(tail), most_seconds)
        check_memory(size, pattern.nnz, tail)
    return SparseSchur(pattern.tocoo(), full)


def _least_tail(lower: sparse.csr_array) -> int:
    """A low estimate of the dense tail under any ordering, from how fast a random walk mixes on the pattern's core.

    If the walk's second eigenvalue is m, a set that cuts the core in halves holds (1 - m) / (1 + m) of its edges.
    """
    graph = sparse.csr_matrix(lower + lower.T)
    floor = max(np.median(np.diff(graph.indptr)) / 2, 4)
    for _ in range(5):
        core = np.diff(graph.indptr) >= floor
        graph = graph[core][:, core]
    if not graph.nnz:
        return 0
    component = connected_components(graph, directed=False)[1]
    core = component == np.bincount(component).argmax()
    graph = graph[core][:, core].astype(float)
    degrees = np.diff(graph.indptr)
    steps = 100
    walk = np.random.default_rng(0).normal(size=len(degrees)) / np.sqrt(degrees)
    for _ in range(steps):
        walk = graph @ (walk - degrees @ walk / graph.nnz) / degrees
    second = min((100 * np.sqrt(degrees @ walk**2)) ** (1 / steps), 1)
    cut = np.searchsorted(np.cumsum(np.sort(degrees)[::-1]), graph.nnz * (1 - second) / (1 + second))
    # The tail of a minimum-degree ordering is several times the smallest cut.
    return min(2 * int(cut), len(degrees))


def _csc(values: Array, rows: Array, columns: Array, size: int) -> sparse.csc_array:
    return sparse.csc_array((values, (rows.astype(np.int32), columns.astype(np.int32))), (size, size))


class SparseSchur:
    """`rank` is each column's place in the order of elimination, in which the first `head` columns stay sparse."""

    def __init__(self, lower: sparse.coo_array, full: float = FULL) -> None:
        self.size, self.length = lower.shape[0], lower.nnz
        self.rows, self.columns = lower.row, lower.col
        self.keys = self.rows.astype(np.int64) * self.size + self.columns
        # An incomplete factorisation that drops everything costs only the minimum-degree ordering.
        half = _csc(np.where(self.rows == self.columns, self.size, 1.0), self.rows, self.columns, self.size)
        try:
            self.rank = spilu(half + half.T, 1e9, 1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC).perm_c
        except (RuntimeError, MemoryError) as error:
            raise _limits.LimitError(f"Memory ran out in ordering {self.size:,} crossed effects. {ADVICE}") from error
        self.order = np.argsort(self.rank)
        pairs = self.rank[self.rows], self.rank[self.columns]
        late, early = np.maximum(*pairs), np.minimum(*pairs)
        self.fronts = Fronts(_csc(np.ones(self.length), late, early, self.size), full)
        self.places = self.fronts.locate(late, early)
        self.head = head = self.size - int(self.fronts.widths[0])
        self.seconds = dense_seconds(self.size - head) + 1e-6 * self.length
        self.in_tail = np.flatnonzero(early >= head)
        # The matrix [S₁₁ 0; S₂₁ I], whose LU factors hold the head's columns and leave the tail alone.
        below = np.flatnonzero(early < head)
        above = np.flatnonzero((late < head) & (early < late))
        unit = np.arange(head, self.size)
        sources = np.concatenate([below, above, np.full(len(unit), self.length)])
        rows = np.concatenate([late[below], early[above], unit])
        columns = np.concatenate([early[below], late[above], unit])
        self.template = _csc(sources + 1, rows, columns, self.size)

    def locate(self, rows: Array, columns: Array) -> Array:
        return np.searchsorted(self.keys, rows.astype(np.int64) * self.size + columns)

    def row_sums(self, values: Array) -> Array:
        mirrored = np.bincount(self.columns, np.where(self.rows == self.columns, 0, values), self.size)
        return np.bincount(self.rows, values, self.size) + mirrored

    def factor(self, values: Array) -> SchurFactor:
        return _SparseFactor(self, values)


class _SparseFactor:
    def __init__(self, schur: SparseSchur, values: Array) -> None:
        self.schur = schur
        head, template = schur.head, schur.template
        matrix = sparse.csc_array((np.append(values, 1.0)[template.data - 1], template.indices, template.indptr))
        try:
            self.lu = splu(matrix, "NATURAL", **_SYMMETRIC)
        except RuntimeError as error:
            raise np.linalg.LinAlgError("The Schur complement is singular.") from error
        self.pivots = self.lu.U.diagonal()[:head]
        if not np.all(self.pivots > 0) or np.any(np.diff([self.lu.perm_r, self.lu.perm_c]) != 1):
            raise np.linalg.LinAlgError("The Schur complement is not positive definite.")
        self.columns = sparse.csc_array(self.lu.L[:, :head])
        self.columns.eliminate_zeros()
        tail_rows = self.columns[head:]
        tail = ((tail_rows * -self.pivots) @ tail_rows.T).toarray(order="C")
        tail.ravel()[schur.places[schur.in_tail]] += values[schur.in_tail]
        self.tail = DenseFactor(tail)
        self.logdet = float(np.log(self.pivots).sum() + self.tail.logdet)

    def solve(self, right: Array) -> Array:
        head = self.schur.head
        ordered = right[self.schur.order]
        ordered[head:] = self.tail.solve(self.lu.solve(ordered)[head:])
        return self.lu.solve(ordered, "T")[self.schur.rank]

    def invert(self) -> Array:
        tail = self.tail.invert().reshape(self.schur.size - self.schur.head, -1)
        return self.schur.fronts.invert(self.columns.tocoo(), self.pivots, tail)[self.schur.places]
