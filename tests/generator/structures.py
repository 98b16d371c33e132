"""Covariance structures of random terms."""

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
