"""What `get_margeff` returns."""

from typing import Any

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.inference.prediction.margin_tests import contrast_effects, effect_covariance, wald_table
from mixedglm.inference.prediction.margins import METHODS, Margins
from mixedglm.report.tables.margins import margins_notes, margins_title
from mixedglm.report.tables.means import ContrastTable, contrast_table, document, limits_note, shown
from mixedglm.report.tables.render import Document


class MarginalEffects:
    """Marginal effects, with the members of statsmodels' `DiscreteMargins`.

    The arrays follow the rows of `summary_frame`. For ``at="all"`` they have a row for each row of the data.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("distance ~ age*Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
    >>> fit.get_margeff().margeff.round(2).tolist()
    [0.66, 2.32]
    """

    def __init__(self, margins: Margins) -> None:
        self._margins = margins
        self._numbers = self._table(0.05)

    def _table(self, alpha: float) -> pd.DataFrame:
        return wald_table(self._margins.fit, self._margins.values, self._margins.gradient, alpha)

    def _array(self, name: str) -> Array:
        values = self._numbers[name].to_numpy(copy=True)
        return values.reshape(len(self._margins.groups), -1) if self._margins.options.at == "all" else values

    @property
    def margeff(self) -> Array:
        """The effects; NaN for one that the design does not determine."""
        return self._array("estimate")

    @property
    def margeff_se(self) -> Array:
        """Their standard errors, by the delta method in all parameters."""
        return self._array("se")

    @property
    def margeff_cov(self) -> Array:
        """Their covariance. It is refused for ``at="all"``."""
        if self._margins.options.at == "all":
            raise ValueError("margeff_cov needs averaged effects, not those of at='all'.")
        return effect_covariance(self._margins)

    @property
    def margeff_options(self) -> dict[str, str]:
        """The `method` and `at` that were asked for."""
        return {"method": self._margins.options.method, "at": self._margins.options.at}

    @property
    def tvalues(self) -> Array:
        """Each effect over its standard error."""
        return self._array("statistic")

    @property
    def df(self) -> Array:
        """The degrees of freedom of each test; infinite for a z test."""
        return self._array("df")

    @property
    def pvalues(self) -> Array:
        """Two-sided p-values."""
        return self._array("pvalue")

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Confidence limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ndarray
            The lower and the upper limit for each row of `summary_frame`.

        Raises
        ------
        ValueError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.get_margeff().conf_int().round(1).tolist()
        [[7.2, 13.7]]
        """
        return self._table(alpha)[["lower", "upper"]].to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their errors, tests and limits, under statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each effect. Groups and several responses are outer levels of the index. Where the fit has
            degrees of freedom, the tests' columns say t for z.

        Raises
        ------
        ValueError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age*Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.get_margeff().summary_frame().iloc[:, :2].round(2)
                     dy/dx  Std. Err.
        age           0.66       0.06
        Sex[T.Male]   2.32       0.76
        """
        table, labels = self._table(alpha), self._margins.labels
        test = "t" if np.isfinite(table.pop("df")).any() else "z"
        # The last name is spelt as statsmodels spells it.
        names = [METHODS[self._margins.options.method], "Std. Err.", test, f"Pr(>|{test}|)"]
        index = pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(self._margins.names)
        return pd.DataFrame(table.to_numpy(), index, [*names, "Conf. Int. Low", "Cont. Int. Hi."])

    def _parts(self, alpha: float) -> tuple[pd.DataFrame, str, list[str]]:
        table = pd.concat([self._margins.labels, _without_infinite_df(self._table(alpha))], axis=1)
        title = margins_title(self._margins)
        return table, title[0].upper() + title[1:], [*margins_notes(self._margins), limits_note(alpha)]

    def summary(self, alpha: float = 0.05) -> Document:
        """The table, with notes on what was averaged and how each variable changes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Document
            It has `as_text`, `as_html`, `as_latex`, `as_csv` and `as_markdown`.

        Raises
        ------
        ValueError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.get_margeff().summary().title
        'Marginal effects on Reaction: dy/dx'
        """
        return document(*self._parts(alpha))

    def contrast(
        self,
        method: Any = "pairwise",
        across: str | None = None,
        *,
        control: Any = None,
        reverse: bool = False,
        adjust: str = "none",
        alpha: float = 0.05,
    ) -> ContrastTable:
        """Differences between the effects.

        Parameters
        ----------
        method : {"pairwise", "control", "consecutive", "poly"}, dict or array_like
            A family of contrasts, or rows of weights, which a dict names.
        across : {"groups", "effects", "responses"}, optional
            What to compare, within each combination of the other two. By default the groups of `by`, and without
            those the effects.
        control : optional
            The group or effect that "control" compares with; by default the first.
        reverse : bool
            Subtract the other way.
        adjust : {"none", "holm", "bonferroni", "mvt"}
            The adjustment of p-values and limits, within each family.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        ContrastTable
            A DataFrame with a row for each contrast.

        Raises
        ------
        ValueError
            If there are not two things to compare, or the weights do not fit them.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age*Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.get_margeff(variables="age", by="Sex").contrast()[["contrast", "estimate", "se"]].round(2)
                contrast  estimate    se
        0  Female - Male      -0.3  0.12
        """
        table = contrast_effects(self._margins, method, across, control, reverse, adjust, alpha)
        notes = [*margins_notes(self._margins), limits_note(alpha), f"Adjustment for multiple tests: {adjust}."]
        return contrast_table(table, f"Contrasts of {margins_title(self._margins)}", notes, adjust=adjust)

    def __repr__(self) -> str:
        return shown(*self._parts(0.05)).as_text()

    def _repr_html_(self) -> str:
        return shown(*self._parts(0.05)).as_html()


def _without_infinite_df(table: pd.DataFrame) -> pd.DataFrame:
    return table if np.isfinite(table["df"]).any() else table.drop(columns="df")
