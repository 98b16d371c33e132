"""R² and the intraclass correlation, after Nakagawa and Schielzeth, with Johnson's extension to random slopes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.families.latent import LATENT
from mixedglm.families.predictors import THRESHOLDS
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.generalized import family_of
from mixedglm.formula.design import Design
from mixedglm.inference.hypotheses.deletion import fit_instead
from mixedglm.inference.prediction.effects import term_roots
from mixedglm.inference.prediction.fitted import (
    distribution,
    linear_predictors,
    refuse_multinomial,
    residual_deviations,
)


@memoized
def variance_shares(fit: Fit) -> Array:
    """On the link scale, a row for each response: the fixed part, each random term, and the residual."""
    design = fit.rows("Each of r2 and icc")
    refuse_multinomial(fit, "Explained variance (r2, icc)")
    parts = [fit.values[: fit.fixed] @ design.columns["mean"]]
    if part := fit.spec.parts.get(THRESHOLDS.name):
        # An effect that differs by threshold counts at its average.
        parts[0] -= fit.of_kind(THRESHOLDS.name).reshape(part.copies, -1).mean(0) @ design.columns[THRESHOLDS.name]
    for at, (term, root) in enumerate(zip(fit.spec.random, term_roots(fit))):
        variance = np.sum((root.T @ design.effects[at]) ** 2, axis=0)
        parts.append(fit.kind.effects.link_variance(variance) if term.predictor == "mean" else np.zeros(design.size))
    parts.append(_residual_variance(fit, design) * np.ones(design.size))
    outcome = np.zeros(design.size, np.intp) if design.outcome is None else design.outcome
    by_response = [np.array(parts)[:, outcome == at] for at in range(outcome.max() + 1)]
    return np.array([[rows[0].var(ddof=1), *rows[1:].mean(1)] for rows in by_response])


def _residual_variance(fit: Fit, design: Design) -> Array | float:
    if fit.kind.has_gaussian_errors:
        return residual_deviations(fit, replace(design, weights=None)) ** 2
    family = family_of(fit.request)
    predictors = linear_predictors(fit, design, None)
    if (family.has_trials or fit.request.categories) and fit.request.link in LATENT:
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


def icc(fit: Fit, by_group: bool) -> pd.Series | pd.DataFrame:
    if not fit.spec.random:
        raise ValueError("icc needs a model with random effects.")
    shares = variance_shares(fit)
    random = shares[:, 1:-1]
    unexplained = shares[:, 1:].sum(1)
    if by_group:
        groups = np.array([term.group for term in fit.spec.random])
        return _labelled(fit, {name: random[:, groups == name].sum(1) / unexplained for name in fit.spec.groupings})
    return _labelled(fit, {"adjusted": random.sum(1) / unexplained, "unadjusted": random.sum(1) / shares.sum(1)})
