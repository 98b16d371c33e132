"""What marginal means need to know of the predictors: their levels or means, and which levels occur together."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.partitioned.passes import join_frames
from mixedglm.fitting.partitioned.rows import usable_rows
from mixedglm.formula.columns import Column, Labels, as_labels, as_numbers, as_pandas, match_levels
from mixedglm.formula.design import Spec
from mixedglm.formula.matrix import Evaluator, Factor
from mixedglm.formula.parse import Side
from mixedglm.formula.request import variables
from mixedglm.formula.table import Table


@dataclass
class Reference:
    """Each predictor's values in the grid, the spread of the numeric ones, and the mean offset from arguments."""

    values: dict[str, Column]
    spreads: dict[str, float]
    offset: float


class Nest(NamedTuple):
    """The combinations of levels that occur, as `codes` of shape (outer + inner factors, combinations)."""

    outer: list[str]
    inner: list[str]
    codes: Array


def _parts(spec: Spec, whole: bool) -> list[str]:
    """With `whole`, the zero part and the dispersion count too."""
    return list(spec.parts) if whole else ["mean"]


def _variables(spec: Spec, whole: bool) -> list[str]:
    sides = [spec.request.sides[name] for name in _parts(spec, whole)]
    return variables([e for side in sides for e in Side(side.terms, (), side.offsets).expressions()], spec.variables)


def _factors(spec: Spec, whole: bool) -> dict[str, Factor]:
    products = [product for name in _parts(spec, whole) for product in spec.parts[name].matrix.products]
    return {label: spec.factors[label] for product in products for label, _ in product}


def derived_factors(spec: Spec, whole: bool) -> dict[str, tuple[str, ...]]:
    """The factors and booleans that the formula computes, each with the columns that it reads."""
    return {
        label: factor.expression.variables(spec.variables)
        for label, factor in _factors(spec, whole).items()
        if factor.expression.code is not None and (factor.levels is not None or factor.is_boolean)
    }


def covariates(spec: Spec, whole: bool) -> list[str]:
    """The columns that enter a term or an offset other than through a derived factor."""
    derived = derived_factors(spec, whole)
    others = [factor.expression for label, factor in _factors(spec, whole).items() if label not in derived]
    offsets = [offset for name in _parts(spec, whole) for offset in spec.request.sides[name].offsets]
    return variables([*others, *offsets], spec.variables)


def thresholds(derived: dict[str, tuple[str, ...]], values: dict[str, Column]) -> dict[str, list[str]]:
    """The derived factors, such as C(x > 3), that cut up numeric columns, each with those columns."""
    numeric = [name for name, own in values.items() if len(own) == 1 and not isinstance(own, Labels)]
    cut = {label: [name for name in names if name in numeric] for label, names in derived.items()}
    return {label: names for label, names in cut.items() if names}


def factor_levels(factor: Factor) -> Column:
    if factor.levels is None:
        return np.array([False, True])
    return Labels(np.arange(len(factor.levels)), factor.levels) if factor.levels.dtype.kind == "O" else factor.levels


def row_labels(spec: Spec, table: Table, name: str) -> Labels:
    """A column or a derived factor in the fitted rows."""
    if name in table.columns:
        return as_labels(table.columns[name])
    return fitted_evaluator(spec, table).labels(spec.factors[name].expression)


def fitted_evaluator(spec: Spec, table: Table) -> Evaluator:
    """For the fitted rows, where even an expression that reads other rows has its value."""
    evaluator = spec.evaluator(table)
    evaluator.factors = {label: replace(factor, rowwise=True) for label, factor in evaluator.factors.items()}
    return evaluator


def positions(labels: Labels, levels: Column) -> Array:
    """Where each label stands among `levels`, or -1."""
    return match_levels(labels.levels, np.asarray(as_pandas(levels)))[labels.codes]


def combinations(codes: Iterable[Array], size: int) -> Array:
    """A number for each distinct combination, from 0."""
    joint = np.zeros(size, np.intp)
    for own in codes:
        joint = pd.factorize(joint * (own.max() + 2) + own + 1)[0]
    return joint


def _witnesses(spec: Spec, names: list[str], numeric: list[str], frame: pd.DataFrame) -> pd.DataFrame | None:
    """For each combination of the factors `names`: a row, and those with the extremes of the `numeric` columns."""
    if not len(table := usable_rows(spec, frame)):
        return None
    joint = combinations((row_labels(spec, table, name).codes for name in names), len(table))
    chosen = [np.unique(joint, return_index=True)[1]]
    for name in numeric:
        grouped = pd.Series(as_numbers(table.columns[name], name)).groupby(joint)
        chosen += [grouped.idxmin().to_numpy(), grouped.idxmax().to_numpy()]
    rows = np.unique(np.concatenate(chosen))
    return frame.iloc[rows if table.positions is None else table.positions[rows]].reset_index(drop=True)


def _merge(task: Callable[[pd.DataFrame], pd.DataFrame | None], frames: list[pd.DataFrame]) -> pd.DataFrame | None:
    return task(join_frames(frames))


def _telling_rows(fit: Fit, names: list[str], numeric: list[str]) -> Table:
    """The fitted rows, or of partitioned data their `_witnesses`."""
    if not fit.is_partitioned:
        return fit.rows("emmeans").table
    task = partial(_witnesses, fit.spec, names, numeric)
    frame = fit.partitioned.partitions.reduce(task, partial(_merge, task))
    return usable_rows(fit.spec, frame)


def _moments(fit: Fit, column: Array, name: str) -> tuple[float, float, bool]:
    """A numeric column's mean and standard deviation, and whether it has just two values."""
    if fit.is_partitioned:
        rows, mean, squares, distinct = fit.partitioned.statistics(name)
        return mean, float(np.sqrt(squares / rows)), len(distinct) == 2
    numbers = as_numbers(column, name)
    others = column[column != column[0]]
    return numbers.mean(), float(numbers.std()), bool(len(others) and np.all(others == others[0]))


def shifted(column: Array, amount: float) -> Array:
    """Times and durations move by days, in a unit that is fine enough whatever their own."""
    if column.dtype.kind not in "mM":
        return column.astype(float) + amount
    unit: Any = "ns" if np.datetime_data(column.dtype)[0] == "ns" else "us"
    return column + np.timedelta64(round(amount * (np.timedelta64(1, "D") / np.timedelta64(1, unit))), unit)


def _mean_offset(fit: Fit) -> float:
    given = [
        (argument, scale)
        for argument, scale in ((fit.request.offset, np.positive), (fit.request.exposure, np.log))
        if argument
    ]
    if fit.is_partitioned:
        return sum(fit.partitioned.statistics(argument.label, scale).mean for argument, scale in given)
    evaluator = fit.spec.evaluator(fit.design.table)
    return sum(float(scale(evaluator.numbers(argument, "an offset")).mean()) for argument, scale in given)


def _reference(fit: Fit, whole: bool) -> Reference:
    """A numeric column is a factor if it has two values, as in emmeans, or if the formula gives each value a level."""
    spec, derived = fit.spec, derived_factors(fit.spec, whole)
    table = fit.partitioned.examples if fit.is_partitioned else fit.rows("emmeans").table
    found = Reference({}, {}, float(_mean_offset(fit)))
    for name in _variables(spec, whole):
        if isinstance(column := table.columns[name], Labels):
            levels = column.used().levels
            found.values[name] = Labels(np.arange(len(levels)), levels, column.declared)
            continue
        mean, found.spreads[name], is_binary = _moments(fit, column, name)
        found.values[name] = np.array([mean])
        if column.dtype.kind in "mM":
            found.values[name] = shifted(column[:1], mean - as_numbers(column[:1], name)[0])
        own = [label for label, names in derived.items() if names == (name,)]
        if is_binary or own:
            levels = as_labels(_telling_rows(fit, own, [name]).columns[name]).levels
            if is_binary or any(len(factor_levels(spec.factors[label])) == len(levels) for label in own):
                found.values[name] = levels
    return found


def _is_within(inner: Array, outer: Array) -> bool:
    parent = np.zeros(inner.max() + 1, np.intp)
    parent[inner] = outer
    return bool(np.all(parent[inner] == outer))


def _sharing_columns(cuts: dict[str, list[str]]) -> list[list[str]]:
    groups: list[list[str]] = []
    for label, names in cuts.items():
        joined = [group for group in groups if any(set(names) & set(cuts[other]) for other in group)]
        groups = [*(group for group in groups if group not in joined), [*sum(joined, []), label]]
    return groups


def _terms_with(spec: Spec, name: str, whole: bool) -> set[str]:
    """The terms that read a column or a derived factor."""
    return {
        spec.parts[part].prefix + term
        for part in _parts(spec, whole)
        for term, products in spec.parts[part].matrix.terms.items()
        for product in products
        for label, _ in product
        if name == label or name in spec.factors[label].expression.variables(spec.variables)
    }


def _nesting(fit: Fit, values: dict[str, Column], whole: bool) -> list[tuple[list[str], list[str], Array]]:
    """The fields of a `Nest` for each set of factors that lacks combinations by design.

    A factor is nested in another if each of its levels occurs with one level of that, or if the formula has it only
    within that, as `b` in `a/b`. Thresholds of one column go together too.
    """
    spec, derived = fit.spec, derived_factors(fit.spec, whole)
    cuts = thresholds(derived, values)
    levels = {name: own for name, own in values.items() if len(own) > 1}
    levels |= {label: factor_levels(spec.factors[label]) for label in cuts}
    if len(levels) < 2:
        return []
    table = _telling_rows(fit, list(levels), [])
    codes = {name: positions(row_labels(spec, table, name), own) for name, own in levels.items()}
    first = np.unique(combinations(codes.values(), len(table)), return_index=True)[1]
    codes = {name: own[first] for name, own in codes.items()}
    terms = {name: _terms_with(spec, name, whole) for name in codes}

    def is_nested(inner: str, outer: str) -> bool:
        if _is_within(codes[outer], codes[inner]):
            # Of two names for one factor, only one is the inner.
            return inner > outer and _is_within(codes[inner], codes[outer])
        return _is_within(codes[inner], codes[outer]) or set() < terms[inner] < terms[outer]

    found = []
    for inner in [*([name] for name in codes if name not in cuts), *_sharing_columns(cuts)]:
        read = {name for label in inner for name in derived.get(label, ())}
        others = [name for name in codes if name not in inner and not set(inner) & set(derived.get(name, ()))]
        outer = [name for name in others if name in read or any(is_nested(own, name) for own in inner)]
        seen = np.unique([codes[name] for name in outer + inner], axis=1)
        parents = combinations(seen[: len(outer)], seen.shape[1]).max() + 1
        if seen.shape[1] < parents * math.prod(len(levels[name]) for name in inner):
            found.append((outer, inner, seen))
    return found


@memoized
def reference(fit: Fit) -> Reference:
    return _reference(fit, False)


@memoized
def nesting(fit: Fit) -> list[tuple[list[str], list[str], Array]]:
    return _nesting(fit, reference(fit).values, False)


@memoized
def whole_reference(fit: Fit) -> Reference:
    """With the predictors of the zero part and the dispersion."""
    return _reference(fit, True)


@memoized
def whole_nesting(fit: Fit) -> list[tuple[list[str], list[str], Array]]:
    return _nesting(fit, whole_reference(fit).values, True)
