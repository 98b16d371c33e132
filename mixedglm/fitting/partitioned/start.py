"""The engine's starting values, from sums over shards."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.laplace import start
from mixedglm.engine.laplace.objective import Laplace, LaplacePoint
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.optimize.objective import Point
from mixedglm.engine.optimize.subspace import Subspace
from mixedglm.families.links import Link
from mixedglm.fitting.generalized import observation_of
from mixedglm.fitting.partitioned.objective import SummedObjective, SummedPoint
from mixedglm.fitting.partitioned.passes import Persisted
from mixedglm.fitting.partitioned.shards import Gathered, Shard
from mixedglm.fitting.partitioned.statistics import Statistics, merge_statistics, statistics_of


def add(parts: Sequence[Array]) -> Array:
    with np.errstate(all="ignore"):
        return np.sum(parts, axis=0)


def add_each(parts: Sequence[Sequence[Array]]) -> list[Array]:
    return [add(own) for own in zip(*parts)]


def first_fit(gathered: Persisted, link: Link, rows: int) -> tuple[Array, float]:
    """Rough coefficients of the mean's conditioned columns, and the natural unit of its linear predictor."""
    total, count = gathered.reduce(_typical, add)
    for coefficients in gathered.reduce(partial(_projections, total / count), add) / rows:
        invalid, size = gathered.reduce(partial(_validity, coefficients), add)
        if invalid:
            continue
        if link.is_unitless:
            return coefficients, 1.0
        guess = gathered.reduce(partial(_first_guess, total / count), merge_statistics)
        return coefficients, float(np.sqrt(guess.squares / guess.rows) or size / rows)
    raise start.no_valid_means(link.name)


def _typical(rows: Gathered) -> Array:
    y = start.typical_responses(observation_of(rows.design))
    return np.array([y.sum(), len(y)])


@np.errstate(all="ignore")
def _projections(typical: float, rows: Gathered) -> Array:
    guesses = np.array(start.rough_predictors(observation_of(rows.design), typical))
    return (guesses - rows.design.offsets.get("mean", 0.0)) @ rows.mean_columns().T


@np.errstate(all="ignore")
def _validity(coefficients: Array, rows: Gathered) -> Array:
    eta = coefficients @ rows.mean_columns() + rows.design.offsets.get("mean", 0.0)
    return np.array([not start.gives_valid_means(observation_of(rows.design), eta), np.abs(eta).sum()])


def _first_guess(typical: float, rows: Gathered) -> Statistics | None:
    guess = start.rough_predictors(observation_of(rows.design), typical)[0]
    return statistics_of(guess[np.isfinite(guess)]) if np.isfinite(guess).any() else None


def starting_coordinates(shards: Persisted, layout: Layout, rows: int, subspace: Subspace | None) -> Array:
    x, pooled = np.zeros(layout.size), start.pooled_layout(layout)
    if pooled.blocks.keys() & {"zi", "disp"}:
        found = shards.reduce(partial(_rough_constants, layout), partial(sum, start=[]))
        constants = {name: _median([own for own in found if own[0] == name]) for name, _, _ in found}
        x = shards.reduce(partial(_nearest, layout, constants), add) / rows
    if not layout.structures:
        return x
    return start.start_effects(layout, x, SummedObjective(shards, pooled), rows, subspace, _score_moments)


def _laplace(layout: Layout, shard: Shard) -> Laplace:
    return Laplace(layout, shard.observation, shard.linear, shard.random)


@np.errstate(all="ignore")
def _rough_constants(layout: Layout, shard: Shard) -> list[tuple[str, float, int]]:
    constants = start.rough_constants(_laplace(layout, shard))
    return [(name, value, shard.design.size) for name, value in constants.items() if np.isfinite(value)]


def _median(found: list[tuple[str, float, int]]) -> float:
    """Weighted by the rows, since a shard of a few can give any value."""
    _, values, rows = zip(*sorted(found))
    return float(values[np.searchsorted(np.cumsum(rows), sum(rows) / 2)])


def _nearest(layout: Layout, constants: dict[str, float], shard: Shard) -> Array:
    return shard.design.size * start.nearest_coordinates(_laplace(layout, shard), constants)


def _score_moments(point: Point) -> list[Array]:
    assert isinstance(point, SummedPoint)
    return point.reduce(_shard_moments, add_each)


def _shard_moments(shard: Shard, point: LaplacePoint) -> list[Array]:
    return start.score_moments(shard.random, point)
