"""Relations between factors that are held as integer codes."""

import numpy as np

from mixedglm._types import Array


def parents(fine: Array, size: int, coarse: Array) -> Array | None:
    """The coarse level of each fine level, or None if the fine levels are not nested in the coarse ones."""
    parent = np.zeros(size, np.intp)
    parent[fine] = coarse
    return parent if np.array_equal(parent[fine], coarse) else None


def positions_within(codes: Array) -> Array:
    """How many earlier rows have the same code."""
    order = np.argsort(codes, kind="stable")
    position = np.empty(len(codes), np.intp)
    position[order] = np.arange(len(codes)) - np.searchsorted(codes[order], codes[order])
    return position
