"""One variable of a formula: a column, or Python code over columns whose learnt state is kept for prediction."""

import datetime
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._limits import LimitError
from mixedglm._warnings import MixedGLMWarning
from mixedglm.formula.arithmetic import operate, ufunc_arguments
from mixedglm.formula.columns import Labels, refuse_text
from mixedglm.formula.functions import FUNCTIONS, LABEL_FUNCTIONS, STATEFUL, is_rowwise_function
from mixedglm.formula.names import Unsaved, resolve
from mixedglm.formula.program import Program, candidates, compile_program
from mixedglm.formula.table import Table
from mixedglm.formula.views import Views


@dataclass(frozen=True)
class Expression:
    """`code` is None for a bare column, whose name is the label."""

    label: str
    code: str | None = None

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls(name)

    def variables(self, columns: Collection[str]) -> tuple[str, ...]:
        """The columns that this reads."""
        return (self.label,) if self.code is None else self.program(columns).variables

    def program(self, columns: Collection[str], replaced: frozenset[str] = frozenset()) -> Program:
        """The code compiled for a table with these columns. `replaced` is as in `compile_program`."""
        assert self.code is not None
        named = frozenset(name for name in candidates(self.code) if name in columns)
        return compile_program(self.code, named, replaced)

    def is_plainly_rowwise(self, columns: Collection[str], context: Mapping[str, Any]) -> bool:
        """Whether its syntax and its functions prove that no row's value depends on another row."""
        if self.code is None:
            return True
        program = self.program(columns)
        if program.callees is None:
            return False
        for name in program.operands:
            value = resolve(name, context, called=False)
            if not (isinstance(value, Real | str) or (name in FUNCTIONS and value is FUNCTIONS[name])):
                return False
        for callee in program.callees:
            stem, _, attribute = callee.partition(".")
            owner = resolve(stem, context, called=not attribute)
            function = getattr(owner, attribute, None) if attribute else owner
            if stem != "contr" and not is_rowwise_function(function):
                return False
        return True

    def evaluate(self, table: Table, caller: "Caller", context: Mapping[str, Any]) -> Any:
        """The value on `table`. Transforms fill the caller's state if it is empty, and otherwise reuse it."""
        if self.code is None:
            return table.columns[self.label]
        labellers = LABEL_FUNCTIONS & context.keys()
        replaced = frozenset(name for name in labellers if resolve(name, context, True) is not FUNCTIONS[name])
        program = self.program(table.columns, replaced)
        for name in (*program.called, *program.operands):
            if isinstance(resolve(name, context, name in program.called), Unsaved):
                raise ValueError(
                    f"{name!r} in {self.label!r} is neither a column nor a known function. If it is your own, and "
                    f"the fit was saved, give it back with mixedglm.load(path, {{{name!r}: {name}}})."
                )
        scope: dict[str, Any] = {"__builtins__": {}, "_call": caller, "_operate": operate}
        scope["_name"] = lambda name, called: resolve(name, context, called)
        kinds = {table.types[name].kind for name in program.variables if name in table.types}
        errors: list[Exception] = []
        has_second_view = bool(kinds & {"category", "period", "long"})
        for second_try in (False, True) if has_second_view else (False,):
            try:
                with np.errstate(all="ignore"):
                    return eval(program.code, scope | {"_column": Views(table.columns, table.types, second_try)})
            except (LimitError, MixedGLMWarning):
                raise
            except (TypeError, AttributeError) as error:
                errors.append(error)
            except Exception as error:
                errors.append(error)
                break
        first = errors[0]
        if isinstance(first, TypeError) and "period" not in kinds:
            for name in program.variables:
                column = table.columns[name]
                if isinstance(column, Labels) and column.levels.dtype.kind == "O":
                    refuse_text(name, column, repr(self.label))
        raise ValueError(f"Cannot evaluate {self.label!r}: {type(first).__name__}: {first}") from first


class Caller:
    """Gives each stateful transform its own state, and freezes summaries such as `x.mean()` at their fitted value."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.state = state

    def __call__(self, key: str | None, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        """Call `function`. `key` names the call's state, and is None if the call reads no column."""
        if isinstance(function, np.ufunc):
            args = tuple(ufunc_arguments(function, args))
        if key is None:
            return function(*args, **kwargs)
        if any(function is transform for transform in STATEFUL.values()):
            return function(*args, _state=self.state.setdefault(key, {}), **kwargs)
        if key in self.state:
            return self.state[key]
        value = function(*args, **kwargs)
        summary = frozen(value)
        if summary is None:
            return value
        self.state[key] = summary
        return summary


def frozen(value: Any) -> Any:
    """A single value in a type that can be saved, and None for anything else."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return np.asarray(value)
    if isinstance(value, np.ndarray) and not value.ndim and value.dtype.kind != "O":
        return frozen(value[()])
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, int | np.integer):
        return int(value)
    kinds = {Real: float, str: str, datetime.datetime: pd.Timestamp, datetime.timedelta: pd.Timedelta}
    for kind, convert in kinds.items():
        if isinstance(value, kind) and value is not pd.NaT:
            return convert(value)
    return value if isinstance(value, pd.Period) or type(value) is datetime.date else None
