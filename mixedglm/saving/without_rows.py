"""What a fit needs once its rows are gone: how that is computed beforehand, and its part of the saved document."""

from collections.abc import Callable
from typing import Any

from mixedglm._types import Array
from mixedglm.fitting.fit import Fit, spherical_mode
from mixedglm.fitting.likelihood import Sensitivity
from mixedglm.inference.covariance import estimates, sandwich
from mixedglm.inference.diagnostics import criteria, diagnosis, explained, misfit
from mixedglm.inference.hypotheses import constant, ddf
from mixedglm.inference.prediction import effects, fitted, predictors, response_scale
from mixedglm.saving.codecs import VALUE, Codec, Many, Named, Pair, Record, UnknownKey
from mixedglm.saving.schema import COLUMN

_COVARIANCE = Record(
    estimates.DeltaCovariance, basis="jacobian", covariance="in optimiser coordinates", projector="onto free directions"
)
_INFORMATION = Record(estimates.Information, covariance="inverse", flat="flat parameters", is_definite="definite")
_SENSITIVITY = Record(
    Sensitivity,
    covariance="covariance of the fixed effects",
    derivatives="its derivatives",
    theta_covariance="covariance of the variance parameters",
)
_CR2 = Record(sandwich.BiasReduced, covariance="covariance", own="within clusters", shared="between clusters")
_FINDINGS = Many(Record(diagnosis.Finding, kind="kind", message="message"), list)
_GRID = Record(
    predictors.Reference,
    values=("values", Named(COLUMN)),
    spreads=("standard deviations", Named(VALUE)),
    offset="mean offset",
)

# For each key, the memoized function whose result it holds. One that is not here is not saved.
DERIVED: dict[str, tuple[Callable[[Fit], Any], Codec]] = {
    "information": (estimates.information, _INFORMATION),
    "covariance of the coefficients": (estimates.coefficient_covariance, _COVARIANCE),
    "covariance of the parameters": (estimates.parameter_covariance, _COVARIANCE),
    "Satterthwaite": (ddf.satterthwaite_parts, _SENSITIVITY),
    "Kenward-Roger": (estimates.kenward_roger_parts, Pair(("unadjusted", _SENSITIVITY), ("adjusted", VALUE))),
    "doubt of Kenward-Roger": (estimates.kenward_roger_doubt, VALUE),
    "CR2": (sandwich.bias_reduced, _CR2),
    "df of each coefficient": (ddf.column_degrees, VALUE),
    "error strata": (ddf.strata, Many(Pair(("directions", VALUE), ("df", VALUE)), list)),
    "coefficients of the constant": (constant.spanned_constant, VALUE),
    "findings": (diagnosis.immediate_findings, _FINDINGS),
    "findings from residuals": (misfit.residual_findings, _FINDINGS),
    "reference grid": (predictors.reference, _GRID),
    "nested fixed factors": (predictors.nesting, VALUE),
    "reference grid of all parts": (predictors.whole_reference, _GRID),
    "nested factors of all parts": (predictors.whole_nesting, VALUE),
    "range of each response": (response_scale.response_ranges, Named(VALUE)),
    "mode": (spherical_mode, Many(VALUE, list)),
    "ranef": (effects.predicted_effects, Many(VALUE, list)),
    "conditional covariances": (effects.effect_covariances, Named(VALUE)),
    "roots of the covariances": (effects.term_roots, Many(VALUE, list)),
    "deviance": (fitted.deviance, VALUE),
    "caic": (criteria.conditional_aic, VALUE),
    "variance components of R2": (explained.variance_shares, VALUE),
}


def without_rows(fit: Fit) -> Fit:
    """First compute all that a summary, a test or a prediction will ask for."""
    if not fit.has_likelihood:
        return fit.without_rows()
    wanted: list[Callable[[Fit], Any]] = [
        estimates.parameter_covariance,
        estimates.coefficient_covariance,
        ddf.keep_degrees,
        diagnosis.findings,
        predictors.reference,
        predictors.nesting,
        response_scale.response_ranges,
        *[predictors.whole_reference, predictors.whole_nesting] * (len(fit.spec.parts) > 1),
        effects.predicted_effects,
        effects.effect_covariances,
        effects.term_roots,
        fitted.deviance,
    ]
    if fit.kind.is_linear:
        wanted.append(criteria.keep_conditional_aic)
    if fit.kind.is_linear and fit.has_rows:
        wanted.append(explained.variance_shares)
    if ddf.method(fit) == "kenward-roger":
        wanted.append(ddf.satterthwaite_parts)
    for compute in wanted:
        compute(fit)
    return fit.without_rows()


def write_derived(fit: Fit, arrays: list[Array]) -> dict[str, Any]:
    """A fit with rows computes all this again. It keeps only its mode, since a new search might find another."""
    if not fit.has_rows:
        return write_memo(fit.memo, arrays)
    has_mode = fit.spec.random and not fit.kind.is_linear and not fit.is_quasi
    return write_memo({spherical_mode.__name__: spherical_mode(fit)} if has_mode else {}, arrays)


def write_memo(memo: dict[str, Any], arrays: list[Array]) -> dict[str, Any]:
    return {
        key: codec.write(memo[function.__name__], arrays)
        for key, (function, codec) in DERIVED.items()
        if function.__name__ in memo
    }


def read_derived(saved: dict[str, Any], arrays: list[Array]) -> dict[str, Any]:
    """A fit's `memo`."""
    for key in saved.keys() - DERIVED.keys():
        raise UnknownKey(key)
    return {DERIVED[key][0].__name__: DERIVED[key][1].read(item, arrays) for key, item in saved.items()}
