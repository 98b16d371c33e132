"""The Ornstein-Uhlenbeck process: one variance, and the correlation exp(-rate |s - t|) between any two times."""

from functools import cached_property

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure

# The rate ends where it times the shortest gap is this. The effects are then independent but for rounding error.
_FASTEST = 30.0
_LEAST_ODDS = 1 / np.expm1(_FASTEST)


class OrnsteinUhlenbeck(Structure):
    """The odds of the correlation across the shortest gap are an angle's squared tangent, times the usual lag in such
    gaps. So the angle reaches both ends of the rate smoothly, and halfway the usual lag has a middling correlation."""

    needs_positions = allows_any_times = measures_time = shares_variance = True

    @cached_property
    def _gap(self) -> float:
        gaps = np.diff(np.unique(np.asarray(self.effects.positions)))
        return float(gaps.min())

    @property
    def _stretch(self) -> float:
        return max(self.effects.spacing / self._gap, 1.0)

    def describe(self) -> list[Parameter]:
        rate = Parameter(self.effects.label("rate", self.effects.title), "cor", 0.0, _FASTEST / self._gap, closed=True)
        return [self.effects.sd(self.effects.title), rate]

    def _covariances(self, values: Array, positions: Array) -> Array:
        """Between the effects and those at `positions`, as (q, positions)."""
        return values[0] ** 2 * np.exp(-values[1] * np.abs(np.asarray(self.effects.positions)[:, None] - positions))

    def assemble(self, values: Array) -> Array:
        return self._covariances(values, np.asarray(self.effects.positions))

    def extended(self, values: Array, positions: Array) -> tuple[Array, Array]:
        return self._covariances(values, positions), np.full(len(positions), values[0] ** 2)

    def values(self, x: Array) -> Array:
        rate = np.log1p(np.cos(x[1]) ** 2 / (self._stretch * np.sin(x[1]) ** 2 + _LEAST_ODDS)) / self._gap
        if not np.iscomplexobj(x):
            # Rounding would leave the ends a little inside the range, or outside.
            fastest = self.parameters[1].upper
            is_end = x[1] == self._limits(x)[1]
            rate = fastest * np.rint(np.cos(x[1]) ** 2) if is_end else min(rate, fastest)
        return np.append(x[0] ** 2, rate)

    def coordinates(self, values: Array) -> Array:
        if values[1] >= self.parameters[1].upper:
            return np.append(np.sqrt(values[0]), 0.0)
        against = np.expm1(values[1] * self._gap)
        rise, run = max(1 - against * _LEAST_ODDS, 0), against * (self._stretch + _LEAST_ODDS)
        return np.append(np.sqrt(values[0]), np.arctan2(np.sqrt(rise), np.sqrt(run)))

    def start(self, sd: Array) -> Array:
        return np.append(np.mean(sd**2) ** 0.25, 0.85)

    def random_start(self, sd: Array, rng: np.random.Generator) -> Array:
        return np.append(super().random_start(sd, rng)[0], rng.uniform(0.3, 1.45))

    def step_limit(self, x: Array) -> Array:
        """A long step could land where all correlations at the usual lag are nil, and find no way back."""
        return super().step_limit(x) * [1, 0.35]

    def _limits(self, x: Array) -> Array:
        return np.array([0.0, np.pi / 2 * np.rint(x[1] / (np.pi / 2))])

    def boundaries(self, x: Array) -> list[Array]:
        found, end = super().boundaries(x), np.pi * np.rint(x[1] / np.pi)
        # The likelihood can be flat from well before the end.
        is_spent = x[1] != end and self.values(x)[1] * self.effects.spacing > 7
        return [*found, np.array([x[0], end])] if is_spent else found

    def degeneracy(self, values: Array, on_boundary: Array) -> str:
        if values[0] and values[1] == self.parameters[1].upper:
            return "its effects are uncorrelated, so the rate is at the top of its range"
        return super().degeneracy(values, on_boundary)
