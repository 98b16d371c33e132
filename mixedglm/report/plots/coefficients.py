"""Estimates and their limits, for one fit or several."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import flag, listing, significance, suggestion
from mixedglm._plotting import BLUE, GREY, LEGEND_BESIDE, axes_for, finish, told_apart
from mixedglm.fitting.fit import Fit
from mixedglm.inference.hypotheses.wald import wald_intervals

_LABELS, _MARKERS = 60, "osD^v"
_RATIOS = {"log": "ratio", "logit": "odds ratio", "cloglog": "hazard ratio"}


def _estimates(model: Any, alpha: float, everything: bool) -> pd.DataFrame:
    """A row for each parameter. `model` is a `Fit`, or results with `params` and `conf_int`."""
    if isinstance(model, Fit):
        which = [at for at, own in enumerate(model.parameters) if everything or own.is_coefficient]
        names, values, limits = (
            [model.names[at] for at in which],
            model.values[which],
            wald_intervals(model, alpha, which),
        )
        is_coefficient = np.array([model.parameters[at].is_coefficient for at in which], bool)
    elif hasattr(model, "params") and hasattr(model, "conf_int") and np.ndim(model.params) == 1:
        values, limits = np.asarray(model.params), np.asarray(model.conf_int(alpha))
        names = list(model.params.index if isinstance(model.params, pd.Series) else model.model.exog_names)
        is_coefficient = np.arange(len(names)) < len(getattr(model, "fe_params", names))
    else:
        raise ValueError(f"plot_coefficients takes fitted results, not a {type(model).__name__}.")
    columns = {"estimate": values, "lower": limits[:, 0], "upper": limits[:, 1], "is_coefficient": is_coefficient}
    return pd.DataFrame(columns, list(map(str, names)))


def _is_intercept(name: str) -> bool:
    return name.rpartition(":")[2] in ("Intercept", "const", "zi_Intercept", "disp_Intercept")


def _choose(tables: list[pd.DataFrame], terms: str | Sequence[str] | None) -> list[str]:
    if terms is None:
        names = list(dict.fromkeys(name for table in tables for name in table.index[table["is_coefficient"]]))
        chosen = [name for name in names if not _is_intercept(name)] or names
    else:
        names, chosen = list(dict.fromkeys(name for table in tables for name in table.index)), []
        for term in [terms] if isinstance(terms, str) else terms:
            own = [term] if term in names else [name for name in names if _term_of(name) == term]
            if not own:
                advice = suggestion(term, names) or f" There are {listing(names, 12)}."
                raise ValueError(f"There is no parameter {term!r}.{advice}")
            chosen += own
    if not chosen:
        raise ValueError("There is no coefficient to plot.")
    return list(dict.fromkeys(chosen))


def _term_of(name: str) -> str:
    """A coefficient's name without its levels."""
    return re.sub(r"\[.*?\](?=:|$)", "", name)


def _ratio_name(models: list[Any], tables: list[pd.DataFrame], names: list[str]) -> str:
    kinds = set()
    for model, table in zip(models, tables):
        if len(others := table.index[~table["is_coefficient"]].intersection(names)):
            raise ValueError(f"exponentiate applies to coefficients, and {others[0]!r} is not one.")
        if not isinstance(model, Fit):
            kinds.add("ratio")
            continue
        if model.request.link not in _RATIOS:
            raise ValueError(
                f"exponentiate gives ratios under a log, logit or cloglog link, not under {model.request.link}."
            )
        has_others = bool(set(model.names[model.fixed :]) & set(names))
        kinds.add("ratio" if has_others else _RATIOS[model.request.link])
    return kinds.pop() if len(kinds) == 1 else "ratio"


def forest(
    models: list[Any], labels: list[str], terms: str | Sequence[str] | None, exponentiate: bool, alpha: float, ax: Any
) -> Any:
    tables = [_estimates(model, significance(alpha), terms is not None) for model in models]
    names, count = _choose(tables, terms), len(models)
    what = _ratio_name(models, tables, names) if flag("exponentiate", exponentiate) else "estimate"
    step = 1 + (len(names) - 1) // _LABELS
    ticks = told_apart(names[::step], 40, 2 if len(names) <= 25 else 1)
    pitch = max(0.38 if any("\n" in tick for tick in ticks) else 0.22, 0.13 * count)
    ax, handles = axes_for(ax, (7.0 + 1.5 * (count > 1), float(np.clip(1.2 + pitch * len(ticks), 2.4, 13)))), []
    ax.axvline(float(exponentiate), color=GREY, linewidth=1)
    for at, table in enumerate(tables):
        numbers = table.reindex(names)[["estimate", "lower", "upper"]].to_numpy(float).T
        with np.errstate(over="ignore"):
            estimate, lower, upper = np.exp(np.clip(numbers, -200, 200)) if exponentiate else numbers
        place, colour = np.arange(len(names)) + 0.7 * ((at + 0.5) / count - 0.5), BLUE if count == 1 else f"C{at}"
        style = {
            "marker": _MARKERS[at % len(_MARKERS)],
            "color": colour,
            "markersize": 5 if step == 1 else 2,
            "linestyle": "",
        }
        ax.hlines(place, lower, upper, colour, linewidth=1.5 if step == 1 else 0.6)
        handles += ax.plot(estimate, place, **style)
        if (is_held := ~(upper > lower) & np.isfinite(estimate)).any():
            ax.plot(estimate[is_held], place[is_held], markerfacecolor="white", **style)
    if exponentiate:
        _log_axis(ax)
    ax.set_yticks(np.arange(len(names))[::step], ticks)
    ax.set_ylim(len(names) - 0.5, -0.5)
    figure = finish(ax, f"{what}, with {100 * (1 - alpha):g}% limits", "")
    if count > 1:
        ax.legend(handles, told_apart(labels, 22, 3), **LEGEND_BESIDE)
    return figure


def _log_axis(ax: Any) -> None:
    """With plain numbers, and enough of them where the ratios are all near one."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    locator = (
        ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        if high < 5 * low
        else ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    )
    ax.xaxis.set(major_locator=locator, major_formatter="{x:g}", minor_locator=ticker.NullLocator())
