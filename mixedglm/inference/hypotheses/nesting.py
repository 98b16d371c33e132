"""Whether one model is a special case of another, and whether it lies on the other's boundary."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.optimize import least_squares

from mixedglm._columns import combined, stacked
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure
from mixedglm.families.predictors import THRESHOLDS
from mixedglm.fitting.constraints import Constraints
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import family_of
from mixedglm.fitting.partitioned.spanning import spanning_designs
from mixedglm.formula.censoring import bounds_of
from mixedglm.formula.design import Design
from mixedglm.formula.parse import bar_text
from mixedglm.formula.residual import same_partition
from mixedglm.formula.spans import express
from mixedglm.formula.term_map import TermMap
from mixedglm.inference.covariance.sandwich import dependence
from mixedglm.inference.hypotheses.effect_overlap import meeting_effects, membership
from mixedglm.inference.hypotheses.residual_nesting import added_correlation, contains_correlation, lacks_variances

_SAMPLE_ROWS = 120


class NotNested(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"The models are not nested: {reason}. Pass the smaller model first, or compare them by AIC.")


@dataclass
class Difference:
    """What the larger model adds that is on a boundary under the null: `simple` additions each give one half-line."""

    simple: list[str] = field(default_factory=list)
    awkward: list[str] = field(default_factory=list)


def designs_to_compare(fits: Sequence[Fit]) -> list[Design]:
    """Each fit's rows; for fits to partitions, a few that stand for them."""
    if all(fit.is_partitioned for fit in fits):
        return spanning_designs([fit.partitioned for fit in fits])
    return [fit.rows("Comparing fits") for fit in fits]


def _ends(design: Design) -> Array:
    bounds = bounds_of(design)
    return np.array(bounds[:2]) if bounds else design.y


def check_same_data(a: Design, b: Design) -> None:
    if a.size != b.size:
        dropped = " Drop the rows that either lacks before fitting." if a.table.dropped or b.table.dropped else ""
        raise ValueError(f"The fits use different rows: {a.size:,} and {b.size:,} observations.{dropped}")
    if a.request.formula and b.request.formula and not a.table.index.equals(b.table.index):
        raise ValueError("The fits use different rows, or the same rows in another order.")
    for what, left, right in (
        ("responses", a.y, b.y),
        ("censoring", _ends(a), _ends(b)),
        ("trials", a.trials, b.trials),
        ("weights", a.weights, b.weights),
    ):
        if not np.allclose(1.0 if left is None else left, 1.0 if right is None else right, 1e-12, 0):
            raise ValueError(
                f"The fits have different {what} ({a.request.response_name!r}, {b.request.response_name!r})."
            )


def free_design(design: Design, constraints: Constraints) -> Design:
    """With a column for each direction in which the coefficients are free, and the rest in the offsets."""
    free = replace(design, columns=dict(design.columns), offsets=dict(design.offsets))
    for predictor, columns in design.columns.items():
        matrix, targets = constraints.on(design.spec.parts[predictor].names, predictor == "mean")
        if len(targets) and np.isfinite(targets).all() and not design.spec.parts[predictor].is_joint:
            involved = matrix.any(0)
            shift = np.linalg.lstsq(matrix, targets, rcond=None)[0] @ columns
            directions = combined(null_space(matrix[:, involved]).T, columns[involved])
            free.columns[predictor] = stacked([columns[~involved], directions])
            free.offsets[predictor] = shift + design.offsets.get(predictor, 0.0)
    return free


def same_fixed_effects(a: Design, b: Design) -> bool:
    """Whether REML criteria are comparable: the same span, with the same volume."""
    weights = (
        express(a.columns["mean"], b.columns["mean"]) if len(a.columns["mean"]) == len(b.columns["mean"]) else None
    )
    return weights is not None and abs(np.linalg.slogdet(weights)[1]) < 1e-7 and _linear_nested(a, b, "mean")


def _linear_nested(small: Design, large: Design, predictor: str) -> bool:
    constant = np.ones((1, small.size))
    shift = (small.offsets.get(predictor, 0.0) - large.offsets.get(predictor, 0.0)) * constant
    within = large.columns.get(predictor, constant)
    if THRESHOLDS.name in large.columns and predictor != THRESHOLDS.name:
        # Thresholds span the constant, and their effects hold any that is the same for all of them.
        within = stacked([within, large.columns[THRESHOLDS.name] if predictor == "mean" else constant])
    return express(stacked([small.columns.get(predictor, constant), shift]), within) is not None


def difference(small: Fit, large: Fit) -> Difference:
    found = Difference()
    a, b = (free_design(fit.design, fit.settings.constraints) for fit in (small, large))
    if not _linear_nested(a, b, "mean"):
        raise NotNested("the second lacks a fixed effect or an offset of the first")
    if len(large.settings.constraints.targets) and large.spec.parts["mean"].is_joint:
        raise NotNested("the second has linear constraints across categories")
    _compare_families(a, b, found)
    _compare_held(small, large, found)
    try:
        _compare_residuals(small.design, large.design, found)
        _compare_random(small, large, found)
    except NotNested:
        linear = small.kind.is_linear and large.kind.is_linear
        if (
            not linear
            or small.is_partitioned
            or large.is_given[large.fixed :].any()
            or not _reproduces_covariance(small, large)
        ):
            raise
        found.awkward.append("a covariance of another form")
    return found


def _compare_held(small: Fit, large: Fit, found: Difference) -> None:
    """Of the parameters that are held fixed, other than coefficients with finite values."""
    first, second = small.settings.constraints.values, large.settings.constraints.values
    same_effects = {own.name for own in small.parameters if own.kind == "sd"} <= set(large.names)
    for name, kind, lower, upper, _ in large.parameters:
        if name in second and not (
            kind in large.spec.parts and np.isfinite(second[name]) and not large.spec.parts[kind].is_joint
        ):
            absent = name not in small.names and same_effects and second[name] in (0, lower) and kind != "sigma"
            if first.get(name) != second[name] and not absent:
                raise NotNested(f"the second holds {name} at {second[name]:g}")
            if absent and kind in ("zi", "dispersion"):
                found.awkward.append(name)
        elif name in first and first[name] in (lower, upper) and kind != "sd":
            found.simple.append(name)


def _compare_families(small: Design, large: Design, found: Difference) -> None:
    a, b, parts = small.request, large.request, large.spec.parts
    if a.link != b.link:
        raise NotNested(f"their links are {a.link} and {b.link}")
    if a.family == family_of(b).reduces_to:
        (found.awkward if "disp" in parts and not parts["disp"].is_constant else found.simple).append("overdispersion")
    elif a.family != b.family and a.family != family_of(b).at_unit_dispersion:
        raise NotNested(f"their families are {a.family} and {b.family}")
    elif not _linear_nested(small, large, "disp"):
        raise NotNested("the second lacks a dispersion term of the first")
    if not _linear_nested(small, large, THRESHOLDS.name):
        raise NotNested("the second lacks a nominal term of the first")
    if "zi" in small.spec.parts:
        if "zi" not in parts or not _linear_nested(small, large, "zi"):
            raise NotNested("the second lacks a zero-inflation term of the first")
    elif "zi" in parts:
        (found.simple if parts["zi"].is_constant else found.awkward).append("zero inflation")


def _compare_residuals(small: Design, large: Design, found: Difference) -> None:
    lacks, boundaries = lacks_variances(small, large)
    if lacks:
        raise NotNested("the second lacks residual variances of the first")
    awkward: list[str] = []
    if small.request.correlation:
        if (more := contains_correlation(small, large)) is None:
            raise NotNested(f"the second lacks the residual correlation of {small.request.residual_text}")
        boundaries += more
    elif large.request.correlation:
        more, awkward = added_correlation(large)
        boundaries += more
    found.simple += boundaries
    found.awkward += awkward


def _bundles(fit: Fit) -> list[list[int]]:
    """Terms that share their groups and their linear predictor."""
    bundles: dict[tuple[str, str], list[int]] = {}
    for at, term in enumerate(fit.spec.random):
        bundles.setdefault((term.group, term.predictor), []).append(at)
    return list(bundles.values())


def _compare_random(small: Fit, large: Fit, found: Difference) -> None:
    if small.spec.random and small.kind.effects.name != large.kind.effects.name:
        raise NotNested(f"one has {small.kind.effects.name} random effects and the other {large.kind.effects.name}")
    unmatched = _bundles(small)
    for bundle in _bundles(large):
        term = large.spec.random[bundle[0]]
        own = next((b for b in unmatched if _alike(small, b[0], large, bundle[0])), [])
        if own:
            unmatched.remove(own)
            if not large.likelihood.layout.structures:
                continue
            _check_covariance_nested(small, own, large, bundle)
        effects, parameters = _counts(large, bundle) - _counts(small, own)
        if effects:
            # Several arms have a boundary each, and loadings have no derivative at theirs.
            is_plain = not any(large.spec.random[at].bar.by or large.spec.random[at].bar.options for at in bundle)
            (found.simple if (effects == 1 and is_plain) or parameters == 1 else found.awkward).append(
                f"random effects of {term.group}"
            )
    if unmatched:
        raise NotNested(f"the second lacks the random term {bar_text(small.spec.random[unmatched[0][0]].bar)}")


def _alike(small: Fit, first: int, large: Fit, second: int) -> bool:
    a, b = small.spec.random[first], large.spec.random[second]
    if small.is_partitioned:
        return (a.predictor, a.group) == (b.predictor, b.group)
    if a.bar.is_field != b.bar.is_field:
        return False
    if a.is_related or b.is_related:
        return a.predictor == b.predictor and _same_relatedness(
            small.design.term_map(first), large.design.term_map(second)
        )
    return a.predictor == b.predictor and same_partition(small.design.codes[a.group], large.design.codes[b.group])


def _same_relatedness(first: TermMap, second: TermMap) -> bool:
    """Whether the two K are the same between the rows, up to a factor. A random vector tells."""
    probe = np.random.default_rng(0).standard_normal(len(first.codes))
    a, b = first.between_rows_times(probe), second.between_rows_times(probe)
    return bool(np.linalg.norm(a / np.linalg.norm(a) - b / np.linalg.norm(b)) < 1e-6)


def _structures(fit: Fit, bundle: list[int]) -> list[Structure]:
    return [fit.likelihood.layout.structures[at][0] for at in bundle]


def _counts(fit: Fit, bundle: list[int]) -> Array:
    """How many effects of these terms can vary in one level, and how many free parameters they have."""
    if not fit.likelihood.layout.structures:
        return np.full(2, len(bundle))
    effects, parameters, given = [], 0, fit.settings.constraints.values
    for structure in _structures(fit, bundle):
        values = [given.get(parameter.name) for parameter in structure.parameters]
        zeros = values[: structure.is_sd.sum()].count(0) * (structure.dimension if structure.shares_variance else 1)
        effects.append(structure.rank if structure.has_loadings else structure.dimension - zeros)
        parameters += values.count(None)
    return np.array([np.max(effects @ membership([fit.spec.random[at] for at in bundle])), parameters])


def _check_covariance_nested(small: Fit, own: list[int], large: Fit, bundle: list[int]) -> None:
    """Can the larger structures reproduce an arbitrary covariance of the smaller ones?"""
    inner, outer = _structures(small, own), _structures(large, bundle)
    columns = [
        np.vstack(
            [
                s.basis.T @ np.kron(np.eye(fit.spec.random[at].copies), fit.design.effects[at])
                for s, at in zip(structures, terms)
            ]
        )
        for fit, structures, terms in ((small, inner, own), (large, outer, bundle))
    ]
    weights, rng = express(*columns), np.random.default_rng(0)
    if weights is not None:
        target = (
            weights.T @ block_diag(*(s.covariance(s.random_start(np.ones(s.dimension), rng)) for s in inner)) @ weights
        )
        bounds = np.cumsum([0, *(s.size for s in outer)])
        # Columns that are zero or collinear, as in (1|g) + rr(0 + f|g), let several matrices give one covariance.
        span = np.linalg.pinv(columns[1] @ columns[1].T, 1e-12, hermitian=True) @ (columns[1] @ columns[1].T)
        meet = meeting_effects([large.spec.random[at] for at in bundle])

        def miss(x: Array) -> Array:
            own = [x[start:stop] for start, stop in zip(bounds, bounds[1:])]
            parts = [np.tensordot(v, s.tangents(v), 1) if s.is_linear else s.covariance(v) for s, v in zip(outer, own)]
            return (span @ ((block_diag(*parts) - target) * meet) @ span).ravel() / np.abs(target).max()

        start = np.concatenate([s.start(np.full(s.dimension, np.abs(target).max() ** 0.5)) for s in outer])
        if np.abs(least_squares(miss, start, gtol=1e-13, max_nfev=100).fun).max() < 1e-4:
            return
    raise NotNested(f"the second cannot reproduce the random term {bar_text(small.spec.random[own[0]].bar)}")


def _reproduces_covariance(small: Fit, large: Fit) -> bool:
    """On some related rows, can the larger model match a V of the smaller? It settles, say, a slope against `us`."""
    factors = sorted([*dependence(small.design).values(), *dependence(large.design).values()], key=np.max, reverse=True)
    order = np.lexsort(factors) if factors else np.arange(small.nobs)
    rows = np.unique(np.concatenate([part[: _SAMPLE_ROWS // 4] for part in np.array_split(order, 4)]))

    def covariance(fit: Fit, x: Array) -> Array:
        return fit.likelihood.marginal_covariance(x, rows)

    target = covariance(small, small.likelihood.layout.interior(small.point.x, 0.3) + 0.05)
    sd, start = np.sqrt(target.diagonal()), large.likelihood.layout.interior(large.point.x, 0.3)

    def miss(x: Array) -> Array:
        return ((covariance(large, np.append(start[: large.fixed], x)) - target) / sd / sd[:, None])[
            np.tri(len(rows), dtype=bool)
        ]

    with np.errstate(all="ignore"):
        return bool(np.abs(least_squares(miss, start[large.fixed :], gtol=1e-13, max_nfev=60).fun).max() < 1e-4)
