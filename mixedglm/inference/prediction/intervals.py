"""Confidence and prediction intervals for predicted values."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixedglm._checks import one_of, significance
from mixedglm._columns import Columns, combined, quadratic_forms, stacked
from mixedglm._display import Displayed
from mixedglm._types import Array, PerRow
from mixedglm.families.links import LINKS
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import family_of, has_random_dispersion
from mixedglm.formula.design import Design
from mixedglm.inference.covariance.estimates import coefficient_covariance, parameter_covariance
from mixedglm.inference.hypotheses.ddf import mean_degrees, method, row_degrees, satterthwaite_parts
from mixedglm.inference.hypotheses.wald import critical
from mixedglm.inference.prediction.effects import normal_nodes, term_roots, term_structures
from mixedglm.inference.prediction.fitted import (
    distribution,
    fitted_effects,
    has_own_mean,
    linear_predictors,
    residual_deviations,
)
from mixedglm.inference.prediction.marginal import NormalPredictors, delta_errors, mean_limits
from mixedglm.inference.prediction.target import Target, bridged

_DRAWS = 4_000


@dataclass
class _Variances:
    """Of the error in a predicted value; and what a new observation adds, from random effects and from its residual."""

    mean: Array
    left_out: Array
    residual: PerRow = 0.0

    @property
    def observation(self) -> Array:
        return self.mean + self.left_out + self.residual


def _constants_in_mean(fit: Fit) -> dict[str, int]:
    """By predictor, the position of each estimated constant on which the mean depends, as it does under truncation."""
    found = {}
    for name, _, constant, _ in family_of(fit.request).predictors if has_own_mean(fit) else ():
        if constant and name not in fit.spec.parts:
            found[name] = fit.names.index(constant.name, fit.fixed)
    return {name: at for name, at in found.items() if not (fit.on_boundary[at] or fit.is_given[at])}


def _with_constants(fit: Fit, rows: Columns, weights: dict[int, Array]) -> tuple[Columns, Array]:
    """Contrasts of the coefficients' coordinates and of the constants' logs or logits; and their covariance."""
    whole, used, rates = parameter_covariance(fit), list(range(len(rows))), []
    for at, weight in weights.items():
        used.append(int(np.abs(whole.basis[at]).argmax()))
        slope = fit.values[at] * (1 - fit.values[at] / fit.parameters[at].upper)
        rates.append(weight * whole.basis[at, used[-1]] / slope)
    return stacked([rows, *rates]), whole.covariance[np.ix_(used, used)]


def conditional_errors(
    fit: Fit, step: Array | None, design: Design, weights: dict[str, Array]
) -> tuple[Array, Columns]:
    """`Likelihood.effect_errors`, at the estimates or a `step` away in the coordinates of the variances."""
    if not fit.has_likelihood:
        raise ValueError("Intervals for known groups need the data, which this fit does not hold. Pass re=False.")
    point = fit.point
    if step is not None and step.any():
        point = fit.likelihood.objective.evaluate(point.x + np.pad(step, (fit.fixed, 0)))
    return fit.likelihood.effect_errors(point, design, weights)


class Prediction(Displayed):
    """Predicted values with their uncertainty.

    Attributes
    ----------
    predicted_mean, se_mean : Series
        On the scale that `which` asked for; DataFrames for several responses.
    variance : str
        "prediction-error" or "sampling".

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> prediction = fit.get_prediction({"Days": [9], "Subject": [308]})
    >>> prediction.predicted_mean.round().tolist(), prediction.se_mean.round().tolist()
    ([431.0], [14.0])
    """

    def __init__(self, fit: Fit, target: Target, which: str, variance: str, marginal: bool = False) -> None:
        one_of("which", which, ("mean", "linear"))
        one_of("variance", variance, ("prediction-error", "sampling"))
        if variance == "sampling" and not fit.kind.is_linear:
            raise ValueError("variance='sampling' is defined for linear mixed models only.")
        if target.forecast and (variance == "sampling" or not target.forecast.has_errors):
            raise ValueError(
                "With use_residuals, intervals need variance='prediction-error', and random effects that are the same "
                "throughout each group of correlated rows, at fitted times. predict gives the forecast alone."
            )
        self._fit, self._target, self._groups, self._which, self.variance = fit, target, target.groups, which, variance
        self._link = LINKS["identity" if which == "linear" else fit.request.link]
        self._predictors = linear_predictors(fit, target.design, fitted_effects(fit))
        self._constants = _constants_in_mean(fit)
        self._centre, self._weights = self._linearise()
        self._variances = self._variances_at(None)
        with np.errstate(all="ignore"):
            mean, slope = self._link.mean(self._centre)[:2]
        error = np.abs(slope) * np.sqrt(self._variances.mean)
        # The mean, its error and its degrees of freedom, where the random effects are integrated out.
        self._marginal: tuple[Array, Array, Array] | None = None
        if marginal and not fit.kind.is_linear:
            mean, gradient = NormalPredictors.of(fit, target).mean()
            error = delta_errors(fit, gradient)
            self._marginal = mean, error, mean_degrees(fit, gradient)
        self.predicted_mean, self.se_mean = target.labelled(mean, "mean"), target.labelled(error, "mean_se")

    def _linearise(self) -> tuple[Array, dict[str, Array]]:
        """The link of the mean, and its derivative in each linear predictor."""
        fit, design, predictors = self._fit, self._target.design, self._predictors
        if self._which == "linear" or ("zi" not in predictors and not has_own_mean(fit)):
            return predictors["mean"], {"mean": np.ones(design.size)}

        fitted = distribution(fit, design, predictors)

        def linked(predictor: str, step: float) -> Array:
            moved = {**fitted.predictors, predictor: fitted.predictors[predictor] + step}
            with np.errstate(all="ignore"):
                return self._link(replace(fitted, predictors=moved).mean())

        steps = dict.fromkeys([*predictors, *self._constants], 1e-06)
        steps["mean"] *= 1 if self._link.is_unitless else np.abs(predictors["mean"])
        with np.errstate(invalid="ignore"):
            derivatives = {a: np.nan_to_num((linked(a, h) - linked(a, -h)) / (2 * h)) for a, h in steps.items()}
        return linked("mean", 0), derivatives

    def _contrasts(self, weights: dict[str, Array]) -> Columns:
        """On the coefficients, as (coefficients, rows), for a weighted sum of the linear predictors."""
        columns = self._target.design.columns
        return stacked([columns[name] * weights.get(name, 0.0) for name in self._fit.spec.parts])

    def _components(self, step: Array | None) -> tuple[list[Array], Array, Array]:
        """Each term's covariance, all parameters, and the covariance of the coefficients.

        They are at the estimates, or for a linear model a `step` away in the coordinates of the variances.
        """
        fit, covariances = self._fit, [root @ root.T for root in term_roots(self._fit)]
        if step is None:
            return covariances, fit.values, coefficient_covariance(fit).covariance
        values = fit.values + parameter_covariance(fit).basis[:, fit.fixed :] @ step
        sensitivity = satterthwaite_parts(fit)
        return (
            [structure.assemble(values[part]) for structure, part in term_structures(fit)],
            values,
            sensitivity.covariance + np.tensordot(step, sensitivity.derivatives, 1),
        )

    def _variances_at(self, step: Array | None, weights: dict[str, Array] | None = None) -> _Variances:
        """Of the sum of the linear predictors with these `weights`; by default of the link of the mean."""
        fit, weights = self._fit, weights or self._weights
        covariances, values, covariance = self._components(step)
        target = bridged(fit, self._target, values)
        design = target.design
        seen, unseen, left_out = np.zeros((3, design.size))
        parts = [(at, part) for at in design.effects for part in design.term_map(at).parts]
        for at, term_map in parts:
            term = fit.spec.random[at]
            weight, known = weights.get(term.predictor, 0.0), term_map.is_known
            prior = fit.kind.effects.link_variance(term_map.variances(covariances[at])) * weight**2
            seen += prior * known
            added = unseen if term.group in self._groups else left_out
            added += prior * ~known + target.innovations.get(at, 0.0) * weight**2
        rows = combined(coefficient_covariance(fit).basis.T, self._contrasts(weights))
        if constants := {at: weights[name] for name, at in self._constants.items() if name in weights}:
            rows, covariance = _with_constants(fit, rows, constants)
        conditional, falls = np.zeros(design.size), None
        if seen.any():
            conditional, falls = conditional_errors(fit, step, design, weights)
        error = quadratic_forms(covariance, rows if falls is None else rows - falls) + conditional + unseen
        residual = self._residual_variance(values, step, left_out + unseen) if fit.kind.has_gaussian_errors else 0.0
        if self.variance == "sampling":
            shared = 0.0 if falls is None else quadratic_forms(covariance, falls)
            sampling = quadratic_forms(covariance, rows) + np.maximum(seen - conditional - shared, 0)
            return _Variances(sampling, left_out + error - sampling, residual)
        return _Variances(error, left_out, residual)

    def _residual_variance(self, values: Array, step: Array | None, of_mean: Array) -> Array:
        """Where it follows the mean, it is averaged over the unknown effects, whose variance is `of_mean`."""
        fit, design, forecast = self._fit, self._target.design, self._target.forecast
        points, weights = normal_nodes() if fit.request.variance_follows_mean else (np.zeros(1), np.ones(1))
        means = (forecast.mean if forecast else self._centre) + points[:, None] * np.sqrt(of_mean)
        with np.errstate(divide="ignore"):
            variances = np.broadcast_to(residual_deviations(fit, design.with_mean(means), values) ** 2, means.shape)
        return weights @ variances * (forecast.unexplained(step) if forecast else 1)

    @cached_property
    def _degrees(self) -> tuple[Array, Array]:
        """For the mean and for an observation: Satterthwaite's match, from differences in the variance parameters."""
        fit = self._fit
        if method(fit) not in ("satterthwaite", "kenward-roger") or not fit.can_give(satterthwaite_parts):
            plain = row_degrees(fit, self._contrasts(self._weights))
            return plain, plain
        theta_covariance = satterthwaite_parts(fit).theta_covariance
        here, derivatives = self._variances_at(np.zeros(len(theta_covariance))), []
        for step in 1e-6 * np.diag(theta_covariance.any(0)):
            there = self._variances_at(step)
            with np.errstate(all="ignore"):
                derivatives.append(
                    [np.log(there.mean / here.mean) / 1e-6, np.log(there.observation / here.observation) / 1e-6]
                )
        with np.errstate(all="ignore"):
            matched = np.nan_to_num(
                2 / np.einsum("akn,ab,bkn->kn", np.array(derivatives), theta_covariance, np.array(derivatives)),
                nan=np.inf,
            )
        of_mean = (
            np.maximum(matched[0], 1)
            if self._groups or self._target.forecast
            else row_degrees(fit, self._contrasts(self._weights))
        )
        return of_mean, np.maximum(matched[1], 1)

    def _limits(self, variance: Array, degrees: Array, alpha: float) -> Array:
        width = critical(alpha, degrees) * np.sqrt(variance)
        ends = np.array([self._centre - width, self._centre + width])
        if self._link.name in ("sqrt", "inverse"):
            ends = np.maximum(ends, 0)
        with np.errstate(all="ignore"):
            return np.sort(self._link.inverse(ends), axis=0)

    def _deviation(self, predictor: str) -> Array:
        """Of one linear predictor of a new observation, from its coefficients and its random effects."""
        return np.sqrt(self._variances_at(None, {predictor: np.ones(self._target.design.size)}).observation)

    def _simulated_limits(self, alpha: float) -> Array:
        """Quantiles of responses drawn round draws of the linear predictor. The seed is fixed."""
        fit, design, rng = self._fit, self._target.design, np.random.default_rng(0)
        limits = np.full((2, design.size), np.nan)
        if fit.is_quasi or self._target.lacks_sizes:
            return limits
        drawn = ["zi"] * ("zi" in self._predictors) + ["disp"] * has_random_dispersion(fit.request)
        sd, others = self._deviation("mean"), {name: self._deviation(name) for name in drawn}
        shift = fit.kind.effects.link_mean(self._variances.left_out)
        normal = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)[:, None]
        known = np.flatnonzero(np.isfinite(sd) & (True if design.trials is None else design.trials > 0))
        for rows in np.array_split(known, 1 + len(known) // 250):
            predictors = {predictor: values[rows] for predictor, values in self._predictors.items()}
            predictors["mean"] = predictors["mean"] + shift[rows] + sd[rows] * normal
            for name, own in others.items():
                predictors[name] = predictors[name] + own[rows] * rng.permutation(normal)
            if not LINKS[fit.request.link].is_unitless and family_of(fit.request).support.lower >= 0:
                predictors["mean"] = np.maximum(predictors["mean"], 1e-12 * sd[rows])
            if family_of(fit.request).scale == "logit":
                # Some links can carry a probability past 1.
                link, eta = LINKS[fit.request.link], predictors["mean"]
                predictors["mean"] = np.where(link.inverse(eta) > 1, link(1 - 1e-12), eta)
            trials = None if design.trials is None else design.trials[rows]
            fitted = replace(distribution(fit, design, predictors), trials=trials)
            draws = np.quantile(fitted.draw(rng), [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf")
            limits[:, rows] = draws if trials is None else draws / trials
        return limits

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Confidence or prediction limits.

        Parameters
        ----------
        obs : bool
            For a new observation instead of its mean.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            A row for each prediction, with the lower and the upper limit.

        Raises
        ------
        ValueError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.get_prediction({"Days": [9], "Subject": [308]}).conf_int(obs=True).round().tolist()
        [[373.0, 488.0]]
        """
        if obs and self._fit.request.categories:
            raise ValueError("obs=True has no meaning for a response in categories. Use its probabilities.")
        return np.column_stack([np.ravel(self._target.labelled(limit)) for limit in self._interval(obs, alpha)])

    def _interval(self, obs: bool, alpha: float) -> Array:
        if not obs and self._marginal:
            mean, error, degrees = self._marginal
            return mean_limits(self._fit, mean, critical(alpha, degrees) * error)
        if not obs:
            return self._limits(self._variances.mean, self._degrees[0], significance(alpha))
        if not self._fit.kind.has_gaussian_errors and self._which != "linear":
            return self._simulated_limits(significance(alpha))
        if self._fit.kind.has_gaussian_errors:
            self._target.warn_of_sizes()
        return self._limits(self._variances.observation, self._degrees[1], alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The predictions with both kinds of limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each prediction.

        Raises
        ------
        ValueError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.get_prediction({"Days": [0, 9]}, re=False).summary_frame().round()
            mean  mean_se  mean_ci_lower  mean_ci_upper  obs_ci_lower  obs_ci_upper
        0  251.0      7.0          237.0          266.0         178.0         325.0
        1  346.0     15.0          315.0          376.0         206.0         485.0
        """
        columns: dict[str, Any] = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for name, pair in (("mean", self._interval(False, alpha)), ("obs", self._interval(True, alpha))):
            columns |= {f"{name}_ci_{end}": self._target.labelled(v) for end, v in zip(("lower", "upper"), pair)}
        index, outcomes = self._target.whole.index, self._target.outcomes
        if outcomes:
            index = pd.MultiIndex.from_product([index.to_flat_index(), outcomes], names=[index.name, "response"])
        frame = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)
        frame.attrs["variance"] = self.variance
        return frame

    def _display(self) -> list[str | pd.DataFrame]:
        table = pd.concat({"mean": self.predicted_mean, "mean_se": self.se_mean}, axis=1)
        scale = "link" if self._which == "linear" else "response"
        return [f"Predictions on the {scale} scale. summary_frame() has their intervals.", table]
