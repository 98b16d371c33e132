"""The one linear system of every model: M = I + Λ'AΛ, with A = Z'WZ and Σ = ΛΛ' for each grouping factor.

The symbols are those of docs/mathematics.md. The factor f has q_f effects in each level, and a cell is a pair of levels
that meet in some row.

A `Gram` holds a symmetric matrix over the random effects by its nonzero cells: under the key (f, g), with f <= g, a
(q_f, q_g, cells) array. `Vectors` over the random effects are lists with a (q_f, columns, levels) array for each
factor. In a batch, whatever depends on the response has one more axis in front, which counts the responses.

Where a factor's levels are related, with K = RR', Z stands for ZR. Its `Vectors` then run over R's independent nodes,
while a `Gram` stays on the cells of the levels.

Λ is taken along the eigenvectors of Σ, with a zero scale raised to a negligible one. Every quantity that belongs to
such a direction is then tiny but keeps its relative accuracy, so dividing by the scale gives the exact gradient in Σ on
the boundary too.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from mixedglm._types import Array, PerResponse
from mixedglm.covariance.levels import Field, RelatedLevels
from mixedglm.engine.linalg.blocks import congruence, premultiply, product, row_products, transposed
from mixedglm.engine.linalg.links import Link, SparseLink

Gram: TypeAlias = dict[tuple[int, int], Array]
Vectors: TypeAlias = list[Array]

_NEGLIGIBLE = 1e-20
# Two factors are multiplied as a dense matrix if at least one in this many of their combinations occurs.
_DENSE_ONE_IN = 8
# From here on, setting up a sparse matrix pays.
_MANY_CELLS = 20_000


class Root:
    """Λ for one factor, from the (q, q) eigenvectors and the (q,) scales of Σ. `matrix` is Λ and `dual` is Λ'⁻¹."""

    def __init__(self, vectors: Array, scales: Array) -> None:
        self.vectors, self.scales = vectors, scales
        floored = np.maximum(scales, _NEGLIGIBLE)[..., None, :]
        self.matrix, self.dual = vectors * floored, vectors / floored
        self.transposed = self.matrix.swapaxes(-1, -2)

    def times(self, vector: Array) -> Array:
        """Λu, for a (q, columns, levels) array."""
        return premultiply(self.matrix, vector)


@dataclass
class Pattern:
    """Which levels meet. `links[f, g]` maps the cells of that pair to the levels of f and of g."""

    effects: list[int]
    levels: list[int]
    links: dict[tuple[int, int], Link]
    relations: dict[int, RelatedLevels] = field(default_factory=dict)

    @property
    def fields(self) -> dict[int, Field]:
        return {f: own for f, own in self.relations.items() if isinstance(own, Field)}

    @cached_property
    def nodes(self) -> list[int]:
        """The length of each factor's `Vectors`."""
        return [self.relations[f].nodes if f in self.relations else size for f, size in enumerate(self.levels)]

    def colour(self, vectors: Vectors) -> Vectors:
        """R v: from the nodes to the levels."""
        return [self.relations[f].colour(own) if f in self.relations else own for f, own in enumerate(vectors)]

    def gather(self, vectors: Vectors) -> Vectors:
        """R'v: from the levels to the nodes."""
        return [self.relations[f].gather(own) if f in self.relations else own for f, own in enumerate(vectors)]

    @cached_property
    def sparse_links(self) -> dict[tuple[int, int], SparseLink]:
        return {pair: SparseLink(link) for pair, link in self.links.items()}

    @property
    def is_nested(self) -> bool:
        return all(len(first.codes) == first.size for first, _ in self.links.values())

    def multiply(self, gram: Gram, vectors: Vectors) -> Vectors:
        """A v, with A given as `gram`."""
        return self.gather(self._multiply_levels(gram, self.colour(vectors)))

    def _multiply_levels(self, gram: Gram, vectors: Vectors) -> Vectors:
        result = [product(gram[f, f], vector) for f, vector in enumerate(vectors)]
        for (f, g), (first, second) in self.links.items():
            is_full = first.size * second.size < len(first.codes) * min(vectors[f].shape[-2], _DENSE_ONE_IN)
            if is_full and vectors[f].ndim == 3:
                dense = np.zeros((self.effects[f], first.size, self.effects[g], second.size))
                dense[:, first.codes, :, second.codes] = gram[f, g].transpose(2, 0, 1)
                result[f] += np.tensordot(dense, vectors[g], ((2, 3), (0, 2))).transpose(0, 2, 1)
                result[g] += np.tensordot(dense, vectors[f], ((0, 1), (0, 2))).transpose(0, 2, 1)
                continue
            if len(first.codes) > _MANY_CELLS and vectors[f].ndim == 3:
                link, blocks = self.sparse_links[f, g], gram[f, g]
                result[f] += link.times(blocks, vectors[g].swapaxes(1, 2)).swapaxes(1, 2)
                result[g] += link.times(blocks, vectors[f].swapaxes(1, 2), transpose=True).swapaxes(1, 2)
                continue
            result[f] += first.sum(product(gram[f, g], second.expand(vectors[g])))
            result[g] += second.sum(product(transposed(gram[f, g]), first.expand(vectors[f])))
        return result


class Elimination(ABC):
    """What a solver knows of M = I + Λ'AΛ at one Λ and A: solves, log|M|, and the traces that gradients need.

    A solver that estimates them says by how much its traces may disagree with differences of `logdet`. The search
    treats that `roughness` as noise.
    """

    logdet: PerResponse
    roughness = 0.0

    @property
    def logdet_error(self) -> float:
        """The Monte Carlo standard error of `logdet`."""
        return 0.0

    @property
    def steps(self) -> int:
        """Of conjugate gradients."""
        return 0

    @abstractmethod
    def solve(self, vectors: Vectors) -> Vectors:
        """M⁻¹ v."""

    def solve_with_products(self, vectors: Vectors) -> tuple[Vectors, Array]:
        """M⁻¹v, which may overwrite `vectors`, and the (columns, columns) matrix v'M⁻¹v."""
        solution = self.solve(vectors)
        return solution, inner(vectors, solution)

    @abstractmethod
    def invert(self) -> tuple[Gram, list[Array]]:
        """M⁻¹ on the cells of A, and each factor's (q, q, levels) diagonal blocks of I - M⁻¹, without cancellation."""

    @cached_property
    def inverse(self) -> tuple[Gram, list[Array]]:
        return self.invert()

    def diagonal(self) -> list[tuple[Array, Array]]:
        """Each factor's (q, q, levels) diagonal blocks of M⁻¹ and of I - M⁻¹, which may cost less than `inverse`."""
        inverse, shrinkage = self.inverse
        return [(inverse[f, f], blocks) for f, blocks in enumerate(shrinkage)]

    def traces(self) -> list[Array]:
        """For each factor, the (q, q) sum over its levels of the diagonal blocks of I - M⁻¹."""
        return [shrinkage.sum(-1) for _, shrinkage in self.diagonal()]

    @property
    def largest_variance_ratio(self) -> float:
        """The largest ratio of an effect's conditional variance to its prior one."""
        return max(float(np.einsum("iil->il", blocks).max()) for blocks, _ in self.diagonal())

    def trace_deviations(self) -> list[Array]:
        """For each factor, (q, q, probes) values whose products sum to the Monte Carlo covariance of `traces`."""
        return [np.zeros((*total.shape, 0)) for total in self.traces()]

    def unmet(self, f: int, g: int, first: Array, second: Array) -> Array | None:
        """M⁻¹ between levels of f < g that never met, as (q_f, q_g, pairs); None if it has to be solved for."""
        return None

    def range_trace(self, f: int) -> float:
        """The derivative of `logdet` in the log of a field's range."""
        raise NotImplementedError

    def sharpened(self) -> "Elimination":
        """With an `inverse` that is accurate level by level, and not only in sums."""
        return self

    def moments(self) -> Gram | None:
        """`pair_moments` of H = I - M⁻¹ for each pair of factors, if that costs no more than a few eliminations."""
        return None


class Solver(Protocol):
    """Whatever depends on the pattern alone is worked out once, when the solver is made."""

    pattern: Pattern

    def eliminate(self, scaled: Gram, roots: list[Root]) -> Elimination:
        """From Λ'AΛ, which it may overwrite, and each factor's Λ."""


class Factorization:
    """M at given weights and covariances. C = Λ M⁻¹ Λ' is the conditional covariance of the random effects."""

    def __init__(self, solver: Solver, gram: Gram, roots: list[Root]) -> None:
        self.pattern, self.gram, self.roots = solver.pattern, gram, roots
        scaled = {(f, g): congruence(roots[f].transposed, cells, roots[g].transposed) for (f, g), cells in gram.items()}
        self._elimination = solver.eliminate(scaled, roots)
        self.roughness = self._elimination.roughness
        self.range_trace = self._elimination.range_trace
        self.solve = self._elimination.solve
        self.solve_with_products = self._elimination.solve_with_products

    @property
    def logdet(self) -> PerResponse:
        return self._elimination.logdet

    @property
    def logdet_error(self) -> float:
        return self._elimination.logdet_error

    @property
    def steps(self) -> int:
        return self._elimination.steps

    @cached_property
    def sharpened(self) -> "Factorization":
        """For reporting the conditional covariance of single levels."""
        elimination = self._elimination.sharpened()
        if elimination is self._elimination:
            return self
        other = copy.copy(self)
        other._elimination = elimination
        other.__dict__.pop("covariance", None)
        return other

    def scale(self, vectors: Vectors) -> Vectors:
        """Λ'r."""
        return [premultiply(root.transposed, vector) for root, vector in zip(self.roots, vectors)]

    def effects(self, solution: Vectors) -> Vectors:
        """Λu, which is C r for u = solve(scale(r))."""
        return [root.times(vector) for root, vector in zip(self.roots, solution)]

    def remainder(self, solution: Vectors) -> Vectors:
        """(I - AC) r for u = solve(scale(r)). With r = Z'Wy it is Z'V⁻¹y."""
        return [premultiply(root.dual, vector) for root, vector in zip(self.roots, solution)]

    def multiply(self, vectors: Vectors) -> Vectors:
        """A v."""
        return self.pattern.multiply(self.gram, vectors)

    @property
    def _inverse(self) -> Gram:
        return self._elimination.inverse[0]

    @property
    def largest_variance_ratio(self) -> float:
        return self._elimination.largest_variance_ratio

    @cached_property
    def covariance(self) -> Gram:
        """C on the cells of A."""
        matrices = [root.matrix for root in self.roots]
        return {(f, g): congruence(matrices[f], cells, matrices[g]) for (f, g), cells in self._inverse.items()}

    def level_covariance(self, f: int) -> Array:
        """C within each level of one factor, as (q, q, levels)."""
        return congruence(self.roots[f].matrix, self._elimination.diagonal()[f][0], self.roots[f].matrix)

    def covariance_at(self, f: int, g: int, first: Array, second: Array) -> Array:
        """C between pairs of levels of the factors f and g, as (q_f, q_g, pairs). They need not have met."""
        if f == g:
            blocks, apart = self.level_covariance(f)[..., first], np.flatnonzero(first != second)
            if len(apart):
                # Only the members of one row can differ, and their solver gives any pair.
                found = self._elimination.unmet(f, f, first[apart], second[apart])
                assert found is not None
                blocks[..., apart] = congruence(self.roots[f].matrix, found, self.roots[f].matrix)
            return blocks
        if f > g:
            return transposed(self.covariance_at(g, f, second, first))
        effects, levels = self.pattern.effects, self.pattern.levels
        of_f, of_g = self.pattern.links[f, g]
        known = of_f.codes * levels[g] + of_g.codes
        wanted = first * levels[g] + second
        cell = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        blocks = self.covariance[f, g][..., cell]
        unmet = np.flatnonzero(known[cell] != wanted)
        estimated = self._elimination.unmet(f, g, first[unmet], second[unmet])
        if estimated is not None:
            blocks[..., unmet] = congruence(self.roots[f].matrix, estimated, self.roots[g].matrix)
            return blocks
        # A pair that never met is off the pattern, so its columns of C are solved for.
        needed, place = np.unique(second[unmet], return_inverse=True)
        step = max(2**22 // (effects[g] * int(np.dot(effects, levels))), 1)
        for start in range(0, len(needed), step):
            chunk = needed[start : start + step]
            here = (place >= start) & (place < start + step)
            units = [np.zeros((q, effects[g] * len(chunk), size)) for q, size in zip(effects, levels)]
            columns = np.arange(units[g].shape[1])
            units[g][columns // len(chunk), columns, np.tile(chunk, effects[g])] = 1
            solved = self.effects(self.solve(self.scale(units)))[f].reshape(effects[f], effects[g], len(chunk), -1)
            blocks[..., unmet[here]] = solved[:, :, place[here] - start, first[unmet[here]]]
        return blocks

    def precision_blocks(self) -> list[Array]:
        """For each factor, the (q, q, levels) diagonal blocks of A - ACA, which is Z'V⁻¹Z."""
        diagonal = self._elimination.diagonal()
        return [congruence(root.dual, blocks, root.dual) for root, (_, blocks) in zip(self.roots, diagonal)]

    def precision_deviations(self) -> list[Array]:
        """`trace_deviations` for `precision_sums`."""
        deviations = self._elimination.trace_deviations()
        return [np.einsum("ai,ijk,bj->abk", root.dual, own, root.dual) for root, own in zip(self.roots, deviations)]

    def precision_traces(self, changes: list[Array]) -> Array | None:
        """tr(Ω dΣ Ω dΣ) with Ω = Z'V⁻¹Z, for each pair from the factors' (count, q, q) stacks of dΣ; or None."""
        moments = self._elimination.moments()
        if moments is None:
            return None
        flat = [(root.dual.T @ stack @ root.dual).reshape(len(stack), -1) for root, stack in zip(self.roots, changes)]
        half = sum(flat[f] @ part @ flat[g].T / (2 if f == g else 1) for (f, g), part in moments.items())
        return half + np.transpose(half)

    def precision_sums(self) -> list[Array]:
        """`precision_blocks`, summed over levels."""
        totals = self._elimination.traces()
        return [root.dual @ total @ root.dual.swapaxes(-1, -2) for root, total in zip(self.roots, totals)]


def inner(left: Vectors, right: Vectors) -> Array:
    """left'right, as (columns of left, columns of right); zero where there are no random effects."""
    total = np.zeros(())
    for first, second in zip(left, right):
        if first.ndim > 3:
            total = total + row_products(first, second).sum(-3)
        elif first.shape[1] == second.shape[1] == 1:
            total = total + np.vdot(first, second).reshape(1, 1)
        else:
            total = sum(map(row_products, first, second), total)
    return total


def dot(left: Vectors, right: Vectors) -> PerResponse:
    """`inner` for one column each, as a number."""
    total = 0.0
    for first, second in zip(left, right):
        total += np.vdot(first, second) if first.ndim == 3 else (first * second).sum((1, 2, 3))
    return total
