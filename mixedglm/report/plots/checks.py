"""Plots of residuals given drawn effects, in which a right model shows no pattern."""

import textwrap
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtri

from mixedglm._plotting import BLUE, GREY, ORANGE, axes_for, finish
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.inference.diagnostics.envelopes import uniform_band
from mixedglm.inference.diagnostics.patterns import Z95, Pattern, bin_codes, binned, read_variable
from mixedglm.inference.diagnostics.residuals import Residuals, draw_residuals
from mixedglm.inference.prediction.effects import in_arm, term_roots
from mixedglm.report.plots.marks import (
    MANY_LEVELS,
    axes_for_levels,
    band,
    boxes,
    cloud,
    level_scores,
    name_ticks,
    short,
    thinned,
)
from mixedglm.report.plots.residuals import hang_counts

_LABEL = 48


def _label(fit: Fit) -> str:
    return "Pearson residual" if fit.is_quasi else "quantile residual, normal scale"


def pattern(found: Pattern, ax: Any) -> Any:
    table, xlabel = found.table, short(found.xlabel, _LABEL)
    x, estimate = table.iloc[:, 0].to_numpy(), table["estimate"].to_numpy()
    lower, upper = table[["lower", "upper"]].to_numpy().T
    ax, is_named = axes_for_levels(ax, x if found.has_labels else None), found.has_labels and len(x) <= MANY_LEVELS
    if is_named:
        name_ticks(ax, np.arange(len(x)), x)
    if found.has_labels:
        x, xlabel = np.arange(len(x)), xlabel + ", in the order of its levels" * (not is_named)
    elif x.dtype.kind == "m":
        x, xlabel = x / np.timedelta64(1, "D"), f"{xlabel}, in days"
    colours = np.where((estimate < lower) | (estimate > upper), ORANGE, BLUE)
    ax.scatter(x, estimate, s=22 if len(x) < 200 else 4, c=colours, linewidths=0, zorder=3)
    if is_named or len(x) == 1:
        ax.vlines(x, lower, upper, color=GREY, alpha=0.25, linewidth=min(200 / len(x), 8), label="95% limits, each")
    else:
        band(ax, x, (lower, upper), "95% limits, each")
    ax.axhline(found.centre, color=GREY, linewidth=1)
    ax.margins(y=0.15)
    if x.dtype.kind == "M":
        _date_ticks(ax)
    elif x.dtype.kind == "i" and not is_named:
        ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return finish(ax, xlabel, found.ylabel)


def _date_ticks(ax: Any) -> None:
    from matplotlib import dates

    ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _trend(ax: Any, x: Array, values: Array, centre: float = 0.0, sd: float = 1.0) -> None:
    """The points and their binned means. Under a right model each value has the mean `centre` and this `sd`."""
    codes = bin_codes(x, int(np.clip(np.sqrt(len(x)) / 2, 2, 25)))
    counts = np.bincount(codes)
    middles = np.bincount(codes, x) / counts
    cloud(ax, x, values)
    ax.axhline(centre, color=GREY, linewidth=1)
    means, errors = np.bincount(codes, values) / counts, Z95 * sd / np.sqrt(counts)
    ax.errorbar(middles, means, errors, color=ORANGE, marker="o", markersize=3, label="binned mean, 95% limits")


def against(fit: Fit, x: Any, seed: Any, ax: Any) -> Any:
    (name, values, levels, _), label = read_variable(fit, x, "x"), _label(fit)
    scores, name = draw_residuals(fit, "plot_residuals_against", seed).scores[0], short(name, _LABEL)
    ax = axes_for_levels(ax, levels)
    if levels is not None and len(levels) > MANY_LEVELS:
        level_scores(ax, np.bincount(values, scores) / np.sqrt(np.bincount(values)), levels, not fit.is_quasi)
        return finish(ax, f"{name}, in the order of its levels", "mean residual over its standard error")
    if levels is not None:
        boxes(ax, scores, values, levels)
    elif values.dtype.kind == "M":
        from matplotlib.dates import date2num

        _trend(ax, date2num(values), scores)
        _date_ticks(ax)
    elif values.dtype.kind == "m":
        _trend(ax, values / np.timedelta64(1, "D"), scores)
        name += ", in days"
    else:
        _trend(ax, values.astype(float), scores)
    return finish(ax, name, label)


def _normal_qq(ax: Any, scores: Array, label: str, title: str, are_normal: bool = True) -> None:
    ranks = thinned(len(scores))
    theory = ndtri((ranks + 0.5) / len(scores))
    ax.scatter(theory, np.sort(scores)[ranks], s=10, color=BLUE, linewidths=0)
    ax.plot(theory[[0, -1]], theory[[0, -1]], color=ORANGE, linewidth=1)
    if are_normal:
        band(ax, theory, ndtri(uniform_band(len(scores), ranks)), "95% band for all points")
    finish(ax, "normal quantile", label, title)


def _effects(ax: Any, residuals: Residuals) -> bool:
    """A QQ plot of the first effect that varies, in the factor with most independent levels. False if none does."""
    fit = residuals.fit
    varying = [
        (term, name, drawn[in_arm(fit, term)], sd)
        for term, effects, root in zip(fit.spec.random, residuals.effects, term_roots(fit))
        for name, drawn, sd in zip(term.effects.names, effects[0], np.linalg.norm(root, axis=1))
        if sd > 1e-12 * np.abs(residuals.linear).max() and not term.levels.are_related
    ]
    if not varying:
        return False
    term, name, drawn, sd = max(varying, key=lambda found: len(found[2]))
    scores = drawn / sd
    if fit.kind.effects.is_multiplicative:
        scores = ndtri(np.clip(stats.gamma.cdf(np.exp(drawn), sd**-2, scale=sd**2), 1e-15, 1 - 1e-15))
    title = textwrap.fill(f"Random effects: {short(name)} | {short(term.group)}", _LABEL)
    _normal_qq(ax, scores, "drawn effect, normal scale", title)
    return True


def _four_axes(axes: Any) -> list[Any]:
    if axes is not None:
        if np.size(axes) != 4:
            raise ValueError(f"axes must hold four matplotlib Axes, not {np.size(axes)}.")
        return list(np.ravel(axes))
    figure = axes_for(None, (9.6, 7.4)).figure
    figure.clear()
    axes = list(figure.subplots(2, 2).ravel())
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def panel(fit: Fit, seed: Any, axes: Any) -> Any:
    residuals, label = draw_residuals(fit, "plot_diagnostics", seed), _label(fit)
    (first, second, third, fourth), scores, family = _four_axes(axes), residuals.scores[0], residuals.fitted.family
    _normal_qq(first, scores, label, "Distribution", not fit.is_quasi)
    _trend(second, residuals.linear[0], scores)
    finish(second, "linear predictor", label, "Trend")
    if family.has_trials:
        pattern(binned(residuals, None, None), third)
        third.set_title("Binned residuals", fontsize="medium")
    elif family.support.whole and not fit.is_quasi and np.quantile(residuals.y, 0.75) < 100:
        hang_counts(fit, residuals.fitted, None, third)
        third.set_title("Frequencies", fontsize="medium")
    else:
        sizes = np.abs(scores)
        _trend(third, residuals.linear[0], sizes, sizes.mean(), sizes.std())
        finish(third, "linear predictor", "size of residual", "Spread")
    if not _effects(fourth, residuals):
        _trend(fourth, np.arange(1.0, len(scores) + 1), scores)
        finish(fourth, "row", label, "Order")
    return first.figure
