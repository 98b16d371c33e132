"""Points on a profile likelihood, and the search for where it crosses a cut-off.

A parameter is held by a quadratic penalty, not by a change of variables. Wherever the penalised minimum lands, it is
exactly a point of the profile, and the penalty's multiplier is the profile's slope there. So one method serves every
parameter of every structure, in the coordinates in which the fit is well conditioned.

Where the likelihood is nearly quadratic, the path of the profile can be foreseen, and a point costs one or two
evaluations. The first of them tells whether it is so.
"""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mixedglm._threads import threads_for_model
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure
from mixedglm.engine.optimize.layout import Coefficients, NonNegative
from mixedglm.engine.optimize.newton import minimize
from mixedglm.engine.optimize.objective import Objective, Point, invert
from mixedglm.fitting.fit import Fit
from mixedglm.inference.hypotheses.wald import unbounded

_STIFFNESS = 400.0
# In log-likelihood: how far off the path a foreseen point may lie, and how much is left to the quadratic model.
_NEAR_PATH, _LAST_FALL = 0.1, 1e-5


class ProfileScale:
    """A parameter on a scale along which its profile is nearly straight. A closed boundary lies at a finite point."""

    def __init__(self, fit: Fit, at: int) -> None:
        self.layout, self.parameter = fit.likelihood.layout, fit.parameters[at]
        self.block, self.part = next((b, part) for b, part in self.layout.parts if part.start <= at < part.stop)
        self.inner = at - self.part.start
        self.scaled, self.shift = self.layout.scaled[at], self.layout.shifts[at]
        subspace = fit.likelihood.subspace
        self.along = np.eye(self.layout.size) if subspace is None else subspace.projector
        lower, upper = self.parameter.lower, self.parameter.upper
        self.ends = (0.0, np.inf) if self.parameter.closed else (-np.inf, np.inf)
        self.forward, self.back = unbounded(self.parameter)
        if isinstance(self.block, NonNegative):
            self.back = self.block.report
        elif self.parameter.closed and np.isinf(upper):
            self.forward = self.back = lambda value: value
        elif self.parameter.closed:
            self.ends = (0.0, np.pi / 2)
            self.forward = lambda value: np.arctan2(np.sqrt(max(value - lower, 0)), np.sqrt(max(upper - value, 0)))
            self.back = lambda angle: lower + (upper - lower) * np.sin(angle) ** 2

    def __call__(self, x: Array) -> float:
        if isinstance(self.block, NonNegative):
            return abs(x[self.part.start])
        value = self.block.report(x[self.part])[self.inner] + self.shift @ x
        return float(self.forward(value * self.layout.sigma(x) if self.scaled else value))

    def gradient(self, x: Array) -> Array:
        """Along the fit's constraints, since a pull across them could never be balanced."""
        return self.along @ self._gradient(x)

    def _gradient(self, x: Array) -> Array:
        gradient = self.shift.copy()
        coordinates = x[self.part]
        if isinstance(self.block, NonNegative):
            gradient[self.part] = np.sign(coordinates)
            return gradient
        value = self.block.report(coordinates)[self.inner]
        _, _, lower, upper, closed = self.parameter
        if closed:
            rate = 1.0 if np.isinf(upper) else 0.5 / np.sqrt(max((value - lower) * (upper - value), 1e-16))
        else:
            rate = np.imag(self.forward(value + 1e-100j)) * 1e100
        gradient[self.part] = rate * self.block.jacobian(coordinates)[self.inner]
        if self.scaled:
            gradient[-1] = value
        return gradient * self.layout.sigma(x) if self.scaled else gradient

    def moved_to(self, value: float, x: Array, direction: Array) -> Array:
        """From `x` along `direction`, by a few Newton steps, to where the parameter is about `value`."""
        for _ in range(3):
            x = x + direction * (value - self(x)) / (self.gradient(x) @ direction)
        return x

    def hessian(self, x: Array) -> Array:
        hessian = np.zeros((len(x), len(x)))
        if isinstance(self.block, Structure) and (self.block.size > 1 or self.scaled):
            step, gradient = 1e-7 * max(np.abs(x[self.part]).max(), 1e-6), self._gradient(x)
            for at in range(self.part.start, self.part.stop):
                hessian[at] = (self._gradient(x + step * np.eye(len(x))[at]) - gradient) / step
            if self.scaled:
                hessian[-1] = gradient
            hessian = self.along @ hessian @ self.along
        return (hessian + hessian.T) / 2


class _Penalised(Objective):
    tolerance = 1e-7

    def __init__(self, base: Objective, scale: ProfileScale, target: float, stiffness: float) -> None:
        self.base, self.layout = base, base.layout
        self.scale, self.target, self.stiffness = scale, target, stiffness

    def evaluate(self, x: Array, slack: float = 0.0) -> "_PenalisedPoint":
        return _PenalisedPoint(self, self.base.evaluate(x, slack))


class _PenalisedPoint(Point):
    def __init__(self, objective: _Penalised, base: Point) -> None:
        self.objective, self.base = objective, base
        self.x, self.noise, self.slack = base.x, base.noise, base.slack
        self.at = objective.scale(self.x)
        self.multiplier = objective.stiffness * (self.at - objective.target)
        self.value = base.value + self.multiplier * (self.at - objective.target) / 2

    @cached_property
    def normal(self) -> Array:
        return self.objective.scale.gradient(self.x)

    def _gradient(self) -> Array:
        return self.base.gradient + self.multiplier * self.normal

    def curvature(self) -> Array:
        # The multiplier that balances the likelihood, not the one still closing the gap, weights this curvature.
        balance = -(self.base.gradient @ self.normal) / max(self.normal @ self.normal, 1e-300)
        of_constraint = balance * self.objective.scale.hessian(self.x)
        return self.base.curvature() + self.objective.stiffness * np.outer(self.normal, self.normal) + of_constraint


def _newton_step(point: Point) -> tuple[Array, float]:
    """The step and the fall that it predicts. Raises `LinAlgError` unless the curvature is positive."""
    step = -cho_solve(cho_factor(point.curvature(), check_finite=False), point.gradient, check_finite=False)
    return step, -step @ point.gradient / 2


class Knot(NamedTuple):
    """`distance` runs outward from the estimate; `zeta` is the root of the likelihood ratio there."""

    distance: float
    zeta: float
    slope: float
    x: Array


class ProfileSide:
    """One side of one parameter's profile."""

    def __init__(self, fit: Fit, at: int, side: int) -> None:
        self.fit, self.side, self.scale = fit, side, ProfileScale(fit, at)
        self.objective = fit.likelihood.searched(fit.likelihood.objective)
        self.best = self.objective.evaluate(fit.point.x) if fit.settings.has_prior else fit.point
        self.centre = self.scale(self.best.x)
        lower, upper = self.scale.ends
        self.room = abs((upper if side > 0 else lower) - self.centre)
        self.knots = [Knot(0.0, 0.0, np.nan, self.best.x)]
        self.gain = 0.0
        self.foreseeable = True

    def value(self, distance: float) -> float:
        with np.errstate(over="ignore", divide="ignore"):
            return float(self.scale.back(np.float64(self.centre + self.side * distance)))

    @cached_property
    def unit(self) -> float:
        """Roughly one standard error."""
        layout = self.objective.layout
        x = layout.interior(self.best.x, 0.05 if self.fit.on_boundary.any() else 0.0)
        normal, limits = self.scale.gradient(x), layout.step_limit(x)
        error = np.sqrt(normal @ invert(self.best.curvature(), limits)[0] @ normal)
        return float(np.fmin(error, np.abs(normal) @ limits / (1 if isinstance(self.scale.block, Coefficients) else 3)))

    def _stiffness(self, distance: float) -> float:
        return _STIFFNESS / min(distance, self.room - distance) ** 2

    @cached_property
    def _tangent(self) -> Array:
        """The direction in which the path leaves the estimate."""
        factor = cho_factor(self.best.curvature(), check_finite=False)
        return cho_solve(factor, self.scale.gradient(self.best.x), check_finite=False)

    def _foreseen(self, distance: float) -> Array:
        """The coordinates at `distance`, by a polynomial through the nearest knots that are well apart."""
        chosen: list[Knot] = []
        for knot in sorted(self.knots, key=lambda knot: abs(knot.distance - distance)):
            gap = 0.2 * abs(knot.distance - distance)
            if len(chosen) < 4 and all(abs(knot.distance - other.distance) > gap for other in chosen):
                chosen.append(knot)
        powers = np.vander([knot.distance / distance - 1 for knot in chosen], increasing=True)
        x = np.linalg.solve(powers, [knot.x for knot in chosen])[0]
        return self.scale.moved_to(self.centre + self.side * distance, x, self._tangent)

    def _follow(self, distance: float) -> Knot | None:
        """A knot near `distance`, if the path runs as foreseen."""
        x, stiffness = self._foreseen(distance), self._stiffness(distance)
        at = self.scale(x)
        base = self.objective.attempt(x) if abs(self.side * (at - self.centre) / distance - 1) < 0.01 else None
        if base is None:
            return None
        # The penalty is aimed so that it balances the likelihood here, which leaves only the other parameters to move.
        multiplier = -(base.gradient @ self._tangent) / (self.scale.gradient(x) @ self._tangent)
        penalised = _Penalised(self.objective, self.scale, at - multiplier / stiffness, stiffness)
        point: Point = _PenalisedPoint(penalised, base)
        step, fall = _newton_step(point)
        if _LAST_FALL < fall < _NEAR_PATH:
            point = minimize(penalised, point.x + step, maxiter=10, tolerance=_LAST_FALL / 2).point
            step, fall = _newton_step(point)
        if not fall <= _LAST_FALL or point.is_mostly_noise:
            return None
        assert isinstance(point, _PenalisedPoint)
        at = point.at + point.normal @ step
        multiplier = stiffness * (at - penalised.target)
        loss = point.value - fall - multiplier**2 / (2 * stiffness) - self.best.value
        if not (loss > 0 > self.side * multiplier and self.side * (at - self.centre) > 0):
            return None
        zeta, x = np.sqrt(2 * loss), self.scale.moved_to(at, point.x + step, self._tangent)
        return Knot(self.side * (at - self.centre), zeta, -self.side * multiplier / zeta, x)

    def follow(self, distance: float) -> Knot | None:
        """Add a knot the cheap way. After one failure, that is not tried again on this side."""
        knot = None
        if self.foreseeable:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"), threads_for_model(len(self.best.x)):
                knot = self._follow(distance)
        if knot is None:
            self.foreseeable = False
        else:
            self.knots.append(knot)
        return knot

    def solve(self, distance: float) -> Knot | None:
        """A knot near `distance`. Unless it can be foreseen, the search starts from the nearest one inside it."""
        if followed := self.follow(distance):
            return followed
        near = max((knot for knot in self.knots if knot.distance <= distance), key=lambda knot: knot.distance)
        stiffness = self._stiffness(distance)
        expected = np.nan_to_num(near.slope * near.zeta) / stiffness
        target = self.centre + self.side * (distance + min(expected, (self.room - distance) / 10))
        penalised = _Penalised(self.objective, self.scale, target, stiffness)
        layout = self.objective.layout
        found = []
        nudge = 0.05 if near.distance == 0 and self.fit.on_boundary.any() else 0.0
        for start in (layout.interior(near.x, nudge), layout.interior(near.x, 0.2), layout.interior(self.best.x, 0.4)):
            try:
                found.append(minimize(penalised, start, maxiter=60))
            except np.linalg.LinAlgError:
                continue
            if found[-1].converged:
                break
        if not found:
            return None
        optimum = min(found, key=lambda optimum: optimum.point.value - 1e-4 * optimum.converged)
        point = optimum.point
        assert isinstance(point, _PenalisedPoint)
        loss = point.base.value - self.best.value
        self.gain = max(self.gain, -loss)
        zeta = np.sqrt(2 * max(loss, 0))
        slope = -self.side * point.multiplier / max(zeta, 1e-6) if optimum.converged else np.nan
        knot = Knot(self.side * (point.at - self.centre), zeta, slope, point.x)
        if knot.distance <= 0:
            return None
        self.knots.append(knot)
        return knot

    def _bracket(self, cutoff: float) -> tuple[Knot, Knot | None]:
        beyond = min((knot for knot in self.knots if knot.zeta > cutoff), key=lambda knot: knot.distance, default=None)
        inside = [knot for knot in self.knots if beyond is None or knot.distance < beyond.distance]
        return max(inside, key=lambda knot: knot.distance), beyond

    def crossing(self, cutoff: float) -> tuple[float, str]:
        """The distance at which the profile reaches `cutoff`, and "found", "boundary", "unbounded" or "failed"."""
        failures, ceiling = 0, np.inf
        if len(self.knots) == 1 and 0 < cutoff * self.unit < self.room / 2:
            self.follow(cutoff * self.unit)
        for _ in range(40):
            inside, beyond = self._bracket(cutoff)
            close = min(filter(None, (inside, beyond)), key=lambda knot: abs(knot.zeta - cutoff))
            newton = close.distance + (cutoff - close.zeta) / close.slope if close.slope > 0 else np.nan
            if abs(close.zeta - cutoff) < 2e-3 and np.isfinite(newton):
                return min(newton, self.room), "found"
            if beyond is not None:
                low, high = inside.distance, beyond.distance
                if high - low < 1e-4 * high:
                    # Only a converged knot proves that the profile is above the cut-off.
                    return ((low + high) / 2, "found") if np.isfinite(beyond.slope) else (np.nan, "failed")
                secant = low + (high - low) * np.clip((cutoff - inside.zeta) / (beyond.zeta - inside.zeta), 0.1, 0.9)
                distance = newton if low < newton < high else secant
            elif np.isfinite(self.room) and self.room - inside.distance <= 1e-3 * min(self.room, self.unit):
                return self.room, "boundary"
            elif self._has_levelled(inside):
                return np.inf, "boundary" if np.isfinite(self.value(np.inf)) else "unbounded"
            else:
                reach = 3 * inside.distance if inside.distance else 0.6 * cutoff * self.unit
                distance = min(np.fmin(newton, reach), inside.distance + 0.9 * (self.room - inside.distance))
            distance = min(distance, (inside.distance + ceiling) / 2)
            if self.solve(distance) is None:
                failures, ceiling = failures + 1, distance
                if failures > 5:
                    break
        return np.nan, "failed"

    def _has_levelled(self, last: Knot) -> bool:
        """Whether an open range has been followed so far, with so little change, that the limit is its end."""
        if np.isfinite(self.room) or last.distance < 10 * self.unit:
            return False
        earlier = max(
            (knot for knot in self.knots if knot.distance < last.distance / 2), key=lambda knot: knot.distance
        )
        at_range_end = np.isfinite(self.value(np.inf)) and last.distance > 12
        return bool(last.zeta - earlier.zeta < 1e-3 or at_range_end)

    def fill(self, cutoff: float) -> None:
        """Add knots up to `cutoff` until they draw a smooth curve."""
        self.crossing(cutoff)
        for _ in range(12):
            knots = sorted(self.knots, key=lambda knot: knot.distance)
            reach = self._bracket(cutoff + 0.01)[0].distance or 1.0
            gaps = np.diff([knot.distance for knot in knots]) / reach
            gaps[[not knot.zeta < cutoff - 0.01 for knot in knots[:-1]]] = 0
            if gaps.max(initial=0) < 0.17:
                return
            widest = int(np.argmax(gaps))
            self.solve((knots[widest].distance + knots[widest + 1].distance) / 2)
