"""The random-effects design Z, held as codes and columns, and every pass over its rows.

`Gram` and `Vectors`, the matrices and vectors over the random effects, are described in `linalg.system`.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations as index_pairs
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mixedglm import _limits
from mixedglm._codes import parents
from mixedglm._columns import Columns, SparseColumns, by_level
from mixedglm._types import Array, PerRow
from mixedglm.covariance.levels import RelatedLevels
from mixedglm.engine.linalg.blocks import transposed
from mixedglm.engine.linalg.cells import Cells, combinations
from mixedglm.engine.linalg.links import Link
from mixedglm.engine.linalg.small import batch_solver
from mixedglm.engine.linalg.solvers import Solvers
from mixedglm.engine.linalg.system import Gram, Pattern, Root, Solver, Vectors
from mixedglm.families.predictors import Derivatives, key


@dataclass(frozen=True)
class TermMatrix:
    """Conditioned (q, rows) `columns` whose effects vary by `codes`. They add to the linear predictor `predictor`.

    With `copies` above one, a level holds that many independent copies of the effects, one after another. Where the
    effects add to different linear predictors, `predictors` names that of each. Levels with a `relation` need no rows.
    """

    group: str
    codes: Array
    levels: int
    columns: Array
    predictor: str = "mean"
    copies: int = 1
    predictors: tuple[str, ...] = ()
    relation: RelatedLevels | None = None

    @property
    def by_effect(self) -> tuple[str, ...]:
        return self.predictors or (self.predictor,) * len(self.columns)


class Place(NamedTuple):
    """Where a term's effects lie among those of its factor."""

    factor: int
    effects: slice
    copies: int = 1

    def collect(self, matrix: Array) -> Array:
        """From (q_f, q_f, ...) for the factor to (q, q, ...) for the term: the sum of its copies' diagonal blocks."""
        block = matrix[self.effects, self.effects]
        if self.copies == 1:
            return block
        size = len(block) // self.copies
        return np.einsum("aiaj...->ij...", block.reshape(self.copies, size, self.copies, size, *block.shape[2:]))

    def total(self, matrix: Array) -> Array:
        """`collect`, from (..., q_f, q_f) to (..., q, q)."""
        return matrix[..., self.effects, self.effects] if self.copies == 1 else self.collect(matrix)

    def repeat(self, matrices: Array) -> Array:
        """Block-diagonal matrices with one of the (..., q, q) `matrices` for each copy."""
        return matrices if self.copies == 1 else np.kron(np.eye(self.copies), matrices)


class Arrangement:
    """Terms merged into factors, in the order of elimination, and their solver, which is exact without `probes`."""

    def __init__(self, places: list[Place], pattern: Pattern) -> None:
        self.places, self.pattern, self.solvers = places, pattern, Solvers(pattern)
        self.probes = self.seed = 0

    @cached_property
    def solver(self) -> Solver:
        return self.solvers.get(self.probes, self.seed)

    def with_probes(self, probes: int, seed: int) -> "Arrangement":
        if probes == self.probes and (seed == self.seed or not probes):
            return self
        other = copy.copy(self)
        other.probes, other.seed = probes, seed
        other.__dict__.pop("solver", None)
        return other

    def at(self, values: list[Array]) -> "Arrangement":
        """With each field at the range among its term's `values`."""
        fields = self.pattern.fields
        moved = {
            place.factor: fields[place.factor].at(own)
            for place, own in zip(self.places, values)
            if place.factor in fields
        }
        other = copy.copy(self)
        other.pattern = replace(self.pattern, relations=self.pattern.relations | moved)
        other.solvers = self.solvers.at(other.pattern)
        other.__dict__.pop("solver", None)
        return other

    def roots(self, spectra: list[tuple[Array, Array]]) -> list[Root]:
        """Each factor's Λ, from the eigenvectors and scales of each term."""
        roots = []
        for f in range(len(self.pattern.levels)):
            blocks = []
            for place, spectrum in zip(self.places, spectra):
                if place.factor == f:
                    blocks += [spectrum] * place.copies
            roots.append(Root(*blocks[0]) if len(blocks) == 1 else _joined(blocks))
        return roots

    def embed(self, derivatives: list[Array], vectors: Vectors) -> Vectors:
        """dΣ v for each term's (count, q, q) stack of dΣ. Columns run over the dΣ, then over those of `vectors`.

        The last of a field's stack stands for its range, and gives Σ N v.
        """
        columns = vectors[0].shape[-2] if vectors else 0
        total = sum(stack.shape[-3] for stack in derivatives)
        result = [np.zeros((*vector.shape[:-2], total, columns * vector.shape[-1])) for vector in vectors]
        start = 0
        for place, stack in zip(self.places, derivatives):
            part = vectors[place.factor][..., None, place.effects, :, :]
            target = result[place.factor][..., place.effects, start : start + stack.shape[-3], :]
            np.matmul(transposed(place.repeat(stack)), part.reshape(*part.shape[:-2], -1), out=target)
            if field := self.pattern.fields.get(place.factor):
                target[0, -1] = field.rate(target[0, -1].reshape(columns, -1)).ravel()
            start += stack.shape[-3]
        return [
            part.reshape(*part.shape[:-2], total * columns, vector.shape[-1]) for part, vector in zip(result, vectors)
        ]


def _joined(spectra: list[tuple[Array, Array]]) -> Root:
    """The block-diagonal Λ of several terms."""
    scales = np.concatenate([own for _, own in spectra], axis=-1)
    vectors, start = np.zeros((*scales.shape, scales.shape[-1])), 0
    for own, _ in spectra:
        stop = start + own.shape[-1]
        vectors[..., start:stop, start:stop], start = own, stop
    return Root(vectors, scales)


def arrange(groups: list[str], sizes: list[tuple[int, int, int]]) -> tuple[list[str], list[Place]]:
    """The factors, most levels first, and each term's place. `sizes` holds (levels, columns, copies) for each term."""
    levels = {group: size[0] for group, size in zip(groups, sizes)}
    order = sorted(levels, key=lambda group: -levels[group])
    places = []
    filled = dict.fromkeys(order, 0)
    for group, (_, columns, copies) in zip(groups, sizes):
        places.append(Place(order.index(group), slice(filled[group], filled[group] + columns), copies))
        filled[group] += columns
    return order, places


class _Nonzero(NamedTuple):
    """One nonzero of Z in each row: its value (None for one) and which effect of the row's level it multiplies."""

    values: Array | None
    effect: int | Array
    predictor: str


def _nonzeros(term: TermMatrix, first: int, compressed: bool) -> list[_Nonzero]:
    columns = term.columns
    # The indicators of a factor have one nonzero in a row between them.
    is_sparse = (
        compressed and not term.predictors and len(columns) > 2 and np.count_nonzero(columns) <= columns.shape[1]
    )
    if is_sparse and (columns != 0).sum(0).max() == 1:
        return [_Nonzero(columns.sum(0), first + np.argmax(columns != 0, 0), term.predictor)]
    nonzeros = []
    for effect, (column, predictor) in enumerate(zip(columns, term.by_effect), first):
        is_intercept = column[0] == 1 and np.all(column == 1)
        nonzeros.append(_Nonzero(None if is_intercept else column, effect, predictor))
    return nonzeros


def _times(first: PerRow, second: PerRow) -> PerRow:
    """A product in which None stands for one."""
    if first is None:
        return second
    return first if second is None else first * second


def check_sums(effects: int, columns: int) -> None:
    """Sparse columns take no memory for each column, but their sums over levels do."""
    what = f"A dense product of {effects:,} random effects and {columns:,} columns"
    _limits.check_memory(what, 5 * effects * columns, "Use fewer columns, or make a large factor a random effect.")


class RandomDesign:
    """Z. `cells[f, g]` maps the rows to the pairs of levels of two factors, and `cells[f, f]` to those of one."""

    def __init__(self, terms: list[TermMatrix], rows: int) -> None:
        self.rows = rows
        groups = [term.group for term in terms]
        order, places = arrange(groups, [(term.levels, len(term.columns), term.copies) for term in terms])
        leaders = [terms[groups.index(group)] for group in order]
        self.cells = {(f, f): Cells(term.codes, term.levels) for f, term in enumerate(leaders)}
        links = {}
        for (f, fine), (g, coarse) in index_pairs(enumerate(leaders), 2):
            parent = None if fine.relation else parents(fine.codes, fine.levels, coarse.codes)
            if parent is not None:
                self.cells[f, g] = self.cells[f, f]
                first, second = np.arange(fine.levels), parent
            else:
                codes, first, second = combinations(fine.codes, coarse.codes, (fine.levels, coarse.levels))
                self.cells[f, g] = Cells(codes, len(first))
            links[f, g] = Link(Cells(first, fine.levels), Cells(second, coarse.levels))
        effects = [max(place.effects.stop for place in places if place.factor == f) for f in range(len(order))]
        relations = {f: term.relation for f, term in enumerate(leaders) if term.relation}
        self.arrangement = Arrangement(places, Pattern(effects, [term.levels for term in leaders], links, relations))
        self.pattern = self.arrangement.pattern
        self.predictors = sorted({name for term in terms for name in term.predictors or [term.predictor]})
        self._is_compressed = True
        self._set_terms(terms)

    def _set_terms(self, terms: list[TermMatrix]) -> None:
        self.terms = terms
        self._nonzeros: list[list[_Nonzero]] = [[] for _ in self.pattern.levels]
        for term, place in zip(terms, self.arrangement.places):
            self._nonzeros[place.factor] += _nonzeros(term, place.effects.start, self._is_compressed)

    def with_terms(self, terms: list[TermMatrix]) -> "RandomDesign":
        """The same levels with other columns."""
        other = copy.copy(self)
        other._set_terms(terms)
        return other

    def for_batches(self) -> "RandomDesign | None":
        """The same Z, whose solver, `times`, `sums`, `gram` and `leverage` take an axis of responses, if one can."""
        if self.pattern.relations or (solver := batch_solver(self.pattern)) is None:
            return None
        other = copy.copy(self)
        other.arrangement = copy.copy(self.arrangement)
        other.arrangement.solver = solver
        other._is_compressed = False
        other._set_terms(self.terms)
        return other

    def at(self, values: list[Array]) -> "RandomDesign":
        """As `Arrangement.at`."""
        other = copy.copy(self)
        other.arrangement = self.arrangement.at(values)
        other.pattern = other.arrangement.pattern
        return other

    def with_probes(self, probes: int, seed: int) -> "RandomDesign":
        other = copy.copy(self)
        other.arrangement = self.arrangement.with_probes(probes, seed)
        return other

    def columns(self, f: int) -> Array:
        """All columns of one factor, as (q_f, rows)."""
        parts = [term.columns for term, place in zip(self.terms, self.arrangement.places) if place.factor == f]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def zeros(self, columns: int = 1, batch: tuple[int, ...] = ()) -> Vectors:
        return [np.zeros((*batch, q, columns, size)) for q, size in zip(self.pattern.effects, self.pattern.nodes)]

    def times(self, vectors: Vectors) -> dict[str, Array]:
        """Z b for each predictor, as (columns, rows)."""
        result: dict[str, Array] = {}
        for f, (nonzeros, vector) in enumerate(zip(self._nonzeros, self.pattern.colour(vectors))):
            cells = self.cells[f, f]
            for values, effect, predictor in nonzeros:
                if isinstance(effect, int):
                    part = cells.expand(vector[..., effect, :, :])
                else:
                    part = vector[effect, :, cells.codes].T
                if values is not None:
                    part *= values
                result[predictor] = np.add(result[predictor], part, out=part) if predictor in result else part
        return result

    def matrices(self, f: int, predictor: str) -> list[sparse.csr_array]:
        """Z' for each effect of one factor, as (levels, rows). It is zero for another predictor's effect."""
        cells = self.cells[f, f]
        terms = [term for term, place in zip(self.terms, self.arrangement.places) if place.factor == f]
        columns = [column * (own == predictor) for term in terms for column, own in zip(term.columns, term.by_effect)]
        return [by_level(own, cells.codes, cells.size) for own in columns]

    def sums(self, vectors: Mapping[str, Columns]) -> Vectors:
        """Z'v, from a (columns, rows) array for each predictor."""
        shape = next(iter(vectors.values())).shape
        if len(shape) > 2:
            return self._sums_of_batch(vectors, shape)
        dense = {name: own for name, own in vectors.items() if not isinstance(own, SparseColumns)}
        if len(dense) < len(vectors):
            check_sums(int(np.dot(self.pattern.effects, self.pattern.levels)), shape[0])
        result = [np.zeros((q, shape[0], size)) for q, size in zip(self.pattern.effects, self.pattern.levels)]
        for f, nonzeros in enumerate(self._nonzeros):
            cells = self.cells[f, f]
            target = result[f]
            for values, effect, predictor in nonzeros:
                if isinstance(effect, int):
                    cells.sum_each(values, dense.get(predictor, ()), target[effect])
                    continue
                for at, vector in enumerate(dense.get(predictor, ())):
                    sums = np.bincount(effect * cells.size + cells.codes, values * vector, len(target) * cells.size)
                    target[:, at] += sums.reshape(len(target), -1)
            for name, own in vectors.items():
                if isinstance(own, SparseColumns):
                    for total, matrix in zip(target, self.matrices(f, name)):
                        total += (matrix @ own.by_row @ own.mix.T).T
        return self.pattern.gather(result)

    def _sums_of_batch(self, vectors: Mapping[str, Any], shape: tuple[int, ...]) -> Vectors:
        result = self.zeros(shape[1], shape[:1])
        for f, nonzeros in enumerate(self._nonzeros):
            for values, effect, predictor in nonzeros:
                if predictor in vectors:
                    result[f][:, effect] = self.cells[f, f].sum_products(values, vectors[predictor])
        return result

    def _nonzero_pairs(self, f: int, g: int) -> Iterator[tuple[_Nonzero, _Nonzero, tuple[str, ...], bool]]:
        """Each unordered pair of nonzeros, the key of its weight, and whether it is a nonzero with itself."""
        for at, first in enumerate(self._nonzeros[f]):
            for second in self._nonzeros[g][at if f == g else 0 :]:
                yield first, second, key(first.predictor, second.predictor), first is second

    def gram(self, weights: Derivatives | None = None) -> Gram:
        """A = Z'WZ. `weights` has W as (rows,) for each pair of the predictors that have random effects."""
        gram = {}
        batch = () if weights is None else weights[key(self.predictors[0], self.predictors[0])].shape[:-1]
        for (f, g), cells in self.cells.items():
            shape = (self.pattern.effects[f], self.pattern.effects[g], cells.size)
            if cells.size == 1 and len(self.predictors) == 1 and not batch:
                weight = None if weights is None else weights[key(self.predictors[0], self.predictors[0])]
                gram[f, g] = (_times(self.columns(f), weight) @ self.columns(g).T)[:, :, None]
                continue
            gram[f, g] = total = np.zeros(batch + shape)
            for first, second, pair, same in self._nonzero_pairs(f, g):
                factors = [first.values, second.values, None if weights is None else weights[pair]]
                present = [values for values in factors if values is not None]
                head = reduce(_times, present[:-1], None)
                last = present[-1] if present else None
                if isinstance(first.effect, int) and isinstance(second.effect, int):
                    sums = cells.counts if last is None else cells.sum_products(head, last)
                    total[..., first.effect, second.effect, :] = sums
                    if f == g:
                        total[..., second.effect, first.effect, :] = sums
                else:
                    flat = (first.effect * shape[1] + second.effect) * cells.size + cells.codes
                    part = np.bincount(flat, _times(head, last), total.size).reshape(shape)
                    total += part + transposed(part) if f == g and not same else part
        return gram

    def leverage(self, covariance: Gram) -> Derivatives:
        """The diagonal of ZCZ', as (rows,) and keyed like the weights. Two predictors hold the sum of both orders."""
        result: Derivatives = {}
        for (f, g), cells in self.cells.items():
            for first, second, pair, same in self._nonzero_pairs(f, g):
                orders = 1 if same else 2
                if isinstance(first.effect, int) and isinstance(second.effect, int):
                    part = cells.expand(orders * covariance[f, g][..., first.effect, second.effect, :])
                else:
                    part = orders * covariance[f, g][first.effect, second.effect, cells.codes]
                for values in (first.values, second.values):
                    if values is not None:
                        part *= values
                result[pair] = np.add(result[pair], part, out=part) if pair in result else part
        return result

    def project(self, covariance: Gram) -> list[Array]:
        """C z for each row z of Z, on the effects that the row has: (q_f, rows) for each factor."""
        columns = [self.columns(f) for f in range(len(self._nonzeros))]
        result = [np.zeros(part.shape) for part in columns]
        for (f, g), cells in self.cells.items():
            if cells.size == 1:
                result[f] += covariance[f, g][:, :, 0] @ columns[g]
                if f != g:
                    result[g] += covariance[f, g][:, :, 0].T @ columns[f]
                continue
            for i, row in enumerate(covariance[f, g]):
                by_row = cells.expand(row)
                result[f][i] += np.einsum("jn,jn->n", by_row, columns[g])
                if f != g:
                    result[g] += by_row * columns[f][i]
        return result
