"""The probabilities of all categories, stacked to one."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from mixedglm._plotting import LEGEND_BESIDE, axes_for, finish, told_apart, wrapped
from mixedglm._types import Array
from mixedglm.formula.request import Request
from mixedglm.report.plots.marks import label_levels


def plot_stacked(
    request: Request, probabilities: Array, x: Array | Sequence[str], labels: tuple[str, str], ax: Any
) -> Any:
    """`probabilities` is (categories, places). An array `x` gives bands, and names give bars.

    `labels` are those of the axis and of the plot.
    """
    from matplotlib import colormaps

    ax, count = axes_for(ax, (7.8, 4.6)), len(probabilities)
    is_ordinal = request.family == "ordinal"
    colours = (
        colormaps["viridis"](np.linspace(0.05, 0.95, count))
        if is_ordinal
        else colormaps["tab10" if count <= 10 else "tab20"](range(count))
    )
    handles = []
    for own, top, colour in zip(probabilities, np.cumsum(probabilities, axis=0), colours):
        if isinstance(x, np.ndarray):
            handles.append(ax.fill_between(x, top - own, top, facecolor=colour, edgecolor="white", linewidth=0.5))
        else:
            handles.append(ax.bar(range(len(x)), own, 0.75, top - own, color=colour, edgecolor="white", linewidth=0.5))
    if isinstance(x, np.ndarray):
        ax.margins(x=0)
    else:
        label_levels(ax, list(x))
    ax.set_ylim(0, 1)
    figure = finish(ax, textwrap.fill(labels[0], 60), "Probability", textwrap.fill(labels[1], 65))
    # From the top down, as the bands lie, and with many categories only some of them.
    shown = slice(None, None, -(1 + (count - 1) // 15))
    names = told_apart(list(map(str, request.categories)), 22, 2)
    ax.legend(
        handles[shown],
        names[shown],
        title=wrapped(request.response_name, 22, 3),
        title_fontsize="small",
        **LEGEND_BESIDE,
    )
    return figure
