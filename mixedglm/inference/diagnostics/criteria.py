"""Information criteria beyond AIC and BIC, and the marginal likelihood by importance sampling."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import count
from mixedglm._display import Displayed
from mixedglm._limits import LimitError
from mixedglm._plotting import BLUE, ORANGE, axes_for, finish
from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.likelihood import Resampled
from mixedglm.inference.resampling.bootstrap import group_draws, group_refits, report_failures
from mixedglm.inference.resampling.resample import independent_units


@dataclass(repr=False)
class EIC(Displayed):
    """The bootstrap information criterion, -2 llf + 2 bias, of the ML fit.

    Attributes
    ----------
    eic, mcse : float
        The criterion and its Monte Carlo error. `float(result)` gives the first.
    bias : float
        The estimated optimism of the log-likelihood, which AIC takes as the number of parameters.
    llf : float
        The log-likelihood of the ML fit.
    failed : int
        How many resamples could not be fitted.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> result = fit.eic(20, seed=1)
    >>> float(result) == 2 * (result.bias - result.llf)
    True
    """

    eic: float
    mcse: float
    bias: float
    llf: float
    failed: int

    def _display(self) -> list[str | pd.DataFrame]:
        return [
            f"EIC = {self.eic:.2f}, with a Monte Carlo error of {self.mcse:.2g}",
            f"llf = {self.llf:.3f}, estimated optimism = {self.bias:.2f}, failed resamples = {self.failed}",
        ]

    def __float__(self) -> float:
        return self.eic


def _loglike(fit: Fit, values: Array) -> float:
    point = fit.likelihood.objective.attempt(fit.likelihood.layout.internal(values))
    return np.nan if point is None else -point.value


def _optimism(fit: Fit, drawn: Array) -> list[float]:
    """The gain on the resample plus the loss on the data. The part that has mean zero is left out."""

    def optimism(other: Fit | Resampled) -> float:
        if isinstance(other, Resampled):
            return other.gain + other.loss
        return other.llf - _loglike(other, fit.values) + fit.llf - _loglike(fit, other.values)

    return [np.nan if other is None else optimism(other) for other in group_refits(fit, drawn, batched=True)]


def eic(fit: Fit, nrep: int, seed: Any, n_jobs: Any) -> EIC:
    fit.require_maximum("eic")
    independent_units(fit.rows("eic"), "eic")
    fit = fit.by_ml
    terms = np.array(group_draws(fit).run(partial(_optimism, fit), count("nrep", nrep, 2), seed, n_jobs))
    good = terms[np.isfinite(terms)]
    report_failures(nrep - len(good), nrep, "resamples")
    bias, error = float(good.mean()), float(good.std(ddof=1) / np.sqrt(len(good)))
    return EIC(2 * (bias - fit.llf), 2 * error, bias, fit.llf, nrep - len(good))


@memoized
def conditional_aic(fit: Fit) -> float:
    """NaN where a residual variance is zero. An iterative fit's own estimate serves only if memory forbids better."""
    try:
        likelihood, point = fit.likelihood.exactly(fit.point)
    except LimitError:
        likelihood, point = fit.likelihood, fit.point
    return likelihood.conditional_aic(point) if fit.of_kind("sigma").all() else np.nan


def keep_conditional_aic(fit: Fit) -> None:
    """For when the rows go. Saving an iterative fit must not wait for an exact factorisation."""
    if not fit.is_iterative:
        conditional_aic(fit)
    elif conditional_aic.__name__ not in fit.memo:
        fit.memo[conditional_aic.__name__] = fit.likelihood.conditional_aic(fit.point)


@dataclass(repr=False)
class ImportanceSample(Displayed):
    """The marginal log-likelihood at the estimates.

    Attributes
    ----------
    llf, mcse : float
        The estimate and its Monte Carlo error.
    ess : float
        The smallest effective sample size among the independent groups.
    running : ndarray
        The estimate after each draw.
    llf_fit : float
        The fit's own value at the same parameters.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("cbpp")
    >>> fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial").fit()
    >>> sample = fit.importance_sampling(2000, seed=1)
    >>> round(sample.llf), sample.mcse < 0.1
    (-92, True)
    """

    llf: float
    mcse: float
    ess: float
    llf_fit: float
    running: Array

    def _display(self) -> list[str | pd.DataFrame]:
        return [
            f"llf by importance sampling = {self.llf:.3f}, with a Monte Carlo error of {self.mcse:.2g}",
            f"The fit's own is {self.llf_fit:.3f}. {len(self.running):,} draws; least effective size {self.ess:,.0f}.",
        ]

    def plot(self, ax: Any = None) -> Any:
        """Plot the running estimate beside the fit's value.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("cbpp")
        >>> fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial").fit()
        >>> figure = fit.importance_sampling(2000, seed=1).plot()
        """
        ax, total = axes_for(ax), len(self.running)
        draws = np.unique(np.geomspace(min(10, total), total, 600).astype(int))
        width = 2 * self.mcse * np.sqrt(total / draws)
        ax.fill_between(
            draws, self.llf - width, self.llf + width, color=BLUE, alpha=0.15, linewidth=0, label="±2 MC errors"
        )
        ax.semilogx(draws, self.running[draws - 1], color=BLUE, label="importance sampling")
        ax.axhline(self.llf_fit, color=ORANGE, linestyle="--", label="fit")
        return finish(ax, "draws", "log-likelihood")


def importance_sampling(fit: Fit, ndraws: int, seed: Any) -> ImportanceSample:
    fit.require_likelihood("importance_sampling")
    if not fit.spec.random:
        raise ValueError("importance_sampling needs random effects; without them llf is already exact.")
    draws = count("ndraws", ndraws, 2)
    estimate, approximation = fit.likelihood.importance_sample(fit.point, draws, np.random.default_rng(seed))
    ess = float(estimate.effective_sizes.min())
    if ess < min(50, draws / 10):
        warn(
            f"The effective sample size is only {ess:.1f}, so llf and mcse are unreliable. Raise ndraws.",
            InferenceWarning,
        )
    return ImportanceSample(float(estimate.running[-1]), estimate.error, ess, float(approximation), estimate.running)
