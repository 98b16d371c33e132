"""The combining rules, on arrays whose first axis runs over the m imputations."""

from typing import NamedTuple

import numpy as np

from mixedglm._types import Array


class Pooled(NamedTuple):
    """`fmi` is the fraction of missing information."""

    estimate: Array
    se: Array
    df: Array
    fmi: Array


def _adjusted(df_complete: Array | float) -> Array:
    """df (df + 1) / (df + 3), in a form that may be infinite."""
    return np.asarray(df_complete * (1 - 2 / (df_complete + 3)))


def rubin(estimates: Array, errors: Array, df_complete: Array) -> Pooled:
    """Rubin's (1987) rules for each column, with Barnard and Rubin's (1999) degrees of freedom."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(0, ddof=1)
    total = np.mean(errors**2, axis=0) + between
    with np.errstate(divide="ignore", invalid="ignore"):
        share = between / total
        df = 1 / (share**2 / (m - 1) + 1 / (_adjusted(df_complete) * (1 - share)))
    return Pooled(estimates.mean(0), np.sqrt(total), df, share + (1 - share) * 2 / (df + 3))


def d1(estimates: Array, covariances: Array, df_complete: float) -> tuple[float, float]:
    """The F statistic of Li, Raghunathan and Rubin (1991) and its denominator degrees of freedom.

    It tests that k contrasts are zero. `estimates` is (m, k) and `covariances` is (m, k, k).
    """
    m, k = estimates.shape
    whitened = np.linalg.solve(np.linalg.cholesky(covariances.mean(0)), estimates.T).T
    increase = (1 + 1 / m) * whitened.var(0, ddof=1).mean()
    statistic = np.sum(whitened.mean(0) ** 2) / (k * (1 + increase))
    with np.errstate(divide="ignore"):
        return float(statistic), float(_d1_degrees(increase, k, m, df_complete))


def _d1_degrees(increase: Array, k: int, m: int, df_complete: float) -> Array:
    """`increase` is the average relative increase in variance that the missing values cause."""
    t, adjusted = k * (m - 1), _adjusted(df_complete)
    if t <= 4:
        large_sample = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
    else:
        large_sample = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        a = increase * t / (t - 2)
        if 4 * (1 + a) < adjusted < np.inf:
            return _reiter(a, t, adjusted)
    # Reiter's moment match does not exist here, so the two are combined as Barnard and Rubin do for one contrast.
    return 1 / (1 / large_sample + (1 + increase) / adjusted)


def _reiter(a: Array, t: int, adjusted: Array) -> Array:
    """Reiter's (2007) degrees of freedom for small samples."""
    two, four = adjusted - 2 * (1 + a), adjusted - 4 * (1 + a)
    series = two / (1 + a) ** 2 + (4 + 8 * two / four) / (1 + a) + 4 / two + 8 / four + 16 * two / four**2
    return 4 + four / (1 + a**2 * series / (t - 4))
