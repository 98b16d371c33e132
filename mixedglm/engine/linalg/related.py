"""Elimination where some factor's levels are related: M = I + R'SR, with S = Λ'AΛ and R = BPW⁻¹.

R fills in, so what is factorised is Henderson's H = W'W + B'SB over the nodes, and then M⁻¹ = WH⁻¹W'. The inverse that
is handed on is RM⁻¹R', between levels. A centred set changes H by two dense columns U for each effect: one confines it
to a sum of zero, and the other takes its pin away. docs/related.md has the formulas.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mixedglm import _limits
from mixedglm._types import Array
from mixedglm.covariance.levels import RelatedLevels
from mixedglm.covariance.levels.related import along_last
from mixedglm.engine.linalg.fronts import FULL
from mixedglm.engine.linalg.node_pairs import ADVICE, DensePairs, node_pairs
from mixedglm.engine.linalg.schur import DenseSchur, Schur
from mixedglm.engine.linalg.sparse_schur import choose_schur
from mixedglm.engine.linalg.system import Elimination, Gram, Pattern, Root, Vectors

_NUMBERS_IN_SOLVE = 2**22
# A plane splits along short lines, so a fairly full column does not mean that all the rest fills in.
_FULL_IN_FIELD = 0.4


class RelatedSolver:
    def __init__(self, pattern: Pattern, first: "RelatedSolver | None" = None) -> None:
        """`first` is a solver for the same pattern at other ranges of its fields."""
        self.pattern, self._first = pattern, first

    @cached_property
    def _equations(self) -> "_Equations":
        return self._first._equations if self._first else _Equations(self.pattern)

    def eliminate(self, scaled: Gram, roots: list[Root]) -> Elimination:
        relation = self.pattern.relations.get(0)
        if self.pattern.effects == [1] and relation and relation.is_dense and not np.ptp(scaled[0, 0]):
            return _Spectral(relation, float(scaled[0, 0].flat[0]))
        return _Henderson(self._equations, self.pattern, scaled)


class _Spectral(Elimination):
    """One effect with the same information in every level, so that the orthogonal columns of B make M diagonal."""

    def __init__(self, relation: RelatedLevels, information: float) -> None:
        self.relation, self.excess = relation, information * relation.eigenvalues
        self.logdet = float(np.log1p(self.excess).sum())

    def solve(self, vectors: Vectors) -> Vectors:
        return [vectors[0] / (1 + self.excess)]

    @property
    def _shrinkage(self) -> Array:
        return (self.excess / (1 + self.excess))[None, None]

    def traces(self) -> list[Array]:
        return [self._shrinkage.sum(-1)]

    def invert(self) -> tuple[Gram, list[Array]]:
        loadings = self.relation.loadings
        variances = np.einsum("ln,ln,n->l", loadings, loadings, 1 / (1 + self.excess))
        return {(0, 0): variances[None, None]}, [self._shrinkage]

    @property
    def largest_variance_ratio(self) -> float:
        return float(1 / (1 + self.excess.min()))


class _Equations:
    """Where each number of H goes. `slots[f, g]` has the (q_f, q_g, pairs) places of a block's pairs of nodes."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, relations = pattern, pattern.relations
        self.offsets = np.cumsum([0, *np.multiply(pattern.effects, pattern.nodes)])
        self.size = int(self.offsets[-1])
        loadings = [
            relations[f].loadings if f in relations else sparse.csr_array(sparse.identity(size))
            for f, size in enumerate(pattern.levels)
        ]
        cells = {(f, f): (np.arange(size), np.arange(size)) for f, size in enumerate(pattern.levels)}
        cells |= {pair: (first.codes, second.codes) for pair, (first, second) in pattern.links.items()}
        self.pairs = {(f, g): node_pairs(loadings[f], loadings[g], *own) for (f, g), own in cells.items()}
        count = sum(pattern.effects[f] * pattern.effects[g] * len(own.rows) for (f, g), own in self.pairs.items())
        _limits.check_memory("The equations of the related levels", 8.0 * count, ADVICE)
        places = {
            (f, g): _lower(self.columns(f, own.rows)[:, None], self.columns(g, own.columns)[None])
            for (f, g), own in self.pairs.items()
        }
        prior = sparse.tril(self._prior_precision(), format="coo")
        prior_places = _lower(prior.row, prior.col)
        of_fields = {
            f: _lower(*(self.columns(f, nodes)[0] for nodes in own.places.pairs[:2]))
            for f, own in pattern.fields.items()
        }
        dense = [len(own.rows) for own in self.pairs.values() if isinstance(own, DensePairs)]
        is_full = (
            bool(dense or of_fields) and 20 * (count + sum(len(own[0]) for own in of_fields.values())) > self.size**2
        )
        self.schur: Schur = (
            DenseSchur(self.size)
            if is_full
            else choose_schur(
                self.size,
                [*places.values(), *of_fields.values(), prior_places],
                full=_FULL_IN_FIELD if of_fields else FULL,
            )
        )
        self.slots = {pair: self.schur.locate(*own) for pair, own in places.items()}
        self.prior = self.schur.locate(*prior_places), prior.data
        self.field_slots = {f: self.schur.locate(*own) for f, own in of_fields.items()}
        self.sums_and_pins = self._sums_and_pins()

    def columns(self, f: int, nodes: Array) -> Array:
        """The (q_f, nodes) columns of H."""
        return self.offsets[f] + self.pattern.nodes[f] * np.arange(self.pattern.effects[f])[:, None] + nodes

    def _prior_precision(self) -> Any:
        blocks = []
        for f, (effects, nodes) in enumerate(zip(self.pattern.effects, self.pattern.nodes)):
            own = self.pattern.relations.get(f)
            blocks += [sparse.identity(nodes) if own is None or own.precision is None else own.precision] * effects
        return sparse.block_diag(blocks)

    def _sums_and_pins(self) -> Array:
        """U, as (size, 2 sets): the mean of each centred set of each effect, and then its pin."""
        sets = [
            (start, own.centred[[at]].indices)
            for f, own in self.pattern.relations.items()
            if own.centred is not None
            for start in self.columns(f, np.zeros(1, int))[:, 0]
            for at in range(own.centred.shape[0])
        ]
        advice = "Join the smallest parts of the map to others."
        _limits.check_memory(f"A map in {len(sets):,} parts", 12.0 * len(sets) * self.size, advice)
        columns = np.zeros((self.size, 2 * len(sets)))
        for at, (start, nodes) in enumerate(sets):
            columns[start + nodes, at], columns[start + nodes.min(), len(sets) + at] = 1 / len(nodes), 1
        return columns


def _lower(rows: Array, columns: Array) -> tuple[Array, Array]:
    return np.maximum(rows, columns).astype(np.int64), np.minimum(rows, columns).astype(np.int64)


def _each_effect(function: Any, blocks: Array) -> Array:
    return np.array([[function(own) for own in row] for row in blocks])


class _Henderson(Elimination):
    """`blocks` is B'SB on the pairs of nodes. The inverse of the changed H is H⁻¹ - `solved` `middle` `solved`'."""

    def __init__(self, equations: _Equations, pattern: Pattern, scaled: Gram) -> None:
        self.equations, self.pattern = equations, pattern
        self.blocks = {pair: _each_effect(own.to_nodes, scaled[pair]) for pair, own in equations.pairs.items()}
        values = np.zeros(equations.schur.length)
        for pair, slots in equations.slots.items():
            values[slots] = self.blocks[pair]
        values[equations.prior[0]] += equations.prior[1]
        for f, field in pattern.fields.items():
            values[equations.field_slots[f]] += (precision := field.precision_values())
            # Close places have a large precision, beside which the data lose digits.
            self.roughness += 1e-16 * float(np.abs(precision).sum())
        self.factor = equations.schur.factor(values)
        self.logdet = self.factor.logdet - sum(
            pattern.effects[f] * own.logdet_precision for f, own in pattern.relations.items()
        )
        self.solved = columns = equations.sums_and_pins
        self.middle = np.empty((0, 0))
        if sets := columns.shape[1] // 2:
            self.solved = self.factor.solve(columns)
            capacitance = columns.T @ self.solved - np.diag(np.repeat([0.0, 1.0], sets))
            sign, logdet = np.linalg.slogdet(capacitance)
            if sign != (-1) ** sets:
                raise np.linalg.LinAlgError("The equations of the related levels are not positive definite.")
            self.middle, self.logdet = np.linalg.inv(capacitance), self.logdet + logdet

    def solve(self, vectors: Vectors) -> Vectors:
        if not (count := vectors[0].shape[1]):
            return vectors
        right = np.concatenate(
            [self._whiten(f, part, True).transpose(0, 2, 1).reshape(-1, count) for f, part in enumerate(vectors)]
        )
        if len(self.middle):
            # Centring hides one direction of each set from the data, and along that M is the identity.
            means, pins = np.hsplit(self.equations.sums_and_pins, 2)
            members = 1.0 * (means > 0)
            hidden = members.T @ right
            right -= pins @ hidden
            found = self.factor.solve(right) - self.solved @ (self.middle @ (self.solved.T @ right))
            found += members @ (hidden - pins.T @ found)
        else:
            found = self.factor.solve(right)
        parts = np.split(found, self.equations.offsets[1:-1])
        return [
            self._whiten(f, np.ascontiguousarray(part.reshape(len(like), -1, count).transpose(0, 2, 1)), False)
            for f, (part, like) in enumerate(zip(parts, vectors))
        ]

    def _whiten(self, f: int, vector: Array, transpose: bool) -> Array:
        own = self.pattern.relations.get(f)
        if own is None or own.whitener is None:
            return vector
        return along_last((own.whitener.T if transpose else own.whitener).dot, vector)

    @cached_property
    def _on_nodes(self) -> Gram:
        equations, whole = self.equations, self.factor.invert()
        found = {pair: whole[slots] for pair, slots in equations.slots.items()}
        self._on_fields = {f: whole[slots] for f, slots in equations.field_slots.items()}
        for left, right in zip(self.middle @ self.solved.T, self.solved.T):
            for (f, g), own in equations.pairs.items():
                found[f, g] -= left[equations.columns(f, own.rows)][:, None] * right[equations.columns(g, own.columns)]
        return found

    def range_trace(self, f: int) -> float:
        assert self._on_nodes
        field = self.pattern.fields[f]
        (rows, columns, _), (rates, of_prior) = field.places.pairs, field.precision_rates()
        return float((rates * (2 - (rows == columns))) @ self._on_fields[f]) - of_prior

    @cached_property
    def _shrinkage(self) -> list[Array]:
        """The diagonal blocks of H⁻¹B'SB, whose sum over the nodes is that of I - M⁻¹."""
        found = [np.zeros((q, q, size)) for q, size in zip(self.pattern.effects, self.pattern.nodes)]
        for (f, g), own in self.equations.pairs.items():
            sides = [(f, own.rows, "ikp,jkp->ijp"), (g, own.columns, "kip,kjp->ijp")]
            for factor, nodes, subscripts in sides[: 1 + (f != g)]:
                products = np.einsum(subscripts, self._on_nodes[f, g], self.blocks[f, g])
                for index in np.ndindex(products.shape[:2]):
                    found[factor][index] += np.bincount(nodes, products[index], self.pattern.nodes[factor])
        return [(blocks + blocks.swapaxes(0, 1)) / 2 for blocks in found]

    def traces(self) -> list[Array]:
        return [blocks.sum(-1) for blocks in self._shrinkage]

    def invert(self) -> tuple[Gram, list[Array]]:
        pairs = self.equations.pairs
        return {pair: _each_effect(pairs[pair].to_cells, own) for pair, own in self._on_nodes.items()}, self._shrinkage

    @property
    def largest_variance_ratio(self) -> float:
        ratios = []
        for f, (blocks, _) in enumerate(self.diagonal()):
            own = self.pattern.relations.get(f)
            prior = 1.0 if own is None else np.maximum(own.diagonal, 1e-8 * own.typical)
            ratios.append(float((np.einsum("iil->il", blocks) / prior).max()))
        return max(ratios)

    def unmet(self, f: int, g: int, first: Array, second: Array) -> Array:
        """By a solve for each level on the side that has fewer."""
        if len(np.unique(first)) < len(np.unique(second)):
            return self.unmet(g, f, second, first).swapaxes(0, 1)
        pattern, effects = self.pattern, self.pattern.effects
        blocks = np.empty((effects[f], effects[g], len(first)))
        needed, place = np.unique(second, return_inverse=True)
        step = max(_NUMBERS_IN_SOLVE // (effects[g] * max(self.equations.size, *pattern.levels)), 1)
        for start in range(0, len(needed), step):
            chunk, here = needed[start : start + step], (place >= start) & (place < start + step)
            units = [np.zeros((q, effects[g] * len(chunk), size)) for q, size in zip(effects, pattern.levels)]
            columns = np.arange(units[g].shape[1])
            units[g][columns // len(chunk), columns, np.tile(chunk, effects[g])] = 1
            solved = pattern.colour(self.solve(pattern.gather(units)))[f]
            blocks[..., here] = solved.reshape(*blocks.shape[:2], len(chunk), -1)[
                :, :, place[here] - start, first[here]
            ]
        return blocks
