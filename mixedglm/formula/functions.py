"""The functions that a formula may call: formulaic's, and R's spellings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy import special
from scipy.interpolate import BSpline

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.formula.arithmetic import ufunc_arguments
from mixedglm.formula.columns import Labels, as_labels, as_numbers, level_names, match_levels, read_column


@dataclass(frozen=True)
class Categorical:
    """What `C(...)` returns: the values, and how to code them."""

    values: Any
    contrasts: Any = None
    levels: Any = None


@dataclass(frozen=True)
class NamedColumns:
    """Several numeric columns, one per row of `columns`, with a name for each."""

    columns: Array
    fields: tuple[str, ...]


def categorical(values: Any, contrasts: Any = None, *, levels: Any = None) -> Categorical:
    """`C`. Round another factor, it keeps the contrasts and the order of levels that it does not replace."""
    if not isinstance(values, Categorical):
        return Categorical(values, contrasts, levels)
    contrasts = values.contrasts if contrasts is None else contrasts
    return Categorical(values.values, contrasts, values.levels if levels is None else levels)


def factor(values: Any, levels: Any = None) -> Categorical:
    return categorical(values, levels=levels)


def relevel(values: Any, ref: Any) -> Categorical:
    """A factor with `ref` as its reference level."""
    return categorical(values, TRANSFORMS["contr"].treatment(ref))


def ordered(values: Any, levels: Any = None) -> Categorical:
    """A factor with R's orthogonal polynomials as its contrasts."""
    return categorical(values, TRANSFORMS["contr"].poly(), levels=levels)


def labels_of(values: Any) -> Labels:
    """A function's argument as labels, none of which may be missing."""
    column, missing = read_column(values.values if isinstance(values, Categorical) else values, "its argument")
    if missing is not None:
        raise ValueError(f"its argument is undefined in {missing.sum()} rows")
    return as_labels(column)


def dummy(values: Any, level: Any = None, *, _state: dict[str, Any]) -> Array | NamedColumns:
    """lme4's: the indicators of some levels, by default of all but the first, as numbers."""
    labels = labels_of(values)
    if not _state:
        chosen = np.arange(len(labels.levels))[1:]
        if level is not None:
            wanted = np.array(level, object).ravel()
            chosen = match_levels(wanted, labels.levels)
            if (chosen < 0).any():
                raise ValueError(f"there is no level {listing(wanted[chosen < 0])} among {listing(labels.levels)}")
        if not len(chosen):
            raise ValueError("it needs a factor of two or more levels")
        _check_size(len(labels), [len(chosen)])
        _state.update(levels=labels.levels, chosen=chosen)
    position = match_levels(labels.levels, _state["levels"])
    if (position < 0).any():
        raise ValueError(f"the level {listing(labels.levels[position < 0])} is not among {listing(_state['levels'])}")
    columns = (position[labels.codes] == _state["chosen"][:, None]).astype(float)
    names = tuple(level_names(_state["levels"][_state["chosen"]]))
    return columns[0] if len(columns) == 1 else NamedColumns(columns, names)


def sd(values: Any) -> Any:
    return np.std(values, ddof=1)


def as_numeric(values: Any) -> Array:
    """R's `as.numeric`, for numbers and for text that spells them."""
    if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M"):
        warn(
            "as.numeric counts a date or a duration in the unit in which it is stored, such as microseconds. For days, "
            "as in R, leave as.numeric out.",
            DataWarning,
        )
    return np.asarray(values, float)


def as_argument(values: Any) -> Array:
    """A transform's argument as finite floats. Dates and durations count days."""
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values).tz_convert(None)
    array = values.columns[0] if isinstance(values, NamedColumns) and len(values.fields) == 1 else np.asarray(values)
    if array.dtype.kind in "mM":
        array = as_numbers(array, "its argument")
    elif array.dtype.kind == "O" and pd.api.types.infer_dtype(array) in ("integer", "floating", "mixed-integer-float"):
        array = array.astype(float)
    if array.dtype.kind not in "fiub":
        raise TypeError("it needs numbers")
    if not np.isfinite(array).all():
        raise ValueError(f"its argument is not finite in {np.sum(~np.isfinite(array))} rows")
    return array.astype(float)


def _check_size(rows: int, sizes: list[Any]) -> None:
    """Refuse a number of columns that is beyond the limits. Sizes that are not numbers are passed over."""
    for size in sizes:
        if isinstance(size, int | float):
            _limits.check("Columns of a polynomial or spline", size, _limits.BASIS_COLUMNS, "Use fewer.")
            _limits.check_memory("A polynomial or spline", 3 * rows * size, "Use fewer columns.")


def _stateful(name: str, sized: bool = False) -> Any:
    """One of formulaic's stateful transforms, with plain arrays in and out."""

    def transform(values: Any, *args: Any, _state: dict[Any, Any], **kwargs: Any) -> Any:
        numbers = as_argument(values)
        if sized:
            _check_size(len(numbers), [*args[:1], kwargs.get("df"), kwargs.get("degree")])
        result = TRANSFORMS[name](numbers, *args, _state=_state, **kwargs)
        fields = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict):
            return NamedColumns(np.array(list(result.values()), float), tuple(map(str, result)))
        return NamedColumns(result.T, tuple(map(str, fields))) if fields else result

    return transform


def natural_spline(values: Any, df: int | None = None, knots: Any = None, *, _state: dict[str, Any]) -> NamedColumns:
    """The natural cubic spline basis of R's `ns`: B-splines constrained to be straight beyond the boundary."""
    x = as_argument(values)
    if df is not None and knots is not None:
        raise ValueError("give df or knots, not both")
    if not _state:
        _check_size(len(x), [df])
        shares = np.linspace(0, 1, (df or 1) + 1)[1:-1]
        inner = np.quantile(x, shares) if knots is None else np.sort(np.ravel(knots))
        _state["knots"] = np.concatenate([[x.min()] * 4, inner, [x.max()] * 4])
    all_knots = np.asarray(_state["knots"])
    ends = all_knots[[0, -1]]
    splines = BSpline(all_knots, np.eye(len(all_knots) - 4)[:, 1:], 3)
    # The combinations of B-splines that have no curvature at either end.
    straight = np.linalg.qr(splines(ends, 2).T, mode="complete")[0][:, 2:]
    inside = np.clip(x, *ends)
    columns = (splines(inside) + (x - inside)[:, None] * splines(inside, 1)) @ straight
    return NamedColumns(columns.T, tuple(str(at + 1) for at in range(columns.shape[1])))


def _log(values: Any, base: float | None = None) -> Any:
    logs = np.log(*ufunc_arguments(np.log, (values,)))
    return logs if base is None else logs / np.log(base)


def _side_by_side(**columns: Any) -> NamedColumns:
    """The arguments of a censored response, which `formula/censoring.py` checks and reads."""
    arrays = []
    for name, values in columns.items():
        array = np.asarray(values)
        if array.dtype.kind == "m":
            array = as_numbers(array, name)
        elif array.dtype.kind not in "fiub" and pd.api.types.infer_dtype(array.ravel()) not in _NUMBERS:
            raise TypeError(f"{name} must hold numbers")
        arrays.append(array.astype(float))
    if max(array.ndim for array in arrays) != 1:
        raise ValueError("it needs a column")
    return NamedColumns(np.array(np.broadcast_arrays(*arrays)), tuple(columns))


def censored(y: Any, left: Any = None, right: Any = None) -> NamedColumns:
    """A value at or beyond a limit is known only to be so."""
    return _side_by_side(y=y, left=-np.inf if left is None else left, right=np.inf if right is None else right)


def surv(time: Any, status: Any = None, *more: Any, event: Any = None) -> NamedColumns:
    """`event` is R's name for the status."""
    if more or (status is not None and event is not None):
        raise ValueError("Surv takes a time and a status, but no start time. For a censoring interval use interval().")
    return _side_by_side(time=time, status=next(own for own in (status, event, True) if own is not None))


def interval(low: Any, high: Any) -> NamedColumns:
    return _side_by_side(low=low, high=high)


_NUMBERS = ("integer", "floating", "mixed-integer-float", "boolean", "decimal")
CENSORING = {"censored": censored, "Surv": surv, "interval": interval}
STATEFUL = {
    **{name: _stateful(name) for name in ("center", "scale", "standardize")},
    **{name: _stateful(name, sized=True) for name in ("poly", "bs", "cr", "cs", "cc")},
    "ns": natural_spline,
    "dummy": dummy,
}
_LABELLERS = {"C": categorical, "factor": factor, "as.factor": factor, "relevel": relevel, "ordered": ordered}
LABEL_FUNCTIONS = frozenset({*_LABELLERS, "dummy"})
# The names under which a function of the caller's wins. Every new name goes here, so that it breaks no program.
YIELDING = frozenset({"dummy", "ordered", *CENSORING})
FUNCTIONS: dict[str, Any] = {
    **{name: TRANSFORMS[name] for name in ("np", "contr", "Treatment", "Sum", "Helmert", "Poly", "Diff")},
    **{name: getattr(np, name) for name in ("log10", "log2", "log1p", "exp", "exp2", "expm1", "sqrt", "abs", "sign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "floor", "round", "pi", "mean", "median")},
    **{kind.__name__: kind for kind in (int, float, str, bool, list)},
    **STATEFUL,
    **_LABELLERS,
    **CENSORING,
    "I": lambda values: values,
    "c": lambda *values: list(values),
    "log": _log,
    "exp10": lambda values: 10.0**values,
    "ceiling": np.ceil,
    "min": np.min,
    "max": np.max,
    "sd": sd,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
    "qlogis": special.logit,
    "plogis": special.expit,
    "as.numeric": as_numeric,
    "TRUE": True,
    "FALSE": False,
}


def is_rowwise_function(function: Any) -> bool:
    """Ours are, since their summaries and states are frozen; `list` and `c` take a column apart."""
    if isinstance(function, np.ufunc):
        return function.signature is None and "vectorized" not in function.__name__
    return any(function is ours for name, ours in FUNCTIONS.items() if name not in ("list", "c"))
