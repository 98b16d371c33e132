"""Partial autocorrelations, any of which from -1 to 1 give a stationary process.

All by the Durbin-Levinson recursion, which takes complex input.
"""

import numpy as np

from mixedglm._types import Array


def from_partials(partials: Array) -> tuple[Array, Array]:
    """The autoregressive coefficients and the autocorrelations, from lag 1."""
    weights, plain, variance = partials[:0], partials[:0], 1.0
    for partial in partials:
        plain = np.append(plain, weights @ plain[::-1] + partial * variance)
        weights = np.append(weights - partial * weights[::-1], partial)
        variance *= 1 - partial**2
    return weights, plain


def partials_of_coefficients(weights: Array) -> Array:
    """Raises `LinAlgError` unless the process is stationary."""
    partials = []
    while len(weights):
        weights, partial = weights[:-1], _checked(weights[-1])
        weights = (weights + partial * weights[::-1]) / (1 - partial**2)
        partials.append(partial)
    return np.array(partials[::-1])


def partials_of_correlations(plain: Array) -> Array:
    """Raises `LinAlgError` unless some stationary process has these autocorrelations."""
    weights, partials, variance = plain[:0], [], 1.0
    for lag, correlation in enumerate(plain):
        partials.append(partial := _checked((correlation - weights @ plain[:lag][::-1]) / variance))
        weights = np.append(weights - partial * weights[::-1], partial)
        variance *= 1 - partial**2
    return np.array(partials)


def _checked(partial: Array) -> Array:
    if not abs(partial.real) < 1:
        raise np.linalg.LinAlgError("The residual correlations are those of no stationary process.")
    return partial


def bounded(x: Array) -> Array:
    """From -1 to 1, and never so near either that rounding reaches it."""
    return (1 - 1e-9) * np.tanh(x)


def unbounded(values: Array) -> Array:
    """The inverse of `bounded`."""
    return np.arctanh(np.clip(values / (1 - 1e-9), -1 + 1e-16, 1 - 1e-16))
