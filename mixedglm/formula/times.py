"""Where numbers, dates and labels lie in time, for the structures that depend on lags."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.formula.columns import Labels, as_numbers, label_text, match_levels
from mixedglm.formula.expression import Expression
from mixedglm.formula.functions import Categorical
from mixedglm.formula.matrix import Evaluator

MOST_STEPS = 100_000
_NUMBERED = re.compile(r"(\D*?)((?:(?<![^\s(])-)?\d+(?:\.\d+)?)(\D*)")
_UNITS = {"day": 1.0, "hour": 1 / 24, "minute": 1 / 1_440, "second": 1 / 86_400}


@dataclass(frozen=True)
class Times:
    """The distinct values of a time variable. `places` counts labels; numbers and dates have places of their own."""

    levels: Array
    places: Array | None = None
    zone: Any = None
    # Whether the user gave the order of the labels.
    declared: bool = False
    # Whether that order is only the one that astype("category") gives to any text.
    is_by_default: bool = False

    @classmethod
    def read(cls, time: Expression, levels: Array, evaluator: Evaluator, digits: bool = True) -> "Times":
        """Labels are one step apart, in the order that the user gave or that their numbers have.

        With `digits`, labels that are nothing but numbers count as those numbers.
        """
        raw = evaluator.raw(time)
        column = raw.values if isinstance(raw, Categorical) else raw
        if levels.dtype.kind not in "OM":
            return cls(levels)
        if levels.dtype.kind == "M":
            zones = map(evaluator.table.zone, time.variables(evaluator.table.columns))
            return cls(levels, None, next(filter(None, zones), None))
        if (counts := _period_counts(time, levels, evaluator)) is not None:
            return cls(counts)
        if digits and not np.isnan(numbers := pd.to_numeric(levels, errors="coerce")).any():
            return cls(numbers.astype(float))
        if isinstance(raw, Categorical) and raw.levels is not None:
            return cls(levels, match_levels(levels, np.array(list(raw.levels), object)), declared=True)
        if isinstance(column, Labels) and column.declared:
            kind = evaluator.table.types.get(time.label)
            is_by_default = kind is not None and not kind.ordered and list(column.levels) == sorted(column.levels)
            return cls(levels, match_levels(levels, column.levels), None, True, is_by_default)
        return cls(levels, match_levels(levels, _in_natural_order(levels)))

    def remarks(self, name: str) -> list[str]:
        """What order and spacing were taken, where labels leave them in doubt. A doubtful order is a warning too."""
        if self.places is None or len(self.levels) < 3:
            return []
        ordered = self.levels[np.argsort(self.places)]
        remark = (
            f"The times in {name!r} are text, so they are taken as evenly spaced, in the order "
            f"{listing(ordered, 12)}. If that is not right, give numbers, dates or an ordered Categorical."
        )
        if not self.declared and (numbers := label_numbers(ordered)) is not None:
            return [] if np.allclose(np.diff(numbers), numbers[1] - numbers[0]) else [remark]
        is_in_doubt = _is_sorted_as_text(ordered) or (self.is_by_default and label_numbers(ordered) is None)
        if self.declared and not is_in_doubt:
            return []
        warn(remark, DataWarning)
        return [remark]

    @property
    def are_dates(self) -> bool:
        return self.levels.dtype.kind in "mM"

    def local(self) -> pd.DatetimeIndex:
        """The dates by the local clock."""
        dates = pd.DatetimeIndex(self.levels)
        return dates.tz_localize("UTC").tz_convert(self.zone).tz_localize(None) if self.zone else dates

    def readings(self) -> dict[str, Array]:
        """The times on each scale that could count them, the most natural first."""
        if self.places is not None:
            numbers = label_numbers(self.levels)
            return {"place": self.places} | ({} if numbers is None else {"number": numbers})
        elapsed = as_numbers(self.levels, "time")
        if self.levels.dtype.kind != "M":
            return {"day" if self.are_dates else "number": elapsed}
        dates = self.local()
        months = (12 * dates.year + dates.month).to_numpy(float)
        return {"month": months, "calendar day": as_numbers(dates.to_numpy(), "time"), "day": elapsed}

    def scale(self) -> str:
        """Which of the `readings` counts these times. Months differ in length, and days do where clocks change."""
        if self.levels.dtype.kind != "M":
            return next(iter(self.readings()))
        dates = self.local()
        if (dates - dates.normalize()).nunique() > 1:
            return "day"
        same_day = np.all(dates.day == np.minimum(dates.day.max(), dates.days_in_month))
        return "month" if same_day else "calendar day"

    def count(self) -> Array:
        """The times on their `scale`."""
        return self.readings()[self.scale()]


def _period_counts(time: Expression, labels: Array, evaluator: Evaluator) -> Array | None:
    """If the labels are those of a column of pandas periods: how many periods each lies from 1970."""
    types = [evaluator.table.types.get(name) for name in time.variables(evaluator.table.columns)]
    if len(types) != 1 or types[0] is None or types[0].kind != "period":
        return None
    try:
        periods = pd.PeriodIndex(labels, freq=types[0].frequency)
    except ValueError:
        return None
    is_same = list(map(str, periods)) == list(labels)
    return np.array([period.ordinal for period in periods], float) if is_same else None


def _is_sorted_as_text(labels: Array) -> bool:
    """Whether they are in alphabetical order, and their numbers would give another."""
    alphabetical = sorted(labels)
    return list(labels) == alphabetical and alphabetical != list(_in_natural_order(labels))


def _in_natural_order(labels: Array) -> Array:
    """With "Week 2" before "Week 10"."""
    if (numbers := label_numbers(labels)) is not None:
        return labels[np.argsort(numbers, kind="stable")]

    def key(label: str) -> list[Any]:
        return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"(\d+)", label))]

    return np.array(sorted(labels, key=key), object)


def label_numbers(labels: Array) -> Array | None:
    """The numbers in labels that are otherwise alike, such as "Week 2" and "Week 10"."""
    parts = [_NUMBERED.fullmatch(label) for label in labels]
    alike = all(parts) and len({(part[1], part[3]) for part in parts if part}) == 1
    return np.array([float(part[2]) for part in parts if part]) if alike else None


def whole_steps(values: Array) -> tuple[Array, float] | None:
    """Distinct times as counts of the largest step that divides all gaps, and that step."""
    gap = max(np.diff(np.sort(values)).min(), 1e-300)
    steps = (values - values.min()) / gap
    for parts in range(1, 61):
        if np.abs(parts * steps - np.rint(parts * steps)).max() < 1e-5 and parts * steps.max() <= MOST_STEPS:
            return np.rint(parts * steps).astype(np.intp), gap / parts
    if np.array_equal(whole := np.rint(values), values) and np.ptp(whole) < 2**53:
        counts = (whole - whole.min()).astype(np.int64)
        step = int(np.gcd.reduce(counts))
        return (counts // step, step) if counts.max() // step <= MOST_STEPS else None
    return None


def usual_lag(times: Array, groups: Array) -> float:
    """The median gap between successive times of one group."""
    order = np.lexsort((times, groups))
    gaps = np.diff(times[order])[np.diff(groups[order]) == 0]
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else 1.0


def continuous_unit(lag: float) -> tuple[str, float]:
    """The largest unit, and its length in days, that is no longer than `lag` days."""
    return next((unit for unit in _UNITS.items() if unit[1] <= lag), ("second", _UNITS["second"]))


def lag_note(text: str, scale: str, step: float) -> str:
    """The summary's sentence on how long one lag of the term `text` is."""
    unit, length = ("month", 1.0) if scale == "month" else continuous_unit(step * (1 + 1e-6))
    count = float(f"{step / length:.6g}")
    return f"A lag in {text} is {count:g} {unit if count == 1 else unit + 's'}."


def place_new_times(time: Expression, fitted: Array, positions: Array, new: Array, evaluator: Evaluator) -> Array:
    """Positions of the `new` levels on the line that gives `positions` to the `fitted` ones; NaN if there is none."""
    size = len(fitted)
    nowhere = np.full(len(new), np.nan)
    if "O" in (fitted.dtype.kind, new.dtype.kind):
        fitted = np.array([label_text(level) for level in fitted], object)
        new = np.array([label_text(level) for level in new], object)
    elif fitted.dtype.kind != new.dtype.kind and {fitted.dtype.kind, new.dtype.kind} & set("mM"):
        return nowhere
    times = Times.read(time, np.append(fitted, new), evaluator)
    readings = times.readings()
    known = replace(times, levels=times.levels[:size])
    if times.places is None:
        scales = [known.scale(), "day"]
    elif times.declared and times.places.min() >= 0:
        scales = ["place", "number"]
    else:
        scales = ["number"]
    for scale in scales:
        if scale not in readings:
            continue
        values = readings[scale] + (_month_fraction(known, times) if scale == "month" else 0)
        first, last = values[[positions.argmin(), positions.argmax()]]
        placed = positions.min() + (values - first) * np.ptp(positions) / (last - first)
        if np.allclose(placed[:size], positions, 0, 1e-4):
            # Positions in the times' own unit may all lie close to zero.
            is_whole = np.abs(placed - np.rint(placed)) < 1e-5 * min(np.ptp(positions), 1)
            return np.where(is_whole, np.rint(placed), placed)[size:]
    return nowhere


def _month_fraction(fitted: Times, times: Times) -> Array:
    """How far each date lies from the day of its month that the fitted dates share."""
    dates = times.local()
    day = 31 if fitted.local().is_month_end.all() else fitted.local().day.max()
    return np.asarray((dates.day - np.minimum(day, dates.days_in_month)) / dates.days_in_month)
