"""The reference grid of marginal means: every combination of the factors' levels, with covariates at their means."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedglm import _limits
from mixedglm._checks import listing, suggestion
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.formula.column_types import conform, read_typed
from mixedglm.formula.columns import Column, Labels, as_labels, as_numbers, as_pandas, read_column
from mixedglm.formula.design import Spec
from mixedglm.formula.expression import Expression
from mixedglm.formula.matrix import Matrix
from mixedglm.formula.table import Table
from mixedglm.inference.prediction.predictors import (
    Nest,
    combinations,
    covariates,
    derived_factors,
    factor_levels,
    nesting,
    positions,
    reference,
    row_labels,
    shifted,
    thresholds,
    whole_nesting,
    whole_reference,
)
from mixedglm.inference.prediction.scenario import row_weights

OUTCOME = "response"


def read_values(spec: Spec, name: str, chosen: Any, usual: Column, argument: str = "at") -> Column:
    """The values that `at` gives for one predictor, as the fit holds that column."""
    if isinstance(chosen, np.ndarray | np.generic):
        chosen = np.atleast_1d(chosen)
    items = list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
    column, missing, given = read_typed(pd.Series(items, dtype=object), name)
    if missing is not None or not len(column):
        raise ValueError(f"{argument} needs one or more values for {name!r}, none of them missing.")
    fitted = spec.types.get(name)
    if given.kind in ("time", "duration"):
        if isinstance(usual, Labels) and usual.levels.dtype.kind == "O" and not (fitted and fitted.kind == "period"):
            return read_column(pd.Series(list(map(str, items))), name)[0]
        if not isinstance(usual, Labels) and usual.dtype.kind != np.asarray(column).dtype.kind:
            raise ValueError(f"{argument} gives a {given.kind} for {name!r}, which is not a column of {given.kind}s.")
    return column if fitted is None else conform(column, name, given, fitted)


class Grid:
    """`shown` are the predictors that keep a row for each value; the others are averaged over.

    `standing_for` has, for each name that was asked for, the predictors that show it: the factors that a column is cut
    into, or a nested factor after those that hold it.
    """

    def __init__(self, fit: Fit, shown: list[str], at: Mapping[str, Any], proportional: bool, whole: bool) -> None:
        """With `whole`, the predictors of the zero part and the dispersion join the grid."""
        self.fit, self._whole = fit, whole and len(fit.spec.parts) > 1
        self._reference = whole_reference(fit) if self._whole else reference(fit)
        self.values, self._derived = dict(self._reference.values), derived_factors(fit.spec, self._whole)
        self._cuts, self._covariates = thresholds(self._derived, self.values), covariates(fit.spec, self._whole)
        self._levels = self.values | {label: factor_levels(fit.spec.factors[label]) for label in self._cuts}
        for name in [*shown, *at]:
            if name not in self._levels:
                known = suggestion(name, self._levels) or f" They are {listing(self._levels, 12)}."
                if any(own and own.label == name for own in (fit.request.offset, fit.request.exposure)):
                    known = " Set an offset with offset=, and an exposure with its logarithm there."
                raise ValueError(f"{name!r} is not a predictor among the fixed effects.{known}")
        self.standing_for = self._add_thresholds(shown, at)
        self.values |= {name: read_values(fit.spec, name, own, self._levels[name]) for name, own in at.items()}
        self._nests = self._nests_in_grid()
        self._show_outer_factors()
        self.shown = list(dict.fromkeys(name for names in self.standing_for.values() for name in names))
        self.averaged = [name for name in self.values if name not in self.shown]
        self._lay_out(proportional)

    def _add_thresholds(self, shown: list[str], at: Mapping[str, Any]) -> dict[str, list[str]]:
        """A threshold factor replaces its column in the grid, unless that is a covariate too or has stated values."""
        cuts, plain = self._cuts, self._covariates
        named = {name for label in cuts if label in shown or label in at for name in cuts[label]}
        for label, names in cuts.items():
            is_free = not at.keys() & names and any(name in named or name not in plain for name in names)
            if is_free or label in shown or label in at:
                self.values[label] = self._levels[label]
        needed = {name for label, names in cuts.items() if label not in self.values for name in names}
        standing_for = {name: [name] for name in shown}
        for name in dict.fromkeys(name for names in cuts.values() for name in names):
            own = [label for label, names in cuts.items() if name in names]
            if name not in plain and name not in needed:
                if name in at:
                    raise ValueError(f"{name!r} enters only through {listing(own)}; name one or the other.")
                del self.values[name]
                standing_for |= {name: own} if name in shown else {}
            elif name in shown and name not in at:
                raise ValueError(
                    f"The mean of {name!r} shows only one level of {listing(own)}. Give its values with at=, or ask "
                    f"for the means of {own[0]!r}."
                )
        return standing_for

    def _nests_in_grid(self) -> list[Nest]:
        nests, find = [], whole_nesting if self._whole else nesting
        for outer, inner, codes in find(self.fit) if self.fit.can_give(find) else []:
            present = [name in self.values for name in outer + inner]
            outer, inner = ([name for name in names if name in self.values] for names in (outer, inner))
            nests += [Nest(outer, inner, np.unique(codes[present], axis=1))] if inner else []
        return nests

    def _show_outer_factors(self) -> None:
        """A level of a nested factor has a meaning only within those that hold it."""
        seen = [name for names in self.standing_for.values() for name in names]
        for names in self.standing_for.values():
            while outer := [o for nest in self._nests if {*nest.inner} & {*names} for o in nest.outer if o not in seen]:
                names.insert(0, outer[-1])
                seen.append(outer[-1])

    def _lay_out(self, proportional: bool) -> None:
        order = [*self.shown, *self.averaged]
        shape = [len(self.values[name]) for name in order]
        size, columns = math.prod(shape), len(self.fit.spec.parts["mean"].all_names)
        what, advice = f"A reference grid of {size:,} points", "Narrow it with at=."
        _limits.check_memory(what, 4.0 * size * (len(shape) + columns * (not self._nests)), advice)
        points = dict(zip(order, np.indices(shape).reshape(len(shape), size)))
        weights = math.prod((self._shares(nest, points, size) for nest in self._nests), start=np.ones(size))
        if proportional:
            weights = (weights > 0) * self._frequencies(points, size)
        if not len(used := np.flatnonzero(weights)):
            raise ValueError("The values in at= do not occur together, since their factors are nested.")
        _limits.check_memory(what, 4.0 * len(used) * columns, advice)
        cell = used // math.prod(shape[len(self.shown) :])
        _, first, cell = np.unique(cell, return_index=True, return_inverse=True)
        shares = weights[used] / np.bincount(cell, weights[used])[cell]
        self._average = sparse.csr_array((shares, (cell, np.arange(len(used)))))
        grid = {name: self.values[name][own[used]] for name, own in points.items()}
        self.table = Table(grid, pd.RangeIndex(len(used)), len(used))
        labels = {name: self.readable(name, grid[name][first]) for name in self.shown}
        self.labels = pd.DataFrame(labels, pd.RangeIndex(len(first)))

    def readable(self, name: str, column: Column) -> Any:
        """Times in the zone of the data."""
        values, fitted = np.asarray(as_pandas(column)), self.fit.spec.types.get(name)
        if fitted is None or fitted.zone is None or values.dtype.kind != "M":
            return values
        return pd.DatetimeIndex(values).tz_localize("UTC").tz_convert(fitted.zone)

    def _shares(self, nest: Nest, points: dict[str, Array], size: int) -> Array:
        """Each point's weight: the levels that occur within an outer level share it equally, and the rest get none."""
        names, count = nest.outer + nest.inner, len(nest.outer)
        grid = np.array([positions(as_labels(self.values[name]), self._levels[name])[points[name]] for name in names])
        both = np.hstack([grid, nest.codes])
        outer, whole = (combinations(codes, both.shape[1]) for codes in (both[:count], both))
        occurs = np.isin(whole[:size], whole[size:]) | (grid < 0).any(0)
        if not set(nest.inner) & set(self.shown):
            # An empty cell of the outer factors stays, so that a mean over it shows as not estimable.
            occurs |= ~np.isin(outer[:size], outer[size:])
        return occurs / np.maximum(np.bincount(outer[:size], occurs), 1)[outer[:size]]

    def _frequencies(self, points: dict[str, Array], size: int) -> Array:
        """How often each point's averaged levels occur in the data; for nested factors, within what is shown."""
        table, spec = self.fit.rows("weights='proportional'").table, self.fit.spec
        tied = [nest.outer + nest.inner for nest in self._nests]
        given = {name for names in tied if set(names) & set(self.averaged) for name in names}
        codes = []
        for name, values in self.values.items():
            if name in given or (name in self.averaged and len(values) > 1):
                own = as_labels(values)
                codes.append(np.append(own.codes[points[name]], positions(row_labels(spec, table, name), own.levels)))
        joint = combinations(codes, size + len(table))
        counts = np.bincount(joint[size:], row_weights(self.fit), joint.max() + 1)[joint[:size]]
        if not counts.any():
            raise ValueError("weights='proportional' needs values in at= that occur in the data.")
        return counts

    def average(self, values: Array) -> Array:
        """From a row for each point to one for each shown combination."""
        return self._average @ values

    def columns(self, part: str = "mean", moved: Mapping[str, Array] | None = None) -> Array:
        """A row for each point, with all the columns of a linear predictor, dropped ones too.

        `moved` replaces some covariates, but not in the factors that are derived from them.
        """
        spec, columns = self.fit.spec, dict(self.table.columns)
        evaluator, factors = spec.evaluator(self.table), dict(spec.factors)
        for label in self._derived:
            if label not in columns:
                columns[label] = evaluator.labels(factors[label].expression)
            factors[label] = replace(factors[label], expression=Expression.column(label), rowwise=True)
        evaluator = replace(spec, factors=factors).evaluator(replace(self.table, columns={**columns, **(moved or {})}))
        return Matrix(spec.parts[part].matrix.terms, factors).build(evaluator).T

    @property
    def mean_offset(self) -> float:
        """Of the arguments `offset` and `exposure` together, on the scale of the linear predictor."""
        return self._reference.offset

    def offsets(self, part: str = "mean") -> Array:
        """For each point. As in emmeans, an offset in the formula is evaluated on the grid."""
        spec, total = self.fit.spec, np.full(len(self.table), self.mean_offset if part == "mean" else 0.0)
        evaluator = spec.evaluator(self.table)
        for expression in spec.request.sides[part].offsets:
            total += evaluator.finite(evaluator.numbers(expression, "an offset"), expression.label)
        return total

    def slopes(self, name: str, part: str = "mean") -> Array:
        """The derivatives of the averaged columns; per day if `name` holds times or durations."""
        column, spread = self.table.columns.get(name), self._reference.spreads.get(name)
        is_numeric = isinstance(column, np.ndarray) and column.dtype.kind in "fiumM"
        if not is_numeric or not spread or name not in self._covariates:
            raise ValueError(f"slope={name!r} must name a numeric predictor among the fixed effects.")
        ahead, behind = (shifted(np.asarray(column), sign * 1e-4 * spread) for sign in (1, -1))
        rise = self.columns(part, {name: ahead}) - self.columns(part, {name: behind})
        return self.average(rise) / as_numbers(ahead - behind, name).mean()
