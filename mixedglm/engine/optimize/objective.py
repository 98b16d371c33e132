"""What the optimiser and the inference layer need from a likelihood."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from mixedglm._progress import count_evaluation
from mixedglm._threads import threads_for_model
from mixedglm._types import Array, PerResponse
from mixedglm.engine.linalg.blocks import diagonal, matvec
from mixedglm.engine.optimize.layout import Layout

# No point whose value has more rounding error than this counts as an optimum.
_MOST_NOISE = 0.1
# More than this can stop a search short, and is reported.
_NOTABLE_NOISE = 1e-3


class Point(ABC):
    """The negative log-likelihood at `x`. `value` is off by `noise` from rounding and `slack` from stopping early."""

    x: Array
    value: PerResponse
    noise: PerResponse = 0.0
    slack: PerResponse = 0.0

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
    def is_noisy(self) -> bool:
        return bool(self.noise > _NOTABLE_NOISE)

    @property
    def is_mostly_noise(self) -> bool:
        return not self.noise < _MOST_NOISE

    @property
    def is_spurious(self) -> bool:
        """Whether `value` is low only because the approximation has broken down here."""
        return False

    def resume(self) -> None:
        """Let the next evaluation start from this point. The effects can have several modes, and keep to the last."""
        return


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

    def resume(self) -> None:
        self.base.resume()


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

    def hessian(self, point: Point, central: bool = True, noise: float | None = None) -> Array:
        rows = self.hessian_rows(point, central, len(point.position), noise)
        return (rows + rows.T) / 2

    def hessian_rows(self, point: Point, central: bool, count: int, noise: float | None = None) -> Array:
        """The first `count`, from differences of the gradient in steps that suit its `noise`, or else the point's."""
        if not count:
            return np.empty((0, len(point.position)))
        point.resume()
        with np.errstate(all="ignore"), threads_for_model(self.layout.size):
            limits = self.layout.step_limit(point.x)[self.free]
            steps = difference_steps(point.curvature(), limits, noise or point.noise, central)
            rows = np.empty((count, len(steps)))
            for at, step in enumerate(steps[:count]):
                shift = np.zeros(self.layout.size)
                shift[self.free][at] = step
                ahead = self.attempt(point.x + shift)
                behind = self.attempt(point.x - shift) if central or ahead is None else None
                span = step * sum(end is not None for end in (ahead, behind))
                rows[at] = ((ahead or point).gradient - (behind or point).gradient) / span
        return rows


def difference_steps(curvature: Array, limits: Array, noise: PerResponse, central: bool) -> Array:
    """For each coordinate, a small share of its standard error, and a larger one where the objective is noisy."""
    fraction = np.minimum(np.maximum(1e-3 if central else 3e-4, 3 * noise**0.5), 0.03)
    return fraction[..., None] / np.sqrt(np.abs(diagonal(curvature)) + 1e2 / limits**2)


def invert(hessian: Array, limits: Array) -> tuple[Array, Array, bool]:
    """The inverse, with flat directions given a huge variance; the part of it that they add; whether it is definite."""
    if not np.isfinite(hessian).all():
        return np.full(hessian.shape, np.nan), np.zeros(hessian.shape), False
    scale = np.sqrt(np.abs(diagonal(hessian)) + 1e-4 / limits**2)
    sizes, axes = np.linalg.eigh(hessian / scale[..., None, :] / scale[..., None])
    axes, sizes = axes / scale[..., None], sizes[..., None, :]
    shares, rows = axes / np.maximum(np.abs(sizes), 1e-9), axes.swapaxes(-1, -2)
    return shares @ rows, (shares * (sizes < 2e-6)) @ rows, bool(sizes.min(initial=0) > -1e-3)


def chain_structures(layout: Layout, x: Array, covariance_gradients: list[Array]) -> Array:
    """tr(G dΣ): the gradient in the coordinates of the random terms."""
    parts = []
    for (structure, part), covariance_gradient in zip(layout.structures, covariance_gradients):
        derivatives = structure.derivatives(x[..., part]).reshape(*x.shape[:-1], structure.size, -1)
        parts.append(matvec(derivatives, covariance_gradient.reshape(*x.shape[:-1], -1)))
    return np.concatenate(parts, axis=-1) if parts else np.empty(0)


def add_structure_curvature(hessian: Array, layout: Layout, x: Array, covariance_gradients: list[Array]) -> None:
    """Add the exact term from the curvature of Σ(x), which makes convergence fast at a boundary."""
    for (structure, part), covariance_gradient in zip(layout.structures, covariance_gradients):
        hessian[..., part, part] += structure.curvature(x[..., part], covariance_gradient)
