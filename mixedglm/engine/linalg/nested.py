"""Elimination up a chain of nested factors, in which each level meets one level of every later factor."""

from dataclasses import dataclass

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.linalg.blocks import pieces, product, solve_whitened, transposed, whitener
from mixedglm.engine.linalg.system import Elimination, Gram, Pattern, Vectors, inner


@dataclass
class NestedSolver:
    pattern: Pattern

    def eliminate(self, scaled: Gram) -> Elimination:
        return _Chain(self.pattern, scaled)


class _Chain(Elimination):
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
            self.logdet += logdets.sum()
            for h in self._above(f):
                self.couplings[f, h] = product(inverse_root, scaled[f, h])
                for g in range(f + 1, h + 1):
                    scaled[g, h] -= self.up[f, g].sum(product(transposed(self.couplings[f, g]), self.couplings[f, h]))

    def _above(self, f: int) -> range:
        return range(f + 1, self.count)

    def solve(self, vectors: Vectors) -> Vectors:
        work, top = list(vectors), self.count - 1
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

    def absorb(self, vectors: Vectors) -> tuple[Vectors, Array]:
        if self.count != 1:
            return super().absorb(vectors)
        total = np.zeros(())
        for own, piece in pieces(self.whiteners[0], vectors[0]):
            solved = solve_whitened(own, piece)
            total = total + inner([piece], [solved])
            piece[...] = solved
        return vectors, total

    def invert(self) -> tuple[Gram, list[Array]]:
        inverse: Gram = {}
        shrinkage = [np.empty(0)] * self.count

        def between_ancestors(f: int, g: int, h: int) -> Array:
            return self.up[f, g].expand(inverse[g, h]) if g <= h else transposed(self.up[f, h].expand(inverse[h, g]))

        for f in reversed(range(self.count)):
            back = transposed(self.whiteners[f])
            inverse[f, f] = product(back, self.whiteners[f])
            shrinkage[f] = product(inverse[f, f], self.reduced[f, f])
            multipliers = {g: product(back, self.couplings[f, g]) for g in self._above(f)}
            for h in multipliers:
                inverse[f, h] = -np.add.reduce(
                    [product(multipliers[g], between_ancestors(f, g, h)) for g in multipliers]
                )
                inherited = product(inverse[f, h], transposed(multipliers[h]))
                inverse[f, f] -= inherited
                shrinkage[f] += inherited
        return inverse, shrinkage
