"""Likelihood-ratio tests, with the chi-bar-square mixture where the null lies on a boundary."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mixedglm._checks import count
from mixedglm._display import Displayed
from mixedglm._plotting import BLUE, GREY, ORANGE, axes_for, finish
from mixedglm._types import Array
from mixedglm._warnings import ConvergenceWarning, InferenceWarning, warn
from mixedglm.fitting.fit import Fit
from mixedglm.formula.design import Design
from mixedglm.inference.hypotheses.nesting import (
    NotNested,
    check_same_data,
    designs_to_compare,
    difference,
    free_design,
    same_fixed_effects,
)
from mixedglm.inference.resampling.bootstrap import report_failures
from mixedglm.inference.resampling.replicates import Draws, chunk_size, refit_all, stream_size
from mixedglm.inference.resampling.simulate import draw_responses, warn_of_weights

REFITTED = "REML criteria are not comparable between these fits, so they were refitted by ML."


@dataclass(repr=False)
class LRTest(Displayed):
    """A likelihood-ratio test.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
        The difference in the number of parameters.
    mixture : dict
        The weight of each chi-square in the null distribution, by its degrees of freedom.
    criterion : str
        "ML" or "REML".
    notes : list of str
        What was refitted, and what to beware of.
    null_draws : ndarray
        The simulated statistics, NaN where a refit failed; empty without `nsim`.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("orthodont")
    >>> small = mg.lmm("distance ~ age + (1|Subject)", data).fit()
    >>> large = mg.lmm("distance ~ age + (age|Subject)", data).fit()
    >>> test = mg.lrtest(small, large)
    >>> round(test.pvalue, 3), round(test.pvalue_chi2, 3)
    (0.075, 0.113)
    """

    statistic: float
    df: int
    mixture: dict[int, float]
    criterion: str
    notes: list[str] = field(default_factory=list)
    null_draws: Array = field(default_factory=lambda: np.empty(0))

    def _tail(self, statistic: Any) -> Any:
        return sum(w * (stats.chi2.sf(statistic, df) if df else statistic <= 0) for df, w in self.mixture.items())

    @property
    def pvalue(self) -> float:
        """From the mixture."""
        return float(self._tail(self.statistic))

    @property
    def pvalue_chi2(self) -> float:
        """From the plain chi-square, which is conservative on a boundary."""
        return float(stats.chi2.sf(self.statistic, self.df))

    @property
    def failed(self) -> int:
        """How many simulated refits failed."""
        return int(np.isnan(self.null_draws).sum())

    @property
    def pvalue_sim(self) -> float:
        """The share of simulated statistics, and the observed one, that are at least as large; NaN without `nsim`."""
        good = len(self.null_draws) - self.failed
        return float((1 + np.sum(self.null_draws >= self.statistic - 1e-7)) / (1 + good)) if good else np.nan

    @property
    def _reference(self) -> str:
        return " + ".join(f"{'' if weight == 1 else '1/2 '}chi2({df})" for df, weight in self.mixture.items())

    def plot(self, ax: Any = None) -> Any:
        """Plot the null distribution's upper tail, simulated and by the mixture.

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
        >>> data = mg.datasets.load("orthodont")
        >>> small = mg.lmm("distance ~ age + (1|Subject)", data).fit()
        >>> large = mg.lmm("distance ~ age + (age|Subject)", data).fit()
        >>> figure = mg.lrtest(small, large, nsim=20, seed=1).plot()
        """
        ax, draws = axes_for(ax), np.sort(self.null_draws[np.isfinite(self.null_draws)])
        end = stats.chi2.isf(1e-3, self.df)
        grid = np.linspace(1e-9, end, 300)
        if len(draws):
            ax.step(
                draws, 1 - np.arange(len(draws)) / len(draws), color=BLUE, label=f"simulated ({len(draws):,} draws)"
            )
        ax.plot(grid, self._tail(grid), color=ORANGE, label=self._reference)
        if len(self.mixture) > 1:
            ax.plot(grid, stats.chi2.sf(grid, self.df), color=GREY, linestyle=":", label=f"chi2({self.df})")
        ax.axvline(self.statistic, color="black", linewidth=1, label=f"observed, {self.statistic:.3g}")
        ax.set(yscale="log", xlim=(0, end), ylim=(5e-4, 1.1))
        return finish(ax, "likelihood ratio statistic", "probability of a larger value under the null")

    def _display(self) -> list[str | pd.DataFrame]:
        lines = [f"Likelihood ratio ({self.criterion}) = {self.statistic:.4f}, df = {self.df}"]
        lines.append(f"p = {self.pvalue:.4g} from {self._reference}")
        if len(self.null_draws):
            lines.append(f"p = {self.pvalue_sim:.4g} from {len(self.null_draws)} simulations, {self.failed} failed")
        return [*lines, *self.notes]


def comparable(fits: Sequence[Fit]) -> tuple[list[Fit], bool]:
    """The fits on one likelihood scale, and whether that took a refit by ML."""
    designs = designs_to_compare(fits)
    for fit, design in zip(fits, designs):
        fit.require_maximum("A likelihood comparison")
        check_same_data(designs[0], design)
    weighted = any(design.weights is not None and np.any(design.weights != 1) for design in designs)
    if weighted and len({fit.kind.has_gaussian_errors for fit in fits}) > 1:
        raise ValueError(
            "The weights of lmm divide a row's variance and those of glmm multiply its log-likelihood, so the "
            "likelihoods cannot be compared. Fit both models with the same function."
        )
    restricted = all(fit.settings.reml for fit in fits) and len({fit.kind for fit in fits}) == 1
    free = [free_design(design, fit.settings.constraints) for fit, design in zip(fits, designs)]
    keep = restricted and all(same_fixed_effects(free[0], design) for design in free)
    chosen = [fit if keep else fit.by_ml for fit in fits]
    if fits[0].is_partitioned:
        chosen = [_standing_on(design, fit) for fit, design in zip(chosen, designs)]
    return chosen, not keep and any(fit.settings.reml for fit in fits)


def _standing_on(design: Design, fit: Fit) -> Fit:
    other = replace(fit, design=design)
    other.likelihood = fit.likelihood
    return other


def _ratio(small: Fit, large: Fit) -> float:
    statistic = 2 * (large.llf - small.llf)
    return statistic if statistic > 1e-7 else 0.0


def _null_ratios(small: Fit, large: Fit, responses: Array) -> list[float]:
    return [
        _ratio(a, b) if a and b else np.nan for a, b in zip(refit_all(small, responses), refit_all(large, responses))
    ]


def nested_test(small: Fit, large: Fit) -> LRTest:
    """For fits that are already comparable."""
    found, df = difference(small, large), large.estimated - small.estimated
    if df < 1:
        raise NotNested(f"the second has {large.estimated} parameters and the first {small.estimated}")
    test = LRTest(_ratio(small, large), df, {df: 1.0}, "REML" if large.settings.reml else "ML")
    if len(found.simple) == 1 and not found.awkward:
        test.mixture = {df - 1: 0.5, df: 0.5}
    elif found.simple or found.awkward:
        test.notes.append(
            f"No simple mixture holds for adding {' and '.join(found.simple + found.awkward)}, so the p-value is the "
            "conservative chi-square one. Pass nsim to simulate the null."
        )
    integrated = [fit.settings for fit in (small, large) if fit.spec.random and not fit.kind.is_linear]
    if len({(settings.approx, settings.nagq) for settings in integrated}) > 1:
        test.notes.append(
            "The fits approximate their integrals differently, and the statistic includes that difference."
        )
        warn(test.notes[-1], InferenceWarning)
    error = 2 * np.hypot(small.monte_carlo_error.llf, large.monte_carlo_error.llf)
    if error:
        test.notes.append(f"The iterative solver leaves a Monte Carlo error of up to {error:.2g} in the statistic.")
        # Twice the error could move the statistic by a tenth, or a small one by more than the p-value can bear.
        if error > max(0.05 * test.statistic, 0.2):
            warn(f"{test.notes[-1]} Fit with solver='exact'.", InferenceWarning)
    if large.llf < small.llf - 1e-4 - 2 * error - 1e-3 * bool(error) or not (small.converged and large.converged):
        test.notes.append("A fit did not reach its maximum, so the test is unreliable.")
        warn(test.notes[-1], ConvergenceWarning)
    return test


def lrtest(small: Fit, large: Fit, nsim: int, seed: Any, n_jobs: Any) -> LRTest:
    if count("nsim", nsim, 0):
        small.rows("Simulating the null")
    null = small
    (small, large), refitted = comparable([small, large])
    test = nested_test(small, large)
    if refitted:
        test.notes.insert(0, REFITTED)
    if nsim:
        warn_of_weights(small)
        sizes = min(stream_size(small), stream_size(large)), min(chunk_size(small), chunk_size(large))
        # Responses come from the smaller fit as it was given: ML's variances are too small, and make the test liberal.
        draws = Draws(partial(draw_responses, null), *sizes)
        test.null_draws = np.array(draws.run(partial(_null_ratios, small, large), nsim, seed, n_jobs))
        report_failures(test.failed, nsim, "simulations")
    return test


def criteria(fit: Fit) -> tuple[float, float]:
    """AIC and BIC."""
    return -2 * fit.llf + 2 * fit.estimated, -2 * fit.llf + np.log(fit.nobs) * fit.estimated


def compare(fits: Sequence[Fit], names: Sequence[str]) -> pd.DataFrame:
    fits, refitted = comparable(fits)
    rows, notes = [], [REFITTED] * refitted
    for at, fit in enumerate(fits):
        row: list[Any] = [np.nan, np.nan, np.nan]
        if at:
            try:
                test = nested_test(*sorted(fits[at - 1 : at + 1], key=lambda fit: fit.estimated))
                row = [test.statistic, test.df, test.pvalue]
                notes += [f"{names[at]}: {note}" for note in test.notes]
            except NotNested:
                notes.append(f"{names[at - 1]} and {names[at]} are not nested, so there is no test.")
        rows.append([fit.estimated, fit.llf, *criteria(fit), *row, "REML" if fit.settings.reml else "ML"])
    table = pd.DataFrame(rows, list(names), ["npar", "llf", "aic", "bic", "statistic", "df", "pvalue", "criterion"])
    table.attrs["notes"] = notes
    return table
