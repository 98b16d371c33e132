"""The Laplace approximation and its exact gradient, for any family and any number of linear predictors."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixedglm._parameters import floored
from mixedglm._types import Array, PerRow
from mixedglm.engine.laplace.mode import Mode, find_mode
from mixedglm.engine.linalg.blocks import row_products
from mixedglm.engine.linalg.system import Factorization, Root, Vectors, inner
from mixedglm.engine.optimize.layout import Layout, NonNegative
from mixedglm.engine.optimize.objective import Objective, Point, add_structure_curvature, chain_structures
from mixedglm.engine.random import RandomDesign
from mixedglm.families.observation import Observation
from mixedglm.families.predictors import Derivatives, key

# The data can make an effect's variance larger than its prior one only where the log-likelihood is not concave.
_WIDEST = 3.0


@dataclass(frozen=True)
class LinearPredictor:
    """A linear predictor's conditioned columns (None for a constant) and its offset."""

    columns: Array | None = None
    offset: Array | None = None


def predictors_at(layout: Layout, linear: dict[str, LinearPredictor], x: Array) -> dict[str, PerRow]:
    predictors = {}
    for name, part in linear.items():
        values = x[layout.slices[name]]
        if isinstance(layout.blocks[name], NonNegative):
            values = np.log(floored(values) ** 2)
        value = values[0] if part.columns is None else values @ part.columns
        predictors[name] = value if part.offset is None else value + part.offset
    return predictors


class Laplace(Objective):
    """Without `integrated`, the log determinant is left out, which gives the penalised likelihood at its mode."""

    def __init__(
        self,
        layout: Layout,
        observation: Observation,
        linear: dict[str, LinearPredictor],
        random: RandomDesign,
        integrated: bool = True,
    ) -> None:
        self.layout, self.observation, self.linear, self.random = layout, observation, linear, random
        self.integrated = integrated
        self.constant = float(observation.constant.sum())
        self.tolerance = 1e-9 if random.terms else 1e-13
        self.anchor: Mode | None = None

    def roots(self, x: Array) -> list[Root]:
        return self.random.arrangement.roots(self.layout.spectra(x))

    def mode(self, x: Array, slack: float) -> Mode:
        fixed = predictors_at(self.layout, self.linear, x)
        self.anchor = find_mode(self.observation, self.random, fixed, self.roots(x), self.anchor, slack)
        return self.anchor

    def evaluate(self, x: Array, slack: float = 0.0) -> "LaplacePoint":
        return LaplacePoint(self, x, self.mode(x, slack))


class LaplacePoint(Point):
    def __init__(self, objective: Laplace, x: Array, mode: Mode) -> None:
        self.objective, self.layout, self.random = objective, objective.layout, objective.random
        self.x, self.mode, self.slack = x, mode, mode.slack
        self.normaliser = objective.observation.normaliser(mode.fixed)
        rest = float(np.sum(self.normaliser.get((), 0.0)))
        self.value = -(self._integral() + rest + objective.constant)
        slope, eta = mode.derivative("mean"), mode.fixed["mean"]
        cancelling = abs(mode.value) + abs(rest) + abs(objective.constant)
        self.noise = 2e-15 * (cancelling + np.sqrt((slope @ slope) * (eta @ eta) / len(eta)))
        if self.random.terms:
            self.noise += mode.factor.logdet_error / 2

    @property
    def position(self) -> Array:
        return self.x[self.objective.free]

    @property
    def is_spurious(self) -> bool:
        """Where a mode is about to split in two its curvature vanishes, and the approximation grows without bound."""
        return bool(self.random.terms) and self.mode.factor.widest > _WIDEST

    def _integral(self) -> float:
        mode = self.mode
        if not (self.objective.integrated and self.random.terms):
            return mode.value + mode.gain
        # The last term carries the log determinant over the Newton step that was not taken.
        return mode.value + mode.gain - mode.factor.logdet / 2 + inner(self._pulls, mode.step).item()

    @cached_property
    def _leverage(self) -> Derivatives:
        """Half of each row's variance of the linear predictors."""
        halves = {pair: cells / 2 for pair, cells in self.mode.factor.covariance.items()}
        return self.random.leverage(halves) if self.objective.integrated else {}

    def _through_determinant(self, name: str) -> PerRow:
        """How each row's predictor moves the log determinant at a fixed mode."""
        terms = [values * self.mode.derivative(*pair, name) for pair, values in self._leverage.items()]
        return sum(terms[1:], terms[0]) if terms else np.zeros(self.random.rows)

    @cached_property
    def _determinant_rows(self) -> dict[str, Array]:
        return {name: self._through_determinant(name) for name in self.objective.linear}

    @cached_property
    def _pulls(self) -> Vectors:
        return self.random.sums({a: self._determinant_rows[a][None] for a in self.random.predictors})

    @cached_property
    def _adjoint(self) -> Vectors:
        return self.mode.factor.solve(self.mode.factor.scale(self._pulls))

    def _direct(self, name: str) -> Array:
        """Each row's derivative of the log-likelihood at fixed random effects."""
        values = self.mode.derivative(name)
        return values + self.normaliser[key(name)] if key(name) in self.normaliser else values

    @cached_property
    def row_scores(self) -> dict[str, Array]:
        """The derivative of the log marginal likelihood in each row's predictors."""
        if not self.random.terms:
            return {name: self._direct(name) for name in self.objective.linear}
        moves = [own + step for own, step in zip(self.mode.factor.effects(self._adjoint), self.mode.step)]
        shifts, scores = self.random.times(moves), {}
        for name in self.objective.linear:
            scores[name] = self._direct(name) + self._determinant_rows[name]
            for a, shift in shifts.items():
                scores[name] += shift[0] * self.mode.derivative(a, name)
        return scores

    def level_scores(self) -> list[Array]:
        """The derivative of the log marginal likelihood in each level's covariance matrix."""
        factor, scores = self.mode.factor, []
        for e, g, precision in zip(self.mode.scores, factor.remainder(self._adjoint), factor.precision_blocks()):
            half = e * (e / 2 + g).swapaxes(0, 1)
            scores.append((half + half.swapaxes(0, 1) - precision) / 2)
        return scores

    @cached_property
    def covariance_gradients(self) -> list[Array]:
        if not self.random.terms:
            return []
        factor, totals = self.mode.factor, []
        for e, g, precision in zip(self.mode.scores, factor.remainder(self._adjoint), factor.precision_sums()):
            half = e[:, 0] @ (e / 2 + g)[:, 0].T
            totals.append((self.objective.integrated * precision - half - half.T) / 2)
        places = self.random.arrangement.places[: len(self.layout.structures)]
        return [place.collect(totals[place.factor]) for place in places]

    def _rate(self, name: str) -> float:
        """The derivative of a predictor's coefficients in their coordinates."""
        is_squared = isinstance(self.layout.blocks[name], NonNegative)
        return 2 / floored(self.x[self.layout.slices[name]])[0] if is_squared else 1.0

    def _times_columns(self, name: str, values: Array) -> Array:
        columns = self.objective.linear[name].columns
        return self._rate(name) * values[None] if columns is None else columns * values

    def _sum_against(self, name: str, vectors: Array) -> Array:
        columns = self.objective.linear[name].columns
        if columns is None:
            return self._rate(name) * vectors.sum(-1, keepdims=True)
        return row_products(vectors, columns) if vectors.ndim > 1 else columns @ vectors

    @cached_property
    def whole_gradient(self) -> Array:
        gradient = np.empty(self.layout.size)
        for name, scores in self.row_scores.items():
            gradient[self.layout.slices[name]] = -self._sum_against(name, scores)
        gradient[self.layout.random] = chain_structures(self.layout, self.x, self.covariance_gradients)
        return gradient

    def _gradient(self) -> Array:
        return self.whole_gradient[self.objective.free]

    def cluster_scores(self, codes: Array, size: int) -> Array:
        """Each cluster's score, as (coordinates, clusters). Every random effect must lie within one cluster."""
        scores = np.zeros((self.layout.size, size))
        for name, rows in self.row_scores.items():
            for at, values in enumerate(self._times_columns(name, rows), self.layout.slices[name].start):
                scores[at] = np.bincount(codes, values, size)
        by_level = self.level_scores() if self.random.terms else []
        for (structure, part), place, term in zip(
            self.layout.structures, self.random.arrangement.places, self.random.terms
        ):
            owner = np.zeros(term.levels, np.intp)
            owner[term.codes] = codes
            own = np.tensordot(structure.derivatives(self.x[part]), place.collect(by_level[place.factor]), 2)
            scores[part] = [np.bincount(owner, values, size) for values in own]
        return scores

    def mode_derivatives(self, names: list[str]) -> Vectors:
        """How fast the mode falls as each coordinate of these predictors rises."""
        factor, own = self.mode.factor, self.random.predictors
        sums = [self.random.sums({a: self._times_columns(b, -self._second(a, b)) for a in own}) for b in names]
        return factor.effects(factor.solve(factor.scale([np.concatenate(parts, axis=1) for parts in zip(*sums)])))

    def _second(self, first: str, second: str) -> Array:
        """Each row's second derivative, or minus the product of its scores where the family gives none."""
        is_squared = first == second and isinstance(self.layout.blocks[first], NonNegative)
        if not is_squared and self.mode.has(first, second):
            return self.mode.derivative(first, second)
        weights = self.objective.observation.weights
        return -self._direct(first) * self._direct(second) / (1.0 if weights is None else weights)

    @cached_property
    def _curvature(self) -> Array:
        layout, names = self.layout, list(self.objective.linear)
        hessian, couplings = np.zeros((layout.size, layout.size)), []
        for at, first in enumerate(names):
            weighted = {}
            for second in {*names[at:], *self.random.predictors}:
                weighted[second] = self._times_columns(first, self._second(first, second))
            for second in names[at:]:
                block = -self._sum_against(second, weighted[second])
                hessian[layout.slices[first], layout.slices[second]] = block
                hessian[layout.slices[second], layout.slices[first]] = block.T
            if self.random.terms:
                couplings.append(self.random.sums({a: weighted[a] for a in self.random.predictors}))
            if isinstance(layout.blocks[first], NonNegative):
                own = layout.slices[first].start
                hessian[own, own] += self.whole_gradient[own] * self._rate(first) / 2
        if self.random.terms:
            self._integrate_curvature(hessian, couplings, self.mode.factor)
        return hessian[self.objective.free, self.objective.free]

    def _integrate_curvature(self, hessian: Array, couplings: list[Vectors], factor: Factorization) -> None:
        """Take out what the random effects absorb, and add the average information of their covariances."""
        layout = self.layout
        changes = [structure.derivatives(self.x[part]) for structure, part in layout.structures]
        moves = self.random.arrangement.embed(changes, self.mode.scores)
        pushed = factor.multiply(moves)
        scaled = factor.scale([np.concatenate(parts, axis=1) for parts in zip(*couplings, pushed)])
        absorbed = factor.absorb(scaled)[1]
        own = np.concatenate([np.arange(layout.size)[layout.slices[name]] for name in self.objective.linear])
        hessian[np.ix_(own, own)] -= absorbed[: len(own), : len(own)]
        hessian[layout.random, layout.random] = (inner(moves, pushed) - absorbed[len(own) :, len(own) :]) / 2
        add_structure_curvature(hessian, layout, self.x, self.covariance_gradients)

    def curvature(self) -> Array:
        return self._curvature
