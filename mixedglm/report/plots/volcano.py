"""Each response's effect against the evidence for it."""

from typing import Any

import numpy as np
import pandas as pd

from mixedglm._plotting import BLUE, GREY, ORANGE, axes_for, finish, wrapped
from mixedglm._types import Array
from mixedglm.report.plots.marks import MANY_POINTS

_FONT_SIZE = 7


def plot_volcano(table: pd.DataFrame, label: str, alpha: float, top: int, ax: Any) -> Any:
    """`table` has the columns estimate, pvalue and padj."""
    known = table[np.isfinite(table["estimate"]) & table["pvalue"].notna()]
    if not len(known):
        raise ValueError(f"There is nothing to plot: no response has a test of {label}.")
    x, y = known["estimate"].to_numpy(), -np.log10(np.maximum(known["pvalue"].to_numpy(), np.finfo(float).tiny))
    found, many = (known["padj"] <= alpha).to_numpy(), len(known) > MANY_POINTS
    ax = axes_for(ax, (6.4, 4.8))
    ax.axvline(0, color=GREY, linewidth=0.6)
    kinds = [
        ("not significant", ~found, "#b5b5b5"),
        ("lower", found & (x < 0), BLUE),
        ("higher", found & (x >= 0), ORANGE),
    ]
    for name, chosen, colour in kinds:
        style = {
            "color": colour,
            "markersize": 3 if many else 6,
            "markeredgewidth": 0,
            "alpha": 0.8,
            "rasterized": many,
        }
        ax.plot(x[chosen], y[chosen], "o", label=f"{name} ({chosen.sum():,})", **style)
    if found.any():
        ax.axhline(_cutoff(known, found, alpha), color=GREY, linewidth=0.8, linestyle="--")
    reach = 1.1 * np.abs(x).max() or 1
    ax.set(xlim=(-reach, reach), ylim=(0, 1.08 * y.max() or 1))
    notes = [f"Adjusted p ≤ {alpha:g} in {found.sum():,} of {len(known):,} responses"]
    notes += [f"{len(table) - len(known):,} not shown"] * (len(known) < len(table))
    figure = finish(ax, f"Estimate of {label}", "-log10 p-value", "; ".join(notes))
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.13))
    named = [at for at in np.argsort(-y, kind="stable")[:top] if found[at]]
    _name(ax, [(wrapped(known.index[at], 18, 1), x[at], y[at]) for at in named])
    return figure


def _cutoff(table: pd.DataFrame, found: Array, alpha: float) -> float:
    """The -log10 p-value at which the weakest finding's adjustment would give `alpha`; never below one that missed."""
    pvalues, adjusted = np.maximum(table[["pvalue", "padj"]].to_numpy().T, np.finfo(float).tiny)
    weakest = np.flatnonzero(found)[pvalues[found].argmax()]
    return float(-np.log10(min(alpha * pvalues[weakest] / adjusted[weakest], pvalues[~found].min(initial=1))))


def _name(ax: Any, points: list[tuple[str, float, float]]) -> None:
    """In the margins on either side, from the top down, so that names cover neither points nor one another."""
    if not points:
        return
    (_, reach), top = ax.get_xlim(), ax.get_ylim()[1]
    # The share of the axes' width that the longest name takes, at about two thirds of the font size for each letter.
    width = 72 * ax.get_position().width * ax.figure.get_figwidth()
    share = min(0.67 * _FONT_SIZE * max(len(name) for name, _, _ in points) / width, 0.3)
    ax.set_xlim(-reach / (1 - 2 * share), reach / (1 - 2 * share))
    line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.4, "shrinkA": 1, "shrinkB": 2}
    paper = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    for side in (-1, 1):
        own, height = [point for point in points if (point[1] >= 0) == (side > 0)], np.inf
        step = top * min(0.045, 0.9 / max(len(own), 1))
        for place, (name, x, y) in enumerate(own):
            height = max(min(y, height - step), step * (len(own) - place))
            style = {"ha": "left" if side > 0 else "right", "va": "center", "fontsize": _FONT_SIZE, "bbox": paper}
            arrow = line | {"relpos": (float(side < 0), 0.5)}
            ax.annotate(name, (x, y), (side * reach, height), arrowprops=arrow, **style)
