"""Reported parameters, and the blocks that map the optimiser's free coordinates to them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixedglm._types import Array

# Coordinates this close to a boundary are tried on it, and stay there if the fit is no worse.
NEAR_BOUNDARY = 0.02
# Stands for a zero under a logarithm or in a divisor. Derivatives at it keep their relative accuracy.
_VANISHED = 1e-30


class Parameter(NamedTuple):
    """A reported parameter. `closed` means that a finite limit of its range is a valid estimate."""

    name: str
    kind: str
    lower: float = -np.inf
    upper: float = np.inf
    closed: bool = False

    @property
    def is_coefficient(self) -> bool:
        """The kind of a coefficient is the name of its linear predictor."""
        return self.kind not in ("sd", "cor", "sigma", "rho", "variance function", "dispersion", "shape")

    def check(self, value: float) -> None:
        at_limit = self.closed and (value == self.lower or value == self.upper != np.inf)
        if not (self.lower < value < self.upper or at_limit):
            limits = f"from {self.lower:g} to {self.upper:g}{'' if self.closed else ', ends excluded'}"
            raise ValueError(f"{self.name} = {value:g} is outside its range, {limits}.")


class Block(ABC):
    """A run of free coordinates `x`, each of order one, and as many reported parameters."""

    parameters: list[Parameter]
    # Whether `x` may be (responses, coordinates) in all that a search and its report need, but for `boundaries`.
    broadcasts = False

    @property
    def size(self) -> int:
        return len(self.parameters)

    @abstractmethod
    def report(self, x: Array) -> Array: ...

    @abstractmethod
    def internal(self, values: Array) -> Array:
        """The inverse of `report`."""

    def jacobian(self, x: Array) -> Array:
        """The derivative of `report`, with a row for each parameter."""
        return complex_step(self.report, x).transpose(*range(1, x.ndim + 1), 0)

    def coordinate_of(self, at: int, value: float) -> float:
        """The coordinate that holds the parameter `at` at `value`. That parameter must depend on no other."""
        generic = np.full(self.size, 0.3)
        if np.delete(self.jacobian(generic)[at], at).any():
            raise ValueError(f"{self.parameters[at].name} cannot be held fixed in this structure.")
        values = self.report(generic)
        values[at] = value
        return float(self.internal(values)[at])

    def step_limit(self, x: Array) -> Array:
        return np.full(self.size, 2.0)

    def boundaries(self, x: Array) -> list[Array]:
        """Nearby points on the boundary, the most degenerate first."""
        return []

    def on_boundary(self, x: Array) -> Array:
        """Which parameters are held at a limit, or are undefined because another is."""
        return np.zeros(self.size, bool)

    def interior(self, x: Array, distance: float) -> Array:
        """`x`, moved at least `distance` from the boundary."""
        return x

    def elsewhere(self, x: Array, rng: np.random.Generator) -> Array:
        """Another start, in the search for a second optimum."""
        return x

    def scans(self, x: Array) -> list[Array]:
        """Paths, each as (points, coordinates), along which the likelihood may have optima other than `x`."""
        return []


def placed(points: Array, x: Array, part: slice) -> Array:
    """`x` with a point in place of its `part`; for several points, a row for each."""
    whole = np.tile(x, (*points.shape[:-1], 1))
    whole[..., part] = points
    return whole


def complex_step(function: Callable[[Array], Array], x: Array) -> Array:
    """Derivatives of an analytic function to rounding error, stacked along a new first axis."""
    if not len(x):
        return np.zeros((0, *np.shape(function(x))))
    return np.array([function(x + 1e-100j * unit).imag for unit in np.eye(x.shape[-1])]) * 1e100


def magnitude(x: Array) -> Array:
    """`abs`, in a form that `complex_step` can differentiate."""
    return np.where(x.real < 0, -x, x)


def floored(x: Array) -> Array:
    return np.where(np.abs(x) < _VANISHED, _VANISHED, x)
