"""The bootstrap."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import count, one_of, significance
from mixedglm._display import Displayed
from mixedglm._types import Array
from mixedglm._warnings import ConvergenceWarning, warn
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.likelihood import Resampled
from mixedglm.inference.resampling.replicates import SHORT_STREAM, Draws, chunk_size, refit_all, refit_many, try_refit
from mixedglm.inference.resampling.resample import draw_units, independent_units, resample_groups, residual_responses
from mixedglm.inference.resampling.simulate import draw_responses, warn_of_weights

KINDS = {"parametric": "parametric", "residual": "residual", "group": "group", "cluster": "group", "case": "group"}


@dataclass(repr=False)
class Bootstrap(Displayed):
    """Replicates of the parameters or of a statistic.

    Attributes
    ----------
    params : DataFrame
        A row for each replicate that succeeded, indexed by its number.
    estimate : Series
        The value in the original fit.
    failed : int
        How many replicates could not be fitted or did not converge.
    kind : str
        "parametric", "residual" or "group".

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> boot = fit.bootstrap(20, kind="cluster", seed=1)
    >>> boot.kind, boot.failed, boot.params.shape
    ('group', 0, (20, 4))
    """

    params: pd.DataFrame
    estimate: pd.Series
    failed: int
    kind: str

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the replicates."""
        with np.errstate(invalid="ignore"):
            return self.params.std()

    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Confidence limits from the replicates.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"percentile", "basic"}
            The basic interval reflects the percentiles about the estimate.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower and upper limits in the columns 0 and 1.

        Raises
        ------
        ValueError
            If `method` is unknown, or `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> lower, upper = fit.bootstrap(50, seed=1).conf_int().loc["Days"]
        >>> 8 < lower < upper < 13
        True
        """
        one_of("method", method, ("percentile", "basic"))
        tails = [significance(alpha) / 2, 1 - alpha / 2]
        values = self.params.to_numpy()
        with np.errstate(invalid="ignore"):
            limits = np.quantile(values, tails, axis=0)
            # Interpolation fails next to the infinite logit of no zero inflation.
            limits = np.where(np.isnan(limits), np.quantile(values, tails, axis=0, method="lower"), limits).T
            if method == "basic":
                limits = 2 * self.estimate.to_numpy()[:, None] - limits[:, ::-1]
        return pd.DataFrame(limits, self.params.columns)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """The bias, standard error and percentile limits of each estimate.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            A row for each parameter.

        Raises
        ------
        ValueError
            If `alpha` is not between 0 and 1.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> list(fit.bootstrap(20, seed=1).summary().columns)
        ['estimate', 'bias', 'se', 'lower', 'upper']
        """
        limits = self.conf_int(alpha)
        with np.errstate(invalid="ignore"):
            bias = self.params.mean() - self.estimate
        return pd.DataFrame(
            {"estimate": self.estimate, "bias": bias, "se": self.bse, "lower": limits[0], "upper": limits[1]}
        )

    def _display(self) -> list[str | pd.DataFrame]:
        return [
            f"{self.kind.capitalize()} bootstrap: {len(self.params)} replicates, {self.failed} failed",
            self.summary(),
        ]


def group_refits(fit: Fit, draws_of_units: Array, batched: bool) -> Iterator[Fit | Resampled | None]:
    """With `batched`, those that a batch settles are no whole fits."""
    units, batcher = independent_units(fit.design, "Resampling groups"), fit.likelihood.batcher() if batched else None
    known = batcher.fit_resamples(fit.point, units, draws_of_units) if batcher else {}
    for at, drawn in enumerate(draws_of_units):
        yield known[at] if at in known else _group_refit(fit, units, drawn)


def group_draws(fit: Fit) -> Draws:
    units = independent_units(fit.design, "Resampling groups")
    size = min(chunk_size(fit), 50) if fit.kind.is_linear and len(fit.spec.groupings) == 1 else SHORT_STREAM
    return Draws(partial(draw_units, units), SHORT_STREAM, size)


def _group_refit(fit: Fit, units: Array, drawn: Array) -> Fit | None:
    try:
        design, rows = resample_groups(fit.design, units, drawn)
    except ValueError:
        return None
    other = try_refit(fit, design)
    if other and (clusters := fit.settings.clusters) is not None:
        codes = independent_units(design, "") if np.array_equal(clusters, units) else clusters[rows]
        other.settings = replace(fit.settings, clusters=np.unique(codes, return_inverse=True)[1])
    return other


def _as_series(value: Any) -> pd.Series:
    if isinstance(value, Mapping | pd.Series):
        return pd.Series(value, dtype=float)
    return pd.Series(np.ravel(np.asarray(value, float)), None if np.ndim(value) else ["statistic"])


def _replicates(fit: Fit, kind: str, statistic: Callable[[Fit], Any] | None, drawn: Array) -> list[Array | None]:
    """`drawn` holds groups or responses."""
    if kind == "group":
        fits = group_refits(fit, drawn, batched=statistic is None)
    elif statistic is None:
        found = refit_many(fit, drawn)
        return [values if converged else None for values, converged in zip(found.values, found.converged)]
    else:
        fits = refit_all(fit, drawn)
    if statistic is None:
        return [other.values if other else None for other in fits]
    return [_as_series(statistic(other)).to_numpy() if isinstance(other, Fit) else None for other in fits]


def report_failures(failed: int, total: int, what: str) -> None:
    if failed == total:
        raise ValueError(f"All {total} {what} failed to fit.")
    if failed:
        warn(f"{failed} of {total} {what} failed to fit and are left out.", ConvergenceWarning)


def bootstrap(
    fit: Fit, nrep: int, kind: str, statistic: Callable[[Fit], Any] | None, seed: Any, n_jobs: Any, progress: bool
) -> Bootstrap:
    one_of("kind", kind, KINDS)
    kind = KINDS[kind]
    fit.rows("The bootstrap")
    if kind == "residual" and not fit.kind.has_gaussian_errors:
        raise ValueError("The residual bootstrap needs additive errors, as in lmm. Use kind='parametric' or 'group'.")
    if kind == "group":
        draws = group_draws(fit)
    else:
        fit.require_likelihood("The parametric bootstrap")
        warn_of_weights(fit)
        draws = Draws.of_responses(fit, draw_responses if kind == "parametric" else residual_responses)
    estimate = pd.Series(fit.values, fit.names) if statistic is None else _as_series(statistic(fit))
    rows = draws.run(partial(_replicates, fit, kind, statistic), count("nrep", nrep), seed, n_jobs, progress)
    good = [at for at, row in enumerate(rows) if row is not None]
    report_failures(nrep - len(good), nrep, "bootstrap replicates")
    return Bootstrap(
        pd.DataFrame(np.array([rows[at] for at in good]), good, estimate.index), estimate, nrep - len(good), kind
    )
