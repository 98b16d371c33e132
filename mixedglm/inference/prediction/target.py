"""The rows that a prediction is for, and the prediction."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedglm._checks import flag, listing, one_of
from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.covariance.effects import Structure
from mixedglm.covariance.levels import Field
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import family_of
from mixedglm.fitting.kinds import KINDS
from mixedglm.formula.arrays import positional_table
from mixedglm.formula.design import Design
from mixedglm.formula.groups import Grouping
from mixedglm.formula.new_rows import apply_spec
from mixedglm.formula.parse import bar_text
from mixedglm.formula.related.membership import unseen_members
from mixedglm.formula.table import Table
from mixedglm.formula.term_map import Kriging
from mixedglm.inference.prediction.effects import term_structures
from mixedglm.inference.prediction.fitted import (
    distribution,
    fitted_effects,
    has_own_mean,
    linear_predictors,
    quantity,
    refuse_multinomial,
)
from mixedglm.inference.prediction.forecast import Forecast, forecast, needed_to_forecast

# What `which` can ask for, and the linear predictors that each needs.
QUANTITIES = {
    "mean": ("mean", "zi"),
    "linear": ("mean",),
    "mean-main": ("mean",),
    "prob-zero": ("mean", "zi", "disp"),
    "prob-inflate": ("mean", "zi"),
    "var": ("mean", "zi", "disp"),
}


@dataclass
class Target:
    """The rows to predict for. `whole` also has those with missing values, which get NaN."""

    design: Design
    whole: Table
    # The grouping factors whose effects are part of the prediction.
    groups: list[str]
    # For a term at times that the fit lacks: each row's time, and the variance of its effect given the fitted ones.
    unseen_times: dict[int, Array] = field(default_factory=dict)
    innovations: dict[int, Array] = field(default_factory=dict)
    forecast: Forecast | None = None
    # Those for which each row has a value.
    categories: tuple[Any, ...] = ()

    @property
    def outcomes(self) -> tuple[Any, ...]:
        return self.categories or self.design.request.outcomes

    @property
    def _has_precisions(self) -> bool:
        return KINDS[self.design.request.kind].has_gaussian_errors

    @property
    def lacks_sizes(self) -> bool:
        """Whether the rows lack the weights or the trials that the fitted ones had."""
        design, request = self.design, self.design.request
        if self._has_precisions:
            return request.weights is not None and design.weights is None
        return design.trials is None and (design.spec.is_proportion or len(request.responses) > 1)

    def warn_of_sizes(self) -> None:
        request = self.design.request
        if self.lacks_sizes:
            what = "a weight of 1" if self._has_precisions else "one trial"
            by_weights = request.weights and (self._has_precisions or self.design.spec.is_proportion)
            source = request.weights.label.strip("()") if request.weights and by_weights else request.response_name
            advice = "Add it to them" + ", or pass weights=" * bool(by_weights)
            warn(f"The new rows lack {source!r}, so each has {what}. {advice}.", InferenceWarning)

    def labelled(self, values: Array, name: str | None = None) -> Any:
        outcomes, rows = list(self.outcomes), self.design.table
        if rows is self.whole and not self.categories:
            return self.design.labelled(np.broadcast_to(values, self.design.size), name)
        full = np.full((len(self.whole), max(len(outcomes), 1)), np.nan)
        values = np.broadcast_to(values, len(rows) * full.shape[1]).reshape(len(rows), full.shape[1])
        full[slice(None) if rows is self.whole else rows.positions] = values
        index = self.whole.index
        return pd.DataFrame(full, index, outcomes) if outcomes else pd.Series(full[:, 0], index, name=name)


def is_marginal(fit: Fit, re: Any) -> bool:
    """Whether `re` asks to integrate over the random effects. A grouping factor of that name comes first."""
    return isinstance(re, str) and re == "marginal" and re not in fit.spec.groupings


def find_target(
    fit: Fit,
    new: Any,
    re: Any,
    which: str,
    new_levels: str,
    with_variance: bool = False,
    use_residuals: bool = False,
    **arguments: Any,
) -> Target:
    """With `with_variance`, all that the variance of a new observation needs is built too."""
    if not fit.request.categories:
        one_of("which", which, QUANTITIES)
    one_of("new_levels", new_levels, ("raise", "population"))
    spec, family = fit.spec, family_of(fit.request)
    if which == "prob-inflate" and "zi" not in spec.parts:
        raise ValueError("which='prob-inflate' needs a model with zi=.")
    if which == "prob-zero" and (fit.is_quasi or family.support.lower < 0):
        raise ValueError(f"which='prob-zero' has no meaning for this {fit.request.family} fit.")
    if arguments.get("offset") is not None:
        refuse_multinomial(fit, "offset")
    if arguments.get("exposure") is not None and (fit.request.link not in ("log", "cloglog")):
        raise ValueError(f"exposure needs the log link, not {fit.request.link}.")
    if arguments.get("exposure") is not None and fit.request.categories:
        raise ValueError(f"exposure does not apply to the {fit.request.family} family.")
    needed = set(spec.parts if with_variance or (fit.request.categories and which != "linear") else QUANTITIES[which])
    if has_own_mean(fit) and not fit.request.categories:
        needed.add("disp")
    if (integrates := is_marginal(fit, re)) and which == "linear":
        raise ValueError("re='marginal' averages on the scale of the response. For which='linear', pass re=False.")
    groups = list(spec.groupings) if isinstance(re, bool | np.bool_) and re else [] if integrates else re or []
    groups = [groups] if isinstance(groups, str) else groups
    if not isinstance(groups, list | tuple) or set(groups) - spec.groupings.keys():
        raise ValueError(
            f"re must be True, False, 'marginal' or some of the grouping factors {listing(spec.groupings)}, not {re!r}."
        )
    terms = [at for at, term in enumerate(spec.random) if term.predictor in needed and term.group in groups]
    loose = [at for at, term in enumerate(spec.random) if with_variance and at not in terms]
    if integrates and not with_variance and (which == "var" or not fit.kind.is_linear):
        loose = [at for at, term in enumerate(spec.random) if term.predictor in needed]
    also = (
        needed_to_forecast(fit, new, [] if integrates else list(groups), which)
        if flag("use_residuals", use_residuals)
        else []
    )
    if new is None:
        if given := [name for name, value in arguments.items() if value is not None]:
            raise ValueError(f"{given[0]} applies to new data only.")
        design = fit.rows("Predicting without new data")
        target = Target(design.with_terms(terms + loose), design.table, list(groups))
    else:
        if not spec.request.formula and isinstance(new, np.ndarray | list):
            new = positional_table(new, spec.parts["mean"].matrix.names[spec.parts["mean"].lacks_intercept :])
        variances = with_variance or use_residuals or which in ("var", "prob-zero")
        built = apply_spec(spec, new, needed, terms, loose, variances, also=also, **arguments)
        target = bridged(fit, Target(built.design, built.whole, list(groups), built.unseen_times), fit.values)
        if which in ("var", "prob-zero") or (use_residuals and not with_variance):
            target.warn_of_sizes()
    design = target.design
    for group, codes in design.codes.items():
        if group in groups and new_levels == "raise" and (unseen := codes >= spec.groupings[group].size).any():
            rows = design.table.take(np.flatnonzero(unseen) if design.row is None else design.row[unseen])
            if group in design.members:
                bar = next(term.bar for term in spec.random if term.group == group)
                labels = unseen_members(spec.groupings[group], bar, spec.evaluator(rows))
            else:
                labels = Grouping.learn(group, spec.groupings[group].expressions, spec.evaluator(rows))[0].levels
            raise ValueError(
                f"{group!r} has the level {listing(labels)}, which the fit has not seen. "
                "Pass new_levels='population' to predict for it without its random effects."
            )
    for at in loose:
        group = spec.random[at].group
        design.members.pop(group, None)
        design.codes[group] = np.full(design.size, spec.groupings[group].size)
    if use_residuals:
        target.design, target.forecast = forecast(fit, design, new_levels, bool(target.unseen_times))
    return target


def bridged(fit: Fit, target: Target, values: Array) -> Target:
    """With the effects at unseen times, at the parameters `values`."""
    other = replace(target, design=target.design.with_terms(list(target.design.effects)), innovations={})
    for at, positions in target.unseen_times.items():
        structure, part = term_structures(fit)[at]
        if structure.has_range:
            _krige(other, at, values[part], positions)
        else:
            _bridge(other, at, structure, values[part], positions)
    return other


def _krige(target: Target, at: int, values: Array, points: Array) -> None:
    """The field at a new place is its regression on the fitted places, plus an independent innovation."""
    design, term = target.design, target.design.spec.random[at]
    assert isinstance(term.levels, Field)
    is_new, size = ~np.isnan(points[:, 0]), term.levels.places.size
    weights, explained = term.levels.places.kriging(points[is_new], values[-1])
    design.codes[term.group] = np.where(is_new, 0, design.codes[term.group])
    which = np.where(is_new, size + np.cumsum(is_new) - 1, design.codes[term.group])
    found = Kriging(
        sparse.csr_array(sparse.vstack([sparse.identity(size), weights]))[which],
        np.append(np.ones(size), explained)[which],
    )
    design.kriging = design.kriging | {term.group: found}
    target.innovations[at] = values[0] ** 2 * np.maximum(1 - found.explained, 0)


def _bridge(target: Target, at: int, structure: Structure, values: Array, positions: Array) -> None:
    """An effect at an unseen time is its regression on those at the fitted times, plus an independent innovation."""
    design, term = target.design, target.design.spec.random[at]
    rows = np.flatnonzero(~np.isnan(positions))
    innovation = target.innovations[at] = np.zeros(design.size)
    distinct, place = np.unique(positions[rows], return_inverse=True)
    try:
        if np.isinf(distinct).any():
            raise ValueError("it has no place among the fitted times; give times as numbers or dates")
        covariances, variances = structure.extended(values, distinct)
    except ValueError as error:
        if term.group in target.groups:
            raise ValueError(
                f"{bar_text(term.bar)} cannot predict at the unseen time of the row "
                f"{listing(design.table.index[rows[positions[rows].argmax()][None]])}: {error}."
            ) from None
        innovation[rows] = np.nan
        return
    weights = np.linalg.pinv(structure.assemble(values), 1e-12, hermitian=True) @ covariances
    design.effects[at] = design.effects[at].copy()
    design.effects[at][:, rows] = weights[:, place]
    innovation[rows] = np.maximum(variances - np.sum(weights * covariances, axis=0), 0)[place]


def predict(fit: Fit, target: Target, which: str) -> Array:
    predictors = linear_predictors(fit, target.design, fitted_effects(fit))
    with np.errstate(divide="ignore", invalid="ignore"):
        return quantity(which, distribution(fit, target.design, predictors))
