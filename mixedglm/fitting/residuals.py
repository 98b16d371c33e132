"""A design's residual covariance, as the engine takes it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mixedglm.covariance.residual import CORRELATIONS, VARIANCE_FUNCTIONS, General
from mixedglm.covariance.residual.base import Correlation
from mixedglm.covariance.residual.by_arm import ByArm
from mixedglm.covariance.residual.combined import Residual
from mixedglm.covariance.residual.separable import Separable
from mixedglm.covariance.residual.variances import Variances
from mixedglm.formula.design import Design
from mixedglm.formula.groups import Grouping
from mixedglm.formula.parse import term_name


def _labels(grouping: Grouping) -> tuple[str, ...]:
    return tuple(grouping.levels.astype(str))


def variance_model(design: Design) -> Variances:
    spec = design.spec
    factors = [(codes, _labels(grouping)) for codes, grouping in zip(design.variance_codes, spec.variance_levels)]
    outcomes = [] if design.outcome is None else [(design.outcome, spec.request.outcomes)]
    functions = (
        VARIANCE_FUNCTIONS[term.function](own, term.label, _labels(spec.arms[term_name(term.by)]) if term.by else ())
        for term, own in zip(spec.request.variance_functions, design.covariates)
    )
    return replace(Variances.by_level(design.size, outcomes + factors), functions=tuple(functions))


def _correlation(design: Design) -> Correlation | None:
    bar, blocks = design.request.correlation, design.blocks
    if blocks is None or bar is None:
        return General(blocks) if blocks else None
    kind: Callable[..., Correlation] = CORRELATIONS[bar.structure]
    build = partial(kind, **dict(bar.options))
    if design.row is not None:
        return Separable(blocks, design.row, design.request.outcomes, build)
    return ByArm(blocks, build) if bar.by else build(blocks)


def residual_model(design: Design) -> Residual:
    return Residual(variance_model(design), _correlation(design), design.weights)
