"""The Gaussian likelihood where the random effects can fit some rows exactly, so that a residual variance may be zero.

The engine measures Σ in units of σ², which puts that boundary at infinity. Here Σ and σ are measured on their own. The
likelihood is smooth in σ² down to zero, but the engine's rounding error grows as 1 / σ². So next to zero it is
extrapolated from two small variances δ and 2δ, and the difference between their slopes bounds the error.
"""

import copy
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mixedglm._parameters import floored
from mixedglm._types import Array
from mixedglm.covariance.residual.closed import ClosedResidual
from mixedglm.engine.gaussian.objective import GaussianObjective, GaussianPoint
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.optimize.objective import Objective, Point, add_structure_curvature

# δ as a share of the total variance: the first that is tried, and the least that rounding allows.
_FIRST, _LEAST = 1e-5, 1e-13


class SaturatedObjective(Objective):
    """`units` has a typical size of each sigma that may vanish. `unit` is that of the random effects."""

    def __init__(self, relative: GaussianObjective, units: Array, unit: float) -> None:
        self.relative, self.unit, self.fixed = relative, unit, relative.fixed
        self.residual = ClosedResidual(relative.residual, units)
        structures = {id(structure): structure.in_units(self.unit) for structure, _ in relative.layout.structures}
        blocks = {key: structures.get(id(block), block) for key, block in relative.layout.blocks.items()}
        self.layout = Layout(blocks | {"residual": self.residual})
        self.residual_part = self.layout.slices["residual"]
        self.sigmas = np.arange(len(units)) + self.residual_part.start
        self.degrees = np.zeros(self.layout.size)
        for structure, part in self.layout.structures:
            self.degrees[part] = structure.degrees

    def profiling(self, relative: GaussianObjective) -> "SaturatedObjective":
        """With β at its best value, by the criterion and the curvature of `relative`."""
        other = copy.copy(self)
        other.relative = copy.copy(relative)
        other.relative.profiles_beta = True
        other.free = slice(self.fixed, None)
        other.learns_curvature = relative.learns_curvature
        return other

    def evaluate(self, x: Array, slack: float = 0.0) -> "SaturatedPoint":
        """2 f(σ² + δ) - f(σ² + 2δ), at the largest δ that is exact enough, or f itself if no σ² is below δ."""
        squares = x[self.sigmas] ** 2
        exponent = self.residual.power / 2
        total = sum(np.trace(structure.covariance(x[part])) for structure, part in self.layout.structures)
        total += np.max(squares) ** (1 / exponent)
        fraction = _FIRST
        while fraction >= _LEAST:
            step = (fraction * total) ** exponent
            small = squares < step
            if not small.any():
                break
            near = _RelativePoint(self, x, np.where(small, squares + step, squares))
            far = _RelativePoint(self, x, np.where(small, squares + 2 * step, squares))
            error = step * abs(np.sum((far.gradient - near.gradient)[self.sigmas[small]]))
            if error < min(max(near.point.noise, 1e-7), 0.01):
                return SaturatedPoint(self, x, [(2.0, near), (-1.0, far)], error)
            fraction /= 10
        if not squares.all():
            raise np.linalg.LinAlgError("The covariance of the rows is singular without a residual variance.")
        return SaturatedPoint(self, x, [(1.0, _RelativePoint(self, x, squares))])


class _RelativePoint:
    """The engine's point at `x`, with other `squares` of the sigmas' coordinates. Derivatives are in those."""

    def __init__(self, objective: SaturatedObjective, x: Array, squares: Array) -> None:
        self.squares = squares
        part = objective.residual_part
        residual, rates = objective.residual.logarithmic(x[part], squares)
        self.ratio = objective.unit * np.exp(-residual[-1])
        stretch = self.ratio**objective.degrees
        moved = x * stretch
        self.jacobian = np.diag(stretch)
        self.jacobian[:, part] = -np.outer(objective.degrees * moved, rates[-1])
        self.jacobian[part, part] = rates
        moved[part] = residual
        self.point = objective.relative.evaluate(moved)

    @cached_property
    def gradient(self) -> Array:
        return self.point.gradient @ self.jacobian


class SaturatedPoint(Point):
    """A weighted sum of one or two of the engine's points."""

    def __init__(
        self, objective: SaturatedObjective, x: Array, anchors: list[tuple[float, _RelativePoint]], error: float = 0.0
    ) -> None:
        self.objective, self.anchors, self.x = objective, anchors, x.copy()
        self.nearest = anchors[0][1].point
        self.value = float(self.limit(lambda point: np.array(point.value)))
        self.noise = self.nearest.noise + error
        if objective.relative.profiles_beta:
            self.x[: objective.fixed] = self.limit(lambda point: point.x[: objective.fixed])

    def limit(self, function: Callable[[GaussianPoint], Array]) -> Array:
        """The value here of something that the engine computes at a point, in the user's units."""
        return np.add.reduce([weight * function(anchor.point) for weight, anchor in self.anchors])

    @property
    def position(self) -> Array:
        return self.x[self.objective.free]

    @cached_property
    def gradient_in_squares(self) -> Array:
        return np.add.reduce([weight * anchor.gradient for weight, anchor in self.anchors])

    @cached_property
    def _rates(self) -> Array:
        rates = np.ones(len(self.x))
        rates[self.objective.sigmas] = 2 * floored(self.x[self.objective.sigmas])
        return rates

    @property
    def jacobian(self) -> Array:
        """The derivative of the coordinates of `nearest` in these."""
        return self.anchors[0][1].jacobian * self._rates

    def _gradient(self) -> Array:
        return (self.gradient_in_squares * self._rates)[self.objective.free]

    @cached_property
    def covariance_gradients(self) -> list[Array]:
        parts = [
            [weight * anchor.ratio**2 * gradient for gradient in anchor.point.covariance_gradients]
            for weight, anchor in self.anchors
        ]
        return [np.add.reduce(of_term) for of_term in zip(*parts)]

    @cached_property
    def _curvature(self) -> Array:
        objective, jacobian = self.objective, self.jacobian
        hessian = jacobian.T @ self.nearest.information() @ jacobian
        add_structure_curvature(hessian, objective.layout, self.x, self.covariance_gradients)
        hessian[objective.sigmas, objective.sigmas] += 2 * self.gradient_in_squares[objective.sigmas]
        return hessian[objective.free, objective.free]

    def curvature(self) -> Array:
        return self._curvature

    def away_from_zero(self, factor: float) -> GaussianPoint:
        """The engine's point, with each residual variance that could vanish at least `factor` times δ."""
        objective = self.objective
        exponent = objective.residual.power / 2
        squares = self.x[objective.sigmas] ** 2
        small = squares < (factor * _FIRST) ** exponent
        edge = self.x.copy()
        edge[objective.sigmas[small]] = 0
        found = objective.attempt(edge) if small.any() else None
        if not isinstance(found, SaturatedPoint):
            return self.nearest
        least = factor**exponent * found.anchors[0][1].squares[small].min()
        return _RelativePoint(objective, self.x, np.maximum(squares, least)).point
