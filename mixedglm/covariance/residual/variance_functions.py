"""Factors on the residual standard deviation that depend on a covariate, which may be the fitted mean."""

import copy
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from mixedglm._parameters import Block, Parameter, placed
from mixedglm._types import Array
from mixedglm.covariance.residual.base import FEW_ROWS
from mixedglm.covariance.residual.by_arm import in_arm


@dataclass(frozen=True)
class Covariate:
    """Each row's value, and its arm if the function has parameters by arm."""

    values: Array
    arms: Array | None = None

    def take(self, rows: Array) -> "Covariate":
        return Covariate(self.values[rows], None if self.arms is None else self.arms[rows])


class VarianceFunction(Block):
    """The parameters run arm by arm. `values` is their (arms, parameters) table, picked for each row."""

    # The name and the lower limit of each parameter of one arm.
    stems: ClassVar[dict[str, float]]
    allows_zero: ClassVar[bool] = True
    uses_magnitude: ClassVar[bool] = True

    def __init__(self, covariate: Covariate, label: str, arms: tuple[str, ...] = ()) -> None:
        self.covariate, self.count = covariate, max(len(arms), 1)
        self.parameters = [
            Parameter(in_arm(f"{stem}({label})", arm) if arms else f"{stem}({label})", "variance function", lower)
            for arm in arms or ("",)
            for stem, lower in self.stems.items()
        ]

    @abstractmethod
    def log_factor(self, values: Array) -> Array:
        """For each row, from the reported values."""

    @abstractmethod
    def _rates(self, values: Array) -> list[Array]:
        """The derivative of `log_factor` in each parameter of the row's own arm."""

    def rates(self, x: Array) -> Array:
        """The derivative of `log_factor` in the coordinates, as (coordinates, rows)."""
        rates, arms = np.array(self._rates(self.report(x))), self.covariate.arms
        if arms is not None:
            rates = np.concatenate([rates * (arms == at) for at in range(self.count)])
        return self.jacobian(x).T @ rates

    def by_row(self, values: Array) -> Array:
        """Each parameter as a number, or if by arm as an array over the rows."""
        table = values.reshape(self.count, -1).T
        return table[:, 0] if self.covariate.arms is None else table[:, self.covariate.arms]

    def is_at_edge(self, values: Array) -> bool:
        """Whether it has run to a limit where some parameter no longer matters."""
        return False

    def separated(self, chosen: Array) -> "VarianceFunction":
        """In coordinates of which each `chosen` parameter has its own."""
        return self


class Exponent(VarianceFunction):
    """exp(δ v). The coordinate is δ times the spread of v."""

    stems: ClassVar[dict[str, float]] = {"exp": -np.inf}
    uses_magnitude = False

    @cached_property
    def column(self) -> Array:
        """What δ multiplies."""
        return self.covariate.values

    @cached_property
    def unit(self) -> float:
        # A sigma that arms share lies at zero, and their δ can differ only by little if the rows lie far from there.
        return float((np.std(self.column) if self.count == 1 else np.sqrt(np.mean(self.column**2))) or 1.0)

    def report(self, x: Array) -> Array:
        return x / self.unit

    def internal(self, values: Array) -> Array:
        return values * self.unit

    def jacobian(self, x: Array) -> Array:
        return np.eye(self.size) / self.unit

    def log_factor(self, values: Array) -> Array:
        return self.by_row(values)[0] * self.column

    def _rates(self, values: Array) -> list[Array]:
        return [self.column]


class Power(Exponent):
    """|v| ** δ."""

    stems: ClassVar[dict[str, float]] = {"power": -np.inf}
    allows_zero, uses_magnitude = False, True

    @cached_property
    def column(self) -> Array:
        return np.log(np.maximum(np.abs(self.covariate.values), 1e-300))


class ConstantPower(VarianceFunction):
    """const + |v| ** δ. Unless it is held, const is measured against the power of a typical v."""

    stems: ClassVar[dict[str, float]] = {"const": 0.0, "power": -np.inf}
    is_relative = True

    @cached_property
    def logs(self) -> Array:
        """Of |v|, with zero where v is."""
        sizes = np.abs(self.covariate.values)
        return np.log(np.where(sizes == 0, 1, sizes))

    @cached_property
    def _typical(self) -> tuple[float, float]:
        """The mean and the spread of the logs."""
        logs = self.logs[self.covariate.values != 0]
        return float(logs.mean()), float(logs.std() or 1.0)

    def report(self, x: Array) -> Array:
        # At zero the constant could not be told from sigma, so the coordinates have their origin at δ = 1/2.
        power = 0.5 + x[1::2] / self._typical[1]
        return np.column_stack([np.exp(x[::2] + self.is_relative * self._typical[0] * power), power]).ravel()

    def internal(self, values: Array) -> Array:
        constant = np.log(values[::2]) - self.is_relative * self._typical[0] * values[1::2]
        return np.column_stack([constant, (values[1::2] - 0.5) * self._typical[1]]).ravel()

    def separated(self, chosen: Array) -> VarianceFunction:
        other = copy.copy(self)
        other.is_relative = not chosen[::2].any()
        return other

    def _powers(self, power: Array) -> Array:
        at_zero = np.where(power.real > 0, 0.0, np.nan)
        return np.where(self.covariate.values == 0, at_zero, np.exp(power * self.logs))

    def log_factor(self, values: Array) -> Array:
        constant, power = self.by_row(values)
        return np.log(constant + self._powers(power))

    def _rates(self, values: Array) -> list[Array]:
        constant, power = self.by_row(values)
        powers = self._powers(power)
        return [1 / (constant + powers), powers * self.logs / (constant + powers)]

    def scans(self, x: Array) -> list[Array]:
        """A steep power of either sign can fit a few rows at one end, with the constant for the rest."""
        if not self.is_relative or len(self.logs) > FEW_ROWS:
            return []
        constants = np.array([-6.0, -2, 0, 2, 5, 10, 20])
        paths = [np.column_stack([constants, np.full(len(constants), power)]) for power in (-8, -2.5, -0.7, 0.7, 3, 10)]
        return [placed(path, x, slice(2 * at, 2 * at + 2)) for at in range(self.count) for path in paths]

    def is_at_edge(self, values: Array) -> bool:
        shares = self.by_row(values)[0] * np.exp(-self.log_factor(values))
        arms = np.zeros(len(shares)) if self.covariate.arms is None else self.covariate.arms
        return any(own.max() < 1e-4 or own.min() > 1 - 1e-4 for own in (shares[arms == at] for at in range(self.count)))
