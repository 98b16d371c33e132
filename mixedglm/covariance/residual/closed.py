"""A residual covariance whose standard deviations may be zero."""

import numpy as np

from mixedglm._parameters import NEAR_BOUNDARY, floored, magnitude, placed
from mixedglm._types import Array
from mixedglm.covariance.residual.combined import Residual


class ClosedResidual(Residual):
    """The coordinates are s for each sigma, the logs of any ratios, the variance functions' and the correlation's.

    s² = (sigma / unit) ** power, where the power is the lowest in which the covariance is smooth at zero.
    """

    def __init__(self, residual: Residual, units: Array) -> None:
        super().__init__(residual.variances, residual.correlation, residual.precision)
        self.units, self.sigmas, self.levels = units, len(units), len(self.variances.names)
        self.inner = slice(self.split + 1, self.size)
        self.power = 1 if self.correlation and self.sigmas > 1 else 2
        self.parameters[: self.sigmas] = [sigma._replace(closed=True) for sigma in self.parameters[: self.sigmas]]

    def scales(self, x: Array) -> Array:
        s = x[: self.sigmas]
        sigmas = self.units * (s * s if self.power == 1 else magnitude(s))
        return np.append(sigmas, np.exp(x[self.sigmas : self.levels]))

    def variance_values(self, x: Array) -> Array:
        return self.variances.report(self.scales(x), x[self.levels : self.split + 1])

    def internal(self, values: Array) -> Array:
        scales, functions = self.variances.internal(values[: self.split + 1])
        sigmas, ratios = (scales[: self.sigmas] / self.units) ** (self.power / 2), np.log(scales[self.sigmas :])
        return np.concatenate([sigmas, ratios, functions, self._correlation_coordinates(values)])

    def coordinate_of(self, at: int, value: float) -> float:
        if at < self.levels:
            return float((value / self.units[at]) ** (self.power / 2) if at < self.sigmas else np.log(value))
        at -= self.levels
        for function in self.variances.functions:
            if at < function.size:
                return function.coordinate_of(at, value)
            at -= function.size
        assert self.correlation is not None
        return self.correlation.coordinate_of(at, value)

    def jacobian(self, x: Array) -> Array:
        return super().jacobian(np.where(self._is_sigma(), floored(x), x))

    def logarithmic(self, x: Array, squares: Array) -> tuple[Array, Array]:
        """The coordinates of `Residual` where s² is `squares`, and their derivative, with s² in the place of s."""
        logs = np.append(np.log(self.units) + np.log(squares) / self.power, x[self.sigmas :])
        order = np.r_[: self.levels - 1, self.levels : self.size, self.levels - 1]
        matrix = np.eye(self.size)
        matrix[: self.levels, : self.levels] = np.linalg.inv(self.variances.basis)
        rates = np.append(1 / (self.power * squares), np.ones(self.size - self.sigmas))
        return matrix[order] @ logs, matrix[order] * rates

    def step_limit(self, x: Array) -> Array:
        return np.where(self._is_sigma(), np.maximum(np.abs(x), 0.3), super().step_limit(x))

    def _is_sigma(self) -> Array:
        return np.arange(self.size) < self.sigmas

    def boundaries(self, x: Array) -> list[Array]:
        near = self._is_sigma() & (x != 0) & (np.abs(x) < NEAR_BOUNDARY)
        choices = [near, *np.diag(near)[near]] if near.sum() > 1 else [near]
        return [np.where(choice, 0, x) for choice in choices if choice.any()] + super().boundaries(x)

    def on_boundary(self, x: Array) -> Array:
        if not x[: self.sigmas].any():
            return np.ones(self.size, bool)
        return self._is_sigma() & (x == 0) | super().on_boundary(x)

    def interior(self, x: Array, distance: float) -> Array:
        return np.where(self._is_sigma(), np.maximum(np.abs(x), distance), super().interior(x, distance))

    def elsewhere(self, x: Array, rng: np.random.Generator) -> Array:
        x = np.where(self._is_sigma(), rng.choice([0.1, 0.5, 0.9], self.size), x)
        return placed(self.correlation.elsewhere(x[self.inner], rng), x, self.inner) if self.correlation else x
