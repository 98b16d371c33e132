"""Information criteria beyond AIC and BIC, and the marginal likelihood by importance sampling."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mixedglm._checks import count
from mixedglm._plotting import BLUE, ORANGE, axes_for, finish
from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.engine.laplace.importance import sample_gamma_effects, sample_normal_effects
from mixedglm.engine.laplace.poisson_gamma import FrailtyPoint
from mixedglm.fitting.fit import Fit, memoized
from mixedglm.fitting.gaussian import nearest_point
from mixedglm.fitting.generalized import GeneralizedLikelihood
from mixedglm.inference.resampling.bootstrap import group_refits, report_failures
from mixedglm.inference.resampling.replicates import run_replicates
from mixedglm.inference.resampling.resample import independent_units


@dataclass
class EIC:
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

    def __float__(self) -> float:
        return self.eic


def _loglike(fit: Fit, values: Array) -> float:
    point = fit.likelihood.objective.attempt(fit.likelihood.layout.internal(values))
    return np.nan if point is None else -point.value


def _optimism(fit: Fit, draws: int, rng: np.random.Generator) -> list[float]:
    """The gain on the resample plus the loss on the data. The part that has mean zero is left out."""
    return [
        np.nan if other is None else other.llf - _loglike(other, fit.values) + fit.llf - _loglike(fit, other.values)
        for other in group_refits(fit, draws, rng)
    ]


def eic(fit: Fit, nrep: int, seed: Any, n_jobs: Any) -> EIC:
    fit.require_likelihood("eic")
    independent_units(fit.rows("eic"), "eic")
    fit = fit.by_ml
    terms = np.array(run_replicates(partial(_optimism, fit), count("nrep", nrep, 2), 10, seed, n_jobs))
    good = terms[np.isfinite(terms)]
    report_failures(nrep - len(good), nrep, "resamples")
    bias, error = float(good.mean()), float(good.std(ddof=1) / np.sqrt(len(good)))
    return EIC(2 * (bias - fit.llf), 2 * error, bias, fit.llf, nrep - len(good))


@memoized
def conditional_aic(fit: Fit) -> float:
    """Vaida and Blanchard's form: the effective number of parameters is the trace of the hat matrix."""
    if not fit.of_kind("sigma").all():
        return np.nan
    point = nearest_point(fit.point)
    gls, layout = point.gls, point.layout
    # tr(H) = p + tr(P ZΣZ'), and the conditional residual sum of squares is the penalised one less the penalty.
    traces = gls.covariance_gradient(gls.inverse_root[:, :-1])
    effective = gls.fixed + sum(
        np.sum(t * s.covariance(point.x[part])) for t, (s, part) in zip(traces, layout.structures)
    )
    squares = point.squares - sum(np.sum(u**2) for u in gls.combine(point.contrast[:, None]))
    deviance = fit.nobs * np.log(2 * np.pi * point.variance) + gls.products.logdet + squares / point.variance
    return float(deviance + 2 * (effective + point.objective.residual.size))


@dataclass
class ImportanceSample:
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
    running: Array = field(repr=False)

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
    draws, rng, likelihood = count("ndraws", ndraws, 2), np.random.default_rng(seed), fit.likelihood
    if isinstance(fit.point, FrailtyPoint):
        estimate, own = sample_gamma_effects(fit.point, draws, rng), fit.llf
    else:
        x = fit.point.x
        if not isinstance(likelihood, GeneralizedLikelihood):
            likelihood = GeneralizedLikelihood(fit.design, fit.settings)
            x = likelihood.layout.internal(fit.values)
        point = likelihood.laplace.evaluate(x)
        estimate, own = sample_normal_effects(point, draws, rng), -point.value if fit.settings.reml else fit.llf
    ess = float(estimate.effective_sizes.min())
    if ess < min(50, draws / 10):
        warn(
            f"The effective sample size is only {ess:.1f}, so llf and mcse are unreliable. Raise ndraws.",
            InferenceWarning,
        )
    return ImportanceSample(float(estimate.running[-1]), estimate.error, ess, own, estimate.running)
