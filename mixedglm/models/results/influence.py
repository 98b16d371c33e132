"""`get_influence`, and what it returns."""

from typing import Any

import pandas as pd

from mixedglm._checks import flag, one_of
from mixedglm.inference.diagnostics.influence import Deletions, deletions
from mixedglm.models.results.estimates import Estimates
from mixedglm.report.plots.influence import plot_influence
from mixedglm.report.tables.influence import most_influential


class Influence:
    """How the estimates change without each row or level. It prints the most influential ones.

    A change is the estimate minus the estimate without that row or level. It is measured against the model's own
    covariance, whatever the fit's `cov_type` and `ddf`.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> influence = fit.get_influence(by="Subject")
    >>> influence.dfbeta["Days"].head(3).round(2).tolist()
    [0.66, -0.48, -0.26]
    """

    def __init__(self, found: Deletions) -> None:
        self._found = found

    @property
    def method(self) -> str:
        """How the changes were found: "refit" or "one-step"."""
        return self._found.method

    @property
    def hat_matrix_diag(self) -> pd.Series:
        """Each row's leverage, through the fixed and the random effects. A level has the sum over its rows."""
        return self._found.leverage.copy()

    @property
    def cooks_distance(self) -> pd.Series:
        """The squared Mahalanobis length of `dfbeta`, over the number of free fixed effects."""
        return self._found.cooks_distance.copy()

    @property
    def dfbeta(self) -> pd.DataFrame:
        """The change in each fixed effect."""
        return self._found.changes.iloc[:, : self._found.dfbetas.shape[1]].copy()

    @property
    def dfbetas(self) -> pd.DataFrame:
        """`dfbeta` over the standard errors of the refit or, in one step, of the fit."""
        return self._found.dfbetas.copy()

    @property
    def d_params(self) -> pd.DataFrame:
        """The change in every member of `params`, the standard deviations and correlations among them."""
        return self._found.changes.copy()

    @property
    def failed(self) -> pd.Index:
        """The rows or levels without which the model has no estimate. Their changes are NaN."""
        return self._found.failed

    def summary_frame(self) -> pd.DataFrame:
        """The measures side by side.

        Returns
        -------
        DataFrame
            `cooks_d`, `hat_diag` and for levels `nobs`; the DFBETAS of each fixed effect as ``dfb_<name>``; and the
            change in each other parameter as ``d_<name>``.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> list(fit.get_influence().summary_frame())
        ['cooks_d', 'hat_diag', 'dfb_Intercept', 'dfb_Days', 'd_sd(Intercept|Subject)', 'd_sigma']
        """
        found = self._found
        parts: list[Any] = [found.cooks_distance, found.leverage, *[found.sizes] * (found.by is not None)]
        parts += [found.dfbetas.add_prefix("dfb_"), found.changes.iloc[:, found.dfbetas.shape[1] :].add_prefix("d_")]
        return pd.concat(parts, axis=1)

    def plot(self, which: str = "cooks_d", ax: Any = None) -> Any:
        """Plot one measure. Up to 50 rows or levels are all named, and of more the five largest.

        Parameters
        ----------
        which : str
            "cooks_d", "hat_diag", or a parameter's name: the DFBETAS of a fixed effect, or the change in any other.
            The columns of `summary_frame` serve too.
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            If there is no such measure, or it is NaN throughout.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.get_influence(by="Subject").plot("Days").axes[0].get_xlabel()
        'DFBETAS of Days'
        """
        found = self._found
        measures = {"cooks_d": (found.cooks_distance, "Cook's distance"), "hat_diag": (found.leverage, "Leverage")}
        columns = {}
        for name in found.changes:
            if name in found.dfbetas:
                columns[f"dfb_{name}"] = measure = found.dfbetas[name], f"DFBETAS of {name}"
            else:
                columns[f"d_{name}"] = measure = found.changes[name], f"Change in {name}"
            measures.setdefault(name, measure)
        if not (isinstance(which, str) and which in columns):
            one_of("which", which, measures)
        values, label = (columns | measures)[which]
        return plot_influence(found, values, label, ax)

    def __repr__(self) -> str:
        return most_influential(self._found).as_text()

    def _repr_html_(self) -> str:
        return most_influential(self._found).as_html()


class InfluenceMeasures(Estimates):
    def get_influence(
        self,
        by: str | None = None,
        *,
        method: str | None = None,
        only: Any = None,
        n_jobs: int | None = None,
        progress: bool = True,
    ) -> Influence:
        """Leverage, Cook's distance and the change in every parameter, without each row or each level.

        Parameters
        ----------
        by : str, optional
            A grouping factor or a column of the data, whose levels are left out in turn. By default the rows are.
        method : {"refit", "one-step"}, optional
            Fit again from these estimates, which is the default for levels; or approximate all the changes at once,
            which is the default for rows and suits large data.
        only : list, optional
            The labels of the rows or levels to leave out, one at a time. By default all.
        n_jobs : int, optional
            joblib workers for the refits. The result does not depend on their number.
        progress : bool
            Show a progress bar in a terminal or notebook once the refits have taken a few seconds.

        Returns
        -------
        Influence
            The measures, with `summary_frame` and `plot`.

        Raises
        ------
        ValueError
            If the fit does not hold its rows, `by` or a label is unknown, or one step is asked for levels that another
            factor crosses or contains.

        Warns
        -----
        InferenceWarning
            If the model has no estimate without some row or level, or if levels are too few or too large for one step.
        ConvergenceWarning
            If the fit itself did not converge.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> fit.get_influence().hat_matrix_diag.head(2).round(3).tolist()
        [0.229, 0.17]
        >>> fit.get_influence(by="Subject").cooks_distance.nlargest(2).round(2).tolist()
        [0.15, 0.13]
        """
        return Influence(deletions(self._fit, by, method, only, n_jobs, flag("progress", progress), self.model._source))
