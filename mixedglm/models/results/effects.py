"""Marginal effects, and plots of effects and coefficients."""

from collections.abc import Mapping, Sequence
from typing import Any

from mixedglm._checks import flag, significance
from mixedglm.inference.prediction.curves import Curves
from mixedglm.inference.prediction.margins import Margins, Options
from mixedglm.models.results.estimates import Estimates
from mixedglm.models.results.marginal_effects import MarginalEffects
from mixedglm.report.plots.coefficients import forest
from mixedglm.report.plots.curves import plot_curves


class Effects(Estimates):
    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[Any, Any] | None = None,
        dummy: bool = False,
        count: bool = False,
        *,
        variables: str | Sequence[str] | None = None,
        by: Any = None,
        new: Any = None,
    ) -> MarginalEffects:
        """Each variable's effect on the marginal mean, which is that of ``predict(re="marginal")``.

        A variable is followed through interactions, transforms, random slopes and the zero part. A covariate gets a
        derivative, and a factor the change from its reference level to each other level.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            Average the rows' effects; take the effect at the variables' means, medians or zeros; or give each row's.
            In the three middle cases a factor is at its shares, its commonest level or its reference level.
        method : {"dydx", "eyex", "dyex", "eydx"}
            An "e" takes the logarithm of the mean, y, or of the variable, x. Factors have no logarithm.
        atexog : dict, optional
            For some variables, one value or a value for each row, in place of the data's. A variable that is itself
            a column of the fixed effects may be given by that column's number.
        dummy : bool
            For a covariate of zeros and ones, take the change from 0 to 1.
        count : bool
            For a covariate of counts, take half the change from x - 1 to x + 1.
        variables : str or list of str, optional
            Whose effects to give; by default all variables of the fixed effects.
        by : str, array_like or list of them, optional
            Average within these groups of rows: columns of the model, or a label for each row.
        new : table, optional
            The rows to average over, with equal weights. By default the fitted rows, which in a generalized model
            count by their trials and weights.

        Returns
        -------
        MarginalEffects
            With `margeff`, `margeff_se`, `summary()`, `summary_frame()` and `contrast()`.

        Raises
        ------
        ValueError
            If a name is unknown, the fit holds no rows and `new` is not given, a term has no derivative, or the
            marginal mean does not exist, as under the inverse link.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.glmm("count ~ mined + (1|site)", mg.datasets.load("salamanders"), "poisson", zi="mined").fit()
        >>> fit.get_margeff().summary_frame().iloc[:, :2].round(1)
                      dy/dx  Std. Err.
        mined[T.yes]   -2.0        0.2
        """
        at, method = (own.lower() if isinstance(own, str) else own for own in (at, method))
        chosen = None if variables is None else [variables] if isinstance(variables, str) else list(variables)
        return MarginalEffects(Margins(self._fit, Options(at, method, atexog, dummy, count), chosen, by, new))

    def plot_effect(
        self,
        x: str,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        re: bool | str = "marginal",
        response: str | None = None,
        data: bool = True,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """The mean of the response along one variable, with pointwise confidence limits and the data.

        Other covariates, offsets and exposures are at their means. Other factors are averaged over, as often as their
        levels occur.

        Parameters
        ----------
        x : str
            The variable on the horizontal axis: a covariate or a factor.
        by : str, optional
            A variable with a curve for each of its levels, or for a covariate at each of its quartiles.
        at : dict, optional
            The values to draw for `x` and `by`, and one value for any other variable.
        re : {"marginal", False}
            Integrate over the random effects, or set them to zero.
        response : str, optional
            Which of several responses; by default the first.
        data : bool
            Draw the observations: at most 3,000 of them, and binary ones as proportions in bins.
        alpha : float
            One minus the confidence level.
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            If a name is not a variable of the fixed effects, `by` has more than 10 levels, or the fit does not hold
            its rows.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age*Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> figure = fit.plot_effect("age", by="Sex")
        """
        if re is not False and not (isinstance(re, str) and re == "marginal"):
            raise ValueError(f"re must be 'marginal' or False, not {re!r}. For each group, use plot_trajectories.")
        if not isinstance(at, Mapping | None):
            raise ValueError("at must be a dict from the names of variables to their values.")
        curves = Curves(self._fit, x, by, at or {})
        return plot_curves(curves, bool(re), response, flag("data", data), significance(alpha), ax)

    def plot_coefficients(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """The estimates with their Wald limits. One without limits, as when it is held, has a hollow mark.

        Parameters
        ----------
        terms : str or list of str, optional
            Names in `params`, or terms for all their coefficients. By default every coefficient but the intercepts.
        exponentiate : bool
            Draw ratios, on a logarithmic axis.
        alpha : float
            One minus the confidence level.
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            If a term is unknown, or the link gives no ratios to `exponentiate`.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.glmm("count ~ spp + mined + (1|site)", mg.datasets.load("salamanders"), "poisson").fit()
        >>> figure = fit.plot_coefficients(exponentiate=True)
        """
        return forest([self._fit], [""], terms, exponentiate, alpha, ax)
