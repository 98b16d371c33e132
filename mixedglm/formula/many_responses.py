"""A matrix of responses, whatever library it comes from, read a few columns at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.formula.table import Source
from mixedglm.formula.vectors import library_of

_NUMBERS = "biuf"


@dataclass(frozen=True)
class Chunk:
    """Some columns of the matrix, still as sparse or as lazy as they came. `order` is that of `Responses`."""

    start: int
    columns: Any
    order: Array | None

    def dense(self) -> Array:
        """As (responses, rows), with NaN where a value is missing. It may be a view of the user's array."""
        values = self.columns.compute() if library_of(self.columns) == "dask" else self.columns
        if isinstance(values, pd.DataFrame):
            is_plain = all(isinstance(dtype, np.dtype) for dtype in set(values.dtypes))
            values = values.to_numpy(float) if is_plain else values.to_numpy(float, na_value=np.nan)
        elif isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        elif hasattr(values, "todense"):
            values = values.todense()
        values = np.asarray(values, float).T
        values.flags.writeable = False
        return values if self.order is None else values[:, self.order]


@dataclass(frozen=True)
class Responses:
    """`matrix` has a column for each of `names`. `order` gives its row for each row of the data, if they differ."""

    matrix: Any
    names: pd.Index
    order: Array | None = None

    @property
    def is_lazy(self) -> bool:
        return library_of(self.matrix) == "dask"

    @property
    def is_read_in_place(self) -> bool:
        """Whether a chunk is a view of the user's array, and so takes no memory."""
        return type(self.matrix) is np.ndarray and self.matrix.dtype == float and self.order is None

    def chunks(self, size: int, lazy: bool = False) -> Iterator[Chunk]:
        """Of at most `size` responses. Unless `lazy`, those of a Dask array are computed here."""
        edges = np.cumsum(self.matrix.chunks[1] if self.is_lazy else [len(self.names)])
        start = 0
        while start < len(self.names):
            # Ending where a block of Dask's does saves computing that block twice.
            ends = edges[(edges > start) & (edges <= start + size)]
            stop = int(ends[-1]) if len(ends) else start + size
            yield self.chunk(start, stop, lazy)
            start = stop

    def chunk(self, start: int, stop: int, lazy: bool = False) -> Chunk:
        matrix = self.matrix
        if isinstance(matrix, pd.DataFrame):
            columns = matrix.iloc[:, start:stop]
        elif sparse.issparse(matrix) and matrix.format == "csr" and matrix.has_sorted_indices:
            columns = _csr_columns(matrix, start, stop)
        else:
            columns = matrix[:, start:stop]
        return Chunk(start, columns.compute() if self.is_lazy and not lazy else columns, self.order)


def _csr_columns(matrix: Any, start: int, stop: int) -> Any:
    """SciPy would pass over the whole matrix for every chunk. This finds each row's entries by bisection."""

    def first_from(column: int) -> Array:
        low, high = matrix.indptr[:-1].astype(np.intp), matrix.indptr[1:].astype(np.intp)
        while (rows := np.flatnonzero(low < high)).size:
            middle = (low[rows] + high[rows]) // 2
            is_before = matrix.indices[middle] < column
            low[rows[is_before]], high[rows[~is_before]] = middle[is_before] + 1, middle[~is_before]
        return low

    begins = first_from(start)
    counts = first_from(stop) - begins
    pointers = np.append(0, np.cumsum(counts))
    entries = np.arange(pointers[-1]) + np.repeat(begins - pointers[:-1], counts)
    parts = (matrix.data[entries], matrix.indices[entries] - start, pointers)
    return sparse.csr_array(parts, shape=(matrix.shape[0], stop - start))


def names_columns(given: Any, source: Source) -> bool:
    """Whether the argument is the name of a column of the data, or several."""
    if isinstance(given, list | tuple | range) or (isinstance(given, np.ndarray) and given.dtype.kind in "OU"):
        if all(isinstance(item, str) for item in given):
            return True
        return len(given) != len(source.index) and all(np.ndim(key) == 0 and str(key) in source.names for key in given)
    return isinstance(given, str | pd.Index)


def read_responses(given: Any, source: Source, names: Any = None) -> Responses:
    """`names` labels responses that have no labels, or replaces theirs."""
    matrix, labels = _as_matrix(given, source)
    if len(matrix.shape) != 2 or matrix.shape[0] != len(source.index):
        advice = " Transpose it." if matrix.shape[1:] == (len(source.index),) else ""
        raise ValueError(
            f"responses needs a row for each of the data's {len(source.index):,} rows and a column for each response, "
            f"but has shape {matrix.shape}.{advice}"
        )
    if not matrix.shape[1]:
        raise ValueError("responses has no columns.")
    if names is not None:
        if np.ndim(names) == 0 or len(names) != matrix.shape[1]:
            raise ValueError(f"names needs a name for each of the {matrix.shape[1]:,} responses.")
        labels = pd.Index(names)
    labels = pd.RangeIndex(matrix.shape[1]) if labels is None else labels
    if not labels.is_unique:
        raise ValueError(f"Responses need names of their own, but {listing(labels[labels.duplicated()])} come twice.")
    order = None
    if isinstance(matrix, pd.DataFrame):
        if text := [name for name, dtype in zip(labels, matrix.dtypes) if dtype.kind not in _NUMBERS]:
            raise ValueError(f"Responses must be numbers, but {listing(text)} are not. Convert them or leave them out.")
        if isinstance(given, pd.DataFrame | pd.Series) and not matrix.index.equals(source.index):
            order = np.asarray(source.per_row(pd.Series(np.arange(len(matrix)), matrix.index), "responses"))
    elif np.dtype(matrix.dtype).kind not in _NUMBERS:
        raise ValueError(f"responses must hold numbers, not {matrix.dtype}.")
    return Responses(matrix, labels, order)


def _as_matrix(given: Any, source: Source) -> tuple[Any, pd.Index | None]:
    """Something with a shape whose columns can be sliced, and its labels."""
    library = library_of(given)
    if names_columns(given, source):
        frame = _frame_of(source, [given] if isinstance(given, str) else list(given))
        return frame, frame.columns
    if library in ("dask", "dask_expr"):
        labels = given.columns if hasattr(given, "columns") else None
        array = given.to_dask_array() if hasattr(given, "to_dask_array") else given
        return (array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array), labels
    if isinstance(given, pd.Series | pd.DataFrame):
        frame = given.to_frame() if isinstance(given, pd.Series) else given
        return frame, frame.columns
    if isinstance(given, dict) or (library in ("polars", "pyarrow") and hasattr(given, "schema")):
        table = Source(given)
        frame = _frame_of(table, table.keys)
        return frame, frame.columns
    if sparse.issparse(given):
        return (given if given.format in ("csr", "csc") or len(given.shape) != 2 else given.tocsc()), None
    # Arrays on disk, such as HDF5's and Zarr's, stay there.
    array = given if hasattr(given, "shape") and hasattr(given, "dtype") else np.asarray(given)
    return (array[:, None] if isinstance(array, np.ndarray) and array.ndim == 1 else array), None


def _frame_of(source: Source, keys: list[Any]) -> pd.DataFrame:
    for name in [str(key) for key in keys if str(key) not in source.names]:
        source[name]  # Raises the usual error.
    if isinstance(source.data, pd.DataFrame):
        return source.data[[source.names[str(key)] for key in keys]]
    return pd.DataFrame(dict(enumerate(source[str(key)] for key in keys)), source.index).set_axis(keys, axis=1)
