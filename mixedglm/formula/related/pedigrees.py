"""The additive relationships of a pedigree, by Henderson's (1976) rules with inbreeding."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.covariance.levels import RelatedLevels
from mixedglm.formula.related.matrices import id_columns
from mixedglm.formula.related.relationship import Relationship, as_levels, read_distinct

_NUMBERS_IN_SOLVE = 2**20
_UNKNOWN = r"|0+(?:\.0+)?|-(?:1|9+)(?:\.0+)?|[.?*-]|n/?a|<na>|nan|none|null|unk|unknown"


def pedigree(table: Any) -> Relationship:
    """Related individuals, from their parents. K is the numerator relationship matrix, with inbreeding.

    Parameters
    ----------
    table : table or list of rows
        Three columns, whatever their names: the individual, its sire and its dam. Rows may come in any order. An
        unknown parent is NaN, an empty string, or 0 if no individual is called that. A parent without a row of its own
        is a founder.

    Returns
    -------
    Relationship
        For the argument `cov` of `lmm` and `glmm`.

    Raises
    ------
    ValueError
        If an individual has no label, is listed twice or is its own ancestor, or if a parent without a row looks like
        another code for an unknown one, such as -1, or another spelling of an individual, such as '11.0'.

    Examples
    --------
    >>> import mixedglm as mg
    >>> mg.pedigree([(3, 1, 2), (4, 1, 3)]).to_frame().round(6)
          3     4     1     2
    3  1.00  0.75  0.50  0.50
    4  0.75  1.25  0.75  0.25
    1  0.50  0.75  1.00  0.00
    2  0.50  0.25  0.00  1.00
    """
    (own, *both), are_numbers = id_columns(table, 3, "A pedigree needs three columns: individual, sire and dam")
    listed, _ = read_distinct(pd.Series(own, dtype=object), "the pedigree's individuals")
    named = pd.Index(np.concatenate(both), object).unique()
    labels = listed.append(named[~named.isin(listed) & ~named.isin(["", "0"])])
    _check_founders(labels[len(listed) :], listed)
    if (size := len(labels)) < 2:
        raise ValueError("A pedigree needs at least two individuals.")
    parents = np.full((2, size), -1)
    parents[:, : len(listed)] = [labels.get_indexer(ids) for ids in both]
    generations = _generations(parents, labels)
    order = np.argsort(generations, kind="stable")
    rank = np.append(np.argsort(order), -1)
    parents = rank[parents[:, order]]
    diagonal, variances = _inbreeding(parents, generations[order])
    if (variances < 1e-9).any():
        raise ValueError(
            f"The parents of {listing(labels[order[variances < 1e-9]])} are fully inbred, so it does not differ from "
            "them. Give each such line one label."
        )
    whitener = sparse.csr_array(sparse.diags(variances**-0.5) @ _mendelian(parents))
    loadings = sparse.csr_array((np.ones(size), (np.arange(size), rank[:-1])), (size, size))
    levels = RelatedLevels(loadings, diagonal[rank[:-1]], whitener, sparse.csr_array(whitener.T @ whitener))
    return Relationship("pedigree", as_levels(labels, are_numbers), levels)


def _check_founders(founders: pd.Index, listed: pd.Index) -> None:
    """A parent without a row may be a misspelling, or a code for no parent, which would make relatives of strangers."""
    text = pd.Series(founders, dtype=object).astype(str)
    if (is_code := text.str.strip().str.fullmatch(_UNKNOWN, case=False).to_numpy(bool)).any():
        raise ValueError(
            f"The parent {listing(founders[is_code])} looks like a code for an unknown one. Write those as NaN, or "
            "give it a row of its own if it is an individual."
        )
    if (is_respelt := text.str.strip().str.replace(r"(?<=\d)\.0+$", "", regex=True).isin(listed).to_numpy(bool)).any():
        raise ValueError(
            f"The parent {listing(founders[is_respelt])} is spelt otherwise among the individuals. Write them alike, "
            "or read all three columns as numbers."
        )


def _generations(parents: Array, labels: pd.Index) -> Array:
    """The longest line from each individual to a founder."""
    pairs, found = parents.T.tolist(), [-1] * parents.shape[1]
    is_open = [False] * len(found)
    for start in range(len(found)):
        line = [start] if found[start] < 0 else []
        while line:
            is_open[at := line[-1]] = True
            waiting = next((parent for parent in pairs[at] if parent >= 0 and found[parent] < 0), None)
            if waiting is None:
                found[line.pop()] = max((found[parent] + 1 for parent in pairs[at] if parent >= 0), default=0)
            elif is_open[waiting]:
                raise ValueError(f"In the pedigree, {labels[waiting]!r} is its own ancestor.")
            else:
                line.append(waiting)
    return np.array(found)


def _mendelian(parents: Array) -> Any:
    """The lower triangle that takes each individual to its departure from its parents' mean."""
    size, (side, child) = parents.shape[1], np.nonzero(parents >= 0)
    halves = sparse.csr_array((np.full(len(child), 0.5), (child, parents[side, child])), (size, size))
    return sparse.csr_array(sparse.identity(size) - halves)


def _inbreeding(parents: Array, generations: Array) -> tuple[Array, Array]:
    """K's diagonal and the Mendelian variances, for individuals in the order of their generations."""
    diagonal, variances = np.append(np.ones(len(generations)), 0.0), np.ones(len(generations))
    for start, stop in pairwise([*(np.flatnonzero(np.diff(generations)) + 1), len(generations)]):
        variances[start:stop] = 1 - diagonal[parents[:, start:stop]].sum(0) / 4
        children = start + np.flatnonzero((parents[:, start:stop] >= 0).all(0))
        if len(children):
            diagonal[children] += _between_mates(parents, variances, parents[:, children]) / 2
    return diagonal[:-1], variances


def _between_mates(parents: Array, variances: Array, mates: Array) -> Array:
    """K at (2, pairs) mates, by Colleau's (2002) two triangular solves among their ancestors for each sire."""
    is_needed, newest = np.zeros(parents.shape[1] + 1, bool), np.unique(mates)
    is_needed[-1] = True
    while len(newest := newest[~is_needed[newest]]):
        is_needed[newest] = True
        newest = np.unique(parents[:, newest])
    kept = np.flatnonzero(is_needed[:-1])
    place = np.append(np.cumsum(is_needed[:-1]) - 1, -1)
    matrix = sparse.csc_matrix(_mendelian(place[parents[:, kept]]))
    triangle = splu(matrix, "NATURAL", diag_pivot_thresh=0.0, relax=1, panel_size=1)
    fewer, others = sorted(place[mates], key=lambda side: len(np.unique(side)))
    sires, which = np.unique(fewer, return_inverse=True)
    found, step = np.empty(len(which)), max(_NUMBERS_IN_SOLVE // len(kept), 1)
    for start in range(0, len(sires), step):
        units = 1.0 * (sires[start : start + step, None] == np.arange(len(kept)))
        columns = triangle.solve(variances[kept, None] * triangle.solve(units.T, "T"))
        here = (which >= start) & (which < start + step)
        found[here] = columns[others[here], which[here] - start]
    return found
