"""Whether one residual structure is a special case of another, as far as their forms tell."""

import numpy as np

from mixedglm._codes import parents
from mixedglm._types import Array
from mixedglm.covariance.residual import CORRELATIONS
from mixedglm.covariance.residual.base import distinct_rows
from mixedglm.formula.design import Design
from mixedglm.formula.residual import same_partition, variance_indicators
from mixedglm.formula.spans import express

# The structures that each contains, at the same times. A heterogeneous form contains what its plain one does.
_CONTAINS = {"toep": ("ar1", "arma"), "ad": ("ar1", "car1"), "ar1": ("car1",), "car1": ("exp",), "exp": ("car1",)}


def _is_coarser(coarse: Array | None, fine: Array | None) -> bool:
    """Whether the codes `fine` determine those of `coarse`. None stands for one level."""
    return coarse is None or (fine is not None and parents(fine, fine.max() + 1, coarse) is not None)


def lacks_variances(small: Design, large: Design) -> tuple[bool, list[str]]:
    """Whether the second cannot give the variances of the first; and the boundaries on which it does."""
    levels, boundaries = variance_indicators(large), []
    for term, own in zip(small.request.variance_functions, small.covariates):
        wider = [
            other.function
            for other, theirs in zip(large.request.variance_functions, large.covariates)
            if (other.function == term.function or (term.function, other.function) == ("power", "constpower"))
            and (other.covariate is None if term.covariate is None else np.array_equal(own.values, theirs.values))
            and _is_coarser(own.arms, theirs.arms)
        ]
        if wider and term.function not in wider:
            boundaries.append(f"const({term.label})")
        steps = distinct_rows(np.column_stack([own.values, own.values * 0 if own.arms is None else own.arms]))[1]
        if not wider and not any(_is_coarser(steps, codes) for codes in large.variance_codes):
            return True, []
    return express(variance_indicators(small), levels) is None, boundaries


def _form(design: Design) -> tuple[str, dict[str, float]]:
    """The name of the structure without its heterogeneity, and its options. AR(1) is an ARMA too."""
    bar = design.request.correlation
    assert bar is not None
    is_named_h = CORRELATIONS[bar.structure].is_heterogeneous and bar.structure.removesuffix("h") in CORRELATIONS
    name, options = bar.structure.removesuffix("h") if is_named_h else bar.structure, dict(bar.options)
    return ("ar1", {}) if (name, options) == ("arma", {"p": 1}) else (name, options)


def added_correlation(large: Design) -> tuple[list[str], list[str]]:
    """Against independent residuals: what the correlation adds on a simple boundary, and on an awkward one."""
    (name, options), bar = _form(large), large.request.correlation
    assert bar is not None
    if CORRELATIONS[name].time in ("real", "place"):
        words = ["a positive serial correlation" if name == "car1" else "a spatial correlation"]
        return ([], words) if bar.by or options else (words, [])
    # Without correlation, the two parts of an ARMA cancel wherever they are equal.
    return [], ["an ARMA whose parts can cancel"] * (len(options) == 2)


def contains_correlation(small: Design, large: Design) -> list[str] | None:
    """The parameters of the second that are on a boundary under the first, or None if their forms do not tell."""
    first, second = small.blocks, large.blocks
    if not (large.request.correlation and first and second and same_partition(first.codes, second.codes)):
        return None
    if not _is_coarser(first.arms, second.arms):
        return None
    (name, options), (wider, more) = _form(small), _form(large)
    if name == "cs":
        return [] if wider in ("cs", "toep", "us") else None
    if second.times is None:
        return None
    times, others = (own.when.reshape(small.size, -1) for own in (first, second))
    if second.visits:
        is_of_visit = _is_coarser(distinct_rows(times)[1], second.times) and not options.get("nugget")
        in_order = times.shape[1] == 1 and np.all(np.diff(times[np.argsort(second.times), 0]) >= 0)
        is_markov = name in ("ad", "exp", *_CONTAINS["ad"]) and in_order
        return [] if is_of_visit and (wider == "us" or is_markov) else None
    if not np.array_equal(times, others):
        return None
    if wider == "arma" and name == "ar1":
        name, options = "arma", {"p": 1}
    has_orders = wider == "toep" or all(value <= more.get(key, 0) for key, value in options.items())
    if has_orders and (name == wider or name in _CONTAINS.get(wider, ())):
        return ["nugget"] * (more.get("nugget", 0) > options.get("nugget", 0)) * max(len(second.arm_names), 1)
    return None
