"""Sums for those levels, cells or clusters that a partition has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.linalg.cells import Cells
from mixedglm.formula.columns import as_labels


class Keyed(NamedTuple):
    """`values` is (..., keys), and `keys` are sorted integers."""

    keys: Array
    values: Array

    @classmethod
    def sum(cls, codes: Array, rows: Array) -> "Keyed":
        """From a key for each row, and (..., rows)."""
        labels = as_labels(codes)
        return cls(labels.levels, Cells(labels.codes, len(labels.levels)).sum(rows))

    @classmethod
    def merge(cls, parts: Sequence["Keyed"]) -> "Keyed":
        keys = as_labels(np.concatenate([part.keys for part in parts])).levels
        total = np.zeros((*parts[0].values.shape[:-1], len(keys)))
        for own, values in parts:
            total[..., np.searchsorted(keys, own)] += values
        return cls(keys, total)

    def dense(self, size: int) -> Array:
        """As (..., size), with zeros for the keys that are absent."""
        whole = np.zeros((*self.values.shape[:-1], size))
        whole[..., self.keys] = self.values
        return whole
