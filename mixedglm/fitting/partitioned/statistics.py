"""Exact statistics of one numeric column whose rows lie in many partitions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.fitting.partitioned.passes import Partitions

_BINS = 2_048


class Statistics(NamedTuple):
    """`squares` is the sum of squares about the mean. `distinct` has all the values if there are at most two."""

    rows: int
    mean: float
    squares: float
    distinct: Array


def _extremes(values: Array) -> Array:
    """The least and the greatest value, and one between them if there is any."""
    low, high = values.min(), values.max()
    between = values[(values > low) & (values < high)]
    return np.unique([low, high, *between[:1]])


def statistics_of(values: Array) -> Statistics:
    mean = values.mean()
    return Statistics(len(values), mean, np.sum((values - mean) ** 2), _extremes(values))


def merge_statistics(parts: list[Statistics]) -> Statistics:
    rows = sum(part.rows for part in parts)
    mean = sum(part.rows * part.mean for part in parts) / rows
    squares = sum(part.squares + part.rows * (part.mean - mean) ** 2 for part in parts)
    return Statistics(rows, mean, squares, _extremes(np.concatenate([part.distinct for part in parts])))


def _neighbours(edges: Array, values: Array) -> Array:
    """For each edge: how many values lie below it, the greatest of those, and the least of the others."""
    padded = np.concatenate([[-np.inf], np.sort(values), [np.inf]])
    below = np.searchsorted(padded[1:-1], edges)
    return np.array([below, padded[below], padded[below + 1]])


def _merge_neighbours(parts: list[Array]) -> Array:
    counts, lower, upper = np.stack(parts, axis=1)
    return np.array([counts.sum(0), lower.max(0), upper.min(0)])


def _on_values(read: Callable[[pd.DataFrame], Array], task: Callable[[Array], Any], frame: pd.DataFrame) -> Any:
    values = read(frame)
    return task(values) if len(values) else None


@dataclass
class PartitionedColumn:
    """`read` gives the column's values in one partition."""

    partitions: Partitions
    read: Callable[[pd.DataFrame], Array]

    def reduce(self, task: Callable[[Array], Any], merge: Callable[[list[Any]], Any] = sum) -> Any:
        """Apply `task` to the values in each partition, and `merge` the results."""
        return self.partitions.reduce(partial(_on_values, self.read, task), merge)

    @cached_property
    def statistics(self) -> Statistics:
        return self.reduce(statistics_of, merge_statistics)

    @property
    def ends(self) -> Array:
        """The least and the greatest value."""
        return self.statistics.distinct[[0, -1]]

    def quantiles(self, shares: Array) -> Array:
        """NumPy's, by histograms that close in on the order statistics."""
        places = shares * (self.statistics.rows - 1)
        ranks = np.array([np.floor(places), np.ceil(places)])
        least, greatest = self.ends
        # The value of each rank lies between `low` and `high`, which are values of the column.
        low, high = np.full(ranks.shape, least), np.full(ranks.shape, greatest)
        while np.any(low < high):
            edges = np.unique(np.append(np.linspace(low, high, _BINS), np.inf))
            counts, lower, upper = self.reduce(partial(_neighbours, edges), _merge_neighbours)
            bins = np.searchsorted(counts, ranks, "right") - 1
            low = np.maximum(low, upper[bins])
            high = np.minimum(high, lower[bins + 1])
        return low[0] + (places - ranks[0]) * (low[1] - low[0])
