"""Linear predictors, the distributions that they give, fitted values and residuals."""

import numpy as np
from scipy.special import logit

from mixedglm._parameters import Parameter
from mixedglm._types import Array, PerRow
from mixedglm.families.base import Family, Response
from mixedglm.families.links import LINKS
from mixedglm.families.observation import Distribution, Observation
from mixedglm.families.predictors import copy_of
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.generalized import family_of
from mixedglm.fitting.residuals import variance_model
from mixedglm.formula.censoring import censoring_of
from mixedglm.formula.design import Design
from mixedglm.inference.prediction.by_row import row_total
from mixedglm.inference.prediction.effects import (
    normal_nodes,
    predicted_effects,
)


def refuse_multinomial(fit: Fit, purpose: str) -> None:
    if fit.request.family == "multinomial":
        raise ValueError(f"{purpose} is not available for the multinomial family, which has a logit for each category.")


def fitted_effects(fit: Fit) -> list[Array]:
    """The predicted effects on the scale of the linear predictor."""
    return [fit.kind.effects.on_link_scale(effects) for effects in predicted_effects(fit)]


def linear_predictors(fit: Fit, design: Design, effects: list[Array] | None) -> dict[str, PerRow]:
    """`effects` has a (..., effects, levels) array for each term. An unseen level has no effect."""
    predictors: dict[str, PerRow] = {}
    for predictor, columns in design.columns.items():
        for at, own in enumerate(np.split(fit.of_kind(predictor), fit.spec.parts[predictor].copies)):
            predictors[copy_of(predictor, at)] = own @ columns + design.offsets.get(predictor, 0.0)
    for at in design.effects if effects else ():
        term = fit.spec.random[at]
        for copy, own in enumerate(np.split((effects or [])[at], term.copies, axis=-2)):
            name = copy_of(term.predictor, copy)
            predictors[name] = predictors[name] + design.term_map(at).times(own)
    return predictors


def residual_deviations(fit: Fit, design: Design, values: Array | None = None) -> Array:
    """Each observation's residual standard deviation in a linear mixed model, at all the parameters `values`."""
    sd = variance_model(design).deviations((fit.values if values is None else values)[fit.models_variance])
    return sd if design.weights is None else sd / np.sqrt(design.weights)


def with_errors(fit: Fit, mean: Array, noise: Array) -> Array:
    """Responses from their means, and from (draws, rows) independent errors of variance one."""
    errors, design = fit.likelihood.colour(fit.point.x, noise), fit.design
    if fit.request.variance_follows_mean:
        errors = errors * residual_deviations(fit, design.with_mean(mean)) / residual_deviations(fit, design)
    return mean + errors


def _constant_predictor(fit: Fit, parameter: Parameter) -> float:
    """The log, or in a bounded range the logit, of a family's parameter."""
    value = fit.values[fit.names.index(parameter.name, fit.fixed)]
    if np.isfinite(parameter.upper):
        return logit((value - parameter.lower) / (parameter.upper - parameter.lower))
    # An overdispersion of zero is evaluated as a negligible one; a sigma of zero leaves no variance.
    with np.errstate(divide="ignore"):
        return np.log(max(value, 0.0 if parameter.kind == "sigma" else 1e-60))


def distribution(fit: Fit, design: Design, predictors: dict[str, PerRow]) -> Distribution:
    """Adds the parameters that have no linear predictor of their own."""
    family, predictors = family_of(fit.request), dict(predictors)
    if fit.kind.has_gaussian_errors:
        complete = len(design.variance_codes) == len(fit.spec.variance_levels)
        complete &= len(design.covariates) == len(fit.request.variance_functions)
        design = design.with_mean(np.asarray(predictors["mean"]))
        with np.errstate(divide="ignore"):
            predictors["disp"] = np.log(residual_deviations(fit, design)) if complete else np.nan
    else:
        for name, _, constant, _ in family.predictors:
            if constant and name not in fit.spec.parts:
                # A quasi-likelihood has its dispersion in the free scale.
                predictors[name] = 0.0 if fit.is_quasi else _constant_predictor(fit, constant)
    if "zi" in predictors:
        predictors["zi"] = np.maximum(predictors["zi"], -700.0)
    return Distribution(family, LINKS[fit.request.link], predictors, design.trials, scale(fit) if fit.is_quasi else 1.0)


def fitted_distribution(fit: Fit, purpose: str) -> Distribution:
    design = fit.rows(purpose)
    return distribution(fit, design, linear_predictors(fit, design, fitted_effects(fit)))


def scale(fit: Fit) -> float:
    """The factor in front of the variance function; NaN where it differs between rows."""
    if fit.is_quasi:
        return float(fit.all_values[-1] ** 2)
    family = family_of(fit.request)
    values = fit.of_kind(family.dispersion.kind) if family.dispersion else np.ones(1)
    return float(family.glm_scale(values[0] if len(values) == 1 and not fit.request.variance_functions else np.nan))


def has_own_mean(fit: Fit) -> bool:
    """Whether the mean differs from the inverse link of its predictor even without a zero part."""
    return type(family_of(fit.request)).mean is not Family.mean


def is_truncated(fit: Fit) -> bool:
    support = family_of(fit.request).support
    return support.whole and not support.zero


def observed(design: Design) -> Array:
    return Response(design.y, design.trials).observed


def fitted_values(fit: Fit) -> Array:
    return fitted_distribution(fit, "fittedvalues").mean()


def response_residuals(fit: Fit) -> Array:
    return observed(fit.rows("resid")) - fitted_values(fit)


def deviance_residuals(fit: Fit) -> Array:
    fitted = fitted_distribution(fit, "resid_deviance")
    return np.sign(observed(fit.design) - fitted.mean()) * np.sqrt(unit_deviances(fit, fitted))


def pearson_residuals(fit: Fit) -> Array:
    refuse_multinomial(fit, "resid_pearson")
    fitted, design = fitted_distribution(fit, "resid_pearson"), fit.design
    weights = 1.0 if design.weights is None or fit.kind.has_gaussian_errors else design.weights
    # As in statsmodels and R, a quasi-likelihood's free scale is left in.
    variance = fitted.variance()
    return (observed(design) - fitted.mean()) * np.sqrt(
        weights * fitted.scale / np.where(variance > 0, variance, np.inf)
    )


def normalized_residuals(fit: Fit) -> Array:
    design = fit.rows("resid_normalized")
    residuals = design.y - linear_predictors(fit, design, fitted_effects(fit))["mean"]
    return fit.likelihood.normalize(fit.point.x, residuals[None])[0]


def has_deviance(fit: Fit) -> bool:
    is_glm = family_of(fit.request).is_glm and not censoring_of(fit.spec)
    return is_glm and "zi" not in fit.spec.parts and fit.design.blocks is None


def unit_deviances(fit: Fit, fitted: Distribution) -> Array:
    """Twice each row's loss in log-likelihood against a perfect fit, times the scale."""
    design, family = fit.design, fitted.family
    link, y = LINKS[family.scale], observed(design)
    model = Observation(family, link, Response(design.y, design.trials), design.weights, False)
    limits = {"identity": (-np.inf, np.inf), "log": (1e-300, np.inf), "logit": (1e-300, 1 - 1e-16)}[family.scale]
    best, actual = (
        next(model.kernel({**fitted.predictors, "mean": link(np.clip(mu, *limits))}))[()]
        for mu in (y, fitted.moments.mu)
    )
    return 2 * np.maximum(best - actual, 0) * family.glm_scale(fitted.moments.dispersion)


@memoized
def deviance(fit: Fit) -> float:
    is_glm = not fit.spec.random and has_deviance(fit) and not fit.request.residual_text
    if not is_glm or not fit.has_likelihood or np.isnan(scale(fit)):
        return -2 * fit.llf
    return row_total(fit, _row_deviances)


def _row_deviances(fit: Fit) -> Array:
    return unit_deviances(fit, fitted_distribution(fit, "deviance"))


def quantity(which: str, fitted: Distribution) -> Array:
    if which == "linear":
        return fitted.predictors["mean"]
    if which == "prob-inflate":
        return fitted.inflation
    if which == "mean-main":
        return fitted.family.mean(fitted.moments)
    return {"mean": fitted.mean, "prob-zero": fitted.zero_probability, "var": fitted.variance}[which]()


def response_covariance(fit: Fit, rows: Array) -> Array:
    """The covariance of some responses, with the random effects integrated out."""
    if fit.kind.has_gaussian_errors:
        return fit.likelihood.marginal_covariance(fit.point.x, rows)
    if any(term.predictor != "mean" for term in fit.spec.random):
        raise ValueError("marginal_cov does not cover random effects in the zero part or in disp; use simulate.")
    refuse_multinomial(fit, "marginal_cov")
    design = fit.design
    fixed = {name: value[rows] for name, value in linear_predictors(fit, design, None).items()}
    covariance, own = fit.likelihood.random_covariance(fit.point.x, rows), Design(fit.spec, design.table.take(rows))
    own.trials = None if design.trials is None else design.trials[rows]
    if fit.kind.effects.is_multiplicative:
        mu = np.exp(fixed["mean"])
        return np.diag(mu) + covariance * np.outer(mu, mu)
    (points, weights), sd = normal_nodes(), np.sqrt(covariance.diagonal())

    def at(shift: Array) -> Distribution:
        return distribution(fit, own, {**fixed, "mean": fixed["mean"] + shift})

    means = at(points[:, None] * sd).mean()
    products = np.empty(covariance.shape)
    for i, slope in enumerate(covariance / np.maximum(sd, 1e-300)[:, None]):
        rest = np.sqrt(np.maximum(sd**2 - slope**2, 0))
        products[i] = (weights * means[:, i]) @ (
            weights @ at(points[:, None, None] * slope + points[:, None] * rest).mean()
        )
    within = weights @ np.broadcast_to(at(points[:, None] * sd).variance(), means.shape)
    return (products + products.T) / 2 - np.outer(weights @ means, weights @ means) + np.diag(within)
