"""Generalised least squares on sparse columns, where D = TS with T small and S sparse.

With one grouping factor C is block diagonal and a level meets few columns of S, so the sums over levels run over the
pairs of nonzeros of Z'S' alone. With several factors, or with levels that meet most columns, Z'D is dense.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from mixedglm import _limits
from mixedglm._columns import SparseColumns, index_type
from mixedglm._types import Array
from mixedglm.engine.gaussian.objective import CrossProducts, Rows, Solution
from mixedglm.engine.linalg.blocks import product, transposed
from mixedglm.engine.linalg.system import Gram, Root, Vectors, inner
from mixedglm.engine.optimize.subspace import Subspace
from mixedglm.engine.random import Arrangement, check_sums

# The most pairs of nonzeros for each entry of the dense Z'D.
_MOST_PAIRS = 2


class SparseRows(Rows):
    data: SparseColumns

    def cross_products(self, logdet: float = 0.0) -> CrossProducts:
        pattern, data = self.random.pattern, self.data
        if len(pattern.levels) == 1 and not pattern.relations:
            sums = [effect @ data.by_row for effect in self.random.matrices(0, "mean")]
            counts = sum(np.diff(part.indptr).astype(float) for part in sums)
            pairs = np.sum(counts**2) / 2
            if pairs <= _MOST_PAIRS * len(sums) * len(data) * pattern.levels[0]:
                what = f"The products of {len(data) - 1:,} fixed effects within {pattern.levels[0]:,} groups"
                _limits.check_memory(what, 5 * pairs, "Use fewer columns, or make a large factor a random effect.")
                return SparseProducts(self.random.gram(), sums, data, logdet)
        return super().cross_products(logdet)


class SparseProducts(CrossProducts):
    """`sums` has Z'S' for each effect, as (levels, m), and `mix` is T."""

    def __init__(self, zz: Gram, sums: list[sparse.csr_array], data: SparseColumns, logdet: float) -> None:
        self.zz, self.dd, self.rows, self.logdet = zz, data.products(data), data.shape[1], logdet
        self.sums, self.mix = sums, data.mix
        self._pairs = _pairs(sums)

    @cached_property
    def zd(self) -> Vectors:  # type: ignore[override]
        return self.combine(np.eye(len(self.mix)))

    @property
    def zy(self) -> Vectors:
        return self.combine(np.eye(len(self.mix))[:, -1:])

    def solve(self, arrangement: Arrangement, roots: list[Root], subspace: Subspace | None = None) -> Solution:
        return SparseSolution(arrangement, self, roots, subspace)

    def combine(self, weights: Array) -> Vectors:
        """Z'D weights."""
        check_sums(len(self.sums) * self.sums[0].shape[0], weights.shape[1])
        on_stored = self.mix.T @ weights
        return [np.stack([(part @ on_stored).T for part in self.sums])]

    def inner(self, vectors: Vectors) -> Array:
        """v'Z'D."""
        return sum(own @ part for own, part in zip(vectors[0], self.sums)) @ self.mix.T

    def between(self, blocks: Array) -> Array:
        """D'Z B Z'D, where B has the symmetric (q, q, levels) `blocks`."""
        half = (blocks.ravel() @ self._pairs).reshape(self.mix.shape[1], -1)
        return self.mix @ (half + half.T) @ self.mix.T

    def outer(self, weights: Array) -> Array:
        """Each level's block of Z'D weights times its transpose, as (q, q, levels)."""
        on_stored = self.mix.T @ weights
        half = (self._pairs @ (on_stored @ on_stored.T).ravel()).reshape(self.zz[0, 0].shape)
        return half + transposed(half)


def _pairs(sums: list[sparse.csr_array]) -> sparse.coo_array:
    """The product of each unordered pair of a level's nonzeros, halved for one with itself.

    Its row is that of the two effects and the level, and its column that of the two stored columns.
    """
    size, (levels, width) = len(sums), sums[0].shape
    whole = sparse.hstack(sums, "csr")
    level = np.repeat(np.arange(levels), np.diff(whole.indptr))
    partners = whole.indptr[level + 1] - np.arange(whole.nnz)
    starts = np.cumsum(partners) - partners
    second = np.arange(partners.sum()) - np.repeat(starts - np.arange(whole.nnz), partners)
    values = np.repeat(whole.data, partners) * whole.data[second]
    values[starts] /= 2
    shape = size**2 * levels, width**2
    effect, column = np.divmod(whole.indices.astype(index_type(max(shape))), width)
    rows = np.repeat((effect * size * levels + level).astype(effect.dtype), partners) + (effect * levels)[second]
    return sparse.coo_array((values, (rows, np.repeat(column * width, partners) + column[second])), shape)


class SparseSolution(Solution):
    """It forms `solution` only for those who ask."""

    products: SparseProducts

    def _explained(self) -> Array:
        size, _, levels = self.products.zz[0, 0].shape
        # M⁻¹Λ', level by level.
        self._blocks = self._solve([np.repeat(np.eye(size)[:, :, None], levels, 2)])
        return self.products.between(self.factor.effects(self._blocks)[0])

    def _solve(self, sums: Vectors) -> Vectors:
        return self.factor.solve(self.factor.scale(sums))

    @cached_property
    def solution(self) -> Vectors:  # type: ignore[override]
        return self.combine(np.eye(self.fixed + 1))

    def combine(self, weights: Array) -> Vectors:
        return [product(self._blocks[0], self.products.combine(weights)[0])]

    def covariance_gradient(self, weights: Array) -> list[Array]:
        remainder = self.factor.remainder(self._blocks)[0]
        squares = product(product(remainder, self.products.outer(weights)), transposed(remainder))
        total = self.factor.precision_sums()[0] - squares.sum(-1)
        return [place.collect(total) for place in self.arrangement.places]

    def score_forms(self, weights: Array, stacks: list[Array]) -> list[Array]:
        remainder, forms = self.factor.remainder(self._blocks)[0], []
        for place, stack in zip(self.arrangement.places, stacks):
            own = remainder[place.effects]
            blocks = np.einsum("ibl,aij,jcl->abcl", own, place.repeat(stack), own)
            forms.append(weights.T @ np.array([self.products.between(block) for block in blocks]) @ weights)
        return forms

    def products_of(
        self, effects: Vectors, rows: Rows | None = None, extra: Array | None = None
    ) -> tuple[Array, Array]:
        assert extra is None, "Rows with a residual structure are dense."
        zq = self.factor.multiply(effects)
        rest = [effects[0] - self.factor.effects(self._solve(zq))[0]]
        return inner(rest, zq), self.products.inner(rest)
