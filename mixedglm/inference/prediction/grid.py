"""The reference grid of marginal means: every combination of the factors' levels, with covariates at their means."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from mixedglm import _limits
from mixedglm._checks import listing, suggestion
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.partitioned.likelihood import PartitionedLikelihood
from mixedglm.formula.columns import Column, Labels, as_labels, as_numbers, as_pandas, match_levels, read_column
from mixedglm.formula.design import Spec
from mixedglm.formula.functions import LABEL_FUNCTIONS
from mixedglm.formula.parse import Side
from mixedglm.formula.request import variables
from mixedglm.formula.table import Table

OUTCOME = "response"


@dataclass
class Reference:
    """Each predictor's values in the grid, the spread of the numeric ones, and the mean offset from arguments."""

    values: dict[str, Column]
    spreads: dict[str, float]
    offset: float


def mean_variables(spec: Spec) -> list[str]:
    side = spec.request.sides["mean"]
    return variables(Side(side.terms, (), side.offsets).expressions(), spec.variables)


def level_counts(spec: Spec, name: str) -> set[int]:
    """The numbers of distinct values at which a numeric column counts as a factor. Two always does, as in emmeans."""
    own = [
        f for f in spec.factors.values() if f.levels is not None and f.expression.variables(spec.variables) == (name,)
    ]
    return {2, *(len(factor.levels) for factor in own if factor.levels is not None)}


@memoized
def reference(fit: Fit) -> Reference:
    if fit.is_partitioned:
        return _partitioned_reference(cast(PartitionedLikelihood, fit.likelihood))
    design = fit.rows("emmeans")
    found, evaluator = Reference({}, {}, 0.0), fit.spec.evaluator(design.table)
    for argument, scale in ((fit.request.offset, np.positive), (fit.request.exposure, np.log)):
        found.offset += float(scale(evaluator.numbers(argument, "an offset")).mean()) if argument else 0.0
    for name in mean_variables(fit.spec):
        column = design.table.columns[name]
        labels = as_labels(column)
        if isinstance(column, Labels):
            found.values[name] = _each_level(column)
            continue
        found.spreads[name] = float(as_numbers(column, name).std())
        is_factor = len(labels.levels) in level_counts(fit.spec, name)
        found.values[name] = labels.levels if is_factor else pd.Series([pd.Series(column).mean()]).to_numpy()
    return found


def _each_level(column: Labels) -> Labels:
    levels = column.used().levels
    return Labels(np.arange(len(levels)), levels, column.declared)


def _partitioned_reference(likelihood: PartitionedLikelihood) -> Reference:
    spec = likelihood.design.spec
    found = Reference({}, {}, likelihood.summary(spec.request.offset.label).mean if spec.request.offset else 0.0)
    for name in mean_variables(spec):
        column = likelihood.examples.columns[name]
        if isinstance(column, Labels):
            found.values[name] = _each_level(column)
            continue
        rows, mean, squares, distinct = likelihood.summary(name)
        found.spreads[name] = float(np.sqrt(squares / rows))
        values = distinct if len(distinct) == 2 else np.array([mean])
        if column.dtype.kind in "mM":
            values = (np.rint(values * 86_400e6).astype(np.int64)).astype(f"{column.dtype.kind}8[us]")
        is_factor = any(f"{call}({name}" in label for label in spec.factors for call in LABEL_FUNCTIONS)
        is_factor = is_factor and len(levels := as_labels(column).levels) in level_counts(spec, name)
        found.values[name] = levels if is_factor else values.astype(column.dtype if len(values) == 2 else values.dtype)
    return found


class Grid:
    """`shown` are the variables that keep a row for each value; the others are averaged over."""

    def __init__(self, fit: Fit, shown: list[str], at: Mapping[str, Any], proportional: bool) -> None:
        self.fit, self.values = fit, dict(reference(fit).values)
        for name in [*shown, *at]:
            if name not in self.values:
                known = suggestion(name, self.values) or f" They are {listing(self.values, 12)}."
                raise ValueError(f"{name!r} is not a predictor among the fixed effects.{known}")
        for name, chosen in at.items():
            self.values[name], missing = read_column(pd.Series(np.atleast_1d(np.array(chosen, object))), name)
            if missing is not None or not len(self.values[name]):
                raise ValueError(f"at needs one or more values for {name!r}, none of them missing.")
        self.averaged = [name for name in self.values if name not in shown]
        self.order = [*shown, *self.averaged]
        shape = [len(self.values[name]) for name in self.order]
        size, columns = math.prod(shape), len(fit.spec.parts["mean"].all_names)
        _limits.check_memory(
            f"A reference grid of {size:,} points", 4.0 * size * (columns + len(shape)), "Narrow it with at=."
        )
        positions = np.indices(shape).reshape(len(shape), size)
        self.table = Table(
            {name: self.values[name][p] for name, p in zip(self.order, positions)}, pd.RangeIndex(size), size
        )
        self.cells = math.prod(shape[: len(shown)])
        self.weights = self._frequencies() if proportional else np.full(size // self.cells, self.cells / size)
        first = {name: np.asarray(as_pandas(self.table.columns[name][:: size // self.cells])) for name in shown}
        self.labels = pd.DataFrame(first, pd.RangeIndex(self.cells))

    def _frequencies(self) -> Array:
        table = self.fit.rows("weights='proportional'").table
        cell, present = np.zeros(len(table), np.intp), np.ones(len(table), bool)
        for name in self.averaged:
            if len(wanted := self.values[name]) > 1:
                labels, levels = as_labels(table.columns[name]), np.asarray(as_pandas(wanted))
                position = match_levels(labels.levels, levels)[labels.codes]
                cell, present = cell * len(wanted) + position, present & (position >= 0)
        if not present.any():
            raise ValueError("weights='proportional' needs values in at= that occur in the data.")
        return np.bincount(cell[present], minlength=len(self.table) // self.cells) / present.sum()

    def contrasts(self, table: Table | None = None) -> Array:
        """Weights on all columns, dropped ones too, for each response and each shown combination."""
        spec, table = self.fit.spec, self.table if table is None else table
        columns = spec.parts["mean"].matrix.build(spec.evaluator(table))
        means = (columns.reshape(len(columns), self.cells, -1) @ self.weights).T
        return np.kron(np.eye(max(len(spec.request.outcomes), 1)), means)

    def offsets(self) -> Array:
        """For each row of `contrasts`. As in emmeans, an offset in the formula is evaluated on the grid."""
        spec = self.fit.spec
        evaluator, total = spec.evaluator(self.table), np.full(len(self.table), reference(self.fit).offset)
        for expression in spec.request.sides["mean"].offsets:
            total += evaluator.finite(evaluator.numbers(expression, "an offset"), expression.label)
        return np.tile(total.reshape(self.cells, -1) @ self.weights, max(len(spec.request.outcomes), 1))

    def slopes(self, name: str) -> Array:
        column, spread = self.table.columns.get(name), reference(self.fit).spreads.get(name)
        if not isinstance(column, np.ndarray) or not spread or column.dtype.kind not in "fiu":
            raise ValueError(f"slope={name!r} must name a numeric predictor among the fixed effects.")
        ends = [column + sign * 1e-4 * spread for sign in (1, -1)]
        ahead, behind = (self.contrasts(Table(self.table.columns | {name: end}, self.table.index, 0)) for end in ends)
        return (ahead - behind) / np.mean(ends[0] - ends[1])
