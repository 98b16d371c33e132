"""The covariance of the estimates, found in the optimiser's coordinates, where it is well conditioned."""

from dataclasses import dataclass

import numpy as np

from mixedglm._types import Array
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.likelihood import Sensitivity
from mixedglm.inference.covariance.sandwich import bias_reduced, sandwich_covariance


@dataclass
class DeltaCovariance:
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


@memoized
def information(fit: Fit) -> Information:
    layout, x = fit.likelihood.layout, fit.point.x
    covariance, undetermined, is_definite = invert(fit.likelihood.hessian(fit.point), layout.step_limit(x))
    jacobian = layout.jacobian(x)[: len(fit.values)]
    whole, part = (np.sum(jacobian @ matrix * jacobian, axis=1) for matrix in (covariance, undetermined))
    return Information(covariance, (part > 0.5 * whole) & ~fit.on_boundary, is_definite)


@memoized
def kenward_roger_parts(fit: Fit) -> tuple[Sensitivity, Array]:
    return fit.likelihood.kenward_roger(fit.point)


def _is_least_squares(fit: Fit) -> bool:
    robust = fit.settings.cov_type != "nonrobust"
    return fit.likelihood.separates_beta or (robust and fit.likelihood.has_least_squares)


@memoized
def coefficient_covariance(fit: Fit) -> DeltaCovariance:
    """For the coefficients of all linear predictors. A Gaussian model needs no Hessian for it."""
    size, point = sum(parameter.is_coefficient for parameter in fit.parameters), fit.point
    if not _is_least_squares(fit):
        whole = parameter_covariance(fit)
        return DeltaCovariance(whole.basis[:size, :size], whole.covariance[:size, :size])
    if fit.settings.cov_type == "CR2":
        covariance = bias_reduced(fit).covariance
    elif fit.settings.cov_type != "nonrobust":
        covariance = sandwich_covariance(fit, fit.likelihood.fixed_covariance(point))
    elif fit.settings.ddf == "kenward-roger":
        covariance = kenward_roger_parts(fit)[1]
    else:
        covariance = fit.likelihood.fixed_covariance(point)
    return DeltaCovariance(fit.likelihood.layout.blocks["mean"].jacobian(point.x[:size]), covariance)


@memoized
def parameter_covariance(fit: Fit) -> DeltaCovariance:
    """For all parameters. Those on a boundary do not move."""
    covariance, layout = information(fit).covariance.copy(), fit.likelihood.layout
    if _is_least_squares(fit):
        covariance[: fit.fixed, : fit.fixed] = coefficient_covariance(fit).covariance
    elif fit.settings.cov_type != "nonrobust":
        covariance = sandwich_covariance(fit, covariance)
    return DeltaCovariance(layout.jacobian(fit.point.x)[: len(fit.values)] * ~fit.on_boundary[:, None], covariance)


def covariance_for(fit: Fit, contrasts: Array) -> tuple[DeltaCovariance, Array]:
    """The cheapest covariance that serves these contrasts of all parameters, and the contrasts cut to its size."""
    size = sum(parameter.is_coefficient for parameter in fit.parameters)
    return (
        (parameter_covariance(fit), contrasts)
        if contrasts[:, size:].any()
        else (coefficient_covariance(fit), contrasts[:, :size])
    )


def standard_errors(fit: Fit, size: int | None = None) -> Array:
    """Of the first `size` parameters; NaN on a boundary."""
    delta, units = covariance_for(fit, np.eye(len(fit.values))[:size])
    return np.where(fit.on_boundary[:size], np.nan, np.sqrt(delta.variances(units)))


def cov_params(fit: Fit) -> Array:
    return np.where(fit.on_boundary | fit.on_boundary[:, None], np.nan, parameter_covariance(fit).matrix())
