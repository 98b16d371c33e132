"""Special functions in forms that keep their accuracy as a dispersion goes to zero."""

import numpy as np
from scipy.special import digamma, gammaln

from mixedglm._types import Array, PerRow

# Stirling's series for log Gamma, as powers of 1/x and their coefficients. Exact to rounding from _LARGE on.
_STIRLING = ((1, 1 / 12), (3, -1 / 360), (5, 1 / 1260), (7, -1 / 1680), (9, 1 / 1188))
_LARGE = 15.0


def log1p_less_ratio(t: PerRow, logarithm: PerRow, ratio: PerRow) -> PerRow:
    """log(1 + t) - t / (1 + t), given both terms."""
    if np.min(t) > 1e-3:
        return logarithm - ratio
    result, is_small = np.array(logarithm - ratio), np.asarray(t <= 1e-3)
    small = np.asarray(ratio)[is_small]
    result[is_small] = small * small * (1 / 2 + small * (1 / 3 + small * (1 / 4 + small * (1 / 5 + small / 6))))
    return result


def polygammas(x: Array) -> tuple[Array, Array]:
    """The second and third derivatives of log Gamma, several times faster than by the zeta function."""
    second, third = np.zeros(np.shape(x)), np.zeros(np.shape(x))
    shift = int(np.clip(np.ceil(9 - np.min(x, initial=9.0, where=x > 0)), 0, 9))
    for step in range(shift):
        inverse = 1 / (x + step)
        square = inverse * inverse
        second += square
        third -= 2 * square * inverse
    v = 1 / (x + shift)
    w = v * v
    second += v + w * (1 / 2 + v * (1 / 6 + w * (-1 / 30 + w * (1 / 42 + w * (-1 / 30 + w * 5 / 66)))))
    third -= w * (1 + v + w * (1 / 2 + w * (-1 / 6 + w * (1 / 6 + w * (-3 / 10 + w * 5 / 6)))))
    return second, third


def stirling_error(x: PerRow) -> tuple[PerRow, PerRow]:
    """log Gamma(x) less Stirling's formula, and its derivative."""
    big = np.maximum(x, _LARGE)
    series = sum(c * big**-k for k, c in _STIRLING)
    series_slope = sum(-k * c * big ** (-k - 1) for k, c in _STIRLING)
    direct = gammaln(x) - (x - 0.5) * np.log(x) + x - np.log(2 * np.pi) / 2
    direct_slope = digamma(x) - np.log(x) + 0.5 / x
    return np.where(x > _LARGE, series, direct), np.where(x > _LARGE, series_slope, direct_slope)


def rising(count: PerRow, a: PerRow, order: int) -> Array:
    """The sum of log(1 + k a) over k < count and its first `order` (1 or 3) derivatives in log a, on a first axis."""
    count, a = np.broadcast_arrays(count, a)
    result = np.zeros((order + 1, *count.shape))
    direct = a > 1 / _LARGE
    for form, rows in ((_rising_direct, direct & (count != 0)), (_rising_series, ~direct & (count != 0))):
        if rows.any():
            result[:, rows] = form(count[rows], a[rows], order)
    return result


def _rising_direct(count: Array, a: Array, order: int) -> list[Array]:
    size = 1 / a
    first = size * (digamma(size + count) - digamma(size))
    values = [gammaln(size + count) - gammaln(size) + count * np.log(a), count - first]
    if order > 1:
        upper, lower = polygammas(size + count), polygammas(size)
        second = size**2 * (upper[0] - lower[0])
        third = size**2 * size * (upper[1] - lower[1])
        values += [first + second, -first - 3 * second - third]
    return values


def _rising_series(count: Array, a: Array, order: int) -> list[Array]:
    """By Stirling's series at 1 / a and 1 / a + count, where their log Gammas would cancel."""
    t = count * a
    s = 1 / (1 + t)
    r = t * s
    logarithm = np.log1p(t)
    excess = log1p_less_ratio(t, logarithm, r) / a
    lead = excess - count * r
    values = [lead + (count - 0.5) * logarithm, -lead - r / 2]
    if order > 1:
        values += [excess - r * s / 2, -lead - count * r * r - r * s * (s - r) / 2]
    near, far = a, a * s
    for k, c in _STIRLING:
        values[0] += c * (far - near)
        values[1] += c * k * (far * s - near)
        if order > 1:
            rate = k * s - r
            values[2] += c * k * (far * s * rate - k * near)
            values[3] += c * k * (far * s * (rate * rate - (k + 1) * r * s) - k * k * near)
        near, far = near * a * a, far * (a * s) ** 2
    return values
