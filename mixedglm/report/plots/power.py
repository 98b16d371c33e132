"""Power against the size of a study."""

from typing import Any

import pandas as pd

from mixedglm._plotting import BLUE, GREY, LEGEND_BESIDE, axes_for, finish, plain, wrapped
from mixedglm.inference.planning.power import curves_along


def plot_power(
    table: pd.DataFrame, settings: pd.DataFrame, along: str, wanted: float | None, title: str, ax: Any
) -> Any:
    """`settings` has the sizes and parameters behind each row of `table`."""
    ax, curves, others = axes_for(ax), curves_along(settings, along), settings.columns.drop(along)
    if wanted is not None:
        ax.axhline(wanted, color=GREY, linewidth=1, linestyle="--")
    for key, rows in curves:
        own, x = table.iloc[rows], settings[along].to_numpy()[rows]
        label = ", ".join(f"{name} = {value:g}" for name, value in zip(others, key))
        errors = [own["power"] - own["lower"], own["upper"] - own["power"]]
        style = {"color": BLUE} if len(curves) == 1 else {}
        ax.errorbar(x, own["power"], errors, fmt="o-", markersize=4, capsize=3, label=plain(label) or None, **style)
    if settings[along].nunique() <= 8:
        ax.set_xticks(settings[along].unique())
    ax.set_ylim(-0.02, 1.02)
    figure = finish(ax, along, "Power, with 95% Monte Carlo limits")
    ax.set_title(wrapped(title, 60, 2), fontsize="medium")
    if len(others):
        ax.legend(**LEGEND_BESIDE)
    return figure
