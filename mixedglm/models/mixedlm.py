"""`smf.mixedlm`'s arguments, translated."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixedglm._checks import flag
from mixedglm._types import Array
from mixedglm.fitting.settings import Settings
from mixedglm.formula.build import build_design
from mixedglm.formula.columns import Labels, read_column
from mixedglm.formula.expression import Expression
from mixedglm.formula.parse import Bar, parse_formula, parse_side
from mixedglm.formula.request import Request
from mixedglm.formula.table import Source
from mixedglm.models.lmm import LMM
from mixedglm.models.results import LMMResults

_NEUTRAL = {"niter_sa": 0, "do_cg": True, "fe_pen": None, "cov_pen": None, "full_output": False, "disp": False}


class SwitchedLMM(LMM, kind="lmm", like_mixedlm=True):
    """What `mixedglm.mixedlm` returns: an `LMM` whose `fit` also takes statsmodels' arguments.

    Examples
    --------
    >>> import mixedglm as mg
    >>> model = mg.mixedlm("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject")
    >>> isinstance(model, mg.LMM)
    True
    """

    def fit(self, start_params: Any = None, reml: bool = True, *, free: Any = None, **options: Any) -> LMMResults:  # type: ignore[override]
        """Fit the model.

        Parameters
        ----------
        start_params : array or MixedLMParams, optional
            In MixedLM's packed form, or as in `results.params`.
        reml : bool
            REML, or if False ML.
        free : MixedLMParams, optional
            An identity `cov_re` makes the random effects uncorrelated. No other pattern is supported.
        **options
            Those of `LMM.fit`. MixedLM's others are taken at their defaults only.

        Returns
        -------
        LMMResults
            The fit.

        Raises
        ------
        ValueError
            If `free` has a pattern that is not supported, or one of MixedLM's other options is not at its default.

        Examples
        --------
        >>> import mixedglm as mg
        >>> model = mg.mixedlm("Reaction ~ Days", mg.datasets.load("sleepstudy"), groups="Subject")
        >>> round(model.fit(reml=False, method="lbfgs").llf, 1)
        -897.0
        """
        for name, neutral in _NEUTRAL.items():
            if options.pop(name, neutral) != neutral:
                raise ValueError(f"{name} is supported only at MixedLM's default, {neutral}.")
        model = self if free is None else self._restricted(free)
        return LMM.fit(model, reml=reml, start_params=start_params, **options)

    def _restricted(self, free: Any) -> "SwitchedLMM":
        mask, design = np.asarray(free.cov_re), self._design
        if not (
            np.all(free.fe_params) and np.all(free.vcomp) and (mask.all() or np.array_equal(mask, np.eye(len(mask))))
        ):
            raise ValueError("free can only make the random effects uncorrelated, with an identity matrix for cov_re.")
        if mask.all():
            return self
        side, model = design.request.sides["mean"], SwitchedLMM.__new__(SwitchedLMM)
        side = replace(side, bars=(replace(side.bars[0], structure="diag"), *side.bars[1:]))
        model._adopt(
            build_design(replace(design.request, sides={"mean": side}), design.table, design.spec.context), self._source
        )
        return model

    def _start(self, start_params: Any, settings: Settings) -> Array:
        """MixedLM's variances are relative to the residual variance, and its packed form holds their roots."""
        layout, terms = self._likelihood(settings).layout, self._design.spec.random
        if not hasattr(start_params, "cov_re") and len(start_params) == layout.size:
            return super()._start(start_params, settings)
        size = len(terms[0].effects.names) * (terms[0].bar.title is None)
        components = len(terms) - bool(size)
        if hasattr(start_params, "cov_re"):
            covariance, roots = np.asarray(start_params.cov_re), np.sqrt(start_params.vcomp)
        else:
            packed, triangle = np.asarray(start_params, float), size * (size + 1) // 2
            if len(packed) - triangle - components not in (0, len(self.exog_names)):
                raise ValueError(
                    f"start_params has {len(packed)} values, which fits neither MixedLM's form nor params."
                )
            root, roots = np.zeros((size, size)), np.abs(packed[len(packed) - components :])
            root[np.tril_indices(size)] = packed[len(packed) - components - triangle :][:triangle]
            covariance = root @ root.T
        sd = np.sqrt(covariance.diagonal())
        correlations = (covariance / np.maximum(np.outer(sd, sd), 1e-300))[np.triu_indices(size, 1)]
        correlations = correlations if terms[0].bar.structure == "us" else []
        return np.concatenate([np.zeros(len(self.exog_names)), sd, correlations, roots, [1.0]])


def _is_categorical(factor: Expression, source: Source) -> bool:
    if factor.code is not None:
        return factor.label.startswith(("C(", "factor(", "ordered("))
    return isinstance(read_column(source[factor.label], factor.label)[0], Labels)


def _fixed_only(text: str, argument: str) -> Any:
    side = parse_side(text, argument)
    if side.bars or side.offsets:
        raise ValueError(f"{argument}={text!r} cannot have bar terms or offsets.")
    return side.terms


def _component(name: str, text: str, group: Expression, group_name: str, source: Source) -> Bar:
    """Indicator columns within groups are levels of a nested factor, which costs nothing however many there are."""
    terms = _fixed_only(text, "vc_formula")
    factors = tuple(factor for factor in terms[0] if _is_categorical(factor, source)) if len(terms) == 1 else ()
    if not factors:
        return Bar(terms, (group,), "homdiag", group_name, name)
    slopes = tuple(factor for factor in terms[0] if factor not in factors)
    return Bar((slopes,), (group, *factors), "homdiag", ":".join([group_name, *(f.label for f in factors)]), name)


def mixedlm(
    formula: str,
    data: Any,
    re_formula: str | None = None,
    vc_formula: Mapping[str, str] | None = None,
    subset: Any = None,
    use_sparse: bool = False,
    missing: str = "drop",
    *,
    groups: Any,
    eval_env: int | Mapping[str, Any] = 0,
) -> SwitchedLMM:
    """A linear mixed model from the arguments of `statsmodels.formula.api.mixedlm`.

    Parameters
    ----------
    formula : str
        The response and the fixed effects.
    data : DataFrame
        The table whose columns the formulas name.
    re_formula : str, optional
        The correlated random effects of each group. By default an intercept, or none if `vc_formula` is given.
    vc_formula : dict, optional
        Variance components, by name. Each is nested in `groups`, and its columns share one variance.
    subset, missing, eval_env
        As for `lmm`.
    use_sparse : bool
        Either way, no dense random-effects matrix is formed.
    groups : str or array_like
        The column of the groups' labels, or the labels themselves.

    Returns
    -------
    SwitchedLMM
        An `LMM` whose `fit` also takes statsmodels' arguments.

    Raises
    ------
    ValueError
        If a formula has bar terms or there are several responses, and otherwise as for `lmm`.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("sleepstudy")
    >>> mg.mixedlm("Reaction ~ Days", data, re_formula="Days", groups="Subject").fit().cov_re.round()
             Subject  Days
    Subject    612.0  10.0
    Days        10.0  35.0
    """
    flag("use_sparse", use_sparse)
    source, name = Source(data), groups if isinstance(groups, str) else "Group"
    responses, side = parse_formula(formula, tuple(source.names))
    if side.bars or len(responses) > 1:
        raise ValueError("mixedlm takes one response, and random effects through groups. For bar terms use lmm.")
    group, extra = Expression.column(groups if isinstance(groups, str) else "(groups)"), {}
    if not isinstance(groups, str):
        extra["(groups)"] = groups
    bars = [_component(key, text, group, name, source) for key, text in sorted((vc_formula or {}).items())]
    if terms := _fixed_only(re_formula or ("0" if bars else "1"), "re_formula"):
        bars.insert(0, Bar(terms, (group,), label=name))
    request = Request(
        "lmm", formula, responses, {"mean": replace(side, bars=tuple(bars))}, missing=missing, like_mixedlm=True
    )
    model = SwitchedLMM.__new__(SwitchedLMM)
    model._read(request, source, subset, eval_env, extra)
    return model
