"""What every structure of random effects provides: Σ(x) for the q effects of one level.

A structure works on conditioned effects: the user's effects are `basis` times them. A new structure gives its
parameters, `assemble` (reported values to a matrix), `values` and `coordinates` (free coordinates to reported values
and back). The derivatives come from complex steps, so `assemble` and `values` must accept complex input.
"""

import copy
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixedglm._parameters import NEAR_BOUNDARY, Block, Parameter, complex_step
from mixedglm._types import Array


@dataclass(frozen=True)
class Effects:
    """The columns of a random term, which `title` names as a whole.

    `positions` places them in time: integers count steps, and floats are continuous. `spacing` is the usual lag between
    one row of a group and its next.

    Under `by=` they are those of one `arm` among the `arms`, such as "arm=A", which ends each of the `names` in square
    brackets. `members` are then the levels of the group that have rows in it.
    """

    names: tuple[str, ...]
    group: str
    title: str = ""
    positions: Array | None = None
    spacing: float = 1.0
    arm: str = ""
    arms: tuple[str, ...] = ()
    members: Array | None = None

    @property
    def plain_names(self) -> tuple[str, ...]:
        """Without the arm."""
        return tuple(name.removesuffix(f"[{self.arm}]") for name in self.names) if self.arm else self.names

    def label(self, stem: str, name: str) -> str:
        return f"{stem}({name}|{self.group}, {self.arm})" if self.arm else f"{stem}({name}|{self.group})"

    def sd(self, name: str) -> Parameter:
        return Parameter(self.label("sd", name), "sd", 0.0, closed=True)

    def cor(self, name: str, lower: float = -1.0) -> Parameter:
        return Parameter(self.label("cor", name), "cor", lower, 1.0, closed=True)


class Structure(Block):
    """By default standard deviations come first and are squares of their coordinates, and the rest are sines."""

    needs_positions: ClassVar[bool] = False
    # Whether times that are no whole multiples of one step will do.
    allows_any_times: ClassVar[bool] = False
    # Whether the positions are the times themselves, and no count of steps.
    measures_time: ClassVar[bool] = False
    # Counts that the formula may give to the constructor, with their defaults.
    keywords: ClassVar[Mapping[str, int]] = {}
    # Whether loadings take the place of the standard deviations.
    has_loadings: ClassVar[bool] = False
    # Whether the last parameter is the range of a field, on which K depends and Σ does not.
    has_range: ClassVar[bool] = False
    fewest_effects: ClassVar[int] = 2
    # Whether one standard deviation serves all effects. Otherwise each has its own.
    shares_variance: ClassVar[bool] = False
    # Whether the symmetric root of Σ is linear in the coordinates.
    is_linear: ClassVar[bool] = False
    # Whether SAS prints covariances, in which Σ is linear, where this has correlations. All that `is_linear` does too.
    prints_covariances: ClassVar[bool] = False

    def __init__(self, effects: Effects, triangle: Array, unit: float = 1.0) -> None:
        """`triangle.T @ triangle` holds the mean products of the columns; `unit` is that of the linear predictor."""
        self.effects = effects
        self.dimension = len(effects.names)
        self.parameters = self.describe()
        self.is_sd = np.array([parameter.kind == "sd" for parameter in self.parameters])
        if not self.has_loadings and self.is_sd.sum() != (1 if self.shares_variance else self.dimension):
            raise TypeError(f"{type(self).__name__} needs an sd for each effect, or one and shares_variance.")
        self.basis = unit * self.condition(triangle)

    @abstractmethod
    def describe(self) -> list[Parameter]: ...

    @abstractmethod
    def assemble(self, values: Array) -> Array:
        """The covariance matrix of the reported values."""

    @abstractmethod
    def values(self, x: Array) -> Array:
        """The reported values of the conditioned effects."""

    @abstractmethod
    def coordinates(self, values: Array) -> Array:
        """The inverse of `values`."""

    @property
    def rank(self) -> int:
        """Of Σ, away from the boundary."""
        return self.dimension

    def condition(self, triangle: Array) -> Array:
        """The (q, q) basis, which gives the columns a mean square of one."""
        squares = np.sum(triangle**2, axis=0)
        if self.shares_variance:
            squares = np.full(self.dimension, squares.sum())
        return np.diag(1 / np.sqrt(squares))

    def in_units(self, unit: float) -> "Structure":
        """The same structure of effects that are `unit` times as large."""
        other = copy.copy(self)
        other.basis = unit * self.basis
        return other

    def separated(self, chosen: Array) -> "Structure":
        """The same structure, in coordinates of which each `chosen` parameter has its own, so that it can be held."""
        return self

    @property
    def degrees(self) -> Array:
        """Multiplying the effects by c multiplies each coordinate by c to this power."""
        return np.ones(self.size) if self.is_linear else np.where(self.is_sd, 0.5, 0.0)

    def _units(self) -> Array:
        units = np.ones(self.size)
        units[self.is_sd] = np.diag(self.basis)[: self.is_sd.sum()]
        return units

    def report(self, x: Array) -> Array:
        return self.values(x) * self._units()

    def internal(self, values: Array) -> Array:
        return self.coordinates(values / self._units())

    def start(self, sd: Array) -> Array:
        """Uncorrelated conditioned effects with about these standard deviations."""
        values = np.full(self.size, 0.1)
        values[self.is_sd] = np.sqrt(np.mean(sd**2)) if self.shares_variance else sd
        return self.coordinates(values)

    def start_at(self, root: Array) -> Array:
        """Conditioned effects with about the covariance `root @ root.T`."""
        return self.start(np.linalg.norm(root, axis=-1))

    def start_like(self, sd: Array, products: Array) -> Array:
        """As `start`. The (q, q) `products` of the effects' scores hint at their correlations, for those that care."""
        return self.start(sd)

    def random_start(self, sd: Array, rng: np.random.Generator) -> Array:
        x = self.start(sd * np.exp(rng.normal(size=sd.shape[-1])))
        return np.where(self.is_sd, x, rng.uniform(-1.2, 1.2, self.size))

    def covariance(self, x: Array) -> Array:
        """Σ of the conditioned effects, as (q, q)."""
        return self.assemble(self.values(x))

    def root(self, x: Array) -> tuple[Array, Array]:
        """The eigenvectors of the covariance and the square roots of its eigenvalues."""
        variances, vectors = np.linalg.eigh(self.covariance(x))
        return vectors, np.sqrt(np.where(variances > 1e-14 * variances[-1], variances, 0.0))

    def derivatives(self, x: Array) -> Array:
        """dΣ for each coordinate, as (coordinates, q, q)."""
        return complex_step(self.covariance, x)

    def changes(self, x: Array) -> Array:
        """`derivatives`, but Σ itself for a range, which the engine multiplies by the change in K."""
        return self.derivatives(x)

    def _derivatives_at(self, points: Array) -> Array:
        return np.array([self.derivatives(x) for x in points])

    def curvature(self, x: Array, gradient: Array) -> Array:
        """The Hessian of tr(G Σ(x)), with the (q, q) `gradient` G held fixed."""
        steps = 1e-6 * np.eye(self.size)
        changes = self._derivatives_at(x + steps) - self._derivatives_at(x - steps)
        hessian = changes.reshape(self.size, self.size, -1) @ gradient.ravel() / 2e-6
        return (hessian + hessian.T) / 2

    def tangents(self, x: Array) -> Array:
        """(coordinates, q, q): a basis of the directions in which Σ can move, which stays whole on the boundary."""
        return complex_step(self.assemble, self.values(self.interior(x, NEAR_BOUNDARY)))

    def score(self, values: Array, gradient: Array) -> Array:
        """The gradient in the reported values, from `gradient`, the gradient in the conditioned covariance."""
        inverse = np.linalg.inv(self.basis)
        return complex_step(self.assemble, values).reshape(self.size, -1) @ (inverse.T @ gradient @ inverse).ravel()

    def extended(self, values: Array, positions: Array) -> tuple[Array, Array]:
        """For effects at other times: their covariances with the fitted ones, (effects, times), and their variances."""
        raise NotImplementedError

    def deviations_behind(self, at: int) -> list[int]:
        """The standard deviations of which any, at zero, leaves the correlation `at` undefined."""
        return np.flatnonzero(self.is_sd).tolist() if self.is_sd.sum() <= 2 else []

    def step_limit(self, x: Array) -> Array:
        return np.where(self.is_sd, max(np.abs(x[self.is_sd]).max(), 0.5), 0.7)

    def _limits(self, x: Array) -> Array:
        """The boundary nearest to each coordinate."""
        return np.where(self.is_sd, 0.0, np.pi * (np.floor(x / np.pi) + 0.5))

    def boundaries(self, x: Array) -> list[Array]:
        limits = self._limits(x)
        reach = np.full(self.size, NEAR_BOUNDARY)
        if not self.is_linear:
            # These coordinates are roots of standard deviations.
            reach[self.is_sd] *= 5
        near = (np.abs(x - limits) < reach) & (x != limits)
        # All together, then the standard deviations, then each alone.
        choices = [near, near & self.is_sd, *np.diag(near)[near]] if near.sum() > 1 else [near]
        return [np.where(choice, limits, x) for choice in choices if choice.any()]

    def on_boundary(self, x: Array) -> Array:
        on_boundary = x == self._limits(x)
        too_few_effects = np.sum(~on_boundary & self.is_sd, axis=-1, keepdims=True) < (1 if self.shares_variance else 2)
        return on_boundary | (~self.is_sd & too_few_effects)

    def degeneracy(self, values: Array, on_boundary: Array) -> str:
        """In words, why a fit with these reported values is on the boundary."""
        return "a variance is zero" if on_boundary[self.is_sd].any() else "its effects are perfectly correlated"

    def interior(self, x: Array, distance: float) -> Array:
        limits = self._limits(x)
        return np.where(np.abs(x - limits) < distance, limits + distance, x)


def from_angle(angle: Array, lower: float = -1.0) -> Array:
    """A correlation between `lower` and 1 that reaches both smoothly."""
    return ((1 + lower) + (1 - lower) * np.sin(angle)) / 2


def to_angle(correlation: Array, lower: float = -1.0) -> Array:
    return np.arcsin(np.clip((2 * correlation - 1 - lower) / (1 - lower), -1, 1))
