"""Plots. Each takes `ax`, a matplotlib Axes to draw on, and returns its figure."""

from collections.abc import Sequence
from typing import Any

from mixedglm.models.results.estimates import Estimates
from mixedglm.report.plots import effects as effect_plots
from mixedglm.report.plots import residuals as residual_plots


class Plots(Estimates):
    def plot_residuals(self, by: str | None = None, ax: Any = None) -> Any:
        """Residuals against fitted values, or by the levels of the grouping factor `by`, on `ax` if given."""
        return (
            residual_plots.against_fitted(self._fit, ax) if by is None else residual_plots.by_group(self._fit, by, ax)
        )

    def plot_qq(self, ax: Any = None) -> Any:
        """A normal QQ plot of the residuals, on `ax` if given."""
        return residual_plots.residual_qq(self._fit, ax)

    def plot_quantile_residuals(self, nsim: int = 250, seed: Any = None, re: str = "new", ax: Any = None) -> Any:
        """Where each response falls among simulated ones, against the uniform distribution.

        Parameters
        ----------
        nsim, seed, re
            As for `simulate`.
        ax : matplotlib Axes, optional
        """
        return residual_plots.simulated_qq(self._fit, nsim, seed, re, ax)

    def plot_rootogram(self, max_count: int | None = None, ax: Any = None) -> Any:
        """Observed counts up to `max_count`, hanging from those expected given the random effects, on `ax` if given."""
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
        ax : matplotlib Axes, optional
        """
        return effect_plots.caterpillar(self._fit, factor, term, alpha, ax)

    def plot_ranef_qq(self, factor: str | None = None, term: str | None = None, ax: Any = None) -> Any:
        """A normal QQ plot of the random effect `term` of `factor`, by default the first, on `ax` if given."""
        return effect_plots.effect_qq(self._fit, factor, term, ax)

    def plot_ranef_hist(self, factor: str | None = None, term: str | None = None, ax: Any = None) -> Any:
        """A histogram of the random effect `term` of `factor` under its fitted density, on `ax` if given."""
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
        levels : list, optional
            By default up to 30, evenly spread over the levels.
        response : str, optional
            One of several responses; by default the first.
        ax : matplotlib Axes, optional
            Draw up to 8 groups on it, instead of a panel for each.
        """
        return effect_plots.trajectories(self._fit, x, factor, levels, response, ax)

    def plot_profile(self, name: str, alpha: float = 0.05, ax: Any = None) -> Any:
        """The profile of the parameter `name` with its cut-off at the level 1 - `alpha`, on `ax` if given."""
        return self.profile(name).plot(alpha, ax)
