"""The likelihood of the Poisson-gamma model."""

import numpy as np
from scipy.special import xlogy

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.engine.laplace.deletion import predictive
from mixedglm.engine.laplace.importance import Estimate, sample_gamma_effects
from mixedglm.engine.laplace.poisson_gamma import FrailtyPoint, GammaFrailty
from mixedglm.engine.linalg.cells import Cells
from mixedglm.engine.optimize.layout import Layout, NonNegative
from mixedglm.engine.optimize.newton import Optimum
from mixedglm.engine.optimize.objective import Point
from mixedglm.families.base import ALPHA
from mixedglm.families.poisson import gamma_frailty
from mixedglm.fitting.generalized import conditioned_mean, observation_of
from mixedglm.fitting.likelihood import Hat, Likelihood
from mixedglm.fitting.settings import Settings
from mixedglm.formula.design import Design


class FrailtyLikelihood(Likelihood):
    def __init__(self, design: Design, settings: Settings) -> None:
        self.design, self.settings = design, settings
        mean, linear, _ = conditioned_mean(design, observation_of(design))
        self.layout = Layout({"mean": mean, "disp": NonNegative(ALPHA)})
        self.subspace = settings.constraints.subspace(self.layout)
        (self.grouping,) = design.spec.groupings.values()
        groups = Cells(design.codes[self.grouping.name], self.grouping.size)
        self.exact = GammaFrailty(self.layout, linear, groups, design.y, design.weights, laplace=False)
        self.objective = self.exact
        if settings.approx == "laplace":
            self.objective = GammaFrailty(self.layout, linear, groups, design.y, design.weights, laplace=True)

    def maximize(self, start: Array | None, thorough: bool) -> Optimum:
        first = np.append(np.zeros(self.layout.size - 1), 0.7) if start is None else start
        optimum = self.search(self.exact, first, False)
        if self.objective is self.exact:
            return optimum
        alpha = optimum.point.x[-1] ** 2
        edge = alpha * (1 - self.exact.totals.y) >= 1
        if edge.any():
            raise ValueError(
                f"The Laplace approximation does not exist here: with the shape {1 / alpha:.3g}, the frailty of "
                f"{self.grouping.name} {listing(self.grouping.levels[edge], 3)} has no interior mode, since shape + "
                "total count <= 1. Use approx='exact'."
            )
        return self.search(self.objective, self.layout.interior(optimum.point.x, 0.1), False)

    def effects(self, point: Point) -> list[Array]:
        assert isinstance(point, FrailtyPoint)
        return [point.credibility[None]]

    def draw_effects(self, point: Point, draws: int, rng: np.random.Generator) -> list[Array]:
        assert isinstance(point, FrailtyPoint)
        variance = point.alpha / (1 + point.alpha * self.exact.totals.y)
        return [np.maximum(point.credibility * gamma_frailty(rng, variance, (draws, 1, self.grouping.size)), 1e-300)]

    def effect_covariances(self, point: Point) -> dict[str, Array]:
        assert isinstance(point, FrailtyPoint)
        return {self.grouping.name: (point.alpha * point.credibility / (1 + point.alpha * point.exposure))[None, None]}

    def effect_errors(self, point: Point, rows: Design, weights: dict[str, Array]) -> tuple[Array, Array]:
        assert isinstance(point, FrailtyPoint)
        codes = rows.codes[self.grouping.name]
        weight = np.where(codes < self.grouping.size, weights["mean"], 0.0)
        codes = codes % self.grouping.size
        variance = np.log1p(point.alpha / (1 + point.alpha * self.exact.totals.y))
        falls = self.exact.groups.sum(self.exact.columns * point.mu) * point.alpha / (1 + point.alpha * point.exposure)
        return weight**2 * variance[codes], weight * falls[:, codes]

    def term_roots(self, x: Array) -> list[Array]:
        return [np.sqrt(self.layout.report(x)[-1:, None])]

    def cluster_scores(self, point: Point, clusters: Array) -> Array:
        assert isinstance(point, FrailtyPoint)
        return point.cluster_scores(clusters, int(clusters.max()) + 1)

    def _working(self, point: Point) -> tuple[Array, Array]:
        """Each row's fitted count, and the variance of its log frailty from the curvature at the mode."""
        assert isinstance(point, FrailtyPoint)
        variances, groups = point.alpha / (1 + point.alpha * self.exact.totals.y), self.exact.groups
        return groups.expand(point.credibility) * point.mu, groups.expand(variances)

    def hat(self, point: Point) -> Hat:
        (fitted, variances), columns, groups = self._working(point), self.exact.columns, self.exact.groups
        adjusted = columns - variances * groups.expand(groups.sum(columns * fitted))
        return self._working_hat(point.x, columns, fitted, adjusted, variances)

    def row_predictive(self, x: Array) -> Array:
        (fitted, variances), counts = self._working(self.exact.evaluate(x)), self.exact.counts
        logliks, scores = xlogy(counts, fitted) - fitted, counts - fitted
        return predictive(logliks, scores[:, None], fitted[:, None, None], variances[:, None, None])

    def importance_sample(self, point: Point, draws: int, rng: np.random.Generator) -> tuple[Estimate, float]:
        assert isinstance(point, FrailtyPoint)
        return sample_gamma_effects(point, draws, rng), -point.value
