"""Priors, as penalties on the coordinates, and an objective whose minimum is the posterior mode."""

from abc import ABC, abstractmethod

import numpy as np

from mixedglm._parameters import complex_step
from mixedglm._types import Array
from mixedglm.covariance.residual.combined import Residual
from mixedglm.engine.optimize.layout import Coefficients, Layout
from mixedglm.engine.optimize.objective import Objective, Point, WrappedPoint

# The power of |Σ| in an improper Wishart density with q + 2.5 degrees of freedom, for any dimension q.
_WISHART_POWER = 0.75


class Prior(ABC):
    @abstractmethod
    def penalty(self, x: Array) -> tuple[float, Array, Array]:
        """Minus the log density up to a constant, with its gradient and Hessian in all coordinates."""


class NormalPrior(Prior):
    """Independent normal coefficients of mean zero. `precisions` has one for each parameter, zero for no prior."""

    def __init__(self, layout: Layout, precisions: Array) -> None:
        self.shift, self.basis = np.zeros(layout.size), np.zeros((layout.size, layout.size))
        for block, part in layout.parts:
            if isinstance(block, Coefficients):
                self.shift[part], self.basis[part, part] = block.shift, block.basis
        self.basis += layout.shifts
        self.shift *= np.sqrt(precisions)
        self.basis *= np.sqrt(precisions)[:, None]

    def penalty(self, x: Array) -> tuple[float, Array, Array]:
        standardised = self.shift + self.basis @ x
        return float(standardised @ standardised) / 2, standardised @ self.basis, self.basis.T @ self.basis


class WishartPrior(Prior):
    """A density proportional to |Σ / σ²| ** 0.75 for each random term.

    With a `residual`, σ is the geometric mean of its standard deviations, and otherwise one.
    """

    def __init__(self, layout: Layout, residual: Residual | None) -> None:
        self.layout, self.residual = layout, residual

    def penalty(self, x: Array) -> tuple[float, Array, Array]:
        value, gradient, hessian = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        for structure, part in self.layout.structures:
            vectors, scales = structure.root(x[part])
            if not scales.all():
                raise np.linalg.LinAlgError("The prior rules out a singular covariance.")
            whitener = vectors / scales
            rates = (whitener.T @ structure.derivatives(x[part]) @ whitener).reshape(structure.size, -1)
            value -= 2 * np.log(scales).sum()
            gradient[part] = -rates @ np.eye(len(scales)).ravel()
            hessian[part, part] = rates @ rates.T - structure.curvature(x[part], whitener @ whitener.T)
        if self.residual is not None:
            part, effects = self.layout.slices["residual"], sum(own.dimension for own, _ in self.layout.structures)
            rates = complex_step(self._log_variance, x[part])
            value += effects * self._log_variance(x[part])
            gradient[part] = effects * rates
            if not self.layout.relative:
                # Each sigma is then a power of its own coordinate.
                hessian[part, part] = -effects * np.diag(rates / np.where(rates == 0, 1, x[part]))
        return _WISHART_POWER * value, _WISHART_POWER * gradient, _WISHART_POWER * hessian

    def _log_variance(self, x: Array) -> Array:
        """log σ², in the unit in which the layout measures Σ."""
        assert self.residual is not None
        logs = np.log(self.residual.scales(x)[: self.residual.variances.sigmas])
        return 2 * (logs.mean() - (x[-1] if self.layout.relative else 0))


class Posterior(Objective):
    def __init__(self, base: Objective, prior: Prior) -> None:
        self.base, self.prior, self.layout, self.free = base, prior, base.layout, base.free
        self.tolerance, self.learns_curvature = base.tolerance, base.learns_curvature

    def evaluate(self, x: Array, slack: float = 0.0) -> "PosteriorPoint":
        return PosteriorPoint(self, self.base.evaluate(x, slack))


class PosteriorPoint(WrappedPoint):
    def __init__(self, objective: Posterior, base: Point) -> None:
        self.free, self.base, self.x, self.noise, self.slack = objective.free, base, base.x, base.noise, base.slack
        penalty, self.prior_gradient, self.prior_hessian = objective.prior.penalty(base.x)
        self.value = base.value + penalty

    def _gradient(self) -> Array:
        return self.base.gradient + self.prior_gradient[self.free]

    def curvature(self) -> Array:
        return self.base.curvature() + self.prior_hessian[self.free, self.free]
