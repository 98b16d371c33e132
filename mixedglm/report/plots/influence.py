"""One measure of influence for each row or level, with the largest named."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._plotting import BLUE, GREY, ORANGE, axes_for, finish, told_apart
from mixedglm.inference.diagnostics.influence import Deletions
from mixedglm.report.plots.marks import MANY_LEVELS, MANY_POINTS
from mixedglm.report.tables.influence import label_text

_NAMED = 5
# The least distance between two names, as a share of the axes' height.
_LINE = 0.05


def plot_influence(found: Deletions, values: pd.Series, measure: str, ax: Any) -> Any:
    numbers, unit = values.to_numpy(), found.by or "row"
    known = np.flatnonzero(np.isfinite(numbers))
    if not len(known):
        raise ValueError(f"There is nothing to plot: {measure} is NaN for every {found.unit}.")
    notes = ["one-step approximation"] * (found.method == "one-step" and measure != "Leverage")
    notes += [f"{len(numbers) - len(known):,} without a value"] * (len(known) < len(numbers))
    title, measure = "; ".join(notes), textwrap.fill(measure, 50)
    if len(known) <= MANY_LEVELS:
        order, rank = known[np.argsort(numbers[known])], np.arange(len(known))
        ax = axes_for(ax, (6.4, max(3.0, 1 + 0.19 * len(known))))
        ax.axvline(0, color=GREY, linewidth=1)
        ax.hlines(rank, 0, numbers[order], color=BLUE, linewidth=1)
        ax.plot(numbers[order], rank, "o", color=BLUE, markersize=4)
        ax.set_yticks(rank, told_apart(map(label_text, values.index[order]), 36))
        ax.locator_params("x", nbins=5)
        return finish(ax, measure, unit, title)
    ax, many = axes_for(ax), len(known) > MANY_POINTS
    ax.axhline(0, color=GREY, linewidth=1)
    ax.plot(known, numbers[known], ".", color=BLUE, markersize=2 if many else 5, alpha=0.6, rasterized=many)
    # The names stand in the margin, where they cover neither the points nor one another.
    largest = known[np.argsort(-np.abs(numbers[known]))[:_NAMED]]
    ax.plot(largest, numbers[largest], "o", color=ORANGE, markersize=4)
    line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (0, 0.5)}
    largest = largest[np.argsort(-numbers[largest])]
    (bottom, top), height = ax.get_ylim(), np.inf
    names = told_apart(map(label_text, values.index[largest]), 24)
    for place, at in enumerate(largest):
        level = (numbers[at] - bottom) / (top - bottom)
        height = max(min(level, height - _LINE), _LINE * (len(largest) - place))
        style = {"textcoords": "axes fraction", "fontsize": "small", "va": "center", "arrowprops": line}
        ax.annotate(names[place], (at, numbers[at]), (1.02, height), **style)
    return finish(ax, f"{unit}, by position", measure, title)
