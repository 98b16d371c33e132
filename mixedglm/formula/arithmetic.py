"""Arithmetic in expressions, where Python's or NumPy's would surprise: on booleans, long integers and powers."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

# A product is left out: that of two booleans is right, and stays a boolean.
OPERATORS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "USub": operator.neg,
    "UAdd": operator.pos,
}
_LOGICAL = (np.maximum, np.minimum, np.fmax, np.fmin, np.multiply, np.absolute, np.invert)


def operate(name: str, *operands: Any) -> Any:
    values = [_counted(value) for value in operands]
    if any(map(_holds_long, values)):
        values = [int(v) if isinstance(v, float) and v.is_integer() and name != "Pow" else v for v in values]
    if name == "Pow" and isinstance(values[0], int):
        base, power = values
        # In floating point a tower of powers overflows at once; in integers it would run for hours.
        if not (isinstance(power, int) and 0 < power < 64 and abs(base) < 2**64 and 2**53 < abs(base**power) < 2**64):
            values[0] = float(base)
    elif name == "Pow":
        values[0] = _as_float(values[0])
    return OPERATORS[name](*values)


def ufunc_arguments(function: np.ufunc, arguments: tuple[Any, ...]) -> list[Any]:
    """NumPy adds booleans by `or`, takes their exponential in half precision, and has no loop for Python's integers."""
    if function in _LOGICAL or function.__name__.startswith(("logical_", "bitwise_")):
        return list(arguments)
    exact = function in (np.add, np.subtract, np.remainder, np.floor_divide, np.equal, np.not_equal)
    return [_counted(value if exact else _as_float(value)) for value in arguments]


def _counted(value: Any) -> Any:
    return value.astype(np.int64) if getattr(getattr(value, "dtype", None), "kind", None) == "b" else value


def _holds_long(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype == object and bool(len(value)) and type(value.iloc[0]) is int


def _as_float(value: Any) -> Any:
    is_object = isinstance(value, pd.Series) and value.dtype == object
    numeric = is_object and pd.api.types.infer_dtype(value) in ("integer", "floating", "mixed-integer-float")
    return value.astype(float) if numeric else value
