"""`MixedLM`: the likelihood in statsmodels' parameters, and the fits."""

import copy
import warnings
from typing import Any

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLMParams
from statsmodels.tools.sm_exceptions import ValueWarning

from mixedglm._checks import count, one_of
from mixedglm._progress import showing_progress
from mixedglm._threads import threads_for_model
from mixedglm._types import Array
from mixedglm._warnings import ConvergenceWarning, warn
from mixedglm.models.standin import fitting
from mixedglm.models.standin.constrained import Estimate
from mixedglm.models.standin.criterion import Criterion, lasso
from mixedglm.models.standin.effects import Distribution
from mixedglm.models.standin.grouped_model import GroupedModel
from mixedglm.models.standin.likelihood import Evaluation
from mixedglm.models.standin.parameters import Holds, parameters, read_parameters, root_score
from mixedglm.models.standin.results import MixedLMResults, MixedLMResultsWrapper


class MixedLM(GroupedModel):
    """A linear mixed model with the arguments and results of statsmodels' `MixedLM`, fitted by mixedglm's engine.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The fixed-effects design. No intercept is added.
    groups : array_like
        Each row's group. Groups are independent.
    exog_re : array_like, optional
        The design of each group's correlated effects. By default an intercept, or none if there is an `exog_vc`.
    exog_vc : VCSpec or dict, optional
        Variance components: for each, a matrix for each group in sorted order.
    use_sqrt : bool
        Whether packed parameters, and so `free`, refer to the Cholesky factor of the covariance or to its entries.
    missing : {"none", "raise", "drop"}
        Only "drop" allows missing values.
    **kwargs
        What `from_formula` passes on.

    Raises
    ------
    ValueError
        If the arrays do not agree in shape.
    statsmodels.tools.sm_exceptions.MissingDataError
        If a value is infinite, or is missing and `missing` is not "drop".

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("sleepstudy").assign(const=1.0)
    >>> result = mg.MixedLM(data["Reaction"], data[["const", "Days"]], data["Subject"]).fit()
    >>> result.params.round(3).to_dict()
    {'const': 251.405, 'Days': 10.467, 'Group Var': 1.435}
    """

    @property
    def _criterion(self) -> Criterion:
        return Criterion(bool(self.reml), self.fe_pen, self.cov_pen)

    def _at(self, params: Any, profile_fe: bool, has_fe: bool = False) -> tuple[Evaluation, MixedLMParams]:
        read = read_parameters(self, params, "params", (has_fe,))
        free = np.ones(self.k_fe) if self._freepat is None else self._freepat.fe_params
        point = self._likelihood.estimating(free).at(read.cov_re, read.vcomp)
        return point, parameters(point.fe_params, read.cov_re, read.vcomp) if profile_fe else read

    def loglike(self, params: Any, profile_fe: bool = True) -> float:
        """The log-likelihood at the best scale, by the criterion and penalties of the latest `fit`.

        Parameters
        ----------
        params : MixedLMParams or array_like
            Covariances are over the scale. An array packs them, without the fixed effects.
        profile_fe : bool
            Whether to replace the fixed effects by their generalised least-squares estimates.

        Returns
        -------
        float
            The log-likelihood, with all constants.

        Raises
        ------
        ValueError
            If the parameters have the wrong shape, or are not a valid covariance.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> round(fit.model.loglike(fit.params_object), 2)
        -893.23
        """
        point, read = self._at(params, profile_fe)
        return self._criterion.value(point, read.fe_params, read.cov_re)

    def score(self, params: Any, profile_fe: bool = True) -> Array:
        """The gradient of `loglike` in the packed parameters, with zeros for those that the latest `fit` held.

        Parameters
        ----------
        params, profile_fe
            As for `loglike`.

        Returns
        -------
        ndarray
            It begins with the fixed effects if `profile_fe` is False.

        Raises
        ------
        ValueError
            If the parameters have the wrong shape, or are not a valid covariance.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> fit.model.score([1.0]).round(2)
        array([5.33])
        """
        point, read = self._at(params, profile_fe)
        variances = self._criterion.variance_score(point, read.fe_params, read.cov_re)
        if self.use_sqrt:
            packed = (
                read.get_packed(use_sqrt=True)
                if isinstance(params, MixedLMParams)
                else np.array(params, float, ndmin=1)
            )
            variances = root_score(variances, packed, self.k_re)
        score = np.append(self._criterion.fixed_score(point, read.fe_params), variances)
        if self._freepat is not None:
            score *= self._freepat.get_packed(use_sqrt=False, has_fe=True)
        return score[self.k_fe * bool(profile_fe) :]

    def score_full(self, params: Any, calc_fe: bool) -> tuple[Array, Array, Array]:
        """The gradient of `loglike` in cov_re's lower triangle and vcomp, whatever `use_sqrt` is.

        Parameters
        ----------
        params : MixedLMParams or array_like
            As for `loglike`.
        calc_fe : bool
            If False, the gradient in the fixed effects is given as zero.

        Returns
        -------
        score_fe, score_re, score_vc : ndarray
            For the fixed effects, the correlated effects and the variance components.

        Raises
        ------
        ValueError
            If the parameters have the wrong shape, or are not a valid covariance.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> [len(part) for part in fit.model.score_full(fit.params_object, True)]
        [2, 1, 0]
        """
        point, read = self._at(params, False)
        variances = self._criterion.variance_score(point, read.fe_params, read.cov_re)
        fixed = self._criterion.fixed_score(point, read.fe_params) if calc_fe else np.zeros(self.k_fe)
        return fixed, variances[: self.k_re2], variances[self.k_re2 :]

    def score_sqrt(self, params: Any, calc_fe: bool = True) -> tuple[Array, Array, Array]:
        """The gradient of `loglike` in the Cholesky factor of cov_re and the roots of vcomp, whatever `use_sqrt` is.

        Parameters
        ----------
        params : MixedLMParams or array_like
            As for `loglike`.
        calc_fe : bool
            If False, the gradient in the fixed effects is given as zero.

        Returns
        -------
        score_fe, score_re, score_vc : ndarray
            For the fixed effects, the correlated effects and the variance components.

        Raises
        ------
        ValueError
            If the parameters have the wrong shape, or are not a valid covariance.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> [len(part) for part in fit.model.score_sqrt(fit.params_object, True)]
        [2, 1, 0]
        """
        fixed, *variances = self.score_full(params, calc_fe)
        packed = read_parameters(self, params, "params", (False,)).get_packed(use_sqrt=True)
        roots = root_score(np.concatenate(variances), packed, self.k_re)
        return fixed, roots[: self.k_re2], roots[self.k_re2 :]

    def hessian(self, params: Any) -> tuple[Array, bool]:
        """The Hessian of the unpenalised `loglike` in the fixed effects, cov_re's lower triangle and vcomp.

        Parameters
        ----------
        params : MixedLMParams or array_like
            An array packs the fixed effects too. As in statsmodels, the Hessian is exact where they are at their best.

        Returns
        -------
        hessian : ndarray
            In the order of `results.params`.
        singular : bool
            Whether the covariance of the effects is singular. The Hessian holds there too.

        Raises
        ------
        ValueError
            If the parameters have the wrong shape, or are not a valid covariance.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> fit.model.hessian(fit.params_object)[0].shape
        (3, 3)
        """
        point, read = self._at(params, False, has_fe=True)
        information, jacobian = point.information(read.fe_params, bool(self.reml))
        return -jacobian.T @ information @ jacobian, bool(fitting.on_boundary(self, read).any())

    def get_fe_params(self, cov_re: Any, vcomp: Any, tol: float = 1e-10) -> tuple[Array, bool]:
        """The generalised least-squares estimates of the fixed effects.

        Parameters
        ----------
        cov_re, vcomp : array_like
            The covariances, over the scale.
        tol : float
            A smaller eigenvalue counts as zero.

        Returns
        -------
        fe_params : ndarray
            The estimates.
        singular : bool
            Whether the covariance of the effects is singular.

        Raises
        ------
        ValueError
            If the parameters have the wrong shape, or are not a valid covariance.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> fit.model.get_fe_params([[1.0]], [])[0].round(1)
        array([251.4,  10.5])
        """
        _, read = self._at(parameters((), cov_re, vcomp), True)
        return read.fe_params, bool(np.append(np.linalg.eigvalsh(read.cov_re), read.vcomp).min() < tol)

    def get_scale(self, fe_params: Any, cov_re: Any, vcomp: Any) -> float:
        """The best residual variance, by the criterion of the latest `fit`.

        Parameters
        ----------
        fe_params : array_like
            The fixed effects.
        cov_re, vcomp : array_like
            The covariances, over the scale.

        Returns
        -------
        float
            The variance.

        Raises
        ------
        ValueError
            If the parameters have the wrong shape, or are not a valid covariance.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> round(fit.model.get_scale(fit.fe_params, fit.cov_re_unscaled, []), 1)
        960.5
        """
        point, read = self._at(parameters(fe_params, cov_re, vcomp), False)
        return point.scale(read.fe_params, bool(self.reml))

    def get_distribution(self, params: Any, scale: float, exog: Any = None) -> Distribution:
        """The distribution of the response, for simulation.

        Parameters
        ----------
        params : array_like
            As in `results.params`.
        scale : float
            The residual variance.
        exog : array_like, optional
            Another fixed-effects design for the same rows.

        Returns
        -------
        Distribution
            Its `rvs` draws a response.

        Raises
        ------
        ValueError
            If the parameters have the wrong shape, or are not a valid covariance.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.MixedLM.from_formula("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject").fit()
        >>> fit.model.get_distribution(fit.params, fit.scale, None).rvs(rng=1).shape
        (180,)
        """
        packed, size = np.asarray(params, float), len(self.data.param_names)
        exog = self._grouped.exog if exog is None else np.asarray(exog, float)
        if packed.shape != (size,) or exog.shape != self._grouped.exog.shape or not scale >= 0:
            raise ValueError(f"get_distribution needs {size} params, a scale of at least 0, and exog like the model's.")
        return Distribution(
            self._grouped, exog, MixedLMParams.from_packed(packed, self.k_fe, self.k_re, False, True), scale
        )

    def fit(
        self,
        start_params: Any = None,
        reml: bool = True,
        niter_sa: int = 0,
        do_cg: bool = True,
        fe_pen: Any = None,
        cov_pen: Any = None,
        free: MixedLMParams | None = None,
        full_output: bool = False,
        method: Any = None,
        **fit_kwargs: Any,
    ) -> MixedLMResults:
        """Fit the model.

        Parameters
        ----------
        start_params : MixedLMParams or array_like, optional
            Covariances are over the scale. An array packs them, with or without the fixed effects before them.
        reml : bool
            REML, or if False ML.
        niter_sa : int
            As in statsmodels, it does nothing but warn.
        do_cg : bool
            If False there is no search, and the results are at the starting covariances.
        fe_pen, cov_pen : Penalty and CovariancePenalty, optional
            statsmodels' penalties on the fixed effects and on `cov_re_unscaled`.
        free : MixedLMParams, optional
            A zero holds that packed parameter at its start. The default start has zero fixed effects, an identity
            `cov_re` and unit `vcomp`, so an identity mask makes the effects independent.
        full_output : bool
            Whether to keep the outcome of the search in `results.hist`.
        method : str or list of str, optional
            One of statsmodels' optimisers, to run before the Newton steps. It changes the time and not the optimum.
        **fit_kwargs
            `maxiter`, and `disp` to print the outcome. `gtol`, `ftol`, `tol`, `eps`, `maxcor` and `maxls` are taken but
            change nothing: the search always goes on until the likelihood can rise no further.

        Returns
        -------
        MixedLMResults

        Raises
        ------
        ValueError
            If `start_params` or `free` has the wrong shape, or `method` is unknown.
        numpy.linalg.LinAlgError
            If the fixed effects are collinear.

        Examples
        --------
        >>> import numpy as np
        >>> import mixedglm as mg
        >>> from statsmodels.regression.mixed_linear_model import MixedLMParams
        >>> data = mg.datasets.load("sleepstudy")
        >>> model = mg.MixedLM.from_formula("Reaction ~ Days", data, "~Days", groups="Subject")
        >>> model.fit(free=MixedLMParams.from_components(np.ones(2), np.eye(2))).cov_re.round(1)
                 Subject  Days
        Subject    627.6   0.0
        Days         0.0  35.9
        """
        first, maxiter = fitting.read_options(method, fit_kwargs)
        one_of("reml", reml.item() if isinstance(reml, np.generic) else reml, (True, False))
        if niter_sa:
            warnings.warn("niter_sa is currently ignored", ValueWarning, stacklevel=2)
        start = parameters(np.zeros(self.k_fe), np.eye(self.k_re), np.ones(self.k_vc))
        if start_params is not None:
            start = read_parameters(self, start_params, "start_params", (True, False))
            if min(start.cov_re.diagonal().min(initial=0), start.vcomp.min(initial=0)) < 0:
                raise ValueError("start_params has a negative variance.")
        if free is not None and not isinstance(free, MixedLMParams):
            raise ValueError(f"free must be a MixedLMParams, not a {type(free).__name__}.")
        holds = Holds.of(free and read_parameters(self, free, "free", ()), start, bool(self.use_sqrt))
        self.reml, self.fe_pen, self.cov_pen, self._freepat = bool(reml), fe_pen, cov_pen, free and holds.free
        criterion = self._criterion
        with threads_for_model(len(holds.estimated)):
            if do_cg:
                with showing_progress("Fitting"):
                    found = fitting.estimate(self, criterion, holds, start_params is not None, first, maxiter)
                fitting.announce(self, found, holds)
            else:
                point = self._likelihood.estimating(holds.free.fe_params).at(start.cov_re, start.vcomp)
                beta = criterion.best_fixed(point, holds.free.fe_params != 0, start.fe_params)
                found = Estimate(parameters(beta, start.cov_re, start.vcomp), False, 0)
            results = MixedLMResults(self, found.params, criterion, holds, holds.estimated)
        results.converged = found.converged
        if full_output:
            outcome = {
                "converged": found.converged,
                "warnflag": int(not found.converged),
                "iterations": found.iterations,
            }
            results.hist = [outcome | {"fopt": -results.llf / self.nobs, "gopt": -self.score(found.params) / self.nobs}]
        if fit_kwargs.get("disp"):
            print("Converged" if found.converged else "Stopped", f"after {found.iterations} iterations.")
        return MixedLMResultsWrapper(results)

    def fit_regularized(
        self,
        start_params: Any = None,
        method: Any = "l1",
        alpha: Any = 0,
        ceps: float = 1e-4,
        ptol: float = 1e-6,
        maxit: int = 200,
        **fit_kwargs: Any,
    ) -> MixedLMResults:
        """Fit with a penalty on the fixed effects.

        Parameters
        ----------
        start_params : MixedLMParams or array_like, optional
            As for `fit`.
        method : "l1" or Penalty
            "l1" minimises r'V⁻¹r + Σ alpha abs(β) at the V of the unpenalised fit. A `Penalty` is `fit`'s `fe_pen`.
        alpha : float or array_like
            The weight of the penalty, or one for each fixed effect.
        ceps : float
            A coefficient smaller than this counts as zero, and has no standard error.
        ptol : float
            The descent stops when no coefficient moves by this much.
        maxit : int
            The most passes of the descent.
        **fit_kwargs
            The other arguments of `fit`.

        Returns
        -------
        MixedLMResults

        Raises
        ------
        ValueError
            If `method` is unknown, or `alpha` is negative or of the wrong length.

        Examples
        --------
        >>> import mixedglm as mg
        >>> model = mg.MixedLM.from_formula("distance ~ age + Sex", mg.datasets.load("orthodont"), groups="Subject")
        >>> model.fit_regularized(alpha=[0, 10, 0]).fe_params.round(2).to_dict()
        {'Intercept': 16.76, 'Sex[T.Male]': 0.0, 'age': 0.66}
        """
        if np.shape(alpha) not in ((), (self.k_fe,)) or not np.all(np.asarray(alpha) >= 0):
            raise ValueError(f"alpha must be one weight or {self.k_fe}, and not negative, but is {alpha!r}.")
        if hasattr(method, "func") and hasattr(method, "deriv"):
            penalty = copy.copy(method)
            penalty.alpha = np.asarray(alpha, float)[()]
            return self.fit(start_params, **fit_kwargs | {"fe_pen": penalty})
        if not isinstance(method, str) or method.lower() != "l1":
            raise ValueError(f"Invalid regularization method {method!r}: it must be 'l1' or a Penalty.")
        plain = self.fit(start_params, **fit_kwargs)._results
        if not plain._holds.free.fe_params.all():
            raise ValueError("With method='l1', free cannot hold a fixed effect.")
        point, best = self._at(plain.params_object, True)
        weights = np.broadcast_to(np.asarray(alpha, float), self.k_fe)
        beta, converged = lasso(
            point.precision_root / np.sqrt(plain.scale), best.fe_params, weights, ptol, count("maxit", maxit)
        )
        if not converged:
            warn(f"The L1 fit did not converge in {maxit} passes. Raise maxit.", ConvergenceWarning)
        estimated, vanished = plain._holds.estimated, np.flatnonzero(np.abs(beta) <= ceps)
        estimated[vanished] = False
        results = MixedLMResults(
            self, parameters(beta, best.cov_re, best.vcomp), plain._criterion, plain._holds, estimated
        )
        results.normalized_cov_params[vanished] = results.normalized_cov_params[:, vanished] = np.nan
        results.cov_re, results.vcomp, results.hist = plain.cov_re, plain.vcomp, plain.hist
        results.converged, results._is_lasso = converged and plain.converged, True
        return MixedLMResultsWrapper(results)
