"""The Laplace or quadrature objective as a sum over shards, each of which keeps its own modes."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import TypeVar

import numpy as np

from mixedglm._heap import reusing_freed_memory
from mixedglm._types import Array
from mixedglm.engine.laplace.mode import Mode
from mixedglm.engine.laplace.objective import Laplace, LaplacePoint, predictors_at
from mixedglm.engine.laplace.quadrature import Quadrature
from mixedglm.engine.linalg.system import Root, Vectors
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.optimize.objective import Objective, Point
from mixedglm.engine.random import RandomDesign
from mixedglm.fitting.partitioned.passes import Persisted
from mixedglm.fitting.partitioned.shards import Shard

T = TypeVar("T")


@dataclass
class _Totals:
    """What a `Point` gives. `failure` says why the likelihood of some shard is undefined."""

    value: float
    noise: float
    slack: float
    gradient: Array
    covariance_gradients: list[Array]
    curvature: Array
    is_spurious: bool = False
    failure: str = ""

    @classmethod
    def of(cls, point: LaplacePoint, with_curvature: bool) -> "_Totals":
        curvature = point.curvature() if with_curvature else np.empty(0)
        gradients = point.gradient, point.covariance_gradients
        return cls(point.value, point.noise, point.slack, *gradients, curvature, point.is_spurious)

    @classmethod
    def merge(cls, parts: list["_Totals"]) -> "_Totals":
        for part in parts:
            if part.failure:
                return part
        with np.errstate(all="ignore"):
            return cls(
                sum(part.value for part in parts),
                sum(part.noise for part in parts),
                sum(part.slack for part in parts),
                np.sum([part.gradient for part in parts], axis=0),
                [np.sum(own, axis=0) for own in zip(*(part.covariance_gradients for part in parts))],
                np.sum([part.curvature for part in parts], axis=0),
                any(part.is_spurious for part in parts),
            )


@dataclass(eq=False)
class _Evaluation:
    """A shard's part of a point. Of its mode only Λ and u are kept, which have no entry for each row."""

    totals: _Totals
    roots: list[Root]
    u: Vectors


@dataclass(frozen=True)
class _Integral:
    """Laplace's approximation, or with `nodes` quadrature. A layout without random terms pools the groups."""

    layout: Layout
    nodes: int | None

    def point(self, x: Array, slack: float, shard: Shard, last: _Evaluation | None) -> LaplacePoint:
        random = shard.random if self.layout.structures else RandomDesign([], shard.random.rows)
        objective = Laplace(self.layout, shard.observation, shard.linear, random)
        objective = objective if self.nodes is None else Quadrature(objective, self.nodes)
        if last is not None and last.u:
            with suppress(np.linalg.LinAlgError):
                mode = Mode(shard.observation, random, predictors_at(self.layout, shard.linear, x), last.roots, last.u)
                mode.linearise()
                objective.last_mode = mode
        return objective.evaluate(x, slack)

    @reusing_freed_memory()
    @np.errstate(all="ignore")
    def evaluate(
        self, x: Array, slack: float, with_curvature: bool, shard: Shard, last: _Evaluation | None = None
    ) -> _Evaluation:
        try:
            point = self.point(x, slack, shard, last)
            return _Evaluation(_Totals.of(point, with_curvature), point.mode.roots, point.mode.target)
        except np.linalg.LinAlgError as error:
            return _Evaluation(_Totals(np.nan, 0, 0, np.empty(0), [], np.empty(0), failure=str(error) or "?"), [], [])

    @reusing_freed_memory()
    @np.errstate(all="ignore")
    def apply(self, task: Callable[[Shard, LaplacePoint], T], x: Array, shard: Shard, last: _Evaluation) -> T:
        return task(shard, self.point(x, 0.0, shard, last))


class SummedObjective(Objective):
    """Each evaluation starts from the modes of the last, which are an input of its tasks.

    No task changes anything, so those that Dask runs again for a lost worker give the same numbers.
    """

    def __init__(self, shards: Persisted, layout: Layout, nodes: int | None = None) -> None:
        self.shards, self.layout, self.integral = shards, layout, _Integral(layout, nodes)
        self.tolerance = Laplace.tolerance_for(bool(layout.structures))
        self.last: list[Persisted] = []
        self.with_curvature = True

    def evaluate(self, x: Array, slack: float = 0.0) -> "SummedPoint":
        x, share = x.copy(), slack / len(self.shards.nodes())
        parts = self.shards.map(partial(self.integral.evaluate, x, share, self.with_curvature), *self.last)
        totals = parts.reduce(attrgetter("totals"), _Totals.merge)
        if totals.failure:
            raise np.linalg.LinAlgError(totals.failure)
        self.last = [parts]
        return SummedPoint(self, x, totals, parts)

    def hessian(self, point: Point, central: bool = True, noise: float | None = None) -> Array:
        """Differences need gradients alone."""
        lean = copy.copy(self)
        lean.with_curvature = False
        return Objective.hessian(lean, point, central, noise)


class SummedPoint(Point):
    def __init__(self, objective: SummedObjective, x: Array, totals: _Totals, parts: Persisted) -> None:
        self.objective, self.x, self._totals, self._parts = objective, x, totals, parts
        self.value, self.noise, self.slack = totals.value, totals.noise, totals.slack

    def _gradient(self) -> Array:
        return self._totals.gradient

    def curvature(self) -> Array:
        if not self.objective.with_curvature:
            return self.reduce(_curvature, partial(np.sum, axis=0))
        return self._totals.curvature

    @property
    def covariance_gradients(self) -> list[Array]:
        return self._totals.covariance_gradients

    @property
    def is_spurious(self) -> bool:
        return self._totals.is_spurious

    def reduce(self, task: Callable[[Shard, LaplacePoint], T | None], merge: Callable[[list[T]], T]) -> T:
        """Merge what `task` gives for each shard and the engine's point there."""
        return self.objective.shards.reduce(partial(self.objective.integral.apply, task, self.x), merge, self._parts)


def _curvature(shard: Shard, point: LaplacePoint) -> Array:
    return point.curvature()
