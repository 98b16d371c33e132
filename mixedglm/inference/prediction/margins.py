"""Marginal effects: how the marginal mean changes with each variable, averaged over rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedglm._checks import flag, listing, one_of, suggestion
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.formula.columns import Column, Labels, as_labels, as_numbers, as_pandas, level_names, read_column
from mixedglm.formula.expression import Expression
from mixedglm.formula.new_rows import apply_spec
from mixedglm.formula.table import Source
from mixedglm.inference.prediction.grid import read_values
from mixedglm.inference.prediction.marginal import mean_predictors, mean_terms
from mixedglm.inference.prediction.predictors import combinations, shifted
from mixedglm.inference.prediction.scenario import (
    Scenario,
    Variables,
    estimable,
    like,
    outcomes_of,
    row_weights,
    shares_within,
)

METHODS = {"dydx": "dy/dx", "eyex": "d(lny)/d(lnx)", "dyex": "dy/d(lnx)", "eydx": "d(lny)/dx"}
_STEP = 1e-4


@dataclass(frozen=True)
class Options:
    at: str
    method: str
    atexog: Any
    dummy: bool
    count: bool

    def __post_init__(self) -> None:
        one_of("at", self.at, ("overall", "mean", "median", "zero", "all"))
        one_of("method", self.method, METHODS)
        if (flag("dummy", self.dummy) | flag("count", self.count)) and self.is_relative:
            raise ValueError(f"method={self.method!r} has no meaning for the discrete changes of dummy= and count=.")
        if not isinstance(self.atexog, Mapping | None):
            raise ValueError("atexog must be a dict from the names of variables to their values.")

    @property
    def is_relative(self) -> bool:
        """Whether the change is in the logarithm of the variable."""
        return self.method.endswith("ex")


class Change(NamedTuple):
    """An effect is the mean in `ahead` less that in `behind`, over `run`."""

    name: str
    ahead: Scenario
    behind: Scenario
    run: Any = 1.0


def level_labels(levels: Column) -> list[str]:
    own = as_labels(levels)
    return list(level_names(own.levels[own.codes]))


class Margins:
    """The effects, with a row for each group, within that for each response, and within that for each change.

    Attributes
    ----------
    groups : DataFrame
        A row for each group of `by`, or for each row of the data; without columns if there is one average.
    names : list of str
        The changes.
    values, gradient : ndarray
        The effects, NaN where the design does not determine them, and their derivatives in all parameters.
    discrete : dict
        For each variable that changes by whole steps, from where.
    """

    def __init__(self, fit: Fit, options: Options, chosen: list[str] | None, by: Any, new: Any) -> None:
        self.fit, self.options, self.variables = fit, options, Variables(fit)
        self.discrete: dict[str, str] = {}
        if new is None:
            if not fit.has_rows:
                raise ValueError("get_margeff needs rows to average over, and this fit holds none. Pass them as new=.")
            table, self.weights = fit.design.table, row_weights(fit)
        else:
            for name in ("offset", "exposure"):
                if getattr(fit.request, name) == Expression.column(f"({name})"):
                    raise ValueError(f"get_margeff with new= needs a model whose {name} is a column, not an array.")
            table = apply_spec(fit.spec, new, mean_predictors(fit), [], mean_terms(fit)).design.table
            self.weights = np.ones(len(table))
            if not len(table):
                raise ValueError("new has no complete row for get_margeff to average over.")
        self._observed = Scenario.observed(self.variables, table, new is None)
        self._codes, self.groups = self._find_groups(by, new)
        self._shares = shares_within(fit, self._codes, self.weights)
        self._base = self._stated(self._typical(self._observed))
        self.names, effects = [], []
        for change in (own for name in self._choose(chosen) for own in self._changes(name)):
            self.names.append(change.name)
            effects.append(self._effect(change))
        stacked = np.stack(effects, axis=1).reshape(-1, 1 + len(fit.values))
        self.values, self.gradient = stacked[:, 0], np.nan_to_num(stacked[:, 1:])

    @property
    def labels(self) -> pd.DataFrame:
        """What each effect is of. The last column names the change."""
        outcomes = list(outcomes_of(self.fit))
        group, outcome, change = np.indices((len(self.groups), len(outcomes) or 1, len(self.names))).reshape(3, -1)
        parts = [self.groups.iloc[group].reset_index(drop=True)]
        parts += [pd.Series(np.array(outcomes)[outcome], name="response")] if outcomes else []
        return pd.concat([*parts, pd.Series(np.array(self.names)[change], name="effect")], axis=1)

    def _choose(self, chosen: list[str] | None) -> list[str]:
        variables, method = self.variables, self.options.method
        discrete = variables.factors | variables.cuts
        self.left_out = [name for name in variables.names if name in discrete and self.options.is_relative]
        for name in chosen or []:
            if name not in variables.names:
                known = suggestion(name, variables.names) or f" They are {listing(variables.names, 12)}."
                raise ValueError(f"{name!r} is not a variable of the fixed effects.{known}")
            if name in self.left_out:
                raise ValueError(f"method={method!r} has no meaning for the factor {name!r}.")
        if chosen is not None:
            self.left_out = []
        names = [name for name in variables.names if name not in self.left_out] if chosen is None else chosen
        if not names:
            raise ValueError(f"get_margeff found no {'numeric ' * bool(self.left_out)}variable to take an effect of.")
        return list(dict.fromkeys(names))

    def _find_groups(self, by: Any, new: Any) -> tuple[Array, pd.DataFrame]:
        table = self._observed.table
        if self.options.at == "all":
            if by is not None:
                raise ValueError("at='all' gives each row's effect, so there is nothing to average within by=.")
            self.weights = np.ones(len(table))
            return np.arange(len(table)), pd.DataFrame({table.index.name or "row": table.index.to_flat_index()})
        is_names = isinstance(by, list | tuple) and len(by) != table.source_size
        columns = {}
        for own in [] if by is None else by if is_names else [by]:
            name = own if isinstance(own, str) else str(getattr(own, "name", None) or "group")
            if name in columns:
                raise ValueError(f"by has {name!r} twice.")
            columns[name] = as_labels(self._group_column(own, name, new))
        if not columns:
            return np.zeros(len(table), np.intp), pd.DataFrame(index=range(1))
        joint = combinations((own.codes for own in columns.values()), len(table))
        first = np.unique(joint, return_index=True)[1]
        order = np.lexsort([own.codes[first] for own in reversed(columns.values())])
        groups = pd.DataFrame({name: np.asarray(as_pandas(own[first[order]])) for name, own in columns.items()})
        return np.argsort(order)[joint], groups

    def _group_column(self, by: Any, name: str, new: Any) -> Column:
        table = self._observed.table
        if isinstance(by, str):
            if by in table.columns or by in self.variables.derived:
                return self._observed.value(by)
            if new is None or by not in Source(new).names:
                raise ValueError(f"by={by!r} is not a column of the model. Pass its values, as by=data[{by!r}].")
            by = Source(new)[by]
        dtype = by.dtype if isinstance(getattr(by, "dtype", None), pd.CategoricalDtype) else None
        column, missing = read_column(pd.Series(table.align(by, "by"), dtype=dtype), name)
        if missing is not None:
            raise ValueError(f"by={name!r} is missing in {missing.sum():,} of the rows.")
        return column

    def _typical(self, scenario: Scenario) -> Scenario:
        """With the variables where `at` puts them. At the mean, factors are averaged later, as columns."""
        at, variables, codes, weights = self.options.at, self.variables, self._codes, self.weights
        if at in ("overall", "all"):
            return scenario
        keep = [label for label in variables.derived if at == "mean" or label not in variables.fixed]
        for name in dict.fromkeys(name for names in variables.reads.values() for name in names):
            column = scenario.table.columns[name]
            if name in variables.factors or isinstance(column, Labels):
                if at == "median":
                    scenario = scenario.with_value(name, column[_commonest(as_labels(column).codes, codes, weights)])
                elif at == "zero" and name in variables.factors:
                    scenario = scenario.with_value(name, variables.factors[name][:1])
                continue
            numbers = as_numbers(column, name)
            if at == "zero" and column.dtype.kind == "M":
                raise ValueError(f"at='zero' has no meaning for the dates in {name!r}.")
            if at == "zero":
                centres = np.zeros(len(self.groups)) if np.ptp(numbers) or name in variables.names else None
            elif at == "mean":
                centres = np.bincount(codes, weights * numbers) / np.bincount(codes, weights)
            else:
                centres = _medians(numbers, codes, weights)
            if centres is not None:
                scenario = scenario.with_value(name, like(column, centres, name)[codes], keep)
        return scenario

    def _stated(self, scenario: Scenario) -> Scenario:
        """With the values of `atexog`. As in statsmodels, a number stands for that column of the fixed effects."""
        fit, table, cuts = self.fit, scenario.table, self.variables.cuts
        sides = [fit.request.sides[name] for name in mean_predictors(fit)]
        offsets = [fit.request.offset, fit.request.exposure, *(own for side in sides for own in side.offsets)]
        known = [name for names in self.variables.reads.values() for name in names]
        known = [*dict.fromkeys(known), *cuts, *(n for own in offsets if own for n in own.variables(table.columns))]
        self.stated: dict[str, Column] = {}
        for key, given in (self.options.atexog or {}).items():
            name = fit.names[int(key)] if isinstance(key, Integral) and 0 <= int(key) < fit.fixed else key
            if name not in known:
                raise ValueError(f"atexog names {name!r}, but the mean depends only on {listing(known, 12)}.")
            values = table.align(given, f"atexog[{name!r}]") if np.size(given) > 1 else given
            self.stated[name] = read_values(fit.spec, name, values, scenario.value(name), "atexog")
            scenario = scenario.with_value(name, self.stated[name])
        return scenario

    def _changes(self, name: str) -> Iterator[Change]:
        variables, base, options = self.variables, self._base, self.options
        if (levels := (variables.factors | variables.cuts).get(name)) is not None:
            labels, behind = level_labels(levels), base.with_value(name, levels[:1])
            self.discrete[name] = f"from {labels[0]}"
            is_boolean = isinstance(levels, np.ndarray) and levels.dtype.kind == "b"
            for at in range(1, len(labels)):
                title = name if is_boolean else f"{name}[T.{labels[at]}]"
                yield Change(title, base.with_value(name, levels[at : at + 1]), behind)
            return
        column, seen = np.asarray(base.table.columns[name]), as_numbers(self._observed.table.columns[name], name)
        is_time, values = column.dtype.kind in "mM", variables.reference.values[name]
        is_binary = not is_time and len(values) == 2 and set(np.asarray(values).tolist()) == {0, 1}

        def at_values(values: Array) -> Scenario:
            return base.with_value(name, values, variables.derived)

        if options.dummy and is_binary:
            self.discrete[name] = "from 0"
            yield Change(name, at_values(np.ones(1)), at_values(np.zeros(1)))
        elif options.count and not is_time and not is_binary and np.all((seen >= 0) & (seen % 1 == 0)):
            self.discrete[name] = "by 1, on average up and down"
            yield Change(name, at_values(shifted(column, 1)), at_values(shifted(column, -1)), 2.0)
        else:
            yield self._slope(name, column, seen)

    def _slope(self, name: str, column: Array, seen: Array) -> Change:
        """A central difference. Factors that are cut from the variable stay as they are."""
        variables, numbers, is_relative = self.variables, as_numbers(column, name), self.options.is_relative
        if is_relative and column.dtype.kind == "M":
            raise ValueError(f"method={self.options.method!r} has no meaning for the dates in {name!r}.")
        step: Any = _STEP * variables.reference.spreads[name]
        if variables.is_computed(name) and column.dtype.kind not in "mM" and (numbers > 0).all():
            # So that a logarithm is as well differenced at the smallest value as at the largest.
            step = np.minimum(step, _STEP * numbers)

        def difference(step: Any, rises: Any = True, falls: Any = True) -> Change:
            ends = [np.where(moves, shifted(column, h), column) for moves, h in ((rises, step), (falls, -step))]
            with np.errstate(divide="ignore"):
                run = as_numbers(ends[0] - ends[1], name) / (numbers if is_relative else 1)
            ahead, behind = (self._base.with_value(name, end, variables.derived) for end in ends)
            return Change(name, ahead, behind, run)

        if not variables.is_computed(name):
            return difference(step)
        try:
            return _smooth(difference(step), difference(step / 8))
        except ValueError:
            # A spline has no value beyond its range, so the rows at the ends move only inwards.
            rises, falls = numbers + step <= seen.max(), numbers - step >= seen.min()
            if not (rises | falls).all():
                raise
            return _smooth(difference(step / 8, rises, falls), difference(step / 64, rises, falls), 8)

    def _effect(self, change: Change) -> Array:
        """For each group and response: the effect, and then its gradient."""
        fit, shares, ends = self.fit, self._shares, []
        is_averaged = self.options.at in ("overall", "all")
        run = np.repeat(np.broadcast_to(change.run, len(self._codes)), len(outcomes_of(fit)) or 1)
        for scenario in (change.ahead, change.behind):
            predictors = scenario.predictors()
            mean, gradient = (predictors if is_averaged else predictors.averaged(shares)).mean()
            if self.options.method.startswith("ey"):
                if (mean <= 0).any():
                    raise ValueError(f"method={self.options.method!r} needs a mean that is positive.")
                mean, gradient = np.log(mean), gradient / mean[:, None]
            ends.append(np.column_stack([mean, gradient]))
        rise = ends[0] - ends[1]
        effects = shares @ (rise / run[:, None]) if is_averaged else rise * (shares @ (1 / run))[:, None]
        ahead, behind = change.ahead.columns, change.behind.columns
        if any(fit.spec.parts[name].basis.null.size for name in ahead):
            is_known = estimable(fit, {name: ahead[name] - behind[name] for name in ahead})
            if not fit.kind.is_linear or self.options.method.startswith("ey"):
                is_known &= estimable(fit, ahead)
            effects[shares @ ~is_known > 0] = np.nan
        return effects


def _smooth(wide: Change, narrow: Change, shortened: float = 1.0) -> Change:
    """`wide`, if the columns' change shrinks with the step, as it does not at a jump or a vertical tangent."""
    for part, columns in wide.ahead.columns.items():
        far, near = (np.abs(own.ahead.columns[part] - own.behind.columns[part]) for own in (wide, narrow))
        # Near a kink it need not shrink either, but is small.
        small = _STEP / 2 / shortened * np.abs(columns).max(1, keepdims=True)
        if ((near > 0.3 * far) & (near > small)).any():
            raise ValueError(
                f"A term has no derivative in {wide.name!r} at one of its values. Write a jump as a factor with C(), "
                "pass count=True, or leave the variable out with variables=."
            )
    return wide


def _medians(numbers: Array, groups: Array, weights: Array) -> Array:
    """Of each group, as if each row were repeated by its weight."""
    order, totals = np.lexsort((numbers, groups)), np.bincount(groups, weights)
    reached, halves = np.cumsum(weights[order]), np.cumsum(totals) - totals / 2
    low, high = (numbers[order[np.searchsorted(reached, halves + sign * 1e-9 * totals)]] for sign in (-1, 1))
    return (low + high) / 2


def _commonest(levels: Array, groups: Array, weights: Array) -> Array:
    """For each row, a row that has the most frequent level of its group."""
    cells = combinations([groups, levels], len(levels))
    order = np.lexsort((levels, -np.bincount(cells, weights)[cells], groups))
    return order[np.searchsorted(groups[order], groups)]
