"""The state of a formula's transforms, such as the mean in `scale(x)`, found across all partitions."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.fitting.partitioned.passes import Partitions, join_frames
from mixedglm.fitting.partitioned.rows import usable_rows
from mixedglm.fitting.partitioned.statistics import PartitionedColumn
from mixedglm.formula.column_types import ColumnType
from mixedglm.formula.columns import Labels, as_pandas
from mixedglm.formula.design import Spec
from mixedglm.formula.expression import Caller, frozen
from mixedglm.formula.functions import FUNCTIONS, STATEFUL, Categorical, as_argument, labels_of
from mixedglm.formula.matrix import Factor
from mixedglm.formula.rowwise import agree

State = dict[str, Any]
_SAMPLE = 64


@dataclass
class Call:
    """A call that needs all rows. `values` is its first argument, and `args` are the others.

    `example` is the call's result on one partition, if that is a single value.
    """

    key: str
    name: str
    is_method: bool
    values: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    example: Any = None

    def state_from(self, values: Array | Labels) -> State:
        """The state that the transform would learn from `values`."""
        state: State = {}
        FUNCTIONS[self.name](values, *self.args, _state=state, **self.kwargs)
        return state

    def option(self, name: str, position: int, default: Any) -> Any:
        """An argument that may have been given by name, or at `position` in `args`."""
        return self.args[position] if position < len(self.args) else self.kwargs.get(name, default)


class _Probe(Caller):
    """Stops an expression at its first call whose state is not yet known."""

    found: Call | None = None

    def __call__(self, key: str | None, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        if key is None or key in self.state:
            return super().__call__(key, function, *args, **kwargs)
        name = next((name for name, transform in STATEFUL.items() if transform is function), None)
        owner = getattr(function, "__self__", None)
        is_method = isinstance(owner, pd.Series | np.ndarray)
        example = None
        if name is None:
            value = Caller({})(None, function, *args, **kwargs)
            example = frozen(value)
            if example is None:
                return value
            name = getattr(function, "__name__", "")
            if not (is_method or function is FUNCTIONS.get(name) or function is getattr(np, name, None)):
                name = f"your function {name}"
        arguments = (owner, *args) if is_method else args
        values = arguments[0] if arguments else None
        self.found = Call(key, name, isinstance(owner, pd.Series), values, arguments[1:], kwargs, example)
        raise ValueError("The state of a transform is not yet known.")


def _next_call(spec: Spec, factor: Factor, frame: pd.DataFrame) -> Call | None:
    """The expression's first call that has no state yet, with its arguments in this partition."""
    table = usable_rows(spec, frame)
    probe = _Probe(copy.deepcopy(factor.state))
    try:
        if len(table):
            factor.expression.evaluate(table, probe, spec.context)
    except ValueError:
        if probe.found is None:
            raise
    return probe.found


def _next_calls(spec: Spec, factors: list[Factor], frame: pd.DataFrame) -> Any:
    """Each factor's next call, by label, without the values that need not leave the worker."""
    calls = {factor.expression.label: _next_call(spec, factor, frame) for factor in factors}
    return {label: replace(call, values=None) for label, call in calls.items() if call}


def _united(parts: list[dict[str, Call]]) -> dict[str, Call]:
    return {label: call for part in parts for label, call in part.items()}


def _argument(spec: Spec, factor: Factor, frame: pd.DataFrame) -> Any:
    """Numbers, except for the calls that also take labels or must keep the values' own type."""
    call = _next_call(spec, factor, frame)
    if call is None:
        return np.empty(0)
    values = call.values.values if isinstance(call.values, Categorical) else call.values
    return values if call.name in ("dummy", *_EXTREMES) else as_argument(values)


def _types(spec: Spec, frame: pd.DataFrame) -> dict[str, ColumnType] | None:
    table = usable_rows(spec, frame)
    return table.types if len(table) else None


def _merge_types(parts: list[dict[str, ColumnType]]) -> dict[str, ColumnType]:
    return {name: reduce(ColumnType.united, [part[name] for part in parts]) for name in parts[0]}


def learn_states(partitions: Partitions, spec: Spec) -> None:
    """Give `spec` a factor, as yet without levels, for each expression of the model."""
    request = spec.request
    factors = {expression.label: Factor(expression) for expression in (*request.responses, *request.predictors())}
    pending = [factor for factor in factors.values() if factor.expression.code is not None]
    if pending:
        spec.types = partitions.reduce(partial(_types, spec), _merge_types)
    while pending:
        calls = partitions.reduce(partial(_next_calls, spec, pending), _united)
        for label, call in calls.items():
            factor = factors[label]
            column = PartitionedColumn(partitions, partial(_argument, spec, copy.deepcopy(factor)))
            learn = _LEARNERS.get(call.name, _summary_value)
            try:
                if not factor.expression.is_plainly_rowwise(spec.variables, spec.context):
                    _check_argument(call, column)
                factor.state[call.key] = learn(call, column)
            except (TypeError, ValueError) as error:
                raise ValueError(f"Cannot evaluate {label!r} on a Dask DataFrame: {error}") from error
        pending = [factors[label] for label in calls]
    spec.factors = factors


def _check_argument(call: Call, column: PartitionedColumn) -> None:
    """Refuse a call whose argument itself reads other rows, as in `x.groupby(g).mean().std()`."""
    if call.name not in (*_LEARNERS, *_SUMMARIES):
        return
    task = partial(_checked_sample, column.read)
    column.partitions.reduce(task, partial(_join_samples, task))


def _checked_sample(read: Callable[[pd.DataFrame], Any], frame: pd.DataFrame) -> pd.DataFrame:
    """Some rows of `frame`, if it gives the same values whole as in shuffled parts."""
    shuffled = np.random.default_rng(0).permutation(len(frame))
    whole = _sorted_values([read(frame)])
    in_parts = _sorted_values([read(frame.iloc[rows]) for rows in np.array_split(shuffled, min(3, len(frame)))])
    if len(whole) != len(in_parts) or not agree(in_parts, whole):
        raise ValueError("it summarises values that depend on other rows, which a partition lacks. Make it a column.")
    return frame.iloc[shuffled[:_SAMPLE]]


def _join_samples(check: Callable[[pd.DataFrame], pd.DataFrame], samples: list[pd.DataFrame]) -> pd.DataFrame:
    return check(join_frames(samples))


def _sorted_values(parts: list[Any]) -> Array:
    arrays = [np.ravel(np.asarray(as_pandas(part))) for part in parts if len(part)]
    return np.sort(np.concatenate(arrays)) if arrays else np.empty(0)


def _occurring(values: Any) -> Labels:
    """One row for each level that occurs."""
    labels = values if isinstance(values, Labels) and values.declared else labels_of(values)
    return replace(labels, codes=np.unique(labels.codes))


def _merge_occurring(parts: list[Labels]) -> Labels:
    levels = pd.unique(np.concatenate([part.levels for part in parts]))
    levels = levels if parts[0].declared else np.sort(levels)
    used = np.concatenate([part.levels[part.codes] for part in parts])
    return Labels(np.flatnonzero(pd.Index(levels).isin(used)), levels, parts[0].declared)


def _indicators(call: Call, column: PartitionedColumn) -> State:
    """The state of `dummy`, from the levels of all partitions."""
    return call.state_from(column.reduce(_occurring, _merge_occurring))


def _scaling(call: Call, column: PartitionedColumn) -> State:
    """Two values with the column's mean and variance give the state, but for the number of rows."""
    rows, mean, squares, _ = column.statistics
    state = call.state_from(mean + np.sqrt(squares / rows) * np.array([-1.0, 1.0]))
    option = "scale" if call.name == "scale" else "rescale"
    if call.name != "center" and call.option(option, 1, True) is True:
        state["scale"] *= np.sqrt((2 - state["ddof"]) / 2 * rows / (rows - state["ddof"]))
    return state


def _next_polynomial(alpha: dict[int, float], norms: dict[int, float], x: Array) -> Array:
    """The sums of p² and of x p², for the orthogonal polynomial p of the first degree that `alpha` lacks."""
    before, current = np.zeros(len(x)), np.ones(len(x))
    for k in range(len(alpha)):
        following = (x - alpha[k]) * current
        if k:
            following -= norms[k] / norms[k - 1] * before
        before, current = current, following
    return np.array([current @ current, (x * current) @ current])


def _polynomial(call: Call, column: PartitionedColumn) -> State:
    """Stieltjes' recurrence, with a pass for each degree."""
    state = call.state_from(np.linspace(column.ends[0], column.ends[1], 1_000))
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}
    for k in range(len(state.get("norms2", ()))):
        norms[k], moment = column.reduce(partial(_next_polynomial, dict(alpha), dict(norms)))
        alpha[k] = moment / norms[k]
    # Raw powers have no state.
    return {"alpha": alpha, "norms2": norms} if state else {}


def _spline(call: Call, column: PartitionedColumn) -> State:
    """Knots lie at evenly spaced quantiles, and those quantiles on their own give the same knots."""
    state = call.state_from(np.linspace(column.ends[0], column.ends[1], 1_000))
    if call.option("knots", 1, None) is not None:
        return state
    if call.option("lower_bound", 4, None) is not None or call.option("upper_bound", 5, None) is not None:
        raise ValueError("with bounds it needs knots too.")
    shares = np.linspace(0, 1, len(np.unique(state["knots"])))
    return call.state_from(column.quantiles(shares))


def _summary_value(call: Call, column: PartitionedColumn) -> Any:
    """The single value that a call such as `x.mean()` has on all rows."""
    positional = 1 if call.name == "quantile" else 0
    has_other_options = len(call.args) > positional or call.kwargs.keys() - {"ddof", "q"}
    if has_other_options or call.name not in _SUMMARIES:
        raise ValueError(f"{call.name} needs all rows at once. Compute the column first, or use scale, poly, bs or ns.")
    if call.name in _EXTREMES:
        return frozen(column.reduce(*_EXTREMES[call.name]))
    if call.name in ("quantile", "median"):
        value = column.quantiles(np.array([call.option("q", 0, 0.5)]))[0]
    else:
        rows, mean, squares, _ = column.statistics
        # pandas and R divide by n - 1, and NumPy by n.
        default_ddof = 1 if call.is_method or call.name == "sd" else 0
        variance = squares / (rows - call.kwargs.get("ddof", default_ddof))
        value = {"mean": mean, "sum": rows * mean, "var": variance}.get(call.name, variance**0.5)
    return _like(call.example, float(value))


def _like(example: Any, value: float) -> Any:
    """A summary of times or durations, which were counted in days, in their own type."""
    if isinstance(example, int | float):
        return value
    days = pd.Timedelta(round(value * 86_400e6), "us")
    if isinstance(example, pd.Timestamp):
        return (pd.Timestamp(0, tz="UTC") + days).tz_convert(example.tz)
    if isinstance(example, pd.Timedelta):
        return days
    raise ValueError(f"a summary of type {type(example).__name__} needs all rows at once. Compute the column first.")


# What to do within a partition, and what across them.
_EXTREMES = {"min": (np.min, min), "amin": (np.min, min), "max": (np.max, max), "amax": (np.max, max)}
_SUMMARIES = ("mean", "sum", "var", "std", "sd", "median", "quantile", *_EXTREMES)
_LEARNERS: dict[str, Callable[[Call, PartitionedColumn], Any]] = {
    "center": _scaling,
    "scale": _scaling,
    "standardize": _scaling,
    "bs": _spline,
    "ns": _spline,
    "poly": _polynomial,
    "dummy": _indicators,
}
