"""A column as an expression sees it: plain values, which keep the order, zone and digits that the user gave them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.formula.column_types import ColumnType, is_long
from mixedglm.formula.columns import Column, Labels, label_text, match_levels


class Ranked(str):
    """A label of an ordered Categorical. It is text in every way but its order, which is that of the categories."""

    ranks: dict[str, int]

    def _lead(self, other: Any) -> int:
        """How many categories this label comes after `other`."""
        for label in (self, other):
            if label not in self.ranks:
                raise ValueError(f"{label!r} is not among the ordered categories {listing(self.ranks)}")
        return self.ranks[self] - self.ranks[other]

    def __lt__(self, other: Any) -> bool:
        return self._lead(other) < 0

    def __le__(self, other: Any) -> bool:
        return self._lead(other) <= 0

    def __gt__(self, other: Any) -> bool:
        return self._lead(other) > 0

    def __ge__(self, other: Any) -> bool:
        return self._lead(other) >= 0


class Views:
    """Gives a column for one use, which is found in the expression's syntax.

    The uses are "labels" (coded, for `C` and its like), "categories" (before `.cat`), "order" (beside `<`), "digits"
    (on the way to text) and "values". With `second_try`, the last gives what a function that failed on plain values
    may want instead: a Categorical, periods as text, and long integers as floats.
    """

    def __init__(self, columns: Mapping[str, Column], types: Mapping[str, ColumnType], second_try: bool = False):
        self.columns = columns
        self.types = types
        self.second_try = second_try

    def __call__(self, name: str, use: str) -> Any:
        column, known = self.columns[name], self.types.get(name)
        if use == "labels":
            return column
        if known is None:
            return _plain(column)
        if known.categories is not None:
            return self._categories(name, known.categories, known.ordered, use)
        if known.kind == "text" and not (isinstance(column, Labels) and column.levels.dtype.kind == "O"):
            return pd.Series([label_text(value) for value in _values(column).tolist()], dtype=object)
        if known.kind == "period" and isinstance(column, Labels) and not self.second_try and use != "digits":
            used = column.used()
            return pd.Series(pd.PeriodIndex(used.levels, freq=known.frequency)[used.codes])
        values = _values(column)
        if known.kind in ("integer", "long"):
            values = _whole(column)
            long = known.kind == "long" or (values.dtype.kind in "iu" and is_long(values))
            if values.dtype.kind in "iuO" and (use == "digits" or (long and not self.second_try)):
                return pd.Series(values, dtype=object)
        if known.kind == "boolean" and values.dtype.kind in "fiu" and np.isin(values, (0, 1)).all():
            return pd.Series(values == 1)
        if known.kind in ("time", "duration") and values.dtype.kind in "mM":
            return _times(values, known)
        return _plain(values)

    def _categories(self, name: str, categories: Array, ordered: bool, use: str) -> pd.Series:
        """A column that the fit saw as a Categorical: as one where `use` needs that, and otherwise as plain values."""
        column = self.columns[name]
        labels = column.used() if isinstance(column, Labels) else Labels(*pd.factorize(column))
        position = match_levels(labels.levels, categories)
        is_text = categories.dtype.kind == "O"
        in_order = bool(np.all(categories[:-1] < categories[1:]))
        compares_reordered_numbers = use == "order" and ordered and not in_order and not is_text
        if use == "categories" or self.second_try or compares_reordered_numbers:
            if (position < 0).any():
                unseen = listing(labels.levels[position < 0])
                raise ValueError(f"{name!r} has {unseen}, which is not among its categories {listing(categories)}")
            return pd.Series(pd.Categorical.from_codes(position[labels.codes], categories, ordered))
        if not is_text:
            return _plain(Labels(labels.codes, labels.levels if (position < 0).any() else categories[position]))
        if use == "order" and not ordered and not in_order:
            warn(
                f"The categories of {name!r} ({listing(categories)}) are not ordered, so they are compared "
                "alphabetically. For their own order, make the Categorical with ordered=True.",
                DataWarning,
            )
        levels = np.array([label_text(level) for level in labels.levels.tolist()], object)
        if ordered and not in_order:
            ranks = {label: at for at, label in enumerate(categories)}
            for at, label in enumerate(levels):
                levels[at] = Ranked(label)
                levels[at].ranks = ranks
        return _plain(Labels(labels.codes, levels))


def _values(column: Column) -> Array:
    return column.levels[column.codes] if isinstance(column, Labels) else column


def _times(values: Array, known: ColumnType) -> pd.Series:
    """Times or durations in their zone, and in the fitted unit, which a cast to numbers shows."""
    times = pd.Series(values, copy=True)
    if known.frequency:
        times = times.dt.as_unit(known.frequency)
    return times.dt.tz_localize("UTC").dt.tz_convert(known.zone) if known.zone else times


def _whole(column: Column) -> Array:
    """Integers that came as floats or as text, as integers again."""
    values = _values(column)
    if values.dtype.kind == "f" and np.all(np.abs(values) < 2**63) and np.all(values == np.rint(values)):
        return values.astype(np.int64)
    if values.dtype.kind == "O" and all(text.removeprefix("-").isdecimal() for text in values):
        return np.array([int(text) for text in values], object)
    return values


def _plain(column: Column) -> pd.Series:
    """Integers become floats, which neither overflow nor truncate."""
    if isinstance(column, Labels):
        return pd.Series(_values(column), dtype=column.levels.dtype)
    if column.dtype.kind == "O":
        return pd.Series(column.astype(float) if len(column) and isinstance(column[0], int) else column.copy())
    return pd.Series(column.astype(float) if column.dtype.kind in "fiu" else column.copy(), copy=False)
