"""The generalized linear mixed model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from mixedglm._checks import count, one_of
from mixedglm._warnings import InferenceWarning, silenced, warn
from mixedglm.families import QUASI
from mixedglm.families.categorical import Categorical
from mixedglm.families.predictors import ZERO_PART
from mixedglm.fitting.generalized import check_quadrature, family_of
from mixedglm.fitting.partitioned.generalized import PartitionedGeneralized
from mixedglm.fitting.partitioned.likelihood import partitioned_spec
from mixedglm.fitting.partitioned.passes import is_partitioned
from mixedglm.fitting.recovery import has_broken_down, note_recovery, recovery_nodes
from mixedglm.fitting.settings import Settings
from mixedglm.formula.arrays import ArrayTable
from mixedglm.formula.categories import with_thresholds
from mixedglm.formula.censoring import refuse_censored
from mixedglm.formula.design import Design
from mixedglm.formula.parse import Side, parse_formula, parse_side
from mixedglm.formula.related.argument import with_related
from mixedglm.formula.request import Request
from mixedglm.formula.table import Source
from mixedglm.inference.diagnostics.diagnosis import WARNINGS
from mixedglm.inference.hypotheses.ddf import nested_factors
from mixedglm.models.base import MixedModel
from mixedglm.models.family_names import resolve
from mixedglm.models.results import GLMMResults

_DEFAULT_NODES = {1: 15, 2: 9, 3: 7}


def _check_request(request: Request, exposure: Any) -> None:
    family, name, sides = family_of(request), request.family, request.sides
    if exposure is not None and isinstance(family, Categorical):
        raise ValueError(f"exposure does not apply to the {name} family.")
    if exposure is not None and request.link not in ("log", "cloglog"):
        raise ValueError(f"exposure needs the log link, not {request.link}. Use offset.")
    if "zi" in sides and (name in QUASI or family.support.lower < 0 or family.support.one):
        raise ValueError(f"zi does not apply to the {name} family.")
    if "disp" in sides and (name in QUASI or not any(own.name == "disp" for own in family.predictors)):
        raise ValueError(f"disp does not apply to the {name} family, which has no dispersion in its likelihood.")
    for predictor in (ZERO_PART, *family.predictors[1:]):
        side = sides.get(predictor.name)
        if side and side.bars and not predictor.takes_random_terms:
            raise ValueError(f"{predictor.name} takes fixed effects only in the {name} family.")
        if side and not side.terms:
            raise ValueError(f"{predictor.name} has no terms. Leave it out, or write '1'.")


def _check_trials(request: Request, most: float) -> None:
    family = family_of(request)
    if family.has_trials and most <= 1 and (family.dispersion or "zi" in request.sides):
        what = "zi" if "zi" in request.sides else f"The {request.family} family"
        raise ValueError(
            f"{what} cannot be identified from {request.response_name!r}, which has one trial in each row."
        )


class GLMM(MixedModel, kind="glmm"):
    """A generalized linear mixed model, from arrays. `mixedglm.glmm` builds one from a formula.

    Parameters
    ----------
    endog : array_like
        The response, or two columns of successes and failures.
    exog, groups, exog_re, missing
        As for `LMM`.
    family, link, weights, offset, exposure
        As for `from_formula`.
    exog_zi, exog_disp : array_like, optional
        Designs for the logit of the zero part and the log of the dispersion.

    Raises
    ------
    ValueError
        If the arrays differ in length or cannot identify the model, or the response is impossible under the family.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("epil").assign(Intercept=1.0)
    >>> model = mg.GLMM(data["y"], data[["Intercept", "lbase"]], groups=data["subject"], family="poisson")
    >>> model.fit().params.round(2)
    Intercept                1.63
    lbase                    1.00
    sd(Intercept|subject)    0.54
    dtype: float64
    """

    _default = Settings("laplace")
    _results = GLMMResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any = None,
        exog_re: Any = None,
        *,
        family: Any,
        link: Any = None,
        exog_zi: Any = None,
        exog_disp: Any = None,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
    ) -> None:
        arrays = ArrayTable(endog)
        sides = {"mean": arrays.mean(exog, groups, exog_re)}
        for predictor, values, stem in (("zi", exog_zi, "w"), ("disp", exog_disp, "v")):
            if values is not None:
                sides[predictor] = Side(arrays.terms(values, f"exog_{predictor}", stem))
        request = Request("glmm", "", arrays.responses, sides, *resolve(family, link), missing=missing)
        _check_request(request := with_thresholds(request, None), exposure)
        self._read(request, arrays.source(), None, {}, weights=weights, offset=offset, exposure=exposure)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        family: Any,
        link: Any = None,
        *,
        zi: str | None = None,
        disp: str | None = None,
        nominal: str | None = None,
        cov: Mapping[str, Any] | None = None,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "GLMM":
        """A generalized linear mixed model from a formula.

        Parameters
        ----------
        formula : str
            Such as ``"claims ~ year + offset(log(payroll)) + (year|cls)"``. ``cbind(a, b) ~`` gives successes and
            failures. ``censored(y, left=, right=) ~``, ``Surv(time, status) ~`` and ``interval(low, high) ~`` give a
            censored response. A formula is code, so it must come from someone you trust.
        data : DataFrame, polars or Arrow table, dict, or Dask DataFrame
            The table whose columns the formula names.
        family : str or statsmodels family
            gaussian, poisson, binomial, nbinom1, nbinom2, gamma, exponential, beta, betabinomial, tweedie,
            compois, genpois, student, inverse_gaussian, ordbeta, weibull, lognormal, truncated_poisson,
            truncated_nbinom1, truncated_nbinom2, truncated_compois, truncated_genpois, quasipoisson, quasibinomial,
            quasigamma, ordinal or multinomial.
        link : str or statsmodels link, optional
            identity, log, logit, probit, cloglog, inverse or sqrt. The ordinal family also takes loglog and cauchit.
        zi : str, optional
            A right-hand side for the logit of an extra zero. It may have random terms.
        disp : str, optional
            A right-hand side for the log of the family's dispersion parameter. It may have random terms, except in
            the tweedie and compois families. In the ordinal family it is the log of the latent scale.
        nominal : str, optional
            A right-hand side for the effects that differ by threshold, in the ordinal family.
        weights : str or array_like, optional
            They multiply each row's log-likelihood. Beside a binomial proportion they are its trials.
        offset, exposure : str or array_like, optional
            The log of the exposure is added to the offset.
        cov, subset, missing, eval_env
            As for `LMM.from_formula`.

        Returns
        -------
        GLMM
            The model, ready for `fit`.

        Raises
        ------
        ValueError
            If the formula cannot be read, a column is absent, the response is impossible under the family, an argument
            does not apply to the family, or the data cannot identify the model.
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
        >>> data = mg.datasets.load("cbpp")
        >>> fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial").fit()
        >>> fit.params.round(2)
        Intercept            -1.40
        period[T.L2]         -0.99
        period[T.L3]         -1.13
        period[T.L4]         -1.58
        sd(Intercept|herd)    0.64
        dtype: float64

        Counts with extra zeros:

        >>> data = mg.datasets.load("salamanders")
        >>> mg.glmm("count ~ mined + (1|site)", data, "poisson", zi="mined").fit().params.round(1)
        Intercept             1.2
        mined[T.yes]         -1.1
        zi_Intercept         -0.6
        zi_mined[T.yes]       1.7
        sd(Intercept|site)    0.3
        dtype: float64
        """
        model, source = cls.__new__(cls), Source(data._meta if is_partitioned(data) else data)
        responses, side = parse_formula(formula, tuple(source.names))
        others = {
            name: parse_side(text, name, formula, tuple(source.names))
            for name, text in (("zi", zi), ("disp", disp))
            if text is not None
        }
        request = Request("glmm", formula, responses, {"mean": side, **others}, *resolve(family, link), missing=missing)
        request = with_thresholds(
            request, None if nominal is None else parse_side(nominal, "nominal", formula, tuple(source.names))
        )
        _check_request(request, exposure)
        request = with_related(request, cov, eval_env, is_partitioned(data))
        per_row = {"weights": weights, "offset": offset, "exposure": exposure}
        if not is_partitioned(data):
            model._read(request, source, subset, eval_env, **per_row)
            return model
        if isinstance(family_of(request), Categorical):
            raise ValueError(f"The {request.family} family cannot be fitted to a Dask DataFrame. Call compute().")
        if request.family in QUASI:
            raise ValueError(f"The {request.family} family needs PQL, which cannot be fitted to a Dask DataFrame.")
        likelihood = PartitionedGeneralized(
            data, partitioned_spec(request, data, subset, eval_env, **per_row), cls._default
        )
        _check_trials(request, likelihood.most_trials)
        model._adopt_partitioned(likelihood)
        return model

    def _adopt(self, design: Design, source: Source | None = None) -> None:
        super()._adopt(design, source)
        request = design.request
        self.family, self.link = request.family, request.link
        if request.family in QUASI:
            self._settings = Settings("pql")
        if request.family == "multinomial" and design.offsets:
            raise ValueError("An offset does not apply to the multinomial family, which has a logit for each category.")
        if len(design.y):
            _check_trials(request, 1 if design.trials is None else design.trials.max())
            if family_of(request).support.one and not ((design.y > 0) & (design.y < 1)).any():
                raise ValueError(f"{request.response_name!r} has no value between 0 and 1. Use the binomial family.")

    def fit(
        self,
        approx: str | None = None,
        nagq: int | None = None,
        reml: bool = False,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        method: str | None = None,
        maxiter: int | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        cov_prior: str | None = None,
        fe_prior: Any = None,
        solver: str = "auto",
        seed: int = 0,
    ) -> GLMMResults:
        """Fit the model.

        Parameters
        ----------
        approx : {"laplace", "agq", "pql"}, optional
            Laplace by default; PQL for a quasi family; quadrature if `nagq` is given. Where the default Laplace
            approximation breaks down and quadrature applies, that takes its place.
        nagq : int, optional
            Quadrature nodes for each effect: by default 15, 9 or 7 for one, two or three effects.
        reml : bool
            Integrate the fixed effects out too, by Laplace.
        cov_type : {"nonrobust", "CR0", "CR1", "HC0", "HC1", "HC2", "HC3"}
            The model's own covariance, or a sandwich by cluster or, without random effects, by row.
        cov_kwds, start_params, method, maxiter, fixed, cov_prior, fe_prior, solver, seed
            As for `LMM.fit`, without scoring.

        Returns
        -------
        GLMMResults
            The fit.

        Raises
        ------
        ValueError
            If an option is unknown, or does not go with another or with the model.

        Warns
        -----
        ConvergenceWarning
            If the search did not reach an optimum.
        SeparationWarning
            If a coefficient has no finite estimate.
        BoundaryWarning
            If the data show no overdispersion or no zero inflation.
        InferenceWarning
            If quadrature took the place of Laplace's method.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("cbpp")
        >>> model = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial")
        >>> round(model.fit().llf, 2), round(model.fit(nagq=15).llf, 2)
        (-92.03, -91.98)
        """
        design, name = self._design, self._design.request.family
        spare_nodes = recovery_nodes(design.spec) if approx is None and nagq is None and not reml else None
        approx = approx or ("pql" if name in QUASI else "laplace" if nagq is None else "agq")
        one_of("approx", approx, ("laplace", "agq", "pql"))
        if name in QUASI and approx != "pql" and (design.spec.random or approx == "agq"):
            raise ValueError(f"The {name} family has no likelihood for approx={approx!r} to approximate. Use 'pql'.")
        approx = "pql" if name in QUASI else approx
        if nagq is not None and approx != "agq" and (approx, nagq) != ("laplace", 1):
            raise ValueError(f"nagq applies to approx='agq', not {approx!r}.")
        if reml and (approx != "laplace" or cov_type not in ("nonrobust", None)):
            raise ValueError("reml=True needs approx='laplace' and cov_type='nonrobust'.")
        if design.request.categories and (reml or approx == "pql" or cov_type in ("HC2", "HC3")):
            asked = "reml=True" if reml else "PQL" if approx == "pql" else f"cov_type={cov_type!r}"
            raise ValueError(f"{asked} is not available for the {name} family.")
        nodes, ddf = 1, None
        if approx == "agq":
            effects = sum(len(term.effects.names) for term in design.spec.random)
            nodes = _DEFAULT_NODES.get(effects, 1) if nagq is None else count("nagq", nagq)
            check_quadrature(design, nodes)
        elif approx == "pql":
            self._check_pql()
            ddf = "containment" if nested_factors(design) is not None and cov_type in ("nonrobust", None) else None
        settings = Settings(approx, reml, nodes, ddf=ddf, solver=solver, seed=seed)
        options = (cov_type, cov_kwds, start_params, method, maxiter, fixed, cov_prior, fe_prior)
        if spare_nodes:
            return cast(GLMMResults, self._fit_or_recover(settings, spare_nodes, options))
        return cast(GLMMResults, self._fit(settings, *options))

    def _fit_or_recover(self, settings: Settings, nodes: int, options: tuple[Any, ...]) -> Any:
        """By Laplace's method, or if that breaks down by quadrature. Only the fit that is kept gives its warnings."""
        with silenced(*WARNINGS.values()):
            first = kept = self._fit(settings, *options)
            if has_broken_down(first._fit):
                with suppress(ValueError):
                    second = self._fit(replace(settings, approx="agq", nagq=nodes), *options)
                    kept = second if second.converged else first
        self._follow(kept._fit)
        if kept is not first:
            warn(note_recovery(kept._fit), InferenceWarning)
        return kept._announced()

    def _check_pql(self) -> None:
        if self._partitioned:
            raise ValueError("approx='pql' cannot be fitted to a Dask DataFrame. Use Laplace or quadrature.")
        refuse_censored(self._design.spec, "PQL", "Use Laplace or quadrature.")
        request = self._design.request
        family = family_of(request)
        if len(request.sides) > 1 or not family.is_glm or family.shape or family.reduces_to:
            what = "zi or disp" if len(request.sides) > 1 else f"the {request.family} family"
            raise ValueError(
                f"PQL needs a variance known up to one scale, which rules out {what}. Use Laplace or a quasi family."
            )
        if request.family not in QUASI and not self._design.spec.random:
            raise ValueError("PQL needs random effects. For a free scale without them, use a quasi family.")
