"""What is doubtful about a fit, and what to try."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixedglm._checks import listing
from mixedglm._warnings import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentifiabilityWarning,
    InferenceWarning,
    SeparationWarning,
)
from mixedglm.families.base import POSITIVE
from mixedglm.families.links import LINKS
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.generalized import family_of, may_have_several_modes
from mixedglm.fitting.solving import SMALL_SHARE
from mixedglm.formula.arms import term_text
from mixedglm.inference.covariance.estimates import information
from mixedglm.inference.diagnostics.convergence import advice, breakdown, means_reach_limit, vanished_dispersion
from mixedglm.inference.diagnostics.family_limits import family_findings

WARNINGS = {
    "convergence": ConvergenceWarning,
    "separation": SeparationWarning,
    "boundary": BoundaryWarning,
    "flat": IdentifiabilityWarning,
    "accuracy": InferenceWarning,
}
# A standard error of this many logits or logs in some row's linear predictor means that it is running away.
_RUNAWAY = 50.0


class Finding(NamedTuple):
    """Kinds that are in `WARNINGS` are also given as warnings; the rest are notes."""

    kind: str
    message: str


@memoized
def immediate_findings(fit: Fit) -> list[Finding]:
    """Those that cost next to nothing, so that `fit` can warn of them."""
    of_family = map(Finding._make, family_findings(fit))
    return [*_convergence(fit), *_separation(fit), *_boundaries(fit), *_accuracy(fit), *of_family, *_solver(fit)]


def curvature_findings(fit: Fit) -> list[Finding]:
    found = information(fit)
    if any(finding.kind in ("separation", "convergence") for finding in immediate_findings(fit)):
        return []
    if not found.is_definite:
        return [
            Finding(
                "flat", "The Hessian is not negative definite, so standard errors are unreliable. Simplify the model."
            )
        ]
    if not found.flat.any():
        return []
    names = listing(np.array(fit.names)[found.flat])
    return [
        Finding(
            "flat", f"The likelihood is flat in {names}: the data do not determine them. Drop or simplify that part."
        )
    ]


def findings(fit: Fit) -> list[Finding]:
    return immediate_findings(fit) + curvature_findings(fit)


def _convergence(fit: Fit) -> Iterator[Finding]:
    if not fit.converged:
        failure = f"The fit did not converge in {fit.iterations} iterations, so do not rely on it."
        yield Finding("convergence", f"{failure} {advice(fit)}.")
    elif means_reach_limit(fit, 1e-5):
        yield Finding(
            "accuracy",
            f"Under the {fit.request.link} link some fitted means are at the limit of their range, so standard errors "
            "and tests are unreliable. Use the family's default link.",
        )
    elif may_have_several_modes(fit.request) and fit.settings.approx == "laplace" and fit.point.is_spurious:
        yield Finding("accuracy", f"{breakdown(fit)}.")


def _separation(fit: Fit) -> Iterator[Finding]:
    if fit.kind.is_linear or not LINKS[fit.request.link].is_unitless:
        return
    # Positive amounts cannot be separated, and their working weights may carry the response's unit.
    if fit.is_quasi and family_of(fit.request).support == POSITIVE:
        return
    point, layout = fit.point, fit.likelihood.layout
    curvature = fit.likelihood.as_searched(fit.likelihood.coefficient_curvature(point), point.x)
    for predictor, part in fit.spec.parts.items():
        coefficients = layout.slices[predictor]
        block = curvature[coefficients, coefficients]
        if not len(part.names) or fit.parameters[coefficients.start].closed or not np.isfinite(block).all():
            continue
        sizes, axes = np.linalg.eigh(block)
        basis = layout.blocks[predictor].jacobian(point.x[coefficients])
        directions = basis @ (axes / np.sqrt(np.maximum(np.abs(sizes), 1e-30)))[:, np.abs(sizes) < 1e-3 * fit.nobs]
        if directions.size:
            directions = directions[:, np.abs(fit.likelihood.extremes(predictor, directions)).max(0) > _RUNAWAY]
        if directions.size and (
            family_of(fit.request).support.lower >= 0 or predictor != "mean" or fit.request.categories
        ):
            ranges = np.ptp(fit.likelihood.extremes(predictor, np.eye(len(directions))), axis=0)
            influence = np.abs(directions) * ranges[:, None]
            involved = (influence > 0.01 * influence.max(0)).any(1)
            if directions.shape[1] == len(ranges) > 1:
                influence = np.abs(fit.values[coefficients]) * ranges
                involved = influence > 0.3 * influence.max()
            terms = listing(dict.fromkeys(np.array(part.column_terms)[involved if involved.any() else ~involved]))
            cause = {
                "mean": "predicts some responses perfectly (separation)",
                "zi": "drives the zero part to 0 or 1 for some rows",
                "nominal": "drives a threshold to a limit for some rows",
                "disp": "drives the dispersion to a limit for some rows",
            }[predictor]
            yield Finding(
                "separation",
                f"The term {terms} {cause}, so its estimate is not finite and Wald errors mean nothing. "
                "Merge levels or drop it, pass fe_prior, or use profile intervals and lrtest.",
            )


def _boundaries(fit: Fit) -> Iterator[Finding]:
    for parameter, on_boundary in zip(fit.parameters, fit.on_boundary):
        if on_boundary and parameter.kind == "zi":
            yield Finding(
                "boundary",
                "The data show no zero inflation: it is on its boundary, and the fit equals the one without zi.",
            )
        elif on_boundary and parameter.kind == "sigma" and parameter.closed:
            yield Finding(
                "singular",
                f"Singular fit: {parameter.name} is zero, so the random effects fit those rows exactly. The fit is "
                "valid; use a profile interval for it.",
            )
        elif on_boundary and parameter.kind == "rho" and fit.of_kind("sigma").any():
            yield Finding(
                "singular", f"{parameter.name} is on its boundary, 0. The fit is valid; use a profile interval for it."
            )
        elif on_boundary and parameter.kind in ("rho", "variance function"):
            yield Finding("singular", f"With no residual variance, the value of {parameter.name} means nothing.")
        elif on_boundary and parameter.kind == "dispersion":
            simpler = family_of(fit.request).reduces_to or "poisson"
            yield Finding(
                "boundary",
                f"The data show no overdispersion: alpha is on its boundary, 0, and the fit equals the {simpler} one.",
            )
    for term, (structure, part) in zip(fit.spec.random, fit.likelihood.layout.structures):
        if fit.on_boundary[part].any():
            what = structure.degeneracy(fit.values[part], fit.on_boundary[part])
            # The prior is refused at a reduced rank, and draws a rate towards the top of its range.
            is_beyond_prior = structure.has_loadings or structure.measures_time
            remedy = "or simplify it" if is_beyond_prior else "simplify it, or pass cov_prior='wishart'"
            yield Finding(
                "singular",
                f"Singular fit: in {term_text(term)} {what}. The fit is valid; use profile intervals for that term, "
                f"{remedy}.",
            )


def _solver(fit: Fit) -> Iterator[Finding]:
    arrangement, share = fit.likelihood.arrangement, fit.monte_carlo_error.share
    if share > SMALL_SHARE:
        yield Finding(
            "accuracy",
            f"The levels are weakly connected, so even with {fit.settings.probes} probes the iterative solver leaves "
            f"Monte Carlo errors of up to {share:.2f} standard errors in the estimates. Try solver='exact'.",
        )
    elif (
        fit.settings.solver == "iterative"
        and not fit.is_iterative
        and arrangement
        and not arrangement.pattern.is_nested
    ):
        yield Finding("accuracy", "The iterative solver did not converge on this model, so the exact one was used.")


def _accuracy(fit: Fit) -> Iterator[Finding]:
    layout, x = fit.likelihood.layout, fit.point.x
    if fit.point.is_noisy:
        yield Finding(
            "accuracy",
            f"Rounding error in llf is about {fit.point.noise:.1g}: the noise is tiny beside the signal. "
            "Treat the groups as fixed.",
        )
    if not fit.kind.is_linear and LINKS[fit.request.link].is_unitless and not fit.is_quasi:
        for term, (_, scales) in zip(fit.spec.random, layout.spectra(x)):
            if scales.max() > 10:
                yield Finding(
                    "accuracy",
                    f"{term_text(term)} has a standard deviation above 10 on the link scale: its groups "
                    "nearly separate the responses, so the approximation is poor. Check it with importance_sampling.",
                )
    for parameter, value in zip(fit.parameters, fit.values):
        if (
            parameter.kind in ("rho", "shape")
            and parameter.lower != 0
            and min(value - parameter.lower, parameter.upper - value) < 1e-4
        ):
            yield Finding(
                "accuracy",
                f"{parameter.name} has run to the edge of its range, where errors mean little. Choose another model.",
            )
    if fit.request.residual_text and fit.converged and fit.likelihood.is_residual_at_edge(x):
        yield Finding(
            "accuracy",
            f"The parameters of {fit.request.residual_text} have run to the edge of their range, where their errors "
            "mean little. Choose a simpler structure.",
        )
    if vanished := vanished_dispersion(fit):
        yield Finding(
            "accuracy",
            f"The random effects fit the rows almost exactly, so {vanished} has run to the edge of its range, where "
            "its error means little. Drop the term with an effect for each row.",
        )
    for name, grouping in fit.spec.groupings.items():
        if grouping.size < 5:
            yield Finding(
                "few levels",
                f"{name!r} has only {grouping.size} levels, so its variance is poorly known. Consider a fixed effect.",
            )
