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
    """The booleans that are False in rows which no intercept or indicator covers."""
    factors = evaluator.factors
    booleans: list[str] = []
    is_indicator: list[bool] = []
    for matrix in matrices:
        for product in matrix.products:
            if not product:
                return []
            labels = [label for label, _ in product]
            is_discrete = all(factors[label].is_boolean or factors[label].levels is not None for label in labels)
            is_indicator += [is_discrete] * matrix.width(product)
            if is_discrete:
                booleans += [label for label in labels if factors[label].is_boolean]
    if not booleans:
        return []
    columns = np.vstack([matrix.build(evaluator) for matrix in matrices])
    indicators = np.array(is_indicator, bool) | np.all((columns == 0) | (columns == 1), axis=1)
    uncovered = ~columns[indicators].any(0)
    if not uncovered.any() or _spans_constant(columns):
        return []
    values = {label: evaluator.value(factors[label].expression)[0] for label in booleans}
    return [label for label, value in values.items() if not value[uncovered].all()]


def _spans_constant(columns: Array) -> bool:
    """Whether some combination of the (columns, rows) is an intercept."""
    scaled = columns.T / np.maximum(np.abs(columns).max(1), 1e-300)
    coefficients = np.linalg.lstsq(scaled, np.ones(len(scaled)), rcond=None)[0]
    return np.allclose(scaled @ coefficients, 1, rtol=0, atol=1e-8)
