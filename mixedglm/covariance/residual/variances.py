"""The model of the residual variance: a factor for the level of each of some factors, times variance functions."""

from dataclasses import dataclass, replace

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.residual.variance_functions import VarianceFunction


@dataclass(frozen=True)
class Variances:
    """log(sd) = log(sigma) + x' columns + the log factors of the `functions`, whose coordinates follow x.

    The logs of the sigmas and ratios are `basis` times (x, log sigma). If it `is_centred`, the sigma of the coordinates
    is that of a typical row, which stays put as the functions change.
    """

    columns: Array
    basis: Array
    names: tuple[str, ...]
    functions: tuple[VarianceFunction, ...] = ()
    is_centred: bool = True

    @classmethod
    def by_level(cls, rows: int, factors: list[tuple[Array, tuple[str, ...]]]) -> "Variances":
        """A sigma for each level of the first factor, and a ratio to the first level for those of any other."""
        names = [f"sigma({level})" for level in factors[0][1]] if factors else ["sigma"]
        sigmas = len(names)
        names += [f"sigma_ratio({level})" for _, levels in factors[1:] for level in levels[1:]]
        basis = np.eye(len(names), k=-1)
        basis[:sigmas, -1] = 1
        columns = [codes == np.arange(1, len(levels))[:, None] for codes, levels in factors]
        return cls(np.concatenate([np.empty((0, rows)), *columns]), basis, tuple(names))

    @property
    def sigmas(self) -> int:
        """How many of the reported values are sigmas. Ratios follow them."""
        return int(self.basis[:, -1].sum())

    @property
    def parameters(self) -> list[Parameter]:
        own = [Parameter(name, "sigma", 0.0) for name in self.names]
        return own + [parameter for function in self.functions for parameter in function.parameters]

    @property
    def size(self) -> int:
        """The number of coordinates, without log(sigma)."""
        return len(self.columns) + sum(function.size for function in self.functions)

    def split(self, values: Array) -> list[tuple[VarianceFunction, Array]]:
        """Each function with its part of the functions' values or coordinates."""
        ends = np.cumsum([function.size for function in self.functions], dtype=int)
        return [(function, values[end - function.size : end]) for function, end in zip(self.functions, ends)]

    def separated(self, chosen: Array) -> "Variances":
        functions = tuple(function.separated(own) for function, own in self.split(chosen[len(self.names) :]))
        return replace(self, functions=functions, is_centred=not chosen[: self.sigmas].any())

    def _log_factors(self, values: Array) -> Array:
        return np.add.reduce([function.log_factor(own) for function, own in self.split(values)])

    def _function_values(self, x: Array) -> Array:
        return np.concatenate([function.report(own) for function, own in self.split(x)])

    def _shifted(self, scales: Array, values: Array, sign: int) -> Array:
        """From the sigmas at the functions' origin to those of a typical row, or with a `sign` of -1 back."""
        shift = sign * self._log_factors(values).mean() if self.is_centred else 0.0
        return np.append(scales[: self.sigmas] * np.exp(shift), scales[self.sigmas :])

    def report(self, scales: Array, x: Array) -> Array:
        """From the sigmas of a typical row with the ratios, and the functions' coordinates."""
        if not self.functions:
            return scales
        values = self._function_values(x)
        return np.append(self._shifted(scales, values, -1), values)

    def internal(self, values: Array) -> tuple[Array, Array]:
        """The inverse of `report`."""
        scales, rest = np.split(values, [len(self.names)])
        if not self.functions:
            return scales, rest
        return self._shifted(scales, rest, 1), np.concatenate([own.internal(part) for own, part in self.split(rest)])

    def logs(self, x: Array) -> Array:
        """Each row's log(sd / sigma), from the coordinates."""
        logs = x[: len(self.columns)] @ self.columns
        if not self.functions:
            return logs
        factors = self._log_factors(self._function_values(x[len(self.columns) :]))
        return logs + factors - self.is_centred * factors.mean()

    def rates(self, x: Array) -> Array:
        """The derivative of `logs`, as (coordinates, rows)."""
        if not self.functions:
            return self.columns
        rates = np.vstack([function.rates(own) for function, own in self.split(x[len(self.columns) :])])
        return np.vstack([self.columns, rates - self.is_centred * rates.mean(1, keepdims=True)])

    def start(self, logs: Array) -> Array:
        """Coordinates from a regression of the logs of absolute residuals, which leans to zero for the functions."""
        origin = np.zeros(self.size)
        design, ridge = np.vstack([self.rates(origin), np.ones(len(logs))]), np.zeros(self.size + 1)
        ridge[len(self.columns) : -1] = 2 + len(logs) / 50
        return np.linalg.solve(design @ design.T + np.diag(ridge), design @ (logs - self.logs(origin)))[:-1]

    def deviations(self, values: Array) -> Array:
        """Each row's standard deviation at weight one, from the reported values."""
        scales, rest = np.split(values, [len(self.names)])
        levels, ratios = np.split(self.columns, [self.sigmas - 1])
        sigma = scales[0] * (1 - levels.sum(0)) + scales[1 : self.sigmas] @ levels
        return sigma * np.exp(np.log(scales[self.sigmas :]) @ ratios + (self._log_factors(rest) if len(rest) else 0))
