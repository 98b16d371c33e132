"""Values in a saved document. JSON's own stand for themselves; any other is an object whose first key is its tag."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.formula.column_types import find_zone, zone_name


class Unsavable(ValueError):
    """A value of a type that the format lacks."""


def encode(value: Any, arrays: list[Array]) -> Any:
    """Arrays of numbers or times are appended to `arrays`, and referred to by their position."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = np.asarray(value)
    elif isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float) and not np.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, pd.Index):
        return _encode_index(value, arrays)
    if value is pd.NaT or value is pd.NA:
        return {"missing": str(value)}
    for tag, (kind, taken_apart, _) in _TAGS.items():
        if isinstance(value, kind):
            return {tag: encode(taken_apart(value), arrays)}
    raise Unsavable(f"Cannot save a value of type {type(value).__name__}.")


def decode(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if value.keys() & {"index", "range", "levels"}:
        return _decode_index({key: decode(item, arrays) for key, item in value.items()})
    ((tag, content),) = value.items()
    if tag == "float":
        return float(content)
    if tag == "missing":
        return {"NaT": pd.NaT, "<NA>": pd.NA}[content]
    return _TAGS[tag][2](decode(content, arrays))


def _objects(items: list[Any]) -> Array:
    return np.fromiter(items, object, len(items))


def _in_zone(times: Any, zone: str | None) -> Any:
    """From UTC. A zone that this machine does not know leaves the same instants in UTC."""
    if zone is None:
        return times
    try:
        return times.tz_localize("UTC").tz_convert(find_zone(zone))
    except (LookupError, TypeError, ValueError):
        return times.tz_localize("UTC")


# For each tag: the type, how it is taken apart, and how it is put together. A subclass comes before its parent.
_TAGS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "dict": (dict, lambda value: [list(pair) for pair in value.items()], dict),
    "tuple": (tuple, list, tuple),
    "objects": (np.ndarray, np.ndarray.tolist, _objects),
    "time": (
        datetime.datetime,
        lambda time: [str(pd.Timestamp(time).to_datetime64()), zone_name(time.tzinfo)],
        lambda parts: _in_zone(pd.Timestamp(parts[0]), parts[1]),
    ),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time of day": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (
        datetime.timedelta,
        lambda duration: pd.Timedelta(duration).to_timedelta64(),
        lambda array: pd.Timedelta(array[()]),
    ),
    "period": (
        pd.Period,
        lambda period: [period.ordinal, period.freqstr],
        lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    ),
    "interval": (pd.Interval, lambda span: [span.left, span.right, span.closed], lambda parts: pd.Interval(*parts)),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


def _encode_label(label: Any, arrays: list[Array]) -> Any:
    """A label of any other type is saved as its text, so that no label can stop a fit from being saved."""
    try:
        return encode(label, arrays)
    except ValueError:
        return str(label)


def _encode_index(index: pd.Index, arrays: list[Array]) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_encode_index(index.get_level_values(at), arrays) for at in range(index.nlevels)]}
    name = _encode_label(index.name, arrays)
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step], "name": name}
    if isinstance(index, pd.CategoricalIndex):
        categories = _encode_index(index.categories, arrays)
        return {"index": encode(index.codes, arrays), "name": name, "categories": categories, "ordered": index.ordered}
    zone = getattr(index, "tz", None)
    values = np.asarray(index.tz_convert(None) if zone else index)
    if values.dtype.kind == "O" or (values.dtype.kind == "f" and index.dtype.kind != "f"):
        labels = {"objects": [_encode_label(label, arrays) for label in index]}
    else:
        labels = encode(values, arrays)
    period = str(index.dtype) if isinstance(index, pd.PeriodIndex) else None
    return {"index": labels, "name": name, "zone": zone_name(zone), "period": period}


def _decode_index(parts: dict[str, Any]) -> pd.Index:
    if "levels" in parts:
        return pd.MultiIndex.from_arrays(parts["levels"])
    if "range" in parts:
        return pd.RangeIndex(*parts["range"], name=parts["name"])
    if "categories" in parts:
        categorical = pd.Categorical.from_codes(parts["index"], parts["categories"], parts["ordered"])
        return pd.CategoricalIndex(categorical, name=parts["name"])
    index = pd.Index(parts["index"], parts["period"], name=parts["name"], tupleize_cols=False)
    return _in_zone(index, parts["zone"])
