"""MixedLM's formulas. statsmodels builds their columns, with patsy or formulaic as it is set to, so that the names,
order and functions are the ones that a script already relies on."""

import pickle
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula
from statsmodels.formula.formulatools import handle_formula_data
from statsmodels.tools.sm_exceptions import MissingDataError

from mixedglm._checks import listing, suggestion
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.models.standin.grouped import as_groups

_QUOTED = re.compile(r"""Q\(\s*(['"])(.*?)\1\s*\)|`([^`]*)`""")
_STRING = re.compile(r"""(['"]).*?\1""")
_BAR = re.compile(r"[~+]\s*(\([^()|]*\|[^()]*\))")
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


def warn_of_bars(formula: Any) -> None:
    """patsy takes lme4's ``(1|g)`` for a bitwise or, and fits it as a fixed effect."""
    if bar := _BAR.search(str(formula)):
        warn(f"As in statsmodels, {bar[1]} is no random effect here. For bar terms use mixedglm.lmm.", DataWarning)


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


def packed_namespace(namespace: dict[str, Any]) -> dict[str, str | bytes]:
    """Each module as its name, and each other value as its pickle. What cannot be pickled is left out."""
    packed: dict[str, str | bytes] = {}
    for name, value in namespace.items():
        with suppress(pickle.PicklingError, AttributeError, TypeError):
            packed[name] = value.__name__ if isinstance(value, ModuleType) else pickle.dumps(value)
    return packed


def unpacked_namespace(packed: dict[str, str | bytes]) -> dict[str, Any]:
    """Without the modules and functions that this process lacks."""
    namespace = {}
    for name, value in packed.items():
        with suppress(ImportError, AttributeError):
            namespace[name] = import_module(value) if isinstance(value, str) else pickle.loads(value)
    return namespace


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


def select_rows(frame: pd.DataFrame, groups: Any, subset: Any, needed: set[str] | None) -> tuple[pd.DataFrame, Array]:
    """The rows in `subset`, and their groups. With `needed`, only those that have a group and all of these columns."""
    if isinstance(groups, str) and groups not in frame:
        raise KeyError(f"There is no column {groups!r} for the groups.{suggestion(groups, frame.columns)}")
    groups = as_groups(frame[groups] if isinstance(groups, str) else groups, len(frame))
    if subset is not None:
        rows = pd.Series(np.arange(len(frame)), frame.index).loc[subset].to_numpy()
        frame, groups = frame.iloc[rows], groups[rows]
    if needed is not None and (gaps := columns_among(frame, needed).isna().to_numpy().any(1) | pd.isna(groups)).any():
        frame, groups = frame[~gaps], groups[~gaps]
    return frame.copy(deep=False), groups


def columns_among(frame: pd.DataFrame, names: set[str]) -> pd.DataFrame:
    return frame.loc[:, frame.columns.isin(names)]


@contextmanager
def naming_missing_values(frame: pd.DataFrame, names: set[str]) -> Iterator[None]:
    """Each formula engine refuses a missing value in its own way. A function in the formula may have filled it."""
    try:
        yield
    except Exception as error:
        gaps = columns_among(frame, names).isna().any()
        if gaps.any() and re.search("missing|null", str(error)):
            raise MissingDataError(f"Values are missing in {listing(gaps.index[gaps])}. Use missing='drop'.") from error
        raise


def right_side(formula: Any, argument: str) -> str:
    if not isinstance(formula, str) or "~" in formula.strip()[1:]:
        raise ValueError(f"{argument} must be a right-hand side, such as '1 + x', not {formula!r}.")
    return formula.strip().removeprefix("~").strip()


def design_columns(side: str, frame: pd.DataFrame, namespace: dict[str, Any]) -> pd.DataFrame:
    """The columns of a right-hand side."""
    if side in ("0", "1", "-1"):
        return pd.DataFrame({"Intercept": 1.0} if side == "1" else {}, frame.index)
    table = columns_among(frame, mentioned([side])).assign(_response=0.0)
    return handle_formula_data(table, None, f"_response ~ {side}", environment(namespace), "raise")[0][1]
