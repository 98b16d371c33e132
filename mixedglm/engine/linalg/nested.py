"""Elimination up a chain of nested factors, in which each level meets one level of every later factor."""

from dataclasses import dataclass

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.linalg.blocks import map_pieces, pair_moments, product, solve_whitened, transposed, whitener
from mixedglm.engine.linalg.system import Elimination, Gram, Pattern, Root, Vectors, inner


@dataclass
class NestedSolver:
    pattern: Pattern

    def eliminate(self, scaled: Gram, roots: list[Root]) -> Elimination:
        return _Chain(self.pattern, scaled)


class _Chain(Elimination):
    """A block Cholesky factorisation of M, with all of a factor's levels done at once.

    For the factor f, once those before it are eliminated: `reduced[f, f]` is its (q_f, q_f, levels) blocks of M - I,
    `whiteners[f]` their L⁻¹, and `couplings[f, h]` the (q_f, q_h, levels) blocks of F = L⁻¹M₁₂. `up[f, h]` maps
    its levels to those of the later factor h.
    """

    def __init__(self, pattern: Pattern, scaled: Gram) -> None:
        self.count = len(pattern.levels)
        self.up = {pair: cells for pair, (_, cells) in pattern.links.items()}
        self.reduced = scaled
        self.whiteners: list[Array] = []
        self.couplings: Gram = {}
        self.logdet = 0.0
        for f in range(self.count):
            inverse_root, logdets = whitener(scaled[f, f])
            self.whiteners.append(inverse_root)
            self.logdet += logdets.sum(-1)
            for h in self._above(f):
                self.couplings[f, h] = product(inverse_root, scaled[f, h])
                for g in range(f + 1, h + 1):
                    scaled[g, h] -= self.up[f, g].sum(product(transposed(self.couplings[f, g]), self.couplings[f, h]))

    def _above(self, f: int) -> range:
        return range(f + 1, self.count)

    def solve(self, vectors: Vectors) -> Vectors:
        """Forward substitution up the chain, then back substitution down it."""
        work = list(vectors)
        top = self.count - 1
        for f in range(top):
            work[f] = product(self.whiteners[f], work[f])
            for g in self._above(f):
                work[g] = work[g] - self.up[f, g].sum(product(transposed(self.couplings[f, g]), work[f]))
        if work:
            work[top] = solve_whitened(self.whiteners[top], work[top])
        for f in reversed(range(top)):
            for g in self._above(f):
                work[f] -= product(self.couplings[f, g], self.up[f, g].expand(work[g]))
            work[f] = product(transposed(self.whiteners[f]), work[f])
        return work

    def solve_with_products(self, vectors: Vectors) -> tuple[Vectors, Array]:
        if self.count != 1:
            return super().solve_with_products(vectors)

        def solve(inverse_root: Array, piece: Array) -> Array:
            solved = product(transposed(inverse_root), product(inverse_root, piece))
            products = inner([piece], [solved])
            piece[...] = solved
            return products

        first, *rest = map_pieces(solve, self.whiteners[0], vectors[0])
        return vectors, sum(rest, first)

    def moments(self) -> Gram | None:
        return {(0, 0): pair_moments(self.inverse[1][0])} if self.count == 1 else None

    def invert(self) -> tuple[Gram, list[Array]]:
        """Takahashi's recurrence, down the chain. `multipliers` are J = L'⁻¹F, and `shrinkage` is I - M⁻¹."""
        inverse: Gram = {}
        shrinkage = [np.empty(0)] * self.count

        def between_ancestors(f: int, g: int, h: int) -> Array:
            """For each level of f, the block of M⁻¹ between its ancestors in g and in h."""
            if g <= h:
                return self.up[f, g].expand(inverse[g, h])
            return transposed(self.up[f, h].expand(inverse[h, g]))

        for f in reversed(range(self.count)):
            upper_inverse = transposed(self.whiteners[f])
            inverse[f, f] = product(upper_inverse, self.whiteners[f])
            shrinkage[f] = product(inverse[f, f], self.reduced[f, f])
            multipliers = {g: product(upper_inverse, self.couplings[f, g]) for g in self._above(f)}
            for h in multipliers:
                inverse[f, h] = -np.add.reduce(
                    [product(multipliers[g], between_ancestors(f, g, h)) for g in multipliers]
                )
                correction = product(inverse[f, h], transposed(multipliers[h]))
                inverse[f, f] -= correction
                shrinkage[f] += correction
        return inverse, shrinkage
