"""The covariance of the estimates, found in the optimiser's coordinates, where it is well conditioned."""

from dataclasses import dataclass

import numpy as np

from mixedglm._progress import showing_progress
from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.likelihood import Sensitivity
from mixedglm.inference.covariance.sandwich import BIAS_REDUCED, bias_reduced, sandwich_covariance

_LARGE_CORRECTION = 1.25


@dataclass
class DeltaCovariance:
    """Some parameters move as `basis` times coordinates that have this covariance.

    Under constraints, `projector` projects the coordinates onto the directions in which they are free.
    """

    basis: Array
    covariance: Array
    projector: Array | None = None

    def free_part(self, rows: Array) -> Array:
        """Of rows of weights on the coordinates. It is exactly zero for a row that the constraints determine."""
        if self.projector is None:
            return rows
        free = rows @ self.projector
        return free * (np.linalg.norm(free, axis=1) > 1e-11 * np.linalg.norm(rows, axis=1))[:, None]

    def is_determined(self, contrasts: Array) -> Array:
        rows = contrasts @ self.basis
        return np.asarray(rows.any(1) & ~self.free_part(rows).any(1))

    def matrix(self) -> Array:
        matrix = self.basis @ self.covariance @ self.basis.T
        return (matrix + matrix.T) / 2

    def of(self, contrasts: Array) -> Array:
        """The covariance of contrasts of the parameters."""
        rows = contrasts @ self.basis
        return rows @ self.covariance @ rows.T

    def variances(self, contrasts: Array) -> Array:
        """NaN for a contrast that the constraints determine, which no test can be about."""
        rows = contrasts @ self.basis
        variances = np.maximum(np.sum(rows @ self.covariance * rows, axis=1), 0)
        return variances if self.projector is None else np.where(self.is_determined(contrasts), np.nan, variances)


@dataclass
class Information:
    """The inverse observed information. `flat` marks parameters that it does not determine."""

    covariance: Array
    flat: Array
    is_definite: bool


@memoized
def information(fit: Fit) -> Information:
    layout, x = fit.likelihood.layout, fit.point.x
    with showing_progress("Standard errors"):
        covariance, undetermined, is_definite = fit.likelihood.inverse_information(fit.point)
    jacobian = layout.jacobian(x)[: len(fit.values)]
    whole, part = (np.sum(jacobian @ matrix * jacobian, axis=1) for matrix in (covariance, undetermined))
    return Information(covariance, (part > 0.5 * whole) & ~fit.on_boundary & ~fit.is_given, is_definite)


@memoized
def kenward_roger_parts(fit: Fit) -> tuple[Sensitivity, Array]:
    likelihood, point = fit.likelihood.exactly(fit.point)
    if fit.settings.ddf == "kenward-roger":
        return likelihood.kenward_roger(point)
    found, linear, full = _sas_forms(fit)
    if doubt := kenward_roger_doubt(fit):
        warn(doubt, InferenceWarning)
    return found, full if full is not None and _second_order_ratios(linear, full).min(initial=1) > 0 else linear


@memoized
def _sas_forms(fit: Fit) -> tuple[Sensitivity, Array, Array | None]:
    likelihood, point = fit.likelihood.exactly(fit.point)
    theta_covariance = information(fit).covariance[fit.fixed :, fit.fixed :]
    return likelihood.kenward_roger_sas(point, theta_covariance, fit.settings.ddf == "kenward-roger-linear")


def _second_order_ratios(linear: Array, full: Array) -> Array:
    """The extremes, over all contrasts, of the variance with V's second derivatives over that without."""
    sizes, axes = np.linalg.eigh(linear)
    whitener = axes[:, sizes > 1e-12 * sizes.max(initial=0)] / np.sqrt(sizes[sizes > 1e-12 * sizes.max(initial=0)])
    return np.linalg.eigvalsh(whitener.T @ full @ whitener) if np.isfinite(full).all() else np.zeros(1)


@memoized
def kenward_roger_doubt(fit: Fit) -> str:
    """The second derivatives are a small correction only where the variance parameters are well determined."""
    _, linear, full = _sas_forms(fit)
    ratios = np.ones(1) if full is None else np.append(_second_order_ratios(linear, full), 1)
    if ratios.min() <= 0:
        return (
            "SAS's full Kenward-Roger gives a negative variance here, since a covariance parameter is poorly "
            "determined. The linear form was used instead."
        )
    if (factor := max(ratios.max(), 1 / ratios.min()) ** 0.5) > _LARGE_CORRECTION:
        return (
            f"The second derivatives in SAS's Kenward-Roger change a standard error {factor:.2g}-fold, since a "
            "covariance parameter is poorly determined. ddf='kenward-roger-linear' is safer."
        )
    return ""


def _projector(fit: Fit, size: int | None = None) -> Array | None:
    subspace = fit.likelihood.subspace
    return subspace.projector[:size, :size] if subspace else None


def _is_least_squares(fit: Fit) -> bool:
    robust = fit.settings.cov_type != "nonrobust"
    return fit.likelihood.separates_beta or (robust and fit.likelihood.has_least_squares)


@memoized
def coefficient_covariance(fit: Fit) -> DeltaCovariance:
    """For the coefficients of all linear predictors. A Gaussian model needs no Hessian for it."""
    size, point = sum(parameter.is_coefficient for parameter in fit.parameters), fit.point
    if not _is_least_squares(fit):
        whole = parameter_covariance(fit)
        return DeltaCovariance(whole.basis[:size, :size], whole.covariance[:size, :size], _projector(fit, size))
    if fit.settings.cov_type in BIAS_REDUCED:
        covariance = bias_reduced(fit).covariance
    elif fit.settings.cov_type != "nonrobust":
        covariance = sandwich_covariance(fit, fit.likelihood.fixed_covariance(point))
    elif fit.settings.is_kenward_roger:
        covariance = kenward_roger_parts(fit)[1]
    else:
        covariance = fit.likelihood.fixed_covariance(point)
    return DeltaCovariance(
        fit.likelihood.layout.blocks["mean"].jacobian(point.x[:size]), covariance, _projector(fit, size)
    )


@memoized
def parameter_covariance(fit: Fit) -> DeltaCovariance:
    """For all parameters. Those on a boundary do not move."""
    covariance, layout = information(fit).covariance.copy(), fit.likelihood.layout
    if _is_least_squares(fit):
        covariance[: fit.fixed, : fit.fixed] = coefficient_covariance(fit).covariance
    elif fit.settings.cov_type != "nonrobust":
        covariance = sandwich_covariance(fit, covariance)
    return DeltaCovariance(
        layout.jacobian(fit.point.x)[: len(fit.values)] * ~fit.on_boundary[:, None], covariance, _projector(fit)
    )


def covariance_for(fit: Fit, contrasts: Array) -> tuple[DeltaCovariance, Array]:
    """The cheapest covariance that serves these contrasts of all parameters, and the contrasts cut to its size."""
    size = sum(parameter.is_coefficient for parameter in fit.parameters)
    return (
        (parameter_covariance(fit), contrasts)
        if contrasts[:, size:].any()
        else (coefficient_covariance(fit), contrasts[:, :size])
    )


def standard_errors(fit: Fit, size: int | None = None) -> Array:
    """Of the first `size` parameters; NaN on a boundary, and zero for one that is held fixed."""
    delta, units = covariance_for(fit, np.eye(len(fit.values))[:size])
    errors = np.where(fit.is_given[:size], 0.0, np.sqrt(delta.variances(units)))
    return np.where(fit.on_boundary[:size], np.nan, errors)


def cov_params(fit: Fit) -> Array:
    matrix = np.where(fit.is_given | fit.is_given[:, None], 0.0, parameter_covariance(fit).matrix())
    return np.where(fit.on_boundary | fit.on_boundary[:, None], np.nan, matrix)
