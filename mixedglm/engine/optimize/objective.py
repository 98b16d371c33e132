"""What the optimiser and the inference layer need from a likelihood."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from mixedglm._progress import count_evaluation
from mixedglm._threads import threads_for_model
from mixedglm._types import Array
from mixedglm.engine.optimize.layout import Layout

# No point whose value has more rounding error than this counts as an optimum.
_MOST_NOISE = 0.1


class Point(ABC):
    """The negative log-likelihood at `x`. `value` is off by `noise` from rounding and `slack` from stopping early."""

    x: Array
    value: float
    noise: float = 0.0
    slack: float = 0.0

    @property
    def position(self) -> Array:
        """The coordinates that `gradient` refers to."""
        return self.x

    @cached_property
    def gradient(self) -> Array:
        return self._gradient()

    @abstractmethod
    def _gradient(self) -> Array: ...

    @abstractmethod
    def curvature(self) -> Array:
        """A cheap stand-in for the Hessian, exact in the directions that leave a boundary."""

    @property
    def covariance_gradients(self) -> list[Array]:
        """G for each random term: the (q, q) gradient in its conditioned Σ."""
        return []

    @property
    def unwrapped(self) -> "Point":
        """The point of the likelihood itself, without constraints or priors round it."""
        return self

    @property
    def is_mostly_noise(self) -> bool:
        return not self.noise < _MOST_NOISE

    @property
    def is_spurious(self) -> bool:
        """Whether `value` is low only because the approximation has broken down here."""
        return False


class WrappedPoint(Point):
    """A constraint or a prior round the point `base`."""

    base: Point

    @property
    def unwrapped(self) -> Point:
        return self.base.unwrapped

    @property
    def position(self) -> Array:
        return self.base.position

    @property
    def is_spurious(self) -> bool:
        return self.base.is_spurious


class Objective(ABC):
    """`free` picks the coordinates that are searched. A point's `x` has the others filled in."""

    layout: Layout
    free = slice(None)
    # The predicted fall in `value` below which a search stops.
    tolerance = 1e-11
    # Whether a search may correct the points' curvature from what it sees of the gradient.
    learns_curvature = True

    @abstractmethod
    def evaluate(self, x: Array, slack: float = 0.0) -> Point:
        """May raise `LinAlgError` where the likelihood is undefined, and may be off by up to `slack`."""

    def attempt(self, x: Array, slack: float = 0.0) -> Point | None:
        """`evaluate`, or None where that fails."""
        count_evaluation()
        try:
            with np.errstate(all="ignore"):
                point = self.evaluate(x, slack)
        except np.linalg.LinAlgError:
            return None
        return point if np.isfinite(point.value) else None

    def hessian(self, point: Point, central: bool = True) -> Array:
        rows = self.hessian_rows(point, central, len(point.position))
        return (rows + rows.T) / 2

    def hessian_rows(self, point: Point, central: bool, count: int) -> Array:
        """The first `count`, from differences of the gradient in steps that are a small share of a standard error."""
        if not count:
            return np.empty((0, len(point.position)))
        with np.errstate(all="ignore"), threads_for_model(self.layout.size):
            limits = self.layout.step_limit(point.x)[self.free]
            fraction = min(max(1e-3 if central else 3e-4, 3 * point.noise**0.5), 0.03)
            steps = fraction / np.sqrt(np.abs(point.curvature().diagonal()) + 1e2 / limits**2)
            rows = np.empty((count, len(steps)))
            for at, step in enumerate(steps[:count]):
                shift = np.zeros(self.layout.size)
                shift[self.free][at] = step
                ahead = self.attempt(point.x + shift)
                behind = self.attempt(point.x - shift) if central or ahead is None else None
                span = step * sum(end is not None for end in (ahead, behind))
                rows[at] = ((ahead or point).gradient - (behind or point).gradient) / span
        return rows


def invert(hessian: Array, limits: Array) -> tuple[Array, Array, bool]:
    """The inverse, with flat directions given a huge variance; the part of it that they add; whether it is definite."""
    if not np.isfinite(hessian).all():
        return np.full(hessian.shape, np.nan), np.zeros(hessian.shape), False
    scale = np.sqrt(np.abs(hessian.diagonal()) + 1e-4 / limits**2)
    sizes, axes = np.linalg.eigh(hessian / scale / scale[:, None])
    axes = axes / scale[:, None]
    shares = axes / np.maximum(np.abs(sizes), 1e-9)
    return shares @ axes.T, (shares * (sizes < 2e-6)) @ axes.T, bool(sizes.min(initial=0) > -1e-3)


def chain_structures(layout: Layout, x: Array, covariance_gradients: list[Array]) -> Array:
    """tr(G dΣ): the gradient in the coordinates of the random terms."""
    parts = [
        structure.derivatives(x[part]).reshape(structure.size, -1) @ covariance_gradient.ravel()
        for (structure, part), covariance_gradient in zip(layout.structures, covariance_gradients)
    ]
    return np.concatenate(parts) if parts else np.empty(0)


def add_structure_curvature(hessian: Array, layout: Layout, x: Array, covariance_gradients: list[Array]) -> None:
    """Add the exact term from the curvature of Σ(x), which makes convergence fast at a boundary."""
    for (structure, part), covariance_gradient in zip(layout.structures, covariance_gradients):
        hessian[part, part] += structure.curvature(x[part], covariance_gradient)
