"""Censored responses: `censored(y, left=, right=)`, `Surv(time, status)` and `interval(low, high)`.

A design holds one recorded value for each row. Its bounds come from the design's own table, so they follow the rows
into a subset, a resample or a saved file.
"""

import ast
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.families import FAMILIES
from mixedglm.families.location_scale import LocationScale
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.expression import Expression
from mixedglm.formula.functions import CENSORING
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.names import Ours, choose_names, resolve

_NOTE = "Censored rows: "


class Bounds(NamedTuple):
    """Each row's response lies from `low` to `high`, which are equal if it is exact. `recorded` stands for it."""

    low: Array
    high: Array
    recorded: Array


def _call(spec: Spec) -> ast.Call | None:
    first, *others = spec.request.responses
    name = (first.code or "").partition("(")[0]
    if others or name not in CENSORING or resolve(name, spec.context, True) is not CENSORING[name]:
        return None
    tree = ast.parse(str(first.code), mode="eval").body
    return tree if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None


def censoring_of(spec: Spec) -> str | None:
    """The name of the function that makes the response a censored one."""
    call = _call(spec)
    return ast.unparse(call.func) if call else None


def is_of_columns(spec: Spec) -> bool:
    """Whether the response is censored, and its values are columns and not calculations."""
    call = _call(spec)
    values = call.args[: 2 if censoring_of(spec) == "interval" else 1] if call else []
    return bool(values) and not any(isinstance(value, ast.Call | ast.BinOp | ast.UnaryOp) for value in values)


def _within_limits(y: Array, left: Array, right: Array) -> Bounds:
    recorded = np.clip(y, left, right)
    return Bounds(np.where(y <= left, -np.inf, recorded), np.where(y >= right, np.inf, recorded), recorded)


def _bounds(spec: Spec, evaluator: Evaluator) -> Bounds:
    form, (response,) = censoring_of(spec), spec.request.responses
    columns = evaluator.raw(response).columns

    def refuse(rows: Array, problem: str) -> None:
        if rows.any():
            evaluator.refuse_rows(rows, f"{response.label!r} has {problem}")

    refuse(np.isnan(columns).any(0), "an undefined value (NaN)")
    if form == "censored":
        refuse(columns[1] >= columns[2], "a left limit that is not below its right limit")
        bounds = _within_limits(*columns)
    elif form == "Surv":
        time, status = columns
        refuse((status != 0) & (status != 1), "a status other than 1 or True (an event) and 0 or False (censored)")
        bounds = Bounds(time, np.where(status == 1, time, np.inf), time)
    else:
        low, high = columns
        refuse(low > high, "its ends reversed")
        ends = np.where(np.isinf(columns), columns[::-1], columns)
        with np.errstate(invalid="ignore"):
            bounds = Bounds(low, high, ends[0] + (ends[1] - ends[0]) / 2)
    least = FAMILIES[spec.request.family].support.lower
    refuse((bounds.low == np.inf) | (bounds.high == -np.inf), "an infinite value")
    is_outside = (bounds.high <= least) | (np.isfinite(bounds.low) & (bounds.low < least))
    refuse(is_outside, f"a value that is not positive, which the {spec.request.family} family does not allow,")
    refuse((bounds.low <= least) & (bounds.high == np.inf), "bounds that allow any value, and so tell nothing,")
    return bounds._replace(low=np.where(bounds.low <= least, -np.inf, bounds.low))


def _note(bounds: Bounds) -> str:
    below, above = np.isinf(bounds.low), np.isinf(bounds.high)
    kinds = {"left": below, "right": above, "interval": (bounds.low < bounds.high) & ~below & ~above}
    return _NOTE + (", ".join(f"{rows.sum():,} {kind}" for kind, rows in kinds.items() if rows.any()) or "none") + "."


def _check_model(spec: Spec) -> None:
    request = spec.request
    if request.kind != "glmm" or not isinstance(FAMILIES.get(request.family), LocationScale):
        function = "glmm, with " * (request.kind != "glmm")
        able = listing(name for name, family in FAMILIES.items() if isinstance(family, LocationScale))
        raise ValueError(f"The censored response {request.response_name!r} needs {function}a family among {able}.")
    if "zi" in request.sides:
        raise ValueError(f"zi does not apply to the censored response {request.response_name!r}.")


def _warn_of_missing_ends(spec: Spec, evaluator: Evaluator) -> None:
    """R writes an open end as NA. Here that drops the row, and with it the most extreme responses."""
    ends = spec.request.responses[0].variables(spec.variables)[censoring_of(spec) == "censored" :]
    reasons = [reason for reason in evaluator.table.dropped if reason.startswith("missing values")]
    lacking = [name for name in ends if any(f" {name}," in f"{reason}," for reason in reasons)]
    if lacking and censoring_of(spec) != "Surv":
        warn(
            f"Rows that lack {listing(lacking)} were dropped. If that means an open end or no limit, write it as "
            "inf or -inf, or the estimates are biased.",
            DataWarning,
        )


def read_censored(spec: Spec, evaluator: Evaluator) -> Array:
    """Each row's recorded value."""
    _check_model(spec)
    bounds = _bounds(spec, evaluator)
    for end, side in ((bounds.low, "left"), (bounds.high, "right")):
        if np.isinf(end).all():
            raise ValueError(f"{spec.request.response_name!r} is {side}-censored in every row, so nothing bounds it.")
    _warn_of_missing_ends(spec, evaluator)
    spec.notes.append(_note(bounds))
    return bounds.recorded


def _limits(design: Design, purpose: str) -> Array:
    if censoring_of(design.spec) != "censored":
        raise ValueError(
            f"{purpose} needs the limits at which every row would be censored, which {design.request.response_name!r} "
            "does not give. Write censored(y, left=, right=), or use bootstrap(kind='group') and quantile_residuals."
        )
    return design.spec.evaluator(design.table).raw(design.request.responses[0]).columns[1:]


def bounds_of(design: Design) -> Bounds | None:
    """None if the response is not a censored one."""
    form = censoring_of(design.spec)
    if form is None:
        return None
    if form != "censored":
        bounds = _bounds(design.spec, design.spec.evaluator(design.table))
        if np.array_equal(bounds.recorded, design.y):
            return bounds
    return _within_limits(design.y, *_limits(design, "A new response"))


def as_recorded(design: Design, values: Array, purpose: str) -> Array:
    """`values`, as (..., rows), with those beyond a limit of censoring moved to it."""
    return np.clip(values, *_limits(design, purpose)) if censoring_of(design.spec) else values


def recounted(design: Design) -> Design:
    """With the note on censored rows brought up to date for a new response."""
    bounds = bounds_of(design)
    if bounds is None:
        return design
    notes = [_note(bounds) if note.startswith(_NOTE) else note for note in design.spec.notes]
    return replace(design, spec=replace(design.spec, notes=notes))


def refuse_censored(spec: Spec, what: str, advice: str) -> None:
    if censoring_of(spec):
        raise ValueError(f"{what} is not available for the censored response {spec.request.response_name!r}. {advice}")


def refuse_planned_censoring(response: Expression, environment: Any) -> None:
    """A plan takes its response as a mere name, which would drop the censoring."""
    name = (response.code or "").partition("(")[0]
    if name in CENSORING and isinstance(choose_names([name], [], environment)[name], Ours):
        raise ValueError(
            f"assume does not take the censored response {response.label!r}. Simulate without the censoring, fit "
            "censored(y, left=, right=) to one draw, and pass that fit to power with params=."
        )
