"""Estimates, their errors and intervals, and measures of fit."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from mixedglm._warnings import warn
from mixedglm.fitting.fit import Fit
from mixedglm.inference.covariance.estimates import cov_params, standard_errors
from mixedglm.inference.diagnostics import diagnosis, misfit
from mixedglm.inference.hypotheses import ddf, wald
from mixedglm.inference.hypotheses.lrtest import criteria
from mixedglm.inference.prediction import fitted
from mixedglm.inference.profile.profiles import Profile
from mixedglm.models.results.wrapper import MixedResultsWrapper
from mixedglm.report.tables.tidy import coefficient_tests, intervals


class Estimates(LikelihoodModelResults):
    """statsmodels' constructor is not called: it would assign what is computed here on demand."""

    normalized_cov_params = None

    def __init__(self, model: Any, fit: Fit) -> None:
        self._model, self._fit, self._warned = model, fit, False

    def _wrapped(self) -> Any:
        return MixedResultsWrapper(self)

    def _announced(self) -> Any:
        """The wrapped results, after any warning that the fit calls for."""
        for kind, message in diagnosis.immediate_findings(self._fit):
            if kind in diagnosis.WARNINGS:
                warn(message, diagnosis.WARNINGS[kind])
        return self._wrapped()

    def _warn_of_curvature(self) -> None:
        """Once, when the Hessian has first been computed."""
        if not self._warned and "information" in self._fit.memo:
            self._warned = True
            for kind, message in diagnosis.curvature_findings(self._fit):
                warn(message, diagnosis.WARNINGS[kind])

    def _series(self, values: Any) -> pd.Series:
        self._warn_of_curvature()
        return pd.Series(np.array(values), self._index[: len(values)], copy=False)

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._fit.names, dtype=str)

    @property
    def model(self) -> Any:
        """The model, with the likelihood that this fit maximised."""
        self._model = self._model._following(self._fit)
        return self._model

    @property
    def params(self) -> pd.Series:
        """Every parameter, on the scale that people report, fixed effects first."""
        return self._series(self._fit.values)

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects of the mean."""
        return self._series(self._fit.values[: self._fit.fixed])

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`; NaN on a boundary."""
        return self._series(standard_errors(self._fit))

    @property
    def bse_fe(self) -> pd.Series:
        """Standard errors of `fe_params`."""
        return self._series(standard_errors(self._fit, self._fit.fixed))

    @property
    def df_fe(self) -> pd.Series:
        """Denominator degrees of freedom of `fe_params`; infinite for z tests."""
        return self._series(ddf.contrast_degrees(self._fit, np.eye(self._fit.fixed)))

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error; NaN for variance parameters."""
        return self._series(coefficient_tests(self._fit)[0])

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values on `df_fe`; NaN for variance parameters, which `lrtest` tests."""
        return self._series(coefficient_tests(self._fit)[2])

    @property
    def scale(self) -> float:
        """The residual variance, or the family's dispersion factor; NaN where it differs between rows."""
        return fitted.scale(self._fit)

    @property
    def llf(self) -> float:
        """The log-likelihood, with all constants; NaN for quasi-likelihood and PQL."""
        return self._fit.llf

    @property
    def llf_error(self) -> float:
        """The Monte Carlo standard error of `llf` under the iterative solver, and 0 for an exact fit."""
        return np.nan if self._fit.is_quasi and self._fit.is_iterative else self._fit.monte_carlo_error.llf

    @property
    def aic(self) -> float:
        """-2 llf + 2 k, with k the number of `params`."""
        return float(criteria(self._fit)[0])

    @property
    def bic(self) -> float:
        """-2 llf + k log(nobs)."""
        return float(criteria(self._fit)[1])

    @property
    def deviance(self) -> float:
        """The residual deviance of a linear model or a GLM, and otherwise -2 llf."""
        return fitted.deviance(self._fit)

    @property
    def nobs(self) -> int:
        """The number of responses used."""
        return self._fit.nobs

    @property
    def df_resid(self) -> int:
        """`nobs` less all parameters, or with independent rows less the coefficients."""
        return self._fit.df_resid

    @property
    def df_model(self) -> int:
        """The number of fixed effects besides the intercept, or besides a constant that they span."""
        return max(self._fit.estimated_fixed - self.model.k_constant, 0)

    @property
    def dropped(self) -> dict[str, int]:
        """How many rows were left out, by reason."""
        return dict(self._fit.design.table.dropped)

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum."""
        return self._fit.converged

    @property
    def singular(self) -> bool:
        """Whether a random effect's or a residual variance is zero, or the effects' correlations are degenerate."""
        fit = self._fit
        random = [parameter.kind in (*fit.kind.effects.parameter_kinds, "sigma") for parameter in fit.parameters]
        return bool(fit.on_boundary[random].any())

    @property
    def reml(self) -> bool:
        """Whether the fit is by REML."""
        return self._fit.settings.reml

    @property
    def cov_type(self) -> str:
        """The kind of covariance behind the standard errors."""
        return self._fit.settings.cov_type

    @property
    def use_t(self) -> bool:
        """Whether fixed effects get t and F tests."""
        return ddf.method(self._fit) is not None

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """Whether the search converged, and its number of iterations."""
        return {"converged": self._fit.converged, "iterations": self._fit.iterations}

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of `params`, with NaN for those on a boundary.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Return ``r_matrix @ cov @ other.T``; `other` defaults to `r_matrix`.
        column : name, position or a list of them, optional
            Return the covariance of these parameters only.
        scale : None
            The covariance already has the scale in it.
        cov_p : array_like, optional
            Use this covariance instead.

        Returns
        -------
        DataFrame, ndarray or float
            A labelled matrix; an array with `r_matrix`; a variance for one `column`.

        Raises
        ------
        ValueError
            If a name is unknown, `scale` is given, or `column` is given with `r_matrix`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.cov_params(column=["Intercept", "Days"]).round(1)
                   Intercept  Days
        Intercept       95.0  -2.9
        Days            -2.9   0.6
        """
        fit = self._fit
        if (
            scale is not None
            or (column is not None and r_matrix is not None)
            or (other is not None and r_matrix is None)
        ):
            raise ValueError("cov_params takes column, or r_matrix with an optional other, and never scale.")
        matrix = cov_params(fit) if cov_p is None else np.asarray(cov_p, float)
        self._warn_of_curvature()
        if r_matrix is not None:
            left, right = (
                wald.constraints(fit, given)[0] for given in (r_matrix, r_matrix if other is None else other)
            )
            used = left.any(0) | right.any(0)
            return left[:, used] @ matrix[np.ix_(used, used)] @ right[:, used].T
        table = pd.DataFrame(matrix, self._index, self._index)
        chosen = (
            slice(None)
            if column is None
            else self._positions(column)
            if np.ndim(column)
            else wald.position(fit, column)
        )
        return table.iloc[chosen, chosen]

    def _positions(self, cols: Any) -> list[int]:
        chosen = range(len(self._fit.values)) if cols is None else cols if np.ndim(cols) else [cols]
        return [wald.position(self._fit, name) for name in chosen]

    def conf_int(self, alpha: float = 0.05, cols: Any = None, method: str = "wald", **options: Any) -> pd.DataFrame:
        """Confidence limits for the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        cols : names or positions, optional
            The parameters to give; by default all.
        method : {"wald", "profile", "boot"}
            Wald limits use `df_fe`, and the log or Fisher's z for variance parameters. Profiles of a REML fit use
            REML for variance parameters and ML for fixed effects; `attrs` has each one's criterion and status.
        **options
            For "boot", the `nrep`, `kind`, `seed` and `n_jobs` of `bootstrap`.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower and upper limits in the columns 0 and 1.

        Raises
        ------
        ValueError
            If a name, the method or an option is unknown, or the method needs a likelihood that the fit lacks.

        Warns
        -----
        ConvergenceWarning
            If a profile limit is not found, or bootstrap replicates fail.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.conf_int().round(1)
                                   0      1
        Intercept              231.2  271.6
        Days                     8.9   12.1
        sd(Intercept|Subject)   25.9   53.2
        sigma                   27.8   34.6
        >>> fit.conf_int(cols="sd(Intercept|Subject)", method="profile").round(1)
        profile (REML)            0     1
        sd(Intercept|Subject)  26.6  55.2
        """
        table = intervals(self._fit, alpha, self._positions(cols), method, **options)
        self._warn_of_curvature()
        return table

    def profile(self, name: str) -> Profile:
        """The profile likelihood of one parameter.

        Parameters
        ----------
        name : str
            Its name in `params`.

        Returns
        -------
        Profile
            The profile, with its table, limits and plot.

        Raises
        ------
        ValueError
            If there is no such parameter, or the fit has no likelihood.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.profile("sigma").criterion, fit.profile("Days").criterion
        ('REML', 'ML')
        """
        return Profile(self._fit, wald.position(self._fit, name))

    def delta_method(self, func: Callable[[pd.Series], Any], alpha: float = 0.05) -> pd.DataFrame:
        """The standard error and limits of a function of the parameters, with normal quantiles.

        Parameters
        ----------
        func : callable
            Takes a Series like `params`, and returns a number, a sequence, a dict or a Series.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each value of `func`, with the columns estimate, se, lower and upper.

        Raises
        ------
        ValueError
            If `func` is not finite at the estimates.

        Examples
        --------
        >>> import mixedglm as mg

        The days that it takes for the reaction time to double:

        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.delta_method(lambda p: {"days": p["Intercept"] / p["Days"]}).round(1)
              estimate   se  lower  upper
        days      24.0  2.4   19.4   28.6
        """
        return wald.delta_method(self._fit, func, alpha)

    def diagnose(self) -> list[str]:
        """What is doubtful about the fit, and what to try.

        Beyond what the summary notes, it reports those of `residual_tests` that fail at the 1% level by enough to
        matter. Their seed is fixed. They are left out where `residual_tests` is refused, as for a fit without rows,
        and after separation or a failure to converge.

        Returns
        -------
        list of str
            A message for each finding; empty if there is none.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.diagnose()
        []
        """
        fit = self._fit
        tested = misfit.residual_findings(fit) if fit.can_give(misfit.residual_findings) else []
        return [finding.message for finding in diagnosis.findings(fit) + tested]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._fit.request.formula or 'from arrays'}; {self.nobs} observations>"
