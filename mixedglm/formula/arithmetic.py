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
    """Apply the operator that Python's `ast` calls `name`. Booleans count as 0 and 1, and long integers stay exact."""
    values = [_counted(value) for value in operands]
    if name == "Pow":
        return _power(*values)
    if any(map(_holds_long, values)):
        values = [int(value) if isinstance(value, float) and value.is_integer() else value for value in values]
    return OPERATORS[name](*values)


def _power(base: Any, exponent: Any) -> Any:
    """In floating point, where a tower of powers overflows at once; in integers it would run for hours.

    Only a constant as long as an id, such as 10^18, stays exact.
    """
    if not isinstance(base, int):
        return _as_float(base) ** exponent
    is_cheap = isinstance(exponent, int) and 0 < exponent < 64 and abs(base) < 2**64
    if is_cheap and 2**53 < abs(base**exponent) < 2**64:
        return base**exponent
    return float(base) ** exponent


def ufunc_arguments(function: np.ufunc, arguments: tuple[Any, ...]) -> list[Any]:
    """NumPy adds booleans by `or`, takes their exponential in half precision, and has no loop for Python's integers."""
    if function in _LOGICAL or function.__name__.startswith(("logical_", "bitwise_")):
        return list(arguments)
    exact = function in (np.add, np.subtract, np.remainder, np.floor_divide, np.equal, np.not_equal)
    return [_counted(value if exact else _as_float(value)) for value in arguments]


def _counted(value: Any) -> Any:
    """Booleans as integers; anything else as it is."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return value.astype(np.int64) if kind == "b" else value


def _holds_long(value: Any) -> bool:
    """Whether it is a column of Python's integers, which is how `Views` gives long ids."""
    return isinstance(value, pd.Series) and value.dtype == object and bool(len(value)) and type(value.iloc[0]) is int


def _as_float(value: Any) -> Any:
    """A column of Python's numbers as floats; anything else as it is."""
    is_object = isinstance(value, pd.Series) and value.dtype == object
    numeric = is_object and pd.api.types.infer_dtype(value) in ("integer", "floating", "mixed-integer-float")
    return value.astype(float) if numeric else value
