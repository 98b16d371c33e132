"""Where a fit has run to a limit of its family, or of its censoring."""

from collections.abc import Iterator

import numpy as np

from mixedglm._checks import listing
from mixedglm.families.base import Family
from mixedglm.families.links import LINKS
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import family_of
from mixedglm.formula.censoring import bounds_of, censoring_of
from mixedglm.formula.design import Design
from mixedglm.inference.prediction.fitted import distribution, fitted_distribution


def family_findings(fit: Fit) -> Iterator[tuple[str, str]]:
    """The kind and the message of each."""
    if type(family_of(fit.request)).doubts is not Family.doubts:
        yield from (("accuracy", message) for message in _doubts(fit))
    if censoring_of(fit.spec) and not LINKS[fit.request.link].is_unitless:
        yield from _censored_throughout(fit)
    if censoring_of(fit.spec) and fit.spec.random and fit.settings.approx == "laplace" and fit.converged:
        yield from _loosely_bounded(fit)


def _doubts(fit: Fit) -> list[str]:
    with np.errstate(all="ignore"):
        if fit.has_rows:
            fitted = fitted_distribution(fit, "Diagnosis")
        else:
            # Without rows there are no means, which leaves the doubts about a family's constants.
            unknown = {name: np.full(1, np.nan) for name in fit.spec.parts}
            fitted = distribution(fit, Design(fit.spec, fit.design.table), unknown)
        return fitted.family.doubts(fitted.moments)


def _censored_throughout(fit: Fit) -> Iterator[tuple[str, str]]:
    """Separation under a link with a unit. The coordinates are then in that unit, and of orthonormal columns."""
    part, point = fit.likelihood.layout.slices["mean"], fit.point
    block = fit.likelihood.as_searched(fit.likelihood.coefficient_curvature(point), point.x)[part, part]
    if not np.isfinite(block).all():
        return
    sizes, axes = np.linalg.eigh(block)
    directions = fit.likelihood.layout.blocks["mean"].jacobian(point.x[part]) @ axes[:, np.abs(sizes) < 1e-4]
    if directions.size:
        reach = np.abs(fit.likelihood.extremes("mean", np.eye(len(directions)))).max(0)
        influence = np.abs(directions) * reach[:, None]
        terms = np.array(fit.spec.parts["mean"].column_terms)[(influence > 0.01 * influence.max(0)).any(1)]
        yield (
            "separation",
            f"The term {listing(dict.fromkeys(terms))} picks out rows that are all censored on one side, so its "
            "estimate is not finite and Wald errors mean nothing. Merge levels or drop it, or pass fe_prior.",
        )


def _loosely_bounded(fit: Fit) -> Iterator[tuple[str, str]]:
    """Where sigma is small beside the uncertainty in a censored row's effects, its likelihood is a step, not a peak."""
    design, fitted, bounds = fit.design, fitted_distribution(fit, "Diagnosis"), bounds_of(fit.design)
    assert bounds is not None
    slope = np.ones(design.size) * fitted.link.on_scale(fitted.predictors["mean"], fitted.family.scale)[1]
    variances = fit.likelihood.effect_errors(fit.point, design, {"mean": slope})[0]
    is_loose = (bounds.low < bounds.high) & (variances > (2 * fitted.moments.dispersion) ** 2)
    if is_loose.mean() > 0.1:
        yield (
            "accuracy",
            f"In {is_loose.sum():,} censored rows the random effects are far less certain than sigma, so the Laplace "
            "approximation is poor. Use nagq= if there is one grouping factor, or check it with importance_sampling.",
        )
