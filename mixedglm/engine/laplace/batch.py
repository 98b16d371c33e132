"""Many responses of one generalized model, along a first axis, for the one Laplace objective to work on."""

import copy

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.laplace.mode import find_modes
from mixedglm.engine.laplace.objective import Laplace, LaplacePoint, predictors_at
from mixedglm.engine.laplace.start import (
    nearest_coordinates,
    pooled_layout,
    rough_predictors,
    score_moments,
    with_effects,
)
from mixedglm.engine.linalg.blocks import matvec
from mixedglm.engine.linalg.system import Factorization, Root, Vectors
from mixedglm.engine.optimize.batch import Batch, Points
from mixedglm.engine.optimize.lockstep import minimize_batch
from mixedglm.engine.optimize.objective import Point
from mixedglm.engine.random import RandomDesign
from mixedglm.families.base import Response
from mixedglm.families.observation import Observation

# How many numbers an array may have for a pass over it to stay in the cache.
_PIECE = 2**17


def width(objective: Laplace) -> int:
    """About how many numbers the largest arrays hold for each response."""
    pattern, columns = objective.random.pattern, objective.layout.size
    sizes = np.multiply(pattern.effects, pattern.levels)
    coupling = 0 if pattern.is_nested else sizes.sum() * sizes[1:].sum()
    return int(max(objective.random.rows * (1 + columns // 8), (sizes.sum() + columns) * columns + coupling))


class LaplaceBatch(Batch):
    """`objective` has a solver that takes a batch, and no zero part. Its own response is not read."""

    def __init__(self, objective: Laplace, responses: Array, constants: Array | None = None) -> None:
        self.objective, self.responses, self.random = objective, responses, objective.random
        self.layout, self.free, self.tolerance = objective.layout, objective.free, objective.tolerance
        self.piece = max(_PIECE // width(objective), 1)
        self._pieces = [slice(first, first + self.piece) for first in range(0, len(responses), self.piece)]
        if constants is None:
            constants = np.empty(len(responses))
            for piece in self._pieces:
                # In some families it does not depend on the response.
                constants[piece] = np.broadcast_to(self._observation(piece).constant, responses[piece].shape).sum(-1)
        self.constants = constants
        coordinates = np.arange(self.layout.size)
        self._coefficients = np.concatenate([coordinates[self.layout.slices[name]] for name in objective.linear])

    def __len__(self) -> int:
        return len(self.responses)

    def _observation(self, which: Array | slice) -> Observation:
        own = self.objective.observation
        return Observation(
            own.family, own.link, Response(self.responses[which], own.response.trials), own.weights, False
        )

    def first_fits(self) -> Array:
        """The coefficients of `first_fit` for each response, from which a single fit measures its own."""
        columns, offset = self.objective.linear["mean"].columns, self.objective.linear["mean"].offset
        assert columns is not None
        fits = np.empty((len(self), len(columns)))
        for piece in self._pieces:
            observation = self._observation(piece)
            target = rough_predictors(observation, observation.response.observed.mean(-1, keepdims=True))[0]
            fits[piece] = matvec(columns, target if offset is None else target - offset) / columns.shape[1]
        return fits

    def start(self) -> Array:
        objective, layout, random = self.objective, self.layout, self.random
        self.origins, x = self.first_fits(), np.zeros((len(self), layout.size))
        x[:, layout.slices["mean"]] = self.origins
        if "disp" in objective.linear:
            for piece in self._pieces:
                own, mean = self._observation(piece), {"mean": objective.linear["mean"]}
                means = own.link.inverse(predictors_at(layout, mean, x[piece])["mean"])
                for row, y, mu in zip(x[piece], own.response.observed, means):
                    rough = own.family.start_dispersion(Response(y), mu)
                    row += nearest_coordinates(objective, {"disp": np.log(max(rough, 1e-300))})
        if not random.terms:
            return x
        plain = Laplace(pooled_layout(layout), objective.observation, objective.linear, RandomDesign([], random.rows))
        pooled = _Pooled(plain, self.responses, self.constants, random)
        points = minimize_batch(pooled, pooled.blank(), np.delete(x, layout.random, 1), 8, 1e-3 * random.rows).points
        return with_effects(layout, plain.layout.interior(points.x, 0.2), points.guide)

    def point(self, near: Points, x: Array, slack: Array) -> LaplacePoint:
        objective = copy.copy(self.objective)
        objective.observation, objective.constant = self._observation(near.response), self.constants[near.response]
        fixed, roots = predictors_at(self.layout, objective.linear, x), objective.roots(x)
        mode = find_modes(objective.observation, self.random, fixed, roots, self._predict(near, x, roots), slack)
        return LaplacePoint(objective, x, mode)

    def guide(self, point: Point | None) -> list[Array]:
        """For each factor, Z's + Ab and then -Z'WX as its columns; then the cells of A."""
        random = self.random
        if not random.terms:
            return []
        if point is None:
            effects = random.pattern.effects
            cells = [np.zeros((1, effects[f], effects[g], own.size)) for (f, g), own in random.cells.items()]
            return [*random.zeros(1 + len(self._coefficients), (1,)), *cells]
        assert isinstance(point, LaplacePoint)
        columns = zip(point.mode.working_sums, *point.couplings)
        return [*(np.concatenate(own, axis=-2) for own in columns), *point.mode.factor.gram.values()]

    def _predict(self, near: Points, x: Array, roots: list[Root]) -> Vectors:
        """As `Mode.predict`, without a pass over the rows."""
        if not roots:
            return []
        weights = np.column_stack([np.ones(len(x)), (x - near.x)[:, self._coefficients]])[:, None, None]
        gram = dict(zip(self.random.cells, near.guide[len(roots) :]))
        factor = Factorization(self.random.arrangement.solver, gram, roots)
        return factor.solve(factor.scale([weights @ sums for sums in near.guide[: len(roots)]]))


class _Pooled(LaplaceBatch):
    """The model without its random terms `effects`, whose `score_moments` each point keeps as its guide."""

    def __init__(self, objective: Laplace, responses: Array, constants: Array, effects: RandomDesign) -> None:
        super().__init__(objective, responses, constants)
        self.effects = effects

    def guide(self, point: Point | None) -> list[Array]:
        if point is None:
            return [np.zeros((1, 4, len(term.columns))) for term in self.effects.terms]
        return score_moments(self.effects, point)
