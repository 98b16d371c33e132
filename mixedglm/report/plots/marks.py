"""What the plots share: clouds of points, boxes, bands, the names of levels, and a point for each of many."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from mixedglm._plotting import BLUE, GREY, ORANGE, axes_for, told_apart
from mixedglm._types import Array

# Past these counts, points turn into densities and labels into positions.
MANY_POINTS, MANY_LEVELS = 5_000, 50
# The characters that fit along an axis, the fewest to which a label is wrapped, and the most labels.
_ROOM, _WORD, _TICKS = 60, 12, 30


def short(label: Any, most: int = 24) -> str:
    """Both ends are kept, since long labels often differ only at one."""
    text = str(label)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"


def thinned(size: int) -> Array:
    """Positions in sorted data: both tails whole, and the middle sampled."""
    return np.unique(
        np.concatenate([np.arange(size)[:200], np.linspace(0, size - 1, 1_000).astype(int), np.arange(size)[-200:]])
    )


def cloud(ax: Any, x: Array, y: Array) -> None:
    if len(x) > MANY_POINTS:
        ax.hexbin(x, y, gridsize=70, bins="log", mincnt=1, cmap="viridis_r", linewidths=0)
    else:
        ax.scatter(x, y, s=14 if len(x) < 1_000 else 6, color=BLUE, alpha=0.6, linewidths=0)


def band(ax: Any, x: Array, limits: Any, label: str, **options: Any) -> None:
    ax.fill_between(x, *limits, color=GREY, alpha=0.25, linewidth=0, zorder=0, label=label, **options)


def _tick_labels(levels: Any) -> tuple[list[str], int]:
    """The labels, and the length of the longest if they must stand upright to fit, or else zero."""
    if (room := _ROOM // len(levels)) >= _WORD:
        return told_apart(levels, room, 4), 0
    labels = told_apart(levels, 24)
    longest = max(map(len, labels))
    return labels, longest * (len(levels) > 8 or longest > room)


def axes_for_levels(ax: Any, levels: Any) -> Any:
    """With room for the labels of `levels`, if there are any and they are few enough to show."""
    if levels is None or len(levels) > MANY_LEVELS:
        return axes_for(ax)
    return axes_for(ax, (max(6.4, 0.2 * len(levels)), 4.2 + 0.07 * _tick_labels(levels)[1]))


def name_ticks(ax: Any, positions: Array, levels: Any) -> None:
    labels, upright = _tick_labels(levels)
    ax.set_xticks(positions, labels, rotation=90 * bool(upright))


def label_levels(ax: Any, names: list[str]) -> None:
    """For estimates at 0, 1 and so on. Of many levels only some are named."""
    step = 1 + (len(names) - 1) // _TICKS
    room, places = _ROOM * step // len(names), np.arange(len(names))[::step]
    if max(map(len, names)) <= room or room >= _WORD:
        ax.set_xticks(places, told_apart(names[::step], max(room, 1), 4))
    else:
        ax.set_xticks(places, told_apart(names[::step], 24), rotation=45, ha="right", rotation_mode="anchor")
    ax.set_xlim(-0.5, len(names) - 0.5)


def boxes(ax: Any, values: Array, codes: Array, levels: Any) -> None:
    ax.axhline(0, color=GREY, linewidth=1)
    groups = np.split(values[np.argsort(codes)], np.cumsum(np.bincount(codes))[:-1])
    ax.boxplot(groups, medianprops={"color": ORANGE}, flierprops={"markersize": 3})
    name_ticks(ax, np.arange(len(levels)) + 1, levels)


def level_scores(ax: Any, scores: Array, levels: Any, are_normal: bool) -> None:
    """A point for each level, in their own order: sorting by anything that the response sets would draw a pattern."""
    position = np.arange(1, len(scores) + 1)
    size, alpha = (12, 0.7) if len(scores) < 1_000 else (4, 0.4)
    ax.scatter(position, scores, s=size, color=BLUE, alpha=alpha, linewidths=0, rasterized=len(scores) > MANY_POINTS)
    if not are_normal:
        return
    limit = -ndtri(0.025 / len(scores))
    ax.axhline(limit, color=GREY, linestyle="--", linewidth=1, label="95% limits for all levels at once")
    ax.axhline(-limit, color=GREY, linestyle="--", linewidth=1)
    outside = np.flatnonzero(np.abs(scores) > limit)
    ax.scatter(position[outside], scores[outside], s=14, color=ORANGE, linewidths=0)
    worst = outside[np.argsort(-np.abs(scores[outside]))[:3]]
    # The first two levels show what the labels share, even if only one is named.
    for at, name in zip(worst, told_apart((levels[at] for at in [*worst, 0, 1]), 24)):
        side, step = ("right", -4) if at > len(scores) / 2 else ("left", 4)
        place = {"xytext": (step, 0), "textcoords": "offset points", "ha": side, "va": "center"}
        ax.annotate(name, (position[at], scores[at]), fontsize="x-small", **place)
    ax.margins(y=0.15)
