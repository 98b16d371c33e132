"""Conway-Maxwell-Poisson counts, by their mean: p(y) is proportional to exp(t y) / y!^ν, and Var is near phi mu.

Here ν = 1 / phi, and t is solved for in each row. This is an exponential family in t and ν, so all derivatives are
moments of y and log y!, which one pass over a window of counts gives.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from mixedglm._types import Array, PerRow
from mixedglm.families.base import PHI, Jet, Moments, Response
from mixedglm.families.predictors import MEAN, Predictors, log_dispersion
from mixedglm.families.tabled import Tabled, like_rows

_MOST_TERMS = 2**16


def _window(mu: Array, phi: Array) -> tuple[Array, Array]:
    """The tail is no heavier than a scaled Poisson's, nor than the geometric one that phi tends to."""
    sd = np.sqrt(mu * phi)
    first = np.maximum(np.floor(mu - 9 * sd - 2), 0)
    return first, np.ceil(mu + np.minimum(9 * sd + 14 * phi, 42 / np.log1p(1 / mu)) + 4 - first)


def _log_factorials(counts: Array) -> Array:
    top = counts.max()
    return gammaln(np.arange(top + 1) + 1).take(counts.astype(np.intp)) if top < counts.size else gammaln(counts + 1)


def _solve(mu: Array, nu: Array, steps: Array, logs: Array) -> tuple[Array, Array, Array]:
    """t; the weights of the counts that lie `steps` from the one nearest to `mu`, whose own is 1; the others' sum.

    `logs` is each count's log factorial less that one's. Halley's steps on the log mean are kept within a bracket.
    """
    anchor, squares = np.rint(mu), steps * steps
    base = np.where(steps == 0, -np.inf, -nu * logs)
    t = np.log(mu) + (nu - 1) * np.log(np.where(nu > 1, np.maximum(mu + 0.5, 1), mu + 0.5 + 0.5 / (1 + mu * nu)))
    low, high, limit = np.full(len(mu), -np.inf), np.full(len(mu), np.inf), 1 + nu / (1 + mu)
    for _ in range(100):
        weights = np.exp(steps * t + base)
        rest = weights.sum(0)
        weighted = weights * steps
        first = weighted.sum(0) / (1 + rest)
        second, third = (np.einsum("jn,jn->n", weighted, own) / (1 + rest) for own in (steps, squares))
        mean, variance, miss = anchor + first, second - first * first, (anchor - mu) + first
        is_found = np.abs(miss) < 1e-11 * np.minimum(np.sqrt(variance), mu) + 1e-14 * mu
        step = -np.log1p(miss / mu) * mean / variance
        if (is_found | ~np.isfinite(rest)).all():
            break
        bend = (third - first * (3 * second - 2 * first * first)) / variance - variance / mean
        low, high = np.where(miss < 0, t, low), np.where(miss > 0, t, high)
        trial = t + np.clip(step / np.clip(1 + step * bend / 2, 0.5, 2), -limit, limit)
        t = np.where(is_found, t, np.where((trial >= low) & (trial <= high), trial, (low + high) / 2))
    # The last step is too short to change any moment, but a count far from the mean would feel it.
    return np.where(is_found, t + step, np.nan), weights, rest * np.exp(step * first * (1 + rest) / (rest + 1e-300))


class _Sums:
    """What the density needs of each row's distribution, in the shape of `mu` and `phi` together."""

    @np.errstate(all="ignore")
    def __init__(self, mu: PerRow, phi: PerRow) -> None:
        self.shape = np.broadcast_shapes(np.shape(mu), np.shape(phi))
        mu, phi = (np.broadcast_to(own, self.shape).ravel() for own in (np.maximum(mu, 1e-300), phi))
        (first, terms), anchor = _window(mu, phi), np.rint(mu)
        # Away from zero the terms are smooth, and a stride loses nothing.
        stride = np.where(first > 0, np.maximum(np.floor(np.sqrt(mu * phi) / 2), 1), 1)
        below = np.floor((anchor - first) / stride)
        found = np.full((2, len(mu)), np.nan)
        self._parts = []
        for rows, size in like_rows(np.where(mu < 1e15, np.ceil(terms / stride), np.inf), _MOST_TERMS):
            steps = (np.arange(size)[:, None] - below[rows]) * stride[rows]
            logs = _log_factorials(anchor[rows] + steps) - gammaln(anchor[rows] + 1)
            t, weights, rest = _solve(mu[rows], 1 / phi[rows], steps, logs)
            found[:, rows] = t, np.log1p(rest) + np.log(stride[rows])
            self._parts.append((rows, steps, logs, weights))
        self.anchor = anchor.reshape(self.shape)
        self.t, self.log_total = found.reshape(2, *self.shape)

    @cached_property
    def moments(self) -> Array:
        """With x = y - mu and L the `logs`: the means of x², x³, x⁴ and L, then its covariances with x, x² and x³."""
        found = np.full((7, self.anchor.size), np.nan)
        for rows, steps, logs, weights in self._parts:
            chances = weights + (steps == 0)
            chances /= chances.sum(0)
            x, level = steps - np.einsum("jn,jn->n", chances, steps), np.einsum("jn,jn->n", chances, logs)
            found[3, rows], centred = level, logs - level
            for order in range(3):
                chances *= x
                found[order, rows] = np.einsum("jn,jn->n", chances, x)
                found[4 + order, rows] = np.einsum("jn,jn->n", chances, centred)
        return found.reshape(7, *self.shape)


class ConwayMaxwellPoisson(Tabled):
    predictors = (MEAN, log_dispersion(PHI))
    may_have_several_modes = True

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        """w is the derivative of t in the log mean, and g that of the log variance."""
        mu, nu = np.exp(eta["mean"]), np.exp(-eta["disp"])
        sums = _Sums(mu, 1 / nu)
        own_log = response.log_factorial - gammaln(sums.anchor + 1)
        yield {"": (response.y - sums.anchor) * sums.t - nu * own_log - sums.log_total}
        variance, third, fourth, level, with_first, with_second, with_third = sums.moments
        error, w = response.y - mu, mu / variance
        g = third / variance * w
        yield {"m": error * w, "mm": (error * (1 - g) - mu) * w}
        g_m = (fourth / variance - 3 * variance) * w * w + g * (1 - 2 * g)
        # How t rises with ν at a fixed mean; then the derivatives in d of the log variance and of g.
        slope = with_first / variance
        spread_d = nu * (with_second - slope * third) / variance
        g_d = nu * (with_third - slope * fourth) / variance * w - 2 * g * spread_d
        yield {
            "mmm": (error * ((1 - g) ** 2 - g_m) - mu * (3 - 2 * g)) * w,
            "d": nu * (own_log - level - slope * error),
            "md": -error * w * spread_d,
            "mmd": (mu * spread_d - error * (spread_d * (1 - g) + g_d)) * w,
        }

    def variance(self, at: Moments) -> PerRow:
        return _Sums(at.mu, at.dispersion).moments[0]

    def window(self, mu: Array, phi: Array) -> tuple[Array, Array]:
        return _window(mu, phi)

    @np.errstate(all="ignore")
    def weights(self, counts: Array, mu: Array, phi: Array) -> Array:
        steps = counts - np.rint(mu)
        t, weights, _ = _solve(mu, 1 / phi, steps, _log_factorials(counts) - gammaln(np.rint(mu) + 1))
        return np.where(np.isnan(t), np.nan, weights + (steps == 0))

    def start_dispersion(self, response: Response, mu: Array) -> float:
        return float(np.clip(np.sum((response.y - mu) ** 2) / mu.sum(), 0.2, 5))

    def doubts(self, at: Moments) -> list[str]:
        if np.all(at.dispersion > 1e4 * (1 + at.mu)):
            return [
                "phi has run to infinity, where its error means little: the counts vary more than geometric ones, "
                "which is the most that this family allows. Use nbinom2 or genpois."
            ]
        if np.all(at.dispersion * (1 + at.mu) < 0.15):
            return ["phi is running to zero, where its error means little: the counts vary as little as counts can."]
        return []
