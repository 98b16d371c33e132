"""One model fitted to many responses. Each result is that of a single fit, whatever other responses come with it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from mixedglm._parameters import Parameter
from mixedglm._threads import single_blas_thread
from mixedglm._types import Array
from mixedglm._warnings import silenced
from mixedglm.fitting.fit import Fit, estimate
from mixedglm.fitting.likelihood import Sensitivity
from mixedglm.fitting.settings import Settings
from mixedglm.formula.design import Design
from mixedglm.formula.response import check_support, check_varies

Extra = Literal["covariance", "errors", "satterthwaite"]


@dataclass(eq=False)
class Fits:
    """The first axis of each array counts the responses. One that has a reason for failing has NaN throughout.

    Attributes
    ----------
    parameters : list of Parameter
        Empty if no response could be fitted.
    values, on_boundary, x, llf, converged, iterations : ndarray
        As those of a `Fit`.
    reasons : ndarray of str
        Why each response failed; empty for one that converged.
    batched : ndarray of bool
        Which responses a batch settled. Those show no separation; ask `fit(at)` about the others.
    basis : ndarray
        One (k, k) matrix for all responses. The coefficients of all linear predictors move as it times conditioned
        ones, so the variance of a contrast c is (c @ basis) @ covariance @ (c @ basis).
    covariance : ndarray, optional
        Of the conditioned coefficients, as (responses, k, k).
    errors : ndarray, optional
        The standard errors of all parameters: NaN on a boundary, and zero for one that is held fixed.
    sensitivity : Sensitivity, optional
        Satterthwaite's ingredients for the conditioned fixed effects.
    """

    design: Design
    settings: Settings
    responses: Array
    parameters: list[Parameter]
    values: Array
    on_boundary: Array
    x: Array
    llf: Array
    converged: Array
    iterations: Array
    reasons: Array
    batched: Array
    basis: Array
    covariance: Array | None = None
    errors: Array | None = None
    sensitivity: Sensitivity | None = None

    def __len__(self) -> int:
        return len(self.llf)

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    def fit(self, at: int) -> Fit:
        """The ordinary fit of one response, without another search."""
        if not self.converged[at]:
            raise ValueError(self.reasons[at])
        design = self.design.with_response(self.responses[at])
        if self.settings.approx == "pql":
            # Its working model belongs to the fit, and is as long as the response.
            return estimate(design, self.settings)
        found = (self.values[at].copy(), self.on_boundary[at].copy(), self.x[at].copy(), float(self.llf[at]))
        return Fit(design, self.settings, self.parameters, *found, design.size, True, int(self.iterations[at]))


def estimate_many(
    design: Design,
    settings: Settings,
    responses: Array,
    extras: Collection[Extra] = (),
    start: Array | None = None,
    thorough: bool = True,
) -> Fits:
    """Fit each row of `responses`, which stands in for `design.y`: with trials, it holds the successes.

    The design's own response is not read. A response with a missing value fails, since it needs a design of its own.
    `start` holds parameters that all the fits are likely to be near, such as those that the responses were drawn
    from. The `extras` are those of the model itself; for a sandwich or Kenward and Roger's method use `Fits.fit`.
    """
    responses = np.asarray(responses)
    if responses.ndim != 2 or responses.shape[1] != design.size:
        raise ValueError(f"Expected responses of {design.size:,} rows each; got shape {responses.shape}.")
    if extras and (settings.cov_type != "nonrobust" or settings.ddf == "kenward-roger"):
        raise ValueError("Many fits at once give only the model's own covariance, not a sandwich or Kenward-Roger's.")
    found: dict[int, dict[str, Array]] = {}
    reasons, parameters = np.full(len(responses), "", object), []
    with silenced(Warning), np.errstate(all="ignore"), single_blas_thread():
        for at, y in enumerate(responses):
            try:
                fit = _fit_one(design, settings, y, start, thorough)
                found[at], parameters = _describe(fit, extras), fit.parameters
            except (ValueError, np.linalg.LinAlgError) as error:
                reasons[at] = str(error)
    count, size = len(responses), len(parameters)
    basis = _shared_basis(design)
    coordinates = len(next(iter(found.values()))["x"]) if found else 0
    fixed = len(design.spec.parts["mean"].names)
    theta = max(coordinates - fixed, 0)

    def stacked(name: str, *shape: int) -> Array:
        result = np.full((count, *shape), np.nan)
        for at, own in found.items():
            result[at] = own[name]
        return result

    fits = Fits(
        design,
        settings,
        responses,
        parameters,
        stacked("values", size),
        stacked("on_boundary", size) == 1,
        stacked("x", coordinates),
        stacked("llf"),
        reasons == "",
        np.nan_to_num(stacked("iterations")).astype(int),
        reasons,
        np.zeros(count, bool),
        basis,
    )
    if extras:
        fits.covariance = stacked("covariance", *basis.shape)
    if "errors" in extras:
        fits.errors = stacked("errors", size)
    if "satterthwaite" in extras:
        assert fits.covariance is not None
        fits.sensitivity = Sensitivity(
            fits.covariance, stacked("derivatives", theta, fixed, fixed), stacked("theta_covariance", theta, theta)
        )
    return fits


def _shared_basis(design: Design) -> Array:
    return block_diag(*(part.basis.matrix for part in design.spec.parts.values()))


def _fit_one(design: Design, settings: Settings, y: Array, start: Array | None, thorough: bool) -> Fit:
    name, y = design.request.response_name, np.asarray(y, float)
    if not np.isfinite(y).all():
        raise ValueError(f"The response {name!r} has missing or infinite values.")
    y = check_support(design.request, y, design.trials)
    check_varies(y, design.trials, name, design.offsets.get("mean"))
    fit = estimate(design.with_response(y), settings, start, thorough, nudge=0.1)
    if not fit.converged:
        raise ValueError(f"The fit did not converge in {fit.iterations} iterations.")
    return fit


def _describe(fit: Fit, extras: Collection[Extra]) -> dict[str, Array]:
    found = {name: np.asarray(getattr(fit, name)) for name in ("values", "on_boundary", "x", "llf", "iterations")}
    if not extras:
        return found
    likelihood, point, fixed = fit.likelihood, fit.point, fit.fixed
    basis, jacobian = _shared_basis(fit.design), likelihood.layout.jacobian(point.x)[: len(fit.values)]
    size = len(basis)
    covariance = np.zeros((len(point.x), len(point.x)))
    if not likelihood.separates_beta or {"errors", "satterthwaite"} & set(extras):
        covariance = likelihood.inverse_information(point)[0]
    if likelihood.separates_beta:
        covariance[:fixed, :fixed] = likelihood.fixed_covariance(point)
    jacobian = jacobian * ~fit.on_boundary[:, None]
    change = np.linalg.solve(basis, jacobian[:size, :size])
    found["covariance"] = change @ covariance[:size, :size] @ change.T
    errors = np.sqrt(np.maximum(np.sum(jacobian @ covariance * jacobian, axis=1), 0))
    found["errors"] = np.where(fit.on_boundary, np.nan, np.where(fit.is_given, 0.0, errors))
    if "satterthwaite" in extras:
        sensitivity = likelihood.satterthwaite(point, covariance[fixed:, fixed:])
        found["derivatives"] = change @ sensitivity.derivatives @ change.T
        found["theta_covariance"] = sensitivity.theta_covariance
    return found
