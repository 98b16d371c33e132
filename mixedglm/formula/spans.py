"""Whether some columns are combinations of others."""

import numpy as np

from mixedglm._columns import Columns, SparseColumns, combined, extremes
from mixedglm._types import Array
from mixedglm.engine.linalg.blocks import row_products
from mixedglm.engine.linalg.conditioning import conditioned, find_basis


def express(columns: Columns, within: Columns) -> Array | None:
    """M with columns = M within, or None if they are not in that span."""
    if isinstance(within, SparseColumns):
        return _express_sparse(columns, within)
    columns = np.asarray(columns)
    if not len(within):
        return None if columns.any() else np.zeros((len(columns), 0))
    scale = np.maximum(np.linalg.norm(within, axis=1), 1e-300)
    weights = np.linalg.lstsq((within / scale[:, None]).T, columns.T, rcond=1e-14)[0].T / scale
    allowed = 1e-6 * columns.std(1) + 1e-11 * np.abs(columns).max(1)
    return weights if np.all(np.abs(columns - weights @ within).max(1) <= allowed) else None


def _express_sparse(columns: Columns, within: SparseColumns) -> Array | None:
    basis, rows = find_basis(within), within.shape[1]
    axes = conditioned(basis.matrix, within[basis.independent])
    along = row_products(columns, axes) / rows
    along += row_products(columns - combined(along, axes), axes) / rows
    spread = np.sqrt(np.maximum(np.sum(along**2, axis=1) - (columns @ np.ones(rows) / rows) ** 2, 0))
    allowed = 1e-6 * spread + 1e-11 * np.abs(extremes(columns)).max(0)
    weights = np.zeros((len(columns), len(within)))
    weights[:, basis.independent] = along @ basis.matrix.T
    return weights if np.all(np.abs(extremes(columns - combined(along, axes))).max(0) <= allowed) else None


def express_constant(columns: Columns, basis: Array) -> Array:
    """The weights on the columns, which `basis` conditions, that give one in every row; all zero if there are none."""
    axes = conditioned(basis, columns)
    weights = np.linalg.solve(row_products(axes, axes), axes @ np.ones(axes.shape[1]))
    return np.asarray(basis @ weights * (np.abs(weights @ axes - 1).max() < 1e-7))
