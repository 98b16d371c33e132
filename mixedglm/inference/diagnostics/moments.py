"""Moment estimates for the one-way layout."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedglm._display import Displayed
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.formula.design import Design


@dataclass(repr=False)
class MomentEstimates(Displayed):
    """The analysis of variance of a one-way layout. Each matrix has a row and a column for each response.

    Attributes
    ----------
    ssb, sse, sst : DataFrame
        The between, within and total sums of squares and products.
    within, between : DataFrame
        The covariance of the residuals, SSE / (N - k), and of the group effects, (SSB / (k - 1) - within) / n0.
    n0 : float
        The effective group size, (N - sum(n_i²) / N) / (k - 1).
    nobs, groups : int
        The numbers of rows, N, and of groups, k.
    is_psd : bool
        Whether `between` is positive semidefinite, and so a possible covariance.

    Examples
    --------
    >>> import mixedglm as mg
    >>> moments = mg.lmm("distance ~ 1 + (1|Subject)", mg.datasets.load("orthodont")).moment_estimates()
    >>> moments.groups, moments.n0, moments.is_psd
    (27, 4.0, True)
    """

    ssb: pd.DataFrame
    sse: pd.DataFrame
    sst: pd.DataFrame
    within: pd.DataFrame
    between: pd.DataFrame
    n0: float
    nobs: int
    groups: int
    is_psd: bool

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlations of the group effects; NaN beside a variance that is not positive."""
        variances = np.diag(self.between)
        sd = np.sqrt(np.where(variances > 0, variances, np.nan))
        return self.between / np.outer(sd, sd)

    def _display(self) -> list[str | pd.DataFrame]:
        title = f"Moment estimates from {self.nobs:,} rows in {self.groups:,} groups"
        between = "Between groups:" if self.is_psd else "Between groups (not positive semidefinite):"
        return [title, between, self.between, "Within groups:", self.within]


def moment_estimates(design: Design) -> MomentEstimates:
    spec, request = design.spec, design.request
    spec.require_independent_levels("moment_estimates", "Use fit.")
    one_way = len(spec.random) == 1 and spec.random[0].bar.terms == ((),) and spec.parts["mean"].is_constant
    if not one_way or request.residual_text or design.weights is not None or design.offsets:
        raise ValueError(
            "Moment estimates need the one-way layout, y ~ 1 + (1|group), with no weights, offset or residual."
        )
    y = np.asarray(design.labelled(design.y)).reshape(len(design.table), -1)
    codes = np.empty(len(design.table), np.intp)
    codes[slice(None) if design.row is None else design.row] = design.codes[spec.random[0].group]
    partial = np.isnan(y).any(1)
    if partial.any():
        raise ValueError(
            f"Moment estimates need complete rows, but {partial.sum():,} lack one of {request.response_name}."
        )
    sizes = np.bincount(codes)
    y = y - y.mean(0)
    rows, groups = len(y), len(sizes)
    if rows == groups:
        raise ValueError(f"{spec.random[0].group!r} has a level for every row, so there is no variation within groups.")
    means = np.array([np.bincount(codes, column) / sizes for column in y.T]).T[codes]
    ssb, sse = means.T @ means, (y - means).T @ (y - means)
    n0 = (rows - sizes @ sizes / rows) / (groups - 1)
    within = sse / (rows - groups)
    between = (ssb / (groups - 1) - within) / n0
    sd = y.std(0)
    is_psd = bool(np.linalg.eigvalsh(between / np.outer(sd, sd))[0] >= -1e-12)
    if not is_psd:
        warn("The moment estimate of the between-group covariance is not positive semidefinite.", InferenceWarning)
    names = [response.label for response in request.responses]
    frames = [pd.DataFrame(matrix, names, names) for matrix in (ssb, sse, y.T @ y, within, between)]
    return MomentEstimates(frames[0], frames[1], frames[2], frames[3], frames[4], float(n0), rows, groups, is_psd)
