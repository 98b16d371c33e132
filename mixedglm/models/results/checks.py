"""Checks of a model through its residuals."""

from typing import Any

import pandas as pd

from mixedglm.inference.diagnostics import patterns
from mixedglm.inference.diagnostics.residual_tests import residual_tests
from mixedglm.inference.diagnostics.residuals import quantile_residuals
from mixedglm.models.results.estimates import Estimates
from mixedglm.report.plots import checks as check_plots
from mixedglm.report.tables.checks import pattern_document, tests_table


class ResidualPattern:
    """Binned residuals, an autocorrelation or a variogram, with the limits of a right model.

    Attributes
    ----------
    table : DataFrame
        A row for each bin, lag or distance, with its `count` of rows or pairs and its `estimate`. Under a right model
        an estimate lies between `lower` and `upper` at least about 95 times in 100.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> fit.residual_autocorrelation("Days").table.columns.tolist()
    ['lag', 'count', 'estimate', 'lower', 'upper']
    """

    def __init__(self, pattern: patterns.Pattern) -> None:
        self._pattern, self.table = pattern, pattern.table

    def plot(self, ax: Any = None) -> Any:
        """The estimates over their limits, with those outside marked.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> figure = fit.variogram("Days").plot()
        """
        return check_plots.pattern(self._pattern, ax)

    def __repr__(self) -> str:
        return pattern_document(self._pattern).as_text()

    def _repr_html_(self) -> str:
        return pattern_document(self._pattern).as_html()


class Checks(Estimates):
    def quantile_residuals(self, seed: Any = 0) -> Any:
        """Each response's place in its fitted distribution: uniform and independent if the model is right.

        The distribution is that given one draw of the random effects from their distribution given the data. Ties, as
        of counts, are broken at random, and correlated residuals are whitened first.

        Parameters
        ----------
        seed : int or Generator, optional
            Fixes the random draws. With None they differ at each call.

        Returns
        -------
        Series
            Values between 0 and 1, labelled by row; for several responses, a DataFrame.

        Raises
        ------
        ValueError
            If the fit has no likelihood, no rows or a residual variance of zero.

        Warns
        -----
        InferenceWarning
            If weights multiply the log-likelihood.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.glmm("y ~ lbase + trt + (1|subject)", mg.datasets.load("epil"), "nbinom2").fit()
        >>> round(float(fit.quantile_residuals(seed=1).mean()), 1)
        0.5
        """
        return self._fit.rows("quantile_residuals").labelled(quantile_residuals(self._fit, seed))

    def residual_tests(self, seed: Any = 0) -> pd.DataFrame:
        """Tests of uniformity, dispersion, zeros, curvature and spread, as far as the model has them.

        They need no refits, and err on the side of the model. Beyond 50,000 rows they use a random sample of that size.

        Parameters
        ----------
        seed : int or Generator, optional
            Fixes the random draws. The default is the one that `diagnose` uses.

        Returns
        -------
        DataFrame
            A row for each test, with `estimate`, `expected` and `pvalue`. It prints with what each estimate is.

        Raises
        ------
        ValueError
            As for `quantile_residuals`, and if weights multiply the log-likelihood.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.glmm("y ~ lbase + trt + (1|subject)", mg.datasets.load("epil"), "poisson").fit()
        >>> bool(fit.residual_tests().loc["dispersion", "pvalue"] < 0.001)
        True
        """
        return tests_table(self._fit, residual_tests(self._fit, seed))

    def binned_residuals(self, x: Any = None, bins: int | None = None, seed: Any = 0) -> ResidualPattern:
        """The mean of response less fitted value in bins, which shows what single binary residuals cannot.

        Parameters
        ----------
        x : str or array-like, optional
            What to bin: a column of the model, or a value for each row. By default the fitted values.
        bins : int, optional
            The most bins, of about equal counts; by default the root of the number of rows, up to 50.
        seed : int or Generator, optional
            Fixes the draw of the random effects.

        Returns
        -------
        ResidualPattern
            It has `table` and `plot`.

        Raises
        ------
        ValueError
            If `x` is unknown or has missing values, or the fit has no rows or a residual variance of zero.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("cbpp")
        >>> fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial").fit()
        >>> fit.binned_residuals("period").table["count"].tolist()
        [15, 14, 14, 13]
        """
        return ResidualPattern(patterns.binned_residuals(self._fit, x, bins, seed))

    def residual_autocorrelation(
        self, time: Any = None, by: Any = None, lags: int = 10, seed: Any = 0
    ) -> ResidualPattern:
        """The correlation that the model leaves between residuals some rows apart in one group.

        Parameters
        ----------
        time : str or array-like, optional
            What orders the rows; by default their order in the data. A lag counts rows, so for uneven times use
            `variogram`.
        by : str, array-like or False, optional
            The groups. By default those of the residual correlation, or else the factor with most levels. False takes
            all rows as one series.
        lags : int
            The largest lag, as far as the groups reach.
        seed : int or Generator, optional
            Fixes the random draws.

        Returns
        -------
        ResidualPattern
            It has `table` and `plot`.

        Raises
        ------
        ValueError
            If a time is text or repeats in a group, no group has two rows, or as for `binned_residuals`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.residual_autocorrelation("Days", lags=1).table["estimate"].round(1).tolist()
        [0.5]
        """
        return ResidualPattern(patterns.autocorrelation(self._fit, time, by, lags, seed))

    def variogram(self, *coordinates: Any, by: Any = None, bins: int = 15, seed: Any = 0) -> ResidualPattern:
        """Half the mean squared difference of standardised residuals, by distance. It is 1 if they are independent.

        Parameters
        ----------
        *coordinates : str or array-like
            A time or the axes of space, each a column of the model or a value for each row. Dates count in days.
        by : str, array-like or False, optional
            The groups within which rows are paired, as for `residual_autocorrelation`. Of more than 500,000 pairs, a
            random sample is used.
        bins : int
            The most classes of distance, with about equal numbers of pairs.
        seed : int or Generator, optional
            Fixes the random draws.

        Returns
        -------
        ResidualPattern
            It has `table` and `plot`.

        Raises
        ------
        ValueError
            If a coordinate is not numeric, no group has two rows, or as for `binned_residuals`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.variogram("Days").table["count"].head(3).tolist()
        [162, 144, 126]
        """
        return ResidualPattern(patterns.variogram(self._fit, coordinates, by, bins, seed))

    def plot_residuals_against(self, x: Any, seed: Any = 0, ax: Any = None) -> Any:
        """Quantile residuals, on the normal scale, against any variable.

        Parameters
        ----------
        x : str or array-like
            A column of the model, or a value for each row. Labels give a box for each level.
        seed : int or Generator, optional
            Fixes the random draws.
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            As for `binned_residuals`.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("sleepstudy")
        >>> figure = mg.lmm("Reaction ~ 1 + (1|Subject)", data).fit().plot_residuals_against(data["Days"])
        """
        return check_plots.against(self._fit, x, seed, ax)

    def plot_diagnostics(self, seed: Any = 0, axes: Any = None) -> Any:
        """Four checks in one figure, chosen to suit the family.

        They are a QQ plot of the quantile residuals; those against fitted values; a rootogram for counts, binned
        residuals for successes or else the residuals' spread; and a QQ plot of the random effects, or without any the
        residuals in the order of the rows.

        Parameters
        ----------
        seed : int or Generator, optional
            Fixes the random draws.
        axes : four matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            If the fit has no rows or a residual variance of zero.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.glmm("y ~ lbase + trt + (1|subject)", mg.datasets.load("epil"), "poisson").fit()
        >>> figure = fit.plot_diagnostics()
        """
        return check_plots.panel(self._fit, seed, axes)
