"""The columns of a predictor with a wide factor, built without ever being dense.

Only products of indicators and numbers are stored. Any contrasts are the reference level's row, plus the other levels'
differences from it times their indicators, so they become weights on such products.
"""

import itertools
from collections.abc import Iterator
from functools import reduce

import numpy as np
from scipy import sparse

from mixedglm import _limits
from mixedglm._columns import Columns, SparseColumns, full_rows, index_type
from mixedglm._types import Array
from mixedglm.formula.matrix import Evaluator, Matrix, Product, interact

# Sparse columns pay from this many columns and entries on, if at most one entry in so many is stored.
FEWEST_COLUMNS = 50
FEWEST_ENTRIES = 500_000
ONE_IN = 8


def build_columns(matrix: Matrix, evaluator: Evaluator) -> Columns:
    """As (columns, rows), and sparse where that pays."""
    size, rows = matrix.size, len(evaluator.table)
    if size < FEWEST_COLUMNS or size * rows < FEWEST_ENTRIES:
        return matrix.build(evaluator)
    parts = [part for product in matrix.products for part, _ in _expand(matrix, product, weigh=False)]
    parts = list(dict.fromkeys(parts))
    numbers = [[piece for piece in part if matrix.factors[piece[0]].levels is None] for part in parts]
    per_row = sum(matrix.width(tuple(own)) for own in numbers)
    bounds = np.cumsum([0, *map(matrix.width, parts)])
    if ONE_IN * per_row > size or bounds[-1] > 2 * size + 1:
        return matrix.build(evaluator)
    what = f"A design matrix of {rows:,} rows and {size:,} columns"
    advice = "Use fewer columns, or make a large factor a random effect."
    _limits.check_memory(what, 10 * rows * per_row + 25 * size**2, advice)
    mix, start, place = np.zeros((size, bounds[-1])), 0, dict(zip(parts, bounds))
    for product in matrix.products:
        for part, weights in _expand(matrix, product):
            mix[start : start + len(weights), place[part] : place[part] + weights.shape[1]] += weights
        start += matrix.width(product)
    return SparseColumns(mix, sparse.vstack([_stored(matrix, part, evaluator) for part in parts], "csr"))


def _expand(matrix: Matrix, product: Product, weigh: bool = True) -> Iterator[tuple[Product, Array]]:
    """The products in treatment coding of which `product` is made, each with its (columns, their columns) weights."""
    choices = []
    for label, reduced in product:
        factor = matrix.factors[label]
        if factor.contrast is not None and factor.has_contrast(reduced):
            first = factor.contrast[:1]
            own = [(((label, True),), (factor.contrast[1:] - first).T), ((), first.T)]
            choices.append(own if first.any() else own[:1])
        else:
            choices.append([(((label, reduced),), np.eye(factor.width(reduced) if weigh else 0))])
    for choice in itertools.product(*choices):
        weights = [own for _, own in reversed(choice)] if weigh else []
        yield tuple(piece for pieces, _ in choice for piece in pieces), reduce(np.kron, weights, np.ones((1, 1)))


def _stored(matrix: Matrix, product: Product, evaluator: Evaluator) -> sparse.csr_array:
    """A product in treatment coding. A zero is stored too, so that a level's columns share their rows."""
    rows = len(evaluator.table)
    values, columns, stride = np.ones((1, rows)), np.zeros(1, np.intp), 1
    cell, present = np.zeros(rows, np.intp), np.ones(rows, bool)
    for label, reduced in product:
        factor = matrix.factors[label]
        value = evaluator.value(factor.expression)
        if factor.levels is None:
            with np.errstate(over="ignore"):
                values = interact(values, value)
            columns = (stride * np.arange(len(value))[:, None] + columns).ravel()
            stride *= len(value)
        else:
            cell += stride * (value - reduced)
            present &= value >= reduced
            stride *= len(factor.levels) - reduced
    evaluator.finite(values, ":".join(label for label, _ in product))
    if all(matrix.factors[label].levels is None for label, _ in product):
        return full_rows(values)
    kind = index_type(values.size)
    bounds = np.append(0, len(columns) * np.cumsum(present)).astype(kind)
    places = (cell[present, None] + columns).ravel().astype(kind)
    return sparse.csc_array((values.T[present].ravel(), places, bounds), (stride, rows)).tocsr()
