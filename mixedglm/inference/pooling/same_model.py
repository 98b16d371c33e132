"""Whether fits are of one model, so that their parameters mean the same."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mixedglm._checks import listing
from mixedglm.fitting.fit import Fit
from mixedglm.formula.matrix import Factor
from mixedglm.formula.parse import bar_text


def _factors(fit: Fit) -> dict[str, Factor]:
    """The variables that have coefficients or random effects, and the responses."""
    matrices = [part.matrix for part in fit.spec.parts.values()] + [term.matrix for term in fit.spec.random]
    labels = [label for matrix in matrices for product in matrix.products for label, _ in product]
    labels += [response.label for response in fit.request.responses]
    return {label: fit.spec.factors[label] for label in labels if label in fit.spec.factors}


def _description(fit: Fit) -> dict[str, Any]:
    """What must agree, under the words that an error uses for it."""
    request, settings, spec = fit.request, fit.settings, fit.spec
    offsets = [offset for side in request.sides.values() for offset in side.offsets]
    return {
        "kind of model": request.kind,
        "response": request.response_name,
        "family": request.family,
        "link": request.link,
        "random terms": [bar_text(term.bar) for term in spec.random],
        "related levels": [
            f"{name}: {own!r}, of mean diagonal {own._levels.typical:.6g}" for name, own in request.cov.items()
        ],
        "residual structure": request.residual_text or None,
        "parameters": fit.names,
        "offsets": [offset.label for offset in (*offsets, request.offset) if offset],
        "exposure": request.exposure and request.exposure.label,
        "weights": request.weights and request.weights.label,
        "labels of the response": None if spec.response_levels is None else list(spec.response_levels),
        **{name: getattr(settings, name) for name in ("approx", "reml", "nagq", "ddf", "cov_type", "cov_prior")},
        "fe_prior": settings.fe_prior or None,
        "constraints": settings.constraints.describe(fit.names) or None,
        "number of observations": fit.nobs,
    }


def _equal(a: Any, b: Any) -> bool:
    """For what a transform has learnt: numbers to rounding, in any nesting of dicts."""
    if isinstance(a, Mapping) and isinstance(b, Mapping):
        return a.keys() == b.keys() and all(_equal(a[key], b[key]) for key in a)
    a, b = np.asarray(a), np.asarray(b)
    if a.shape == b.shape and a.dtype.kind == b.dtype.kind == "f":
        return np.allclose(a, b, rtol=1e-9, atol=1e-12, equal_nan=True)
    return np.array_equal(a, b)


def _contrast(ours: Any, theirs: Any) -> str:
    if not (isinstance(ours, list) and isinstance(theirs, list)):
        return f"{ours!r} and {theirs!r}"
    odd = [item for item in ours + theirs if (item in ours) != (item in theirs)]
    return f"only one has {listing(odd)}" if odd else "the order is not the same"


def check_same_model(fits: Sequence[Fit]) -> None:
    first, factors = _description(fits[0]), _factors(fits[0])
    for at, fit in enumerate(fits[1:], 1):
        problem = f"pool needs one model, fitted in one way to each imputed data set, but fits 0 and {at} differ in"
        for what, value in _description(fit).items():
            if value != first[what]:
                raise ValueError(f"{problem} their {what}: {_contrast(first[what], value)}.")
        for label, factor in _factors(fit).items():
            if not (_equal(factor.levels, factors[label].levels) and _equal(factor.contrast, factors[label].contrast)):
                raise ValueError(f"{problem} the levels or the contrasts of {label!r}.")


def relearnt_terms(fits: Sequence[Fit]) -> list[str]:
    """Terms such as `scale(x)`, whose centre or knots moved with the imputed values."""
    others = [_factors(fit) for fit in fits[1:]]
    return [
        label
        for label, factor in _factors(fits[0]).items()
        if not all(_equal(factor.state, other[label].state) for other in others)
    ]
