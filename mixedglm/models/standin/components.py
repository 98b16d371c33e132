"""Variance components. MixedLM has a matrix for each group; here they form one sparse matrix over all rows."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from statsmodels.regression.mixed_linear_model import VCSpec

from mixedglm import _limits
from mixedglm._types import Array


@dataclass(frozen=True)
class Component:
    """Independent effects with one variance. Column j of `matrix` is `labels[j]` of the group `owner[j]`.

    The columns are in the order of their groups. `is_sparse` is how `exog_vc` shows the groups' matrices.
    """

    name: str
    matrix: sparse.csr_array
    owner: Array
    labels: Array
    is_sparse: bool = False

    def restricted(self, rows: Array, groups: Array) -> "Component":
        """With only the rows and the groups that these two masks keep."""
        columns = np.flatnonzero(groups[self.owner])
        matrix, owner = self.matrix[np.flatnonzero(rows)][:, columns], (np.cumsum(groups) - 1)[self.owner[columns]]
        return replace(self, matrix=matrix, owner=owner, labels=self.labels[columns])

    def as_term(self, codes: Array) -> tuple[Array, Array]:
        """Each row's level, and (effects, rows) columns. A level is a set of columns that rows tie together, so
        indicators become a factor with one effect, however many there are."""
        (rows, size), entries = self.matrix.shape, self.matrix.tocoo()
        row, column, value = (part[entries.data != 0] for part in (entries.row, entries.col, entries.data))
        if not len(value):
            raise ValueError(f"The variance component {self.name!r} is zero in every row.")
        anchor = np.full(rows, -1)
        anchor[row] = column
        links = sparse.coo_array((np.ones(len(row)), (anchor[row], column)), (size, size))
        level = connected_components(links, directed=False)[1]
        slot = pd.Series(level).groupby(level).cumcount().to_numpy()
        advice = "Write each factor as a component of its own, without an intercept."
        _limits.check_memory(f"The variance component {self.name!r}", 3.0 * (slot.max() + 1) * rows, advice)
        columns = np.zeros((slot.max() + 1, rows))
        columns[slot[column], row] = value
        # A row of zeros joins any level of its own group, which keeps the levels nested in the groups.
        spare = size + np.arange(codes.max() + 1)
        spare[codes[row]] = level[column]
        return pd.factorize(np.where(anchor < 0, spare[codes], level[anchor]))[0], columns


def rows_by_group(codes: Array) -> list[Array]:
    """The positions of each group's rows. A row with the code -1 has no group."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes + 1))[:-1])[1:]


def from_blocks(name: str, blocks: list[Any], labels: list[Any], codes: Array, groups: list[Any]) -> Component:
    """From a matrix, and the names of its columns, for each of `groups`."""
    sizes = np.bincount(codes + 1)[1:]
    if len(blocks) != len(groups) or len(labels) != len(groups):
        raise ValueError(f"exog_vc[{name!r}] needs a matrix and column names for each of the {len(groups):,} groups.")
    for group, size, block, names in zip(groups, sizes, blocks, labels):
        if np.shape(block) != (size, len(names)):
            raise ValueError(
                f"exog_vc[{name!r}] has shape {np.shape(block)} for the group {group!r}, "
                f"which has {size:,} rows and {len(names):,} column names."
            )
    widths, is_sparse = np.array([len(names) for names in labels]), any(map(sparse.issparse, blocks))
    order = np.argsort(codes, kind="stable")[len(codes) - sizes.sum() :]
    if is_sparse:
        entries = sparse.block_diag([sparse.coo_array(block) for block in blocks], "coo")
        values, row, column = entries.data.astype(float), order[entries.row], entries.col
    else:
        values = np.concatenate([np.asarray(block, float).ravel() for block in blocks])
        each = widths[codes[order]]
        row = np.repeat(order, each)
        column = (np.cumsum(widths) - widths)[codes[row]] + places_within(each)
    matrix = sparse.csr_array((values, (row, column)), (len(codes), widths.sum()))
    matrix.eliminate_zeros()
    flat = np.fromiter(chain.from_iterable(labels), object)
    return Component(name, matrix, np.repeat(np.arange(len(groups)), widths), flat, is_sparse)


def places_within(sizes: Array) -> Array:
    """0, 1, ..., size - 1 for each size in turn."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def read_components(exog_vc: Any, codes: Array, groups: list[Any]) -> list[Component]:
    """From a `VCSpec`, or from MixedLM's older dictionary of dictionaries."""
    if exog_vc is None or (isinstance(exog_vc, list) and all(isinstance(item, Component) for item in exog_vc)):
        return list(exog_vc or [])
    if isinstance(exog_vc, Mapping):
        message = "Using deprecated variance components format: statsmodels now expects exog_vc to be a VCSpec."
        warnings.warn(message, FutureWarning, stacklevel=3)
        exog_vc = _from_dictionary(exog_vc, groups)
    if not isinstance(exog_vc, VCSpec):
        raise ValueError(f"exog_vc must be a VCSpec or a dict of dicts, not a {type(exog_vc).__name__}.")
    if not len(exog_vc.names) == len(exog_vc.mats) == len(exog_vc.colnames):
        raise ValueError("exog_vc needs as many lists of matrices and of column names as it has names.")
    return [from_blocks(*parts, codes, groups) for parts in zip(exog_vc.names, exog_vc.mats, exog_vc.colnames)]


def _from_dictionary(exog_vc: Mapping[str, Any], groups: list[Any]) -> VCSpec:
    names = sorted(exog_vc)
    for name in names:
        if absent := [group for group in groups if group not in exog_vc[name]]:
            raise ValueError(f"exog_vc[{name!r}] has no matrix for the group {absent[0]!r}.")
    blocks = [[exog_vc[name][group] for group in groups] for name in names]
    labels = [[getattr(block, "columns", range(np.shape(block)[-1])) for block in own] for own in blocks]
    return VCSpec(names, [[list(map(str, columns)) for columns in own] for own in labels], blocks)


def as_vcspec(components: list[Component], codes: Array) -> VCSpec:
    """MixedLM's form, for scripts that read `model.exog_vc`."""
    spec, members = VCSpec([component.name for component in components], [], []), rows_by_group(codes)
    for component in components:
        bounds = list(pairwise(np.searchsorted(component.owner, np.arange(len(members) + 1))))
        blocks = [component.matrix[rows][:, start:stop] for rows, (start, stop) in zip(members, bounds)]
        spec.colnames.append([component.labels[start:stop].tolist() for start, stop in bounds])
        spec.mats.append(blocks if component.is_sparse else [block.toarray() for block in blocks])
    return spec
