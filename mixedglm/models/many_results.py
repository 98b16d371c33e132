"""The results of one model for many responses."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import count, flag, significance
from mixedglm._display import Displayed
from mixedglm._types import Array
from mixedglm.formula.table import Source
from mixedglm.inference.hypotheses.wald import critical
from mixedglm.inference.many import collection
from mixedglm.inference.many.collection import Collection
from mixedglm.inference.many.permutation import permutation_test
from mixedglm.inference.many.stack import Stack
from mixedglm.models.registry import MODEL_CLASSES
from mixedglm.report.plots.volcano import plot_volcano
from mixedglm.saving.file import write
from mixedglm.saving.many import savable


def with_column(table: pd.DataFrame, name: str, values: Array) -> pd.DataFrame:
    """Another table, in which this column is added or replaced."""
    others = table.drop(columns=[key for key in table.columns if str(key) == name])
    return pd.concat([others, pd.Series(values, table.index, name=name)], axis=1)


class ManyResults(Displayed):
    """The fits of `mixedglm.fit_many`. Each table has a row for each response, and ``many[name]`` is ordinary results.

    A response that could not be fitted has NaN in the tables, and ``many[name]`` raises its reason.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("sleepstudy").eval("Speed = 1000 / Reaction")
    >>> many = mg.fit_many("~ Days + (1|Subject)", data, ["Reaction", "Speed"])
    >>> many.params.round(2)
              Intercept   Days  sd(Intercept|Subject)  sigma
    Reaction     251.41  10.47                  37.12  30.99
    Speed          3.97  -0.11                   0.46   0.32
    >>> many["Speed"]
    <LMMResults: Speed ~ Days + (1|Subject); 180 observations>
    """

    def __init__(
        self, fits: Collection, table: pd.DataFrame | None = None, given: dict[str, Any] | None = None
    ) -> None:
        self._fits, self._table, self._given = fits, table, given or {}

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits.names)

    def __contains__(self, name: Any) -> bool:
        return name in self._fits.names

    def __getitem__(self, name: Any) -> Any:
        at = self._fits.position(name)
        fit, values = self._fits.single(at)
        model = MODEL_CLASSES[fit.request.kind, False]._of(fit)
        if self._table is not None:
            column = self._fits.template.column_name(self._fits.names[at])
            model._source, model._given = Source(with_column(self._table, column, values)), dict(self._given)
        return model._results(model, fit)._announced()

    @property
    def params(self) -> pd.DataFrame:
        """Every parameter, on the scale that people report, fixed effects first."""
        return self._fits.frame(lambda stack: stack.values)

    @property
    def fe_params(self) -> pd.DataFrame:
        """The fixed effects of the mean."""
        return self._fits.frame(lambda stack: stack.values[:, : stack.like.fixed], fixed_only=True)

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors of `params`; NaN on a boundary."""
        return self._fits.frame(lambda stack: stack.errors)

    @property
    def tvalues(self) -> pd.DataFrame:
        """Each coefficient over its standard error; NaN for variance parameters."""
        return self._fits.frame(collection.statistics)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values on `df_fe`, not adjusted for the number of responses; NaN for variance parameters."""
        return self._fits.frame(collection.pvalues)

    @property
    def df_fe(self) -> pd.DataFrame:
        """Denominator degrees of freedom of `fe_params`; infinite for z tests."""
        return self._fits.frame(Stack.degrees, fixed_only=True)

    @property
    def llf(self) -> pd.Series:
        """The log-likelihood, with all constants; NaN for quasi-likelihood and PQL."""
        return self._fits.series(lambda stack: stack.llf, np.nan, "llf")

    @property
    def nobs(self) -> pd.Series:
        """The number of rows used; 0 where there is no fit."""
        return self._fits.series(lambda stack: stack.like.nobs, 0, "nobs")

    @property
    def converged(self) -> pd.Series:
        """Whether the response was fitted and the search reached an optimum."""
        return self._fits.series(lambda stack: True, False, "converged")

    @property
    def singular(self) -> pd.Series:
        """Whether a random effect's or a residual variance is zero, or the effects' correlations are degenerate."""
        return self._fits.series(collection.is_singular, False, "singular")

    @property
    def reasons(self) -> pd.Series:
        """Why each response could not be fitted; empty text for those that converged."""
        return self._fits.texts(self._fits.reasons, "reason")

    @property
    def notes(self) -> pd.Series:
        """What is doubtful about each fit, such as separation or a level lost to missing values; mostly empty text."""
        return self._fits.texts(self._fits.notes, "note")

    def test(self, hypothesis: Any, adjust: str = "fdr_bh", typ: int | str = 3) -> pd.DataFrame:
        """Test a term or a contrast in every response, and adjust for their number.

        Parameters
        ----------
        hypothesis : str, array_like or (matrix, values)
            The name of a term, which is tested as by a single fit's `anova`. Anything else is tested as by its
            `wald_test`, such as ``"arm[T.b] = arm[T.c]"``.
        adjust : str
            A method of statsmodels' `multipletests`; by default Benjamini and Hochberg's false discovery rate.
            Responses without a test do not count.
        typ : {1, 2, 3}
            For a term, as in `anova`.

        Returns
        -------
        DataFrame
            statistic, num_df, den_df, pvalue and padj. The statistic is F where den_df is finite, and otherwise
            chi-square, but a linear model's terms always get F.

        Raises
        ------
        ValueError
            If the hypothesis cannot be read or involves a variance parameter, or `adjust` is unknown.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy").eval("Speed = 1000 / Reaction")
        >>> many = mg.fit_many("~ Days + (1|Subject)", data, ["Reaction", "Speed"])
        >>> many.test("Days = 10", adjust="holm").loc["Reaction"].round(2).tolist()
        [0.34, 1.0, 161.0, 0.56, 0.56]
        """
        return self._fits.test_table(self._fits.test(hypothesis, typ), adjust)

    def contrast(self, hypothesis: Any, adjust: str = "fdr_bh", alpha: float = 0.05) -> pd.DataFrame:
        """Estimate one contrast in every response, with its interval and its test.

        Parameters
        ----------
        hypothesis, adjust
            As for `test`, with one degree of freedom. A factor of two levels gives the second less the first.
        alpha : float
            One minus the confidence level of each interval, which is not adjusted.

        Returns
        -------
        DataFrame
            estimate, se, df, lower, upper, pvalue and padj.

        Raises
        ------
        ValueError
            If the hypothesis has several degrees of freedom; and as for `test`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy").eval("Speed = 1000 / Reaction")
        >>> many = mg.fit_many("~ Days + (1|Subject)", data, ["Reaction", "Speed"])
        >>> many.contrast("Intercept + 9*Days")[["estimate", "se"]].round(2)
                  estimate    se
        Reaction    345.61  9.75
        Speed         2.97  0.12
        """
        tests = self._fits.test(hypothesis)
        if (size := len(self._fits.hypothesis(hypothesis).contrasts)) != 1:
            raise ValueError(f"The hypothesis has {size} degrees of freedom, so no one estimate. Name a coefficient.")
        width = critical(alpha, tests.den_df) * tests.error
        columns = {"estimate": tests.estimate, "se": tests.error, "df": tests.den_df}
        columns |= {"lower": tests.estimate - width, "upper": tests.estimate + width}
        table = self._fits.test_table(tests, adjust)
        return table.assign(**columns)[[*columns, "pvalue", "padj"]]

    def permutation_test(
        self,
        hypothesis: Any,
        nrep: int = 999,
        seed: Any = None,
        adjust: str = "fdr_bh",
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """`test`, with p-values from refitting every response to rearranged designs.

        A term that is constant within groups is permuted among them, and one that varies within groups is permuted
        there. Where it has a random slope, or residuals are serially correlated, its sign is flipped for whole groups.
        The family-wise p-value compares each statistic with the largest of all responses in each rearrangement.

        Parameters
        ----------
        hypothesis, adjust
            As for `test`.
        nrep : int
            The number of rearrangements. Each takes about as long as `fit_many` did.
        seed : int or Generator, optional
            Fixes the random draws.
        n_jobs, progress
            As for `mixedglm.fit_many`.

        Returns
        -------
        DataFrame
            The columns of `test`, then pperm, each response's own permutation p-value, and pfwer, the family-wise one.
            `attrs` names the scheme and counts the refits that failed.

        Raises
        ------
        ValueError
            If no rearrangement respects the grouping, as with random slopes of the term on crossed factors; if the
            responses were not saved; and as for `test`.

        Warns
        -----
        InferenceWarning
            If there are too few arrangements for a small p-value, or responses that lost a level are left out.
        ConvergenceWarning
            If over 1% of the refits fail.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy").eval("Speed = 1000 / Reaction")
        >>> many = mg.fit_many("~ Days + (1|Subject)", data, ["Reaction", "Speed"])
        >>> table = many.permutation_test("Days", nrep=19, seed=1)
        >>> table["pfwer"].tolist(), table.attrs["scheme"]
        ([0.05, 0.05], "rows permuted within 'Subject'")
        """
        return permutation_test(self._fits, hypothesis, nrep, seed, adjust, n_jobs, flag("progress", progress))

    def plot_volcano(
        self, hypothesis: Any, alpha: float = 0.05, adjust: str = "fdr_bh", top: int = 10, ax: Any = None
    ) -> Any:
        """Plot each response's estimate against its p-value. A dashed line marks the adjusted level.

        Responses whose `notes` cast doubt on this test are left out, and counted.

        Parameters
        ----------
        hypothesis, adjust
            As for `contrast`.
        alpha : float
            Responses whose adjusted p-value is at most this are coloured.
        top : int
            How many of them to name, those with the smallest p-values.
        ax : Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        Figure
            matplotlib's figure.

        Raises
        ------
        ValueError
            If no response has a test; and as for `contrast`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy").eval("Speed = 1000 / Reaction")
        >>> figure = mg.fit_many("~ Days + (1|Subject)", data, ["Reaction", "Speed"]).plot_volcano("Days")
        """
        table, label = self.contrast(hypothesis, adjust), hypothesis if isinstance(hypothesis, str) else "the contrast"
        table.iloc[self._fits.doubtful(hypothesis)] = np.nan
        return plot_volcano(table, label, significance(alpha), count("top", top, 0), ax)

    def save(self, path: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write the fits to a file that `mixedglm.load` opens.

        Parameters
        ----------
        path : str or Path
            The file to write. One that is there is replaced.
        remove_data : bool
            Leave out the data and the responses. Tables, tests and plots then still work, but single results and
            permutation tests do not. Responses that are not in memory, such as a Dask array, are always left out.

        Raises
        ------
        OSError
            If the file cannot be written.
        ValueError
            If the fits hold a value that the format cannot store.

        Examples
        --------
        >>> import tempfile
        >>> import mixedglm as mg
        >>> many = mg.fit_many("~ Days + (1|Subject)", mg.datasets.load("sleepstudy"), ["Reaction"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     many.save(f"{folder}/many.fit")
        ...     mg.load(f"{folder}/many.fit").llf.round(1).tolist()
        [-893.2]
        """
        write(savable(self._fits, flag("remove_data", remove_data)), path)

    def _display(self) -> list[str | pd.DataFrame]:
        fits, fit = self._fits, self._fits.template.fit
        facts = [f"~ {fits.template.right_side}", f"{len(fits):,} responses", f"{fit.nobs:,} observations"]
        if not fit.kind.is_linear:
            facts.append(f"{fit.request.family} family with {fit.request.link} link")
        counts = [f"{len(fits) - len(fits.reasons):,} converged, {self.singular.sum():,} of them singular."]
        counts += [f"{len(fits.reasons):,} failed: see reasons."] * bool(fits.reasons)
        counts += [f"{len(fits.notes):,} doubtful: see notes."] * bool(fits.notes)
        heading = "params:" if len(fits) <= 5 else "params of the first 5:"
        return [f"<ManyResults: {'; '.join(facts)}>", " ".join(counts), heading, self.params.head()]
