"""Arrays, as statsmodels' constructors take them, turned into a table and terms so that they share the formula path."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.formula.expression import Expression
from mixedglm.formula.parse import Bar, Side, Term
from mixedglm.formula.table import Source
from mixedglm.formula.vectors import as_vector


class ArrayTable:
    """Collects the arrays of one model as named columns with one index."""

    def __init__(self, endog: Any) -> None:
        self.columns: dict[str, Any] = {}
        if np.ndim(endog) not in (1, 2):
            raise ValueError(f"endog must have one or two dimensions, not shape {np.shape(endog)}.")
        self.index = endog.index if isinstance(endog, pd.Series | pd.DataFrame) else None
        self.rows = len(endog)
        self.responses = self._add(endog, "endog", "y")

    def _add(self, values: Any, argument: str, stem: str) -> tuple[Expression, ...]:
        """Add an array's columns, and return an expression for each. Unnamed ones are called after `stem`."""
        if not isinstance(values, pd.Series | pd.DataFrame):
            values = as_vector(values)
            if not isinstance(values, np.ma.MaskedArray | pd.api.extensions.ExtensionArray):
                values = np.asarray(values)
        if values.ndim not in (1, 2) or len(values) != self.rows:
            raise ValueError(f"{argument} has shape {values.shape}, but endog has {self.rows} rows.")
        if isinstance(values, pd.Series | pd.DataFrame):
            if self.index is not None and not values.index.equals(self.index):
                raise ValueError(f"The index of {argument} does not match that of the other arrays.")
            self.index = values.index
        named = {name: as_vector(column) for name, column in name_columns(values, stem).items()}
        if len(named) < (values.shape[1] if values.ndim == 2 else 1):
            raise ValueError(f"{argument} has two columns with one name.")
        for name, column in named.items():
            if name in self.columns and not pd.Series(self.columns[name]).equals(pd.Series(column)):
                raise ValueError(f"{argument} has a column {name!r} that differs from another array's of that name.")
            self.columns[name] = column
        return tuple(map(Expression.column, named))

    def terms(self, values: Any, argument: str, stem: str) -> tuple[Term, ...]:
        """A term for each column; an intercept if there is no array."""
        return ((),) if values is None else tuple((column,) for column in self._add(values, argument, stem))

    def mean(self, exog: Any, groups: Any, exog_re: Any) -> Side:
        """The fixed and random terms of the mean."""
        terms = self.terms(exog, "exog", "x")
        if groups is None:
            if exog_re is not None:
                raise ValueError("exog_re needs groups.")
            return Side(terms)
        if isinstance(groups, Mapping):
            groups = pd.DataFrame(groups, self.index)
        factors = self._add(groups, "groups", "Group")
        if not isinstance(exog_re, Mapping):
            if exog_re is not None and len(factors) > 1:
                raise ValueError("With several grouping factors, exog_re must be a dict from their names to arrays.")
            exog_re = {factors[0].label: exog_re}
        if unknown := set(exog_re) - {factor.label for factor in factors}:
            raise ValueError(f"exog_re names {unknown.pop()!r}, which is not among the groups.")
        bars = []
        for factor in factors:
            stem = "z" if len(factors) == 1 else f"{factor.label}_z"
            effects = self.terms(exog_re.get(factor.label), "exog_re", stem)
            bars.append(Bar(effects, (factor,)))
        return Side(terms, tuple(bars))

    def source(self) -> Source:
        return Source(pd.DataFrame(self.columns, self.index, copy=False))


def name_columns(values: Any, stem: str) -> dict[str, Any]:
    """pandas' names, or statsmodels': `const` for a column of ones, then x1, x2 and so on."""
    if isinstance(values, pd.Series):
        return {stem if values.name is None else str(values.name): values.array}
    if isinstance(values, pd.DataFrame):
        return {str(name): column.array for name, column in values.items()}
    columns = [values] if values.ndim == 1 else list(values.reshape(len(values), -1).T)
    if stem in ("y", "Group"):
        if len(columns) == 1:
            return {stem: columns[0]}
        return {f"{stem}{number}": column for number, column in enumerate(columns, 1)}
    named: dict[str, Any] = {}
    numbers = itertools.count(1)
    for column in columns:
        if "const" not in named and _is_ones(column):
            named["const"] = column
        else:
            named[f"{stem}{next(numbers)}"] = column
    return named


def _is_ones(column: Any) -> bool:
    return bool(np.all(column == 1) if isinstance(column, np.ndarray) else pd.Series(column).eq(1).all())


def positional_table(exog: Any, names: list[str]) -> pd.DataFrame:
    """New rows for a model that was built from arrays."""
    values: Array = np.ma.filled(np.ma.asarray(exog, float), np.nan)
    values = values[:, None] if values.ndim == 1 and len(names) == 1 else np.atleast_2d(values)
    if values.ndim != 2 or values.shape[1] != len(names):
        raise ValueError(f"New rows need {len(names)} columns, {', '.join(names)}; got shape {values.shape}.")
    return pd.DataFrame(values, columns=names)
