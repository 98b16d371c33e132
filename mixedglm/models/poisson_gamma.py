"""The Poisson model with gamma random effects."""

from collections.abc import Mapping
from typing import Any, cast

from mixedglm._checks import one_of
from mixedglm.fitting.settings import Settings
from mixedglm.formula.arrays import ArrayTable
from mixedglm.formula.expression import Expression
from mixedglm.formula.parse import Side, bar_text, parse_formula
from mixedglm.formula.request import Request
from mixedglm.formula.table import Source
from mixedglm.models.base import MixedModel
from mixedglm.models.results import PoissonGammaResults


def _request(formula: str, responses: tuple[Expression, ...], side: Side, missing: str) -> Request:
    if len(side.bars) != 1 or side.bars[0].terms != ((),) or side.bars[0].by:
        found = " + ".join(map(bar_text, side.bars)) or "none"
        raise ValueError(f"A Poisson-gamma model needs exactly one random term, (1|group); got {found}. See glmm.")
    return Request("poisson_gamma", formula, responses, {"mean": side}, "poisson", "log", missing=missing)


class PoissonGamma(MixedModel, kind="poisson_gamma"):
    """Counts that are Poisson given a gamma effect of mean one and variance alpha, which a group shares.

    `mixedglm.poisson_gamma` builds one from a formula.

    Parameters
    ----------
    endog, exog, groups : array_like
        The counts, the fixed-effects design, and the groups' labels.
    offset, exposure, weights, missing
        As for `GLMM`.

    Raises
    ------
    ValueError
        If the arrays differ in length, or the response is not a count.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("epil").assign(Intercept=1.0)
    >>> mg.PoissonGamma(data["y"], data[["Intercept", "lbase"]], data["subject"]).fit().params.round(2)
    Intercept    1.77
    lbase        1.00
    alpha        0.29
    dtype: float64
    """

    _default = Settings("exact")
    _results = PoissonGammaResults

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        missing: str = "drop",
    ) -> None:
        arrays = ArrayTable(endog)
        request = _request("", arrays.responses, arrays.mean(exog, groups, None), missing)
        self._read(request, arrays.source(), None, {}, weights=weights, offset=offset, exposure=exposure)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "PoissonGamma":
        """A Poisson-gamma model from a formula.

        Parameters
        ----------
        formula : str
            With one random intercept, such as ``"claims ~ year + (1|cls)"``.
        data, offset, exposure, weights, subset, missing, eval_env
            As for `GLMM.from_formula`.

        Returns
        -------
        PoissonGamma
            The model, ready for `fit`.

        Raises
        ------
        ValueError
            If the formula has any other random terms than one intercept, and otherwise as for `GLMM.from_formula`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> mg.poisson_gamma("y ~ lbase + trt + (1|subject)", mg.datasets.load("epil")).fit().params.round(2)
        Intercept           1.91
        lbase               1.02
        trt[T.progabide]   -0.28
        alpha               0.28
        dtype: float64
        """
        model, source = cls.__new__(cls), Source(data)
        request = _request(formula, *parse_formula(formula, tuple(source.names)), missing)
        model._read(request, source, subset, eval_env, weights=weights, offset=offset, exposure=exposure)
        return model

    def fit(
        self,
        approx: str = "exact",
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        start_params: Any = None,
        method: str | None = None,
        maxiter: int | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        cov_prior: str | None = None,
        fe_prior: Any = None,
    ) -> PoissonGammaResults:
        """Fit the model by maximum likelihood.

        Parameters
        ----------
        approx : {"exact", "laplace"}
            The closed form, or Laplace's approximation in the gamma effect itself.
        cov_type : {"nonrobust", "CR0", "CR1"}
            The model's own covariance, or a sandwich by cluster.
        cov_kwds, start_params, method, maxiter, fixed, cov_prior, fe_prior
            As for `GLMM.fit`.

        Returns
        -------
        PoissonGammaResults
            The fit.

        Raises
        ------
        ValueError
            If an option is unknown or does not go with another.

        Warns
        -----
        ConvergenceWarning
            If the search did not reach an optimum.

        Examples
        --------
        >>> import mixedglm as mg
        >>> model = mg.poisson_gamma("y ~ lbase + trt + (1|subject)", mg.datasets.load("epil"))
        >>> round(model.fit().llf, 1), round(model.fit(approx="laplace").llf, 1)
        (-672.3, -672.6)
        """
        one_of("approx", approx, ("exact", "laplace"))
        return cast(
            PoissonGammaResults,
            self._fit(Settings(approx), cov_type, cov_kwds, start_params, method, maxiter, fixed, cov_prior, fe_prior),
        )
