"""The search of `newton.py` and `search.py` for a whole batch at once, in which each response takes its own steps.

A response is retired once it has converged. One that leaves the usual course is given up, for a single fit to settle.
"""

from dataclasses import dataclass

import numpy as np

from mixedglm._parameters import NEAR_BOUNDARY
from mixedglm._types import Array
from mixedglm.engine.linalg.blocks import matvec, vecdot
from mixedglm.engine.optimize.batch import Batch, Points
from mixedglm.engine.optimize.newton import PATIENCE
from mixedglm.engine.optimize.search import is_near_boundary, other_starts

_ITERATIONS = 40
# With more rounding error, or more iterations that promise next to nothing, a search needs all its safeguards.
_MOST_NOISE = 1e-7
_CREEPING = 6
# So near to an optimum, in log-likelihood, a surface that is still quadratic hides no other.
_BOWL = 0.1


@dataclass
class Optima:
    """Only where `converged` holds are the `points` optima. Where a search was given up, their `value` is NaN."""

    points: Points
    converged: Array
    iterations: Array


@np.errstate(all="ignore")
def search_batch(batch: Batch, maxiter: int, restarts: int) -> Optima:
    """As `search`. A response counts as converged only if no other start finds a better optimum."""
    layout, start = batch.layout, batch.start()
    best = minimize_batch(batch, batch.blank(), start, min(maxiter, _ITERATIONS), batch.tolerance)
    best.converged &= best.points.noise < _MOST_NOISE
    _settle(batch, best)
    if restarts and layout.structures:
        found = np.flatnonzero(best.converged)
        x, curvature = best.points.x[found], best.points.curvature[found]
        weak = found[layout.on_boundary(x).any(1) | is_near_boundary(layout, batch.free, x, curvature)]
        if len(weak):
            starts = other_starts(layout, best.points.x[weak], start[weak], restarts)
            near = best.points[np.tile(weak, len(starts))]
            rough = minimize_batch(batch, near, np.concatenate(starts), _ITERATIONS, 1e-4, rivals=True).points
            best.converged[near.response[~(rough.value + rough.noise >= near.value - 1e-6)]] = False
    return best


def _settle(batch: Batch, optima: Optima) -> None:
    """Put on the boundary whatever is as good there."""
    points = optima.points
    for block, part in batch.layout.parts:
        near = np.flatnonzero(optima.converged)
        near = near[(block.interior(points.x[near, part], NEAR_BOUNDARY) != points.x[near, part]).any(1)]
        candidates = {at: own for at in near if (own := block.boundaries(points.x[at, part]))}
        while candidates:
            which = np.array(list(candidates))
            here, x = points[which], points.x[which]
            x[:, part] = [own.pop(0) for own in candidates.values()]
            moved = batch.evaluate(here, x)
            optima.converged[which[~(moved.value >= here.value - 1e-6 - here.noise)]] = False
            is_as_good = moved.value <= here.value + 1e-8 + here.noise
            points[which[is_as_good]] = moved[is_as_good]
            candidates = {at: candidates[at] for at in which[~is_as_good] if candidates[at]}


@np.errstate(all="ignore")
def minimize_batch(
    batch: Batch, near: Points, start: Array, maxiter: int, tolerance: float, rivals: bool = False
) -> Optima:
    """As `minimize`, from each row of `start`, for the responses of `near`.

    With `rivals` those are optima, and a search stops once it is plainly on its way back to its own.
    """
    points = batch.evaluate(near, start, 1.0)
    optima = Optima(points, np.zeros(len(points), bool), np.zeros(len(points), int))
    active, size = np.flatnonzero(np.isfinite(points.value)), points.gradient.shape[1]
    if not size:
        optima.converged[active] = True
        return optima
    radius, creeping, secants = np.ones(len(points)), np.zeros(len(points), int), _Secants(len(points), size)
    patience, last_fall = PATIENCE + size // 2, np.zeros(len(points))
    for iteration in range(maxiter + 1):
        if rivals:
            active = active[~_is_returning(points, near, batch.free)[active]]
        if not len(active):
            break
        here = points[active]
        exact = iteration >= patience and (iteration - patience) % (1 + size // 6) == 0
        hessian = secants.corrected(active, here, here.x[:, batch.free], batch.hessian(here, False) if exact else None)
        is_lost = ~np.isfinite(hessian).all((1, 2))
        hessian[is_lost] = 0
        models = _Models.of(hessian, here.gradient, batch.layout.step_limit(here.x)[:, batch.free])
        step, fall = models.step(np.ones(len(here)))
        if (is_loose := here.slack > np.maximum(fall / 10, 1e-9)).any():
            here[is_loose] = batch.evaluate(here[is_loose], here.x[is_loose])
            models.aim(here.gradient)
            step, fall = models.step(np.ones(len(here)))
        creeping[active] = np.where(fall < 1e-8, creeping[active] + 1, 0)
        is_lost |= np.isnan(here.value) | (creeping[active] > _CREEPING)
        is_settled = fall < np.maximum(tolerance, 1e-2 * here.noise)
        has_moved = np.zeros(len(here), bool)
        if iteration < maxiter:
            descending = np.flatnonzero(~is_settled & ~is_lost)
            radius[active] = _descend(batch, here, models, descending, radius[active], has_moved)
            saddles = np.flatnonzero(is_settled & ~is_lost & (models.curvatures[:, 0] < -1e-6))
            _leave_saddles(batch, here, models, saddles, has_moved)
            secants.forget(active[saddles])
            is_lost |= ~is_settled & ~has_moved
        here.value[is_lost] = np.nan
        points[active] = here
        # At this rate the step just taken has come within the tolerance.
        is_last = has_moved & (fall < 1e-7) & (fall**2 < tolerance * np.minimum(last_fall[active], 1))
        is_last &= ~is_settled & (models.curvatures[:, 0] > 0)
        optima.converged[active] = is_last | (is_settled & ~has_moved & ~np.isnan(here.value))
        optima.iterations[active], last_fall[active] = iteration + is_last, fall
        active = active[has_moved & ~is_last]
    return optima


def _is_returning(points: Points, optima: Points, free: slice) -> Array:
    """Whether each point is a little worse than its optimum, by what the curvature there leads one to expect."""
    step = (points.x - optima.x)[:, free]
    rise, expected = points.value - optima.value, vecdot(step, matvec(optima.curvature, step)) / 2
    return np.asarray((expected < _BOWL) & (rise > 0.7 * expected) & (rise < 1.4 * expected))


@dataclass
class _Models:
    """A quadratic model for each point, in coordinates scaled by their step limits, turned upward where need be."""

    limits: Array
    curvatures: Array
    axes: Array
    positive: Array
    gradient: Array

    @classmethod
    def of(cls, hessian: Array, gradient: Array, limits: Array) -> "_Models":
        curvatures, axes = np.linalg.eigh(hessian * limits[:, None] * limits[..., None])
        positive = np.maximum(np.abs(curvatures), 1e-15 * np.abs(curvatures[:, -1:]) + 1e-12)
        models = cls(limits, curvatures, axes, positive, gradient)
        models.aim(gradient)
        return models

    def aim(self, gradient: Array) -> None:
        self.gradient = matvec(self.axes.swapaxes(1, 2), gradient * self.limits)

    def step(self, radius: Array, which: Array | slice = slice(None)) -> tuple[Array, Array]:
        """The damped Newton steps within the limits times `radius`, and the falls that they predict."""
        gradient, positive, axes = self.gradient[which], self.positive[which], self.axes[which]
        along, damping = -gradient / positive, np.zeros(len(gradient))
        step = matvec(axes, along)
        least = np.maximum((np.abs(gradient) / radius[:, None] - positive).max(1), 1e-2 * positive.min(1))
        long = np.flatnonzero(np.abs(step).max(1) > radius)
        while len(long):
            damping[long] = np.maximum(2 * damping[long], least[long])
            along[long] = -gradient[long] / (positive[long] + damping[long, None])
            step[long] = matvec(axes[long], along[long])
            long = long[np.abs(step[long]).max(1) > radius[long]]
        return step * self.limits[which], -vecdot(along, gradient + positive * along / 2)


def _moved(batch: Batch, near: Points, step: Array, slack: Array | float = 0.0) -> Points:
    x = near.x.copy()
    x[:, batch.free] += step
    return batch.evaluate(near, x, slack)


def _descend(batch: Batch, points: Points, models: _Models, which: Array, radius: Array, has_moved: Array) -> Array:
    """Move the points `which` to where they gain a fair part of the predicted fall. Gives the next trust radii."""
    for _ in range(12):
        if not len(which):
            break
        here = points[which]
        step, fall = models.step(radius[which], which)
        moved = _moved(batch, here, step, 1e-3 * fall)
        length = np.abs(step / models.limits[which]).max(1)
        gain = here.value - moved.value + here.noise + here.slack + moved.slack
        gains = gain > 0.02 * fall
        wider = np.minimum(1.0, np.where(gain > 0.3 * fall, np.maximum(radius[which], 4 * length), 2 * length))
        radius[which] = np.where(gains, wider, length / 3)
        points[which[gains]], has_moved[which[gains]] = moved[gains], True
        which = which[~gains & (fall >= here.noise) & ~np.isnan(moved.value)]
    return radius


def _leave_saddles(batch: Batch, points: Points, models: _Models, which: Array, has_moved: Array) -> None:
    """Step off each along a direction that curves down."""
    for length in 0.5 * 0.25 ** np.arange(10):
        which = which[-models.curvatures[which, 0] * length**2 >= 1e-8]
        if not len(which):
            break
        here, sign = points[which], np.where(models.gradient[which, :1] > 0, -1, 1)
        moved = _moved(batch, here, length * sign * models.axes[which, :, 0] * models.limits[which])
        gains = moved.value < here.value - 1e-9 - here.noise
        points[which[gains]], has_moved[which[gains]] = moved[gains], True
        points.value[which[np.isnan(moved.value)]] = np.nan
        which = which[~gains & ~np.isnan(moved.value)]


class _Secants:
    """For each search, the correction to its cheap curvature, and what it saw at its last point."""

    def __init__(self, count: int, size: int) -> None:
        self.correction, self.curvature = np.zeros((2, count, size, size))
        self.position, self.gradient = np.zeros((2, count, size))
        self.has_last = np.zeros(count, bool)

    def forget(self, which: Array) -> None:
        self.correction[which], self.has_last[which] = 0, False

    def corrected(self, which: Array, points: Points, position: Array, exact: Array | None) -> Array:
        """The points' curvatures plus corrections, which are sized and then given a DFP update."""
        correction, has_last = self.correction[which], self.has_last[which]
        if exact is not None:
            correction = exact - points.curvature
        elif has_last.any():
            step, change = position - self.position[which], points.gradient - self.gradient[which]
            before, corrected = matvec(self.curvature[which], step), matvec(correction, step)
            missed = change - (matvec(points.curvature, step) + before) / 2
            observed, predicted = vecdot(step, change)[:, None], vecdot(step, corrected)
            size = np.where(predicted != 0, np.minimum(1.0, np.abs(vecdot(step, missed) / predicted)), 1.0)[:, None]
            error = missed - size * corrected
            error -= change * vecdot(error, step)[:, None] / (2 * observed)
            update = error[..., None] * (change / observed)[:, None]
            learns = has_last & (observed[:, 0] > 0) & (vecdot(step, before) < 4 * observed[:, 0])
            correction = size[..., None] * correction + np.where(
                learns[:, None, None], update + update.swapaxes(1, 2), 0
            )
        self.correction[which], self.curvature[which], self.has_last[which] = correction, points.curvature, True
        self.position[which], self.gradient[which] = position, points.gradient
        return points.curvature + correction
