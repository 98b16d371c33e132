"""The plot of the marginal mean along one variable, with its band and the data."""

import textwrap
from typing import Any

import numpy as np

from mixedglm._checks import listing
from mixedglm._plotting import BLUE, GREY, LEGEND_BESIDE, axes_for, finish, told_apart, wrapped
from mixedglm._types import Array
from mixedglm.families.categorical import scores_of
from mixedglm.formula.columns import Column, as_labels, as_numbers
from mixedglm.inference.prediction.curves import Curves
from mixedglm.inference.prediction.fitted import observed
from mixedglm.inference.prediction.margins import level_labels
from mixedglm.inference.prediction.predictors import positions
from mixedglm.inference.prediction.scenario import outcomes_of
from mixedglm.report.plots.marks import label_levels
from mixedglm.report.plots.stacked import plot_stacked

_POINTS, _BINS = 3_000, 10


def _names(values: Column) -> list[str]:
    is_float = isinstance(values, np.ndarray) and values.dtype.kind == "f"
    return [f"{value:.4g}" for value in np.asarray(values)] if is_float else level_labels(values)


def _observations(curves: Curves, outcome: int) -> tuple[Array, Array, Array]:
    """Each observation's place on the axis, its response, and its curve, or -1 if it belongs to none."""
    design, x, by = curves.fit.design, curves.observed.value(curves.x), curves.by
    if curves.is_discrete(curves.x):
        place = positions(as_labels(x), curves.grid)
        is_shown = place >= 0
    else:
        place, ends = np.asarray(x), as_numbers(curves.grid, curves.x)[[0, -1]]
        is_shown = np.abs(as_numbers(x, curves.x) - ends.mean()) <= 0.500001 * np.ptp(ends)
    curve = np.zeros(len(place), np.intp)
    if by is not None and curves.levels is not None:
        curve = positions(as_labels(curves.observed.value(by)), curves.levels)
        if curves.is_discrete(by):
            is_shown &= curve >= 0
        elif np.mean(curve < 0) > 0.5:
            curve[:] = -1
    rows = design.stack(is_shown) & (True if design.outcome is None else design.outcome == outcome)
    categories = design.request.categories
    y = 1.0 * (design.y == scores_of(categories)[outcome]) if categories else observed(design)
    return design.stack(place)[rows], y[rows], design.stack(curve)[rows]


def _binned(place: Array, y: Array) -> tuple[Array, Array, Array]:
    """The middle, mean response and size of bins with about equally many rows. Equal values share a bin."""
    order = np.sort(place)
    bins = np.searchsorted(order, place)
    if len(np.unique(bins)) > _BINS:
        bins = bins * _BINS // len(place)
    bins = np.unique(bins, return_inverse=True)[1]
    sizes = np.bincount(bins)
    return order[np.cumsum(sizes) - 1 - sizes // 2], np.bincount(bins, y) / sizes, sizes


def _draw_data(ax: Any, curves: Curves, outcome: int, colours: list[str], shifts: Array) -> str:
    """Returns what the points are."""
    (place, y, curve), rng = _observations(curves, outcome), np.random.default_rng(0)
    is_discrete, palette = curves.is_discrete(curves.x), np.array([*colours, GREY])
    if not len(y):
        return ""
    if np.isin(y, (0, 1)).all():
        for own in np.unique(curve):
            middles, means, sizes = _binned(place[curve == own], y[curve == own])
            middles = middles + shifts[own] * (own >= 0) + 0.15 / len(colours) if is_discrete else middles
            ax.scatter(middles, means, 10 + 40 * sizes / sizes.max(), palette[own], marker="x", linewidths=1, zorder=1)
        return "Crosses are observed proportions"
    rows = rng.permutation(len(y))[:_POINTS]
    place = place[rows]
    if is_discrete:
        place = place + np.append(shifts, 0)[curve[rows]] + rng.uniform(-0.2, 0.2, len(rows)) / len(colours)
    alpha = float(np.clip(8 / np.sqrt(len(rows)), 0.15, 0.45))
    ax.scatter(place, y[rows], 9, palette[curve[rows]], alpha=alpha, linewidths=0, zorder=1, rasterized=len(y) > 1000)
    return f"Points are {_POINTS:,} of {len(y):,} rows" * (len(y) > _POINTS)


def _plot_all_categories(curves: Curves, integrate: bool, alpha: float, ax: Any) -> Any:
    table, is_discrete = curves.table(integrate, alpha)[0], curves.is_discrete(curves.x)
    names, axis = _names(curves.grid), curves.x
    if curves.levels is not None:
        if not is_discrete:
            raise ValueError(f"Stacked bands along {curves.x!r} have no room for by=. Pick a category with response=.")
        names, axis = [f"{own} {level}" for level in _names(curves.levels) for own in names], f"{axis} {curves.by}"
    title = (
        "Population probabilities"
        if integrate or not curves.fit.spec.random
        else "Probabilities at random effects of zero"
    )
    x = names if is_discrete else np.asarray(curves.grid)
    return plot_stacked(curves.fit.request, table.reshape(-1, table.shape[-1]).T, x, (axis, title), ax)


def plot_curves(curves: Curves, integrate: bool, response: str | None, data: bool, alpha: float, ax: Any) -> Any:
    request = curves.fit.request
    outcomes = outcomes_of(curves.fit)
    if response is not None and response not in outcomes:
        raise ValueError(
            f"response={response!r} must be one of several responses or categories; the model has "
            f"{listing(outcomes) or request.response_name}."
        )
    if request.categories and response is None:
        return _plot_all_categories(curves, integrate, alpha, ax)
    outcome = 0 if response is None else outcomes.index(response)
    table = curves.table(integrate, alpha)[..., outcome]
    count, is_discrete = table.shape[1], curves.is_discrete(curves.x)
    ax = axes_for(ax, (6.4 if curves.by is None else 7.8, 4.6))
    colours = [BLUE] if count == 1 else [f"C{at}" for at in range(count)]
    shifts, handles = 0.7 * ((np.arange(count) + 0.5) / count - 0.5), []
    for at, (mean, lower, upper) in enumerate(table.swapaxes(0, 1)):
        if is_discrete or len(mean) == 1:
            place = np.arange(len(mean)) + shifts[at] if is_discrete else curves.grid
            ax.vlines(place, lower, upper, colours[at], linewidth=2)
            handles += ax.plot(place, mean, "o", color=colours[at], markeredgecolor="white", markersize=7)
        else:
            ax.fill_between(curves.grid, lower, upper, color=colours[at], alpha=0.2, linewidth=0, zorder=2)
            handles += ax.plot(curves.grid, mean, color=colours[at], linewidth=2, zorder=3)
    points = _draw_data(ax, curves, outcome, colours, shifts) if data else ""
    if is_discrete:
        label_levels(ax, _names(curves.grid))
    elif np.asarray(curves.grid).dtype.kind == "M":
        ax.tick_params("x", labelrotation=30)
    name = request.outcomes[outcome] if request.outcomes else request.response_name
    name = f"Probability that {name} is {response}" if request.categories else name
    name += ", as a proportion" * (len(request.responses) > 1 and not request.outcomes)
    what = (
        "Mean" if not curves.fit.spec.random else "Population mean" if integrate else "Mean at random effects of zero"
    )
    stated = [f"{key} = {_names(own)[0]}" for key, own in curves.stated.items() if key not in (curves.x, curves.by)]
    title = f"{what}{' at ' * bool(stated)}{', '.join(stated)}, with {100 * (1 - alpha):g}% limits"
    title = "\n".join([*textwrap.wrap(title, 65), *textwrap.wrap(points, 65)])
    figure = finish(ax, textwrap.fill(curves.x, 60), textwrap.fill(name, 45), title)
    if curves.levels is not None:
        labels = told_apart(_names(curves.levels), 22, 4 if count < 6 else 2)
        ax.legend(handles, labels, title=wrapped(curves.by, 22, 3), title_fontsize="small", **LEGEND_BESIDE)
    return figure
