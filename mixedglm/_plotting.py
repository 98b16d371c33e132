"""matplotlib, imported only when a plot is asked for."""

import textwrap
from typing import Any

BLUE, ORANGE, GREY = "#1f5f99", "#d1600f", "#777777"
LEGEND_BESIDE = {"frameon": False, "fontsize": "small", "loc": "upper left", "bbox_to_anchor": (1, 1)}


def axes_for(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install 'mixedglm[plot]', or pip install matplotlib.") from None
    ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain(label: Any) -> str:
    """A label that matplotlib will not read as mathematics."""
    return str(label).replace("$", r"\$")


def wrapped(label: Any, width: int, lines: int) -> str:
    """A `plain` label in a few lines. One that is too long loses its middle, since labels often differ at the end."""
    text, room = str(label), width * lines
    while len(pieces := textwrap.wrap(text, width)) > lines:
        text = f"{str(label)[: (room - 1) // 2]}…{str(label)[-(room // 2) :]}"
        room -= 1
    return plain("\n".join(pieces))


def finish(ax: Any, xlabel: Any, ylabel: Any, title: Any = "") -> Any:
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    if title:
        ax.set_title(plain(title), fontsize="medium")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax.figure
