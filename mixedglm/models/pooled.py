"""Pooling the fits to multiply imputed data."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from mixedglm._checks import listing, one_of
from mixedglm._warnings import ConvergenceWarning, InferenceWarning, warn
from mixedglm.inference.hypotheses import wald
from mixedglm.inference.hypotheses.anova import TYPES
from mixedglm.inference.pooling.imputations import Imputations
from mixedglm.inference.pooling.same_model import check_same_model, relearnt_terms
from mixedglm.models.results import MixedResults
from mixedglm.models.standin.results import as_native
from mixedglm.report.tables.pooled import pooled_summary
from mixedglm.report.tables.summary import Summary


class PooledResults:
    """The fits of one model to several imputed data sets, combined by `mixedglm.pool`.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("sleepstudy")
    >>> imputed = [data.replace({"Reaction": {466.3535: value}}) for value in (400, 450, 500)]
    >>> pooled = mg.pool(mg.lmm("Reaction ~ Days + (1|Subject)", one).fit() for one in imputed)
    >>> pooled.fmi[["Intercept", "Days"]].round(2)
    Intercept    0.09
    Days         0.06
    dtype: float64
    """

    def __init__(self, imputations: Imputations, remarks: list[str]) -> None:
        self._imputations, self._remarks = imputations, remarks

    def _column(self, name: str, fixed_only: bool = False) -> pd.Series:
        column = self._imputations.table[name].rename(None).copy()
        return column.iloc[: self._imputations.fits[0].fixed] if fixed_only else column

    @property
    def params(self) -> pd.Series:
        """Every parameter, labelled as in one fit. Variance parameters are averaged on their unbounded scale."""
        return self._column("estimate")

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects of the mean."""
        return self._column("estimate", fixed_only=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`, from the variance within and between imputations; NaN for plain averages."""
        return self._column("se")

    @property
    def df_fe(self) -> pd.Series:
        """Barnard and Rubin's degrees of freedom of `fe_params`."""
        return self._column("df", fixed_only=True)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error; NaN for variance parameters."""
        return self._column("statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values; NaN for variance parameters."""
        return self._column("pvalue")

    @property
    def fmi(self) -> pd.Series:
        """Each parameter's fraction of missing information, as R's mice defines it."""
        return self._column("fmi")

    @property
    def converged(self) -> bool:
        """Whether every fit reached an optimum."""
        return all(fit.converged for fit in self._imputations.fits)

    @property
    def singular(self) -> bool:
        """Whether any fit is singular, so that the variance parameters are plain averages."""
        return self._imputations.singular

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits for the parameters.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower and upper limits in the columns 0 and 1; NaN for plain averages.

        Raises
        ------
        ValueError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy")
        >>> imputed = [data.replace({"Reaction": {466.3535: value}}) for value in (400, 450, 500)]
        >>> pooled = mg.pool(mg.lmm("Reaction ~ Days + (1|Subject)", one).fit() for one in imputed)
        >>> pooled.conf_int().round(1)
                                   0      1
        Intercept              231.3  271.8
        Days                     8.8   12.0
        sd(Intercept|Subject)   25.8   53.1
        sigma                   27.4   34.9
        """
        return pd.DataFrame(self._imputations.limits(alpha), self._imputations.names)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Pool and test linear contrasts of the coefficients, one by one.

        Parameters
        ----------
        r_matrix : str, array_like or (matrix, values)
            As for `MixedResults.t_test`.

        Returns
        -------
        ContrastResults
            statsmodels' class, with effect, sd, statistic, pvalue and ``summary_frame()``.

        Raises
        ------
        ValueError
            If a hypothesis cannot be read, or involves a variance parameter or one on its boundary.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy")
        >>> imputed = [data.replace({"Reaction": {466.3535: value}}) for value in (400, 450, 500)]
        >>> pooled = mg.pool(mg.lmm("Reaction ~ Days + (1|Subject)", one).fit() for one in imputed)
        >>> pooled.t_test("9*Days = 90").summary_frame().iloc[:, :4].round(1)
            coef  std err    t  P>|t|
        c0  93.8      7.4  0.5    0.6
        """
        weights, nulls = wald.hypotheses(self._imputations.fits[0], r_matrix)
        effect, sd, df, _ = self._imputations.contrasts(weights)
        df = np.minimum(df, 1e15)
        return ContrastResults(effect=effect, t=(effect - nulls) / sd, sd=sd, df_denom=df[0] if len(df) == 1 else df)

    def anova(self, typ: int | str = 3) -> pd.DataFrame:
        """The D1 test of each term, which is an F test for every kind of model.

        Parameters
        ----------
        typ : {1, 2, 3}
            As for `MixedResults.anova`.

        Returns
        -------
        DataFrame
            statistic, num_df, den_df and pvalue.

        Raises
        ------
        ValueError
            If `typ` is unknown, or a term is on its boundary in some fit.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy")
        >>> imputed = [data.replace({"Reaction": {466.3535: value}}) for value in (400, 450, 500)]
        >>> pooled = mg.pool(mg.lmm("Reaction ~ Days + (1|Subject)", one).fit() for one in imputed)
        >>> pooled.anova().round()
              statistic  num_df  den_df  pvalue
        Days      161.0       1   131.0     0.0
        """
        one_of("typ", typ, TYPES)
        return self._imputations.anova(TYPES[typ])

    def summary(self, alpha: float = 0.05) -> Summary:
        """The pooled estimates as tables, with what is doubtful about any of the fits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Summary
            It prints as text, and writes HTML, LaTeX, CSV and Markdown.

        Raises
        ------
        ValueError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy")
        >>> imputed = [data.replace({"Reaction": {466.3535: value}}) for value in (400, 450, 500)]
        >>> pooled = mg.pool(mg.lmm("Reaction ~ Days + (1|Subject)", one).fit() for one in imputed)
        >>> pooled.summary().as_text().splitlines()[0].strip()
        'Linear mixed model, pooled over imputations'
        """
        return pooled_summary(self._imputations, alpha, self._remarks)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __repr__(self) -> str:
        fits = self._imputations.fits
        return f"<PooledResults: {fits[0].request.formula or 'from arrays'}; {len(fits)} imputations>"


def _listed(results: Any) -> list[MixedResults]:
    results = results.values() if isinstance(results, Mapping) else results
    if not isinstance(results, Iterable):
        raise ValueError(f"pool takes a list of results, one for each imputation, not {type(results).__name__}.")
    results = [as_native(result) for result in results]
    for at, result in enumerate(results):
        if not isinstance(result, MixedResults):
            found = f"item {at} is {type(result).__name__}"
            raise ValueError(f"pool takes mixedglm's results, but {found}.")
    if len(results) < 2:
        raise ValueError(f"pool needs the fits to at least two imputed data sets; got {len(results)}.")
    return results


def pool(results: Iterable[Any], *, df_complete: float | None = None) -> PooledResults:
    """Combine the fits of one model to multiply imputed data, by Rubin's rules.

    Variance parameters are pooled on the log or Fisher's z scale. If a fit is singular they are plain averages, with
    no standard error or interval, as is any other parameter that some fit has on its boundary.

    Parameters
    ----------
    results : iterable of results
        One fit for each imputed data set, at least two.
    df_complete : float, optional
        The degrees of freedom that complete data would have given. By default each test has the average of its own in
        the fits: Satterthwaite's, say, or infinity for z tests.

    Returns
    -------
    PooledResults
        The pooled estimates, tests and limits.

    Raises
    ------
    ValueError
        If the fits differ in their model, their way of fitting or their number of observations.

    Warns
    -----
    ConvergenceWarning
        If a fit did not converge.
    InferenceWarning
        If a term such as ``scale(x)`` or ``bs(x)`` was learnt differently in each data set.

    Examples
    --------
    >>> import mixedglm as mg

    Three made-up imputations of the first subject's last reaction time:

    >>> data = mg.datasets.load("sleepstudy")
    >>> imputed = [data.replace({"Reaction": {466.3535: value}}) for value in (400, 450, 500)]
    >>> pooled = mg.pool(mg.lmm("Reaction ~ Days + (1|Subject)", one).fit() for one in imputed)
    >>> pooled.params.round(1)
    Intercept                251.5
    Days                      10.4
    sd(Intercept|Subject)     37.0
    sigma                     30.9
    dtype: float64
    """
    results = _listed(results)
    if df_complete is not None and (
        isinstance(df_complete, bool) or not isinstance(df_complete, Real) or not df_complete > 0
    ):
        raise ValueError(f"df_complete must be a positive number or infinity, not {df_complete!r}.")
    fits, remarks = [result._fit for result in results], []
    check_same_model(fits)
    if failed := [at for at, fit in enumerate(fits) if not fit.converged]:
        message = f"Of the fits, {listing(failed)} did not converge, so do not rely on the pooled results."
        warn(message, ConvergenceWarning)
    if terms := relearnt_terms(fits):
        remarks.append(
            f"The centre, scale or knots of {listing(terms)} differ between the imputations, and so does the meaning "
            "of the coefficients. State them in the formula, as in I((x - 50)/10) or bs(x, knots=...)."
        )
        warn(remarks[-1], InferenceWarning)
    singular = any(result.singular for result in results)
    return PooledResults(Imputations(fits, singular, None if df_complete is None else float(df_complete)), remarks)
