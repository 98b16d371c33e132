"""Checks of scalar arguments, with one wording for each kind of mistake."""

from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np


def listing(values: Iterable[Any], most: int = 6) -> str:
    """The first few values, quoted, for a message."""
    items = [value.item() if isinstance(value, np.generic) else value for value in values]
    shown = ", ".join(repr(item) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def suggestion(name: Any, known: Iterable[Any]) -> str:
    close = get_close_matches(str(name), [str(item) for item in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def one_of(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not isinstance(value, str | Real | None) or value not in allowed:
        raise ValueError(f"{name} must be one of {listing(allowed, 30)}, not {value!r}.")


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        advice = " Give it as an int." if isinstance(value, float) and value.is_integer() and value >= least else ""
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.{advice}")
    return int(value)


def significance(alpha: Any) -> float:
    if not isinstance(alpha, Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie strictly between 0 and 1, not {alpha!r}.")
    return float(alpha)
