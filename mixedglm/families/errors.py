"""Standard distributions of errors, with log probabilities that stay accurate far in the tails."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy import special

from mixedglm._types import Array, PerRow
from mixedglm.families.smooth import Smooth, exp, log, log_any_event, square, where

# From here on, the normal hazard is so near its argument that their difference needs the continued fraction.
_FAR = 6.0
# An interval over which the log density changes by less than this is integrated by its series.
_NARROW = 3e-3


class Errors(ABC):
    @abstractmethod
    def log_density(self, z: Smooth) -> Smooth: ...

    @abstractmethod
    def log_above(self, z: Smooth) -> Smooth: ...

    @abstractmethod
    def log_below(self, z: Smooth) -> Smooth: ...

    @abstractmethod
    def log_between(self, low: Smooth, high: Smooth, log_width: Smooth) -> Smooth: ...

    @abstractmethod
    def upper_tail(self, z: Array) -> Array: ...

    @abstractmethod
    def quantile(self, share: PerRow) -> Array: ...


def _normal_hazard(z: Array) -> Sequence[Array]:
    """The hazard and its first two derivatives."""
    hazard = np.sqrt(2 / np.pi) / special.erfcx(z / np.sqrt(2))
    excess = hazard - z
    bend = excess * (excess + hazard) - 1
    if (is_far := z > _FAR).any():
        far, fractions = z[is_far], [np.zeros(1)]
        for depth in range(30, 0, -1):
            fractions.append(depth / (far + fractions[-1]))
        third, second, first = fractions[-3:]
        excess[is_far], bend[is_far] = first, first * first * second * (third - second)
    return hazard, hazard * excess, hazard * bend


class Normal(Errors):
    def log_density(self, z: Smooth) -> Smooth:
        return -0.5 * square(z) - np.log(2 * np.pi) / 2

    def log_above(self, z: Smooth) -> Smooth:
        return z.through(special.log_ndtr(-z.value), lambda: [-own for own in _normal_hazard(z.value)])

    def log_below(self, z: Smooth) -> Smooth:
        return self.log_above(-z)

    def log_between(self, low: Smooth, high: Smooth, log_width: Smooth) -> Smooth:
        middle, width = 0.5 * (low + high), exp(log_width)
        # Mirrored into the upper half, where the two tails are not both near one.
        is_upper = middle.value > 0
        near, far = self.log_above(where(is_upper, low, -high)), self.log_above(where(is_upper, high, -low))
        is_narrow = width.value * (1 + np.abs(middle.value)) < _NARROW
        wide = near + log_any_event(log(where(is_narrow, width, near - far)))
        if not is_narrow.any():
            return wide
        series = self.log_density(middle) + log_width + square(width) * (square(middle) - 1) * (1 / 24)
        return where(is_narrow, series, wide)

    def upper_tail(self, z: Array) -> Array:
        return special.ndtr(-z)

    def quantile(self, share: PerRow) -> Array:
        return special.ndtri(share)


def _cumulative_hazard(z: Smooth) -> Smooth:
    """exp(z), which stops short of overflow where the probability has long been zero."""
    value = np.exp(np.minimum(z.value, 500))
    return z.through(value, lambda: (value, value, value))


class ExtremeValue(Errors):
    """The logarithm of a standard exponential."""

    def log_density(self, z: Smooth) -> Smooth:
        return z - _cumulative_hazard(z)

    def log_above(self, z: Smooth) -> Smooth:
        return -_cumulative_hazard(z)

    def log_below(self, z: Smooth) -> Smooth:
        return log_any_event(z)

    def log_between(self, low: Smooth, high: Smooth, log_width: Smooth) -> Smooth:
        """Survive to `low`, then fail under the hazard exp(high) - exp(low)."""
        return log_any_event(high + log_any_event(log_width)) - _cumulative_hazard(low)

    def upper_tail(self, z: Array) -> Array:
        return np.exp(-np.exp(np.minimum(z, 50)))

    def quantile(self, share: PerRow) -> Array:
        return np.log(-np.log1p(-share))
