"""Predictions of a response in categories, with their confidence intervals."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logit

from mixedglm._checks import one_of, significance
from mixedglm._columns import quadratic_forms
from mixedglm._types import Array
from mixedglm.families.categorical import scores_of
from mixedglm.fitting.fit import Fit
from mixedglm.inference.covariance.estimates import coefficient_covariance
from mixedglm.inference.hypotheses.wald import critical
from mixedglm.inference.prediction.categories import (
    CategoryPredictors,
    given,
    labels_of,
    quantity_of,
    slopes,
    warn_if_crossed,
    weighted_columns,
)
from mixedglm.inference.prediction.effects import term_roots
from mixedglm.inference.prediction.fitted import fitted_effects, linear_predictors
from mixedglm.inference.prediction.intervals import Prediction, conditional_errors
from mixedglm.inference.prediction.marginal import delta_errors
from mixedglm.inference.prediction.target import Target


def _only(target: Target, is_wanted: bool) -> Target:
    """With the random terms of the target's own groups, or if not `is_wanted` with the others."""
    terms = [at for at in target.design.effects if (target.design.spec.random[at].group in target.groups) == is_wanted]
    return replace(target, design=target.design.with_terms(terms))


def predict_categories(fit: Fit, target: Target, which: str, marginal: bool) -> object:
    if (which := quantity_of(fit, which)) != "linear":
        warn_if_crossed(fit, linear_predictors(fit, target.design, None))
    if marginal:
        values = CategoryPredictors.of(fit, target, which, with_gradient=False).values()
    else:
        values = given(fit, linear_predictors(fit, target.design, fitted_effects(fit)), which)
    return replace(target, categories=labels_of(fit, which)).labelled(values.T.ravel())


def _error_variances(fit: Fit, target: Target, weights: dict[str, Array]) -> Array:
    """Of the error in a weighted sum of the linear predictors, from the coefficients and the random effects."""
    design, delta, spec = target.design, coefficient_covariance(fit), fit.spec
    columns = [
        weighted_columns(np.asarray(design.columns[name]), name, part.copies, weights)
        for name, part in spec.parts.items()
    ]
    rows, variances = delta.basis.T @ np.vstack(columns), np.zeros(design.size)
    terms = {at: spec.random[at] for at in design.effects}
    effects = {
        at: weighted_columns(design.effects[at], term.predictor, term.copies, weights) for at, term in terms.items()
    }
    weighted, is_any_known = replace(design, effects=effects), False
    for at, term in terms.items():
        term_map, root = weighted.term_map(at), term_roots(fit)[at]
        variances += sum(part.variances(root @ root.T) * ~part.is_known for part in term_map.parts)
        variances += target.innovations.get(at, 0.0) * weights[term.predictor] ** 2
        is_any_known |= any(part.is_known.any() for part in term_map.parts)
    if is_any_known:
        conditional, falls = conditional_errors(
            fit, None, weighted, {name: np.ones(design.size) for name in spec.parts}
        )
        rows, variances = rows - falls, variances + conditional
    return quadratic_forms(delta.covariance, rows) + variances


class CategoryPrediction(Prediction):
    """Limits are found on the logit scale of the quantity's range. A new observation has none."""

    def __init__(self, fit: Fit, target: Target, which: str, variance: str, marginal: bool) -> None:
        one_of(f"variance, in the {fit.request.family} family,", variance, ("prediction-error",))
        if (which := quantity_of(fit, which)) == "var":
            raise ValueError("get_prediction does not take which='var'. Use predict.")
        if which != "linear":
            warn_if_crossed(fit, linear_predictors(fit, target.design, None))
        self._fit, self._which, self.variance = fit, which, variance
        self._target = replace(target, categories=labels_of(fit, which))
        if marginal:
            self._mean, gradient = CategoryPredictors.of(fit, _only(target, False), which).mean()
            self._error = delta_errors(fit, gradient)
        else:
            target = _only(target, True)
            centres = linear_predictors(fit, target.design, fitted_effects(fit))
            values, rates = given(fit, centres, which), slopes(lambda own: given(fit, own, which), centres)
            errors = [
                _error_variances(fit, target, {name: own[at] for name, own in rates.items()})
                for at in range(len(values))
            ]
            self._mean, self._error = values.T.ravel(), np.sqrt(np.maximum(errors, 0)).T.ravel()
        self.predicted_mean = self._target.labelled(self._mean, "mean")
        self.se_mean = self._target.labelled(self._error, "mean_se")

    def _interval(self, obs: bool, alpha: float) -> Array:
        if obs:
            return np.full((2, len(self._mean)), np.nan)
        width = critical(significance(alpha), np.array(np.inf)) * self._error * np.array([[-1], [1]])
        if self._which == "linear":
            return self._mean + width
        least, most = scores_of(self._fit.request.categories)[[0, -1]] if self._which == "mean" else (0.0, 1.0)
        share = np.clip((self._mean - least) / (most - least), 1e-300, 1 - 1e-16)
        return least + (most - least) * expit(logit(share) + width / ((most - least) * share * (1 - share)))
