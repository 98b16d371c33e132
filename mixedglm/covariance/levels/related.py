"""Levels with a known covariance K = RR', where R takes independent nodes to the levels.

R = BPW⁻¹. The nodes have the sparse precision W'W, P centres some sets of them, and B takes them to the levels.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mixedglm import _limits
from mixedglm._types import Array
from mixedglm.covariance.levels.independent import IndependentLevels


def along_last(function: Any, values: Array) -> Array:
    """Apply a function of (length, columns) matrices along the last axis."""
    found = function(values.reshape(-1, values.shape[-1]).T)
    return np.ascontiguousarray(found.T).reshape(*values.shape[:-1], len(found))


@dataclass(eq=False)
class RelatedLevels(IndependentLevels):
    """`loadings` is B, as (levels, nodes). It is sparse, or dense with orthogonal columns. `diagonal` is that of K.

    `whitener` is the triangular W, or None for the identity, and `precision` is W'W without the factor's fill.
    `centred` has a row of ones for each set of nodes that sums to zero. The first node of such a set is pinned: its
    precision is one more than that of the intrinsic distribution.
    """

    loadings: Any
    diagonal: Array
    whitener: Any = None
    precision: Any = None
    centred: Any = None

    are_related = True

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_triangle"}

    @property
    def nodes(self) -> int:
        return int(self.loadings.shape[1])

    @property
    def is_dense(self) -> bool:
        return isinstance(self.loadings, np.ndarray)

    @property
    def typical(self) -> float:
        return float(self.diagonal.mean())

    @cached_property
    def eigenvalues(self) -> Array:
        """Those of a dense K that are not zero."""
        return np.einsum("ln,ln->n", self.loadings, self.loadings)

    @cached_property
    def _triangle(self) -> Any:
        return splu(sparse.csc_matrix(self.whitener), "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)

    @property
    def logdet_precision(self) -> float:
        return 0.0 if self.whitener is None else 2 * float(np.log(np.abs(self.whitener.diagonal())).sum())

    def _unwhiten(self, values: Array, transpose: bool) -> Array:
        return self._triangle.solve(values, "T" if transpose else "N")

    def _centre(self, values: Array) -> Array:
        if self.centred is None:
            return values
        return values - self.centred.T @ (self.centred @ values / np.diff(self.centred.indptr)[:, None])

    def colour(self, nodes: Array) -> Array:
        """R u, from (..., nodes) to (..., levels)."""

        def apply(u: Array) -> Array:
            return self.loadings @ (
                u if self.whitener is None or not u.size else self._centre(self._unwhiten(u, False))
            )

        return along_last(apply, nodes)

    def gather(self, levels: Array) -> Array:
        """R'v, from (..., levels) to (..., nodes)."""

        def apply(v: Array) -> Array:
            sums = self.loadings.T @ v
            return sums if self.whitener is None or not v.size else self._unwhiten(self._centre(sums), True)

        return along_last(apply, levels)

    def variances(self, codes: Array) -> Array:
        return np.append(self.diagonal, self.typical).take(codes, mode="clip")

    def between(self, first: Array, second: Array) -> Array:
        size = len(self.diagonal)
        wanted = np.unique(np.append(first, second))
        known = wanted[wanted < size]
        what = f"The covariance between {len(wanted):,} related levels"
        _limits.check_memory(what, 4.0 * len(wanted) * max(size, self.nodes), "Ask for fewer rows.")
        rows = self.gather(1.0 * (known[:, None] == np.arange(size)))
        matrix = self.typical * np.eye(len(wanted))
        matrix[: len(known), : len(known)] = rows @ rows.T
        return matrix[np.searchsorted(wanted, first), np.searchsorted(wanted, second)]

    def times(self, values: Array) -> Array:
        return self.colour(self.gather(values))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self.colour(rng.standard_normal((*shape[:-1], self.nodes)))
