"""What stands left of the bar of a residual correlation, as each row's time: of the fitted rows, and of new ones."""

import numpy as np
import pandas as pd

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.covariance.residual import CORRELATIONS
from mixedglm.covariance.residual.base import Blocks
from mixedglm.formula.columns import Labels, match_levels
from mixedglm.formula.expression import Expression
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.parse import Bar
from mixedglm.formula.times import Times, label_numbers, lag_note, place_new_times, whole_steps


def time_variables(bar: Bar) -> list[Expression]:
    return [term[0] for term in bar.terms if term]


def _texts(labels: Labels) -> pd.Index:
    """As the levels of a grouping factor are written."""
    return pd.Index(labels.levels).astype(str)


def _coordinates(bar: Bar, evaluator: Evaluator, text: str) -> Array:
    """As (rows, axes) for a place, and otherwise a number for each row."""
    is_place = CORRELATIONS[bar.structure].time == "place"
    role = f"{'a coordinate' if is_place else 'the time'} in {text}"
    columns = [evaluator.finite(evaluator.numbers(own, role), own.label) for own in time_variables(bar)]
    return np.column_stack(columns) if is_place else columns[0]


def learn_times(bar: Bar, codes: Array, evaluator: Evaluator, text: str, notes: list[str]) -> Blocks:
    """The blocks `codes` with their times. What the user should know of the reading is added to `notes`."""
    kind, variables = CORRELATIONS[bar.structure], time_variables(bar)
    if not variables:
        return Blocks(codes)
    if kind.time in ("real", "place"):
        return Blocks(codes, _coordinates(bar, evaluator, text))
    labels = evaluator.labels(variables[0])
    if kind.time == "none":
        return Blocks(codes, labels.codes)
    if kind.time == "label":
        return Blocks(codes, labels.codes, tuple(_texts(labels)))
    raw = evaluator.raw(variables[0])
    times = Times.read(variables[0], labels.levels, evaluator, digits=not (isinstance(raw, Labels) and raw.declared))
    if kind.time == "ordered":
        # Spacing plays no part, so only a doubtful order is worth a remark.
        if times.declared or label_numbers(labels.levels.astype(str)) is None:
            notes += times.remarks(variables[0].label)
        order = np.argsort(times.count(), kind="stable")
        _limits.check(
            "Residual correlations", len(order) - 1, _limits.RESIDUAL_VARIANCES, "Use car1 for so many times."
        )
        return Blocks(codes, np.argsort(order)[labels.codes], tuple(np.array(_texts(labels))[order].tolist()))
    notes += times.remarks(variables[0].label)
    steps = _steps(times, variables[0].label, text, notes)[labels.codes]
    if kind.needs_whole_steps and np.any(steps % 1):
        raise ValueError(f"The times in {text} are not whole multiples of one step. Use car1.")
    return Blocks(codes, steps, lags=_lags(codes, steps) if kind.has_lags else ())


def _steps(times: Times, name: str, text: str, notes: list[str]) -> Array:
    """Each distinct time in steps: numbers as they are, dates in days unless months or hours count them."""
    counts = times.count().astype(float)
    if not times.are_dates:
        if (fraction := counts != np.rint(counts)).any():
            raise ValueError(f"{text} needs whole times, but {name!r} has {listing(counts[fraction][:1])}. Use car1.")
        return counts
    counts = counts - counts.min()
    step = 1.0
    if times.scale() != "month" and np.allclose(counts, np.rint(counts), 0, 1e-8):
        counts = np.rint(counts)
    elif len(counts) > 1 and (steps := whole_steps(counts)):
        whole, step = steps
        counts = whole.astype(float)
    notes.append(lag_note(text, times.scale(), step))
    return counts


def _lags(codes: Array, steps: Array) -> tuple[int, ...]:
    """Those between two rows of a block."""
    order = np.lexsort((steps, codes))
    codes, steps, lags = codes[order], steps[order], set[int]()
    for apart in range(1, np.bincount(codes).max()):
        lags.update(np.unique((steps[apart:] - steps[:-apart])[codes[apart:] == codes[:-apart]]).astype(int).tolist())
        _limits.check("Residual correlations", len(lags), _limits.RESIDUAL_VARIANCES, "Use arma for so many lags.")
    return tuple(sorted(lags - {0}))


def place_times(bar: Bar, fitted: Evaluator, known: Array, evaluator: Evaluator, text: str) -> Array:
    """The times of new rows, on the scale on which the `fitted` rows have the `known` ones."""
    kind, time = CORRELATIONS[bar.structure].time, time_variables(bar)[0]
    if kind in ("real", "place"):
        return _coordinates(bar, evaluator, text)
    old, new = fitted.labels(time), evaluator.labels(time)
    positions = np.empty(len(old.levels), known.dtype)
    positions[old.codes] = known
    found = match_levels(new.levels, old.levels)
    placed = positions[found]
    if kind == "none":
        placed[found < 0] = -1
    elif (found < 0).any():
        unseen = np.full(np.count_nonzero(found < 0), np.nan)
        if kind == "integer":
            unseen = place_new_times(time, old.levels, positions, new.levels[found < 0], evaluator)
        if np.isnan(unseen).any():
            raise ValueError(
                f"{text} has no correlation for {time.label} = {listing(new.levels[found < 0][np.isnan(unseen)])}."
            )
        placed[found < 0] = unseen
    return placed[new.codes]
