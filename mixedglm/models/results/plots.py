"""Plots. Each takes `ax`, a matplotlib Axes to draw on, and returns its figure."""

from collections.abc import Sequence
from typing import Any

from mixedglm.models.results.estimates import Estimates
from mixedglm.report.plots import effects as effect_plots
from mixedglm.report.plots import residuals as residual_plots


class Plots(Estimates):
    def plot_residuals(self, by: str | None = None, ax: Any = None) -> Any:
        """Residuals against fitted values, or by group.

        Parameters
        ----------
        by : str, optional
            A grouping factor, whose levels then take the place of the fitted values. Beyond 50 levels, each is one
            point that shows the spread of its residuals.
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            If `by` is not a grouping factor, or the fit does not hold its rows.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> figure = fit.plot_residuals(by="Subject")
        """
        return (
            residual_plots.against_fitted(self._fit, ax) if by is None else residual_plots.by_group(self._fit, by, ax)
        )

    def plot_qq(self, ax: Any = None, *, envelope: bool | int = False, seed: Any = 0) -> Any:
        """A normal QQ plot of the residuals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.
        envelope : bool or int
            Add a pointwise 95% envelope, from this many refits to simulated responses; True means 99.
        seed : int or Generator, optional
            Fixes the envelope's draws.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            If the fit does not hold its rows.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> figure = fit.plot_qq()
        """
        return residual_plots.residual_qq(self._fit, envelope, seed, ax)

    def plot_quantile_residuals(
        self, nsim: int = 250, seed: Any = None, re: str = "new", ax: Any = None, *, envelope: bool | int = False
    ) -> Any:
        """Where each response falls among simulated ones, against the uniform distribution.

        Parameters
        ----------
        nsim, seed, re
            As for `simulate`.
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.
        envelope : bool or int
            Add a pointwise 95% envelope, from this many further simulations; True means 99. It allows for the
            dependence of rows in a group, but not for the fitting, so it errs on the wide side.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            As for `simulate`.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> data = mg.datasets.load("cbpp")
        >>> fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial").fit()
        >>> figure = fit.plot_quantile_residuals(seed=1)
        """
        return residual_plots.simulated_qq(self._fit, nsim, seed, re, envelope, ax)

    def plot_rootogram(self, max_count: int | None = None, ax: Any = None) -> Any:
        """Observed counts, hanging from those expected given the random effects.

        Parameters
        ----------
        max_count : int, optional
            The largest count to show.
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            If the response is not a count, or the fit does not hold its rows.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.glmm("y ~ lbase + trt + (1|subject)", mg.datasets.load("epil"), "poisson").fit()
        >>> figure = fit.plot_rootogram(max_count=20)
        """
        return residual_plots.rootogram(self._fit, max_count, ax)

    def plot_caterpillar(
        self, factor: str | None = None, term: str | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """One random effect's predicted values in order, with their limits.

        Parameters
        ----------
        factor, term : str, optional
            The grouping factor and the effect; by default the first.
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
            If the model has no such factor or effect.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> figure = fit.plot_caterpillar(term="Days")
        """
        return effect_plots.caterpillar(self._fit, factor, term, alpha, ax)

    def plot_ranef_qq(
        self,
        factor: str | None = None,
        term: str | None = None,
        ax: Any = None,
        *,
        envelope: bool | int = False,
        seed: Any = 0,
    ) -> Any:
        """A normal QQ plot of one random effect's predicted values.

        Parameters
        ----------
        factor, term : str, optional
            The grouping factor and the effect; by default the first.
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.
        envelope : bool or int
            Add a pointwise 95% envelope, from this many refits to simulated responses; True means 99.
        seed : int or Generator, optional
            Fixes the envelope's draws.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            If the model has no such factor or effect.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> figure = fit.plot_ranef_qq("Subject", "Days")
        """
        return effect_plots.effect_qq(self._fit, factor, term, envelope, seed, ax)

    def plot_ranef_hist(self, factor: str | None = None, term: str | None = None, ax: Any = None) -> Any:
        """A histogram of one random effect's predicted values, under its fitted density.

        Parameters
        ----------
        factor, term : str, optional
            The grouping factor and the effect; by default the first.
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            If the model has no such factor or effect.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> figure = fit.plot_ranef_hist("Subject", "Days")
        """
        return effect_plots.effect_histogram(self._fit, factor, term, ax)

    def plot_trajectories(
        self,
        x: str,
        factor: str | None = None,
        levels: Sequence[Any] | None = None,
        response: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Each group's data with its fitted and the population trajectory.

        Parameters
        ----------
        x : str
            The column on the horizontal axis.
        factor : str, optional
            The grouping factor whose levels are drawn.
        levels : list, optional
            By default up to 30, evenly spread over the levels.
        response : str, optional
            One of several responses; by default the first.
        ax : matplotlib Axes, optional
            Draw up to 8 groups on it, instead of a panel for each.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ValueError
            If the model has no such column, factor, level or response, or the fit does not hold its rows.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> figure = fit.plot_trajectories("Days", levels=[308, 309])
        """
        return effect_plots.trajectories(self._fit, x, factor, levels, response, ax)

    def plot_profile(self, name: str, alpha: float = 0.05, ax: Any = None) -> Any:
        """The profile likelihood of one parameter, with its cut-off.

        Parameters
        ----------
        name : str
            Its name in `params`.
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
            As for `profile`.
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> figure = fit.plot_profile("sd(Intercept|Subject)")
        """
        return self.profile(name).plot(alpha, ax)
