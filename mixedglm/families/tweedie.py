"""Amounts with exact zeros, as a Poisson sum of gammas: Var = phi mu^power, with the power between 1 and 2."""

from collections.abc import Iterator

import numpy as np
from scipy.special import digamma, expit, gammaln

from mixedglm._parameters import Parameter
from mixedglm._types import Array, PerRow
from mixedglm.families.base import PHI, Family, Jet, Moments, Response, Support
from mixedglm.families.predictors import MEAN, Predictors, log_dispersion, logit_shape

_CHUNK = 2_048


class Tweedie(Family):
    support = Support(0, np.inf, zero=True, whole=False)
    predictors = (MEAN, log_dispersion(PHI), logit_shape(Parameter("power", "shape", 1.0, 2.0)))

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        """`low` is power - 1, and `high` is 2 - power."""
        m, d, p = eta["mean"], eta["disp"], eta["shape"]
        low, high = expit(p), expit(-p)
        amount = response.y * np.exp(-low * m - d)
        rate = np.exp(high * m - d)
        value = -amount / low - rate / high
        yield {"": value}
        first = amount - rate
        second = -low * amount - high * rate
        yield {"m": first, "mm": second}
        slope = low * high
        yield {
            "mmm": low**2 * amount - high**2 * rate,
            "d": -value,
            "md": -first,
            "mmd": -second,
            "p": slope * (amount / low**2 - rate / high**2 - m * value),
            "mp": -slope * m * first,
            "mmp": -slope * (m * second + first),
        }

    def normaliser(self, response: Response, eta: Predictors) -> Jet:
        d, p = eta["disp"], eta["shape"]
        low, high = expit(p), expit(-p)
        shape = high / low
        rows = np.flatnonzero(response.y > 0)
        log_y = np.log(response.y[rows])
        log_phi = np.broadcast_to(d, response.y.shape)[rows]
        level = log_y - np.log(low) - log_phi
        base = shape * level - log_phi - np.log(high)
        peak = np.exp(high * log_y - log_phi) / high
        value, count, j_digamma = np.empty((3, len(rows)))
        # Rows with like peaks need like numbers of terms.
        order = np.argsort(peak)
        for start in range(0, len(rows), _CHUNK):
            part = order[start : start + _CHUNK]
            value[part], count[part], j_digamma[part] = _series(base[part], peak[part], shape)
        jet = {name: np.zeros(len(response.y)) for name in ("", "d", "p")}
        jet[""][rows] = value - log_y
        jet["d"][rows] = -count / low
        jet["p"][rows] = count * (low - shape * (level + high)) + shape * j_digamma
        return jet

    def variance(self, at: Moments) -> PerRow:
        return at.dispersion * at.mu**at.shape

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        low, high = at.shape - 1, 2 - at.shape
        claims = rng.poisson(at.mu**high / (at.dispersion * high))
        return rng.gamma(claims * high / low, at.dispersion * low * at.mu**low)

    def start_dispersion(self, response: Response, mu: Array) -> float:
        return float(np.sum((response.y - mu) ** 2 / mu) / np.sum(np.sqrt(mu)))


def _series(base: Array, peak: Array, shape: float) -> tuple[Array, Array, Array]:
    """The log of the sum over j of exp(j base) / (j! Gamma(j shape)), and the means of j and of j digamma(j shape).

    Only a window round the largest term counts. Where it is wide the terms are smooth, and a stride loses nothing.
    """
    sd = np.sqrt(peak / (1 + shape))
    stride = np.maximum(np.floor(sd / 2), 1)
    first = np.maximum(np.floor(peak - 8.5 * sd - 1), 1)
    terms = np.max((peak + 8.5 * sd + 3 + 10 / (1 + shape) - first) / stride)
    if not terms < 200:
        return (np.full(len(base), np.nan),) * 3
    j = first + stride * np.arange(int(terms) + 1)[:, None]
    tabled = j.max() < j.size
    grid = np.arange(1, j.max() + 1) if tabled else j
    log_denominator = gammaln(grid + 1) + gammaln(grid * shape)
    j_digamma = grid * digamma(grid * shape)
    if tabled:
        index = j.astype(np.intp) - 1
        log_denominator, j_digamma = log_denominator.take(index), j_digamma.take(index)
    logs = j * base - log_denominator
    top = logs.max(0)
    weights = np.exp(np.maximum(logs - top, -300))
    total = weights.sum(0)
    means = [np.einsum("jn,jn->n", weights, values) / total for values in (j, j_digamma)]
    return top + np.log(total * stride), means[0], means[1]
