"""What every kind of likelihood provides, and the assembly of random terms that they share."""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.covariance.effects import STRUCTURES
from mixedglm.covariance.effects.base import Structure
from mixedglm.engine.gaussian.information import positions_within
from mixedglm.engine.linalg.blocks import congruence, premultiply
from mixedglm.engine.linalg.cells import parents
from mixedglm.engine.linalg.conditioning import basis_from_triangle, triangle
from mixedglm.engine.linalg.system import Factorization, Vectors
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.optimize.newton import Optimum
from mixedglm.engine.optimize.objective import Objective, Point
from mixedglm.engine.optimize.search import SCIPY_METHODS, run_scipy, search
from mixedglm.engine.random import Arrangement, TermMatrix
from mixedglm.fitting.settings import Settings
from mixedglm.formula.design import Design, RandomTerm
from mixedglm.formula.request import bar_text


class Likelihood(ABC):
    design: Design
    settings: Settings
    layout: Layout
    # The negative log-likelihood in all parameters.
    objective: Objective
    # Whether the errors of β take the variance parameters as known, as in generalised least squares.
    separates_beta = False

    @abstractmethod
    def maximize(self, start: Array | None, thorough: bool) -> Optimum:
        """From the coordinates `start`. With `thorough`, other starts are tried where the surface invites them."""

    @abstractmethod
    def effects(self, point: Point) -> list[Array]:
        """Each term's predicted effects, as (effects, levels)."""

    @abstractmethod
    def effect_covariances(self, point: Point) -> dict[str, Array]:
        """For each grouping factor, their covariance given data and parameters, as (effects, effects, levels)."""

    @abstractmethod
    def effect_errors(self, point: Point, rows: Design, weights: dict[str, Array]) -> tuple[Array, Array]:
        """For a weighted sum of the predictors of `rows`, with unseen levels left out: the conditional variance of
        its random part, and how fast that part falls as each conditioned coefficient rises."""

    def under(self, settings: Settings) -> "Likelihood":
        """The same likelihood with other settings of the search."""
        other = copy.copy(self)
        other.settings = settings
        return other

    @property
    def observations(self) -> int:
        return self.design.size

    @property
    def is_small(self) -> bool:
        """Beyond this size the likelihood is so nearly quadratic that one-sided differences do as well as central."""
        return self.observations <= 3_000

    def hessian(self, point: Point) -> Array:
        """Of `objective`, in all coordinates."""
        return self.objective.hessian(point, central=self.is_small)

    def search(self, objective: Objective, start: Array, thorough: bool) -> Optimum:
        method, maxiter = self.settings.method, self.settings.maxiter
        if method in SCIPY_METHODS and maxiter:
            start = run_scipy(objective, start, method, maxiter)
        return search(objective, start, maxiter, thorough * self._restarts())

    def _restarts(self) -> int:
        """Second optima arise from few levels or little information, and small problems can afford the search."""
        spec = self.design.spec
        fewest = min((grouping.size for grouping in spec.groupings.values()), default=0)
        work = self.observations * (self.layout.random.stop - self.layout.random.start)
        return 8 if work <= 20_000 else 3 if work <= 200_000 and fewest < 30 else 0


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


def make_structure(term: RandomTerm, upper: Array, means: Array, unit: float = 1.0) -> Structure:
    """From the triangle and the means of the term's columns."""
    names = np.array(term.effects.names)
    if term.bar.structure == "us" and np.any(upper.diagonal() <= 1e-6 * np.linalg.norm(upper, axis=0)):
        idle = np.delete(names, basis_from_triangle(upper, means).independent)
    else:
        idle = names[~upper.any(0) & (not STRUCTURES[term.bar.structure].shares_variance or not upper.any())]
    if len(idle):
        raise ValueError(f"In {bar_text(term.bar)}, the effect {listing(idle)} is zero or collinear with the others.")
    return STRUCTURES[term.bar.structure](term.effects, upper, unit)


class RandomTerms:
    """The design's random terms as the engine sees them, and the way back to the user's effects."""

    def __init__(
        self, structures: list[Structure], terms: list[TermMatrix], mergers: list[MergedLevels | None]
    ) -> None:
        self.structures, self.terms, self.mergers = structures, terms, mergers
        self.blocks = {f"term {at}": structure for at, structure in enumerate(structures)}

    @classmethod
    def of(cls, design: Design, units: dict[str, float], scale: Array | None = None) -> "RandomTerms":
        """`units` has that of each predictor whose unit is not one.

        `scale` roughly whitens the rows; it serves only to condition the columns.
        """
        built = cls([], [], [])
        for at, term in enumerate(design.spec.random):
            columns, codes, levels = (
                design.effects[at],
                design.codes[term.group],
                design.spec.groupings[term.group].size,
            )
            rough = columns if scale is None else columns * scale
            built.structures.append(
                make_structure(term, triangle(rough), rough.mean(1), units.get(term.predictor, 1.0))
            )
            built.mergers.append(
                None if design.blocks is None else MergedLevels.around(codes, levels, design.blocks.codes)
            )
            if merger := built.mergers[-1]:
                what = f"Effects of {bar_text(term.bar)} that residual blocks tie together"
                advice = "Use a grouping factor that is constant within the residual's groups."
                _limits.check(what, merger.copies * len(columns), _limits.EFFECTS_PER_LEVEL, advice)
                _limits.check_memory(what, 8 * merger.copies * columns.size, advice)
            built.terms.append(built.conditioned(at, term, codes, levels, columns))
        return cls(built.structures, built.terms, built.mergers)

    def conditioned(self, at: int, term: RandomTerm, codes: Array, levels: int, columns: Array) -> TermMatrix:
        plain = TermMatrix(term.group, codes, levels, premultiply(self.structures[at].basis.T, columns), term.predictor)
        merger = self.mergers[at]
        return merger.merge(plain) if merger else plain

    def effects(self, arrangement: Arrangement, vectors: Vectors) -> list[Array]:
        """Each term's part of `vectors` on the user's scale, as (effects, columns, levels)."""
        result = []
        for structure, place, merger in zip(self.structures, arrangement.places, self.mergers):
            own = vectors[place.factor][place.effects]
            if merger:
                own = np.moveaxis(own.reshape(place.copies, -1, *own.shape[1:])[merger.slot, :, :, merger.owner], 0, -1)
            result.append(premultiply(structure.basis, own))
        return result

    def errors(
        self,
        arrangement: Arrangement,
        factor: Factorization,
        derivatives: Vectors,
        rows: Design,
        weights: dict[str, Array],
    ) -> tuple[Array, Array]:
        """z'Cz and z' derivatives for each row."""
        parts = []
        for at, columns in rows.effects.items():
            term = rows.spec.random[at]
            codes, levels = rows.codes[term.group], rows.spec.groupings[term.group].size
            columns = columns * weights.get(term.predictor, 0.0) * (codes < levels)
            parts.append((arrangement.places[at], self.conditioned(at, term, codes % levels, levels, columns)))
        variance, falls = np.zeros(rows.size), np.zeros((derivatives[0].shape[1], rows.size))
        for at, (a, first) in enumerate(parts):
            falls += np.einsum("qn,qkn->kn", first.columns, derivatives[a.factor][a.effects][..., first.codes])
            for b, second in parts[at:]:
                block = factor.covariance_at(a.factor, b.factor, first.codes, second.codes)[a.effects, b.effects]
                variance += (1 + (first is not second)) * np.einsum(
                    "in,ijn,jn->n", first.columns, block, second.columns
                )
        return variance, falls

    def covariance(self, arrangement: Arrangement, factor: Factorization, group: str) -> Array:
        """The conditional covariance of all effects of a grouping factor, as (effects, effects, levels)."""
        own = [at for at, term in enumerate(self.terms) if term.group == group]
        return np.vstack([np.hstack([self._between(arrangement, factor, a, b) for b in own]) for a in own])

    def _between(self, arrangement: Arrangement, factor: Factorization, first: int, second: int) -> Array:
        """The conditional covariance, level by level, of the effects of two terms with one grouping factor."""
        a, b, merger = arrangement.places[first], arrangement.places[second], self.mergers[first]
        own = factor.covariance[a.factor, a.factor][a.effects, b.effects]
        if merger:
            shape = (a.copies, len(own) // a.copies, a.copies, -1, own.shape[-1])
            own = np.moveaxis(own.reshape(shape)[merger.slot, :, merger.slot, :, merger.owner], 0, -1)
        return congruence(self.structures[first].basis, own, self.structures[second].basis)
