"""P-values and critical values for a family of t tests."""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats
from scipy.stats import qmc
from statsmodels.stats.multitest import multipletests

from mixedglm import _limits
from mixedglm._types import Array

_DIRECTIONS, _BLOCK, _BINS = 2**16, 2**11, 2**12


def upper_tail(statistic: Array, degrees: Array) -> Array:
    return np.where(np.isinf(degrees), special.ndtr(-statistic), special.stdtr(degrees, -statistic))


def upper_quantile(tail: float, degrees: Array) -> Array:
    return -np.where(np.isinf(degrees), special.ndtri(tail), special.stdtrit(np.minimum(degrees, 1e15), tail))


class LargestT:
    """The largest of several correlated t statistics, or with two `sides` of their absolute values.

    The statistics are a length, whose distribution is known, times the cosines between a uniform direction and each
    contrast. Fixed quasi-random directions then serve every value and degrees of freedom, and a singular correlation.
    """

    def __init__(self, correlation: Array, sides: int) -> None:
        sizes, axes = np.linalg.eigh(correlation)
        root = (axes * np.sqrt(np.abs(sizes)))[:, sizes > 1e-9][:, ::-1]
        self.count, self.rank, self.sides = len(root), root.shape[1], sides
        points, self._largest, self._each = qmc.Sobol(self.rank, seed=0), np.zeros(_BINS), np.zeros(_BINS)
        for _ in range(_DIRECTIONS // _BLOCK):
            normal = special.ndtri(points.random(_BLOCK) + 2.0**-31)
            cosines = normal @ root.T / np.linalg.norm(normal, axis=1)[:, None]
            bins = np.clip((cosines + 1) * (_BINS / 2), 0, _BINS - 1).astype(np.intp)
            # Each direction counts with its opposite.
            for own in (bins, _BINS - 1 - bins) if sides == 1 else (np.maximum(bins, _BINS - 1 - bins),):
                self._largest += np.bincount(own.max(1), minlength=_BINS)
                self._each += np.bincount(own.ravel(), minlength=_BINS)

    def tail(self, statistic: float, degrees: float) -> float:
        """As a share of Bonferroni's bound, which is exact, so that small values keep their relative accuracy."""
        cosines = (np.arange(_BINS) + 0.5) * 2 / _BINS - 1
        needed = np.maximum(statistic / cosines, 0) ** 2
        longer = (
            special.chdtrc(self.rank, needed)
            if degrees > 1e8
            else special.fdtrc(self.rank, degrees, needed / self.rank)
        )
        beyond = np.where(cosines > 0, longer, 1 - longer)
        single = self.sides * float(upper_tail(np.array(statistic), np.array(degrees)))
        share = (self._largest @ beyond) / total if (total := self._each @ beyond) > 0 else 1.0
        return float(np.clip(share * self.count * single, single, 1))

    def quantile(self, alpha: float, degrees: float) -> float:
        low, high = (float(upper_quantile(alpha / self.sides / n, np.array(degrees))) for n in (1, self.count))
        return optimize.brentq(lambda t: self.tail(t, degrees) - alpha, low - 0.01, high + 0.01, xtol=1e-6)


def _tukey(statistic: Array, degrees: Array, alpha: float) -> tuple[Array, Array]:
    size, single = len(statistic), 2 * upper_tail(statistic, degrees)
    means = (1 + np.sqrt(1 + 8 * size)) / 2
    # The range's tail is integrated numerically, so far out Bonferroni's bound is the sharper.
    pvalue = np.clip(stats.studentized_range.sf(np.sqrt(2) * statistic, means, degrees), single, size * single)
    distinct, place = np.unique(np.round(degrees, 2), return_inverse=True)
    return pvalue, stats.studentized_range.ppf(1 - alpha, means, distinct)[place] / np.sqrt(2)


def _multivariate_t(statistic: Array, degrees: Array, alpha: float, sides: int, root: Array) -> tuple[Array, Array]:
    advice = "Use by=, or adjust='holm'."
    _limits.check("Tests in a multivariate-t adjustment", len(statistic), _limits.MULTIVARIATE_T, advice)
    root = root / np.linalg.norm(root, axis=1)[:, None]
    largest = LargestT(root @ root.T, sides)
    distinct, place = np.unique(np.round(degrees, 2), return_inverse=True)
    critical = np.array([largest.quantile(alpha, own) for own in distinct])
    return np.array(list(map(largest.tail, statistic, degrees))), critical[place]


def adjusted(
    adjust: str, statistic: Array, degrees: Array, root: Callable[[], Array], alpha: float, sides: int
) -> tuple[Array, Array]:
    """The p-values and critical values of statistics that speak against the null when they are large.

    `root()` has a row for each, and times its transpose is their covariance. What cannot be estimated does not count.
    """
    pvalue, good = sides * upper_tail(statistic, degrees), np.isfinite(statistic) & ~np.isnan(degrees)
    size, critical = int(good.sum()), upper_quantile(alpha / sides, degrees)
    if adjust == "none" or size <= 1:
        return pvalue, critical
    if adjust == "tukey":
        pvalue[good], critical[good] = _tukey(statistic[good], degrees[good], alpha)
    elif adjust in ("mvt", "dunnett"):
        pvalue[good], critical[good] = _multivariate_t(statistic[good], degrees[good], alpha, sides, root()[good])
    else:
        pvalue[good] = multipletests(pvalue[good], method=adjust)[1]
        critical = upper_quantile(alpha / sides / size, degrees)
    return pvalue, critical
