"""Profile likelihoods."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixedglm._checks import significance
from mixedglm._display import Displayed
from mixedglm._plotting import BLUE, GREY, ORANGE, axes_for, finish
from mixedglm._warnings import ConvergenceWarning, warn
from mixedglm.covariance.effects.base import Structure
from mixedglm.fitting.fit import Fit
from mixedglm.inference.profile.curve import Knot, ProfileSide

# How far the table goes, as the root of the likelihood ratio: past the 99% limits.
_REACH = 2.8


class Profile(Displayed):
    """The likelihood of one parameter, maximised over the others.

    Attributes
    ----------
    name : str
        The parameter.
    criterion : str
        "REML" for a variance parameter of a REML fit, otherwise "ML"; followed by "with prior" where the
        profile is of the posterior density.
    estimate : float
        The value that maximises that criterion.
    status : tuple of str
        For the two limits of the last `conf_int`: "found", "boundary", "unbounded" or "failed".

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> profile = fit.profile("sigma")
    >>> round(profile.estimate, 1), list(profile.table.columns[:3])
    (31.0, ['value', 'zeta', 'llf'])
    """

    def __init__(self, fit: Fit, at: int) -> None:
        fit.require_likelihood("A profile")
        if fit.is_given[at]:
            raise ValueError(f"{fit.names[at]} is held fixed, so it has no profile.")
        self._fit = fit = fit.by_ml if fit.parameters[at].kind == "mean" else fit
        self._at, self.name, self.estimate = at, fit.names[at], float(fit.values[at])
        self.criterion = ("REML" if fit.settings.reml else "ML") + (" with prior" if fit.settings.has_prior else "")
        self.status: tuple[str, ...] = ()
        self._sides = [ProfileSide(fit, at, side) for side in (-1, 1)]

    def _plateau(self, cutoff: float) -> Knot | None:
        """A correlation can be anything where one of its standard deviations is zero. This is the best such point
        within `cutoff`, and the correlation's profile never rises above it."""
        scale = self._sides[0].scale
        if self._fit.parameters[self._at].kind != "cor" or not isinstance(scale.block, Structure):
            return None
        behind = [scale.part.start + at for at in scale.block.deviations_behind(scale.inner)]
        behind = [at for at in behind if not self._fit.is_given[at]]
        sides = [ProfileSide(self._fit, at, -1) for at in behind]
        reaching = [side for side in sides if side.crossing(cutoff)[1] == "boundary"]
        ends = [max(side.knots, key=lambda knot: knot.distance) for side in reaching]
        return min(ends, key=lambda knot: knot.zeta, default=None)

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The lower and upper limits.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        tuple of float
            The two limits. Where the profile stays under the cut-off, a limit is the end of the parameter's range.

        Raises
        ------
        ValueError
            If `alpha` is not between 0 and 1.

        Warns
        -----
        ConvergenceWarning
            If a limit is not found, or the profile finds a higher likelihood than the fit's.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> [round(float(limit), 1) for limit in fit.profile("sigma").conf_int()]
        [27.9, 34.7]
        """
        cutoff = float(ndtri(1 - significance(alpha) / 2))
        parameter = self._fit.parameters[self._at]
        ends = (parameter.lower, parameter.upper)
        if self._plateau(cutoff) is not None:
            self.status = ("boundary", "boundary")
            return ends
        crossings = [side.crossing(cutoff) for side in self._sides]
        self.status = tuple(status for _, status in crossings)
        for word, status in zip(("lower", "upper"), self.status):
            if status in ("unbounded", "failed"):
                reason = "the profile never reaches the cut-off" if status == "unbounded" else "the search failed"
                warn(f"The {word} profile limit of {self.name} was not found: {reason}.", ConvergenceWarning)
        gain = max(side.gain for side in self._sides)
        if gain > 1e-3:
            warn(f"Profiling {self.name} found a log-likelihood {gain:.3g} above the fit's.", ConvergenceWarning)
        lower, upper = (
            end if status in ("boundary", "unbounded") else side.value(distance)
            for end, side, (distance, status) in zip(ends, self._sides, crossings)
        )
        return lower, upper

    @cached_property
    def table(self) -> pd.DataFrame:
        """Points of the profile: the parameter's `value`, the signed root `zeta`, `llf`, and the other parameters."""
        fit = self._fit
        plateau = self._plateau(_REACH)
        rows = []
        for side in self._sides:
            side.fill(_REACH)
            # Both sides start at the estimate, which the table has once.
            knots = side.knots[1:] if side.side > 0 else side.knots[:]
            if plateau is not None and max(knot.zeta for knot in side.knots) > plateau.zeta:
                knots = [k if k.zeta <= plateau.zeta else plateau._replace(distance=k.distance) for k in knots]
                knots.append(plateau._replace(distance=side.room))
            for knot in knots:
                values = fit.likelihood.layout.report(knot.x)
                if plateau is not None and knot.x is plateau.x:
                    values[self._at] = side.value(knot.distance)
                llf = fit.llf - knot.zeta**2 / 2
                if fit.settings.has_prior:
                    llf = -fit.likelihood.objective.evaluate(knot.x).value
                rows.append([values[self._at], side.side * knot.zeta + 0.0, llf, *values])
        table = pd.DataFrame(rows, columns=["value", "zeta", "llf", *fit.names])
        table = table.iloc[np.argsort(table.iloc[:, 0].to_numpy())].reset_index(drop=True)
        table.attrs["criterion"] = self.criterion
        return table

    def plot(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the profile with its cut-off.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the cut-off.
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
        >>> figure = fit.profile("sigma").plot()
        """
        limits = self.conf_int(alpha)
        ax = axes_for(ax)
        cutoff = ndtri(1 - alpha / 2) ** 2
        value, zeta = self.table.to_numpy()[:, :2].T
        ax.plot(value[np.abs(zeta) < 4], zeta[np.abs(zeta) < 4] ** 2, color=BLUE, marker="o", markersize=3)
        ax.axhline(cutoff, color=ORANGE, linestyle="--", label=f"{1 - alpha:.0%} cut-off")
        ax.vlines([limit for limit in limits if np.isfinite(limit)], 0, cutoff, color=GREY, linestyle=":")
        ax.set_ylim(bottom=0)
        return finish(ax, self.name, f"likelihood ratio statistic ({self.criterion})")

    def _display(self) -> list[str | pd.DataFrame]:
        return [f"<Profile of {self.name} on the {self.criterion} criterion, at {self.estimate:.6g}>"]
