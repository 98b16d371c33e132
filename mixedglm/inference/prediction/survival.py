"""Survival curves and quantiles of a location-scale family, given the random effects or over them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.families.location_scale import LocationScale
from mixedglm.families.observation import Distribution
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import family_of
from mixedglm.fitting.partitioned.passes import is_partitioned
from mixedglm.inference.prediction.fitted import distribution, fitted_effects, linear_predictors
from mixedglm.inference.prediction.marginal import effect_variances
from mixedglm.inference.prediction.target import find_target, is_marginal

_MOST_NODES = 20_000


def _numbers(given: Any, name: str) -> Array:
    values = np.atleast_1d(np.asarray(given))
    if values.dtype.kind not in "fiu" or values.ndim != 1 or not len(values) or np.isnan(values).any():
        raise ValueError(f"{name} must be a number or a list of numbers, not {given!r}.")
    return values.astype(float)


def _normal_nodes(ratio: float) -> tuple[Array, Array]:
    """The trapezoidal rule, for a function that changes over a share 1 / `ratio` of the standard deviation."""
    if not ratio:
        return np.zeros(1), np.ones(1)
    spacing = min(0.5, 0.3 / ratio)
    if not 17 / spacing < _MOST_NODES:
        raise ValueError(f"re='marginal' cannot integrate over random effects whose SD is {ratio:.3g} times sigma.")
    nodes = spacing * np.arange(-(count := int(8.5 / spacing) + 1), count + 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


class _Mixture:
    """Each row's distribution, as a mixture over the random effects that are integrated out."""

    def __init__(self, fit: Fit, purpose: str, new: Any, re: Any, new_levels: str, **arguments: Any) -> None:
        family = family_of(fit.request)
        if not isinstance(family, LocationScale) or "zi" in fit.spec.parts:
            raise ValueError(f"{purpose} needs the gaussian, weibull or lognormal family, without zi.")
        if is_partitioned(new):
            raise ValueError(f"{purpose} needs new rows in memory. Call compute() on the Dask DataFrame.")
        self.family, self.target = family, find_target(fit, new, re, "var", new_levels, **arguments)
        design, integrates = self.target.design, is_marginal(fit, re)
        predictors = linear_predictors(fit, design, None if integrates else fitted_effects(fit))
        self.centre = distribution(fit, design, predictors)
        variances = effect_variances(fit, self.target, list(design.effects)) if integrates else {}
        self.sd = {name: np.sqrt(variances.get(name, 0.0)) for name in ("mean", "disp")}
        if np.any(self.sd["mean"]) and fit.request.link != family.scale:
            raise ValueError(f"{purpose} with re='marginal' needs the {family.scale} link, not {fit.request.link}.")

    def parts(self) -> Iterator[tuple[float, Distribution]]:
        centre = self.centre.predictors
        for outer, share in zip(*_normal_nodes(np.max(self.sd["disp"], initial=0))):
            # So narrow a spread needs many nodes, for next to no probability.
            if share < 1e-10:
                continue
            log_sigma = centre["disp"] + outer * self.sd["disp"]
            ratio = np.max(self.sd["mean"] * np.exp(-log_sigma), initial=0) if np.any(self.sd["mean"]) else 0.0
            for inner, weight in zip(*_normal_nodes(ratio)):
                predictors = {"mean": centre["mean"] + inner * self.sd["mean"], "disp": log_sigma}
                yield share * weight, replace(self.centre, predictors=predictors)

    def survival(self, times: Array) -> Any:
        """`times` is (columns, 1) or (columns, rows)."""
        return sum(weight * self.family.upper_tail(times, part.moments) for weight, part in self.parts())

    def quantiles(self, shares: Array) -> Array:
        """By bisection: that of a mixture lies between those of its parts."""
        low, high = np.full((2, len(shares), self.target.design.size), [[[np.inf]], [[-np.inf]]])
        for _, part in self.parts():
            own = self.family.located(self.family.quantile(shares, part.moments))
            low, high = np.minimum(low, own), np.maximum(high, own)
        undo = np.exp if self.family.scale == "log" else np.asarray
        for _ in range(50 * bool(np.any(low < high))):
            middle = (low + high) / 2
            is_below = self.survival(undo(middle)) > 1 - shares
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return undo((low + high) / 2)

    def frame(self, values: Array, labels: Array, name: str) -> pd.DataFrame:
        table = pd.concat([self.target.labelled(row) for row in values], axis=1)
        return table.set_axis(pd.Index(labels, name=name), axis=1)


def survival_curves(fit: Fit, times: Any, new: Any, re: Any, new_levels: str, **arguments: Any) -> pd.DataFrame:
    times, mixture = _numbers(times, "times"), _Mixture(fit, "predict_survival", new, re, new_levels, **arguments)
    return mixture.frame(mixture.survival(times[:, None]), times, "time")


def quantiles(fit: Fit, q: Any, new: Any, re: Any, new_levels: str, **arguments: Any) -> pd.DataFrame:
    shares = _numbers(q, "q")
    if (outside := (shares <= 0) | (shares >= 1)).any():
        raise ValueError(f"q must lie between 0 and 1, ends excluded, but it has {shares[outside][0]:g}.")
    mixture = _Mixture(fit, "predict_quantiles", new, re, new_levels, **arguments)
    return mixture.frame(mixture.quantiles(shares[:, None]), shares, "q")
