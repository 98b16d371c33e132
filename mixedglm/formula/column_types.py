"""What a column is beyond its values, and how the columns of new rows are brought to the fitted types."""

from dataclasses import dataclass, replace
from datetime import timezone, tzinfo
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.formula.columns import LONG, Column, Labels, read_column
from mixedglm.formula.vectors import as_vector

_KINDS = {"f": "number", "i": "integer", "u": "integer", "b": "boolean", "M": "time", "m": "duration"}


@dataclass(frozen=True)
class ColumnType:
    """`kind` is number, integer, long, boolean, time, duration, period, category or text.

    A long integer is one that a float cannot hold. Times with a `zone` are held in UTC. `frequency` is that of
    periods, or the unit in which times or durations are stored.
    """

    kind: str
    categories: Array | None = None
    ordered: bool = False
    zone: str | None = None
    frequency: str | None = None

    def united(self, other: "ColumnType") -> "ColumnType":
        """The type of two parts of one column."""
        if self.categories is not None and other.categories is not None:
            return replace(self, categories=pd.unique(np.concatenate([self.categories, other.categories])))
        is_wider = other.kind == "long" or (self.kind == "integer" and other.kind == "number")
        return other if is_wider else self


def read_typed(values: Any, name: str) -> tuple[Column, Array | None, ColumnType]:
    """A column, its mask of missing values, and its type."""
    values = as_vector(values)
    column, missing = read_column(values, name)
    dtype = getattr(values, "dtype", None)
    if isinstance(column, Labels):
        if column.declared:
            return column, missing, ColumnType("category", column.levels, bool(getattr(dtype, "ordered", False)))
        if isinstance(dtype, pd.PeriodDtype):
            return column, missing, ColumnType("period", frequency=dtype.name[len("period[") : -1])
        return column, missing, ColumnType("text")
    kind = _KINDS[column.dtype.kind]
    if kind == "integer" and is_long(column):
        kind = "long"
    if kind not in ("time", "duration"):
        return column, missing, ColumnType(kind)
    zone = _zone_of(values) if kind == "time" else None
    unit = np.datetime_data(column.dtype)[0]
    return column, missing, ColumnType(kind, zone=zone, frequency=unit if unit in ("ms", "us", "ns") else "s")


def is_long(integers: Array) -> bool:
    """Whether any is too large for a float to hold exactly."""
    if integers.itemsize < 8 or not len(integers):
        return False
    return int(integers.max()) > LONG or int(integers.min()) < -LONG


def _zone_of(values: Any) -> str | None:
    """The name of a column's time zone; UTC if its values have several."""
    dtype = getattr(values, "dtype", np.dtype(object))
    if dtype.kind != "O":
        return zone_name(getattr(dtype, "tz", None))
    zones = {zone_name(getattr(value, "tzinfo", None)) for value in values if not pd.isna(value)}
    return zones.pop() if len(zones) == 1 else "UTC"


def zone_name(zone: Any) -> str | None:
    """The name by which pandas finds a time zone again."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return str(name)
    if (offset := zone.utcoffset(None)) is not None:
        return str(timezone(offset))
    path = getattr(zone, "_filename", None)
    return "dateutil/" + path.rpartition("zoneinfo/")[2] if path else str(zone)


def find_zone(name: str | None) -> tzinfo | None:
    return None if name is None else pd.DatetimeTZDtype(tz=name).tz


def conform(column: Column, name: str, given: ColumnType | None, fitted: ColumnType) -> Column:
    """Times, durations and periods as the fit held them. A column of no `given` type is held so already.

    Where only one side has a zone, times are read off the local clock.
    """
    if fitted.kind == "period" and isinstance(column, np.ndarray) and column.dtype.kind == "M":
        periods = _local(column, given.zone if given else None).to_period(fitted.frequency)
        return read_column(periods, name)[0]
    if fitted.kind not in ("time", "duration"):
        return column
    if isinstance(column, Labels):
        column = column.used()
        if column.levels.dtype.kind not in "OM":
            return column
        try:
            parse = pd.Timedelta if fitted.kind == "duration" else _unambiguous_time
            levels, _, given = read_typed(pd.Series([parse(level) for level in column.levels]), name)
        except ValueError:
            return column
        return conform(levels, name, given, fitted)[column.codes] if len(column) else column
    if given is None or column.dtype.kind != "M" or (given.zone is None) == (fitted.zone is None):
        return column
    if fitted.zone is None:
        return _local(column, given.zone).to_numpy()
    times = pd.DatetimeIndex(column).tz_localize(fitted.zone, ambiguous="NaT", nonexistent="NaT")
    if (unclear := times.isna() & ~np.isnat(column)).any():
        raise ValueError(
            f"{name!r} has the time {pd.Timestamp(column[unclear][0])}, which the clocks of {fitted.zone} skip or "
            "repeat. Give the column its time zone."
        )
    return times.tz_convert(None).to_numpy()


def _unambiguous_time(level: Any) -> pd.Timestamp:
    """A label as a time. Text must start with the year, since 01/02/2024 has two readings."""
    if isinstance(level, str) and not (level[:4].isdigit() and level[4:5] == "-"):
        raise ValueError(f"{level!r} is not in ISO 8601 form.")
    return pd.Timestamp(level)


def _local(times: Array, zone: str | None) -> pd.DatetimeIndex:
    """Times in UTC as the clocks of `zone` show them."""
    index = pd.DatetimeIndex(times)
    return index if zone is None else index.tz_localize("UTC").tz_convert(zone).tz_localize(None)
