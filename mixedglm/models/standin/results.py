"""statsmodels' results class, with every member that walks the groups replaced."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.regression import mixed_linear_model as statsmodels

from mixedglm._checks import count, listing, one_of
from mixedglm._threads import threads_for_model
from mixedglm._types import Array
from mixedglm._warnings import ConvergenceWarning, warn
from mixedglm.models.results import LMMResults
from mixedglm.models.standin.constrained import maximize
from mixedglm.models.standin.criterion import Criterion
from mixedglm.models.standin.effects import GroupEffects
from mixedglm.models.standin.fitting import covariance, read_options
from mixedglm.models.standin.full import full_results
from mixedglm.models.standin.parameters import Holds


class MixedLMResults(statsmodels.MixedLMResults):
    """The results of `MixedLM`, with the members, labels and scales of statsmodels' `MixedLMResults`.

    `params` holds the fixed effects, then the lower triangle of `cov_re` and `vcomp`, both divided by `scale`. `lmm`
    leads to all that mixedglm adds. `save` and `load` use pickle, as statsmodels does.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("sleepstudy")
    >>> result = mg.MixedLM.from_formula("Reaction ~ Days", data, groups="Subject").fit()
    >>> list(result.params.index)
    ['Intercept', 'Days', 'Subject Var']
    >>> round(float(result.lmm.df_fe["Days"]))
    161
    """

    def __init__(self, model: Any, params: Any, criterion: Criterion, holds: Holds, estimated: Array) -> None:
        point = model._likelihood.estimating(holds.free.fe_params).at(params.cov_re, params.vcomp)
        scale = point.scale(params.fe_params, criterion.reml)
        normalized = covariance(model, point, params, criterion.reml, estimated) / scale
        super().__init__(model, params.get_packed(use_sqrt=False, has_fe=True), normalized)
        self.params_object, self.fe_params, self.scale = params, params.fe_params, scale
        self.cov_re_unscaled, self.cov_re, self.vcomp = params.cov_re, scale * params.cov_re, scale * params.vcomp
        self.k_fe, self.k_re, self.k_re2, self.k_vc = model.k_fe, model.k_re, model.k_re2, model.k_vc
        self.reml, self.method, self.cov_pen = criterion.reml, "REML" if criterion.reml else "ML", criterion.cov_pen
        self.use_sqrt, self.freepat = model.use_sqrt, None if model._freepat is None else holds.free.copy()
        self.converged = False
        self.hist: list[dict[str, Any]] | None = None
        self._criterion, self._holds, self._is_lasso = criterion, holds, False
        self._llf = criterion.value(point, params.fe_params, params.cov_re)

    @property
    def llf(self) -> float:
        """The log-likelihood that this fit maximised, less any smooth penalty."""
        return self._llf

    @cached_property
    def lmm(self) -> LMMResults:
        """The same fit as `mixedglm.lmm` gives it, for Satterthwaite tests, profiles, predictions and plots."""
        return full_results(self)

    @cached_property
    def _residuals(self) -> Array:
        point = self.model._likelihood.at(self.cov_re / self.scale, self.vcomp / self.scale)
        return point.residuals(self.fe_params)

    @property
    def resid(self) -> Array | None:
        """The response less `fittedvalues`; None after `remove_data`."""
        return None if self.model.endog is None else self._residuals.copy()

    @property
    def fittedvalues(self) -> Array | None:
        """The fixed part plus the predicted random effects; None after `remove_data`."""
        return None if self.model.endog is None else self.model._grouped.endog - self._residuals

    @cached_property
    def _effects(self) -> GroupEffects:
        model, cov_re, vcomp = self.model, self.cov_re / self.scale, self.vcomp / self.scale
        return GroupEffects(model._grouped, model.data.exog_re_names, cov_re, vcomp, self._residuals)

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """Each group's predicted effects. An effect whose variance is zero is predicted as zero."""
        return dict(zip(self.model.group_labels, self._effects.means()))

    @cached_property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """The covariance of each item of `random_effects`, given the data and the estimates."""
        return dict(zip(self.model.group_labels, self._effects.covariances(self.scale)))

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of `params`: the inverse of minus the Hessian of all parameters.

        A parameter without a standard error has NaN, which spoils only the contrasts that involve it.

        Parameters
        ----------
        r_matrix, other : array_like, optional
            Return ``r_matrix @ cov @ other.T``; `other` defaults to `r_matrix`.
        column : int or list of int, optional
            Return only these rows and columns.
        scale : float, optional
            Takes the place of the residual variance.
        cov_p : array_like, optional
            Use this covariance instead.

        Returns
        -------
        DataFrame or ndarray
            Labelled if the data were.

        Raises
        ------
        ValueError
            If `column` comes with `r_matrix`, or `other` without it.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> round(float(fit.cov_params().loc["Days", "Days"]), 3)
        0.647
        """
        if r_matrix is None or cov_p is not None or column is not None:
            return super().cov_params(r_matrix, column, scale, cov_p, other)
        whole = super().cov_params(scale=scale)
        found = super().cov_params(r_matrix, cov_p=np.nan_to_num(whole), other=other)
        left, right = (
            np.abs(side) @ np.isnan(whole.diagonal()) for side in (r_matrix, r_matrix if other is None else other)
        )
        return np.where(np.add.outer(left, right) > 0, np.nan, found)[()]

    def t_test(self, r_matrix: Any, use_t: bool | None = None) -> Any:
        """z tests of linear combinations of the fixed effects.

        Parameters
        ----------
        r_matrix : array_like or str
            A column for each fixed effect. Or text, such as ``"a = b"``, which statsmodels' `MixedLM` does not take.
        use_t : bool, optional
            If True, t tests on `df_resid` degrees of freedom.

        Returns
        -------
        ContrastResults
            statsmodels' table of the tests.

        Raises
        ------
        ValueError
            If `r_matrix` has another number of columns.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> fit.t_test([[0, 1]]).tvalue.round(1)
        array([[13.]])
        """
        if not isinstance(r_matrix, str):
            r_matrix = np.array(r_matrix, float, ndmin=2)
            if r_matrix.shape[1] != self.k_fe:
                raise ValueError(f"r_matrix for t-test should have {self.k_fe} columns, one for each fixed effect.")
            r_matrix = np.pad(r_matrix, [(0, 0), (0, self.k_re2 + self.k_vc)])
        return LikelihoodModelResults.t_test(self, r_matrix, use_t=use_t)

    def profile_re(
        self,
        re_ix: int | str,
        vtype: str,
        num_low: int = 5,
        dist_low: float = 1.0,
        num_high: int = 5,
        dist_high: float = 1.0,
        **fit_kwargs: Any,
    ) -> Array:
        """The likelihood along one variance. As in statsmodels, what is held is its ratio to `scale`.

        Parameters
        ----------
        re_ix : int or str
            The position of a correlated effect, or the name of a variance component.
        vtype : {"re", "vc"}
            Which of the two it is.
        num_low, num_high : int
            The number of points below and above the estimate.
        dist_low, dist_high : float
            How far they reach, as a variance.
        **fit_kwargs
            The options of the search, as in `MixedLM.fit`.

        Returns
        -------
        ndarray
            A row for each point: the variance, and the log-likelihood.

        Raises
        ------
        ValueError
            If there is no such variance, or `dist_low` reaches zero.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> fit.profile_re(0, "re", num_low=1, dist_low=500, num_high=1, dist_high=500)[:, 1].round(1)
        array([-894. , -893.2, -893.5])
        """
        one_of("vtype", vtype, ("re", "vc"))
        model, params = self.model, self.params_object
        known = list(range(self.k_re)) if vtype == "re" else [own.name for own in model._grouped.components]
        if re_ix not in known:
            raise ValueError(f"With vtype={vtype!r}, re_ix must be among [{listing(known)}], not {re_ix!r}.")
        at = known.index(re_ix) + self.k_re * (vtype == "vc")
        best = np.append(params.cov_re.diagonal(), params.vcomp)[at]
        if not best > dist_low / self.scale:
            raise ValueError(f"dist_low is too large: it must be less than the variance, {best * self.scale:g}.")
        below = np.linspace(best - dist_low / self.scale, best, count("num_low", num_low, 0) + 1)
        above = np.linspace(best, best + dist_high / self.scale, count("num_high", num_high, 0) + 1)[1:]
        maxiter, rows = read_options(fit_kwargs.pop("method", None), fit_kwargs)[1], []
        likelihood = model._likelihood.estimating(self._holds.free.fe_params)
        with threads_for_model(len(self.params)):
            for ratio in (*below, *above):
                holds = replace(self._holds, variance=(at, ratio))
                found, converged, _ = maximize(model._grouped, likelihood, self._criterion, holds, params, maxiter)
                point = likelihood.at(found.cov_re, found.vcomp)
                variance = ratio * point.scale(found.fe_params, self.reml)
                rows.append([variance, self._criterion.value(point, found.fe_params, found.cov_re)])
                if not converged:
                    warn(f"The profile did not converge at the variance {variance:g}.", ConvergenceWarning)
        return np.array(rows)

    def remove_data(self) -> None:
        """Drop the rows, for a smaller pickle. The estimates, tests, summary and random effects remain.

        So do the columns that the fixed-effects formula reads, since statsmodels parses it again on loading.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> fit.remove_data()
        >>> fit.resid is None, len(fit.random_effects)
        (True, 18)
        """
        if self.model.endog is not None:
            self._effects  # noqa: B018
        self.model._remove_rows()
        super().remove_data()
        for name in ("_residuals", "lmm"):
            self.__dict__.pop(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("_residuals", "lmm")}


def as_native(result: Any) -> Any:
    """mixedglm's own results in place of a stand-in's, and anything else as it is."""
    return result.lmm if isinstance(result, MixedLMResults | MixedLMResultsWrapper) else result


class MixedLMResultsWrapper(statsmodels.MixedLMResultsWrapper):
    """statsmodels labels `bse_re` without the variance components, and so fails where there are any."""

    _wrap_attrs = statsmodels.MixedLMResultsWrapper._wrap_attrs | {"bse_re": ("generic_columns", "variance_names")}

    def __getattribute__(self, name: str) -> Any:
        if name in ("resid", "fittedvalues") and self._results.model.endog is None:
            return None
        return super().__getattribute__(name)


populate_wrapper(MixedLMResultsWrapper, MixedLMResults)
