"""The state of a formula's transforms, such as the mean in `scale(x)`, found across all partitions."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.fitting.partitioned.passes import Partitions, usable_rows
from mixedglm.fitting.partitioned.statistics import Column
from mixedglm.formula.expression import Caller
from mixedglm.formula.functions import FUNCTIONS, STATEFUL, as_argument
from mixedglm.formula.matrix import Factor
from mixedglm.formula.request import Request

State = dict[str, Any]


@dataclass
class Call:
    """A call that needs all rows. `values` is its first argument, and `args` are the others."""

    key: str
    name: str
    is_method: bool
    values: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def state_from(self, values: Array) -> State:
        state: State = {}
        FUNCTIONS[self.name](values, *self.args, _state=state, **self.kwargs)
        return state

    def option(self, name: str, position: int, default: Any) -> Any:
        return self.args[position] if position < len(self.args) else self.kwargs.get(name, default)


class _Probe(Caller):
    """Stops an expression at its first call whose state is not yet known."""

    found: Call | None = None

    def __call__(self, key: str | None, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if key is None or key in self.state:
            return super().__call__(key, function, *args, **kwargs)
        name = next((name for name, transform in STATEFUL.items() if transform is function), None)
        if name is None and not isinstance(value := function(*args, **kwargs), np.number | int | float):
            return value
        owner = getattr(function, "__self__", None)
        values, *rest = (owner, *args) if isinstance(owner, pd.Series | np.ndarray) else args
        name = name or getattr(function, "__name__", "")
        self.found = Call(key, name, isinstance(owner, pd.Series), values, tuple(rest), kwargs)
        raise ValueError("The state of a transform is not yet known.")


def _next_call(request: Request, context: Mapping[str, Any], factor: Factor, frame: pd.DataFrame) -> Call | None:
    table, probe = usable_rows(request, frame), _Probe(copy.deepcopy(factor.state))
    try:
        if len(table):
            factor.expression.evaluate(table.columns, probe, context)
    except ValueError:
        if probe.found is None:
            raise
    return probe.found


def _next_calls(request: Request, context: Mapping[str, Any], factors: list[Factor], frame: pd.DataFrame) -> Any:
    calls = {factor.expression.label: _next_call(request, context, factor, frame) for factor in factors}
    return {label: replace(call, values=None) for label, call in calls.items() if call}


def _united(parts: list[dict[str, Call]]) -> dict[str, Call]:
    return {label: call for part in parts for label, call in part.items()}


def _argument(request: Request, context: Mapping[str, Any], factor: Factor, frame: pd.DataFrame) -> Array:
    call = _next_call(request, context, factor, frame)
    return np.empty(0) if call is None else as_argument(call.values)


def learn_states(partitions: Partitions, context: Mapping[str, Any]) -> dict[str, Factor]:
    """A factor, as yet without levels, for each expression of the model."""
    request = partitions.request
    factors = {expression.label: Factor(expression) for expression in (*request.responses, *request.predictors())}
    pending = [factor for factor in factors.values() if factor.expression.code is not None]
    while pending:
        calls = partitions.reduce(partial(_next_calls, request, context, pending), _united)
        for label, call in calls.items():
            column = Column(partitions, partial(_argument, request, context, copy.deepcopy(factors[label])))
            try:
                factors[label].state[call.key] = _LEARNERS.get(call.name, _summary_value)(call, column)
            except (TypeError, ValueError) as error:
                raise ValueError(f"Cannot evaluate {label!r} on a Dask DataFrame: {error}") from error
        pending = [factors[label] for label in calls]
    return factors


def _scaling(call: Call, column: Column) -> State:
    """Two values with the column's mean and spread give the state, but for the number of rows."""
    rows, mean, squares, _ = column.summary
    state = call.state_from(mean + np.sqrt(squares / rows) * np.array([-1.0, 1.0]))
    if call.name != "center" and call.option("scale" if call.name == "scale" else "rescale", 1, True) is True:
        state["scale"] *= np.sqrt((2 - state["ddof"]) / 2 * rows / (rows - state["ddof"]))
    return state


def _next_polynomial(alpha: dict[int, float], norms: dict[int, float], x: Array) -> Array:
    before, current = np.zeros(len(x)), np.ones(len(x))
    for k in range(len(alpha)):
        before, current = current, (x - alpha[k]) * current - (norms[k] / norms[k - 1] * before if k else 0)
    return np.array([current @ current, (x * current) @ current])


def _polynomial(call: Call, column: Column) -> State:
    """Stieltjes' recurrence, with a pass for each degree."""
    state = call.state_from(np.linspace(column.ends[0], column.ends[1], 1_000))
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}
    for k in range(len(state.get("norms2", ()))):
        norms[k], moment = column.reduce(partial(_next_polynomial, dict(alpha), dict(norms)))
        alpha[k] = moment / norms[k]
    return state and {"alpha": alpha, "norms2": norms}


def _spline(call: Call, column: Column) -> State:
    """Knots lie at evenly spaced quantiles, and those quantiles on their own give the same knots."""
    state = call.state_from(np.linspace(column.ends[0], column.ends[1], 1_000))
    if call.option("knots", 1, None) is not None:
        return state
    if any(call.option(name, at, None) is not None for at, name in ((4, "lower_bound"), (5, "upper_bound"))):
        raise ValueError("with bounds it needs knots too.")
    return call.state_from(column.quantiles(np.linspace(0, 1, len(np.unique(state["knots"])))))


def _summary_value(call: Call, column: Column) -> float:
    share = call.option("q", 0, 0.5) if call.name in ("quantile", "median") else None
    unknown = call.args[call.name == "quantile" :] or call.kwargs.keys() - {"ddof", "q"}
    if unknown or call.name not in ("mean", "sum", "min", "max", "amin", "amax", "var", "std", "median", "quantile"):
        raise ValueError(f"{call.name} needs all rows at once. Compute the column first, or use scale, poly, bs or ns.")
    if share is not None:
        return float(column.quantiles(np.array([share]))[0])
    rows, mean, squares, distinct = column.summary
    variance = squares / (rows - call.kwargs.get("ddof", int(call.is_method)))
    known = {"mean": mean, "sum": rows * mean, "min": distinct[0], "max": distinct[-1], "var": variance}
    return float(variance**0.5 if call.name == "std" else known[call.name.removeprefix("a")])


_LEARNERS: dict[str, Callable[[Call, Column], Any]] = {
    **dict.fromkeys(("center", "scale", "standardize"), _scaling),
    **dict.fromkeys(("bs", "ns"), _spline),
    "poly": _polynomial,
}
