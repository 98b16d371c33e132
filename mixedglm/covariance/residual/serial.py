"""Correlation that decays as rho to the power of the time between two rows.

The process is Markov, so a row is whitened by its predecessor alone, and every step is linear in the rows.
"""

import numpy as np
from scipy.linalg.lapack import dtbtrs

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Blocks, Correlation, Whitening


class Serial(Correlation):
    """Whole-number lags, which allow a negative rho."""

    time = "integer"
    spans_all_rows = True

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        assert blocks.times is not None
        order = np.lexsort((blocks.times, blocks.codes))
        self.order = None if np.all(np.diff(order) == 1) else order
        self.rank = None if self.order is None else np.argsort(order)
        self.follows = np.diff(blocks.codes[order]) == 0
        self.lags, self.lag_codes = np.unique(np.diff(blocks.times[order])[self.follows], return_inverse=True)
        # The coordinate is the correlation at a typical lag, so that the unit of time does not matter.
        self.unit = float(np.median(self.lags[self.lag_codes])) if len(self.lags) else 1.0
        self.signed = self.time == "integer" and bool(np.any(self.lags % 2)) and not np.any(self.lags % 1)
        if self.signed:
            odd = self.lags[self.lags % 2 == 1]
            self.unit = float(odd[0]) if np.all(self.lags % odd[0] == 0) else 1.0
        self.parameters = [Parameter("rho", "rho", -1.0 if self.signed else 0.0, 1.0)]

    def _typical(self, x: Array) -> Array:
        return np.tanh(x) if self.signed else 1 / (1 + np.exp(-x))

    def report(self, x: Array) -> Array:
        typical = self._typical(x)
        sign = np.where(typical.real < 0, -1, 1)
        return sign * (sign * typical) ** (1 / self.unit)

    def internal(self, values: Array) -> Array:
        typical = np.sign(values) * np.abs(values) ** self.unit
        return np.arctanh(typical) if self.signed else np.log(np.maximum(typical, 1e-300) / (1 - typical))

    def sort(self, vectors: Array) -> Array:
        return vectors if self.order is None else np.take(vectors, self.order, -1)

    def unsort(self, vectors: Array) -> Array:
        return vectors if self.rank is None else np.take(vectors, self.rank, -1)

    def start(self, residuals: Array) -> Array:
        ordered = self.sort(residuals)
        typical = np.clip(np.mean((ordered[1:] * ordered[:-1])[self.follows]), -0.8 if self.signed else 0.2, 0.8)
        if not self.signed:
            return np.log([typical / (1 - typical)])
        if len(self.lags) == 1 or np.mean(self.lags[self.lag_codes] == self.unit) > 0.5:
            return np.arctanh([typical])
        # With long or mixed lags the likelihood is flat round zero, and may have a maximum on either side.
        usual = np.median(self.lags[self.lag_codes]) / self.unit
        sizes = [size ** (1 / steps) for size in (0.15, 0.5, 0.85) for steps in (1, usual)]
        return min(np.arctanh([*sizes, *np.negative(sizes)])[:, None], key=lambda x: self.deviance(x, residuals))

    def correlate(self, x: Array, first: Blocks, second: Blocks) -> Array:
        steps, typical = np.abs(first.when - second.when) / self.unit, self._typical(x)[0]
        if typical.real > 0:
            return typical**steps
        whole = np.round(steps)
        return np.where(np.abs(steps - whole) < 1e-9, (-1) ** whole * (-typical) ** whole, np.nan)

    def at(self, x: Array) -> Whitening:
        typical = float(self._typical(x)[0])
        steps = self.lags / self.unit
        slope = (1 - typical) * steps * ((1 + typical) * typical ** (steps - 1) if self.signed else typical**steps)
        # Each row's correlation with its predecessor, and the derivative of that in x.
        rho, rho_slope = np.zeros((2, len(self.follows) + 1))
        rho[1:][self.follows] = (typical**steps)[self.lag_codes]
        rho_slope[1:][self.follows] = slope[self.lag_codes]
        return _SerialWhitening(self, rho, rho_slope)


class HeterogeneousSerial(Serial):
    is_heterogeneous, spans_all_rows = True, False


class ContinuousSerial(Serial):
    time = "real"


class _SerialWhitening(Whitening):
    """In time order T is lower bidiagonal. A (2, rows) band holds its diagonal, then the entries below that."""

    def __init__(self, correlation: Serial, rho: Array, rho_slope: Array) -> None:
        self.sort, self.unsort = correlation.sort, correlation.unsort
        scale = 1 / np.sqrt(1 - rho**2)
        self.logdet = -2 * np.log(scale).sum()
        self.band = np.array([scale, np.roll(-rho * scale, -1)], order="F")
        rate = rho_slope * scale * scale * scale
        self.band_slope = np.array([rho * rate, np.roll(-rate, -1)])

    @staticmethod
    def _multiply(band: Array, vectors: Array, transpose: bool) -> Array:
        result = band[0] * vectors
        if transpose:
            result[:, :-1] += band[1, :-1] * vectors[:, 1:]
        else:
            result[:, 1:] += band[1, :-1] * vectors[:, :-1]
        return result

    def _solve(self, vectors: Array, transpose: bool) -> Array:
        return dtbtrs(self.band, vectors.T, uplo="L", trans="T" if transpose else "N")[0].T

    def whiten(self, vectors: Array, transpose: bool = False) -> Array:
        return self.unsort(self._multiply(self.band, self.sort(vectors), transpose))

    def colour(self, vectors: Array, transpose: bool = False) -> Array:
        return self.unsort(self._solve(self.sort(vectors), transpose))

    def sensitivity(self, vectors: Array, direction: Array) -> Array:
        ordered = self.sort(vectors)
        forward = self._multiply(self.band_slope, self._solve(ordered, False), False)
        return -direction[0] * self.unsort(forward + self._solve(self._multiply(self.band_slope, ordered, True), True))

    def gradient(self, left: Array, right: Array) -> Array:
        # The sum of left right' is symmetric, so the two halves of N count alike.
        half = self._multiply(self.band_slope, self._solve(self.sort(right), False), False)
        return np.array([2 * (np.vdot(self.sort(left), half) - np.sum(self.band_slope[0] / self.band[0]))])
