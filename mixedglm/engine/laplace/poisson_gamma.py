"""Poisson counts with a shared gamma frailty. A group's total is negative binomial, and the rest is multinomial."""

from functools import cached_property

import numpy as np

from mixedglm._parameters import floored
from mixedglm._types import Array
from mixedglm.engine.laplace.objective import LinearPredictor, predictors_at
from mixedglm.engine.linalg.cells import Cells
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.optimize.objective import Objective, Point
from mixedglm.families.base import Response
from mixedglm.families.nbinom2 import NegativeBinomial2
from mixedglm.families.special import stirling_error

_TOTALS = NegativeBinomial2()


class NoInteriorMode(np.linalg.LinAlgError):
    """The density of some group's frailty is highest at zero."""


class GammaFrailty(Objective):
    """Laplace's method in the frailty itself differs from the closed form by Stirling's error at shape + total - 1."""

    def __init__(
        self, layout: Layout, mean: LinearPredictor, groups: Cells, y: Array, weights: Array | None, laplace: bool
    ) -> None:
        assert mean.columns is not None
        self.layout, self.groups, self.laplace = layout, groups, laplace
        self.columns = np.asarray(mean.columns)
        self.linear = {"mean": mean, "disp": LinearPredictor()}
        self.weights = np.ones(len(y)) if weights is None else weights
        self.counts = self.weights * y
        self.totals = Response(groups.sum(self.counts))
        self.constant = -self.weights @ Response(y).log_factorial

    def evaluate(self, x: Array, slack: float = 0.0) -> "FrailtyPoint":
        return FrailtyPoint(self, x)


class FrailtyPoint(Point):
    """`mu` is each row's weighted mean at a frailty of one, as (rows,), and `exposure` its sum m, as (groups,)."""

    def __init__(self, objective: GammaFrailty, x: Array) -> None:
        self.objective, self.x = objective, x
        totals = objective.totals
        eta, log_alpha = predictors_at(objective.layout, objective.linear, x).values()
        self.alpha = np.exp(log_alpha)
        self.mu = objective.weights * np.exp(eta)
        self.exposure = objective.groups.sum(self.mu)
        log_exposure = np.log(self.exposure)
        of_totals = {"mean": log_exposure, "disp": log_alpha}
        jet = {symbols: values for stage in _TOTALS.kernel(totals, of_totals) for symbols, values in stage.items()}
        normaliser = _TOTALS.normaliser(totals, of_totals)
        self.by_group = jet[""] + normaliser[""] - totals.y * log_exposure
        self.dispersion_scores = jet["d"] + normaliser["d"]
        if objective.laplace:
            order = 1 / self.alpha + totals.y - 1
            if order.min() <= 0:
                raise NoInteriorMode(f"{np.sum(order <= 0)} groups have shape + total count <= 1")
            error, slope = stirling_error(order)
            self.by_group = self.by_group - error
            self.dispersion_scores = self.dispersion_scores + slope / self.alpha
        self.poisson_part = objective.counts @ eta + objective.constant
        self.value = -(self.by_group.sum() + self.poisson_part)
        self.noise = 4e-15 * (abs(self.value) + abs(objective.constant))
        self.log_alpha_slope = 2 / floored(x[-1:])[0]

    @cached_property
    def credibility(self) -> Array:
        """Each group's mean frailty given its data."""
        return (1 + self.alpha * self.objective.totals.y) / (1 + self.alpha * self.exposure)

    @cached_property
    def _fitted(self) -> Array:
        return self.objective.groups.expand(self.credibility) * self.mu

    def _gradient(self) -> Array:
        columns, counts = self.objective.columns, self.objective.counts
        return -np.append(columns @ (counts - self._fitted), self.log_alpha_slope * self.dispersion_scores.sum())

    def cluster_scores(self, codes: Array, size: int) -> Array:
        """Each cluster's score, as (coordinates, clusters)."""
        objective = self.objective
        by_group = objective.groups.sum(objective.columns * (objective.counts - self._fitted))
        cluster_of_group = np.zeros(objective.groups.size, np.intp)
        cluster_of_group[objective.groups.codes] = codes
        scores = (*by_group, self.log_alpha_slope * self.dispersion_scores)
        return np.array([np.bincount(cluster_of_group, row, size) for row in scores])

    def curvature(self) -> Array:
        """Exact for β, and from the squared scores for the dispersion."""
        columns = self.objective.columns
        hessian = np.zeros((len(self.x), len(self.x)))
        sums = self.objective.groups.sum(columns * self.mu)
        frailty_variance = self.alpha * self.credibility / (1 + self.alpha * self.exposure)
        hessian[:-1, :-1] = (columns * self._fitted) @ columns.T - (sums * frailty_variance) @ sums.T
        slope = self.log_alpha_slope
        hessian[-1, -1] = np.sum((slope * self.dispersion_scores) ** 2) + self.gradient[-1] * slope / 2
        return hessian
