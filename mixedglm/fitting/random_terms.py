"""A design's random terms as the engine sees them, and the way back to the user's effects."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._codes import parents, positions_within
from mixedglm._columns import Columns, SparseColumns, by_level
from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.covariance.effects import ALL_STRUCTURES
from mixedglm.covariance.effects.base import Structure
from mixedglm.covariance.levels import RelatedLevels
from mixedglm.engine.linalg.blocks import congruence, premultiply
from mixedglm.engine.linalg.conditioning import basis_from_triangle, triangle
from mixedglm.engine.linalg.row_variances import RowEffects, RowMatrix, row_variances, solved_variances
from mixedglm.engine.linalg.system import Factorization, Vectors
from mixedglm.engine.random import Arrangement, Place, TermMatrix
from mixedglm.families.predictors import copy_of
from mixedglm.fitting.constraints import Constraints
from mixedglm.formula.design import Design, RandomTerm
from mixedglm.formula.parse import bar_text


@dataclass
class MergedLevels:
    """Levels gathered into wider ones: level `j` is the copy `slot[j]` of the wide level `owner[j]`."""

    owner: Array
    slot: Array

    @classmethod
    def around(cls, codes: Array, levels: int, blocks: Array) -> "MergedLevels | None":
        """Gather the levels that residual blocks connect, since whitening mixes a block's rows."""
        count = int(blocks.max()) + 1
        if parents(blocks, count, codes) is not None:
            return None
        graph = sparse.coo_matrix((np.ones(len(codes)), (codes, levels + blocks)), (levels + count, levels + count))
        owner = connected_components(graph, directed=False)[1][:levels].astype(np.intp)
        return cls(owner, positions_within(owner))

    @property
    def copies(self) -> int:
        return int(self.slot.max()) + 1

    def merge(self, term: TermMatrix) -> TermMatrix:
        columns = term.columns * (self.slot[term.codes] == np.arange(self.copies)[:, None, None])
        columns = columns.reshape(-1, len(term.codes))
        return TermMatrix(
            term.group, self.owner[term.codes], self.owner.max() + 1, columns, term.predictor, self.copies
        )


def structure_of(term: RandomTerm, upper: Array, unit: float = 1.0) -> Structure:
    """With the keywords that the formula gives it."""
    return ALL_STRUCTURES[term.bar.structure](term.effects, upper, unit, **dict(term.bar.options))


def make_structure(term: RandomTerm, upper: Array, means: Array, unit: float = 1.0) -> Structure:
    """From the triangle and the means of the term's columns."""
    names = np.array(term.effects.names)
    if term.bar.structure == "us" and np.any(upper.diagonal() <= 1e-6 * np.linalg.norm(upper, axis=0)):
        idle = np.delete(names, basis_from_triangle(upper, means).independent)
    else:
        idle = names[~upper.any(0) & (not ALL_STRUCTURES[term.bar.structure].shares_variance or not upper.any())]
    if len(idle):
        raise ValueError(f"In {bar_text(term.bar)}, the effect {listing(idle)} is zero or collinear with the others.")
    return structure_of(term, upper, unit)


class RandomTerms:
    """The design's random terms as the engine sees them, and the way back to the user's effects."""

    def __init__(
        self,
        structures: list[Structure],
        terms: list[TermMatrix],
        mergers: list[MergedLevels | None],
        sizes: dict[int, int] | None = None,
    ) -> None:
        """`sizes` counts the levels of each term with multiple membership, after which the engine has mixtures."""
        self.structures, self.terms, self.mergers, self.sizes = structures, terms, mergers, sizes or {}
        self.blocks = {f"term {at}": structure for at, structure in enumerate(structures)}

    @classmethod
    def of(cls, design: Design, units: dict[str, float], scale: Array | None = None) -> "RandomTerms":
        """`units` has that of each predictor whose unit is not one.

        `scale` roughly whitens the rows; it serves only to condition the columns.
        """
        built = cls([], [], [])
        for at, term in enumerate(design.spec.random):
            columns = design.effects[at]
            codes = design.codes[term.group]
            levels = design.spec.groupings[term.group].size
            relation = term.levels if isinstance(term.levels, RelatedLevels) else None
            if members := design.members.get(term.group):
                built.sizes[at], (codes, relation) = levels, members.as_relation(levels)
                levels = len(relation.diagonal)
            rough = columns if scale is None else columns * scale
            upper, means = triangle(rough), rough.mean(1)
            if term.copies > 1:
                # Each category has these columns, in a linear predictor of its own.
                upper, means = np.kron(np.eye(term.copies), upper), np.zeros(term.copies * len(means))
                columns = np.tile(columns, (term.copies, 1))
            unit = units.get(term.predictor, 1.0)
            if relation:
                unit /= np.sqrt(relation.variances(codes).mean())
            built.structures.append(make_structure(term, upper, means, unit))
            merger = None if design.blocks is None else MergedLevels.around(codes, levels, design.blocks.codes)
            built.mergers.append(merger)
            if merger:
                purpose = f"{design.request.residual_text}, which correlates rows of different levels,"
                if term.group in design.spec.related:
                    design.spec.require_independent_levels(purpose, "Correlate the residuals within those levels only.")
                what = f"Effects of {bar_text(term.bar)} that residual blocks tie together"
                advice = "Use a grouping factor that is constant within the residual's groups."
                _limits.check(what, merger.copies * len(columns), _limits.EFFECTS_PER_LEVEL, advice)
                _limits.check_memory(what, 8 * merger.copies * columns.size, advice)
            built.terms.append(replace(built.conditioned(at, term, codes, levels, columns), relation=relation))
        return cls(built.structures, built.terms, built.mergers, built.sizes)

    def separated(self, constraints: Constraints) -> "RandomTerms":
        """With structures whose coordinates let the constraints hold their parameters."""
        structures = [
            structure.separated(constraints.holds([parameter.name for parameter in structure.parameters]))
            for structure in self.structures
        ]
        return RandomTerms(structures, self.terms, self.mergers, self.sizes)

    def conditioned(self, at: int, term: RandomTerm, codes: Array, levels: int, columns: Array) -> TermMatrix:
        basis = self.structures[at].basis
        # An intercept's column needs no copy.
        columns = columns if basis.size == 1 and basis.item() == 1 else premultiply(basis.T, columns)
        names = [copy_of(term.predictor, own) for own in range(term.copies) for _ in range(term.matrix.size)]
        predictors = tuple(names) * (term.copies > 1)
        plain = TermMatrix(term.group, codes, levels, columns, term.predictor, 1, predictors)
        merger = self.mergers[at]
        return merger.merge(plain) if merger else plain

    def predicted(self, arrangement: Arrangement, vectors: Vectors, roots: list[Array]) -> list[Array]:
        """Each term's part of the one column of `vectors`, on the user's scale, as (effects, levels)."""
        result, vectors = [], arrangement.pattern.colour(vectors)
        for structure, place, merger, root in zip(self.structures, arrangement.places, self.mergers, roots):
            effects = vectors[place.factor][place.effects]
            if merger:
                effects = np.moveaxis(
                    effects.reshape(place.copies, -1, *effects.shape[1:])[merger.slot, :, :, merger.owner], 0, -1
                )
            # The engine holds a zero variance as a negligible one.
            result.append(np.where(root.any(1, keepdims=True), premultiply(structure.basis, effects)[:, 0], 0.0))
        return [own[:, : self.sizes.get(at)] for at, own in enumerate(result)]

    def drawn(self, arrangement: Arrangement, vectors: Vectors, roots: list[Array]) -> list[Array]:
        """As `predicted`, for every column of `vectors`: (columns, effects, levels) for each term."""
        columns = ([part[:, at, None] for part in vectors] for at in range(vectors[0].shape[1]))
        return [np.array(own) for own in zip(*(self.predicted(arrangement, column, roots) for column in columns))]

    def _of_rows(
        self, arrangement: Arrangement, rows: Design, weights: dict[str, Array]
    ) -> list[tuple[Place, TermMatrix]]:
        """Each term's weighted part of Z for these rows, which is zero at unseen levels."""
        parts = []
        for at in rows.effects:
            term = rows.spec.random[at]
            for own in rows.term_map(at).parts:
                columns = own.columns * weights.get(term.predictor, 0.0) * own.is_known
                levels = max(own.size, self.terms[at].levels)
                parts.append(
                    (arrangement.places[at], self.conditioned(at, term, own.codes % own.size, levels, columns))
                )
        return parts

    def _matrices(self, arrangement: Arrangement, rows: Design, weights: dict[str, Array]) -> list[RowMatrix]:
        """`_of_rows`, where a field's rows are weighted sums of its places."""
        found = []
        for place, term in self._of_rows(arrangement, rows, weights):
            for effect, column in enumerate(term.columns, place.effects.start):
                if term.group in rows.kriging:
                    matrix = sparse.diags(column) @ rows.kriging[term.group].weights
                else:
                    matrix = by_level(column, term.codes, term.levels).T
                found.append(RowMatrix(place.factor, effect, sparse.csr_array(matrix)))
        return found

    def variances(
        self, arrangement: Arrangement, factor: Factorization, rows: Design, weights: dict[str, Array]
    ) -> Array:
        """z'Cz for each row."""
        if rows.kriging:
            return solved_variances(factor, self._matrices(arrangement, rows, weights))
        parts = self._of_rows(arrangement, rows, weights)
        terms = [RowEffects(place.factor, place.effects, term.codes, term.columns) for place, term in parts]
        variances, error = row_variances(factor, terms, rows.size)
        if error:
            warn(
                f"The iterative solver leaves a Monte Carlo error of about {error / 2:.0%} in the standard errors of "
                "these predictions. Predict fewer rows at a time, or fit with solver='exact'.",
                InferenceWarning,
            )
        return variances

    def falls(self, arrangement: Arrangement, derivatives: Vectors, rows: Design, weights: dict[str, Array]) -> Columns:
        """z' derivatives for each row, as (their columns, rows). Rows with sparse columns keep it as that product."""
        derivatives = arrangement.pattern.colour(derivatives)
        if rows.kriging:
            matrices = self._matrices(arrangement, rows, weights)
            return np.add.reduce([(matrix @ derivatives[f][effect].T).T for f, effect, matrix in matrices])
        parts = [(derivatives[a.factor][a.effects], term) for a, term in self._of_rows(arrangement, rows, weights)]
        if parts and any(isinstance(columns, SparseColumns) for columns in rows.columns.values()):
            stored = [by_level(column, term.codes, term.levels) for _, term in parts for column in term.columns]
            return SparseColumns(np.hstack([own for part, _ in parts for own in part]), sparse.vstack(stored, "csr"))
        falls = np.zeros((derivatives[0].shape[1], rows.size))
        for part, term in parts:
            falls += np.einsum("qn,qkn->kn", term.columns, part[..., term.codes])
        return falls

    def covariance(self, arrangement: Arrangement, factor: Factorization, group: str) -> Array:
        """The conditional covariance of all effects of a grouping factor, as (effects, effects, levels)."""
        terms = [at for at, term in enumerate(self.terms) if term.group == group]
        return np.vstack([np.hstack([self._between(arrangement, factor, a, b) for b in terms]) for a in terms])

    def _between(self, arrangement: Arrangement, factor: Factorization, first: int, second: int) -> Array:
        """The conditional covariance, level by level, of the effects of two terms with one grouping factor."""
        a, b, merger = arrangement.places[first], arrangement.places[second], self.mergers[first]
        blocks = factor.sharpened.level_covariance(a.factor)[a.effects, b.effects]
        if merger:
            shape = (a.copies, len(blocks) // a.copies, a.copies, -1, blocks.shape[-1])
            blocks = np.moveaxis(blocks.reshape(shape)[merger.slot, :, merger.slot, :, merger.owner], 0, -1)
        return congruence(
            self.structures[first].basis, blocks[..., : self.sizes.get(first)], self.structures[second].basis
        )
