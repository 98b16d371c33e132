"""Plots of residuals."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtri

from mixedglm._checks import count, one_of
from mixedglm._plotting import BLUE, GREY, ORANGE, axes_for, finish
from mixedglm._types import Array
from mixedglm.families.observation import Distribution
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import family_of
from mixedglm.inference.diagnostics.envelopes import pointwise_band, refitted_band, simulations
from mixedglm.inference.diagnostics.gof import simulated_ranks
from mixedglm.inference.diagnostics.residuals import draw_residuals, has_uniform_residuals
from mixedglm.inference.prediction.effects import group_codes, grouping_named
from mixedglm.inference.prediction.fitted import fitted_distribution, normalized_residuals, pearson_residuals
from mixedglm.report.plots.marks import MANY_LEVELS, axes_for_levels, band, boxes, cloud, level_scores, short, thinned

_ENVELOPE = "95% envelope at each point"


def _residuals(fit: Fit) -> tuple[Array, str]:
    fit.rows("A plot of residuals")
    if fit.kind.has_gaussian_errors:
        return normalized_residuals(fit), "normalised residual"
    return pearson_residuals(fit), "Pearson residual"


def against_fitted(fit: Fit, ax: Any) -> Any:
    (residuals, label), fitted, ax = _residuals(fit), fitted_distribution(fit, "A plot").mean(), axes_for(ax)
    cloud(ax, fitted, residuals)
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
    sizes, name = np.bincount(codes), short(grouping.name, 48)
    ax = axes_for_levels(ax, grouping.levels)
    if grouping.size <= MANY_LEVELS:
        boxes(ax, residuals, codes, grouping.levels)
        return finish(ax, name, label)
    # A level's effect takes up the mean of its residuals, so only their spread can be amiss.
    if are_normal := has_uniform_residuals(fit):
        squares = np.bincount(codes, draw_residuals(fit, "A plot", seed=0).scores[0] ** 2)
        spread, label = -ndtri(np.clip(chdtrc(sizes, squares), 1e-300, 1 - 1e-16)), "spread of residuals, normal scale"
    else:
        spread, label = np.sqrt(np.bincount(codes, residuals**2) / sizes), f"root mean square {label}"
    level_scores(ax, spread, grouping.levels, are_normal)
    return finish(ax, f"{name}, in the order of its levels", label)


def normal_qq(fit: Fit, values_of: Callable[[Fit], Array], label: str, envelope: Any, seed: Any, ax: Any) -> Any:
    values, nsim = values_of(fit), simulations(envelope)
    shown = thinned(len(values))
    limits = refitted_band(fit, values_of, shown, nsim, seed) if nsim else None
    ax, theory = axes_for(ax, (4.8, 4.4)), ndtri((shown + 0.5) / len(values))
    ax.scatter(theory, np.sort(values)[shown], s=14, color=BLUE, linewidths=0)
    lower, upper = np.quantile(values, [0.25, 0.75])
    ax.plot(theory[[0, -1]], (lower + upper) / 2 + theory[[0, -1]] * (upper - lower) / (2 * ndtri(0.75)), color=ORANGE)
    if limits is not None:
        band(ax, theory, limits, _ENVELOPE)
    return finish(ax, "normal quantile", short(label, 48))


def residual_qq(fit: Fit, envelope: Any, seed: Any, ax: Any) -> Any:
    return normal_qq(fit, lambda own: _residuals(own)[0], _residuals(fit)[1], envelope, seed, ax)


def simulated_qq(fit: Fit, nsim: int, seed: Any, re: str, envelope: Any, ax: Any) -> Any:
    one_of("re", re, ("new", "fitted"))
    shown = thinned(fit.rows("Quantile residuals").size)
    curves = np.sort(simulated_ranks(fit, nsim, seed, re == "fitted", simulations(envelope)))[:, shown]
    ax, theory = axes_for(ax, (4.8, 4.4)), (shown + 0.5) / fit.design.size
    ax.scatter(theory, curves[0], s=10, color=BLUE, linewidths=0)
    ax.plot([0, 1], [0, 1], color=ORANGE)
    if len(curves) > 1:
        band(ax, theory, pointwise_band(curves[1:]), _ENVELOPE)
    return finish(ax, "uniform quantile", "simulated quantile residual")


def rootogram(fit: Fit, max_count: int | None, ax: Any) -> Any:
    fit.require_likelihood("A rootogram")
    if not family_of(fit.request).support.whole:
        raise ValueError(f"A rootogram needs counts, which the {fit.request.family} family does not have.")
    return hang_counts(fit, fitted_distribution(fit, "A plot"), max_count, ax)


def hang_counts(fit: Fit, fitted: Distribution, max_count: int | None, ax: Any) -> Any:
    y = fit.design.y
    weights = np.ones(len(y)) if fit.design.weights is None else fit.design.weights
    top = int(np.clip(np.quantile(y, 0.99), 1, 100)) if max_count is None else count("max_count", max_count)
    counts = np.arange(0 if fitted.family.support.zero or "zi" in fit.spec.parts else 1, top + 1)
    expected = np.sqrt([weights @ fitted.density(float(value)).ravel() for value in counts])
    seen, ax = np.sqrt([weights @ (y == value) for value in counts]), axes_for(ax)
    ax.bar(counts, seen, bottom=expected - seen, color=BLUE, alpha=0.45, label="observed, hanging")
    ax.plot(counts, expected, color=ORANGE, marker="o", markersize=3, label="expected")
    ax.axhline(0, color=GREY, linewidth=1)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.use_sticky_edges = False
    return finish(ax, short(fit.request.responses[0].label, 48), "square root of frequency")
