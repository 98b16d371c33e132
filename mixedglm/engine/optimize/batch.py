"""An objective for each of many responses, evaluated a piece at a time, and the points that a search keeps of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mixedglm._types import Array, PerResponse
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.optimize.objective import Point, difference_steps


@dataclass
class Points:
    """Points along the first axis, each of the objective of its `response`. One that failed has a `value` of NaN.

    `guide` is whatever helps the batch to evaluate other points nearby.
    """

    response: Array
    x: Array
    value: Array
    noise: Array
    slack: Array
    gradient: Array
    curvature: Array
    guide: list[Array]

    @property
    def arrays(self) -> list[Array]:
        return [self.response, self.x, self.value, self.noise, self.slack, self.gradient, self.curvature, *self.guide]

    @classmethod
    def of(cls, arrays: list[Array]) -> "Points":
        response, x, value, noise, slack, gradient, curvature, *guide = arrays
        return cls(response, x, value, noise, slack, gradient, curvature, guide)

    def __len__(self) -> int:
        return len(self.response)

    def __getitem__(self, which: Array | slice) -> "Points":
        return self.of([array[which] for array in self.arrays])

    def __setitem__(self, which: Array, other: "Points") -> None:
        for target, array in zip(self.arrays, other.arrays):
            target[which] = array


class Batch(ABC):
    """`layout`, `free` and `tolerance` are as in an `Objective`. `piece` is how many points the cache holds."""

    layout: Layout
    free: slice
    tolerance: float
    piece: int

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def start(self) -> Array:
        """Where a single fit of each response would start, as (responses, coordinates)."""

    @abstractmethod
    def point(self, near: Points, x: Array, slack: Array) -> Point:
        """One point with a first axis that counts `near.response`. It may raise `LinAlgError` if any of them fails."""

    def guide(self, point: Point | None) -> list[Array]:
        """For `Points.guide`. Without a point, it has a first axis of length one and tells nothing."""
        return []

    def blank(self) -> Points:
        """A point for each response, to evaluate others near when nothing is known."""
        size = len(range(self.layout.size)[self.free])
        shapes = [(self.layout.size,), (), (), (), (size,), (size, size)]
        guide = [array.repeat(len(self), 0) for array in self.guide(None)]
        return Points.of([np.arange(len(self)), *(np.zeros((len(self), *shape)) for shape in shapes), *guide])

    def measure(
        self,
        function: Callable[[Point], Sequence[PerResponse]],
        shapes: Sequence[tuple[int, ...]],
        near: Points,
        x: Array,
        slack: PerResponse = 0.0,
    ) -> list[Array]:
        """What `function` finds at each row of `x`, in arrays of these `shapes`; NaN where the evaluation fails."""
        found, slack = [np.full((len(x), *shape), np.nan) for shape in shapes], np.broadcast_to(slack, len(x))
        pieces = [slice(start, min(start + self.piece, len(x))) for start in range(0, len(x), self.piece)]
        while pieces:
            piece = pieces.pop()
            try:
                for target, array in zip(found, function(self.point(near[piece], x[piece], slack[piece]))):
                    target[piece] = array
            except np.linalg.LinAlgError:
                # Halving finds the responses that are to blame.
                if (middle := (piece.start + piece.stop) // 2) > piece.start:
                    pieces += [slice(piece.start, middle), slice(middle, piece.stop)]
        return found

    def evaluate(self, near: Points, x: Array, slack: PerResponse = 0.0) -> Points:
        def parts(point: Point) -> list[PerResponse]:
            return [
                point.x,
                point.value,
                point.noise,
                point.slack,
                point.gradient,
                point.curvature(),
                *self.guide(point),
            ]

        shapes = [array.shape[1:] for array in near.arrays[1:]]
        points = Points.of([near.response.copy(), *self.measure(parts, shapes, near, x, slack)])
        points.value[~np.isfinite(points.value + points.gradient.sum(1) + points.curvature.sum((1, 2)))] = np.nan
        return points

    def hessian(self, points: Points, central: bool) -> Array:
        """As `Objective.hessian`, for each of the points."""
        limits = self.layout.step_limit(points.x)[:, self.free]
        steps = difference_steps(points.curvature, limits, points.noise, central)

        def gradient(at: int, step: Array) -> Array:
            x = points.x.copy()
            x[:, self.free][:, at] += step
            return self.measure(lambda point: [point.gradient], [steps.shape[1:]], points, x)[0]

        rows = np.empty(points.curvature.shape)
        for at, step in enumerate(steps.T):
            behind = gradient(at, -step) if central else points.gradient
            rows[:, at] = (gradient(at, step) - behind) / (step[:, None] * (1 + central))
        return (rows + rows.swapaxes(1, 2)) / 2
