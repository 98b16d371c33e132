"""MixedLM's formulas. statsmodels builds their columns, with patsy or formulaic as it is set to, so that the names,
order and functions are the ones that a script already relies on."""

import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula
from statsmodels.formula.formulatools import handle_formula_data

from mixedglm._types import Array

_QUOTED = re.compile(r"""Q\(\s*(['"])(.*?)\1\s*\)|`([^`]*)`""")
_STRING = re.compile(r"""(['"]).*?\1""")
_NAME = re.compile(r"[^\W\d][\w.]*")


def mentioned(formulas: list[Any]) -> set[str]:
    """The names that the formulas may read, as columns or from the caller."""
    names = set()
    for formula in formulas:
        text = formula.describe() if hasattr(formula, "describe") else str(formula)
        names |= {match[2] or match[3] for match in _QUOTED.finditer(text)}
        for name in _NAME.findall(_STRING.sub(" ", _QUOTED.sub(" ", text))):
            names |= {name, name.partition(".")[0]}
    return names


def callers_names(eval_env: Any, names: set[str]) -> dict[str, Any]:
    """Those of `names` that `eval_env` defines. A depth counts frames above the caller of the calling function."""
    if eval_env is None or isinstance(eval_env, int | np.integer):
        if eval_env == -1:
            return {}
        frame = sys._getframe(2 + int(eval_env or 0))
        scopes = [frame.f_locals, frame.f_globals, {"np": np, "pd": pd}]
    elif isinstance(eval_env, Mapping) or hasattr(eval_env, "namespace"):
        scopes = [getattr(eval_env, "namespace", eval_env)]
    else:
        raise ValueError(f"eval_env must be a depth, a dict or patsy's EvalEnvironment, not {eval_env!r}.")
    return {name: scope[name] for scope in reversed(scopes) for name in names if name in scope}


def environment(namespace: dict[str, Any]) -> Any:
    """Before statsmodels could choose its formula engine, it took only patsy's own kind of namespace."""
    if hasattr(statsmodels.formula, "options"):
        return namespace
    from patsy import EvalEnvironment

    return EvalEnvironment([namespace])


def as_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping | np.ndarray):
        return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    raise ValueError(f"data must be a DataFrame, a dict or a structured array, not a {type(data).__name__}.")


def subset_rows(frame: pd.DataFrame, subset: Any) -> Array:
    """The positions that ``frame.loc[subset]`` takes."""
    return pd.Series(np.arange(len(frame)), frame.index).loc[subset].to_numpy()


def right_side(formula: Any, argument: str) -> str:
    if not isinstance(formula, str) or "~" in formula.strip()[1:]:
        raise ValueError(f"{argument} must be a right-hand side, such as '1 + x', not {formula!r}.")
    return formula.strip().removeprefix("~").strip()


def design_columns(side: str, frame: pd.DataFrame, namespace: dict[str, Any]) -> pd.DataFrame:
    """The columns of a right-hand side."""
    if side in ("0", "1", "-1"):
        return pd.DataFrame({"Intercept": 1.0} if side == "1" else {}, frame.index)
    table = frame.loc[:, frame.columns.isin(mentioned([side]))].assign(_response=0.0)
    return handle_formula_data(table, None, f"_response ~ {side}", environment(namespace), "raise")[0][1]
