"""One model fitted to many responses. Each result is that of a single fit, whatever other responses come with it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.linalg import block_diag

from mixedglm._parameters import Parameter
from mixedglm._threads import single_blas_thread
from mixedglm._types import Array
from mixedglm._warnings import silenced
from mixedglm.fitting.fit import Fit, estimate
from mixedglm.fitting.generalized import family_of
from mixedglm.fitting.kinds import KINDS
from mixedglm.fitting.likelihood import Batcher, Sensitivity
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
        if self.settings.approx == "pql" or design.request.variance_follows_mean:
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
    singly: bool = True,
) -> Fits:
    """Fit each row of `responses`, which stands in for `design.y`: with trials, it holds the successes.

    The design's own response is not read. A response with a missing value fails, since it needs a design of its own.
    The `extras` are those of the model itself; for a sandwich or Kenward and Roger's method use `Fits.fit`.

    A batch searches as a single fit does by default. Responses that are fitted one by one begin at the parameters
    `start`, such as those that they were drawn from, and with `thorough` try other starts too. Without `singly`
    they are left unfitted.
    """
    responses = np.asarray(responses)
    if responses.ndim != 2 or responses.shape[1] != design.size:
        raise ValueError(f"Expected responses of {design.size:,} rows each; got shape {responses.shape}.")
    if extras and (settings.cov_type != "nonrobust" or settings.is_kenward_roger):
        raise ValueError("Many fits at once give only the model's own covariance, not a sandwich or Kenward-Roger's.")
    found, basis = _Found(len(responses)), _shared_basis(design)
    reasons = np.full(len(responses), "", object)
    with silenced(Warning), np.errstate(all="ignore"), single_blas_thread():
        if batcher := batcher_of(design, settings):
            _fit_batches(batcher, design, responses, extras, basis, found)
        batched = found.is_known.copy()
        reasons[~batched & (not singly)] = "No batch settled it."
        for at in np.flatnonzero(~batched & singly):
            try:
                fit = _fit_one(design, settings, responses[at], start, thorough)
                found.put(at, fit.parameters, _describe(fit, extras, basis))
            except (ValueError, np.linalg.LinAlgError) as error:
                reasons[at] = str(error)
    fixed = len(design.spec.parts["mean"].names)
    fits = Fits(
        design,
        settings,
        responses,
        found.parameters,
        found.get("values", 0),
        found.get("on_boundary", 0) == 1,
        found.get("x", 0),
        found.get("llf"),
        found.is_known,
        np.nan_to_num(found.get("iterations")).astype(int),
        reasons,
        batched,
        basis,
    )
    if extras:
        fits.covariance = found.get("covariance", *basis.shape)
    if "errors" in extras:
        fits.errors = found.get("errors", 0)
    if "satterthwaite" in extras:
        parts = found.get("derivatives", 0, fixed, fixed), found.get("theta_covariance", 0, 0)
        fits.sensitivity = Sensitivity(found.get("covariance", fixed, fixed), *parts)
    return fits


def batcher_of(design: Design, settings: Settings) -> Batcher | None:
    """It is made with a stand-in for the response, so that no result depends on the design's own."""
    if settings.approx == "pql":
        return None
    support = family_of(design.request).support
    y: Array = np.random.default_rng(0).uniform(0.1, 0.9, design.size)
    if support.whole:
        y = np.arange(design.size) % 2 + (0.0 if support.zero else 1.0)
    try:
        return KINDS[design.request.kind].likelihood(design.with_response(y), settings).batcher()
    except (ValueError, np.linalg.LinAlgError):
        # The single fits say what is wrong.
        return None


class _Found:
    """Arrays by name, with a first axis that counts the responses."""

    def __init__(self, count: int) -> None:
        self.arrays: dict[str, Array] = {}
        self.parameters: list[Parameter] = []
        self.is_known = np.zeros(count, bool)

    def put(self, at: Any, parameters: list[Parameter], arrays: dict[str, Array]) -> None:
        self.parameters, self.is_known[at] = parameters, True
        for name, array in arrays.items():
            if name not in self.arrays:
                self.arrays[name] = self.get(name, *array.shape[np.ndim(at) :])
            self.arrays[name][at] = array

    def get(self, name: str, *shape: int) -> Array:
        """`shape` serves where no response has been fitted."""
        return self.arrays[name] if name in self.arrays else np.full((len(self.is_known), *shape), np.nan)


def _shared_basis(design: Design) -> Array:
    return block_diag(*(part.basis.matrix for part in design.spec.parts.values()))


def _fit_batches(
    batcher: Batcher, design: Design, responses: Array, extras: Collection[Extra], basis: Array, found: _Found
) -> None:
    everything = bool({"errors", "satterthwaite"} & set(extras))
    for first in range(0, len(responses), batcher.size):
        chunk = responses[first : first + batcher.size]
        own = batcher.fit(chunk, bool(extras), everything)
        if not len(own.which):
            continue
        values, on_boundary = own.layout.report(own.x), own.layout.on_boundary(own.x)
        arrays = {
            "values": values,
            "on_boundary": on_boundary,
            "x": own.x,
            "llf": own.llf,
            "iterations": own.iterations,
        }
        is_good = _vary(chunk, design.trials)[own.which]
        if own.covariance is not None:
            is_good &= np.isfinite(own.covariance).all((1, 2))
            arrays |= _extras(extras, basis, own.layout.jacobian(own.x), on_boundary, own.covariance, own.derivatives)
        good = {name: array[is_good] for name, array in arrays.items()}
        found.put(first + own.which[is_good], own.layout.parameters, good)


def _vary(responses: Array, trials: Array | None) -> Array:
    """Which responses are not constant. A few rows mostly tell."""
    vary = np.zeros(len(responses), bool)
    for rows in (slice(16), slice(None)):
        observed = responses[~vary, rows] / (1 if trials is None else trials[rows])
        vary[~vary] = observed.min(1) < observed.max(1)
    return vary


def _fit_one(design: Design, settings: Settings, y: Array, start: Array | None, thorough: bool) -> Fit:
    name, y = design.request.response_name, np.asarray(y, float)
    if not np.isfinite(y).all():
        raise ValueError(f"The response {name!r} has {'infinite' if np.isinf(y).any() else 'missing'} values.")
    y = check_support(design.request, y, design.trials)
    check_varies(y, design.trials, name, design.offsets.get("mean"))
    fit = estimate(design.with_response(y), settings, start, thorough, nudge=0.1)
    if not fit.converged:
        raise ValueError(f"The fit did not converge in {fit.iterations} iterations.")
    return fit


def _describe(fit: Fit, extras: Collection[Extra], basis: Array) -> dict[str, Array]:
    found = {name: np.asarray(getattr(fit, name)) for name in ("values", "on_boundary", "x", "llf", "iterations")}
    if not extras:
        return found
    likelihood, point, fixed = fit.likelihood, fit.point, fit.fixed
    covariance, derivatives = np.zeros((len(point.x), len(point.x))), None
    if not likelihood.separates_beta or {"errors", "satterthwaite"} & set(extras):
        covariance = likelihood.inverse_information(point)[0]
    if likelihood.separates_beta:
        covariance[:fixed, :fixed] = likelihood.fixed_covariance(point)
    if "satterthwaite" in extras:
        derivatives = likelihood.satterthwaite(point, covariance[fixed:, fixed:]).derivatives
    jacobian = likelihood.layout.jacobian(point.x)[: len(fit.values)]
    found |= _extras(extras, basis, jacobian, fit.on_boundary, covariance, derivatives)
    if "errors" in extras:
        found["errors"][fit.is_given] = 0
    return found


def _extras(
    extras: Collection[Extra],
    basis: Array,
    jacobian: Array,
    on_boundary: Array,
    covariance: Array,
    derivatives: Array | None,
) -> dict[str, Array]:
    """From the coordinates of one fit, or of each of a batch, to those that all the responses share."""
    size, jacobian = len(basis), jacobian * ~on_boundary[..., None]
    change = np.linalg.inv(basis) @ jacobian[..., :size, :size]
    found = {"covariance": change @ covariance[..., :size, :size] @ change.swapaxes(-1, -2)}
    if "errors" in extras:
        variances = np.sum(jacobian @ covariance * jacobian, axis=-1)
        found["errors"] = np.where(on_boundary, np.nan, np.sqrt(np.maximum(variances, 0)))
    if "satterthwaite" in extras:
        if derivatives is None:
            raise ValueError("Satterthwaite's method needs a linear model.")
        change = change[..., None, :, :]
        found["derivatives"] = change @ derivatives @ change.swapaxes(-1, -2)
        found["theta_covariance"] = covariance[..., size:, size:]
    return found
