"""First-order autoregression: one variance, and a correlation that is raised to the power of the lag."""

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure


class Autoregressive(Structure):
    """The correlation is the sine of an angle. Where rows are many steps apart only a correlation next to ±1 matters,
    so the angle's tangent is stretched by the root of that spacing. In continuous time it cannot be negative."""

    needs_positions = True
    allows_any_times = True
    shares_variance = True

    @property
    def _is_continuous(self) -> bool:
        assert self.effects.positions is not None
        return self.effects.positions.dtype.kind == "f"

    def describe(self) -> list[Parameter]:
        title = self.effects.title
        return [self.effects.sd(title), self.effects.cor(title, 0.0 if self._is_continuous else -1.0)]

    def _covariances(self, values: Array, positions: Array) -> Array:
        """Between the effects and those at `positions`, as (q, positions)."""
        lags = np.abs(np.asarray(self.effects.positions)[:, None] - positions)
        sign = -1 if values[1].real < 0 else 1
        return values[0] ** 2 * np.where(lags % 2 == 1, sign, 1) * (sign * values[1]) ** lags

    def assemble(self, values: Array) -> Array:
        assert self.effects.positions is not None
        return self._covariances(values, self.effects.positions)

    def extended(self, values: Array, positions: Array) -> tuple[Array, Array]:
        if values[1] < 0 and np.any(positions % 1):
            raise ValueError("a negative correlation has no value between two steps")
        return self._covariances(values, positions), np.full(len(positions), values[0] ** 2)

    def values(self, x: Array) -> Array:
        rise = np.sqrt(self.effects.spacing) * np.sin(x[1])
        correlation = rise / np.sqrt(rise**2 + np.cos(x[1]) ** 2)
        if self._is_continuous and rise.real < 0:
            correlation = -correlation
        return np.append(x[0] ** 2, correlation)

    def coordinates(self, values: Array) -> Array:
        run = np.sqrt(self.effects.spacing * max((1 - values[1]) * (1 + values[1]), 0))
        return np.append(np.sqrt(values[0]), np.arctan2(values[1], run))

    def start(self, sd: Array) -> Array:
        x = super().start(sd)
        return x if self.effects.spacing == 1 else np.append(x[0], 0.7)

    def step_limit(self, x: Array) -> Array:
        """A long step could land where all correlations at the usual lag are nil, and find no way back."""
        return super().step_limit(x) * [1, 1 if self.effects.spacing == 1 else 0.35]
