"""The covariance of the estimates, found in the optimiser's coordinates, where it is well conditioned."""

from dataclasses import dataclass

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.gaussian.information import Sensitivity
from mixedglm.fitting.fit import Fit, kept
from mixedglm.fitting.gaussian import GaussianLikelihood
from mixedglm.inference.covariance.sandwich import gaussian_sandwich, likelihood_sandwich


@dataclass
class Linearised:
    """Some parameters move as `basis` times coordinates that have this covariance."""

    basis: Array
    covariance: Array

    def matrix(self) -> Array:
        matrix = self.basis @ self.covariance @ self.basis.T
        return (matrix + matrix.T) / 2

    def of(self, contrasts: Array) -> Array:
        """The covariance of contrasts of the parameters."""
        rows = contrasts @ self.basis
        return rows @ self.covariance @ rows.T

    def variances(self, contrasts: Array) -> Array:
        rows = contrasts @ self.basis
        return np.maximum(np.sum(rows @ self.covariance * rows, axis=1), 0)


@dataclass
class Information:
    """The inverse observed information. `flat` marks parameters that it does not determine."""

    covariance: Array
    flat: Array
    is_definite: bool


def invert(hessian: Array, limits: Array) -> tuple[Array, Array, bool]:
    """The inverse, with flat directions given a huge variance; the part of it that they add; whether it is definite."""
    if not np.isfinite(hessian).all():
        return np.full(hessian.shape, np.nan), np.zeros(hessian.shape), False
    scale = np.sqrt(np.abs(hessian.diagonal()) + 1e-4 / limits**2)
    sizes, axes = np.linalg.eigh(hessian / scale / scale[:, None])
    axes = axes / scale[:, None]
    shares = axes / np.maximum(np.abs(sizes), 1e-9)
    return shares @ axes.T, (shares * (sizes < 2e-6)) @ axes.T, bool(sizes.min(initial=0) > -1e-3)


@kept
def information(fit: Fit) -> Information:
    layout, x = fit.likelihood.layout, fit.point.x
    covariance, undetermined, is_definite = invert(fit.likelihood.hessian(fit.point), layout.step_limit(x))
    jacobian = layout.jacobian(x)[: len(fit.values)]
    whole, part = (np.sum(jacobian @ matrix * jacobian, axis=1) for matrix in (covariance, undetermined))
    return Information(covariance, (part > 0.5 * whole) & ~fit.held, is_definite)


@kept
def kenward_roger_parts(fit: Fit) -> tuple[Sensitivity, Array]:
    assert isinstance(fit.likelihood, GaussianLikelihood)
    return fit.likelihood.kenward_roger(fit.point)


def _is_least_squares(fit: Fit) -> bool:
    robust = fit.settings.cov_type != "nonrobust"
    return fit.likelihood.separates_beta or (robust and isinstance(fit.likelihood, GaussianLikelihood))


@kept
def coefficient_spread(fit: Fit) -> Linearised:
    """For the coefficients of all linear predictors. A Gaussian model needs no Hessian for it."""
    size, point = sum(parameter.is_coefficient for parameter in fit.parameters), fit.point
    if not _is_least_squares(fit):
        whole = parameter_spread(fit)
        return Linearised(whole.basis[:size, :size], whole.covariance[:size, :size])
    assert isinstance(fit.likelihood, GaussianLikelihood)
    if fit.settings.cov_type != "nonrobust":
        covariance = gaussian_sandwich(fit)
    elif fit.settings.ddf == "kenward-roger":
        covariance = kenward_roger_parts(fit)[1]
    else:
        covariance = fit.likelihood.fixed_covariance(point)
    return Linearised(fit.likelihood.layout.blocks["m"].jacobian(point.x[:size]), covariance)


@kept
def parameter_spread(fit: Fit) -> Linearised:
    """For all parameters. Those on a boundary do not move."""
    covariance, layout = information(fit).covariance.copy(), fit.likelihood.layout
    if _is_least_squares(fit):
        covariance[: fit.fixed, : fit.fixed] = coefficient_spread(fit).covariance
    elif fit.settings.cov_type != "nonrobust":
        covariance = likelihood_sandwich(fit, covariance)
    return Linearised(layout.jacobian(fit.point.x)[: len(fit.values)] * ~fit.held[:, None], covariance)


def spread_for(fit: Fit, contrasts: Array) -> tuple[Linearised, Array]:
    """The cheapest covariance that serves these contrasts of all parameters, and the contrasts cut to its size."""
    size = sum(parameter.is_coefficient for parameter in fit.parameters)
    return (
        (parameter_spread(fit), contrasts)
        if contrasts[:, size:].any()
        else (coefficient_spread(fit), contrasts[:, :size])
    )


def standard_errors(fit: Fit, size: int | None = None) -> Array:
    """Of the first `size` parameters; NaN on a boundary."""
    spread, units = spread_for(fit, np.eye(len(fit.values))[:size])
    return np.where(fit.held[:size], np.nan, np.sqrt(spread.variances(units)))


def parameter_covariance(fit: Fit) -> Array:
    return np.where(fit.held | fit.held[:, None], np.nan, parameter_spread(fit).matrix())
