"""REML for a GLMM: the fixed effects join the random ones in the Laplace integral, with a flat prior."""

from functools import cached_property

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.laplace.objective import Laplace, LaplacePoint
from mixedglm.engine.linalg.system import Root
from mixedglm.engine.optimize.layout import Coefficients
from mixedglm.engine.optimize.objective import Objective, Point
from mixedglm.engine.random import RandomDesign, TermMatrix

# A prior this wide on conditioned coefficients changes the criterion by less than rounding does.
_FLAT = 1e7


class RestrictedCriterion(Laplace):
    """A function of all parameters but β. Its points carry the mode of β, which moves along `directions` alone."""

    def __init__(self, plain: Laplace, directions: Array | None) -> None:
        mean, columns = plain.layout.blocks["mean"], plain.linear["mean"].columns
        assert isinstance(mean, Coefficients) and columns is not None
        self.directions = np.eye(mean.size) if directions is None else directions
        columns = np.asarray(columns) if directions is None else directions.T @ columns
        flat = TermMatrix("", np.zeros(plain.random.rows, np.intp), 1, columns)
        random = RandomDesign([*plain.random.terms, flat], plain.random.rows)
        random = random.with_probes(plain.random.arrangement.probes, plain.random.arrangement.seed)
        super().__init__(plain.layout, plain.observation, plain.linear, random)
        self.free = slice(mean.size, None)
        self.constant += len(columns) * np.log(np.sqrt(2 * np.pi) * _FLAT) + mean.log_volume(directions)

    def roots(self, x: Array) -> list[Root]:
        fixed = self.directions.shape[1]
        return self.random.arrangement.roots([*self.layout.spectra(x), (np.eye(fixed), np.full(fixed, _FLAT))])

    def evaluate(self, x: Array, slack: float = 0.0) -> LaplacePoint:
        point = super().evaluate(x, slack)
        point.x = x.copy()
        point.x[: self.free.start] += self.directions @ point.mode.factor.effects(point.mode.target)[-1].ravel()
        return point


class RestrictedLikelihood(Objective):
    """The criterion, less the loss in penalised likelihood from moving β off its mode."""

    def __init__(self, plain: Laplace, directions: Array | None = None) -> None:
        self.layout, self.tolerance = plain.layout, plain.tolerance
        self.criterion = RestrictedCriterion(plain, directions)
        self.penalised = Laplace(plain.layout, plain.observation, plain.linear, plain.random, integrated=False)

    def evaluate(self, x: Array, slack: float = 0.0) -> "RestrictedPoint":
        return RestrictedPoint(self, x)


class RestrictedPoint(Point):
    """`here` and `best` are -h, maximised over u, at this β and at the mode of β."""

    def __init__(self, objective: RestrictedLikelihood, x: Array, criterion: LaplacePoint | None = None) -> None:
        self.x, self.free, self.directions = x, objective.criterion.free, objective.criterion.directions
        self.criterion = criterion or objective.criterion.evaluate(x)
        self.best = objective.penalised.evaluate(self.criterion.x)
        self.here = objective.penalised.evaluate(x)
        self.value = self.criterion.value + self.here.value - self.best.value
        self.noise = 3 * self.criterion.noise

    @property
    def is_spurious(self) -> bool:
        return self.criterion.is_spurious

    def resume(self) -> None:
        self.criterion.resume()
        self.here.resume()

    def _gradient(self) -> Array:
        rest, fixed = self.criterion.whole_gradient - self.best.gradient, slice(self.free.start)
        # Neither depends on β along the directions that are integrated.
        rest[fixed] -= self.directions @ (rest[fixed] @ self.directions)
        return self.here.gradient + rest

    @cached_property
    def covariance_gradients(self) -> list[Array]:
        parts = zip(*(point.covariance_gradients for point in (self.criterion, self.here, self.best)))
        return [criterion + here - best for criterion, here, best in parts]

    def curvature(self) -> Array:
        fixed = slice(self.free.start)
        hessian = np.zeros((len(self.x), len(self.x)))
        hessian[fixed, fixed] = self.here.curvature()[fixed, fixed]
        hessian[self.free, self.free] = self.criterion.curvature()
        return hessian
