"""A residual covariance whose standard deviations may be zero."""

import numpy as np

from mixedglm._parameters import NEAR_BOUNDARY, floored, magnitude
from mixedglm._types import Array
from mixedglm.covariance.residual.combined import Residual


class ClosedResidual(Residual):
    """The coordinates are s for each sigma, the logs of any ratios, then the correlation's.

    s² = (sigma / unit) ** power, where the power is the lowest in which the covariance is smooth at zero.
    """

    def __init__(self, residual: Residual, units: Array) -> None:
        super().__init__(residual.variances, residual.correlation, residual.precision)
        self.units, self.sigmas = units, len(units)
        self.power = 1 if self.correlation and self.sigmas > 1 else 2
        self.parameters[: self.sigmas] = [sigma._replace(closed=True) for sigma in self.parameters[: self.sigmas]]

    def correlation_coordinates(self, x: Array) -> Array:
        return x[self.split + 1 :]

    def scales(self, x: Array) -> Array:
        s = x[: self.sigmas]
        sigmas = self.units * (s * s if self.power == 1 else magnitude(s))
        return np.append(sigmas, np.exp(x[self.sigmas : self.split + 1]))

    def internal(self, values: Array) -> Array:
        sigmas, ratios, rest = np.split(values, [self.sigmas, self.split + 1])
        rest = self.correlation.internal(rest) if self.correlation else rest
        return np.concatenate([(sigmas / self.units) ** (self.power / 2), np.log(ratios), rest])

    def coordinate_of(self, at: int, value: float) -> float:
        if self.correlation and at > self.split:
            return self.correlation.coordinate_of(at - self.split - 1, value)
        return float((value / self.units[at]) ** (self.power / 2) if at < self.sigmas else np.log(value))

    def jacobian(self, x: Array) -> Array:
        return super().jacobian(np.where(self._is_sigma(), floored(x), x))

    def logarithmic(self, x: Array, squares: Array) -> tuple[Array, Array]:
        """The coordinates of `Residual` where s² is `squares`, and their derivative, with s² in the place of s."""
        logs = np.append(np.log(self.units) + np.log(squares) / self.power, x[self.sigmas : self.split + 1])
        order = np.r_[: self.split, self.split + 1 : self.size, self.split]
        matrix = np.eye(self.size)
        matrix[: self.split + 1, : self.split + 1] = np.linalg.inv(self.variances.basis)
        rates = np.append(1 / (self.power * squares), np.ones(self.size - self.sigmas))
        return matrix[order] @ np.append(logs, self.correlation_coordinates(x)), matrix[order] * rates

    def step_limit(self, x: Array) -> Array:
        rest = self.correlation.step_limit(self.correlation_coordinates(x)) if self.correlation else np.empty(0)
        of_sigmas = np.maximum(np.abs(x[: self.sigmas]), 0.3)
        return np.concatenate([of_sigmas, np.full(self.split + 1 - self.sigmas, 1.5), rest])

    def _is_sigma(self) -> Array:
        return np.arange(self.size) < self.sigmas

    def boundaries(self, x: Array) -> list[Array]:
        near = self._is_sigma() & (x != 0) & (np.abs(x) < NEAR_BOUNDARY)
        choices = [near, *np.diag(near)[near]] if near.sum() > 1 else [near]
        return [np.where(choice, 0, x) for choice in choices if choice.any()]

    def on_boundary(self, x: Array) -> Array:
        if not x[: self.sigmas].any():
            return np.ones(self.size, bool)
        return self._is_sigma() & (x == 0)

    def interior(self, x: Array, distance: float) -> Array:
        return np.where(self._is_sigma(), np.maximum(np.abs(x), distance), x)

    def elsewhere(self, x: Array, rng: np.random.Generator) -> Array:
        return np.where(self._is_sigma(), rng.choice([0.1, 0.5, 0.9], self.size), x)
