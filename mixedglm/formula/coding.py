"""Warnings for terms whose columns are not those that R or statsmodels would make of the same formula."""

import numpy as np

from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.formula.design import Spec
from mixedglm.formula.matrix import Evaluator, Matrix


def check_booleans(spec: Spec, fixed: list[Matrix], evaluator: Evaluator) -> None:
    """A boolean is one column, so without an intercept its False rows may have none."""
    if not spec.request.formula:
        return
    parts = [("the fixed effects", [matrix]) for matrix in fixed]
    for predictor, group in dict.fromkeys((term.predictor, term.group) for term in spec.random):
        matrices = [term.matrix for term in spec.random if (term.predictor, term.group) == (predictor, group)]
        parts.append((f"the random effects of {group!r}", matrices))
    for where, matrices in parts:
        for label in _without_intercept(matrices, evaluator):
            warn(
                f"The boolean {label!r} is one column of 0 and 1, so rows where it is False have no intercept among "
                f"{where}. Write C({label}) for an effect at each value, or I(1.0 * {label}) if this is meant.",
                DataWarning,
            )


def _without_intercept(matrices: list[Matrix], evaluator: Evaluator) -> list[str]:
    factors = evaluator.factors
    products = [(matrix, product) for matrix in matrices for product in matrix.products]
    discrete = [all(factors[f].is_boolean or factors[f].levels is not None for f, _ in p) for _, p in products]
    booleans = [f for (_, p), wanted in zip(products, discrete) for f, _ in p if wanted and factors[f].is_boolean]
    if not booleans or any(not product for _, product in products):
        return []
    columns = np.vstack([matrix.build(evaluator) for matrix in matrices])
    indicators = np.repeat(discrete, [matrix.width(product) for matrix, product in products])
    indicators |= np.all((columns == 0) | (columns == 1), axis=1)
    bare = ~columns[indicators].any(0)
    if not bare.any() or _spans_constant(columns):
        return []
    return [f for f in dict.fromkeys(booleans) if not evaluator.value(factors[f].expression)[0, bare].all()]


def _spans_constant(columns: Array) -> bool:
    scaled = columns.T / np.maximum(np.abs(columns).max(1), 1e-300)
    return np.allclose(scaled @ np.linalg.lstsq(scaled, np.ones(len(scaled)), rcond=None)[0], 1, 0, 1e-8)
