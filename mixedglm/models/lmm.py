"""The linear mixed model."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, cast

from mixedglm._checks import flag, one_of
from mixedglm.fitting.constraints import Constraints, read_fixed
from mixedglm.fitting.likelihood import Likelihood
from mixedglm.fitting.partitioned.gaussian import PartitionedGaussian
from mixedglm.fitting.partitioned.likelihood import partitioned_spec
from mixedglm.fitting.partitioned.passes import is_partitioned
from mixedglm.fitting.settings import KENWARD_ROGER, Settings
from mixedglm.formula.arrays import ArrayTable
from mixedglm.formula.parse import parse_formula
from mixedglm.formula.related.argument import with_related
from mixedglm.formula.request import Request, variables
from mixedglm.formula.residual_syntax import ResidualModel, parse_residual
from mixedglm.formula.table import Source
from mixedglm.inference.diagnostics.moments import MomentEstimates, moment_estimates
from mixedglm.inference.hypotheses.between_within import subjects
from mixedglm.inference.hypotheses.ddf import METHODS, check_containment
from mixedglm.models.base import MixedModel
from mixedglm.models.results import LMMResults


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < float("inf")


class LMM(MixedModel, kind="lmm"):
    """A linear mixed model, from arrays. `mixedglm.lmm` builds one from a formula.

    Parameters
    ----------
    endog : array_like
        The response, or a column for each of several.
    exog : array_like
        The fixed-effects design. No intercept is added.
    groups : array_like, DataFrame or dict, optional
        Labels of one grouping factor, or a column for each of several.
    exog_re : array_like or dict, optional
        The random-effects design, by default an intercept. For several factors, a dict by their names.
    weights : array_like, optional
        Precisions: a row's residual variance is sigma² / weight.
    offset : array_like, optional
        A known part of the mean.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value which the model needs.

    Raises
    ------
    ValueError
        If the arrays differ in length, or cannot identify the model.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("sleepstudy").assign(Intercept=1.0)
    >>> model = mg.LMM(data["Reaction"], data[["Intercept", "Days"]], groups=data["Subject"])
    >>> model.fit().params.round(1)
    Intercept                251.4
    Days                      10.5
    sd(Intercept|Subject)     37.1
    sigma                     31.0
    dtype: float64
    """

    _default = Settings(reml=True)
    _results = LMMResults
    _methods = (*MixedModel._methods, "scoring")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        exog_re: Any = None,
        *,
        weights: Any = None,
        offset: Any = None,
        missing: str = "drop",
    ) -> None:
        arrays = ArrayTable(endog)
        request = Request("lmm", "", arrays.responses, {"mean": arrays.mean(exog, groups, exog_re)}, missing=missing)
        self._read(request, arrays.source(), None, {}, weights=weights, offset=offset)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        weights: Any = None,
        offset: Any = None,
        residual: str | None = None,
        cov: Mapping[str, Any] | None = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "LMM":
        """A linear mixed model from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ age*Sex + (age|Subject)"``. ``cbind(a, b) ~`` gives several responses, and
            ``(1|mm(a, b, weights=(w1, w2)))`` a multiple membership. The term ``matern(x, y, nu=0.5)`` is a spatial
            field. A formula is code, so it must come from someone you trust.
        data : DataFrame, polars or Arrow table, dict, or Dask DataFrame
            The table whose columns the formula names.
        weights : str or array_like, optional
            Precisions: a row's residual variance is sigma² / weight. A weight of zero drops the row.
        offset : str or array_like, optional
            A known part of the mean.
        residual : str, optional
            A correlation, any models of the variance, or both, joined by ``+``. Over visits, as in ``"us(visit|g)"``:
            ``cs``, ``ar1``, ``toep`` and ``ad``, each with an ``h`` for a variance at each visit, and ``us``.
            Over time: ``car1(t|g)`` and ``arma(t|g, p=1, q=1)``. In space: ``exp``, ``gau`` and ``spher``, as in
            ``"exp(x, y, nugget=True)"``. For the variance: ``diag(f)``, and ``power``, ``exp`` or ``constpower`` of a
            covariate or of ``fitted``. Each takes ``by=arm`` for separate parameters in each arm.
        cov : dict, optional
            For grouping factors whose levels are related, the covariance K between levels: a DataFrame labelled by
            them, or the result of `pedigree`, `phylogeny`, `adjacency` or `precision`. The effects then have the
            covariance Σ ⊗ K, and every level of K gets a prediction.
        subset : array_like, optional
            A boolean mask or row labels.
        missing : {"drop", "raise"}
            What to do with a row that lacks a value which the model needs.
        eval_env : int or mapping
            Where the formula's own functions are looked up: that many frames above the caller, or in the mapping.

        Returns
        -------
        LMM
            The model, ready for `fit`.

        Raises
        ------
        ValueError
            If the formula cannot be read, a column is absent or has an invalid value, or the data cannot identify the
            model.
        LimitError
            If the model is past a limit of size or memory.

        Warns
        -----
        CollinearityWarning
            If columns are dropped because others determine them.
        DataWarning
            If a column looks misread.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.params.round(2)
        Intercept                      251.41
        Days                            10.47
        sd(Intercept|Subject)           24.74
        sd(Days|Subject)                 5.92
        cor(Intercept,Days|Subject)      0.07
        sigma                           25.59
        dtype: float64

        Serially correlated residuals in place of a random slope:

        >>> data = mg.datasets.load("sleepstudy")
        >>> mg.lmm("Reaction ~ Days", data, residual="ar1(Days|Subject)").fit().params.round(1)
        Intercept    253.7
        Days          10.5
        sigma         49.5
        rho            0.8
        dtype: float64
        """
        model = cls.__new__(cls)
        source = Source(data._meta if is_partitioned(data) else data)
        errors = ResidualModel() if residual is None else parse_residual(residual, source.names)
        grouping = variables(errors.correlation.group if errors.correlation else (), source.names)
        responses, side = parse_formula(formula, tuple(name for name in source.names if name not in grouping))
        request = Request("lmm", formula, responses, {"mean": side}, missing=missing).with_residual(errors)
        request = with_related(request, cov, eval_env, is_partitioned(data))
        if is_partitioned(data):
            spec = partitioned_spec(request, data, subset, eval_env, weights=weights, offset=offset)
            model._adopt_partitioned(PartitionedGaussian(data, spec, cls._default))
        else:
            model._read(request, source, subset, eval_env, weights=weights, offset=offset)
        return model

    @property
    def reml(self) -> bool:
        """Whether `loglike` is the restricted likelihood. `fit` sets it."""
        return self._settings.reml

    @reml.setter
    def reml(self, value: bool) -> None:
        self._settings = replace(self._settings, reml=flag("reml", value))

    def _new_likelihood(self, settings: Settings) -> Likelihood:
        """ML and REML share their cross-products."""
        known = next(iter(self._likelihoods.values()), None)
        return super()._new_likelihood(settings) if known is None else known.under(settings)

    def fit(
        self,
        reml: bool = True,
        ddf: str | None = "satterthwaite",
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        method: str | None = None,
        maxiter: int | None = None,
        *,
        scale: float | None = None,
        fixed: Mapping[str, float] | None = None,
        cov_prior: str | None = None,
        fe_prior: Any = None,
        solver: str = "auto",
        seed: int = 0,
    ) -> LMMResults:
        """Fit the model.

        Parameters
        ----------
        reml : bool
            REML, or if False ML.
        ddf : str or None
            The denominator degrees of freedom: "satterthwaite", "containment", "between-within", or None for z tests.
            Under REML also "kenward-roger" as in pbkrtest, "kenward-roger-sas" as SAS's DDFM=KR, and
            "kenward-roger-linear" as its KR(LINEAR).
        cov_type : {"nonrobust", "CR0", "CR1", "CR2", "CR3", "HC0", "HC1", "HC2", "HC3"}
            Sandwiches by cluster or, without random effects, by row. CR3 is the jackknife.
        cov_kwds : dict, optional
            ``{"groups": name or array}`` gives the clusters; by default they are the outermost groups.
        start_params : array, Series or dict, optional
            All parameters, as in `results.params`.
        method : {"newton", "scoring", "bfgs", "lbfgs", "cg", "powell", "nm"}, optional
            Newton steps by default. "scoring" is Fisher's. SciPy's optimisers are finished by Newton steps.
        maxiter : int, optional
            The most steps that the search may take.
        scale : float, optional
            A known sigma². With ``scale=1`` the residual variances are one over the weights, as in a meta-analysis.
        fixed : dict, optional
            Values at which to hold members of `params`. They count as no parameters, and their standard errors are 0.
        cov_prior : {"wishart"}, optional
            Keeps the fit from being singular, by an improper Wishart prior with q + 2.5 degrees of freedom on the
            covariance of each term's q effects, relative to the residual variance.
        fe_prior : float, sequence or dict, optional
            The standard deviation of a normal prior of mean zero on each fixed effect, the intercept included, or by
            name on some coefficients. It keeps estimates finite under separation.
        solver : {"auto", "exact", "iterative"}
            For crossed factors. "auto" is exact wherever that takes only a few seconds, and otherwise the cheaper.
            An iterative fit has a Monte Carlo error, `llf_error`. Without crossed factors every fit is exact.
        seed : int
            Of the iterative solver's probes.

        Returns
        -------
        LMMResults
            The fit.

        Raises
        ------
        ValueError
            If an option is unknown, or does not go with another or with the model.

        Warns
        -----
        ConvergenceWarning
            If the search did not reach an optimum.

        Examples
        --------
        >>> import mixedglm as mg
        >>> model = mg.lmm("distance ~ age*Sex + (1|Subject)", mg.datasets.load("orthodont"))
        >>> round(model.fit(reml=False).llf, 2)
        -214.32
        >>> model.fit(ddf="kenward-roger").df_fe.round(1)
        Intercept          104.0
        age                 79.0
        Sex[T.Male]        104.0
        age:Sex[T.Male]     79.0
        dtype: float64
        """
        one_of("ddf", ddf, METHODS)
        if ddf in KENWARD_ROGER and (not reml or cov_type not in ("nonrobust", None)):
            raise ValueError(f"ddf={ddf!r} needs reml=True and cov_type='nonrobust'.")
        if ddf == "between-within":
            subjects(self._design)
        if ddf == "containment":
            check_containment(self._design)
        fixed, known = self._with_scale(read_fixed(fixed), scale)
        return cast(
            LMMResults,
            self._fit(
                Settings(reml=reml, ddf=ddf, solver=solver, seed=seed, constraints=known),
                cov_type,
                cov_kwds,
                start_params,
                method,
                maxiter,
                fixed,
                cov_prior,
                fe_prior,
            ),
        )

    def _with_scale(self, fixed: Constraints, scale: Any) -> tuple[Any, Constraints]:
        """All that is held, and a known sigma alone, which decides what the design must identify."""
        request = self._design.request
        if scale is not None:
            if not _is_positive(scale):
                raise ValueError(f"scale must be a positive number, not {scale!r}.")
            if request.outcomes or request.variance_by:
                raise ValueError("scale needs a model with one sigma. Hold each of several with fixed.")
            if fixed.values.get("sigma", scale**0.5) != scale**0.5:
                raise ValueError(f"scale={scale!r} contradicts the sigma in fixed.")
            fixed = replace(fixed, values=fixed.values | {"sigma": float(scale**0.5)})
        sigma = fixed.values.get("sigma")
        return fixed, Constraints({"sigma": float(sigma)} if sigma and _is_positive(sigma) else {})

    def moment_estimates(self) -> MomentEstimates:
        """The sums of squares and moment estimates of a one-way layout, ``y ~ 1 + (1|group)``.

        Returns
        -------
        MomentEstimates
            The sums of squares, and the covariances within and between groups.

        Raises
        ------
        ValueError
            If the model has another layout, weights, an offset or a residual structure, or does not hold its rows.

        Warns
        -----
        InferenceWarning
            If the estimate between groups is not a possible covariance.

        Examples
        --------
        >>> import mixedglm as mg
        >>> model = mg.lmm("distance ~ 1 + (1|Subject)", mg.datasets.load("orthodont"))
        >>> model.moment_estimates().between.round(2)
                  distance
        distance      3.75
        """
        if not len(self._design.y):
            raise ValueError("moment_estimates needs the rows of the data, which this model does not hold.")
        return moment_estimates(self._design)
