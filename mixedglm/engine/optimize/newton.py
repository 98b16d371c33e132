"""Safeguarded Newton steps on an objective's own curvature, corrected by secants and, if need be, by differences."""

from dataclasses import dataclass, replace

import numpy as np

from mixedglm._progress import report_gain
from mixedglm._threads import threads_for_model
from mixedglm._types import Array
from mixedglm.engine.optimize.objective import Objective, Point

MAXITER = 200
# Iterations on the cheap curvature, besides one for each few coordinates, before the true Hessian takes over.
PATIENCE = 14
# Iterations in a row that promise next to nothing, as when a coefficient runs to infinity, before a search stops.
_CREEPING = 8
# However noisy the objective, a larger predicted fall is no optimum.
_MOST_FALL = 1e-3


@dataclass
class Optimum:
    point: Point
    converged: bool
    iterations: int


class _Model:
    """A quadratic model in coordinates scaled by their step limits, with negative curvature turned upward."""

    def __init__(self, hessian: Array, gradient: Array, limits: Array) -> None:
        self.limits = limits
        self.curvatures, self.axes = np.linalg.eigh(hessian * limits * limits[:, None])
        self.gradient = (gradient * limits) @ self.axes
        self.positive = np.maximum(np.abs(self.curvatures), 1e-15 * abs(self.curvatures[-1]) + 1e-12)

    def step(self, radius: float) -> tuple[Array, float]:
        """The damped Newton step within the limits times `radius`, and the fall that it predicts."""
        damping = 0.0
        while True:
            along = -self.gradient / (self.positive + damping)
            step = self.axes @ along
            if not np.abs(step).max() > radius:
                return step * self.limits, -along @ (self.gradient + self.positive * along / 2)
            damping = max(
                2 * damping, np.max(np.abs(self.gradient) / radius - self.positive), 1e-2 * self.positive.min()
            )


def minimize(objective: Objective, start: Array, maxiter: int = MAXITER, tolerance: float | None = None) -> Optimum:
    with np.errstate(all="ignore"), threads_for_model(objective.layout.size):
        optimum = _Search(objective, objective.tolerance if tolerance is None else tolerance).run(start, maxiter)
    return replace(optimum, converged=optimum.converged and not optimum.point.is_mostly_noise)


class _Search:
    def __init__(self, objective: Objective, tolerance: float) -> None:
        self.objective, self.tolerance = objective, tolerance

    def _attempt(self, point: Point, step: Array, slack: float = 0.0) -> Point | None:
        x = point.x.copy()
        x[self.objective.free] += step
        return self.objective.attempt(x, slack)

    def _moved(self, point: Point, step: Array, slack: float = 0.0) -> Point | None:
        moved = self._attempt(point, step, slack)
        # A point that is much worse will be rejected, so its gradient is not worth computing.
        if moved is None or moved.value > point.value + 1:
            return moved
        return moved if np.isfinite(moved.gradient).all() else None

    def run(self, start: Array, maxiter: int) -> Optimum:
        objective = self.objective
        point = objective.attempt(start, slack=1.0)
        if point is None or not np.isfinite(point.gradient).all():
            raise np.linalg.LinAlgError("The likelihood is not finite at the starting values.")
        size = len(point.gradient)
        if not size:
            return Optimum(objective.evaluate(start), True, 0)
        patience = PATIENCE + size // 2 if objective.learns_curvature else maxiter + 1
        radius = 1.0
        secant = _Secant(size)
        creeping = 0
        last_fall = 0.0
        for iteration in range(maxiter + 1):
            exact = iteration >= patience and (iteration - patience) % (1 + size // 6) == 0
            if not objective.learns_curvature:
                secant = _Secant(size)
            hessian = secant.corrected(point, objective.hessian(point, central=False) if exact else None)
            if not np.isfinite(hessian).all():
                break
            model = _Model(hessian, point.gradient, objective.layout.step_limit(point.x)[objective.free])
            fall = model.step(1.0)[1]
            if point.slack > max(fall / 10, 1e-9):
                point = objective.attempt(point.x) or point
                model = _Model(hessian, point.gradient, model.limits)
                fall = model.step(1.0)[1]
            report_gain(fall)
            creeping = creeping + 1 if fall < 1e-8 else 0
            settled = fall < max(self.tolerance, min(1e-2 * point.noise, _MOST_FALL)) or creeping > _CREEPING
            if iteration == maxiter:
                return Optimum(point, settled, iteration)
            # At this rate one more step is within the tolerance, so its gradient is not needed.
            if not settled and fall < 1e-7 and fall**2 < self.tolerance * min(last_fall, 1) and model.curvatures[0] > 0:
                final = self._attempt(point, model.step(1.0)[0])
                if final is not None and final.value <= point.value + point.noise:
                    return Optimum(final, True, iteration + 1)
            last_fall = fall
            moved = None
            if not settled:
                moved, radius = self._descend(point, model, radius)
            if moved is None and model.curvatures[0] < -1e-6:
                moved = self._leave_saddle(point, model)
                secant = _Secant(size)
            if moved is not None:
                point = moved
            elif settled or fall < np.clip(10 * point.noise, 1e-8, _MOST_FALL):
                return Optimum(point, True, iteration)
            elif exact:
                return Optimum(point, fall < 1e-5, iteration)
            else:
                point = objective.attempt(point.x) or point
                patience = iteration + 1
                radius = 1.0
        return Optimum(point, False, iteration)

    def _descend(self, point: Point, model: _Model, radius: float) -> tuple[Point | None, float]:
        """A point that gains a fair part of the predicted fall, or None; and the next trust radius."""
        for _ in range(12):
            step, fall = model.step(radius)
            moved = self._moved(point, step, slack=1e-3 * fall)
            length = np.abs(step / model.limits).max()
            if moved is not None:
                gain = point.value - moved.value + point.noise + point.slack + moved.slack
                if gain > 0.02 * fall:
                    return moved, min(1.0, max(radius, 4 * length) if gain > 0.3 * fall else 2 * length)
            if fall < point.noise:
                break
            radius = length / 3
        return None, 1.0

    def _leave_saddle(self, point: Point, model: _Model) -> Point | None:
        """A variance of zero is always stationary. Step off it along a direction that curves down."""
        direction = model.axes[:, 0] * model.limits * (-1 if model.gradient[0] > 0 else 1)
        for length in 0.5 * 0.25 ** np.arange(10):
            if -model.curvatures[0] * length**2 < 1e-8:
                break
            moved = self._moved(point, length * direction)
            if moved is not None and moved.value < point.value - 1e-9 - point.noise:
                return moved
        return None


class _Secant:
    """Learns, from the changes in the gradient, what the cheap curvature leaves out."""

    def __init__(self, size: int) -> None:
        self.correction = np.zeros((size, size))
        self.last: tuple[Array, Array, Array] | None = None

    def corrected(self, point: Point, exact: Array | None) -> Array:
        """The point's curvature plus a correction, which is sized and then given a DFP update."""
        curvature, position = point.curvature(), point.position
        if exact is not None:
            self.correction = exact - curvature
        elif self.last is not None:
            last_position, last_gradient, last_curvature = self.last
            step = position - last_position
            change = point.gradient - last_gradient
            missed = change - (curvature + last_curvature) @ step / 2
            observed = step @ change
            predicted = step @ self.correction @ step
            if predicted:
                self.correction *= min(1.0, abs(step @ missed / predicted))
            if observed > 0 and step @ last_curvature @ step < 4 * observed:
                error = missed - self.correction @ step
                update = np.outer(error - change * (error @ step) / (2 * observed), change / observed)
                self.correction += update + update.T
        self.last = (position, point.gradient, curvature)
        return curvature + self.correction
