"""Covariance structures of random terms."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from generator.parameters import Block, autocorrelations, between, correlations, symmetric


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


def decaying(effects):
    typical = np.median(effects.lags[effects.lags > 0])
    block = Block(
        [f"rate({effects.title}|{effects.group})"],
        lambda free: free**2 / typical,
        lambda values: np.sqrt(np.clip(values * typical, 1e-3, 9)),
        lambda rng: rng.uniform(0.15, 1.5, 1) / typical,
    )
    return block, lambda values: np.exp(-values[:, :, None] * effects.lags)


def loadings(effects, typical, rank):
    """In place of standard deviations: a block of parameters, and the covariance matrices as a function of those."""
    places = [(row, column) for column in range(rank) for row in range(column, len(effects.names))]
    rows, columns = np.array(places).T
    unit, is_pivot = typical[rows], rows == columns

    def covariance(values):
        lower = np.zeros((len(values), len(effects.names), rank))
        lower[:, rows, columns] = values
        return lower @ lower.transpose(0, 2, 1)

    block = Block(
        [f"loading{column + 1}({effects.names[row]}|{effects.group})" for row, column in places],
        lambda free: unit * free,
        lambda values: np.where(is_pivot, np.maximum(values / unit, 0.03), values / unit),
        lambda rng: unit * np.where(is_pivot, rng.uniform(0.3, 1, len(rows)), rng.normal(0, 0.5, len(rows))),
    )
    return block, covariance


class Structure(NamedTuple):
    correlation: Callable
    one_variance: bool = False
    over_time: bool = False
    has_loadings: bool = False


STRUCTURES = {
    "us": Structure(unstructured),
    "diag": Structure(uncorrelated),
    "homdiag": Structure(uncorrelated, one_variance=True),
    "cs": Structure(compound),
    "ar1": Structure(autoregressive, one_variance=True, over_time=True),
    "toep": Structure(banded, over_time=True),
    "homcs": Structure(compound, one_variance=True),
    "ou": Structure(decaying, one_variance=True, over_time=True),
    "rr": Structure(uncorrelated, has_loadings=True),
}
