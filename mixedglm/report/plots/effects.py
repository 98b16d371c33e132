"""Plots of random effects and of the groups' trajectories."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mixedglm._checks import listing
from mixedglm._plotting import BLUE, GREY, ORANGE, axes_for, finish, plain
from mixedglm.fitting.fit import Fit
from mixedglm.formula.columns import as_pandas, match_levels
from mixedglm.inference.hypotheses.wald import critical
from mixedglm.inference.prediction.effects import effects_table, grouping_named, term_covariance
from mixedglm.inference.prediction.fitted import distribution, fitted_effects, linear_predictors, observed
from mixedglm.report.plots.marks import MANY_LEVELS
from mixedglm.report.plots.residuals import normal_qq

_PANELS = 30


def _first_factor(fit: Fit, factor: str | None) -> str:
    return grouping_named(fit, factor or next(iter(fit.spec.groupings), None)).name


def _one_effect(fit: Fit, factor: str | None, term: str | None) -> tuple[pd.DataFrame, float, str]:
    """One effect's rows of `ranef`, its fitted variance and a label."""
    group = _first_factor(fit, factor)
    variances = {
        name: term_covariance(fit, at).loc[name, name]
        for at, own in enumerate(fit.spec.random)
        if own.group == group
        for name in own.effects.names
    }
    term = term or next(iter(variances))
    if term not in variances:
        raise ValueError(f"{group!r} has the effects {listing(variances)}; got term={term!r}.")
    table = effects_table(fit)
    return table[(table["factor"] == group) & (table["term"] == term)], variances[term], f"{term} | {group}"


def effect_qq(fit: Fit, factor: str | None, term: str | None, envelope: Any, seed: Any, ax: Any) -> Any:
    label = _one_effect(fit, factor, term)[2]
    return normal_qq(fit, lambda own: _one_effect(own, factor, term)[0]["value"].to_numpy(), label, envelope, seed, ax)


def caterpillar(fit: Fit, factor: str | None, term: str | None, alpha: float, ax: Any) -> Any:
    table, _, label = _one_effect(fit, factor, term)
    table, many = table.sort_values("value"), len(table) > MANY_LEVELS
    ax, rank = axes_for(ax, (6.4, 4.8 if many else max(3.0, 1 + 0.19 * len(table)))), np.arange(len(table))
    value, sd = table["value"].to_numpy(), table["sd"].to_numpy()
    lower, upper = value + np.array([[-1], [1]]) * critical(alpha, np.array(np.inf)) * sd
    is_gamma = fit.kind.effects.is_multiplicative
    if is_gamma and sd.all():
        lower, upper = stats.gamma.ppf([[alpha / 2], [1 - alpha / 2]], (value / sd) ** 2, scale=sd**2 / value)
    ax.axvline(float(is_gamma), color=GREY, linewidth=1)
    ax.hlines(rank, lower, upper, color=BLUE, alpha=min(1.0, max(60 / len(table), 0.03)), linewidth=1, rasterized=many)
    ax.plot(value, rank, "-" if len(table) > 300 else "o", color=ORANGE if many else BLUE, markersize=2 if many else 4)
    if not many:
        ax.set_yticks(rank, map(plain, table["level"]))
    return finish(ax, f"{label}, with {1 - alpha:.0%} limits", "rank" if many else "")


def effect_histogram(fit: Fit, factor: str | None, term: str | None, ax: Any) -> Any:
    (table, variance, label), ax = _one_effect(fit, factor, term), axes_for(ax)
    bins = int(np.clip(np.sqrt(len(table)) + 2, 5, 60))
    ax.hist(table["value"], bins, density=True, color=BLUE, alpha=0.45, label="predicted effects")
    if variance > 0:
        is_gamma = fit.kind.effects.is_multiplicative
        law = stats.gamma(1 / variance, scale=variance) if is_gamma else stats.norm(scale=np.sqrt(variance))
        grid = np.linspace(law.ppf(0.02 if is_gamma else 0.001), law.ppf(0.999), 300)
        ax.plot(grid, law.pdf(grid), color=ORANGE, label="fitted distribution")
    return finish(ax, label, "density")


def trajectories(
    fit: Fit, x: str, factor: str | None, levels: Sequence[Any] | None, response: str | None, ax: Any
) -> Any:
    design, grouping, outcomes = (
        fit.rows("A plot"),
        fit.spec.groupings[_first_factor(fit, factor)],
        fit.request.outcomes,
    )
    if x not in design.table.columns:
        raise ValueError(f"x={x!r} must be a column of the model: {listing(fit.spec.variables, 12)}.")
    if response is not None and response not in outcomes:
        raise ValueError(
            f"response={response!r} must be one of several responses; the model has {fit.request.response_name}."
        )
    response = response or (outcomes[0] if outcomes else fit.request.response_name)
    with_rows = np.unique(
        design.members[grouping.name].codes if grouping.name in design.members else design.codes[grouping.name]
    )
    chosen = with_rows[np.unique(np.linspace(0, len(with_rows) - 1, _PANELS if ax is None else 8).round().astype(int))]
    if levels is not None:
        chosen = match_levels(np.array(list(levels), object), np.asarray(grouping.levels))
        if (chosen < 0).any() or not len(chosen):
            raise ValueError(f"{grouping.name!r} has no level {listing(np.array(list(levels), object)[chosen < 0])}.")
    position, y = design.stack(np.asarray(as_pandas(design.table.columns[x]))), observed(design)
    # matplotlib makes tick labels of text, and would read dollar signs in them as mathematics.
    ticks = np.array([plain(label) for label in position]) if position.dtype.kind in "OU" else position
    own, shared = (
        distribution(fit, design, linear_predictors(fit, design, b)).mean() for b in (fitted_effects(fit), None)
    )
    wanted = design.outcome == outcomes.index(response) if outcomes else True
    panels = [ax] * len(chosen) if ax is not None else _panels(len(chosen))
    for at, (panel, code) in enumerate(zip(panels, chosen)):
        rows = np.flatnonzero(design.has_level(grouping.name, code) & wanted)
        rows, colour = rows[np.argsort(position[rows], kind="stable")], BLUE if ax is None else f"C{at + (at >= 7)}"
        panel.plot(ticks[rows], shared[rows], "--", color=GREY, label=None if at else "population")
        panel.plot(ticks[rows], own[rows], color=colour, label="group" if ax is None else plain(grouping.levels[code]))
        panel.plot(ticks[rows], y[rows], "o", color=colour, markersize=3)
        if ax is None:
            panel.set_title(plain(grouping.levels[code]), fontsize="small", pad=2)
    title = f"{len(chosen)} of {grouping.size:,} levels of {grouping.name}" * (len(chosen) < grouping.size)
    if ax is not None:
        finish(ax, x, response, title)
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        return ax.figure
    figure = panels[0].figure
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False, title=plain(title)
    )
    figure.supxlabel(plain(x), fontsize="medium")
    figure.supylabel(plain(response), fontsize="medium")
    return figure


def _panels(count: int) -> list[Any]:
    columns = min(count, 6)
    rows = -(-count // columns)
    figure = axes_for(None, (1.5 * columns + 0.8, 1.3 * rows + 0.9)).figure
    figure.clear()
    panels = list(figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel())
    for at, panel in enumerate(panels):
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_visible(at < count)
        panel.tick_params(labelsize="small", labelbottom=at + columns >= count)
    return panels[:count]
