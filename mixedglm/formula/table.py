"""The user's table, whatever library it comes from, read into columns that share one row mask."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.formula.column_types import ColumnType, conform, find_zone, read_typed
from mixedglm.formula.columns import LONG, Column, as_pandas
from mixedglm.formula.headers import explain_absence
from mixedglm.formula.vectors import as_vector, library_of


@dataclass(frozen=True)
class Table:
    """Clean columns, with the user's row labels and each row's position in the user's table (None: all rows)."""

    columns: dict[str, Column]
    index: pd.Index
    source_size: int
    positions: Array | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    types: dict[str, ColumnType] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.index)

    def zone(self, name: str) -> tzinfo | None:
        """The time zone of a column, whose times are then held in UTC."""
        return find_zone(self.types[name].zone) if name in self.types else None

    def conformed(self, types: dict[str, ColumnType]) -> "Table":
        """With the types that the columns had in a fit."""
        columns = {
            name: conform(column, name, self.types.get(name), types[name]) if name in types else column
            for name, column in self.columns.items()
        }
        return replace(self, columns=columns, types=types)

    def take(self, rows: Array) -> "Table":
        """The rows at these positions."""
        positions = rows if self.positions is None else self.positions[rows]
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, columns=columns, index=self.index[rows], positions=positions)

    def drop(self, mask: Array, reason: str) -> "Table":
        """Without the rows in `mask`, which are counted under `reason`."""
        if not mask.any():
            return self
        return replace(self.take(np.flatnonzero(~mask)), dropped={**self.dropped, reason: int(mask.sum())})

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({name: as_pandas(column) for name, column in self.columns.items()}, self.index)

    def align(self, values: Any, argument: str) -> Array:
        """An array with a value for each row used, from one for those rows or for the user's whole table."""
        if isinstance(values, pd.Series | pd.DataFrame) and not values.index.equals(self.index):
            labelled = values.index.is_unique and self.index.is_unique and self.index.isin(values.index).all()
            if labelled and (len(values) == self.source_size or not isinstance(values.index, pd.RangeIndex)):
                return np.asarray(values.loc[self.index])
        array = np.asarray(as_vector(values))
        if array.ndim and len(array) == len(self):
            return array
        if array.ndim and len(array) == self.source_size:
            return array[self.positions]
        raise ValueError(f"{argument} has shape {array.shape}, but the model has {len(self)} rows.")


class Source:
    """Column access to a pandas, polars or Arrow table, or a mapping of columns."""

    def __init__(self, data: Any) -> None:
        library = library_of(data)
        if library == "polars" and hasattr(data, "collect"):
            data = data.collect()
        if isinstance(data, pd.Series):
            data = pd.DataFrame([data.to_dict()], [data.name or 0])
        elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
            data = _frame(data)
        if isinstance(data, pd.DataFrame):
            self.index = data.index
            keys = data.columns.tolist()
        elif library in ("polars", "pyarrow") and hasattr(data, "schema"):
            self.index = pd.RangeIndex(len(data))
            keys = data.columns if library == "polars" else data.schema.names
        elif library in ("dask", "dask_expr"):
            raise ValueError("Only lmm, glmm and predict take a Dask DataFrame. Call compute() on it first.")
        else:
            raise ValueError(f"data must be a pandas, polars or Arrow table or a dict, not {type(data).__name__}.")
        self.data = data
        self.library = library
        self.keys = keys
        self.names = {str(key): key for key in keys}

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise ValueError(f"There is no column {name!r} in the data.{explain_absence(name, self.names, self.data)}")
        key = self.names[name]
        if len(self.names) < len(self.keys) and self.keys.count(key) > 1:
            raise ValueError(f"The data have more than one column called {name!r}.")
        return self.data[key] if isinstance(self.data, pd.DataFrame) else as_vector(self.data[key])

    def per_row(self, values: Any, argument: str) -> Any:
        """An argument that is a column name or has a value for each row."""
        if isinstance(values, str):
            return self[values]
        if isinstance(values, pd.Series) and not values.index.equals(self.index):
            if values.index.is_unique and self.index.is_unique and self.index.isin(values.index).all():
                return values.loc[self.index]
            if not isinstance(values.index, pd.RangeIndex):
                raise ValueError(f"The index of {argument} does not match the data's; pass {argument}.to_numpy().")
        values = as_vector(values)
        if np.ndim(values) != 1 or len(values) != len(self.index):
            raise ValueError(f"{argument} has shape {np.shape(values)}, but the data have {len(self.index)} rows.")
        return values

    def select(self, subset: Any) -> Array:
        """The positions that a boolean mask or a list of row labels picks."""
        subset = subset if isinstance(subset, pd.Series) else as_vector(subset)
        if isinstance(subset, str) or np.ndim(subset) != 1:
            raise ValueError(f"subset must be a boolean mask or a list of row labels, not {subset!r}.")
        if pd.api.types.infer_dtype(subset if hasattr(subset, "dtype") else list(subset)) == "boolean":
            return np.flatnonzero(pd.array(self.per_row(subset, "subset"), "boolean").fillna(False))
        rows = self.index.get_indexer_for(list(subset))
        if (rows < 0).any():
            raise ValueError(f"subset names rows that the data lack: {listing(set(subset) - set(self.index))}.")
        return rows


def _frame(data: Any) -> pd.DataFrame:
    """A DataFrame from a mapping of columns or of single values, or from a structured array."""
    try:
        if not isinstance(data, Mapping):
            data = {name: data[name] for name in data.dtype.names}
        columns = {name: v if isinstance(v, pd.Series) else as_vector(v) for name, v in data.items()}
        frame = pd.DataFrame([columns] if all(np.ndim(value) == 0 for value in columns.values()) else columns)
    except ValueError as error:
        raise ValueError(f"The columns of data do not make a table: {error}") from None
    for name, values in columns.items():
        # pandas rounds long integers that share a list with a float or with None.
        if isinstance(values, list | tuple) and frame[name].dtype.kind == "f" and frame[name].abs().max() >= LONG:
            frame[name] = np.array(values, object)
    return frame


def read_table(
    source: Source, names: Iterable[str], extra: Mapping[str, Any], subset: Any = None
) -> tuple[Table, dict[str, Array]]:
    """The named and the `extra` columns, and a mask of missing values for each column that has any."""
    raw = {name: source[name] for name in names if name not in extra}
    raw.update({name: source.per_row(values, name.strip("()")) for name, values in extra.items()})
    columns, types, missing = {}, {}, {}
    for name, values in raw.items():
        column, mask, column_type = read_typed(values, name)
        columns[name] = column
        types[name] = column_type
        if mask is not None:
            missing[name] = mask
    table = Table(columns, source.index, len(source.index), types=types)
    if subset is not None:
        rows = source.select(subset)
        table = table.take(rows)
        missing = {name: mask[rows] for name, mask in missing.items() if mask[rows].any()}
    return table, missing
