"""Plots of residuals."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from mixedglm._checks import count, one_of
from mixedglm._plotting import BLUE, GREY, ORANGE, axes_for, finish, plain
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import family_of
from mixedglm.inference.diagnostics.gof import quantile_residuals
from mixedglm.inference.prediction.effects import group_codes, grouping_named
from mixedglm.inference.prediction.fitted import fitted_distribution, normalized_residuals, pearson_residuals

# Past these counts, points turn into densities and labels into ranks.
MANY_POINTS, MANY_LEVELS = 5_000, 50


def _residuals(fit: Fit) -> tuple[Array, str]:
    if fit.kind.has_gaussian_errors:
        return normalized_residuals(fit), "normalised residual"
    return pearson_residuals(fit), "Pearson residual"


def against_fitted(fit: Fit, ax: Any) -> Any:
    (residuals, label), fitted, ax = _residuals(fit), fitted_distribution(fit, "A plot").mean(), axes_for(ax)
    if len(fitted) > MANY_POINTS:
        ax.hexbin(fitted, residuals, gridsize=70, bins="log", mincnt=1, cmap="viridis_r", linewidths=0)
    else:
        ax.scatter(fitted, residuals, s=14, color=BLUE, alpha=0.6, linewidths=0)
    bins = np.array_split(np.argsort(fitted), int(np.clip(len(fitted) // 20, 1, 30)))
    ax.axhline(0, color=GREY, linewidth=1)
    ax.plot(
        [fitted[rows].mean() for rows in bins],
        [residuals[rows].mean() for rows in bins],
        color=ORANGE,
        label="binned mean",
    )
    return finish(ax, "fitted value", label)


def by_group(fit: Fit, factor: str, ax: Any) -> Any:
    (residuals, label), grouping = _residuals(fit), grouping_named(fit, factor, fit.spec.blocks)
    codes = group_codes(fit.design, grouping.name)
    sizes = np.bincount(codes)
    ax = axes_for(ax, (6.4, 4.2) if grouping.size > MANY_LEVELS else (max(6.4, 0.2 * grouping.size), 4.2))
    ax.axhline(0, color=GREY, linewidth=1)
    if grouping.size <= MANY_LEVELS:
        ax.boxplot(
            np.split(residuals[np.argsort(codes)], np.cumsum(sizes)[:-1]),
            medianprops={"color": ORANGE},
            flierprops={"markersize": 3},
        )
        ax.set_xticks(np.arange(grouping.size) + 1, map(plain, grouping.levels), rotation=90 * (grouping.size > 8))
        return finish(ax, grouping.name, label)
    rms = np.sqrt(np.bincount(codes, residuals**2) / sizes)
    rank = np.argsort(np.argsort(rms))
    ax.hexbin(rank[codes], residuals, gridsize=70, bins="log", mincnt=1, cmap="viridis_r", linewidths=0)
    return finish(ax, f"{grouping.name}, ranked by the size of its residuals", label)


def _thinned(size: int) -> Array:
    """Positions in sorted data: both tails whole, and the middle sampled."""
    return np.unique(
        np.concatenate([np.arange(size)[:200], np.linspace(0, size - 1, 1_000).astype(int), np.arange(size)[-200:]])
    )


def normal_qq(values: Array, label: str, ax: Any) -> Any:
    ax, shown = axes_for(ax, (4.8, 4.4)), _thinned(len(values))
    theory = ndtri((shown + 0.5) / len(values))
    ax.scatter(theory, np.sort(values)[shown], s=14, color=BLUE, linewidths=0)
    lower, upper = np.quantile(values, [0.25, 0.75])
    ax.plot(theory[[0, -1]], (lower + upper) / 2 + theory[[0, -1]] * (upper - lower) / (2 * ndtri(0.75)), color=ORANGE)
    return finish(ax, "normal quantile", label)


def residual_qq(fit: Fit, ax: Any) -> Any:
    return normal_qq(*_residuals(fit), ax)


def simulated_qq(fit: Fit, nsim: int, seed: Any, re: str, ax: Any) -> Any:
    one_of("re", re, ("new", "fitted"))
    residuals, ax = np.sort(quantile_residuals(fit, nsim, seed, re == "fitted")), axes_for(ax, (4.8, 4.4))
    shown = _thinned(len(residuals))
    ax.scatter((shown + 0.5) / len(residuals), residuals[shown], s=10, color=BLUE, linewidths=0)
    ax.plot([0, 1], [0, 1], color=ORANGE)
    return finish(ax, "uniform quantile", "simulated quantile residual")


def rootogram(fit: Fit, max_count: int | None, ax: Any) -> Any:
    fit.require_likelihood("A rootogram")
    if not family_of(fit.request).support.whole:
        raise ValueError(f"A rootogram needs counts, which the {fit.request.family} family does not have.")
    fitted, y = fitted_distribution(fit, "A plot"), fit.design.y
    weights = np.ones(len(y)) if fit.design.weights is None else fit.design.weights
    top = int(np.clip(np.quantile(y, 0.99), 1, 100)) if max_count is None else count("max_count", max_count)
    counts = np.arange(0 if fitted.family.support.zero or "zi" in fit.spec.parts else 1, top + 1)
    expected = np.sqrt([weights @ fitted.density(float(value)) for value in counts])
    seen, ax = np.sqrt([weights @ (y == value) for value in counts]), axes_for(ax)
    ax.bar(counts, seen, bottom=expected - seen, color=BLUE, alpha=0.45, label="observed, hanging")
    ax.plot(counts, expected, color=ORANGE, marker="o", markersize=3, label="expected")
    ax.axhline(0, color=GREY, linewidth=1)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.use_sticky_edges = False
    return finish(ax, fit.request.responses[0].label, "square root of frequency")
