"""Families of contrasts, as named rows of weights on a list of means."""

import itertools
import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixedglm import _limits
from mixedglm._checks import listing, one_of
from mixedglm._types import Array
from mixedglm.formula.columns import as_numbers, read_column

METHODS = ("pairwise", "control", "consecutive", "poly")
_DEGREES = ("linear", "quadratic", "cubic", "quartic", "degree 5", "degree 6")


class Contrasts(NamedTuple):
    names: list[str]
    weights: Array


def cell_names(cells: pd.DataFrame) -> list[str]:
    return [" ".join(map(str, cell)) for cell in cells.astype(object).to_numpy()]


def _orthogonal(scores: list[Any]) -> list[Array]:
    """Monic orthogonal polynomials from degree one, in the scores' own arithmetic."""
    x, found = np.array(scores), [np.array([score * 0 + 1 for score in scores])]
    for _ in _DEGREES[: len(scores) - 1]:
        found.append(reduce(lambda new, old: new - old * (new @ old) / (old @ old), found, x * found[-1]))
    return found[1:]


def _polynomials(cells: pd.DataFrame) -> Contrasts:
    """For equal spacing the smallest whole numbers, as tables give them; otherwise rows of unit length."""
    if cells.shape[1] != 1:
        raise ValueError(f"Polynomial contrasts need one variable, not {listing(cells)}. Use by= or interaction=True.")
    column, scores = read_column(cells.iloc[:, 0], "the levels")[0], np.arange(len(cells), dtype=float)
    if isinstance(column, np.ndarray):
        scores = as_numbers(column, "the levels")
    if len(np.unique(scores)) < len(scores):
        raise ValueError(f"Polynomial contrasts need distinct values of {cells.columns[0]!r}.")
    steps = (scores - scores.min()) / np.ptp(scores) * (len(scores) - 1)
    ranks = np.argsort(np.argsort(scores))
    if np.abs(steps - ranks).max() > 1e-6:
        rows = [row / np.linalg.norm(row) for row in _orthogonal(list(steps - steps.mean()))]
    else:
        exact = _orthogonal([Fraction(int(rank)) for rank in ranks])
        whole = [row * math.lcm(*(value.denominator for value in row)) for row in exact]
        rows = [row / math.gcd(*map(int, row)) for row in whole]
    return Contrasts(list(_DEGREES[: len(rows)]), np.array(rows, float))


def _in_order(name: Any, row: Any, names: list[str]) -> Any:
    """Weights that are labelled by the means, in their order, with zero for those left out. Others stay as they are."""
    if not isinstance(row, Mapping | pd.Series):
        return row
    labels = [" ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key, _ in row.items()]
    unknown = [label for label in labels if label not in names]
    if isinstance(row, pd.Series):
        # A Series that was computed from a table has that table's row numbers, which name no mean.
        is_numbered = isinstance(row.index, pd.RangeIndex) or (row.index.dtype.kind in "iu" and bool(unknown))
        if is_numbered or len(unknown) == len(labels):
            return row
    if unknown:
        raise ValueError(f"The contrast {name!r} has a weight for {listing(unknown)}, not among {listing(names)}.")
    if len(set(labels)) < len(labels) or any(names.count(label) > 1 for label in labels):
        raise ValueError(f"The labels of the contrast {name!r} must each name one mean, once.")
    weights = {label: weight for label, (_, weight) in zip(labels, row.items())}
    return [weights.get(own, 0) for own in names]


def _given(method: Any, names: list[str]) -> Contrasts:
    if not isinstance(method, Mapping):
        if isinstance(method, pd.DataFrame):
            listed = [row for _, row in method.iterrows()]
        elif isinstance(method, list | tuple) and any(isinstance(row, Mapping | pd.Series) for row in method):
            listed = list(method)
        else:
            listed = [method] if isinstance(method, pd.Series) else list(np.atleast_2d(method))
        method = {f"c{at + 1}": row for at, row in enumerate(listed)}
    rows = {name: _in_order(name, row, names) for name, row in method.items()}
    if not rows:
        raise ValueError("method holds no contrast.")
    for name, row in rows.items():
        if np.shape(row) != (len(names),) or np.asarray(row).dtype.kind in "US":
            raise ValueError(f"The contrast {name!r} needs {len(names)} weights, for {listing(names)}.")
        if not np.isfinite(np.asarray(row, float)).all():
            raise ValueError(f"The contrast {name!r} has a weight that is not finite.")
    return Contrasts(list(map(str, rows)), np.array(list(rows.values()), float))


def contrasts_of(cells: pd.DataFrame, method: Any, control: Any, reverse: bool, joint: str) -> Contrasts:
    """`cells` labels the means, and `joint` stands between the names of two that are compared."""
    names, size = cell_names(cells), len(cells)
    if not isinstance(method, str):
        return _given(method, names)
    one_of("method", method, METHODS)
    if size < 2:
        raise ValueError("Contrasts need at least two means. For a covariate, give values with at=.")
    if method == "poly":
        return _polynomials(cells)
    if control is not None and str(control) not in names:
        raise ValueError(f"control={control!r} is not among {listing(names)}.")
    if method == "pairwise":
        _limits.check("Means in pairwise contrasts", size, 300, "Use by= or 'control'.")
        pairs = sorted(itertools.combinations(range(size), 2), key=lambda pair: pair[reverse])
    elif method == "control":
        base = 0 if control is None else names.index(str(control))
        pairs = [(at, base) for at in range(size) if at != base]
    else:
        pairs = [(at + 1, at) for at in range(size - 1)]
    pairs, unit = [(j, i) for i, j in pairs] if reverse else pairs, np.eye(size)
    weights = np.array([unit[i] - unit[j] for i, j in pairs])
    return Contrasts([f"{names[i]} {joint} {names[j]}" for i, j in pairs], weights)


def interaction_contrasts(
    cells: pd.DataFrame, methods: Sequence[Any], controls: Mapping[str, Any], reverse: bool, joint: str
) -> Contrasts:
    """The products of one contrast for each variable. The first variable's change fastest."""
    codes = [pd.factorize(cells[name])[0] for name in cells]
    if len(cells) != math.prod(own.max() + 1 for own in codes):
        raise ValueError(f"Interaction contrasts need a mean for each combination of {listing(cells)}.")
    names, weights = [""], np.ones((1, len(cells)))
    for name, method, code in zip(cells, methods, codes):
        own = contrasts_of(cells[[name]].drop_duplicates(), method, controls.get(name), reverse, joint)
        advice = "Use by=, or 'control' in place of 'pairwise'."
        _limits.check_memory("Interaction contrasts", 4.0 * weights.size * len(own.names), advice)
        added = [f"({new})" if " " in new else new for new in own.names]
        names = [f"{first}:{new}" if first else new for new in added for first in names]
        weights = (own.weights[:, None, code] * weights).reshape(len(names), -1)
    return Contrasts(names, weights)
