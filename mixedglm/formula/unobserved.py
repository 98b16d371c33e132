"""A formula and a table that have no response yet, completed so that the model can be built."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.families import FAMILIES, QUASI
from mixedglm.families.categorical import Categorical
from mixedglm.formula.censoring import refuse_planned_censoring
from mixedglm.formula.columns import as_numbers, read_column
from mixedglm.formula.expression import Expression
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.parse import parse_formula
from mixedglm.formula.request import Request, capture_context, variables
from mixedglm.formula.response import placeholder_response
from mixedglm.formula.table import Source, read_table
from mixedglm.formula.update import side_text

_FAILURES = "(failures)"
_THRESHOLD = re.compile(r"threshold\((.*)\|(.*)\)")


def with_placeholder(
    formula: Any, data: Any, family: str, trials: Any, exposure: Any, environment: Any, params: Any = ()
) -> tuple[str, pd.DataFrame]:
    """The formula with each response as a bare column, and a copy of the table that has those columns."""
    source = Source(data)
    if isinstance(formula, str) and formula.lstrip().startswith("~"):
        formula = f"{'y' if 'y' not in source.names else '`(response)`'} {formula}"
    responses, side = parse_formula(formula, tuple(source.names))
    refuse_planned_censoring(responses[0], environment)
    names, size = [response.label.replace("`", "") for response in responses], len(source.index)
    if clash := set(names) & set(variables(side.expressions(), source.names)):
        raise ValueError(f"The response {listing(clash)} is to be simulated, so it cannot be a predictor too.")
    _warn_of_gaps(source, [name for name in variables(responses[:1], source.names) if name in source.names])
    own = FAMILIES[QUASI.get(family, family)]
    if trials is not None and not own.has_trials:
        raise ValueError(f"trials applies to a binomial family, not to {family}.")
    # A row without exposure has a count of zero, for which the model drops it.
    exposed = _summed(side.offsets, source, {}, environment) != -np.inf
    if exposure is not None:
        exposed &= _per_row(exposure, "exposure", source) != 0
    exposed |= not own.support.whole
    if own.has_trials and len(responses) <= 2 and (trials is not None or len(responses) == 2):
        totals = (
            _implied_trials(responses, source, environment) if trials is None else _per_row(trials, "trials", source)
        )
        if (bad := (totals < 0) | (np.abs(totals - np.rint(totals)) > 1e-7) | np.isinf(totals)).any():
            raise ValueError(f"The trials must be whole numbers, not {listing(totals[bad][:1])}.")
        successes = exposed * placeholder_response(family, size, np.rint(totals))
        names, columns = [*names, _FAILURES][:2], [successes, np.rint(totals) - successes]
    elif isinstance(own, Categorical):
        columns = [_categories(names[0], source, params)]
    else:
        columns = [exposed * np.roll(placeholder_response(family, size), at) for at in range(len(names))]
    data = source.data
    if not isinstance(data, pd.DataFrame):
        data = pd.DataFrame({name: source[name] for name in source.names}, source.index)
    table = data.drop(columns=[source.names[name] for name in names if name in source.names])
    for name, column in zip(names, columns):
        table[name] = column
    left = ", ".join(f"`{name}`" for name in names)
    return f"{f'cbind({left})' if len(names) > 1 else left} ~ {side_text(side)}", table


def _categories(name: str, source: Source, params: Any) -> Any:
    """A column with each category in turn: those that the thresholds among `params` name, or the design's own."""
    pairs = [
        (found[1], found[2]) for key in getattr(params, "keys", list)() if (found := _THRESHOLD.fullmatch(str(key)))
    ]
    if pairs:
        following: dict[str, str] = dict(pairs)
        categories = [next((low for low in following if low not in following.values()), pairs[0][0])]
        for _ in pairs:
            categories += (
                [following[categories[-1]]] if following.get(categories[-1], categories[0]) not in categories else []
            )
        if all(re.fullmatch(r"-?\d+", own) for own in categories):
            categories = list(map(int, categories))
    elif name in source.names:
        categories = list(pd.Categorical(pd.Series(source[name])).categories)
    else:
        raise ValueError(
            f"The categories of {name!r} are unknown. Give the design a Categorical of that name, "
            "or for an ordinal model name the thresholds in params."
        )
    return pd.Categorical.from_codes(np.resize(np.arange(len(categories)), len(source.index)), categories, ordered=True)


def _warn_of_gaps(source: Source, responses: list[str]) -> None:
    """Gaps in a response look like planned dropout, but a fit would lose those rows and the plan keeps them."""
    for name in responses:
        gaps = np.count_nonzero(pd.isna(np.asarray(source[name])))
        if 0 < gaps < len(source.index):
            warn(
                f"{name!r} is missing in {gaps:,} of {len(source.index):,} rows, but a response is simulated for "
                "every row. To plan for dropout, leave those rows out of the design.",
                DataWarning,
            )


def _per_row(given: Any, argument: str, source: Source) -> Array:
    if isinstance(given, Real):
        return np.full(len(source.index), float(given))
    column, missing = read_column(source.per_row(given, argument), argument)
    return np.where(False if missing is None else missing, np.nan, as_numbers(column, argument))


def _implied_trials(responses: tuple[Expression, ...], source: Source, environment: Any) -> Array:
    """Successes plus failures. In cbind(k, n - k) they do not depend on k, which the table may then lack."""
    size, (successes, failures) = len(source.index), responses
    advice = f"The design does not give the trials of cbind({successes.label}, {failures.label}). Pass trials="
    advice += f", or write cbind({successes.label}, n - {successes.label}) with the trials in a column n."
    if failures.code is None and not {failures.label, successes.label} <= source.names.keys():
        raise ValueError(advice)
    # Where the failures have a column of their own, only observed successes give the total.
    unknown = [successes.label] if successes.code is None and failures.code is not None else []
    low, high = (
        _summed(responses, source, {name: np.full(size, stand_in) for name in unknown}, environment)
        for stand_in in (0.0, 1.0)
    )
    if np.isnan(low).all() or not np.allclose(low, high, equal_nan=True):
        raise ValueError(advice)
    return low


def _summed(expressions: tuple[Expression, ...], source: Source, extra: dict[str, Array], environment: Any) -> Array:
    """Their sum in each row; NaN where one lacks a value."""
    size, columns = len(source.index), [*source.names, *extra]
    context = capture_context(Request("glmm", "", expressions, {}), columns, size, environment)
    table, missing = read_table(source, variables(expressions, columns), extra)
    known = ~np.any([np.zeros(size, bool), *missing.values()], axis=0)
    evaluator, total = Evaluator(table.take(np.flatnonzero(known)), {}, context), np.full(size, np.nan)
    total[known] = sum(evaluator.numbers(expression, "the trials or an offset") for expression in expressions)
    return total
