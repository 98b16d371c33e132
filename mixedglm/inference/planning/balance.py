"""Which units to copy, so that a design of another size has the make-up of the given one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mixedglm._codes import positions_within
from mixedglm._types import Array

# Beyond this many operations, units are taken at even steps through a sorted list.
_MOST_WORK = 2e8
_GOLDEN = (5**0.5 - 1) / 2


class Trait(NamedTuple):
    """Something to keep in balance. Each row adds its `amount` to its unit's total in the category `codes`."""

    codes: Array
    amounts: Array
    weight: float


def choose_units(units: Array, traits: Sequence[Trait], wanted: int) -> Array:
    """The unit behind each of `wanted` new ones: whole copies of all, and then a remainder that resembles the whole."""
    size = int(units.max()) + 1
    copies, remainder = divmod(wanted, size)
    extra = _resembling(units, traits, remainder) if remainder else np.empty(0, np.intp)
    return np.concatenate([np.tile(np.arange(size), copies), np.sort(extra)])


def _resembling(units: Array, traits: Sequence[Trait], wanted: int) -> Array:
    """Add one unit at a time: that which brings the weighted totals nearest to their share of the whole's."""
    totals = [sparse.csr_array((trait.amounts, (units, trait.codes))) for trait in traits]
    if wanted * sum(own.nnz for own in totals) > _MOST_WORK:
        weightiest_last = np.argsort([trait.weight for trait in traits])
        order = np.lexsort([totals[at] @ np.arange(1.0, totals[at].shape[1] + 1) for at in weightiest_last])
        return order[((np.arange(wanted) + 0.5) * len(order) / wanted).astype(np.intp)]
    # Each trait is measured in the size of a typical unit's totals.
    scales = [
        np.sqrt(trait.weight * own.shape[0] / max(own.power(2).sum(), 1e-300)) for trait, own in zip(traits, totals)
    ]
    features = sparse.csr_array(sparse.hstack([own * scale for own, scale in zip(totals, scales)]))
    share, cost = np.ravel(features.mean(0)), np.ravel(features.power(2).sum(1)) / 2
    shortfall, chosen = np.zeros(len(share)), np.empty(wanted, np.intp)
    for step in range(wanted):
        shortfall += share
        gain = features @ shortfall - cost
        # Rounding error must not break a tie, or the design would depend on the machine.
        chosen[step] = unit = np.argmax(gain >= gain.max() - 1e-12)
        entries = slice(*features.indptr[unit : unit + 2])
        shortfall[features.indices[entries]] -= features.data[entries]
        cost[unit] = np.inf
    return chosen


def choose_rows(units: Array, keys: Sequence[Array], wanted: int) -> Array:
    """`wanted` rows of each unit, at even steps through its rows as `keys` sort them, the first key slowest.

    Each unit starts at another place, so that what one has too much of another lacks.
    """
    order, sizes = np.lexsort([*reversed(keys), units]), np.bincount(units)
    phase = (0.5 + _GOLDEN * np.arange(len(sizes))) % 1
    steps = ((np.arange(wanted) + phase[:, None]) * sizes[:, None] / wanted).astype(np.intp)
    rows = np.sort(order[(np.cumsum(sizes) - sizes)[:, None] + steps].ravel())
    return rows[np.argsort(positions_within(rows), kind="stable")]
