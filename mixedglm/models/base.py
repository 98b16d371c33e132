"""What the model classes share."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from mixedglm._checks import count, flag, listing, one_of
from mixedglm._display import Displayed
from mixedglm._progress import showing_progress
from mixedglm._threads import threads_for_model
from mixedglm._types import Array
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.optimize.newton import MAXITER
from mixedglm.engine.optimize.objective import Point
from mixedglm.engine.optimize.search import SCIPY_METHODS
from mixedglm.fitting.constraints import Constraints, read_fixed
from mixedglm.fitting.fit import Fit, estimate, fit_at
from mixedglm.fitting.generalized import may_leave_range
from mixedglm.fitting.kinds import KINDS
from mixedglm.fitting.likelihood import Likelihood
from mixedglm.fitting.partitioned.likelihood import PartitionedLikelihood
from mixedglm.fitting.priors import check_priors, read_fe_prior
from mixedglm.fitting.quasi import working_likelihood
from mixedglm.fitting.settings import Settings
from mixedglm.fitting.solving import SOLVERS
from mixedglm.formula.build import read_design
from mixedglm.formula.design import Design
from mixedglm.formula.request import Request, per_row_arguments
from mixedglm.formula.table import Source
from mixedglm.inference.covariance.sandwich import CLUSTERED, HETEROSCEDASTIC
from mixedglm.inference.hypotheses.constant import constant_of, spanned_constant
from mixedglm.inference.hypotheses.text import read_constraints
from mixedglm.models.clusters import with_sandwich
from mixedglm.models.registry import MODEL_CLASSES

M = TypeVar("M", bound="MixedModel")


class MixedModel(Displayed, LikelihoodModel):
    """`loglike` and its derivatives follow the latest `fit`; each result's `model` follows that result."""

    _default: ClassVar[Settings]
    _results: ClassVar[Any]
    _methods: ClassVar[tuple[str, ...]] = ("newton", *SCIPY_METHODS)
    # The arguments with a value for each row, as the user gave them.
    _given: dict[str, Any]

    def __init_subclass__(cls, kind: str | None = None, like_mixedlm: bool = False) -> None:
        """A class that names its `kind` is the one that saved fits of that kind are loaded as."""
        super().__init_subclass__()
        if kind is not None:
            MODEL_CLASSES[kind, like_mixedlm] = cls

    def _read(
        self, request: Request, source: Source, subset: Any, eval_env: Any, arrays: Any = None, **per_row: Any
    ) -> None:
        expressions, extra = per_row_arguments(**per_row)
        extra |= arrays or {}
        self._adopt(read_design(replace(request, **expressions), source, extra, subset, eval_env), source)
        self._given = {name: value for name, value in (per_row | {"subset": subset}).items() if value is not None}

    def _adopt(self, design: Design, source: Source | None = None) -> None:
        self._design, self._source, self._settings = design, source, self._default
        self._given = {}
        self._likelihoods: dict[Any, Likelihood] = {}
        part = design.spec.parts["mean"]
        columns = design.columns.get("mean", np.empty((len(part.names), 0)))
        exog = columns.T if isinstance(columns, np.ndarray) and len(columns) else None
        # Nothing of the formula goes up, since statsmodels would parse it again.
        LikelihoodModel.__init__(self, design.y, exog, hasconst=False)
        if exog is None and len(columns):
            del self.exog
        self.k_constant = self.data.k_constant = int(() in part.matrix.products or constant_of(design).any())
        self.data.xnames, self.data.ynames = list(part.names), design.request.response_name
        self.formula = design.request.formula or None

    def _adopt_partitioned(self, likelihood: PartitionedLikelihood) -> None:
        self._adopt(likelihood.design)
        self._likelihoods[likelihood.settings.criterion] = likelihood

    @property
    def _partitioned(self) -> PartitionedLikelihood | None:
        """The likelihood of a model of a Dask DataFrame, from which those under other settings are made."""
        known = next(iter(self._likelihoods.values()), None)
        return known if isinstance(known, PartitionedLikelihood) else None

    @cached_property
    def exog(self) -> Array:
        """The fixed effects' design matrix. That of a wide factor is built when it is first asked for."""
        self.data.exog = self.data.orig_exog = exog = np.asarray(self._design.columns["mean"]).T
        return exog

    @classmethod
    def _of(cls: type[M], fit: Fit) -> M:
        """The model behind a fit that was made or loaded without one."""
        model = cls.__new__(cls)
        model._adopt(fit.design)
        model._follow(fit)
        return model

    def _follow(self, fit: Fit) -> None:
        self._settings, self.data.param_names = fit.settings, fit.names
        if fit.request.variance_follows_mean and fit.design is not self._design:
            # Its likelihood holds the variances at its own fitted means.
            self._design, self._likelihoods = fit.design, {}
        if not fit.has_rows:
            self.k_constant = self.data.k_constant = int(spanned_constant(fit).any())
        if not fit.has_rows and fit.has_likelihood:
            self._likelihoods[fit.settings.criterion] = fit.likelihood

    def _following(self: M, fit: Fit) -> M:
        """This model if its likelihood is still the fit's, and otherwise a copy for which it is."""
        has_same_means = not fit.request.variance_follows_mean or fit.design is self._design
        if self._settings.criterion == fit.settings.criterion and has_same_means:
            return self
        other = copy.copy(self)
        other._follow(fit)
        return other

    def __copy__(self: M) -> M:
        """Unlike a pickle, a copy keeps the user's table."""
        other = object.__new__(type(self))
        other.__dict__ |= self.__dict__ | {"data": copy.copy(self.data), "_likelihoods": dict(self._likelihoods)}
        return other

    def __getstate__(self) -> dict[str, Any]:
        """The user's table stays behind, and so do likelihoods that the rows can rebuild."""
        likelihoods = {} if len(self._design.y) else self._likelihoods
        return self.__dict__ | {"_source": None, "_given": {}, "_likelihoods": likelihoods}

    def _display(self) -> list[str | pd.DataFrame]:
        request, spec = self._design.request, self._design.spec
        rows = self._partitioned.observations if self._partitioned else len(self._design.y)
        facts = [f"{rows:,} observations"] if rows else []
        facts += [f"{grouping.size:,} levels of {name}" for name, grouping in spec.groupings.items()]
        if not KINDS[request.kind].has_gaussian_errors:
            facts.append(f"{request.family} family with {request.link} link")
        return [f"<{type(self).__name__} model: {'; '.join([request.formula or 'from arrays', *facts])}>"]

    def _likelihood(self, settings: Settings | None = None) -> Likelihood:
        settings = settings or self._settings
        if settings.approx == "pql":
            raise ValueError("A quasi-likelihood or PQL fit has no likelihood. Fit a full family by Laplace.")
        if not len(self._design.y) and not self._likelihoods:
            raise ValueError("The likelihood needs the rows of the data, which this model does not hold.")
        if settings.criterion not in self._likelihoods:
            with threads_for_model(len(self.exog_names)):
                self._likelihoods[settings.criterion] = self._new_likelihood(settings)
        return self._likelihoods[settings.criterion]

    def _new_likelihood(self, settings: Settings) -> Likelihood:
        if self._partitioned:
            return self._partitioned.under(settings)
        return KINDS[self._design.request.kind].likelihood(self._design, settings)

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, in the order that `loglike` takes them."""
        return list(self._likelihood().layout.names)

    def _values(self, params: Any, names: list[str]) -> Array:
        if isinstance(params, Mapping) or (isinstance(params, pd.Series) and params.index.dtype.kind != "i"):
            if set(params.keys()) != set(names):
                odd = listing(set(params.keys()) ^ set(names))
                raise ValueError(f"The parameters are {listing(names, 12)}; {odd} is missing or not among them.")
            params = [params[name] for name in names]
        return np.array(params, float)

    def _point(self, params: Any) -> Point:
        likelihood = self._likelihood()
        return self._point_at(likelihood.layout.internal(self._values(params, likelihood.layout.names)))

    def _point_at(self, x: Array) -> Point:
        try:
            with np.errstate(all="ignore"):
                return self._likelihood().objective.evaluate(x)
        except np.linalg.LinAlgError as error:
            raise ValueError(f"The likelihood is undefined at these parameters: {error}") from None

    def _score_at(self, point: Point) -> Array:
        return -self._likelihood().layout.score(point.x, point.gradient, point.covariance_gradients)

    def loglike(self, params: Any) -> float:
        """The log-likelihood, with all constants.

        Under REML it is the restricted one, less the loss from moving the fixed effects off their best values.

        Parameters
        ----------
        params : array, Series or dict
            All parameters, as in `results.params`.

        Returns
        -------
        float
            The log-likelihood of the criterion that `fit` last used.

        Raises
        ------
        ValueError
            If `params` has other names or another length, or lies where the likelihood is undefined; or if the model
            has no likelihood, as under PQL.

        Examples
        --------
        >>> import mixedglm as mg
        >>> model = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy"))
        >>> round(model.loglike([251.4, 10.5, 37.1, 31.0]), 1)
        -893.2
        """
        return -float(self._point(params).value)

    def score(self, params: Any) -> Array:
        """The exact gradient of `loglike` at `params`.

        Parameters
        ----------
        params : array, Series or dict
            All parameters, as in `results.params`.

        Returns
        -------
        ndarray
            A derivative for each parameter.

        Raises
        ------
        ValueError
            As for `loglike`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> model = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy"))
        >>> model.score([240, 10, 30, 30]).round(2).tolist()
        [0.25, 1.88, 0.35, 0.41]
        """
        return self._score_at(self._point(params))

    def hessian(self, params: Any) -> Array:
        """The Hessian of `loglike` at `params`, from differences of `score`; on a boundary, its limit from inside.

        Parameters
        ----------
        params : array, Series or dict
            All parameters, as in `results.params`.

        Returns
        -------
        ndarray
            A row and a column for each parameter.

        Raises
        ------
        ValueError
            As for `loglike`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> model = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy"))
        >>> model.hessian(model.fit().params).diagonal().round(2).tolist()
        [-0.01, -1.79, -0.02, -0.34]
        """
        layout, x = self._likelihood().layout, self._point(params).x
        x = layout.interior(x, 1e-3) if layout.on_boundary(x).any() else x
        steps = 1e-3 / np.sqrt(np.abs(self._point_at(x).curvature().diagonal()) + 1e2)
        steps = np.minimum(
            steps,
            np.where(np.array([p.closed for p in layout.parameters]) & (x != 0), np.abs(x) / 10, np.inf).clip(1e-7),
        )
        ends = [[self._point_at(x + sign * move) for move in np.diag(steps)] for sign in (1, -1)]
        scores = np.array([self._score_at(a) - self._score_at(b) for a, b in zip(*ends)]) / (2 * steps[:, None])
        jacobian = layout.jacobian(x)
        scale = np.abs(jacobian).max(1)
        hessian = np.linalg.solve((jacobian / scale[:, None]).T, scores) / scale[:, None]
        return (hessian + hessian.T) / 2

    def information(self, params: Any) -> Array:
        """The observed information at `params`, which is minus `hessian`.

        Parameters
        ----------
        params : array, Series or dict
            All parameters, as in `results.params`.

        Returns
        -------
        ndarray
            A row and a column for each parameter.

        Raises
        ------
        ValueError
            As for `loglike`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> model = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy"))
        >>> model.information(model.fit().params).diagonal().round(2).tolist()
        [0.01, 1.79, 0.02, 0.34]
        """
        return -self.hessian(params)

    def _at(self, params: Any) -> Fit:
        """The model as if fitted, at given parameters."""
        point = self._point(params)
        fit = fit_at(self._design, self._likelihood(), point.x, -point.value, True, 0)
        fit.likelihood, fit.point = self._likelihood(), point
        return fit

    def predict(self, params: Any, exog: Any = None, **options: Any) -> Any:
        """Predictions at given parameters, with no fit.

        Parameters
        ----------
        params : array, Series or dict
            All parameters, as in `results.params`.
        exog : table, optional
            New data; by default the model's rows.
        **options
            Those of the results' `predict`.

        Returns
        -------
        Series
            A prediction for each row; a DataFrame for several responses.

        Raises
        ------
        ValueError
            As for `loglike` and for the results' `predict`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> model = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy"))
        >>> model.predict([250, 10, 37, 31], {"Days": [0, 5]}, re=False).round(1).tolist()
        [250.0, 300.0]
        """
        return self._results(self, self._at(params)).predict(exog, **options)

    def _fit(
        self,
        settings: Settings,
        cov_type: str | None,
        cov_kwds: Mapping[str, Any] | None,
        start_params: Any,
        method: Any,
        maxiter: int | None,
        fixed: Any = None,
        cov_prior: str | None = None,
        fe_prior: Any = None,
    ) -> Any:
        cov_type = cov_type or "nonrobust"
        clustered = CLUSTERED if KINDS[self._design.request.kind].is_linear else ("CR0", "CR1")
        one_of("cov_type", cov_type, ("nonrobust", *HETEROSCEDASTIC, *clustered))
        # statsmodels tries a list of methods in turn until one converges, and Newton steps see that the first does.
        for name in method if isinstance(method, list | tuple) else [method or "newton"]:
            one_of("method", name.lower() if isinstance(name, str) else name, self._methods)
        one_of("solver", settings.solver, SOLVERS)
        settings = replace(
            settings,
            seed=count("seed", settings.seed, 0),
            reml=flag("reml", settings.reml),
            method=(method[0] if isinstance(method, list | tuple) and method else method or "newton").lower(),
            maxiter=MAXITER if maxiter is None else count("maxiter", maxiter, 0),
        )
        settings = with_sandwich(settings, cov_type, cov_kwds, self._design, self._source, self._partitioned)
        if constraints := read_fixed(fixed):
            settings = replace(settings, constraints=self._checked(constraints, settings))
        if cov_prior is not None or fe_prior is not None:
            layout = self._layout(settings)[0]
            deviations = {} if fe_prior is None else read_fe_prior(fe_prior, layout)
            settings = replace(settings, cov_prior=cov_prior, fe_prior=deviations)
            check_priors(settings, layout, KINDS[self._design.request.kind].is_linear)
        likelihood = None if settings.approx == "pql" else self._likelihood(settings)
        start = None if start_params is None else self._start(start_params, settings)
        try:
            with showing_progress("Fitting"):
                fit = estimate(self._design, settings, start, likelihood=likelihood and likelihood.under(settings))
        except np.linalg.LinAlgError as error:
            request, advice = self._design.request, "Try other start_params"
            if may_leave_range(request):
                advice = f"The {request.link} link lets means leave their range. {advice}, or the family's default link"
            raise ValueError(f"Cannot fit {request.response_name!r}: {error} {advice}.") from None
        self._follow(fit)
        with threads_for_model(len(fit.values)):
            return self._results(self, fit)._announced()

    def _layout(self, settings: Settings) -> tuple[Layout, list[str]]:
        """The layout of the parameters, and the names of those that are reported."""
        if settings.approx != "pql":
            layout = self._likelihood(settings).layout
            return layout, layout.names
        layout = working_likelihood(self._design, settings, np.full(self._design.size, 0.5)).layout
        return layout, layout.names if self._design.spec.random else layout.names[:-1]

    def _start(self, start_params: Any, settings: Settings) -> Array:
        names = self._layout(settings)[1]
        values = self._values(start_params, names)
        if settings.approx == "pql" and values.shape != (len(names),):
            raise ValueError(f"start_params needs {len(names)} values, for {listing(names, 12)}.")
        return values

    def _checked(self, constraints: Constraints, settings: Settings) -> Constraints:
        layout, names = self._layout(settings)
        constraints = constraints.checked(layout, names)
        if settings.is_kenward_roger and constraints.holds(names[layout.slices["mean"].stop :]).any():
            raise ValueError(
                f"ddf={settings.ddf!r} needs free variance parameters, but fixed holds some. Use Satterthwaite."
            )
        return constraints

    def fit_constrained(self, constraints: Any, start_params: Any = None, **options: Any) -> Any:
        """Fit the model with linear constraints on the fixed effects of the mean.

        Parameters
        ----------
        constraints : str, list of str, dict, array_like or (matrix, values)
            Equations such as ``"a = b, c = 1"``; values by name; or ``matrix @ fe_params = values``, by default zero.
        start_params : array, Series or dict, optional
            As for `fit`.
        **options
            The other arguments of `fit`.

        Returns
        -------
        results
            The fit, with all the fixed effects. Each independent constraint counts as one parameter fewer.

        Raises
        ------
        ValueError
            If the constraints cannot be read, name something that is no fixed effect, or contradict one another.

        Examples
        --------
        >>> import mixedglm as mg
        >>> model = mg.lmm("distance ~ 0 + Sex + age + (1|Subject)", mg.datasets.load("orthodont"))
        >>> model.fit_constrained("Sex[Male] - Sex[Female] = 2").fe_params.round(2).tolist()
        [15.58, 17.58, 0.66]
        """
        matrix, targets = read_constraints(self._design.spec.parts["mean"].names, constraints)
        both = replace(read_fixed(options.pop("fixed", None)), matrix=matrix, targets=targets)
        return self.fit(start_params=start_params, fixed=both, **options)
