"""The inverse of a function of one variable that is known only by its values."""

from collections.abc import Callable

import numpy as np

from mixedglm._types import Array

Function = Callable[[Array], Array]
_REFINEMENTS = 16


def is_invertible(function: Function, low: float, high: float) -> bool:
    """Whether it rises or falls throughout, and has no steps."""
    knots = np.linspace(low, high, 257)
    values = function(knots)
    if not np.isfinite(values).all():
        return False
    sign, near = np.sign(values[-1] - values[0]), function(knots[:-1] + 1e-4 * np.diff(knots))
    return bool(np.all(sign * np.diff(values) > 0) and np.all(sign * (near - values[:-1]) > 0))


class Inverse:
    """On the widest interval round `low` and `high` where the function keeps its direction.

    A value that the function does not reach there maps to the end of that interval.
    """

    def __init__(self, function: Function, low: float, high: float) -> None:
        self._function, span = function, high - low
        first, last = function(np.array([low, high]))
        self.sign, self._range = np.sign(last - first), abs(last - first)
        with np.errstate(over="ignore"):
            steps = np.append(0, span * 2.0 ** np.arange(-8, 900, 0.5))
        left, right = self._extend(low - steps, -1), self._extend(high + steps, 1)
        self._knots = np.unique(np.concatenate([left, np.linspace(low, high, 257), right]))
        self._values = np.maximum.accumulate(self._rising(self._knots))
        ends = self._knots[[0, -1]]
        ends[np.abs(ends) < 1e-20 * span] = 0
        self._ends = np.where(np.abs(ends - low) > 1e9 * span, [-np.inf, np.inf], ends)

    def _rising(self, points: Array) -> Array:
        return self.sign * self._function(points)

    def _run(self, points: Array, direction: int) -> int:
        """How many of the first points keep the direction. A function may refuse all points for the sake of one."""
        try:
            values = direction * self._rising(points)
        except ValueError:
            if len(points) <= 2:
                return 1
            half = len(points) // 2
            count = self._run(points[: half + 1], direction)
            return count if count <= half else half + self._run(points[half:], direction)
        with np.errstate(invalid="ignore"):
            good = (np.diff(values) > 0) & np.isfinite(values[1:]) & np.isfinite(points[1:])
        return 1 + int(np.append(good, False).argmin())

    def _extend(self, points: Array, direction: int) -> Array:
        found = []
        for _ in range(_REFINEMENTS):
            count = self._run(points, direction)
            if count == len(points) or not np.isfinite(points[count]):
                break
            # The last good point may lie just past a turning point.
            start = max(count - 2, 0)
            found.append(points[:start])
            points = np.linspace(points[start], points[count], 129)
        return np.concatenate([*found, points[: self._run(points, direction)]])

    def forward(self, points: Array) -> Array:
        """The function itself; NaN outside the interval."""
        inside = np.clip(points, self._knots[0], self._knots[-1])
        return np.where(inside == points, self._function(inside), np.nan)

    def __call__(self, values: Array) -> Array:
        wanted = self.sign * np.ravel(values)
        above = np.clip(np.searchsorted(self._values, wanted), 1, len(self._knots) - 1)
        low, high = self._knots[above - 1], self._knots[above]
        for _ in range(64):
            middle = (low + high) / 2
            is_short = self._rising(middle) < wanted
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        outside = [np.isnan(wanted), wanted < self._values[0], wanted > self._values[-1]]
        return np.select(outside, [np.nan, *self._ends], high).reshape(np.shape(values))

    def derivative(self, values: Array) -> Array:
        """NaN where the function does not reach."""
        room = np.minimum(self.sign * values - self._values[0], self._values[-1] - self.sign * values)
        step = np.where(room > 0, 1e-5 * np.minimum(self._range, room), np.nan)
        ends = np.array([values + step, values - step])
        return np.subtract(*self(ends)) / (ends[0] - ends[1])
