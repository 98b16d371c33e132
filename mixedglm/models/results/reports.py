"""Summaries, tables and saving."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd

from mixedglm._checks import flag
from mixedglm.models.loading import load
from mixedglm.models.results.estimates import Estimates
from mixedglm.report.tables.summary import Summary, Summary2, build_summary
from mixedglm.report.tables.tidy import tidy
from mixedglm.saving.file import write
from mixedglm.saving.without_rows import without_rows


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
        """The fit as tables.

        Parameters
        ----------
        yname, xname, title : str, list of str and str, optional
            Other names for the response, for the fixed effects or all parameters, and for the whole.
        alpha, method
            For the limits, as in `conf_int`.
        exponentiate : bool
            Give coefficients and their limits as odds or rate ratios.
        **options
            Those of `conf_int`.

        Returns
        -------
        Summary
            It prints as text, and writes HTML, LaTeX, CSV and Markdown.

        Raises
        ------
        ValueError
            If `xname` has another length, or the link gives no ratios to exponentiate; and as for `conf_int`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> print(fit.summary(title="Sleep study"))
                                        Sleep study
        ============================================================================
        Response:                   Reaction  Log-likelihood:               -893.233
        Method:                         REML  AIC:                          1794.465
        Observations:                    180  BIC:                          1807.237
        Levels of Subject:                18  Converged:                         yes
                                              Df:                      Satterthwaite
        ============================================================================
        Fixed effects     Coef.  Std.Err.     df      t    P>|t|    [0.025    0.975]
        ----------------------------------------------------------------------------
        Intercept      251.4051    9.7467   22.8  25.79  <0.0001  231.2332  271.5770
        Days            10.4673    0.8042  161.0  13.02  <0.0001    8.8791   12.0555
        ============================================================================
        Variance parameters                     Estimate  Std.Err.   [0.025   0.975]
        ----------------------------------------------------------------------------
        sd(Intercept|Subject)                    37.1238    6.8119  25.9098  53.1913
        sigma                                    30.9912    1.7271  27.7845  34.5680
        ============================================================================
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
        """The same as `summary`, with its tables as DataFrames.

        Parameters
        ----------
        yname, xname, title, alpha, method, exponentiate
            As for `summary`.
        **options
            Those of `conf_int`.

        Returns
        -------
        Summary2
            Its `tables` are the facts of the fit, the fixed effects and the variance parameters.

        Raises
        ------
        ValueError
            As for `summary`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.summary2().tables[1][["Coef.", "Std.Err."]].round(1)
                   Coef.  Std.Err.
        Intercept  251.4       9.7
        Days        10.5       0.8
        """
        return Summary2(*build_summary(self._fit, yname, xname, title, alpha, method, exponentiate, **options))

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def tidy(
        self, alpha: float = 0.05, exponentiate: bool = False, method: str = "wald", **options: Any
    ) -> pd.DataFrame:
        """The parameters with their tests and limits, as a DataFrame.

        Parameters
        ----------
        alpha, method
            For the limits, as in `conf_int`.
        exponentiate : bool
            Give coefficients as odds or rate ratios.
        **options
            Those of `conf_int`.

        Returns
        -------
        DataFrame
            A row for each parameter: term, effect, estimate, se, statistic, df, pvalue, lower and upper.

        Raises
        ------
        ValueError
            If the link gives no ratios to exponentiate; and as for `conf_int`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("cbpp")
        >>> fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial").fit()
        >>> fit.tidy(exponentiate=True)[["term", "estimate", "lower", "upper"]].round(2)
                         term  estimate  lower  upper
        0           Intercept      0.25   0.16   0.39
        1        period[T.L2]      0.37   0.20   0.68
        2        period[T.L3]      0.32   0.17   0.61
        3        period[T.L4]      0.21   0.09   0.48
        4  sd(Intercept|herd)      0.64   0.37   1.11
        """
        return tidy(self._fit, alpha, flag("exponentiate", exponentiate), method, **options)

    def remove_data(self) -> None:
        """Let go of every row. Summaries, Wald tests, random effects and predictions for new data still work.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.remove_data()
        >>> fit.predict({"Days": [5], "Subject": [308]}).round().tolist()
        [345.0]
        """
        self._fit = without_rows(self._fit)
        self._model = self._model._of(self._fit)
        self.__dict__.pop("_view", None)

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the fit to a file that `mixedglm.load` opens.

        Parameters
        ----------
        path : str or Path
            The file to write. One that is there is replaced.
        remove_data : bool
            Leave the rows out of the file. These results keep theirs.

        Raises
        ------
        OSError
            If the file cannot be written.
        ValueError
            If the fit holds a value that the format cannot store.

        Examples
        --------
        >>> import tempfile
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/sleep.fit", remove_data=True)
        ...     mg.load(f"{folder}/sleep.fit").nobs
        180
        """
        has_rows = not flag("remove_data", remove_data) and self._fit.has_rows
        write(self._fit if has_rows else without_rows(self._fit), path)

    @classmethod
    def load(cls, path: Any) -> Any:
        """The same as `mixedglm.load`.

        Parameters
        ----------
        path : str or Path
            The file to open.

        Returns
        -------
        results
            Of the class that was saved.

        Raises
        ------
        FormatError
            If the file is damaged, is not a saved fit, or comes from a newer release.

        Examples
        --------
        >>> import tempfile
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/sleep.fit")
        ...     mg.LMMResults.load(f"{folder}/sleep.fit").nobs
        180
        """
        return load(path)
