"""Columns in the two forms that the rest of the package knows: NumPy arrays and coded labels."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.formula.misreadings import explain_text
from mixedglm.formula.vectors import as_vector

# Beyond this, floats skip integers.
LONG = 2**53


@dataclass(frozen=True)
class Labels:
    """Codes into `levels`, with -1 for missing. `declared` means that the user chose the levels and their order."""

    codes: Array
    levels: Array
    declared: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Labels":
        return Labels(self.codes[rows], self.levels, self.declared)

    def used(self) -> "Labels":
        """Without the levels that no row has."""
        seen = np.zeros(len(self.levels), bool)
        seen[self.codes] = True
        if seen.all():
            return self
        renumbered = np.cumsum(seen) - 1
        return Labels(renumbered[self.codes], self.levels[seen], self.declared)


Column: TypeAlias = Array | Labels


def read_column(values: Any, name: str) -> tuple[Column, Array | None]:
    """A column and its mask of missing values, which is None when nothing is missing."""
    if isinstance(values, Labels):
        return values, _any(values.codes < 0)
    values = as_vector(values)
    if np.ndim(values) != 1:
        raise ValueError(f"{name!r} must be one-dimensional, but has shape {np.shape(values)}.")
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiubmM":
        # A copy, so that later changes to the user's table cannot reach a fit.
        array = np.array(values)
        return array, _any(np.isnan(array)) if dtype.kind in "fmM" else None
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = _level_array(series.dtype.categories)
        return read_column(Labels(series.array.codes.astype(np.intp), levels, declared=True), name)
    kind = series.dtype.kind
    if kind in "OUS" and not isinstance(series.dtype, pd.StringDtype):
        series = _inferred(series)
        kind = series.dtype.kind
    if kind == "c":
        raise ValueError(f"Column {name!r} holds complex numbers.")
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return read_column(series.dt.tz_convert(None).to_numpy(), name)
    if isinstance(series.dtype, np.dtype) and kind in "mM":
        return read_column(series.to_numpy(), name)
    if kind == "M":
        return read_column(pd.to_datetime(series.astype(object), utc=True).dt.tz_localize(None).to_numpy(), name)
    if kind == "m":
        return read_column(pd.to_timedelta(series.astype(object)).to_numpy(), name)
    if kind in "fiub":
        plain = getattr(series.dtype, "numpy_dtype", series.dtype)
        if kind == "f":
            return read_column(series.to_numpy(dtype=plain, na_value=np.nan), name)
        return series.to_numpy(dtype=plain, na_value=plain.type(0)), _any(series.isna().to_numpy())
    return read_column(_text_labels(series, name), name)


def _any(mask: Array) -> Array | None:
    """The mask, or None if it marks no row."""
    return mask if mask.any() else None


def _inferred(series: pd.Series) -> pd.Series:
    """An object column as the type that its values have."""
    series = series.astype(object)
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind in ("floating", "mixed-integer-float", "decimal", "integer-na", "empty"):
        numbers = series.where(series.notna(), np.nan).astype(float)
        long = any(not isinstance(value, float | np.floating) for value in series[numbers.abs() >= LONG])
        if not long or not all(abs(value) < np.inf and value == int(value) for value in series.dropna()):
            return numbers
        series = pd.Series([None if pd.isna(value) else int(value) for value in series], dtype=object)
        kind = "integer"
    if kind in ("date", "datetime", "datetime64"):
        return pd.to_datetime(series, utc=True)
    if kind == "boolean":
        return series.astype("boolean")
    if kind == "integer" and series.dropna().abs().max() < 2**63:
        return series.astype("Int64")
    return pd.to_timedelta(series) if kind == "timedelta" else series


def _text_labels(series: pd.Series, name: str) -> Labels:
    """The column coded by its values' text, sorted."""
    try:
        codes, uniques = series.array.factorize()
    except TypeError:
        raise ValueError(f"Column {name!r} holds lists or other values that cannot be labels.") from None
    texts = _objects([label_text(value) for value in uniques.tolist()])
    levels, order = np.unique(texts, return_inverse=True)
    # The code of a missing value, -1, picks the -1 at the end.
    return Labels(np.append(order, -1)[codes], levels)


def _objects(values: list[Any]) -> Array:
    """A one-dimensional array of objects, whatever the values are."""
    array = np.empty(len(values), object)
    array[:] = values
    return array


def _level_array(levels: pd.Index) -> Array:
    """A Categorical's categories as numbers, times or text."""
    array = np.asarray(levels)
    if array.dtype.kind in "fiubmM":
        return _widened(array)
    return _objects([label_text(value) for value in levels.tolist()])


def _widened(levels: Array) -> Array:
    """float32 levels as the decimals that they print as, so that 0.1 is one level in either precision."""
    return levels.astype(str).astype(float) if levels.dtype.kind == "f" and levels.itemsize < 8 else levels


def label_text(value: Any) -> str:
    """One spelling for 7, 7.0 and "7"."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def level_names(levels: Array) -> list[str]:
    """Levels as they appear in the names of columns."""
    return list(map(str, pd.Index(levels).astype(str) if levels.dtype.kind in "mM" else levels.tolist()))


def as_labels(column: Column) -> Labels:
    """The column coded by its sorted distinct values."""
    if isinstance(column, Labels):
        return column.used()
    if len(column) and column.dtype.kind in "iu":
        low, high = int(column.min()), int(column.max())
        if high - low < 4 * len(column) and high < 2**63:
            shifted = column if low == 0 else np.subtract(column, low, dtype=np.intp, casting="unsafe")
            return Labels(shifted.astype(np.intp, copy=False), np.arange(low, high + 1)).used()
    codes, levels = pd.factorize(column, sort=True)
    return Labels(codes, _widened(levels))


def match_levels(new: Array, known: Array) -> Array:
    """The position of each new level among the known ones, or -1. Ids match across types."""
    if new.dtype.kind == known.dtype.kind:
        return pd.Index(known).get_indexer(pd.Index(new))

    def spelled(levels: Array) -> list[str]:
        return level_names(levels) if levels.dtype.kind in "mM" else [label_text(value) for value in levels.tolist()]

    position = {text: at for at, text in enumerate(spelled(known))}
    return np.array([position.get(text, -1) for text in spelled(new)], np.intp)


def as_numbers(column: Column, name: str, role: str = "the model") -> Array:
    """The column in float64. Dates count days from 1970, as in R."""
    if isinstance(column, Labels):
        if column.levels.dtype.kind == "O":
            refuse_text(name, column, role)
        return as_numbers(column.levels, name)[column.codes]
    if column.dtype.kind == "M":
        column = column - np.datetime64(0, "s")
    return column / np.timedelta64(1, "D") if column.dtype.kind == "m" else column.astype(float, copy=False)


def as_pandas(column: Column) -> Any:
    """The column as values for a DataFrame; a Categorical if the user chose its levels."""
    if not isinstance(column, Labels):
        return column
    return pd.Categorical.from_codes(column.codes, column.levels) if column.declared else column.levels[column.codes]


def refuse_text(name: str, column: Labels, role: str) -> None:
    """Raise the error for text where `role` needs numbers, with its likely cause."""
    examples, cause = explain_text(name, column.codes, column.levels)
    raise ValueError(f"Column {name!r} holds text, such as {examples}, but {role} needs numbers.{cause}")
