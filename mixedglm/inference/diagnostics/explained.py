"""R² and the intraclass correlation, after Nakagawa and Schielzeth, with Johnson's extension to random slopes."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from mixedglm._checks import significance
from mixedglm._types import Array
from mixedglm.families.latent import LATENT
from mixedglm.families.predictors import THRESHOLDS
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.generalized import family_of
from mixedglm.formula.design import Design
from mixedglm.inference.covariance.estimates import parameter_covariance
from mixedglm.inference.hypotheses.deletion import fit_instead
from mixedglm.inference.prediction.effects import term_roots, term_structures
from mixedglm.inference.prediction.fitted import (
    distribution,
    linear_predictors,
    refuse_multinomial,
    residual_deviations,
)


@memoized
def variance_shares(fit: Fit) -> Array:
    """On the link scale, a row for each response: the fixed part, each random term, and the residual."""
    return _shares_at(fit, fit.rows("Each of r2 and icc"), [root @ root.T for root in term_roots(fit)])


def _shares_at(fit: Fit, design: Design, covariances: list[Array]) -> Array:
    refuse_multinomial(fit, "Explained variance (r2, icc)")
    parts = [fit.values[: fit.fixed] @ design.columns["mean"]]
    if part := fit.spec.parts.get(THRESHOLDS.name):
        # An effect that differs by threshold counts at its average.
        parts[0] -= fit.of_kind(THRESHOLDS.name).reshape(part.copies, -1).mean(0) @ design.columns[THRESHOLDS.name]
    for at, (term, covariance) in enumerate(zip(fit.spec.random, covariances)):
        variance = design.term_map(at).variances(covariance)
        parts.append(fit.kind.effects.link_variance(variance) if term.predictor == "mean" else np.zeros(design.size))
    parts.append(_residual_variance(fit, design) * np.ones(design.size))
    outcome = np.zeros(design.size, np.intp) if design.outcome is None else design.outcome
    by_response = [np.array(parts)[:, outcome == at] for at in range(outcome.max() + 1)]
    return np.array([[rows[0].var(ddof=1), *rows[1:].mean(1)] for rows in by_response])


def _has_latent_error(fit: Fit) -> bool:
    request = fit.request
    return bool(family_of(request).has_trials or request.categories) and request.link in LATENT


def _has_known_variances(fit: Fit) -> bool:
    return fit.kind.has_gaussian_errors and "sigma" in fit.settings.constraints.values and not fit.request.residual_text


def _typical_sampling_variance(fit: Fit, design: Design) -> float:
    weights = (np.ones(design.size) if design.weights is None else design.weights) / fit.of_kind("sigma")[0] ** 2
    axes = np.linalg.qr((np.asarray(design.columns["mean"]) * np.sqrt(weights)).T)[0]
    return (design.size - fit.fixed) / (weights @ (1 - np.sum(axes**2, axis=1)))


def _residual_variance(fit: Fit, design: Design) -> Array | float:
    if _has_known_variances(fit) and design.weights is not None:
        return _typical_sampling_variance(fit, design)
    if fit.kind.has_gaussian_errors:
        return residual_deviations(fit, replace(design, weights=None)) ** 2
    family = family_of(fit.request)
    predictors = linear_predictors(fit, design, None)
    if _has_latent_error(fit):
        if np.isinf(variance := LATENT[fit.request.link].variance):
            raise ValueError(f"r2 and icc need a latent variance, which the {fit.request.link} link lacks.")
        return variance * (np.exp(2 * predictors.get("disp", 0.0)) if fit.request.categories else 1)
    if family.latent_variance:
        return family.latent_variance * np.asarray(distribution(fit, design, predictors).moments.dispersion) ** 2
    # The distribution's own variance is taken at the mean of a model without predictors.
    sides = fit.request.sides
    null = fit_instead(fit, replace(fit.request, sides=sides | {"mean": replace(sides["mean"], terms=((),))}))
    typical = null.values[0] + np.mean(design.offsets.get("mean", 0.0))
    fitted = distribution(fit, design, predictors | {"mean": np.full(design.size, typical)})
    if fit.request.link == "log":
        return np.log1p(fitted.variance() / fitted.mean() ** 2)
    return fitted.variance() / fitted.link.mean(fitted.predictors["mean"])[1] ** 2


def _labelled(fit: Fit, shares: dict[str, Array]) -> pd.Series | pd.DataFrame:
    table = pd.DataFrame(shares, list(fit.request.outcomes) or None)
    return table.T if fit.request.outcomes else table.iloc[0].rename(None)


def r2(fit: Fit) -> pd.Series | pd.DataFrame:
    shares = variance_shares(fit)
    return _labelled(fit, {"marginal": shares[:, 0] / shares.sum(1), "conditional": 1 - shares[:, -1] / shares.sum(1)})


def _correlations(fit: Fit, shares: Array, by_group: bool) -> dict[str, Array]:
    random = shares[:, 1:-1]
    unexplained = shares[:, 1:].sum(1)
    if by_group:
        groups = np.array([term.group for term in fit.spec.random])
        return {name: random[:, groups == name].sum(1) / unexplained for name in fit.spec.groupings}
    return {"adjusted": random.sum(1) / unexplained, "unadjusted": random.sum(1) / shares.sum(1)}


def icc(fit: Fit, by_group: bool, alpha: float | None = None) -> pd.Series | pd.DataFrame:
    if not fit.spec.random:
        raise ValueError("icc needs a model with random effects.")
    found = _correlations(fit, variance_shares(fit), by_group)
    if alpha is None:
        return _labelled(fit, found)
    width, estimate = ndtri(1 - significance(alpha) / 2), np.concatenate(list(found.values()))
    errors = np.where((estimate > 0) & (estimate < 1), _errors(fit, by_group), np.nan)
    with np.errstate(all="ignore"):
        ends = expit(logit(estimate) + np.outer([-width, width], errors / estimate / (1 - estimate)))
    outcomes = fit.request.outcomes
    index = pd.MultiIndex.from_product([list(found), outcomes]) if outcomes else list(found)
    return pd.DataFrame({"estimate": estimate, "se": errors, "lower": ends[0], "upper": ends[1]}, index)


def _errors(fit: Fit, by_group: bool) -> Array:
    """By the delta method."""
    design, has_variance = fit.rows("An interval for icc"), fit.kind.has_gaussian_errors or _has_latent_error(fit)
    if not has_variance or fit.settings.cov_type != "nonrobust" or fit.is_quasi:
        raise ValueError(
            "An interval for icc needs a linear model, or a binomial or ordinal one with a latent variance, and the "
            "model's own covariance. Use bootstrap with statistic=lambda fit: fit.icc()."
        )

    def at(values: Array) -> Array:
        covariances = [structure.assemble(values[part]) for structure, part in term_structures(fit)]
        shares = _shares_at(replace(fit, values=values), design, covariances)
        return np.concatenate(list(_correlations(fit, shares, by_group).values()))

    delta = parameter_covariance(fit)
    moves = delta.basis * ~(fit.on_boundary | fit.is_given)[:, None]
    rates = np.array([at(fit.values + 1e-6 * move) - at(fit.values - 1e-6 * move) for move in moves.T]) / 2e-6
    return np.sqrt(np.maximum(np.sum(delta.covariance @ rates * rates, axis=0), 0))


def i2(fit: Fit) -> pd.Series:
    """Higgins and Thompson's (2002) I², shared among the grouping factors as by Nakagawa and Santos (2012)."""
    if not _has_known_variances(fit):
        raise ValueError("i2 needs known sampling variances: weights, fit(scale=1), one response and no residual=.")
    if not fit.spec.random:
        raise ValueError("i2 needs a random effect for the heterogeneity, such as (1|study).")
    shares = variance_shares(fit).copy()
    shares[:, -1] = _typical_sampling_variance(fit, fit.rows("i2"))
    found = {name: own[0] for name, own in _correlations(fit, shares, True).items()}
    return pd.Series([*found.values(), sum(found.values())], [*found, "total"])
