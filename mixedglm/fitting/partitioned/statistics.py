"""Exact statistics of one numeric column that is spread over partitions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.fitting.partitioned.passes import Partitions

_BINS = 2_048


class Summary(NamedTuple):
    """`squares` is the sum of squares about the mean. `distinct` has all the values if there are at most two."""

    rows: int
    mean: float
    squares: float
    distinct: Array


def _extremes(values: Array) -> Array:
    """The least and the greatest value, and one between them if there is any."""
    low, high = values.min(), values.max()
    return np.unique([low, high, *values[(values > low) & (values < high)][:1]])


def _summarise(values: Array) -> Summary:
    return Summary(len(values), values.mean(), np.sum((values - values.mean()) ** 2), _extremes(values))


def _merge_summaries(parts: list[Summary]) -> Summary:
    rows = sum(part.rows for part in parts)
    mean = sum(part.rows * part.mean for part in parts) / rows
    squares = sum(part.squares + part.rows * (part.mean - mean) ** 2 for part in parts)
    return Summary(rows, mean, squares, _extremes(np.concatenate([part.distinct for part in parts])))


def _neighbours(edges: Array, values: Array) -> Array:
    """For each edge: how many values lie below it, the greatest of those, and the least of the others."""
    padded = np.concatenate([[-np.inf], np.sort(values), [np.inf]])
    below = np.searchsorted(padded[1:-1], edges)
    return np.array([below, padded[below], padded[below + 1]])


def _merge_neighbours(parts: list[Array]) -> Array:
    counts, lower, upper = np.stack(parts, axis=1)
    return np.array([counts.sum(0), lower.max(0), upper.min(0)])


def _on_values(read: Callable[[pd.DataFrame], Array], task: Callable[[Array], Any], frame: pd.DataFrame) -> Any:
    return task(values) if len(values := read(frame)) else None


@dataclass
class Column:
    """`read` gives the column's values in one partition."""

    partitions: Partitions
    read: Callable[[pd.DataFrame], Array]

    def reduce(self, task: Callable[[Array], Any], merge: Callable[[list[Any]], Any] = sum) -> Any:
        return self.partitions.reduce(partial(_on_values, self.read, task), merge)

    @cached_property
    def summary(self) -> Summary:
        return self.reduce(_summarise, _merge_summaries)

    @property
    def ends(self) -> Array:
        return self.summary.distinct[[0, -1]]

    def quantiles(self, shares: Array) -> Array:
        """NumPy's, by histograms that close in on the order statistics."""
        places = shares * (self.summary.rows - 1)
        ranks = np.array([np.floor(places), np.ceil(places)])
        low, high = (np.full(ranks.shape, end) for end in self.ends)
        while np.any(low < high):
            edges = np.unique(np.append(np.linspace(low, high, _BINS), np.inf))
            counts, lower, upper = self.reduce(partial(_neighbours, edges), _merge_neighbours)
            last = np.searchsorted(counts, ranks, "right") - 1
            low, high = np.maximum(low, upper[last]), np.minimum(high, lower[last + 1])
        return low[0] + (places - ranks[0]) * (low[1] - low[0])
