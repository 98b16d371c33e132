"""Columns of polars and Arrow, masked arrays and sparse columns, as the arrays of pandas or NumPy."""

from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd


def library_of(value: Any) -> str:
    """The package that defines the value's type, found without importing any."""
    return type(value).__module__.partition(".")[0]


def as_vector(values: Any) -> Any:
    """One column with its type and its missing values. Anything else is returned as it is."""
    library = library_of(values)
    dtype = getattr(values, "dtype", None)
    if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
        return _from_masked(values)
    if library == "polars" and dtype is not None:
        return _from_polars(values)
    if library == "pyarrow" and hasattr(values, "null_count"):
        return _from_arrow(values)
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(getattr(values, "array", values).__arrow_array__())
    return np.asarray(values) if isinstance(dtype, pd.SparseDtype) else values


def _from_masked(values: Any) -> Any:
    """With the masked entries missing, in the way that pandas marks them for that type."""
    data = np.array(values.data)
    mask = np.ma.getmaskarray(values)
    kind = values.dtype.kind
    if not mask.any():
        return data
    if kind in "iub":
        return (pd.arrays.BooleanArray if kind == "b" else pd.arrays.IntegerArray)(data, mask.copy())
    data = data if kind in "fmM" else data.astype(object)
    data[mask] = np.nan if kind == "f" else None
    return data


def _from_polars(column: Any) -> Any:
    dtype = column.dtype
    if str(dtype).startswith("Enum"):
        return pd.Categorical(column.to_list(), dtype.categories.to_list(), ordered=True)
    # NumPy would get integers with nulls as floats, which round long ids.
    loses_digits = dtype.is_decimal() or (dtype.is_integer() and (column.null_count() or "128" in str(dtype)))
    if dtype.is_nested() or loses_digits:
        return pd.Series(column.to_list(), dtype=object).to_numpy()
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy()).tz_localize("UTC").tz_convert(zone).array
    return column.to_numpy()


def _from_arrow(column: Any) -> Any:
    import pyarrow as pa

    def readable(array: Any) -> Any:
        """Few of Arrow's kernels take views."""
        plain = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}.get(str(array.type))
        return array if plain is None else array.cast(plain)

    if str(column.type).startswith("run_end_encoded"):
        column = import_module("pyarrow.compute").run_end_decode(column)
    if pa.types.is_dictionary(kind := column.type):
        chunks = [
            pa.DictionaryArray.from_arrays(c.indices.cast(pa.int64()), readable(c.dictionary), ordered=kind.ordered)
            for c in getattr(column, "chunks", [column])
        ]
        return pa.chunked_array(chunks).to_pandas().array if chunks else pd.Categorical([])
    if pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return column.to_pandas().array
    if pa.types.is_null(kind):
        return np.full(len(column), np.nan)
    return pd.arrays.ArrowExtensionArray(readable(column))
