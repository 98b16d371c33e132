"""The response as numbers, and whether its family can have produced it."""

import numpy as np

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.families import FAMILIES, QUASI
from mixedglm.formula.censoring import censoring_of, read_censored
from mixedglm.formula.columns import Labels, match_levels
from mixedglm.formula.design import Spec
from mixedglm.formula.functions import Categorical
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.misreadings import check_labels
from mixedglm.formula.request import Request


def read_response(spec: Spec, evaluator: Evaluator, weights: Array | None) -> tuple[Array, Array | None, Array | None]:
    """The response, the trials and the weights. Weights beside a proportion are its trials, as in R."""
    request = spec.request
    if censoring_of(spec):
        return read_censored(spec, evaluator), None, weights
    has_trials = FAMILIES[QUASI.get(request.family, request.family)].has_trials
    most_columns = 2 if has_trials else 1
    if len(request.responses) > most_columns:
        raise ValueError(
            f"{request.response_name} has {len(request.responses)} columns. In a generalized model, cbind holds the "
            "successes and failures of a binomial family; several Gaussian responses go to lmm."
        )
    first = request.responses[0]
    if has_labels(request, evaluator):
        columns = [read_binary(spec, evaluator)]
    else:
        columns = [evaluator.finite(evaluator.numbers(r, "the response"), r.label) for r in request.responses]
    if len(columns) == 2:
        return columns[0], columns[0] + columns[1], weights
    y = columns[0]
    if has_trials and weights is not None and _is_whole(weights).all() and y.min() >= 0 and y.max() <= 1:
        trials = np.rint(weights)
        if are_shares(y, trials) or (request.family not in QUASI and _are_rounded_shares(y, trials, first.label)):
            spec.is_proportion = True
            return np.rint(y * trials), trials, None
    return y, None, weights


def has_labels(request: Request, evaluator: Evaluator) -> bool:
    """Whether the response names each row's success or failure."""
    has_trials, (first, *others) = FAMILIES[QUASI.get(request.family, request.family)].has_trials, request.responses
    return has_trials and not others and isinstance(evaluator.raw(first), Labels | Categorical)


def are_shares(y: Array, trials: Array) -> bool:
    """Whether each is a whole number out of its trials, in double or in single precision."""
    if _is_whole(y * trials).all():
        return True
    error = np.abs(y * trials - np.rint(y * trials))
    slack = 2 * np.finfo(np.float32).eps * y * trials
    return np.array_equal(y.astype(np.float32), y) and bool(np.all((error <= slack) & (slack < 0.25)))


def _are_rounded_shares(y: Array, trials: Array, name: str) -> bool:
    """Whether they are such shares written to some decimals or significant digits, which must fix the counts."""
    miss = np.abs(y * trials - np.rint(y * trials))
    noise = 1e-7 if np.array_equal(y.astype(np.float32), y) else 1e-14
    positive = np.where(y > 0, y, y[y > 0].min())
    leading = 10 ** (np.floor(np.log10(positive)) + 1)
    for unit, what in ((np.ones(len(y)), "decimals"), (leading, "significant digits")):
        digits = _digits_written(y, unit, noise)
        if digits is None:
            continue
        # How far rounding can have moved a count.
        reach = (unit * 10.0**-digits / 2 + noise) * trials
        if np.any(miss > reach):
            continue
        if (unclear := 1 - miss <= reach).any():
            raise ValueError(
                f"The proportions {name!r} seem to be rounded to {digits} {what}, which leaves the count open in "
                f"{unclear.sum():,} of the rows, such as {y[unclear][0]:.7g} of {trials[unclear][0]:.0f} trials. "
                "Give the counts as cbind(successes, failures), or use the quasibinomial family."
            )
        warn(
            f"The proportions {name!r} were rounded to {digits} {what}. Each is taken as the one whole count of its "
            "trials that rounds to it.",
            DataWarning,
        )
        return True
    return False


def _digits_written(y: Array, unit: Array, noise: float) -> int | None:
    """The fewest digits below `unit` that hold every value, to the relative `noise`."""
    for digits in range(1, 13):
        step = unit * 10.0**-digits
        if np.all(np.abs(y - step * np.rint(y / step)) <= noise * y):
            return digits
    return None


def read_binary(spec: Spec, evaluator: Evaluator) -> Array:
    """A response of two labels as 0 and 1. The last label is the success, unless `spec` knows them."""
    response = spec.request.responses[0]
    labels, raw = evaluator.labels(response), evaluator.raw(response)
    if spec.response_levels is not None:
        return (match_levels(labels.levels, spec.response_levels) == 1)[labels.codes].astype(float)
    check_labels(response.label, labels.codes, labels.levels)
    if len(labels.levels) != 2:
        problem = "is constant" if len(labels.levels) == 1 else "must have two labels"
        raise ValueError(f"The binary response {response.label!r} {problem}: it has {listing(labels.levels)}.")
    stated = raw.levels if isinstance(raw, Categorical) else None
    success = 0 if stated is not None and list(stated)[-1] == labels.levels[0] else 1
    spec.response_levels = labels.levels[[1 - success, success]]
    return (labels.codes == success).astype(float)


def _is_whole(values: Array) -> Array:
    return np.abs(values - np.rint(values)) <= 1e-7


def check_support(request: Request, y: Array, trials: Array | None) -> Array:
    """`y`, with counts rounded to whole numbers, if the family allows every value."""
    name, quasi = request.family, request.family in QUASI
    family = FAMILIES[QUASI.get(name, name)]
    support = family.support

    def refuse(rows: Array, what: str, advice: str, values: Array = y) -> None:
        if rows.any():
            raise ValueError(
                f"The response {request.response_name!r} has {what} in {rows.sum():,} of the rows, such as "
                f"{listing(values[rows][:1])}, which the {name} family does not allow. {advice}"
            )

    if support.lower == 0:
        refuse(y < 0, "a negative value", "The gaussian family allows any number.")
    if family.has_trials and trials is None:
        advice = "Give counts as cbind(successes, failures), or as successes/trials with weights, or use poisson."
        refuse(y > 1, "a value above 1", advice)
    elif trials is not None:
        what = "negative failures, or more successes than trials,"
        refuse(y > trials, what, "Write cbind(successes, failures).", trials - y)
    if support.one:
        refuse(y > 1, "a value above 1", "Divide it by its greatest possible value.")
    elif support.upper == 1:
        advice = "Use binomial with the counts, or quasibinomial or ordbeta, which allow 0 and 1."
        refuse(y >= 1, "a value of 1 or more", advice)
    if not support.zero and "zi" not in request.sides:
        if support.whole:
            other = name.removeprefix("truncated_")
        else:
            other = "quasibinomial" if support.upper == 1 else "tweedie"
        refuse(y == 0, "a zero", f"Add zi='1' for a hurdle model, or use the {other} family.")
    if support.whole and not quasi and not np.array_equal(whole := np.rint(y), y):
        advice = (
            "A proportion must be a whole count out of its weights, but for rounding. Use cbind(successes, failures), "
            "or weights with the trials, or the quasibinomial or beta family."
        )
        refuse(~_is_whole(y), "a fraction", advice if family.has_trials else "Use the quasipoisson or tweedie family.")
        y = whole
    if trials is not None and not quasi:
        refuse(~_is_whole(trials), "a fraction of a trial", "Use the quasibinomial family.", trials - y)
    return y


def check_varies(y: Array, trials: Array | None, name: str, offset: Array | None = None) -> None:
    """Refuse a constant response, unless a varying offset leaves something to model."""
    observed = y if trials is None else y / trials
    if observed.min() == observed.max() and (offset is None or observed[0] == 0 or np.ptp(offset) == 0):
        raise ValueError(f"The response {name!r} is constant, at {observed[0]:g}, so there is nothing to model.")


def placeholder_response(family: str, size: int, trials: Array | None = None) -> Array:
    """Values that vary and that the family allows, for a design that is needed before there is a response."""
    own = FAMILIES[QUASI.get(family, family)]
    shares = np.random.RandomState(0).permutation(np.linspace(0.2, 0.8, size))
    if own.has_trials:
        return np.rint(shares * (1.0 if trials is None else np.floor(trials)))
    if own.support.one:
        return np.clip(2 * shares - 0.5, 0, 1)
    return np.rint(5 * shares) if own.support.whole else shares
