"""Elimination of small crossed factors for a batch of responses, with F and S as dense matrices for each.

The symbols are those of `crossed.py`. The first axis of every array counts the responses, and S has m columns.
"""

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.linalg.blocks import inverse_cholesky, product, transposed, whitener
from mixedglm.engine.linalg.nested import NestedSolver
from mixedglm.engine.linalg.system import Elimination, Gram, Pattern, Root, Solver, Vectors, inner

# Beyond these sizes of S and of F, the arithmetic of a single fit outweighs what a batch saves.
_MOST_COLUMNS = 100
_MOST_ENTRIES = 2**15


def batch_solver(pattern: Pattern) -> Solver | None:
    """One that takes an axis of responses, where a batch would gain."""
    if pattern.is_nested:
        return NestedSolver(pattern)
    first, *rest = np.multiply(pattern.effects, pattern.levels)
    return SmallSolver(pattern) if sum(rest) <= _MOST_COLUMNS and first * sum(rest) <= _MOST_ENTRIES else None


class SmallSolver:
    """`columns[g]` has the (q_g, levels) columns of S that belong to a later factor.

    `places[f, g]` indexes that pair's cells: in S, or for the first factor in the last two axes of a (q, m, levels) F.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.size = pattern, 0
        self.columns: dict[int, Array] = {}
        for g in range(1, len(pattern.levels)):
            self.columns[g] = self.size + np.arange(pattern.effects[g] * pattern.levels[g]).reshape(
                -1, pattern.levels[g]
            )
            self.size += self.columns[g].size
        self.places = {(g, g): (own[:, None], own[None]) for g, own in self.columns.items()}
        for (f, g), (first, second) in pattern.links.items():
            columns = self.columns[g][:, second.codes]
            self.places[f, g] = (self.columns[f][:, None, first.codes], columns[None]) if f else (columns, first.codes)

    def eliminate(self, scaled: Gram, roots: list[Root]) -> Elimination:
        return _Small(self, scaled)


class _Small(Elimination):
    """`first` is M₁₁ - I, `whitener` is L⁻¹, `coupling` is F, `reduced` is S - I and `schur_inverse` is S⁻¹."""

    def __init__(self, system: SmallSolver, scaled: Gram) -> None:
        self.system, self.first = system, scaled[0, 0]
        count, effects, _, levels = self.first.shape
        across, self.reduced = np.zeros((count, effects, system.size, levels)), np.zeros((count, *2 * [system.size]))
        for (f, g), (rows, columns) in system.places.items():
            if f:
                self.reduced[:, rows, columns] = self.reduced[:, columns, rows] = scaled[f, g]
            else:
                across[..., rows, columns] = scaled[f, g]
        self.whitener, logdets = whitener(self.first)
        self.coupling = product(self.whitener, across)
        self.reduced -= inner([self.coupling], [self.coupling])
        found = inverse_cholesky(self.reduced + np.eye(system.size))
        if found is None:
            raise np.linalg.LinAlgError("The Schur complement is not positive definite.")
        self.schur_inverse = found[0] @ found[0].swapaxes(-1, -2)
        self.logdet = logdets.sum(-1) + 2 * np.log(found[1]).sum(-1)

    def solve(self, vectors: Vectors) -> Vectors:
        head = product(self.whitener, vectors[0])
        rest = [transposed(vector).reshape(len(head), head.shape[-2], -1) for vector in vectors[1:]]
        tail = (np.concatenate(rest, axis=-1) - inner([head], [self.coupling])) @ self.schur_inverse
        first = product(transposed(self.whitener), head - tail[:, None] @ self.coupling)
        return [first, *(transposed(tail.take(columns, -1)).copy() for columns in self.system.columns.values())]

    def invert(self) -> tuple[Gram, list[Array]]:
        upper_inverse, places = transposed(self.whitener), self.system.places
        multipliers = product(upper_inverse, self.coupling)
        solved = self.schur_inverse[:, None] @ multipliers
        inverse = {
            (f, g): self.schur_inverse[:, rows, columns] if f else -solved[..., rows, columns]
            for (f, g), (rows, columns) in places.items()
        }
        correction = np.einsum("ribl,rjbl->rijl", solved, multipliers)
        first_inverse = product(upper_inverse, self.whitener)
        inverse[0, 0] = first_inverse + correction
        rest = self.schur_inverse @ self.reduced
        shrinkage = [rest[:, places[g, g][0], places[g, g][1]] for g in self.system.columns]
        return (
            {pair: np.ascontiguousarray(cells) for pair, cells in inverse.items()},
            [product(first_inverse, self.first) - correction, *map(np.ascontiguousarray, shrinkage)],
        )
