"""Whether an expression gives each row a value of its own, found by evaluating it on the rows in other company."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mixedglm._types import Array
from mixedglm.formula.columns import Column, Labels
from mixedglm.formula.functions import Categorical, NamedColumns

_SINGLE_ROWS = 8


def is_rowwise(whole: Any, evaluate: Callable[[Array], Any], inputs: list[Column]) -> bool:
    """`whole` is the value on all rows, `evaluate` gives that on some, and `inputs` are the columns that it reads."""
    expected, fields = _comparable(whole)
    keys = [sort_key(column) for column in inputs]
    tolerance = 0.0
    if expected.dtype.kind == "f":
        tolerance = 1e-12 * np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).mean(0)
        keys.append(expected.reshape(len(expected), -1)[:, 0])
    for rows in _contexts(len(expected), keys):
        try:
            found, own_fields = _comparable(evaluate(rows))
        except ValueError:
            return False
        if own_fields != fields or not agree(found, expected[rows], tolerance):
            return False
    return True


def sort_key(column: Column) -> Array:
    """Values by which to order the rows of a column."""
    return column.codes if isinstance(column, Labels) else column


def _contexts(size: int, keys: list[Array]) -> Iterator[Array]:
    """Parts of the rows show order, position and ties; a row beside its own copy shows any summary of the others.

    Pairs come last, since functions that read other rows often warn when they are given a constant.
    """
    shuffled = np.random.default_rng(0).permutation(size)
    yield from _split(shuffled, 3)
    yield np.arange(size)[::-1]
    for key in keys[:3]:
        yield from _split(np.argsort(key), 4)
    ends = [end for key in keys for end in (key.argmin(), key.argmax())]
    for row in dict.fromkeys([*ends, 0, size - 1, *shuffled[:_SINGLE_ROWS]]):
        yield np.array([row, row])


def _split(rows: Array, parts: int) -> list[Array]:
    """Into that many parts, or fewer if one would have a single row."""
    return np.array_split(rows, max(min(parts, len(rows) // 2), 1))


def _comparable(value: Any) -> tuple[Array, tuple[str, ...] | None]:
    """An expression's value as an array with rows first, and its columns' names if it has several."""
    value = value.values if isinstance(value, Categorical) else value
    if isinstance(value, NamedColumns):
        return value.columns.T, value.fields
    if isinstance(value, Labels):
        return value.levels[value.codes], None
    return value, None


def agree(found: Array, expected: Array, tolerance: Any = 0.0) -> bool:
    """Whether two arrays of one shape are equal, floats to rounding or to the absolute `tolerance`."""
    kinds = {found.dtype.kind, expected.dtype.kind}
    if "f" in kinds and kinds <= set("fiub"):
        return bool(np.isclose(found, expected, rtol=1e-11, atol=tolerance, equal_nan=True).all())
    return (len(kinds) == 1 or kinds <= set("iub")) and np.array_equal(found, expected)
