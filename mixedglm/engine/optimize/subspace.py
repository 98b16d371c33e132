"""Parameters that the user holds, as an affine subspace of the coordinates, and an objective that stays within it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.optimize.newton import minimize
from mixedglm.engine.optimize.objective import Objective, Point, WrappedPoint


@dataclass(frozen=True)
class Subspace:
    """The coordinates `origin + directions @ z`.

    `directions` is (coordinates, free). Its columns are orthonormal, orthogonal to `origin`, and each within one block.
    """

    origin: Array
    directions: Array

    @cached_property
    def projector(self) -> Array:
        return self.directions @ self.directions.T

    def project(self, x: Array) -> Array:
        return self.origin + self.projector @ x

    def part(self, coordinates: slice) -> "Subspace":
        """Of a run of whole blocks."""
        directions = self.directions[coordinates]
        return Subspace(self.origin[coordinates], directions[:, directions.any(0)])

    def restrict(self, hessian: Array) -> Array:
        """Unchanged along the subspace. Across it, it is positive, of a like size, and coupled to nothing."""
        along = self.projector[: len(hessian), : len(hessian)]
        across = np.eye(len(hessian)) - along
        is_held = np.asarray(~along.any(0))
        hessian = np.where(is_held | is_held[:, None], 0.0, hessian)
        return along @ hessian @ along + (across * (np.abs(hessian.diagonal()) + 1)) @ across


class Constrained(Objective):
    """`base` at the nearest point of the subspace, in the same coordinates."""

    def __init__(self, base: Objective, subspace: Subspace) -> None:
        self.base, self.subspace, self.searched = base, subspace, subspace.part(base.free)
        self.layout, self.free = base.layout, base.free
        self.tolerance, self.learns_curvature = base.tolerance, base.learns_curvature

    def evaluate(self, x: Array, slack: float = 0.0) -> "ConstrainedPoint":
        return ConstrainedPoint(self, self.base.evaluate(self.subspace.project(x), slack))


class ConstrainedPoint(WrappedPoint):
    def __init__(self, objective: Constrained, base: Point) -> None:
        self.searched, self.base = objective.searched, base
        self.x, self.value, self.noise, self.slack = base.x, base.value, base.noise, base.slack

    def _gradient(self) -> Array:
        projector = self.searched.projector
        return projector @ np.where(projector.any(0), self.base.gradient, 0.0)

    def curvature(self) -> Array:
        return self.searched.restrict(self.base.curvature())


def approach(objective: Constrained, x: Array) -> Array | None:
    """A valid point of the subspace, from a valid `x` outside it. The free coordinates are refitted on the way."""
    base, subspace = objective.base, objective.subspace
    for _ in range(40):
        gap = subspace.project(x) - x
        if point := base.attempt(x + gap):
            return point.x
        share = next((share for share in 0.5 ** np.arange(1, 12) if base.attempt(x + share * gap)), None)
        if share is None:
            break
        x = x + 0.7 * share * gap
        try:
            x = minimize(Constrained(base, Subspace(x - subspace.projector @ x, subspace.directions)), x, 5).point.x
        except np.linalg.LinAlgError:
            break
    return None
