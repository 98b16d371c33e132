"""Summaries, tables and saving."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from mixedglm._checks import flag
from mixedglm.fitting.fit import Fit
from mixedglm.inference.covariance import estimates as covariance
from mixedglm.inference.diagnostics import criteria, diagnosis, explained
from mixedglm.inference.hypotheses import ddf
from mixedglm.inference.prediction import effects, grid
from mixedglm.inference.prediction import fitted as prediction
from mixedglm.models import storage
from mixedglm.models.results.estimates import Estimates
from mixedglm.models.results.wrapper import MixedResultsWrapper
from mixedglm.report.tables.summary import Summary, Summary2, build_summary
from mixedglm.report.tables.tidy import tidy


def _without_rows(fit: Fit) -> Fit:
    """First compute all that a summary, a test or a prediction will ask for."""
    if fit.has_likelihood:
        wanted: list[Callable[[Fit], Any]] = [covariance.parameter_covariance, covariance.coefficient_covariance]
        wanted += [ddf.keep_degrees, diagnosis.findings, grid.reference]
        wanted += [effects.predicted_effects, effects.effect_covariances, prediction.deviance]
        if fit.request.kind == "lmm":
            wanted += [criteria.conditional_aic, *[explained.variance_shares] * fit.has_rows]
        if ddf.method(fit) == "kenward-roger":
            wanted.append(ddf.satterthwaite_parts)
        for compute in wanted:
            compute(fit)
    return fit.without_rows()


class Reports(Estimates):
    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        method: str = "wald",
        exponentiate: bool = False,
        **options: Any,
    ) -> Summary:
        """The fit as tables, with `as_text`, `as_html`, `as_latex`, `as_csv` and `as_markdown`.

        Parameters
        ----------
        yname, xname, title : optional
            Other names for the response, for the fixed effects or all parameters, and for the whole.
        alpha, method, **options
            For the limits, as in `conf_int`.
        exponentiate : bool
            Give coefficients and their limits as odds or rate ratios.
        """
        return Summary(*build_summary(self._fit, yname, xname, title, alpha, method, exponentiate, **options)[:3])

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        method: str = "wald",
        exponentiate: bool = False,
        **options: Any,
    ) -> Summary2:
        """`summary`, with its `tables` as DataFrames. It takes the same `yname`, `xname`, `title`, `alpha`, `method`,
        `exponentiate` and `options`."""
        return Summary2(*build_summary(self._fit, yname, xname, title, alpha, method, exponentiate, **options))

    def tidy(
        self, alpha: float = 0.05, exponentiate: bool = False, method: str = "wald", **options: Any
    ) -> pd.DataFrame:
        """A row for each parameter: term, effect, estimate, se, statistic, df, pvalue, lower and upper.

        Parameters
        ----------
        alpha, method, **options
            For the limits, as in `conf_int`.
        exponentiate : bool
            Give coefficients as odds or rate ratios.
        """
        return tidy(self._fit, alpha, flag("exponentiate", exponentiate), method, **options)

    def remove_data(self) -> None:
        """Let go of every row. Summaries, Wald tests, random effects and predictions for new data still work."""
        self._fit = _without_rows(self._fit)
        self._model = self._model._of(self._fit)
        self.__dict__.pop("_view", None)

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the fit to a file that `mixedglm.load` opens.

        Parameters
        ----------
        path : str or Path
        remove_data : bool
            Leave the rows out of the file. These results keep theirs.
        """
        stripped = flag("remove_data", remove_data) or not self._fit.has_rows
        fit = _without_rows(self._fit) if stripped else self._fit
        # With the rows at hand the rest is computed again, so it need not be part of the format.
        storage.write(fit if stripped else fit.forgetting(), path)

    @classmethod
    def load(cls, path: Any) -> Any:
        """The same as `mixedglm.load`: the fit that was saved at `path`."""
        return MixedResultsWrapper.load(path)
