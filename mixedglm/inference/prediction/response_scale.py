"""From the linear predictor back to the response: the inverse link, and then the formula's transformation undone."""

import ast
import copy
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import logit

from mixedglm._types import Array
from mixedglm.families.links import LINKS, Link
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.partitioned.rows import usable_rows
from mixedglm.fitting.partitioned.statistics import PartitionedColumn
from mixedglm.formula.censoring import is_of_columns
from mixedglm.formula.design import Spec
from mixedglm.formula.expression import Caller, Expression
from mixedglm.formula.functions import NamedColumns
from mixedglm.formula.syntax import parse_expression
from mixedglm.formula.table import Table
from mixedglm.inference.prediction.inversion import Function, Inverse, is_invertible

_INNER = "_untransformed_"


@dataclass(frozen=True)
class Scale:
    """`name` says what is measured. Where differences are ratios, `ratio` names them, and the log of the mean or of
    the odds is `rate` * (predictor + `shift`)."""

    name: str
    link: Link = LINKS["identity"]
    undo: Inverse | None = None
    ratio: str | None = None
    rate: float = 1.0
    shift: float = 0.0

    @property
    def is_linear(self) -> bool:
        return self.link.name == "identity" and self.undo is None

    @property
    def direction(self) -> int:
        """1 if the value rises with the predictor, and -1 if it falls."""
        return (-1 if self.link.name == "inverse" else 1) * (1 if self.undo is None else int(self.undo.sign))

    def predictor(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            found = np.asarray(self.link(values if self.undo is None else self.undo.forward(values)))
        if not np.isfinite(found).all():
            raise ValueError(f"A test cannot have {values[~np.isfinite(found)][0]:g} as a bound for {self.name}.")
        return found

    def limits(self, ends: Array) -> Array:
        with np.errstate(all="ignore"):
            ends = np.asarray(self.link.inverse(np.maximum(ends, 0) if self.link.name in ("sqrt", "inverse") else ends))
        return np.sort(ends if self.undo is None else self.undo(ends), axis=0)

    def mean(self, predictor: Array) -> tuple[Array, Array]:
        """The value and its derivative."""
        with np.errstate(all="ignore"):
            mean, slope = map(np.asarray, self.link.mean(predictor)[:2])
            return (mean, slope) if self.undo is None else (self.undo(mean), slope * self.undo.derivative(mean))


def _evaluate(spec: Spec, expression: Expression, state: dict[str, object], table: Table) -> Array:
    value = expression.evaluate(table, Caller(copy.deepcopy(state)), spec.context)
    value = value.columns[0] if isinstance(value, NamedColumns) else np.asarray(value)
    is_numeric = value.dtype.kind in "fiu" and value.shape == (len(table),)
    return value.astype(float) if is_numeric else np.full(len(table), np.nan)


def _splits(spec: Spec, response: Expression) -> list[tuple[Expression, Expression]]:
    """The ways to read the response as an outer function of an inner value, the innermost first."""
    factor = spec.factors.get(response.label)
    if response.code is None or factor is None or not factor.rowwise:
        return []
    names, tree, found = response.variables(spec.variables), ast.parse(response.code, mode="eval").body, []
    for node in list(ast.walk(tree))[1:]:
        has_calls = any(isinstance(part, ast.Call) for part in ast.walk(node))
        # Learnt states are keyed by the count of calls, which must then stay as it is.
        if isinstance(node, ast.BinOp | ast.Call) and not (has_calls and factor.state):
            outer = copy.deepcopy(tree, {id(node): ast.Name(_INNER)})
            rest = Expression(response.label, ast.unparse(outer))
            if not rest.variables(spec.variables):
                found.append((rest, parse_expression(ast.unparse(node))))
    return [(response, Expression.column(names[0]))] * (len(names) == 1) + found[::-1]


def _outer_function(spec: Spec, outer: Expression, inner: Expression) -> Function:
    def function(values: Array) -> Array:
        table = Table({_INNER if inner.code else inner.label: values}, pd.RangeIndex(len(values)), len(values))
        return _evaluate(spec, outer, spec.factors[outer.label].state, table)

    return function


def _partition_values(spec: Spec, inner: Expression, frame: pd.DataFrame) -> Array:
    return _evaluate(spec, inner, {}, usable_rows(spec, frame))


def _extremes(fit: Fit, outcome: int, inner: Expression) -> Array:
    if fit.is_partitioned:
        partitions = fit.partitioned.partitions
        return PartitionedColumn(partitions, partial(_partition_values, fit.spec, inner)).ends
    design = fit.rows("Undoing the response's transformation")
    table = design.table if design.row is None else design.table.take(design.row[design.outcome == outcome])
    values = _evaluate(fit.spec, inner, {}, table)
    return np.array([values.min(), values.max()])


@memoized
def response_ranges(fit: Fit) -> dict[str, Array]:
    """For each response that is a calculation: the range of each of its inner values, or NaN if it is no number."""
    found = {}
    for outcome, response in enumerate(fit.request.responses):
        if splits := _splits(fit.spec, response):
            found[response.label] = np.full((len(splits), 2), np.nan)
            for row, (_, inner) in zip(found[response.label], splits):
                with suppress(ValueError):
                    row[:] = _extremes(fit, outcome, inner)
    return found


def _line(x: Array, y: Array) -> tuple[float, float] | None:
    """The rate and shift for which y = rate * (x + shift), if there are any."""
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return None
    rate = (y[-1] - y[0]) / (x[-1] - x[0])
    is_straight = np.abs(y[0] + rate * (x - x[0]) - y).max() < 1e-9 * np.ptp(y)
    return (float(rate), float(y[0] / rate - x[0])) if is_straight else None


def _undone(name: str, link: Link, function: Function, low: float, high: float) -> Scale:
    undo, points = Inverse(function, low, high), np.linspace(low, high, 11)[1:-1]
    with np.errstate(all="ignore"):
        predictor = np.asarray(link(function(points)))
        for ratio, logarithm in (("ratio", np.log), ("odds ratio", logit)):
            if line := _line(predictor, logarithm(points)):
                return Scale(name, link, undo, ratio, *line)
    return Scale(name, link, undo)


def _ranges(fit: Fit, response: Expression) -> Array:
    spec = fit.spec
    if not fit.can_give(response_ranges):
        # A file that was saved without the ranges can still undo what is defined for all positive numbers.
        inner = re.fullmatch(r"(?:np\.)?(?:log|sqrt)\(([^(),]*)\)", response.label)
        if inner and inner[1].strip("`") in spec.variables:
            return np.array([[1.0, 2.0]])
        if not _splits(spec, response):
            return np.empty((0, 2))
    return response_ranges(fit).get(response.label, np.empty((0, 2)))


def _scale_of(fit: Fit, response: Expression) -> Scale:
    link, spec = LINKS[fit.request.link], fit.spec
    as_written = Scale(response.label, link, ratio={"log": "ratio", "logit": "odds ratio"}.get(link.name))
    if response.code is None or is_of_columns(spec):
        return as_written
    for (outer, inner), (low, high) in zip(_splits(spec, response), _ranges(fit, response)):
        function, points = _outer_function(spec, outer, inner), np.linspace(low, high, 9)
        if not (low < high and is_invertible(function, low, high)):
            continue
        is_change_of_unit = _line(points, function(points)) is not None
        if is_change_of_unit and link.name != "identity":
            # As in I(percent / 100), it only makes the family's response.
            return as_written
        if not (is_change_of_unit and inner.code and len(inner.variables(spec.variables)) == 1):
            return _undone(inner.label, link, function, low, high)
    if link.name == "identity" and not fit.request.outcomes:
        raise ValueError(
            f"scale='response' cannot undo {response.label!r}, which is not a one-to-one function of a column over "
            "the range of the data. Use scale='link'."
        )
    return as_written


def response_scales(fit: Fit) -> list[Scale]:
    """One for each response of a multivariate model, and otherwise one."""
    if fit.request.outcomes or len(fit.request.responses) == 1:
        return [_scale_of(fit, response) for response in fit.request.responses]
    return [_scale_of(fit, Expression.column(fit.request.response_name))]
