"""Whether the fixed effects span a constant, with or without a column that is called the intercept."""

import numpy as np

from mixedglm._types import Array
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.formula.design import Design, Part
from mixedglm.formula.spans import express_constant


def on_independent_columns(part: Part, coefficients: Array) -> Array:
    """Coefficients of the independent columns that give the same values as these coefficients of all columns."""
    basis = part.basis
    if len(basis.independent) == len(coefficients):
        return coefficients
    dropped = np.delete(coefficients, basis.independent, axis=0)[part.lacks_intercept :]
    return coefficients[basis.independent] - basis.null[basis.independent] @ dropped


def _from_formula(part: Part) -> Array:
    """The intercept, or else the first product of factors that are all coded in full."""
    matrix, found = part.matrix, np.zeros(part.matrix.size)
    for product, start in zip(matrix.products, np.cumsum([0, *map(matrix.width, matrix.products)])):
        if all(matrix.factors[label].levels is not None and not reduced for label, reduced in product):
            found[start : start + matrix.width(product)] = 1
            break
    return on_independent_columns(part, np.tile(found, max(len(part.outcomes), 1)))


def constant_of(design: Design) -> Array:
    """The fixed effects that give one in every row; all zero if there are none."""
    part = design.spec.parts["mean"]
    found = _from_formula(part)
    if found.any() or not len(found) or design.request.categories:
        return found
    if not len(design.y):
        return 1.0 * (np.array(part.names) == "const")
    return express_constant(design.columns["mean"], part.basis.matrix)


@memoized
def spanned_constant(fit: Fit) -> Array:
    part = fit.spec.parts["mean"]
    if not fit.is_partitioned or _from_formula(part).any():
        return constant_of(fit.design)
    weights = fit.partitioned.means[part.basis.independent] @ part.basis.matrix
    return part.basis.matrix @ weights * (abs(weights @ weights - 1) < 1e-11)
