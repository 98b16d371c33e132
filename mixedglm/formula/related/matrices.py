"""Relationships that come as a matrix: a dense covariance, a sparse precision, or the Laplacian of a map."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._threads import threads_for_matrix
from mixedglm._types import Array
from mixedglm.covariance.levels import RelatedLevels
from mixedglm.engine.linalg.sparse_schur import choose_schur
from mixedglm.formula.related.relationship import Relationship, as_levels, read_distinct, read_ids
from mixedglm.formula.table import Source

# Asymmetry and negative eigenvalues up to this share of the largest entry or eigenvalue are taken for rounding.
_ROUNDING = 1e-6


def _square(frame: pd.DataFrame, name: str) -> tuple[pd.Index, bool, Array]:
    """The labels of the rows, whether they are numbers, and the values with the columns in that order."""
    rows, are_numbers = read_distinct(frame.index.to_flat_index().to_series(), f"the rows of {name}")
    columns, _ = read_distinct(frame.columns.to_flat_index().to_series(), f"the columns of {name}")
    if len(odd := rows.symmetric_difference(columns)):
        raise ValueError(f"{name} needs the same labels on its rows and columns, but only one has {listing(odd)}.")
    try:
        return rows, are_numbers, frame.to_numpy(float, na_value=np.nan).take(columns.get_indexer(rows), 1)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold numbers only.") from None


def _check_symmetric(matrix: Any, labels: pd.Index, name: str) -> None:
    if len(labels) < 2:
        raise ValueError(f"{name} needs at least two levels.")
    if len(bad := np.flatnonzero(~np.isfinite(matrix @ np.ones(len(labels))))):
        raise ValueError(f"{name} has a missing or infinite value in the row of {listing(labels[bad])}.")
    gaps = abs(matrix - matrix.T)
    if gaps.max() > _ROUNDING * abs(matrix).max():
        i, j = divmod(int(gaps.argmax()), len(labels))
        raise ValueError(
            f"{name} is not symmetric: between {labels[i]!r} and {labels[j]!r} it has {matrix[i, j]:g} and "
            f"{matrix[j, i]:g}."
        )


def dense_relationship(frame: pd.DataFrame, name: str) -> Relationship:
    """By its eigenvectors, less those with no variance."""
    _limits.check_memory(f"A dense K of {len(frame):,} levels", 5.0 * len(frame) ** 2, "Give it in a sparse form.")
    labels, are_numbers, matrix = _square(frame, name)
    _check_symmetric(matrix, labels, name)
    with threads_for_matrix(len(matrix)):
        sizes, axes = eigh(((matrix + matrix.T) / 2).T, overwrite_a=True, check_finite=False, driver="evd")
    if sizes[0] < -_ROUNDING * sizes[-1]:
        raise ValueError(
            f"{name} is indefinite, so it is no covariance: it has the eigenvalue {sizes[0]:.3g}, mostly from "
            f"{listing(labels[np.argsort(-np.abs(axes[:, 0]))[:2]])}. If from rounding, raise its diagonal."
        )
    if not sizes[-1] > 0:
        raise ValueError(f"{name} is zero throughout.")
    first = np.searchsorted(sizes, 1e-13 * sizes[-1])
    root = axes[:, first:] * np.sqrt(sizes[first:])
    levels = RelatedLevels(root, np.einsum("ln,ln->l", root, root))
    return Relationship("matrix", as_levels(labels, are_numbers), levels)


def _from_precision(matrix: Any, labels: pd.Index, sets: Array | None = None) -> RelatedLevels:
    """`sets` has the centred set of each level, or -1. Its first node gets the pin."""
    size = len(labels)
    options = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    refusal = "The precision is singular or indefinite{}. For the intrinsic precision of a map, use adjacency."
    try:
        shifted = matrix if sets is None else matrix + sparse.identity(size)
        rank = splu(sparse.csc_matrix(shifted), "MMD_AT_PLUS_A", **options).perm_c
        order, centred = np.argsort(rank), None
        matrix = sparse.csr_array(matrix[order][:, order])
        if sets is not None and len(members := np.flatnonzero(sets[order] >= 0)):
            _, first, which = np.unique(sets[order][members], return_index=True, return_inverse=True)
            centred = sparse.csr_array((np.ones(len(members)), (which, members)), (len(first), size))
            matrix = matrix + sparse.csr_array((np.ones(len(first)), (members[first],) * 2), (size, size))
        factor = splu(sparse.csc_matrix(matrix), "NATURAL", **options)
    except RuntimeError:
        raise ValueError(refusal.format("")) from None
    # SuperLU may reorder along its elimination tree, which keeps the factor triangular in either order.
    upper = sparse.csr_array(factor.U)[factor.perm_r][:, factor.perm_c]
    pivots = upper.diagonal()
    if (bad := ~(pivots > 1e-11 * np.abs(matrix.diagonal())) | (factor.perm_r != factor.perm_c)).any():
        raise ValueError(refusal.format(f", as shows at the level {listing(labels[order[bad]][:1])}"))
    lower, nodes = sparse.tril(matrix, format="coo"), np.arange(size)
    schur = choose_schur(size, [(lower.row, lower.col)])
    values = np.zeros(schur.length)
    values[schur.locate(lower.row.astype(np.int64), lower.col)] = lower.data
    diagonal = schur.factor(values).invert()[schur.locate(nodes, nodes)]
    if centred is not None:
        counts = np.diff(centred.indptr)
        means = factor.solve(centred.T @ (1 / counts))
        diagonal += centred.T @ (centred @ means / counts) - 2 * means
    loadings = sparse.csr_array((np.ones(size), (nodes, rank)), (size, size))
    whitener = sparse.csr_array(sparse.diags(pivots**-0.5) @ upper)
    return RelatedLevels(loadings, diagonal[rank], whitener, matrix, centred)


def precision(matrix: Any, levels: Any) -> Relationship:
    """Related levels, from a sparse inverse of their covariance K.

    Parameters
    ----------
    matrix : SciPy sparse matrix or array_like
        The inverse of K: symmetric, with both triangles, and positive definite. A DataFrame is matched to `levels` by
        its labels.
    levels : array_like
        The label of each row.

    Returns
    -------
    Relationship
        For the argument `cov` of `lmm` and `glmm`.

    Raises
    ------
    ValueError
        If the matrix is not symmetric and positive definite, or `levels` does not name each row once.

    Examples
    --------
    >>> import mixedglm as mg
    >>> mg.precision([[2, -1], [-1, 1]], ["a", "b"]).to_frame().round(6)
         a    b
    a  1.0  1.0
    b  1.0  2.0
    """
    labels, are_numbers = read_distinct(levels, "levels")
    if isinstance(matrix, pd.DataFrame):
        own, _, values = _square(matrix, "The precision")
        if len(odd := own.symmetric_difference(labels)):
            raise ValueError(f"Only one of the precision and levels has {listing(odd)}.")
        matrix = values[np.ix_(*[own.get_indexer(labels)] * 2)]
    if np.shape(matrix) != (len(labels), len(labels)):
        raise ValueError(f"The precision has the shape {np.shape(matrix)}, but there are {len(labels):,} levels.")
    matrix = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix, float), dtype=float, copy=True)
    _check_symmetric(matrix, labels, "The precision")
    return Relationship("precision", as_levels(labels, are_numbers), _from_precision((matrix + matrix.T) / 2, labels))


def id_columns(table: Any, count: int, needs: str) -> tuple[list[Array], bool]:
    """The ids in a table, or in a list of rows, of `count` columns; and whether all are numbers."""
    if isinstance(table, list | tuple | np.ndarray):
        table = pd.DataFrame(list(table), dtype=object, columns=None if len(table) else range(count))
    if isinstance(table, pd.DataFrame):
        columns = [(str(name), own) for name, own in table.items()]
    else:
        source = Source(table)
        columns = [(name, source[name]) for name in source.names]
    if len(columns) != count:
        raise ValueError(f"{needs}, but the table has {len(columns)}: {listing(name for name, _ in columns)}.")
    found = [read_ids(own, name) for name, own in columns]
    return [ids for ids, _ in found], all(are_numbers or not ids.any() for ids, are_numbers in found)


def adjacency(pairs: Any, levels: Any = None) -> Relationship:
    """Areas on a map, with the intrinsic conditional autoregression between neighbours.

    K is the pseudo-inverse of the graph's Laplacian, unscaled, so the effects sum to zero in each connected part.

    Parameters
    ----------
    pairs : table or list of pairs
        Two columns, with a row for each pair of neighbours. A pair counts once, in whichever order and however often
        it is listed.
    levels : array_like, optional
        All the areas. One without a neighbour is independent of the others, with K = 1.

    Returns
    -------
    Relationship
        For the argument `cov` of `lmm` and `glmm`.

    Raises
    ------
    ValueError
        If an area is missing from a pair or from `levels`, or is its own neighbour.

    Examples
    --------
    >>> import mixedglm as mg
    >>> mg.adjacency([("a", "b")], levels=["a", "b", "island"]).to_frame().round(6)
               a     b  island
    a       0.25 -0.25     0.0
    b      -0.25  0.25     0.0
    island  0.00  0.00     1.0
    """
    (first, second), are_numbers = id_columns(pairs, 2, "adjacency needs two columns of neighbours")
    if (missing := (first == "") | (second == "")).any():
        raise ValueError(f"The pair at position {missing.argmax()} lacks an area. List islands in levels instead.")
    if (first == second).any():
        raise ValueError(f"{listing(first[first == second])} is listed as its own neighbour.")
    labels = named = pd.Index(np.column_stack([first, second]).ravel(), object).unique()
    if levels is not None:
        labels, are_numbers = read_distinct(levels, "levels")
        if len(absent := named.difference(labels)):
            raise ValueError(f"The pairs have {listing(absent)}, which levels lacks.")
    if len(labels) < 2:
        raise ValueError("adjacency needs at least two areas.")
    ends = labels.get_indexer(first), labels.get_indexer(second)
    graph = sparse.csr_array((np.ones(len(first)), ends), (len(labels), len(labels)))
    graph = ((graph + graph.T) > 0).astype(float)
    degrees = graph @ np.ones(len(labels))
    sets = np.where(degrees > 0, connected_components(sparse.csr_matrix(graph), directed=False)[1], -1)
    laplacian = sparse.csr_array(sparse.diags(np.maximum(degrees, 1)) - graph)
    return Relationship("map", as_levels(labels, are_numbers), _from_precision(laplacian, labels, sets))
