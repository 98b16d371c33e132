"""The results classes. Each file holds one group of their members."""

from typing import Any

import pandas as pd

from mixedglm.inference.diagnostics import criteria, explained
from mixedglm.inference.prediction.by_row import row_values
from mixedglm.inference.prediction.fitted import (
    deviance_residuals,
    has_deviance,
    normalized_residuals,
    pearson_residuals,
)
from mixedglm.models.results.checks import Checks
from mixedglm.models.results.effects import Effects
from mixedglm.models.results.habits import Habits
from mixedglm.models.results.influence import InfluenceMeasures
from mixedglm.models.results.plots import Plots
from mixedglm.models.results.prediction import Predictions
from mixedglm.models.results.random_effects import RandomEffects
from mixedglm.models.results.reports import Reports
from mixedglm.models.results.resampling import Resampling
from mixedglm.models.results.survival import Survival
from mixedglm.models.results.tests import Tests


class MixedResults(
    Habits, Tests, RandomEffects, Predictions, Effects, Resampling, InfluenceMeasures, Reports, Checks, Plots
):
    """What the results of every model have.

    All is labelled, and what is costly is computed when first asked for.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> fit.bse_fe.round(2)
    Intercept    6.82
    Days         1.55
    dtype: float64
    >>> fit.converged, fit.singular
    (True, False)
    """


class LMMResults(MixedResults):
    """The results of a linear mixed model, which add to `MixedResults`.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> isinstance(fit, mg.LMMResults), round(fit.caic)
    (True, 1767)
    """

    @property
    def resid_normalized(self) -> Any:
        """Residuals whitened by the residual covariance, so that they are uncorrelated with variance one."""
        # Partitions have no residual correlation, so whitening only scales each row.
        whitened = pearson_residuals if self._fit.is_partitioned else normalized_residuals
        return row_values(self._fit, "resid_normalized", whitened)

    @property
    def caic(self) -> float:
        """The conditional AIC, with the trace of the hat matrix as the effective number of parameters."""
        return criteria.conditional_aic(self._fit)

    def i2(self) -> pd.Series:
        """I² of a meta-analysis: the share of the variance that is heterogeneity, and not sampling error.

        Returns
        -------
        Series
            The share of each grouping factor, and their total.

        Raises
        ------
        ValueError
            If the fit has no known `scale`, no random effects or a residual structure, or does not hold its rows.

        Examples
        --------
        >>> import mixedglm as mg
        >>> studies = {"study": [1, 2, 3, 4, 5], "y": [-2.0, -1.0, 0.0, 1.0, 2.0], "w": [1.0] * 5}
        >>> mg.lmm("y ~ 1 + (1|study)", studies, weights="w").fit(scale=1).i2().round(2)
        study    0.6
        total    0.6
        dtype: float64
        """
        return explained.i2(self._fit)


class GLMMResults(MixedResults, Survival):
    """The results of a generalized linear mixed model, which add to `MixedResults`.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("cbpp")
    >>> fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial").fit()
    >>> fit.resid_deviance.head(3).round(1).tolist()
    [-1.4, 1.0, 2.4]
    """

    @property
    def resid_deviance(self) -> pd.Series:
        """Signed roots of each row's deviance, given the random effects."""
        if not has_deviance(self._fit):
            raise ValueError("This model has no deviance. Use resid_pearson or plot_quantile_residuals.")
        return row_values(self._fit, "resid_deviance", deviance_residuals)

    def importance_sampling(self, ndraws: int = 10_000, seed: Any = None) -> criteria.ImportanceSample:
        """The marginal log-likelihood at the estimates, by sampling round the Laplace mode.

        Parameters
        ----------
        ndraws : int
            The number of draws of the random effects.
        seed : int or Generator, optional
            Fixes the random draws.

        Returns
        -------
        ImportanceSample
            The estimate and its Monte Carlo error, beside the fit's own value.

        Raises
        ------
        ValueError
            If the fit has no random effects or no likelihood.

        Warns
        -----
        InferenceWarning
            If the effective sample size is too small to trust.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("cbpp")
        >>> fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial").fit()
        >>> round(fit.importance_sampling(2000, seed=1).llf), round(fit.llf)
        (-92, -92)
        """
        return criteria.importance_sampling(self._fit, ndraws, seed)


class PoissonGammaResults(GLMMResults):
    """The results of a Poisson-gamma model, with all that `GLMMResults` has.

    Its `MixedResults.ranef` holds the multiplicative effects, whose mean is one.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.poisson_gamma("y ~ lbase + trt + (1|subject)", mg.datasets.load("epil")).fit()
    >>> fit.ranef()["value"].head(3).round(1).tolist()
    [1.1, 1.1, 1.4]
    """
