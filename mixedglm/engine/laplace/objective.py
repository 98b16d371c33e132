"""The Laplace approximation and its exact gradient, for any family and any number of linear predictors.

f = -h(u) + ½ log|M| at the mode u. The gradient of -½ log|M| in η is t, and the adjoint a = M⁻¹Λ'Z't gives its effect
through the mode. docs/mathematics.md has the formulas.

In a batch, `x` and the response have a first axis that counts the responses, and so has all that follows from them.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mixedglm._columns import Columns
from mixedglm._parameters import floored
from mixedglm._types import Array, PerResponse, PerRow
from mixedglm.engine.laplace.mode import Mode, find_mode
from mixedglm.engine.linalg.blocks import matvec, row_products, vecdot
from mixedglm.engine.linalg.system import Factorization, Root, Vectors, dot, inner
from mixedglm.engine.optimize.layout import Layout, NonNegative
from mixedglm.engine.optimize.objective import Objective, Point, add_structure_curvature, chain_structures
from mixedglm.engine.random import RandomDesign
from mixedglm.families.observation import Observation
from mixedglm.families.predictors import Derivatives, key

# The data can make an effect's variance larger than its prior one only where the log-likelihood is not concave.
_MOST_VARIANCE_RATIO = 3.0


@dataclass(frozen=True)
class LinearPredictor:
    """A linear predictor's conditioned columns, or None for a constant, and its offset.

    Its coordinates are the `part` of a `block` that others may share. By default they are all of the block of its name.
    """

    columns: Columns | None = None
    offset: Array | None = None
    block: str = ""
    part: slice = field(default_factory=lambda: slice(None))

    def coordinates(self, layout: Layout, name: str) -> slice:
        whole = layout.slices[self.block or name]
        own = range(whole.start, whole.stop)[self.part]
        return slice(own.start, own.stop)


def predictors_at(layout: Layout, linear: dict[str, LinearPredictor], x: Array) -> dict[str, PerRow]:
    """Each linear predictor without Zb, as (rows,) or one number."""
    predictors = {}
    for name, part in linear.items():
        values = x[..., part.coordinates(layout, name)]
        if isinstance(layout.blocks.get(name), NonNegative):
            values = np.log(floored(values) ** 2)
        if x.ndim == 1:
            value = values[0] if part.columns is None else values @ part.columns
        else:
            value = values if part.columns is None else matvec(np.asarray(part.columns).T, values)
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
        self.integrated, self.places = integrated, {name: own.coordinates(layout, name) for name, own in linear.items()}
        self.constant: PerResponse = observation.constant.sum(-1)
        self.tolerance = self.tolerance_for(bool(random.terms))
        self.last_mode: Mode | None = None
        self.first_effects: Vectors | None = None

    @staticmethod
    def tolerance_for(has_effects: bool) -> float:
        return 1e-9 if has_effects else 1e-13

    def roots(self, x: Array) -> list[Root]:
        return self.random.arrangement.roots(self.layout.spectra(x))

    def mode(self, x: Array, slack: float) -> Mode:
        fixed = predictors_at(self.layout, self.linear, x)
        first, self.first_effects = self.first_effects, None
        random = self.random.at(self.layout.term_values(x)) if self.layout.ranges else self.random
        self.last_mode = find_mode(self.observation, random, fixed, self.roots(x), self.last_mode, slack, first)
        return self.last_mode

    def evaluate(self, x: Array, slack: float = 0.0) -> "LaplacePoint":
        return LaplacePoint(self, x, self.mode(x, slack))


class LaplacePoint(Point):
    def __init__(self, objective: Laplace, x: Array, mode: Mode) -> None:
        self.objective, self.layout, self.random = objective, objective.layout, mode.random
        self.x, self.mode, self.slack = x, mode, mode.slack
        self.normaliser = objective.observation.normaliser(mode.fixed)
        self._conditional_scores: dict[str, Array] = {}
        rest = self.normaliser[()].sum(-1) if self.normaliser else 0.0
        self.value = -(self._integral() + rest + objective.constant)
        slope = mode.derivative("mean")
        eta = mode.fixed["mean"]
        cancelling = abs(mode.value) + abs(rest) + abs(objective.constant)
        self.noise = 2e-15 * (cancelling + np.sqrt(vecdot(slope, slope) * vecdot(eta, eta) / eta.shape[-1]))
        if self.random.terms:
            self.noise += mode.factor.roughness / 2

    @property
    def position(self) -> Array:
        return self.x[..., self.objective.free]

    @property
    def is_spurious(self) -> bool:
        """Where a mode is about to split in two its curvature vanishes, and the approximation grows without bound."""
        return bool(self.random.terms) and self.mode.factor.largest_variance_ratio > _MOST_VARIANCE_RATIO

    def resume(self) -> None:
        self.objective.last_mode = self.mode

    def _integral(self) -> PerResponse:
        """h - ½ log|M| at the mode, without the terms of l that do not depend on u."""
        mode = self.mode
        if not (self.objective.integrated and self.random.terms):
            return mode.value + mode.gain
        # The last term is the change in the log determinant over the Newton step that was not taken.
        return mode.value + mode.gain - mode.factor.logdet / 2 + dot(self._logdet_sums, mode.step)

    @cached_property
    def _half_variances(self) -> Derivatives:
        """Half the diagonal of ZCZ', as (rows,) for each pair of predictors."""
        halves = {pair: cells / 2 for pair, cells in self.mode.factor.covariance.items()}
        return self.random.leverage(halves) if self.objective.integrated else {}

    def _logdet_score(self, name: str) -> PerRow:
        """t for one predictor, as (rows,): the derivative of -½ log|M| at a fixed mode."""
        terms = [values * self.mode.derivative(*pair, name) for pair, values in self._half_variances.items()]
        return sum(terms[1:], terms[0]) if terms else np.zeros(self.random.rows)

    @cached_property
    def _logdet_scores(self) -> dict[str, Array]:
        return {name: self._logdet_score(name) for name in self.objective.linear}

    @cached_property
    def _logdet_sums(self) -> Vectors:
        """Z't."""
        return self.random.sums({a: self._logdet_scores[a][..., None, :] for a in self.random.predictors})

    @cached_property
    def _adjoint(self) -> Vectors:
        """a = M⁻¹Λ'Z't."""
        return self.mode.factor.solve(self.mode.factor.scale(self._logdet_sums))

    def _conditional_score(self, name: str) -> Array:
        """s for one predictor, as (rows,): the derivative of l at fixed random effects."""
        if key(name) not in self.normaliser:
            return self.mode.derivative(name)
        if name not in self._conditional_scores:
            self._conditional_scores[name] = self.mode.derivative(name) + self.normaliser[key(name)]
        return self._conditional_scores[name]

    @cached_property
    def row_scores(self) -> dict[str, Array]:
        """s + t - WZΛa, as (rows,) for each predictor: the derivative of -f in it."""
        if not self.random.terms:
            return {name: self._conditional_score(name) for name in self.objective.linear}
        # Adding the Newton step that was not taken moves s to the mode.
        effects = [part + step for part, step in zip(self.mode.factor.effects(self._adjoint), self.mode.step)]
        shifts = self.random.times(effects)
        scores = {}
        for name in self.objective.linear:
            scores[name] = self._conditional_score(name) + self._logdet_scores[name]
            for a, shift in shifts.items():
                scores[name] += shift[..., 0, :] * self.mode.derivative(a, name)
        return scores

    def level_scores(self) -> list[Array]:
        """The derivative of -f in each level's Σ, as (q, q, levels) for each factor."""
        factor = self.mode.factor
        scores = []
        for e, d, precision in zip(self.mode.scores, factor.remainder(self._adjoint), factor.precision_blocks()):
            half = e * (e / 2 + d).swapaxes(0, 1)
            scores.append((half + half.swapaxes(0, 1) - precision) / 2)
        return scores

    @cached_property
    def covariance_gradients(self) -> list[Array]:
        """G for each term: half the sum over levels of A - ACA - ee' - ed' - de', with e = Z's and d = Λ'⁻¹a."""
        if not self.random.terms:
            return []
        factor = self.mode.factor
        totals = []
        for e, d, precision in zip(self.mode.scores, factor.remainder(self._adjoint), factor.precision_sums()):
            half = e[..., 0, :] @ (e / 2 + d)[..., 0, :].swapaxes(-1, -2)
            from_logdet = precision if self.objective.integrated else 0.0
            totals.append((from_logdet - half - half.swapaxes(-1, -2)) / 2)
        places = self.random.arrangement.places[: len(self.layout.structures)]
        return [place.total(totals[place.factor]) for place in places]

    def _coefficient_slope(self, name: str) -> PerResponse:
        """The derivative of a predictor's coefficients in their coordinates."""
        is_squared = isinstance(self.layout.blocks.get(name), NonNegative)
        return 2 / floored(self.x.T[self.layout.slices[name].start]) if is_squared else 1.0

    def _times_columns(self, name: str, values: Array) -> Columns:
        """From (rows,) to (coordinates, rows): `values` times the predictor's derivative in each of its coordinates."""
        columns = self.objective.linear[name].columns
        if columns is None:
            return (self._coefficient_slope(name) * values.T).T[..., None, :]
        return columns * (values if values.ndim == 1 else values[:, None])

    def _sum_with_columns(self, name: str, vectors: Columns) -> Array:
        """From (..., rows) to (..., coordinates): as `_times_columns`, summed over the rows."""
        columns = self.objective.linear[name].columns
        if columns is None:
            sums = vectors.sum(-1) if isinstance(vectors, np.ndarray) else vectors @ np.ones(self.random.rows)
            return (self._coefficient_slope(name) * sums[..., None].T).T
        return row_products(vectors, columns) if vectors.ndim > self.x.ndim else matvec(columns, np.asarray(vectors))

    @cached_property
    def whole_gradient(self) -> Array:
        gradient = np.zeros(self.x.shape)
        for name, scores in self.row_scores.items():
            gradient[..., self.objective.places[name]] -= self._sum_with_columns(name, scores)
        gradient[..., self.layout.random] = chain_structures(self.layout, self.x, self.covariance_gradients)
        for term, at in self.layout.ranges.items():
            f = self.random.arrangement.places[term].factor
            u, trace = self.mode.target[f], self.mode.factor.range_trace(f) if self.objective.integrated else 0.0
            gradient[at] = trace / 2 - np.vdot(self.random.pattern.fields[f].rate(u), u / 2 + self._adjoint[f])
        return gradient

    def _gradient(self) -> Array:
        return self.whole_gradient[..., self.objective.free]

    def cluster_scores(self, codes: Array, size: int) -> Array:
        """Each cluster's score, as (coordinates, clusters). Every random effect must lie within one cluster."""
        scores = np.zeros((self.layout.size, size))
        for name, rows in self.row_scores.items():
            for at, values in enumerate(self._times_columns(name, rows), self.objective.places[name].start):
                scores[at] += np.bincount(codes, values, size)
        by_level = self.level_scores() if self.random.terms else []
        places = self.random.arrangement.places
        for (structure, part), place, term in zip(self.layout.structures, places, self.random.terms):
            cluster_of_level = np.zeros(term.levels, np.intp)
            cluster_of_level[term.codes] = codes
            in_coordinates = np.tensordot(structure.derivatives(self.x[part]), place.collect(by_level[place.factor]), 2)
            scores[part] = [np.bincount(cluster_of_level, values, size) for values in in_coordinates]
        return scores

    def mode_derivatives(self, names: list[str]) -> Vectors:
        """CZ'WX, with a column for each coordinate of these blocks: how fast b falls as it rises."""
        factor, random = self.mode.factor, self.random
        sums = {
            b: random.sums({a: self._times_columns(b, -self._second_derivative(a, b)) for a in random.predictors})
            for block in names
            for b, own in self.objective.linear.items()
            if (own.block or b) == block
        }
        joined = [np.concatenate(parts, axis=1) for parts in zip(*self._by_place(sums).values())]
        return factor.effects(factor.solve(factor.scale(joined)))

    def _by_place(self, vectors: dict[str, Vectors]) -> dict[range, Vectors]:
        """Those of predictors that share their coordinates are summed."""
        found: dict[range, Vectors] = {}
        for name, own in vectors.items():
            place = range(self.layout.size)[self.objective.places[name]]
            found[place] = [a + b for a, b in zip(found[place], own)] if place and place in found else own
        return found

    def _second_derivative(self, first: str, second: str) -> Array:
        """Each row's second derivative, or minus the product of its scores where the family gives none."""
        is_squared = first == second and isinstance(self.layout.blocks.get(first), NonNegative)
        if not is_squared and self.mode.has(first, second):
            return self.mode.derivative(first, second)
        weights = self.objective.observation.weights
        products = -self._conditional_score(first) * self._conditional_score(second)
        return products if weights is None else products / weights

    @cached_property
    def _curvature(self) -> Array:
        """X'WX - X'WZCZ'WX for the coefficients, and the average information for θ, in the free coordinates."""
        layout, places = self.layout, self.objective.places
        names = list(self.objective.linear)
        varying = {name for name in names if self.objective.linear[name].columns is not None}
        hessian = np.zeros((*self.x.shape, layout.size))
        self.couplings: list[Vectors] = []
        for at, first in enumerate(names):
            weighted = {}
            for second in {*varying.intersection(names[at:]), *self.random.predictors}:
                weighted[second] = self._times_columns(first, self._second_derivative(first, second))
            for second in names[at:]:
                if second in varying:
                    block = -self._sum_with_columns(second, weighted[second])
                else:
                    sums = self._sum_with_columns(first, self._second_derivative(first, second))
                    block = -(self._coefficient_slope(second) * sums.T).T[..., None]
                hessian[..., places[first], places[second]] += block
                if second != first:
                    hessian[..., places[second], places[first]] += block.swapaxes(-1, -2)
            if self.random.terms:
                self.couplings.append(self.random.sums({a: weighted[a] for a in self.random.predictors}))
            if isinstance(layout.blocks.get(first), NonNegative):
                index = layout.slices[first].start
                hessian[..., index, index] += self.whole_gradient[..., index] * self._coefficient_slope(first) / 2
        if self.random.terms:
            self._integrate_curvature(hessian, self.couplings, self.mode.factor)
        return hessian[..., self.objective.free, self.objective.free]

    def _integrate_curvature(self, hessian: Array, couplings: list[Vectors], factor: Factorization) -> None:
        """Subtract X'WZCZ'WX, where `couplings` is -Z'WX, and add ½ v'(A - ACA)v for θ, where v = dΣ e."""
        layout = self.layout
        derivatives = [structure.changes(self.x[..., part]) for structure, part in layout.structures]
        v = self.random.arrangement.embed(derivatives, self.mode.scores)
        gram_v = factor.multiply(v)
        by_place = self._by_place(dict(zip(self.objective.linear, couplings)))
        scaled = factor.scale([np.concatenate(parts, axis=-2) for parts in zip(*by_place.values(), gram_v)])
        products = factor.solve_with_products(scaled)[1]
        coefficients = np.array([at for place in by_place for at in place], np.intp)
        count = len(coefficients)
        hessian[..., coefficients[:, None], coefficients] -= products[..., :count, :count]
        hessian[..., layout.random, layout.random] = (inner(v, gram_v) - products[..., count:, count:]) / 2
        add_structure_curvature(hessian, layout, self.x, self.covariance_gradients)

    def curvature(self) -> Array:
        return self._curvature
