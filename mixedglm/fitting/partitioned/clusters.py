"""The clusters of a sandwich, found across all partitions."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.fitting.partitioned.passes import Partitions, join_frames
from mixedglm.fitting.partitioned.rows import known_codes, usable_rows
from mixedglm.formula.columns import Labels, as_labels, match_levels, read_column
from mixedglm.formula.design import Spec
from mixedglm.formula.table import Source, Table


def outermost_group(spec: Spec) -> str:
    """The only grouping factor within which all others can be nested."""
    return min(spec.groupings, key=lambda name: spec.groupings[name].size)


@dataclass
class Clusters:
    """`labels` are those of the column or grouping factor `name`. For each grouping factor, `of_levels` has each
    level's cluster, and `straddling` says which have a level in several."""

    name: str
    labels: Array
    of_levels: dict[str, Array]
    straddling: list[str]

    @classmethod
    def find(cls, partitions: Partitions, spec: Spec, name: str) -> "Clusters":
        found = partitions.reduce(partial(_pairs, spec, name), _merge_pairs)
        labels, of_levels, straddling = _labels(found[0]["cluster"], name).levels, {}, []
        for (group, grouping), pairs in zip(spec.groupings.items(), found[1:]):
            of_levels[group] = np.zeros(grouping.size, np.intp)
            of_levels[group][pairs["level"].to_numpy()] = _codes(pairs["cluster"], name, labels)
            straddling += [group] * (len(pairs) > grouping.size)
        return cls(name, labels, of_levels, straddling)

    def of_rows(self, frame: pd.DataFrame, table: Table, codes: dict[str, Array]) -> Array:
        """The cluster of each row of `table`, which was read from `frame` and has these codes."""
        for group, own in codes.items():
            return self.of_levels[group][own]
        return _codes(_column(frame, table, self.name), self.name, self.labels)


def _column(frame: pd.DataFrame, table: Table, name: str) -> pd.Series:
    column = Source(frame)[name]
    return (column if table.positions is None else column.iloc[table.positions]).reset_index(drop=True)


def _labels(values: pd.Series, name: str) -> Labels:
    column, missing = read_column(values, name)
    if missing is not None:
        raise ValueError(f"The clusters in cov_kwds, {listing([name])}, are missing in some of the rows.")
    return as_labels(column)


def _codes(values: pd.Series, name: str, known: Array) -> Array:
    labels = _labels(values, name)
    return match_levels(labels.levels, known)[labels.codes]


def _pairs(spec: Spec, name: str, frame: pd.DataFrame) -> list[pd.DataFrame] | None:
    """The clusters that occur, then for each grouping factor the pairs of a level and a cluster."""
    if not len(table := usable_rows(spec, frame)):
        return None
    codes = known_codes(spec, spec.evaluator(table))
    rows = pd.DataFrame({"cluster": codes[name] if name in codes else _column(frame, table, name)})
    return [part.drop_duplicates() for part in (rows, *(rows.assign(level=own) for own in codes.values()))]


def _merge_pairs(parts: list[list[pd.DataFrame]]) -> list[pd.DataFrame]:
    return [join_frames(list(frames)).drop_duplicates() for frames in zip(*parts)]
