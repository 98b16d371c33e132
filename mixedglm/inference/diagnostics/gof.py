"""Goodness of fit, and the ranks of responses among simulated ones."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mixedglm import _limits
from mixedglm._checks import count
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import family_of
from mixedglm.formula.censoring import refuse_censored
from mixedglm.inference.prediction.fitted import fitted_distribution, has_deviance, pearson_residuals, unit_deviances
from mixedglm.inference.resampling.bootstrap import report_failures
from mixedglm.inference.resampling.replicates import Draws, refit_all
from mixedglm.inference.resampling.simulate import draw_responses, warn_of_weights

_SIMULATIONS = 199


def _statistics(fit: Fit) -> Array:
    """The deviance and Pearson's statistic given the random effects, and the zeros less those expected."""
    fitted, design = fitted_distribution(fit, "gof"), fit.design
    deviance = unit_deviances(fit, fitted).sum() if has_deviance(fit) else np.nan
    weights = np.ones(design.size) if design.weights is None else design.weights
    zeros = weights @ (design.y == 0), weights @ fitted.zero_probability()
    return np.array([deviance, np.sum(pearson_residuals(fit) ** 2), *zeros])


def _replicates(fit: Fit, responses: Array) -> list[Array | None]:
    return [_statistics(other) if other else None for other in refit_all(fit, responses)]


def gof(fit: Fit, nsim: int | None, seed: Any, n_jobs: Any) -> pd.DataFrame:
    design, family = fit.rows("gof"), family_of(fit.request)
    refuse_censored(fit.spec, "gof", "Use residual_tests.")
    if not fit.of_kind("sigma").all():
        raise ValueError("gof needs residuals, but a residual variance is zero: the random effects fit those rows.")
    deviance, pearson, zeros, expected_zeros = observed = _statistics(fit)
    binary = family.has_trials and design.trials is None
    # The chi-square needs a known scale, independent rows, and more than one trial in each.
    classical = family.support.whole and has_deviance(fit) and not fit.spec.random and not binary
    if nsim is None:
        nsim = 0 if classical or fit.is_quasi else _SIMULATIONS
    df = fit.df_resid
    table = pd.DataFrame(
        {"statistic": [deviance, pearson, pearson / df, zeros], "expected": [df, df, 1.0, expected_zeros]},
        ["deviance", "pearson", "dispersion", "zeros"],
    ).assign(df=[df, df, df, np.nan], pvalue=np.nan, reference="none")
    if count("nsim", nsim, 0):
        fit.require_likelihood("A simulated test of fit")
        warn_of_weights(fit)
        rows = Draws.of_responses(fit).run(partial(_replicates, fit), nsim, seed, n_jobs)
        draws = np.array([row for row in rows if row is not None])
        report_failures(nsim - len(draws), nsim, "simulations")
        # Each refit's excess of zeros is compared, since the count itself varies with the random effects.
        contrasts = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 1, 0, 0], [0, 0, 1, -1]]).T
        simulated, actual = np.nan_to_num(draws) @ contrasts, np.nan_to_num(observed) @ contrasts
        above = (1 + np.sum(simulated - actual >= -1e-9, axis=0)) / (1 + len(draws))
        below = (1 + np.sum(simulated - actual <= 1e-9, axis=0)) / (1 + len(draws))
        is_one_sided = [True, True, False, False]
        table["pvalue"] = np.where(is_one_sided, above, np.minimum(2 * np.minimum(above, below), 1))
        means = draws.mean(0)
        table["expected"] = [means[0], means[1], means[1] / df, expected_zeros + means[2] - means[3]]
        table.loc["dispersion", "statistic"] = pearson / means[1]
        table.loc["dispersion", "expected"] = 1.0
        table["reference"], table["df"] = "simulated", np.nan
    elif classical and not fit.is_quasi:
        chance = fitted_distribution(fit, "gof").zero_probability()
        sd = np.sqrt(np.sum(chance * (1 - chance) * (1.0 if design.weights is None else design.weights)) + 1e-300)
        upper = stats.chi2.sf([deviance, pearson], df)
        excess = max(abs(zeros - expected_zeros) - 0.5, 0)
        table["pvalue"] = [*upper, 2 * min(upper[1], 1 - upper[1]), 2 * stats.norm.sf(excess / sd)]
        table["reference"] = ["chi2", "chi2", "chi2", "normal"]
    has_zeros = family.support.lower == 0 and (family.support.zero or "zi" in fit.spec.parts) and not fit.is_quasi
    return table[[has_deviance(fit), True, True, has_zeros]]


def simulated_ranks(fit: Fit, nsim: int, seed: Any, conditional: bool, others: int = 0) -> Array:
    """Where each response falls among simulated ones, with ties broken at random: uniform if the model holds.

    The first row is for the data. Then come `others` for data that do follow the model.
    """
    rng, y, step = np.random.default_rng(seed), fit.rows("Quantile residuals").y[None], max(2**20 // fit.nobs, 1)
    if others:
        _limits.check_memory(f"An envelope of {others:,} simulations", 5.0 * others * fit.nobs, "Leave it out.")
        y = np.vstack([y, draw_responses(fit, others, rng, conditional)])
    below, tied = np.zeros((2, *y.shape))
    for start in range(0, count("nsim", nsim), step):
        draws = draw_responses(fit, min(step, nsim - start), rng, conditional)
        for at, own in enumerate(y):
            below[at] += (draws < own).sum(0)
            tied[at] += (draws == own).sum(0)
    return (below + rng.random(y.shape) * (tied + 1)) / (nsim + 1)
