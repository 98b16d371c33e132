"""Shards: rows that hold whole outermost groups, and so have a likelihood of their own."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure
from mixedglm.engine.laplace.objective import LinearPredictor
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.random import RandomDesign
from mixedglm.families.observation import Observation
from mixedglm.fitting.generalized import observation_of, other_predictors
from mixedglm.fitting.partitioned.clusters import outermost_group
from mixedglm.fitting.partitioned.passes import Partitions, Persisted
from mixedglm.fitting.partitioned.rows import partition_design
from mixedglm.fitting.random_terms import RandomTerms
from mixedglm.formula.columns import Labels, as_labels
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.groups import Grouping
from mixedglm.formula.table import Table

# A shard has about this many rows, and fewer if they would hold more numbers than this.
_ROWS = 2**17
_NUMBERS = 2**22
# Small data get up to this many shards, if they came in as many partitions.
_FEW = 8
_KEY = "outermost"


def bare_design(spec: Spec, rows: int) -> Design:
    return Design(spec, Table({}, pd.RangeIndex(rows), rows))


def _bytes(*arrays: Any) -> int:
    return sum(getattr(array, "nbytes", 0) for array in arrays)


@dataclass(eq=False)
class Gathered:
    """A design whose levels are numbered afresh. For each grouping factor, `levels` has their codes in the whole."""

    design: Design
    levels: dict[str, Array]

    @classmethod
    def of(cls, design: Design) -> "Gathered":
        labels = {group: as_labels(codes) for group, codes in design.codes.items()}
        groupings = {
            group: Grouping(group, (), [Labels(np.arange(len(own.levels)), own.levels)])
            for group, own in labels.items()
        }
        bare = bare_design(replace(design.spec, groupings=groupings), design.size)
        codes = {group: own.codes for group, own in labels.items()}
        own_design = replace(design, spec=bare.spec, table=bare.table, codes=codes)
        return cls(own_design, {group: own.levels for group, own in labels.items()})

    def __sizeof__(self) -> int:
        """Dask reads this to decide what to move or to spill."""
        design = self.design
        parts: list[dict[Any, Any]] = [design.columns, design.offsets, design.effects, design.codes]
        return _bytes(design.y, design.trials, design.weights, *(array for part in parts for array in part.values()))

    def mean_columns(self) -> Array:
        """Conditioned so that they are orthonormal over all shards."""
        return self.design.spec.parts["mean"].basis.matrix.T @ self.design.columns["mean"]


@dataclass(eq=False)
class Shard:
    """What the engine needs of some `Gathered` rows. `design` no longer has the columns."""

    design: Design
    levels: dict[str, Array]
    observation: Observation
    linear: dict[str, LinearPredictor]
    random: RandomDesign

    def __sizeof__(self) -> int:
        linear = [array for part in self.linear.values() for array in (part.columns, part.offset)]
        random = [array for term in self.random.terms for array in (term.columns, term.codes)]
        # The family caches a few arrays of the response's size.
        return _bytes(*linear, *random, self.design.trials, self.design.weights) + 4 * self.design.y.nbytes


@dataclass
class Conditioning:
    """The mean's linear predictor is measured from the `first` coefficients, in the `unit`."""

    layout: Layout
    structures: list[Structure]
    first: Array
    unit: float

    def shard(self, rows: Gathered) -> Shard:
        design, columns = rows.design, rows.mean_columns()
        mean = LinearPredictor(self.unit * columns, self.first @ columns + design.offsets.get("mean", 0.0))
        random = RandomTerms(self.structures, [], [None] * len(self.structures))
        terms = [
            random.conditioned(at, term, design.codes[term.group], len(rows.levels[term.group]), design.effects[at])
            for at, term in enumerate(design.spec.random)
        ]
        linear = {"mean": mean, **other_predictors(design, self.layout)}
        rest = replace(design, columns={}, offsets={}, effects={})
        return Shard(rest, rows.levels, observation_of(design), linear, RandomDesign(terms, design.size))


@dataclass
class _Packing:
    """A design as a frame of floats, which Dask can shuffle whatever the user's types were.

    `fields` lists each array as the design's attribute, its key there, and its number of columns (None for a vector).
    """

    spec: Spec
    fields: list[tuple[str, Any, int | None]]

    @classmethod
    def of(cls, spec: Spec, offsets: frozenset[str]) -> "_Packing":
        request = spec.request
        has = {"y": True, "trials": spec.is_proportion or len(request.responses) == 2}
        has["weights"] = request.weights is not None and not spec.is_proportion
        fields: list[tuple[str, Any, int | None]] = [(name, None, None) for name in has if has[name]]
        fields += [("offsets", predictor, None) for predictor in sorted(offsets)]
        fields += [("codes", group, None) for group in spec.groupings]
        fields += [("columns", predictor, len(part.names)) for predictor, part in spec.parts.items()]
        fields += [("effects", at, len(term.effects.names)) for at, term in enumerate(spec.random)]
        return cls(spec, fields)

    @property
    def names(self) -> list[str]:
        return list(map(str, range(sum(1 if width is None else width for _, _, width in self.fields))))

    def pack(self, design: Design, key: Array) -> pd.DataFrame:
        arrays = [getattr(design, name) if at is None else getattr(design, name)[at] for name, at, _ in self.fields]
        return pd.DataFrame(np.vstack(arrays, dtype=float).T, columns=self.names, copy=False).assign(**{_KEY: key})

    def unpack(self, frame: pd.DataFrame) -> Gathered:
        design, values, start = bare_design(self.spec, len(frame)), frame[self.names].to_numpy().T, 0
        # Rows in the order of the finest factor are summed in runs.
        first = next(at for at, (name, _, _) in enumerate(self.fields) if name == "codes")
        codes = values[first : first + len(self.spec.groupings)]
        order = np.argsort(max(codes, key=np.max), kind="stable")
        for name, at, width in self.fields:
            array = values[start if width is None else slice(start, start + width)].take(order, -1)
            start += 1 if width is None else width
            if at is None:
                setattr(design, name, array)
            else:
                getattr(design, name)[at] = array.astype(np.intp) if name == "codes" else array
        return Gathered.of(design)


def _packed(spec: Spec, packing: _Packing, parents: dict[str, Array], frame: pd.DataFrame) -> pd.DataFrame | None:
    design = partition_design(spec, frame)
    if not design.size:
        return None
    _check_nested(spec, parents, design.codes)
    return packing.pack(design, design.codes[outermost_group(spec)].astype(np.int64))


def _check_nested(spec: Spec, parents: dict[str, Array], codes: dict[str, Array]) -> None:
    outer = outermost_group(spec)
    if crossed := [group for group, own in codes.items() if not np.array_equal(parents[group][own], codes[outer])]:
        raise ValueError(
            f"On a Dask DataFrame, glmm needs one grouping factor or nested ones, but {listing([*crossed, outer])} are "
            f"crossed. If labels repeat within {outer!r}, write {outer}/{crossed[0]}; otherwise call compute() first."
        )


def outer_levels(spec: Spec, examples: Table) -> dict[str, Array]:
    """For each grouping factor, the outermost group of each level's example. Each partition must bear it out."""
    evaluator = spec.evaluator(examples)
    codes = {group: grouping.match(evaluator) for group, grouping in spec.groupings.items()}
    parents = {group: np.zeros(grouping.size, np.intp) for group, grouping in spec.groupings.items()}
    for group, own in codes.items():
        parents[group][own] = codes[outermost_group(spec)]
    if codes:
        _check_nested(spec, parents, codes)
    return parents


def _independent(spec: Spec, frame: pd.DataFrame) -> Gathered | None:
    design = partition_design(spec, frame)
    return Gathered.of(design) if design.size else None


def gather(
    partitions: Partitions, spec: Spec, rows: int, offsets: frozenset[str], parents: dict[str, Array]
) -> Persisted:
    """`Gathered` rows on the workers. Without random effects, the partitions serve as they are."""
    if not spec.random:
        return partitions.persist(partial(_independent, spec))
    # The labels of the groups stay behind.
    packing = _Packing.of(spec, offsets)
    packing.spec = replace(spec, groupings={name: Grouping(name, (), []) for name in spec.groupings})
    count = max(-(-rows // _ROWS), -(-rows * len(packing.names) // _NUMBERS), min(partitions.data.npartitions, _FEW))
    count = min(count, spec.groupings[outermost_group(spec)].size)
    meta = pd.DataFrame(columns=packing.names, dtype=float).assign(**{_KEY: np.empty(0, np.int64)})
    return partitions.shuffled(partial(_packed, spec, packing, parents), meta, _KEY, count).persist(packing.unpack)
