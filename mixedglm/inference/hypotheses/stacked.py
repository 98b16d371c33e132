"""The Wald test of one term or contrast in many fits of one design, with the fits as an array axis."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mixedglm._checks import listing, one_of, suggestion
from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, silenced
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.likelihood import Sensitivity
from mixedglm.fitting.many import Extra, Fits
from mixedglm.fitting.settings import Settings
from mixedglm.inference.covariance.estimates import DeltaCovariance
from mixedglm.inference.hypotheses import ddf, wald
from mixedglm.inference.hypotheses.anova import TYPES, term_hypotheses, term_names


class Hypothesis(NamedTuple):
    """`contrasts` @ parameters = `nulls`. `canonical` is as for `joint_test`."""

    contrasts: Array
    nulls: Array
    is_term: bool = False
    canonical: bool = False


class Tests(NamedTuple):
    """A value for each fit, NaN where there is no test.

    `statistic` is F or chi-square, as `anova` gives it for a term and `wald_test` for a contrast. A hypothesis of one
    row also has that row's `estimate` and standard `error`.
    """

    statistic: Array
    num_df: Array
    den_df: Array
    pvalue: Array
    estimate: Array
    error: Array


def no_tests(count: int) -> Array:
    """Room for the members of `Tests`."""
    return np.full((len(Tests._fields), count), np.nan)


def is_stackable(settings: Settings) -> bool:
    """Whether the extras of `estimate_many` hold all that a test needs."""
    return settings.cov_type == "nonrobust" and not settings.is_kenward_roger and not settings.constraints


def extras_for(settings: Settings) -> list[Extra]:
    """What `stacked_test` needs `estimate_many` to give."""
    if not is_stackable(settings):
        return []
    return ["covariance", "satterthwaite"] if settings.ddf == "satterthwaite" else ["covariance"]


def read_hypothesis(fit: Fit, given: Any, typ: int | str = 3) -> Hypothesis:
    """From the name of a term, as `anova` tests it, or else from what `wald_test` takes."""
    one_of("typ", typ, TYPES)
    if isinstance(given, Hypothesis):
        return given
    terms = term_names(fit)
    if isinstance(given, str):
        parts = sorted(part.strip() for part in given.split(":"))
        if term := next((name for name in terms if sorted(name.split(":")) == parts), None):
            ((_, contrasts),) = term_hypotheses(fit, TYPES[typ], term)
            return Hypothesis(contrasts, np.zeros(len(contrasts)), True, TYPES[typ] > 1)
    try:
        contrasts, nulls = wald.hypotheses(fit, given)
    except ValueError as error:
        if not isinstance(given, str) or not terms:
            raise
        raise ValueError(f"{error} The terms are {listing(terms, 12)}.{suggestion(given, terms)}") from None
    if TYPES[typ] != 3:
        raise ValueError(f"typ applies to a term, one of {listing(terms, 12)}, and not to a contrast.")
    for parameter, weights in zip(fit.parameters, contrasts.T):
        if weights.any() and not parameter.is_coefficient:
            raise ValueError(f"{parameter.name} is no coefficient. Test it in a single fit, by lrtest or profile.")
    if not contrasts.any():
        raise ValueError("The hypothesis involves no parameter.")
    return Hypothesis(contrasts, nulls)


def single_test(fit: Fit, hypothesis: Hypothesis) -> Array:
    """The members of `Tests` for one fit."""
    contrasts, found = hypothesis.contrasts, no_tests(1)[:, 0]
    if not len(contrasts) or (contrasts.any(0) & fit.on_boundary).any():
        return found
    test = wald.joint_test(fit, contrasts, hypothesis.nulls, canonical=hypothesis.canonical)
    found[:4] = _reported(fit, hypothesis, np.array(test.chi2), test.num_df, test.den_df, test.statistic)
    if len(contrasts) == 1:
        found[4:] = np.ravel(wald.contrast_table(fit, contrasts)[:2])
    return found


def _reported(fit: Fit, hypothesis: Hypothesis, chi2: Array, size: int, degrees: Any, statistic: Any) -> Array:
    if hypothesis.is_term and not fit.kind.is_linear:
        degrees = np.inf
    degrees = np.broadcast_to(degrees, chi2.shape)
    is_chi2, pvalue = np.isinf(degrees), np.empty(chi2.shape)
    pvalue[is_chi2] = special.chdtrc(size, chi2[is_chi2])
    pvalue[~is_chi2] = special.fdtrc(size, degrees[~is_chi2], np.asarray(statistic)[~is_chi2])
    if not (hypothesis.is_term and fit.kind.is_linear):
        statistic = np.where(is_chi2, chi2, statistic)
    return np.array([statistic, np.full(chi2.shape, size), degrees, pvalue])


def _one_of(fits: Fits, at: int, memo: dict[str, Any], nobs: int) -> Fit:
    """One of the fits, which takes what a test needs from the stack and so needs no likelihood."""
    assert fits.covariance is not None
    found = (fits.values[at], fits.on_boundary[at], fits.x[at], float(fits.llf[at]), nobs, True, 0)
    fit = Fit(fits.design, fits.settings, fits.parameters, *found, memo=dict(memo))
    fit.memo["coefficient_covariance"] = DeltaCovariance(fits.basis, fits.covariance[at])
    if fits.sensitivity is not None:
        fit.memo["satterthwaite_parts"] = _sensitivity_at(fits.sensitivity, at)
    return fit


def _sensitivity_at(whole: Sensitivity, at: Any) -> Sensitivity:
    return Sensitivity(whole.covariance[at], whole.derivatives[at], whole.theta_covariance[at])


def stacked_test(fits: Fits, given: Any, typ: int | str = 3, like: Fit | None = None) -> Tests:
    """Test a term or a contrast in each of `fits`, which should have the `extras_for` their settings.

    Without them, the fits are tested one by one. Where `fits` have lost their rows, `like` is one of them that has
    kept the degrees of freedom which the design alone determines.
    """
    found, fitted = no_tests(len(fits)), np.flatnonzero(fits.converged)
    if not len(fitted):
        return Tests(*found)
    lacks_degrees = fits.settings.ddf == "satterthwaite" and fits.sensitivity is None
    is_stacked = is_stackable(fits.settings) and fits.covariance is not None and not lacks_degrees
    memo, nobs = (like.memo, like.nobs) if like else ({}, fits.design.size)

    def one(at: int) -> Fit:
        return _one_of(fits, at, memo, nobs) if is_stacked else fits.fit(at)

    first = one(fitted[0])
    hypothesis = read_hypothesis(first, given, typ)
    # Terms of types 1 and 2 are adjusted for others by each fit's own covariance.
    if is_stacked and TYPES[typ] == 3:
        if len(hypothesis.contrasts):
            _test_together(fits, first, hypothesis, found)
        return Tests(*found)
    with silenced(InferenceWarning):
        for at in fitted.tolist():
            fit = one(at)
            found[:, at] = single_test(fit, hypothesis if TYPES[typ] == 3 else read_hypothesis(fit, given, typ))
    return Tests(*found)


def _test_together(fits: Fits, first: Fit, hypothesis: Hypothesis, found: Array) -> None:
    """Fill `found` with what `joint_test` gives for each fit."""
    assert fits.covariance is not None
    contrasts, nulls, used = hypothesis.contrasts, hypothesis.nulls, hypothesis.contrasts.any(0)
    rows = contrasts[:, : len(fits.basis)] @ fits.basis
    keep = wald.independent_rows(rows)
    if len(keep) < len(rows) and nulls.any():
        wald.check_consistent(rows, nulls, keep)
    contrasts, nulls, rows, size = contrasts[keep], nulls[keep], rows[keep], len(keep)
    axes, upper = np.linalg.qr(rows.T)
    variance = axes.T @ fits.covariance @ axes
    sd = np.sqrt(np.maximum(np.einsum("...ii->...i", variance), 0))
    valid = fits.converged & ~fits.on_boundary[:, used].any(1) & np.isfinite(variance).all((1, 2)) & sd.all(1)
    at = np.flatnonzero(valid)
    if size > 1:
        at = at[np.linalg.eigvalsh(variance[at] / sd[at, None] / sd[at, :, None])[:, 0] >= 1e-13]
    estimates = fits.values[at][:, used] @ contrasts[:, used].T
    differences = np.linalg.solve(upper.T, (estimates - nulls).T).T
    chi2 = np.sum(differences * np.linalg.solve(variance[at], differences[..., None])[..., 0], axis=1)
    if fits.settings.ddf == "satterthwaite":
        assert fits.sensitivity is not None
        sensitivity, own = _sensitivity_at(fits.sensitivity, at), rows
        if size > 1:
            own = ddf.uncorrelated_rows(first, contrasts, rows, sensitivity.covariance, hypothesis.canonical)
        each = ddf.matched_degrees(sensitivity, own)
        degrees: Any = each[:, 0] if size == 1 else ddf.combined_degrees(each)
    else:
        degrees = ddf.joint_degrees(first, contrasts, hypothesis.canonical)[0]
    found[:4, at] = _reported(first, hypothesis, chi2, size, degrees, chi2 / size)
    if len(hypothesis.contrasts) == 1:
        found[4:, at] = estimates[:, 0], sd[at, 0] * abs(upper[0, 0])
