"""New responses from a fitted model."""

from typing import Any

import numpy as np
import pandas as pd

from mixedglm import _limits
from mixedglm._checks import count, one_of
from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.families.links import LINKS
from mixedglm.fitting.fit import Fit
from mixedglm.formula.categories import as_categories, scores_for
from mixedglm.formula.censoring import as_recorded, recounted
from mixedglm.formula.columns import as_labels, as_numbers, match_levels, read_column
from mixedglm.formula.design import Design
from mixedglm.formula.response import check_support, check_varies
from mixedglm.inference.prediction.effects import term_roots, term_structures
from mixedglm.inference.prediction.fitted import distribution, fitted_effects, linear_predictors, with_errors
from mixedglm.inference.resampling.quasi_draws import draw_quasi


def new_effects(fit: Fit, draws: int, rng: np.random.Generator) -> list[Array]:
    """For each term, (draws, effects, levels) on the scale of the linear predictor."""
    effects = []
    for at, (term, root) in enumerate(zip(fit.spec.random, term_roots(fit))):
        levels = term.levels.at(fit.values[term_structures(fit)[at][1]]) if term.bar.is_field else term.levels
        shape = (draws, len(term.effects.names), fit.spec.groupings[term.group].size)
        effects.append(fit.kind.effects.draw(rng, root, levels, shape))
    return effects


def draw_responses(fit: Fit, draws: int, rng: np.random.Generator, conditional: bool = False) -> Array:
    """(draws, observations), with successes counted."""
    design = fit.rows("Simulation")
    predictors = linear_predictors(fit, design, fitted_effects(fit) if conditional else new_effects(fit, draws, rng))
    predictors["mean"] = np.broadcast_to(predictors["mean"], (draws, design.size))
    if fit.kind.has_gaussian_errors:
        return with_errors(fit, predictors["mean"], rng.standard_normal((draws, design.size)))
    fitted = distribution(fit, design, predictors)
    with np.errstate(all="ignore"):
        if not fit.request.categories and np.isnan(LINKS[fitted.family.scale](fitted.moments.mu)).any():
            raise ValueError(f"Under the {fit.request.link} link, some simulated random effects give an invalid mean.")
        if fitted.family.support.whole and np.max(fitted.moments.mu) > 1e18:
            raise ValueError(
                f"A mean count of {np.max(fitted.moments.mu):.2g} is too large to draw from. The parameters are on the "
                f"scale of the {fit.request.link} link."
            )
    return draw_quasi(fit, fitted, rng) if fit.is_quasi else as_recorded(design, fitted.draw(rng), "Simulation")


def warn_of_weights(fit: Fit) -> None:
    weights = fit.design.weights
    if not fit.kind.has_gaussian_errors and weights is not None and np.any(weights != 1):
        warn("Weights multiply each row's log-likelihood, but a simulation draws each row once.", InferenceWarning)


def simulate(fit: Fit, nsim: int, seed: Any, re: str) -> pd.DataFrame:
    one_of("re", re, ("new", "fitted"))
    design = fit.rows("simulate")
    rng = np.random.default_rng(seed)
    step = max(2**20 // fit.nobs, 1)
    _limits.check_memory(f"Simulating {count('nsim', nsim):,} responses", 2.0 * nsim * design.size, "Lower nsim.")
    warn_of_weights(fit)
    draws = np.concatenate(
        [draw_responses(fit, min(step, nsim - at), rng, re == "fitted") for at in range(0, nsim, step)]
    )
    draws = as_categories(fit.request, draws) if fit.request.categories else draws
    return pd.DataFrame((draws / design.trials if fit.spec.is_proportion else draws).T, design.index, copy=False)


def _by_observation(design: Design, endog: Any) -> Array:
    """Values of several responses in one column, matched by their labels of row and response if they have any."""
    index = design.index
    if not isinstance(endog, pd.Series | pd.DataFrame) or endog.index.nlevels != 2 or endog.index.equals(index):
        return np.asarray(endog)
    if endog.index.is_unique and index.is_unique:
        for labels in (endog.index, endog.index.swaplevel()):
            positions = labels.get_indexer(index)
            if (positions >= 0).all():
                return np.asarray(endog)[positions]
    raise ValueError("The index of endog does not name each row and response once; pass endog.to_numpy().")


def with_new_response(fit: Fit, endog: Any) -> Design:
    """The design with a response given as `simulate` gives it, or as the formula's left side would."""
    design, request, trials = fit.rows("refit"), fit.request, fit.design.trials
    if request.outcomes and np.ndim(endog) == 2 and np.shape(endog)[1] > 1:
        named = isinstance(endog, pd.DataFrame) and set(request.outcomes) <= set(endog.columns)
        wide = design.table.align(endog[list(request.outcomes)] if named else endog, "endog")
        if wide.shape[1] != len(request.outcomes):
            raise ValueError(f"endog needs a column for each of {', '.join(request.outcomes)}.")
        values = wide[design.row, design.outcome]
    else:
        values = _by_observation(design, endog) if request.outcomes else design.table.align(endog, "endog")
    if values.shape == (design.size, 2) and trials is not None:
        values, trials = values[:, 0], values.sum(1).astype(float)
    elif values.size != design.size:
        raise ValueError(f"endog has shape {values.shape}, but the model has {design.size} observations.")
    column, missing = read_column(values.ravel(), "endog")
    if missing is not None:
        raise ValueError(f"endog is missing in {missing.sum():,} of the rows that the model uses.")
    if request.categories:
        return design.with_response(scores_for(request, column, "endog"))
    if fit.spec.response_levels is not None and not isinstance(column, np.ndarray):
        labels = as_labels(column)
        column = match_levels(labels.levels, fit.spec.response_levels)[labels.codes]
    y = as_numbers(column, "endog", "the response")
    y = as_recorded(design, y.copy(), "refit")
    if not np.isfinite(y).all():
        raise ValueError("endog has an infinite value.")
    y = check_support(request, y * trials if fit.spec.is_proportion and trials is design.trials else y, trials)
    check_varies(y, trials, "endog", design.offsets.get("mean"))
    return recounted(design.with_response(y, trials))
