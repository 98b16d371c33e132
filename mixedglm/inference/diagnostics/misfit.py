"""What the tests of residuals say about a model, and what to try. Only `diagnose` asks for this."""

from collections.abc import Iterator

from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.generalized import family_of
from mixedglm.inference.diagnostics.diagnosis import Finding, immediate_findings
from mixedglm.inference.diagnostics.residual_tests import MOST_ROWS, Outcome, residual_tests
from mixedglm.inference.diagnostics.residuals import has_uniform_residuals

LEVEL, SEED = 0.01, 0
_WIDER = {
    "poisson": "family='nbinom2' or 'nbinom1'",
    "truncated_poisson": "family='truncated_nbinom2'",
    "binomial": "family='betabinomial'",
    "exponential": "family='gamma'",
}
_NARROWER = {"poisson": "quasipoisson", "binomial": "quasibinomial", "exponential": "gamma"}


@memoized
def residual_findings(fit: Fit) -> list[Finding]:
    if not has_uniform_residuals(fit):
        return []
    if any(finding.kind in ("convergence", "separation") for finding in immediate_findings(fit)):
        return []
    tests = residual_tests(fit, SEED).items()
    failed = {name: test for name, test in tests if test.pvalue < LEVEL and _matters(fit, name, test)}
    return list(_findings(fit, failed))


def _matters(fit: Fit, name: str, test: Outcome) -> bool:
    """With enough rows every model fails every test, so a departure must also be of some size."""
    if name == "zeros":
        return abs(test.estimate - test.expected) > 0.05 * min(test.expected, min(fit.nobs, MOST_ROWS) - test.expected)
    if name == "uniformity":
        return test.estimate > 0.02
    return abs(test.estimate - test.expected) > (0.1 if name == "dispersion" else 0.05)


def _evidence(test: Outcome) -> str:
    return "p < 0.0001" if test.pvalue < 1e-4 else f"p = {test.pvalue:.4f}"


def _findings(fit: Fit, failed: dict[str, Outcome]) -> Iterator[Finding]:
    if "dispersion" in failed:
        yield Finding("dispersion", _dispersion(fit, failed["dispersion"]))
    if "zeros" in failed:
        yield Finding("zeros", _zeros(fit, failed["zeros"], failed.get("dispersion")))
    if "curvature" in failed:
        remedy = "a transformed response" if fit.kind.has_gaussian_errors else "another link"
        yield Finding(
            "curvature",
            f"Curvature: the residuals bend with the fitted values ({_evidence(failed['curvature'])}). Try a spline, "
            f"an interaction or {remedy}; plot_residuals_against shows each predictor.",
        )
    # A wrong dispersion or number of zeros fails the remaining tests too, and is their likelier cause.
    if "dispersion" in failed or "zeros" in failed:
        return
    if "spread" in failed:
        remedy = "another family" + ", or disp=" * (family_of(fit.request).dispersion is not None)
        if fit.kind.has_gaussian_errors:
            remedy = "a transformed response, residual='diag(...)' or the gamma family"
        yield Finding(
            "spread",
            f"Unequal spread: the residuals {'widen' if failed['spread'].estimate > 0 else 'narrow'} as the fitted "
            f"values grow, beyond what the model allows ({_evidence(failed['spread'])}). Try {remedy}.",
        )
    if "uniformity" in failed:
        yield Finding(
            "uniformity",
            f"The residuals do not follow the {fit.request.family} family ({_evidence(failed['uniformity'])}). "
            "Look at plot_diagnostics for skew or outliers, and try another family or a transformed response.",
        )


def _dispersion(fit: Fit, test: Outcome) -> str:
    family, call = fit.request.family, "glmm with " * fit.kind.effects.is_multiplicative
    found = f"the variance is about {test.estimate:.2f} times what the {family} model allows ({_evidence(test)})"
    if test.estimate < 1:
        # A quasi-likelihood has no zero part.
        is_known = family in _NARROWER and "zi" not in fit.spec.parts
        remedy = f"{call}family={_NARROWER[family]!r}" if is_known else "another family"
        return f"Underdispersion: {found}, so standard errors may be too large. Try {remedy}."
    remedy = call + _WIDER.get(family, "another family")
    return (
        f"Overdispersion: {found}, so standard errors may be too small. Try {remedy}, or look for outliers and for "
        "a missing predictor or random effect."
    )


def _zeros(fit: Fit, test: Outcome, dispersion: Outcome | None) -> str:
    sample = f" in a sample of {MOST_ROWS:,} rows" * (fit.nobs > MOST_ROWS)
    found = f"{test.estimate:,.0f}{sample}, where the model expects {test.expected:,.1f} ({_evidence(test)})"
    if test.estimate < test.expected:
        remedy = "a truncated family, with zi='1' if there are any zeros"
        is_count = family_of(fit.request).support.whole and not family_of(fit.request).has_trials
        return f"Too few zeros: {found}. Try {remedy if is_count else 'another family'}."
    remedy = "predictors in zi" if "zi" in fit.spec.parts else "zi='1'"
    if fit.kind.effects.is_multiplicative:
        remedy = f"glmm with {remedy}"
    if dispersion and dispersion.estimate > 1:
        return f"Excess zeros: {found}. Overdispersion alone can cause them; if they outlast its remedy, try {remedy}."
    return f"Excess zeros: {found}. Try {remedy}."
