"""Covariance structures of random terms, and correlation structures of residuals."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from generator.parameters import autocorrelations, between, correlations, symmetric


class Effects(NamedTuple):
    names: list
    title: str
    group: str
    lags: np.ndarray  # Between each pair of effects.


# Each gives a block of parameters, and the correlation matrices as a function of those.
def uncorrelated(effects):
    return between([], -1, 1, (0, 0)), lambda values: np.eye(len(effects.names))


def unstructured(effects):
    size, names = len(effects.names), [f"cor({a},{b}|{effects.group})" for a, b in combinations(effects.names, 2)]
    return correlations(names, size), lambda values: symmetric(values, size)


def compound(effects):
    block = between([f"cor({effects.title}|{effects.group})"], -1 / (len(effects.names) - 1), 1, (-0.15, 0.8))
    return block, lambda values: values[:, :, None] ** (effects.lags > 0)


def autoregressive(effects):
    block = between([f"cor({effects.title}|{effects.group})"], -1, 1, (-0.5, 0.9))
    return block, lambda values: values[:, :, None] ** effects.lags


def banded(effects):
    names = [f"cor({effects.title}[lag {lag}]|{effects.group})" for lag in range(1, effects.lags.max() + 1)]
    return autocorrelations(names), lambda values: np.column_stack([np.ones(len(values)), values])[:, effects.lags]


class Structure(NamedTuple):
    correlation: Callable
    one_variance: bool = False
    over_time: bool = False


STRUCTURES = {
    "us": Structure(unstructured),
    "diag": Structure(uncorrelated),
    "homdiag": Structure(uncorrelated, one_variance=True),
    "cs": Structure(compound),
    "ar1": Structure(autoregressive, one_variance=True, over_time=True),
    "toep": Structure(banded, over_time=True),
}


# Each takes the times and the pairs of rows i, j that share a group. It gives a block, and those pairs' correlations.
def residual_cs(times, i, j):
    lowest = -1 / max(np.bincount(i).max() - 1, 1)
    return between(["rho"], lowest, 1, (0.7 * lowest, 0.7)), lambda rho: rho ** (i != j)


def residual_ar1(times, i, j):
    lags = np.abs(times[i] - times[j]).astype(int)
    return between(["rho"], -1, 1, (-0.5, 0.8)), lambda rho: (rho ** np.arange(lags.max() + 1))[:, lags]


def residual_car1(times, i, j):
    lags = np.abs(times[i] - times[j])
    gap, plain = np.quantile(lags[lags > 0], 0.25), between(["rho"], 0, 1, (0.1, 0.8))
    block = plain._replace(
        values=lambda free: plain.values(free) ** (1 / gap),
        free=lambda rho: plain.free(rho**gap),
        draw=lambda rng: plain.draw(rng) ** (1 / gap),
    )
    return block, lambda rho: rho**lags


def residual_us(times, i, j):
    labels, codes = np.unique(times, return_inverse=True)
    block = correlations([f"rho({a},{b})" for a, b in combinations(labels, 2)], len(labels))
    return block, lambda values: symmetric(values, len(labels))[:, codes[i], codes[j]]


class Residual(NamedTuple):
    correlation: Callable
    time: str  # The column before the bar.
    variance_by_time: bool = False


RESIDUALS = {
    "cs": Residual(residual_cs, "1"),
    "ar1": Residual(residual_ar1, "time"),
    "car1": Residual(residual_car1, "when"),
    "us": Residual(residual_us, "visit", variance_by_time=True),
}
