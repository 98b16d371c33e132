"""The marginal mean along one variable, with covariates at their means and factors at their frequencies."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixedglm._checks import listing, suggestion
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.formula.columns import Column, Labels, as_labels, as_numbers
from mixedglm.inference.hypotheses.ddf import mean_degrees
from mixedglm.inference.hypotheses.wald import critical
from mixedglm.inference.prediction.grid import read_values
from mixedglm.inference.prediction.marginal import delta_errors, mean_limits
from mixedglm.inference.prediction.predictors import combinations
from mixedglm.inference.prediction.scenario import (
    Scenario,
    Variables,
    estimable,
    like,
    outcomes_of,
    row_weights,
    shares_within,
)

_POINTS, _CURVES = 100, 10


class Curves:
    """`grid` has the values of `x`, and `levels` those of `by`."""

    def __init__(self, fit: Fit, x: str, by: str | None, at: Mapping[str, Any]) -> None:
        table, self.variables = fit.rows("plot_effect").table, Variables(fit)
        self.fit, self.x, self.by, self.observed = fit, x, by, Scenario.observed(self.variables, table)
        reads = dict.fromkeys(name for label in self.variables.fixed for name in self.variables.reads[label])
        known = [*reads, *self.variables.cuts]
        offsets = [
            fit.request.offset,
            fit.request.exposure,
            *(o for s in fit.request.sides.values() for o in s.offsets),
        ]
        self._offsets = [name for own in offsets if own for name in own.variables(table.columns)]
        for name in [x, *([] if by is None else [by]), *(name for name in at if name not in self._offsets)]:
            if not isinstance(name, str) or name not in known:
                advice = suggestion(name, known) or f" They are {listing(known, 12)}."
                if isinstance(name, str) and name in fit.spec.groupings:
                    advice = " For the levels of a grouping factor, use plot_trajectories."
                raise ValueError(f"{name!r} is not a variable of the fixed effects.{advice}")
        if x == by:
            raise ValueError(f"x and by are both {x!r}.")
        self.stated = {name: read_values(fit.spec, name, own, self.observed.value(name)) for name, own in at.items()}
        for name in (name for name, own in self.stated.items() if len(own) > 1 and name not in (x, by)):
            raise ValueError(f"at must give one value for {name!r}, which is neither x nor by.")
        self.grid = self._values(x, True)
        self.levels = None if by is None else self._values(by, False)
        if self.levels is not None and len(self.levels) > _CURVES:
            raise ValueError(f"by={by!r} would give {len(self.levels):,} curves. Choose up to {_CURVES} with at=.")

    def is_discrete(self, name: str) -> bool:
        variables = self.variables
        return name in variables.factors or name in variables.cuts or len(variables.reference.values.get(name, ())) == 2

    def _values(self, name: str, is_axis: bool) -> Column:
        """A factor's levels; for a covariate its range, or as `by` its quartiles."""
        if name in self.stated:
            own = self.stated[name]
            is_ordered = is_axis and not self.is_discrete(name)
            return np.sort(own) if is_ordered and not isinstance(own, Labels) else own
        if self.is_discrete(name):
            return (self.variables.reference.values | self.variables.cuts)[name]
        column = np.asarray(self.observed.value(name))
        numbers = as_numbers(column, name)
        if is_axis:
            return like(column, np.linspace(numbers.min(), numbers.max(), _POINTS), name)
        distinct = np.unique(column)
        return distinct if len(distinct) <= 5 else np.unique(np.sort(column)[len(column) * np.arange(1, 4) // 4])

    def _typical_rows(self) -> tuple[Scenario, Array]:
        """A row for each combination of the other factors' levels, and its frequency."""
        variables, observed, weights = self.variables, self.observed, row_weights(self.fit)
        given = {self.x, self.by, *self.stated}
        read = dict.fromkeys([*(name for names in variables.reads.values() for name in names), *self._offsets])
        factors = [name for name in read if name in variables.factors or isinstance(observed.value(name), Labels)]
        others = [name for name in [*factors, *variables.derived] if name not in given]
        cells = combinations((as_labels(observed.value(name)).codes for name in others), len(weights))
        scenario = observed.take(np.unique(cells, return_index=True)[1])
        for name in (name for name in read if name not in factors):
            column = np.asarray(observed.value(name))
            mean = np.average(as_numbers(column, name), weights=weights)
            scenario = scenario.with_value(name, like(column, np.array([mean]), name), variables.derived)
        return scenario, np.bincount(cells, weights)

    def _set(self, scenario: Scenario, name: str, values: Column) -> Scenario:
        """A random term has effects only at the fitted times, so it does not follow a covariate between them."""
        random = [label for label in self.variables.derived if label not in self.variables.fixed]
        return scenario.with_value(name, values, [] if self.is_discrete(name) else random)

    def table(self, integrate: bool, alpha: float) -> Array:
        """The mean and its two limits, as (3, levels of by, values of x, responses); NaN where not estimable."""
        fit, (typical, weights), found = self.fit, self._typical_rows(), []
        for name in (name for name in self.stated if name not in (self.x, self.by)):
            typical = self._set(typical, name, self.stated[name])
        # Several points at a time, but not so many that a model with many cells runs out of memory.
        blocks = np.array_split(
            np.arange(len(self.grid)), min(len(self.grid), 1 + len(self.grid) * len(weights) // 20_000)
        )
        for level in range(1 if self.levels is None else len(self.levels)):
            for block in blocks:
                point, cell = np.divmod(np.arange(len(block) * len(weights)), len(weights))
                scenario = self._set(typical.take(cell), self.x, self.grid[block[point]])
                if self.by is not None and self.levels is not None:
                    scenario = self._set(scenario, self.by, self.levels[level : level + 1])
                shares = shares_within(fit, point, weights[cell])
                mean, gradient = (shares @ own for own in scenario.predictors(integrate).mean())
                width = critical(alpha, mean_degrees(fit, gradient)) * delta_errors(fit, gradient)
                is_unknown = shares @ ~estimable(fit, scenario.columns) > 0
                found.append(np.where(is_unknown, np.nan, [mean, *mean_limits(fit, mean, width)]))
        return np.hstack(found).reshape(3, -1, len(self.grid), len(outcomes_of(fit)) or 1)
