"""matplotlib, imported only when a plot is asked for."""

import re
import textwrap
from collections.abc import Iterable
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


def _without_shared_ending(texts: list[str]) -> list[str]:
    words, shared = [re.findall(r"[^\W_]+|.", text, re.DOTALL) for text in texts], 0
    while shared + 1 < min(map(len, words)) and len({own[-1 - shared] for own in words}) == 1:
        shared += 1
    return ["".join(own[:-shared]) + "…" for own in words] if shared else texts


def told_apart(labels: Iterable[Any], width: int, lines: int = 1) -> list[str]:
    """`wrapped` labels. If that makes two alike, all lose the ending that they share, and then get more room."""
    texts = list(map(str, labels))
    count, longest = len(set(texts)), max(map(len, texts), default=0)
    if len(set(shown := [wrapped(text, width, lines) for text in texts])) == count:
        return shown
    texts = _without_shared_ending(texts)
    while len(set(shown := [wrapped(text, width, lines) for text in texts])) < count and width < longest:
        width += 4
    return shown


def finish(ax: Any, xlabel: Any, ylabel: Any, title: Any = "") -> Any:
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    if title:
        ax.set_title(plain(title), fontsize="medium")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    return ax.figure
