"""Toeplitz: a variance for each effect and a correlation for each lag.

The free coordinates are partial autocorrelations, so that every matrix is valid. At a lag that no two times are
apart by, the partial autocorrelation is zero.
"""

import copy
from functools import cached_property

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure, from_angle, to_angle

_LONGEST_LAG = 10_000


class Toeplitz(Structure):
    needs_positions = True
    # The lags whose coordinate gives the plain autocorrelation, so that it can be held.
    plain_lags: frozenset[int] = frozenset()

    @cached_property
    def _lags(self) -> tuple[Array, Array]:
        """The lags that occur, from 0, and the place among them of each pair's lag."""
        assert self.effects.positions is not None
        lags = np.abs(np.subtract.outer(self.effects.positions, self.effects.positions))
        distinct, places = np.unique(lags, return_inverse=True)
        return distinct, places.reshape(lags.shape)

    def describe(self) -> list[Parameter]:
        correlations = [self.effects.cor(f"{self.effects.title}[lag {lag}]") for lag in self._lags[0][1:]]
        return [*map(self.effects.sd, self.effects.plain_names), *correlations]

    def separated(self, chosen: Array) -> Structure:
        other = copy.copy(self)
        other.plain_lags = frozenset(self._lags[0][1:][chosen[self.dimension :]].tolist())
        return other

    def coordinate_of(self, at: int, value: float) -> float:
        return float(np.sqrt(value / self._units()[at]) if self.is_sd[at] else np.arcsin(value))

    def assemble(self, values: Array) -> Array:
        sd = values[: self.dimension]
        return np.append(1, values[self.dimension :])[self._lags[1]] * np.outer(sd, sd)

    def extended(self, values: Array, positions: Array) -> tuple[Array, Array]:
        """The standard deviation at another time is interpolated, or beyond the ends is that of the nearest time."""
        fitted = np.asarray(self.effects.positions)
        sd = values[: self.dimension]
        lags = np.abs(np.subtract.outer(fitted, positions))
        if np.any(lags % 1) or lags.max() > _LONGEST_LAG:
            raise ValueError(f"it has correlations only at whole lags, up to {_LONGEST_LAG:,}")
        partial = self._convert(values[self.dimension :], partial_given=False)
        correlations = np.append(1, self._convert(partial, partial_given=True, lags=np.arange(1, int(lags.max()) + 1)))
        other = np.interp(positions, np.sort(fitted), sd[np.argsort(fitted)])
        return correlations[lags.astype(np.intp)] * np.outer(sd, other), other**2

    def _convert(self, given: Array, partial_given: bool, lags: Array | None = None) -> Array:
        """The Durbin-Levinson recursion, from partial to plain autocorrelations or back, along the first axis."""
        stated = dict(zip(self._lags[0][1:].tolist(), given))
        lags = self._lags[0][1:] if lags is None else lags
        plain, partial = np.zeros((2, lags[-1] + 1, *given.shape[1:]), given.dtype)
        weights = partial[:0]
        variance = 1.0
        for lag in range(1, lags[-1] + 1):
            predicted = (weights * plain[lag - 1 : 0 : -1]).sum(0)
            if lag in self.plain_lags and partial_given:
                gap = stated[lag] - predicted
                if not np.iscomplexobj(given) and np.any(np.abs(gap) > variance * (1 + 1e-9)):
                    raise np.linalg.LinAlgError("The correlations do not make a valid matrix.")
                # Where shorter lags determine this one, it has no partial correlation.
                is_determined = np.real(variance) < 1e-30
                partial[lag] = np.where(is_determined, 0, gap) / np.where(is_determined, 1, variance)
            elif lag in stated and partial_given:
                partial[lag] = stated[lag]
            elif lag in stated:
                if abs(stated[lag] - predicted) > variance + 1e-8:
                    raise ValueError(f"The correlations within {self.effects.group!r} do not make a valid matrix.")
                partial[lag] = np.clip((stated[lag] - predicted) / max(variance, 1e-14), -1, 1)
            plain[lag] = predicted + partial[lag] * variance
            weights = np.concatenate([weights - partial[lag] * weights[::-1], partial[lag : lag + 1]])
            variance *= 1 - partial[lag] ** 2
        return (plain if partial_given else partial)[lags]

    def values(self, x: Array) -> Array:
        return np.append(x[: self.dimension] ** 2, self._convert(from_angle(x[self.dimension :]), partial_given=True))

    def derivatives(self, x: Array) -> Array:
        """All complex steps in one pass of the recursion."""
        steps = x[:, None] + 1e-100j * np.eye(self.size)
        sd = steps[: self.dimension] ** 2
        correlations = self._convert(from_angle(steps[self.dimension :]), partial_given=True)
        matrices = np.vstack([np.ones(self.size), correlations])[self._lags[1]] * sd * sd[:, None]
        return 1e100 * np.moveaxis(matrices.imag, -1, 0)

    def coordinates(self, values: Array) -> Array:
        plain = values[self.dimension :]
        partial = self._convert(plain, partial_given=False)
        sines = np.where(np.isin(self._lags[0][1:], list(self.plain_lags)), plain, partial)
        return np.append(np.sqrt(values[: self.dimension]), to_angle(sines))

    def start(self, sd: Array) -> Array:
        return np.append(np.sqrt(sd), np.zeros(self.size - self.dimension))
