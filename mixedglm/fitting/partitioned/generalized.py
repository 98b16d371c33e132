"""The likelihood of a generalized mixed model as the sum of those of its shards."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure
from mixedglm.engine.laplace.objective import Laplace, LaplacePoint
from mixedglm.engine.laplace.start import within_range
from mixedglm.engine.linalg.blocks import row_products, transposed
from mixedglm.engine.linalg.conditioning import basis_from_triangle
from mixedglm.engine.linalg.system import Gram, Pattern
from mixedglm.engine.optimize.layout import Coefficients
from mixedglm.engine.optimize.newton import Optimum
from mixedglm.engine.optimize.objective import Point
from mixedglm.engine.random import Arrangement, Place, arrange
from mixedglm.families.links import LINKS
from mixedglm.fitting.generalized import (
    GeneralizedLikelihood,
    glm_bread,
    has_additive_errors,
    lay_out,
    may_be_unidentified,
    may_leave_range,
)
from mixedglm.fitting.identify import check_identified
from mixedglm.fitting.likelihood import Estimate, Sandwich
from mixedglm.fitting.partitioned.clusters import Clusters
from mixedglm.fitting.partitioned.keyed import Keyed
from mixedglm.fitting.partitioned.likelihood import PartitionedLikelihood, rowless_terms
from mixedglm.fitting.partitioned.objective import SummedObjective, SummedPoint
from mixedglm.fitting.partitioned.rows import partition_design, without_rows
from mixedglm.fitting.partitioned.shards import Conditioning, Gathered, Shard, bare_design, gather, outer_levels
from mixedglm.fitting.partitioned.start import add, first_fit, starting_coordinates
from mixedglm.fitting.partitioned.survey import survey
from mixedglm.fitting.random_terms import RandomTerms, make_structure
from mixedglm.fitting.settings import Settings
from mixedglm.formula.build import add_part
from mixedglm.formula.columns import as_labels
from mixedglm.formula.design import Design, Spec

T = TypeVar("T")


class PartitionedGeneralized(PartitionedLikelihood):
    """`most_trials` is the greatest number of trials in a row."""

    def __init__(self, source: Any, spec: Spec, settings: Settings) -> None:
        matrices = self._learn(source, spec)
        parents = outer_levels(spec, self.examples)
        found = survey(self.partitions, spec, list(matrices.values()))
        triangles = found.triangles
        for at, (predictor, matrix) in enumerate(matrices.items()):
            add_part(spec, predictor, matrix, basis_from_triangle(*triangles.block(at)))
        self.rows, self.means = triangles.rows, triangles.block(0)[1]
        self.most_trials = found.ranges[1, 2] if spec.is_proportion or len(spec.request.responses) == 2 else 1
        self.design = without_rows(spec, self.rows, triangles.dropped)

        gathered = gather(self.partitions, spec, self.rows, found.offsets, parents)
        first, unit = first_fit(gathered, LINKS[spec.request.link], self.rows)
        part = spec.parts["mean"]
        self.mean = Coefficients(part.names, "mean", unit * part.basis.matrix, part.basis.matrix @ first)
        structures = [
            make_structure(term, *triangles.block(at), unit if term.predictor == "mean" else 1.0)
            for at, term in enumerate(spec.random, len(matrices))
        ]
        self._unconstrained = rowless_terms(spec, structures)
        self._conditioning = Conditioning(lay_out(spec, self.mean, self._unconstrained), structures, first, unit)
        self.shards = gathered.replaced(self._conditioning.shard)
        del gathered
        if may_be_unidentified(self._unconstrained.terms, self.rows):
            self._check_identified()
        self._apply(settings)

    def _check_identified(self) -> None:
        spec, terms = self.design.spec, self._unconstrained.terms
        groups, places = arrange([term.group for term in terms], [(t.levels, len(t.columns), 1) for t in terms])
        gram = self.shards.reduce(partial(_gram, places), _join_grams)
        sizes = [len(gram[f, f]) for f in range(len(groups))], [spec.groupings[group].size for group in groups]
        rows = self.rows if has_additive_errors(spec.request) else None
        check_identified(spec, self._unconstrained.structures, Arrangement(places, Pattern(*sizes, {})), gram, rows)

    def _apply(self, settings: Settings) -> None:
        if settings.reml:
            raise ValueError("reml=True ties a glmm's groups together, so it cannot be fitted to a Dask DataFrame.")
        self.settings, self.random = settings, self._unconstrained.separated(settings.constraints)
        self.layout = lay_out(self.design.spec, self.mean, self.random)
        self.subspace = settings.constraints.subspace(self.layout)
        self.objective = SummedObjective(self.shards, self.layout, settings.nagq if settings.approx == "agq" else None)

    def under(self, settings: Settings) -> "PartitionedGeneralized":
        """The same shards with other settings."""
        other = copy.copy(self)
        other._apply(settings)
        return other

    def maximize(self, start: Array | None, thorough: bool) -> Optimum:
        first = starting_coordinates(self.shards, self.layout, self.rows, self.subspace) if start is None else start
        if start is None and may_leave_range(self.design.request):
            first = within_range(self.objective, first)
        return self.search(self.objective, first, thorough)

    def _reduce(
        self, point: Point, task: Callable[["_OfShard", LaplacePoint], T | None], merge: Callable[[list[T]], T]
    ) -> T:
        assert isinstance(point, SummedPoint)
        return point.reduce(partial(_ask, self.random.structures, task), merge)

    def effects(self, point: Point) -> list[Array]:
        return [own.values for own in self._reduce(point, _OfShard.keyed_effects, _merge_each)]

    def effect_covariances(self, point: Point) -> dict[str, Array]:
        found = self._reduce(point, _OfShard.keyed_covariances, _merge_each)
        return {group: own.values for group, own in zip(self.design.spec.groupings, found)}

    def effect_errors(self, point: Point, rows: Design, weights: dict[str, Array]) -> tuple[Array, Array]:
        """Shards are independent, so each adds the part of its own levels."""
        task = partial(_OfShard.keyed_errors, effects=rows.effects, codes=rows.codes, weights=weights)
        found = self._reduce(point, task, Keyed.merge).dense(rows.size)
        return found[0], found[1:]

    def cluster_scores(self, point: Point, clusters: Array) -> Array:
        assert self.settings.cluster_column is not None
        found = self.clusters(self.settings.cluster_column)
        if self.design.spec.random:
            return self._reduce(point, partial(_OfShard.keyed_scores, of_levels=found.of_levels), Keyed.merge).values
        # The shards lack the clusters' column, so the partitions are read again.
        task = partial(_partition_scores, self.design.spec, self._conditioning, found, point.x)
        return self._with_clusters(found.name).reduce(task, Keyed.merge).values

    def sandwich(self, point: Point, covariance: Array) -> Sandwich:
        if self.design.spec.random:
            return Sandwich(covariance)
        free = self.subspace.part(self.layout.slices["mean"]).directions if self.subspace else None
        information = self._reduce(point, _OfShard.information, add)
        return Sandwich(glm_bread(self.design.spec, information, free, covariance)[0])

    def importance_sample(self, point: Point, draws: int, rng: np.random.Generator) -> tuple[Estimate, float]:
        task = partial(_OfShard.sample, draws=draws, seed=int(rng.integers(2**63)))
        return self._reduce(point, task, _merge_estimates), -point.value


class _OfShard(GeneralizedLikelihood):
    """A shard's own likelihood. Its results are keyed by the codes of all shards."""

    def __init__(self, shard: Shard, structures: list[Structure], objective: Laplace) -> None:
        self.design, self.levels, self.settings = shard.design, shard.levels, Settings("laplace")
        self.layout, self.objective = objective.layout, objective
        self.laplace = Laplace(self.layout, shard.observation, shard.linear, shard.random)
        self.random = RandomTerms(structures, shard.random.terms, [None] * len(structures))

    def keyed_effects(self, point: LaplacePoint) -> list[Keyed]:
        return [Keyed(self.levels[term.group], own) for term, own in zip(self.random.terms, self.effects(point))]

    def keyed_covariances(self, point: LaplacePoint) -> list[Keyed]:
        return [Keyed(self.levels[group], own) for group, own in self.effect_covariances(point).items()]

    def keyed_errors(
        self, point: LaplacePoint, effects: dict[int, Array], codes: dict[str, Array], weights: dict[str, Array]
    ) -> Keyed:
        """By row. A level of another shard counts as unseen."""
        own = {group: pd.Index(self.levels[group]).get_indexer(values) for group, values in codes.items()}
        is_met = np.any([values >= 0 for values in own.values()], axis=0)
        chosen = np.flatnonzero(is_met) if is_met.any() else np.zeros(1, np.intp)
        rows = bare_design(self.design.spec, len(chosen))
        rows.effects = {at: columns[:, chosen] for at, columns in effects.items()}
        rows.codes = {group: values[chosen] % (len(self.levels[group]) + 1) for group, values in own.items()}
        weights = {name: np.broadcast_to(values, is_met.shape)[chosen] for name, values in weights.items()}
        return Keyed(chosen, np.vstack(self.effect_errors(point, rows, weights)))

    def keyed_scores(self, point: LaplacePoint, of_levels: dict[str, Array]) -> Keyed:
        group, codes = next(iter(self.design.codes.items()))
        return _scores(point, of_levels[group][self.levels[group]][codes])

    def information(self, point: LaplacePoint) -> Array:
        columns, weights = self.working_weights(point)
        return row_products(columns * weights, columns)

    def sample(self, point: LaplacePoint, draws: int, seed: int) -> Estimate:
        # No two shards share a level, so the first one gives each a stream of its own.
        rng = np.random.default_rng([seed, next(iter(self.levels.values()))[0]])
        return self.importance_sample(point, draws, rng)[0]


def _ask(
    structures: list[Structure], task: Callable[[_OfShard, LaplacePoint], T], shard: Shard, point: LaplacePoint
) -> T:
    return task(_OfShard(shard, structures, point.objective), point)


def _merge_each(parts: list[list[Keyed]]) -> list[Keyed]:
    return [Keyed.merge(own) for own in zip(*parts)]


def _merge_estimates(parts: list[Estimate]) -> Estimate:
    error = float(np.linalg.norm([part.error for part in parts]))
    sizes = np.concatenate([part.effective_sizes for part in parts])
    return replace(parts[0], running=add([part.running for part in parts]), error=error, effective_sizes=sizes)


def _scores(point: LaplacePoint, clusters: Array) -> Keyed:
    labels = as_labels(clusters)
    return Keyed(labels.levels, point.cluster_scores(labels.codes, len(labels.levels)))


@np.errstate(all="ignore")
def _partition_scores(
    spec: Spec, conditioning: Conditioning, clusters: Clusters, x: Array, frame: pd.DataFrame
) -> Keyed | None:
    design = partition_design(spec, frame)
    if not design.size:
        return None
    shard = conditioning.shard(Gathered.of(design))
    point = Laplace(conditioning.layout, shard.observation, shard.linear, shard.random).evaluate(x)
    return _scores(point, clusters.of_rows(frame, design.table, design.codes))


def _gram(places: list[Place], shard: Shard) -> Gram:
    """Z'Z with the factors numbered as in `places`. A shard orders them by its own numbers of levels."""
    factors = {own.factor: place.factor for own, place in zip(shard.random.arrangement.places, places)}
    gram = {}
    for (f, g), cells in shard.random.gram().items():
        first, second = factors[f], factors[g]
        gram[min(first, second), max(first, second)] = cells if first <= second else transposed(cells)
    return gram


def _join_grams(parts: list[Gram]) -> Gram:
    return {pair: np.concatenate([part[pair] for part in parts], axis=-1) for pair in parts[0]}
