"""Denominator degrees of freedom for contrasts of the fixed effects."""

from itertools import pairwise

import numpy as np

from mixedglm._checks import listing
from mixedglm._codes import parents
from mixedglm._columns import Columns, SparseColumns, by_pieces, combined, quadratic_forms
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.likelihood import Sensitivity
from mixedglm.fitting.settings import KENWARD_ROGER
from mixedglm.formula.design import Design
from mixedglm.inference.covariance.estimates import coefficient_covariance, information, kenward_roger_parts
from mixedglm.inference.covariance.sandwich import BIAS_REDUCED, bias_reduced, covariance_root
from mixedglm.inference.hypotheses.between_within import between_and_within, constant_within, free_directions
from mixedglm.inference.hypotheses.constant import spanned_constant

METHODS = ("satterthwaite", *KENWARD_ROGER, "containment", "between-within", None)
_COUNTED = ("containment", "between-within")
_NAMES = {
    "satterthwaite": "Satterthwaite",
    "kenward-roger": "Kenward-Roger",
    "kenward-roger-sas": "Kenward-Roger (SAS)",
    "kenward-roger-linear": "Kenward-Roger (linear)",
}


def nested_factors(design: Design) -> list[Array] | None:
    """The codes of the grouping factors, outermost first, or None if some are crossed."""
    if design.spec.related:
        return None
    chain = sorted(design.codes.values(), key=np.max)
    return chain if all(parents(b, b.max() + 1, a) is not None for a, b in pairwise(chain)) else None


def check_containment(design: Design) -> None:
    if not len(design.y):
        raise ValueError("ddf='containment' needs the rows of the data, which this model does not hold.")
    design.spec.require_independent_levels("ddf='containment'", "Use Satterthwaite.")
    if nested_factors(design) is None:
        raise ValueError(
            f"Containment needs nested factors, but {listing(design.codes)} are crossed. Use Satterthwaite."
        )


@memoized
def column_degrees(fit: Fit) -> Array:
    """For the methods that give each coefficient a count: clusters less one, or nlme's containment."""
    design, settings = fit.design, fit.settings
    if settings.clusters is not None and settings.ddf != "containment":
        return np.full(fit.fixed, float(settings.clusters.max()))
    chain, columns = nested_factors(design) or [], np.asarray(design.columns["mean"])
    stratum = np.zeros(len(columns), np.intp)
    for codes in chain:
        typical = np.zeros((len(columns), codes.max() + 1))
        typical[:, codes] = columns
        stratum += np.abs(columns - typical[:, codes]).max(1) > 1e-9 * np.ptp(columns, axis=1)
    constant = np.ptp(columns, axis=1) == 0
    degrees = np.diff([0, *(codes.max() + 1 for codes in chain), fit.nobs]) - np.bincount(
        stratum, minlength=len(chain) + 1
    )
    for row in settings.constraints.on(fit.names[: fit.fixed])[0]:
        degrees[stratum[row != 0].max()] += 1
    if not constant.any():
        degrees[1:] += 1
    result = np.where(constant, degrees.max(), degrees[stratum]).astype(float)
    return np.where(result > 0, result, np.nan)


@memoized
def strata(fit: Fit) -> list[tuple[Array, float]]:
    """Counted degrees without regard to coding. For each stratum, outermost first: the fixed effects that are constant
    within its groups, as orthonormal directions among the conditioned columns, and its degrees of freedom."""
    basis = fit.spec.parts["mean"].basis.matrix
    if not fit.has_rows:
        # A file that was saved without strata still tells of the constant.
        level = np.linalg.solve(basis, spanned_constant(fit))[:, None]
        groups = min([fit.nobs, *(grouping.size for grouping in fit.spec.groupings.values())])
        return [(level / np.linalg.norm(level), float(np.minimum(column_degrees(fit).min(), groups - 1)))]
    if fit.settings.ddf == "between-within":
        found = between_and_within(fit)
    else:
        free, found, used = free_directions(fit), [], 0.0
        for codes in nested_factors(fit.design) or []:
            constant = constant_within(fit, free, codes)
            found.append((constant, codes.max() + 1 - constant.shape[1] - used))
            used += found[-1][1]
        found.append((free, fit.nobs - fit.estimated_fixed - used))
    return [(directions, float(degrees) if degrees > 0 else np.nan) for directions, degrees in found]


@memoized
def satterthwaite_parts(fit: Fit) -> Sensitivity:
    return fit.likelihood.satterthwaite(fit.point, information(fit).covariance[fit.fixed :, fit.fixed :])


def method(fit: Fit) -> str | None:
    """One of "satterthwaite", "kenward-roger" in any form, "CR2" for CR3 too, "count" and None."""
    ddf, cov_type = fit.settings.ddf, fit.settings.cov_type
    if ddf is None or (ddf not in _COUNTED and cov_type == "nonrobust"):
        return "kenward-roger" if fit.settings.is_kenward_roger else ddf
    return "CR2" if cov_type in BIAS_REDUCED and ddf not in _COUNTED else "count"


def method_name(fit: Fit) -> str:
    """As a report calls it. The fit must have a method."""
    ddf, how = fit.settings.ddf, method(fit)
    if how != "count":
        return "Bell-McCaffrey" if how == "CR2" else _NAMES[ddf or ""]
    if ddf == "between-within":
        return ddf
    if fit.settings.cov_type.startswith("CR") and ddf != "containment":
        return "clusters - 1"
    return "containment" if fit.spec.random else "residual"


def _sensitivity(fit: Fit) -> Sensitivity:
    return kenward_roger_parts(fit)[0] if method(fit) == "kenward-roger" else satterthwaite_parts(fit)


def matched_degrees(sensitivity: Sensitivity, rows: Array) -> Array:
    """The chi-square that has the mean and variance of each row's estimated variance. Leading axes count fits."""
    variance, rows = np.sum(rows @ sensitivity.covariance * rows, axis=-1), rows[..., None, :, :]
    return _chi_square(sensitivity, variance, np.sum(rows @ sensitivity.derivatives * rows, axis=-1))


def _chi_square(sensitivity: Sensitivity, variance: Array, rates: Array) -> Array:
    """Its degrees of freedom, from each variance and its (θ, variances) derivatives."""
    with np.errstate(divide="ignore", invalid="ignore"):
        derivatives = rates / variance[..., None, :]
        return 2 / np.sum(sensitivity.theta_covariance @ derivatives * derivatives, axis=-2)


def contrast_degrees(fit: Fit, contrasts: Array) -> Array:
    """For each row of weights on the parameters. It is infinite for one that involves more than fixed effects."""
    degrees, how = np.full(len(contrasts), np.inf), method(fit)
    own = ~contrasts[:, fit.fixed :].any(1) & contrasts.any(1)
    if fit.settings.constraints and own.any():
        delta = coefficient_covariance(fit)
        own &= ~delta.is_determined(contrasts[:, : fit.fixed] @ np.eye(fit.fixed, len(delta.basis)))
    if how is None or not own.any():
        return degrees
    weights = contrasts[own, : fit.fixed]
    if fit.settings.ddf == "between-within":
        degrees[own] = _by_stratum(fit, weights, degrees[own])
    elif how == "count":
        degrees[own] = np.where(weights != 0, column_degrees(fit), np.inf).min(1)
    elif how == "CR2":
        degrees[own] = [bias_reduced(fit).degrees(row[None]) for row in weights @ coefficient_covariance(fit).basis]
    else:
        degrees[own] = matched_degrees(_sensitivity(fit), weights @ coefficient_covariance(fit).basis)
    return degrees


def _has_strata(fit: Fit) -> bool:
    return method(fit) == "count" and method_name(fit) == "containment" and bool(spanned_constant(fit).any())


def _stratum_degrees(fit: Fit, contrasts: Array) -> Array:
    return _by_stratum(fit, contrasts[:, : fit.fixed], contrast_degrees(fit, contrasts))


def _by_stratum(fit: Fit, weights: Array, degrees: Array) -> Array:
    """Those of the outermost stratum that each row of weights involves, and `degrees` if it involves none."""
    rows = weights @ fit.spec.parts["mean"].basis.matrix
    for directions, own in reversed(strata(fit)):
        degrees[np.linalg.norm(rows @ directions, axis=1) > 1e-7 * np.linalg.norm(rows, axis=1)] = own
    return degrees


def mean_degrees(fit: Fit, contrasts: Array) -> Array:
    """`contrast_degrees` for means and their differences, as rows of weights on the fixed effects or all parameters.

    Containment gives the intercept the innermost degrees of freedom, but the overall level varies between the
    outermost groups. A contrast that involves it gets the fewest of any stratum with fixed effects.
    """
    degrees = contrast_degrees(fit, contrasts)
    if not _has_strata(fit):
        return degrees
    weights, constant, basis = contrasts[:, : fit.fixed], spanned_constant(fit), fit.spec.parts["mean"].basis.matrix
    added = np.diff([0, *(directions.shape[1] for directions, _ in strata(fit))])
    fewest = np.min([own for (_, own), count in zip(strata(fit), added) if count])
    has_level = np.abs(weights @ constant) > np.minimum(1e-7 * np.linalg.norm(weights @ basis, axis=1), 0.5)
    own = np.where(has_level, fewest, np.minimum(degrees, _stratum_degrees(fit, contrasts)))
    return np.where(contrasts[:, fit.fixed :].any(1), degrees, own)


def row_degrees(fit: Fit, columns: Columns) -> Array:
    """`mean_degrees` for the predictions of rows with these (coefficients, rows) columns."""
    if (
        not isinstance(columns, SparseColumns)
        or method(fit) not in ("satterthwaite", "kenward-roger")
        or fit.settings.constraints
    ):
        return np.concatenate([mean_degrees(fit, piece) for piece in by_pieces(columns)])
    sensitivity, rows = _sensitivity(fit), combined(coefficient_covariance(fit).basis.T, columns)
    variance, *rates = (quadratic_forms(matrix, rows) for matrix in (sensitivity.covariance, *sensitivity.derivatives))
    return np.where(variance == 0, np.inf, _chi_square(sensitivity, variance, np.array(rates)))


def joint_degrees(fit: Fit, contrasts: Array, canonical: bool = False) -> tuple[float, float]:
    """The denominator degrees of freedom of an F test of independent rows, and the factor on its statistic."""
    how, size = method(fit), len(contrasts)
    if canonical and _has_strata(fit):
        return float(_stratum_degrees(fit, contrasts).min()), 1.0
    if how in (None, "count") or size == 1 or contrasts[:, fit.fixed :].any():
        return np.inf if contrasts[:, fit.fixed :].any() else float(contrast_degrees(fit, contrasts).min()), 1.0
    rows = contrasts[:, : fit.fixed] @ coefficient_covariance(fit).basis
    if how == "CR2":
        wishart = bias_reduced(fit).degrees(rows)
        return (wishart - size + 1, (wishart - size + 1) / wishart) if wishart > size - 1 else (np.nan, np.nan)
    sensitivity = _sensitivity(fit)
    rows = uncorrelated_rows(fit, contrasts, rows, sensitivity.covariance, canonical)
    if how == "kenward-roger":
        return _kenward_roger(rows @ sensitivity.derivatives @ rows.T, sensitivity.theta_covariance)
    return float(combined_degrees(matched_degrees(sensitivity, rows))), 1.0


def uncorrelated_rows(fit: Fit, contrasts: Array, rows: Array, covariance: Array, canonical: bool) -> Array:
    """The principal axes of `rows`, with variance one. Leading axes of `covariance` count fits."""
    rows = rows if canonical else _in_like_units(fit, contrasts, rows, covariance)
    rows = np.linalg.svd(rows @ covariance_root(covariance), full_matrices=False)[0].swapaxes(-1, -2) @ rows
    return rows / np.sqrt(np.sum(rows @ covariance * rows, axis=-1))[..., None]


def combined_degrees(degrees: Array) -> Array:
    """Fai and Cornelius's (1996) match of an F's mean, from the degrees of uncorrelated t tests on the last axis."""
    least = degrees.min(-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = np.sum(degrees / (degrees - 2), axis=-1)
        matched = np.where(least <= 2, 2, 2 * mean / (mean - degrees.shape[-1]))
        return np.where(np.ptp(degrees, axis=-1) < 1e-4 * least, degrees.mean(-1), matched)


def _in_like_units(fit: Fit, contrasts: Array, rows: Array, covariance: Array) -> Array:
    """Satterthwaite's F depends on the rows' relative sizes. Rows that involve different terms have no common unit."""
    terms = np.array(fit.spec.parts["mean"].column_terms)
    kinds = np.array([str(sorted(set(terms[np.abs(row) > 0]))) for row in contrasts[:, : fit.fixed]])
    alike = kinds == kinds[:, None]
    variances = np.sum(rows @ covariance * rows, axis=-1)
    return rows / np.sqrt(variances @ alike / alike.sum(0))[..., None]


def _kenward_roger(derivatives: Array, theta_covariance: Array) -> tuple[float, float]:
    """Kenward and Roger's (1997) moment match, for contrasts whose covariance is the identity."""
    q, traces, flat = (
        derivatives.shape[1],
        np.einsum("aii->a", derivatives),
        derivatives.reshape(len(theta_covariance), -1),
    )
    a1, a2 = traces @ theta_covariance @ traces, np.sum(theta_covariance * (flat @ flat.T))
    if abs(a1 - q * a2) < 1e-6 * a1:
        return float(2 * q / a2), 1.0
    b, g = (a1 + 6 * a2) / (2 * q), ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
    ratio = (1 - a2 / q) ** 2 * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
    degrees = 4 + (q + 2) / (ratio - 1)
    factor = degrees * (1 - a2 / q) / (degrees - 2)
    return (float(degrees), float(factor)) if degrees > 0 and factor > 0 else (np.nan, np.nan)


def keep_degrees(fit: Fit) -> None:
    """Compute now what the fit's method will need once its rows are gone."""
    spanned_constant(fit)
    mean_degrees(fit, np.eye(fit.fixed))
