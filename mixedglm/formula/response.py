"""The response as numbers, and whether its family can have produced it."""

import numpy as np

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.families import FAMILIES, QUASI
from mixedglm.formula.columns import Labels, check_near_duplicates
from mixedglm.formula.design import Spec
from mixedglm.formula.functions import Categorical
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.request import Request


def read_response(spec: Spec, evaluator: Evaluator, weights: Array | None) -> tuple[Array, Array | None, Array | None]:
    """The response, the trials and the weights. Weights beside a proportion are its trials, as in R."""
    request = spec.request
    has_trials = FAMILIES[QUASI.get(request.family, request.family)].has_trials
    if len(request.responses) > 1 + has_trials:
        raise ValueError(
            f"{request.response_name} has {len(request.responses)} columns. In a generalized model, cbind holds the "
            "successes and failures of a binomial family; several Gaussian responses go to lmm."
        )
    first = request.responses[0]
    if has_trials and len(request.responses) == 1 and isinstance(evaluator.raw(first), Labels | Categorical):
        columns = [_binary(spec, evaluator)]
    else:
        columns = [evaluator.finite(evaluator.numbers(r, "the response"), r.label) for r in request.responses]
    if len(columns) == 2:
        return columns[0], columns[0] + columns[1], weights
    y = columns[0]
    if has_trials and weights is not None and _is_whole(weights).all() and _is_whole(y * weights).all():
        spec.is_proportion = True
        return np.rint(y * weights), np.rint(weights), None
    return y, None, weights


def _binary(spec: Spec, evaluator: Evaluator) -> Array:
    response = spec.request.responses[0]
    labels, raw = evaluator.labels(response), evaluator.raw(response)
    check_near_duplicates(response.label, labels)
    if len(labels.levels) != 2:
        problem = "is constant" if len(labels.levels) == 1 else "must have two labels"
        raise ValueError(f"The binary response {response.label!r} {problem}: it has {listing(labels.levels)}.")
    stated = isinstance(raw, Categorical) and raw.levels is not None and list(raw.levels)[-1] == labels.levels[0]
    spec.response_levels = labels.levels[::-1] if stated else labels.levels
    return (labels.codes != stated).astype(float)


def _is_whole(values: Array) -> Array:
    return np.abs(values - np.rint(values)) <= 1e-7


def check_support(request: Request, y: Array, trials: Array | None) -> Array:
    """`y`, with counts rounded to whole numbers, if the family allows every value."""
    name, quasi = request.family, request.family in QUASI
    family = FAMILIES[QUASI.get(name, name)]
    support = family.support

    def refuse(rows: Array, what: str, advice: str) -> None:
        if rows.any():
            raise ValueError(
                f"The response {request.response_name!r} has {what} in {rows.sum():,} of the rows, such as "
                f"{listing(y[rows][:1])}, which the {name} family does not allow. {advice}"
            )

    if support.lower == 0:
        refuse(y < 0, "a negative value", "The gaussian family allows any number.")
    if family.has_trials and trials is None:
        refuse(y > 1, "a value above 1", "Give counts as cbind(successes, failures), or use the poisson family.")
    elif trials is not None:
        refuse(y > trials, "negative failures, or more successes than trials,", "Write cbind(successes, failures).")
    if support.upper == 1:
        refuse(y >= 1, "a value of 1 or more", "Use binomial with the counts, or quasibinomial, which allows 0 and 1.")
    if not support.zero and "z" not in request.sides:
        other = (
            name.removeprefix("truncated_") if support.whole else "quasibinomial" if support.upper == 1 else "tweedie"
        )
        refuse(y == 0, "a zero", f"Add zi='1' for a hurdle model, or use the {other} family.")
    if support.whole and not quasi and not np.array_equal(whole := np.rint(y), y):
        advice = "Use cbind(successes, failures), or weights with the trials, or the quasibinomial or beta family."
        refuse(~_is_whole(y), "a fraction", advice if family.has_trials else "Use the quasipoisson or tweedie family.")
        y = whole
    if trials is not None and not quasi:
        refuse(~_is_whole(trials), "a fraction of a trial", "Use the quasibinomial family.")
    return y


def check_varies(y: Array, trials: Array | None, name: str, offset: Array | None = None) -> None:
    observed = y if trials is None else y / trials
    if observed.min() == observed.max() and (offset is None or observed[0] == 0 or np.ptp(offset) == 0):
        raise ValueError(f"The response {name!r} is constant, at {observed[0]:g}, so there is nothing to model.")
