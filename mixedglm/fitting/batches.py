"""Fits of many responses in one search, measured as a single fit of each would measure them."""

from dataclasses import replace

import numpy as np

from mixedglm._columns import SparseColumns
from mixedglm._types import Array
from mixedglm.engine.gaussian import batch as gaussian
from mixedglm.engine.gaussian.information import covariance_derivatives
from mixedglm.engine.gaussian.objective import CrossProducts, GaussianObjective, GaussianPoint, average_information
from mixedglm.engine.laplace import batch as laplace
from mixedglm.engine.laplace.objective import Laplace
from mixedglm.engine.linalg.blocks import copied, matvec
from mixedglm.engine.optimize.batch import Points
from mixedglm.engine.optimize.layout import Coefficients, Layout
from mixedglm.engine.optimize.lockstep import search_batch
from mixedglm.engine.optimize.objective import Point, invert
from mixedglm.fitting.likelihood import Batcher, Estimates, Likelihood, Resampled
from mixedglm.formula.response import check_support

# How many numbers one search may hold in an array, and how many responses.
_MOST_NUMBERS = 2**22
_MOST_RESPONSES = 5_000
# With more numbers than this for each response, the arithmetic outweighs what a batch saves.
_WIDEST = 2**15
# A standard error of this many logits or logs in some row's linear predictor may be a sign of separation.
_RUNAWAY = 25.0


def _allows_batches(likelihood: Likelihood, width: int) -> bool:
    is_plain = likelihood.searched(likelihood.objective) is likelihood.objective
    settings = likelihood.settings
    is_default = settings.method == "newton" and settings.solver != "iterative" and not settings.probes
    return is_plain and is_default and likelihood.layout.broadcasts and width <= _WIDEST


def _size(width: int) -> int:
    return int(np.clip(_MOST_NUMBERS // width, 1, _MOST_RESPONSES))


def _with_mean(layout: Layout, basis: Array, shift: Array | float) -> Layout:
    names = [parameter.name for parameter in layout.blocks["mean"].parameters]
    return Layout(layout.blocks | {"mean": Coefficients(names, "mean", basis, shift)}, layout.relative)


def _invert(hessian: Array, limits: Array) -> Array:
    """NaN where the Hessian is flat or curves down, since its inverse then depends on the last digits of the fit."""
    is_finite = np.isfinite(hessian).all((1, 2), keepdims=True)
    covariance, undetermined, _ = invert(np.where(is_finite, hessian, 0), limits)
    return np.where(undetermined.any((1, 2), keepdims=True), np.nan, covariance)


class GaussianBatcher(Batcher):
    def __init__(self, likelihood: Likelihood, objective: GaussianObjective) -> None:
        self.likelihood, self.objective = likelihood, objective
        self.size = _size(2 * gaussian.width(objective))

    @classmethod
    def of(cls, likelihood: Likelihood) -> "GaussianBatcher | None":
        objective = likelihood.objective
        if not isinstance(objective, GaussianObjective) or not _allows_batches(likelihood, gaussian.width(objective)):
            return None
        rows = objective.rows
        if rows is None or isinstance(rows.data, SparseColumns) or (random := rows.random.for_batches()) is None:
            return None
        objective = objective.variant(objective.reml, profiled=True)
        objective.rows, objective.arrangement = replace(rows, random=random), random.arrangement
        return cls(likelihood, objective)

    def fit(self, responses: Array, coefficients: bool, everything: bool) -> Estimates:
        likelihood, objective, fixed = self.likelihood, self.objective, self.objective.fixed
        products, fits, factors = gaussian.with_responses(objective, responses, likelihood.design.offsets.get("mean"))
        # Where the fixed effects leave next to nothing, a single fit says whether anything is left.
        usable = np.flatnonzero(np.isfinite(factors) & (factors > 1e-12 * np.linalg.norm(fits, axis=1)))
        batch = gaussian.GaussianBatch(objective, gaussian.take(products, usable))
        optima = search_batch(batch, likelihood.settings.maxiter, likelihood.restarts)
        points, which = optima.points[optima.converged], usable[optima.converged]
        x, factors, basis = points.x.copy(), factors[which], objective.mean.basis
        x[:, -1] += np.log(factors)
        llf = -points.value - (products.rows - objective.reml * fixed) * np.log(factors)
        layout = _with_mean(objective.layout, factors[:, None, None] * basis, matvec(basis, fits[which]))
        found = Estimates(which, layout, x, llf, optima.iterations[optima.converged])
        if coefficients or everything:
            found.covariance, found.derivatives = self._covariances(batch, points, everything)
        return found

    def _covariances(
        self, batch: gaussian.GaussianBatch, points: Points, everything: bool
    ) -> tuple[Array, Array | None]:
        """As `GaussianLikelihood.hessian`, only the profiled criterion is differenced."""
        fixed, size = self.objective.fixed, batch.layout.size

        def parts(point: Point) -> list[Array]:
            assert isinstance(point, GaussianPoint)
            found = [point.variance[:, None, None] * point.gls.fixed_covariance]
            if everything:
                found += [average_information(point)[:, -1], covariance_derivatives(point, point.term_derivatives())]
            return found

        shapes = [(fixed, fixed), (size - fixed,), (size - fixed, fixed, fixed)]
        covariance = np.zeros((len(points), size, size))
        covariance[:, :fixed, :fixed], edge, derivatives = batch.measure(parts, shapes, points, points.x)
        if not everything:
            return covariance, None
        hessian = edge[:, None] * edge[..., None] / edge[:, -1:, None]
        hessian[:, :-1, :-1] += batch.hessian(points, self.likelihood.is_small)
        covariance[:, fixed:, fixed:] = _invert(hessian, batch.layout.step_limit(points.x)[:, fixed:])
        return covariance, derivatives

    def _refit(self, products: CrossProducts, is_safe: Array, x: Array) -> tuple[gaussian.GaussianBatch, Points]:
        """The safe fits to other rows, from near `x`, and those of their optima that are clear."""
        start = self.objective.layout.interior(x, 0.1)
        batch = gaussian.GaussianBatch(self.objective, gaussian.take(products, is_safe), start)
        optima = search_batch(batch, self.likelihood.settings.maxiter, self.likelihood.restarts)
        points = optima.points[optima.converged]
        return batch, points[np.all(np.linalg.eigvalsh(points.curvature) > 1e-4, axis=1)]

    def fit_without(self, point: Point, codes: Array, units: Array) -> dict[int, tuple[Array, Array]]:
        """For `Likelihood.fit_without`."""
        found: dict[int, tuple[Array, Array]] = {}
        if len(self.objective.arrangement.pattern.levels) > 1:
            return found
        for first in range(0, len(units), self.size):
            chunk, owner = units[first : first + self.size], np.full(codes.max() + 1, -1)
            owner[chunk] = np.arange(len(chunk))
            products, is_safe = gaussian.without_rows(self.objective, owner[codes], len(chunk))
            batch, points = self._refit(products, is_safe, point.x)
            covariances = self._covariances(batch, points, False)[0][:, : self.objective.fixed, : self.objective.fixed]
            found |= dict(zip(chunk[is_safe][points.response].tolist(), zip(points.x, covariances)))
        return found

    def fit_resamples(self, point: Point, units: Array, drawn: Array) -> dict[int, Resampled]:
        objective, groups = self.objective, list(self.likelihood.design.codes.values())
        if len(groups) != 1 or not np.array_equal(groups[0], units):
            return {}
        products, is_safe = gaussian.with_levels(objective, drawn)
        batch, points = self._refit(products, is_safe, point.x)
        if not len(points):
            return {}
        whole, own = objective.variant(objective.reml), objective.cross_products(np.empty(0))

        def values(products: CrossProducts, x: Array) -> Array:
            return gaussian.GaussianBatch(whole, products).measure(lambda at: [at.value], [()], points, x)[0]

        gains = values(batch.products, np.tile(point.x, (len(points), 1))) - points.value
        losses = values(gaussian.repeated(own, len(batch)), points.x) - point.value
        found = map(Resampled, objective.layout.report(points.x), gains, losses)
        return dict(zip(np.flatnonzero(is_safe)[points.response].tolist(), found))


class LaplaceBatcher(Batcher):
    """Its objective measures the coefficients from zero, so that the responses share their offset."""

    def __init__(self, likelihood: Likelihood, objective: Laplace) -> None:
        self.likelihood, self.objective = likelihood, objective
        self.size = _size(laplace.width(objective))

    @classmethod
    def of(cls, likelihood: Likelihood) -> "LaplaceBatcher | None":
        objective = likelihood.objective
        if type(objective) is not Laplace or not _allows_batches(likelihood, laplace.width(objective)):
            return None
        observation = objective.observation
        # Under a link with a unit, the response scales the columns.
        if observation.inflated or not (observation.family.broadcasts and observation.link.is_unitless):
            return None
        mean, random = objective.layout.blocks["mean"], objective.random.for_batches()
        if random is None or any(isinstance(own.columns, SparseColumns) for own in objective.linear.values()):
            return None
        assert isinstance(mean, Coefficients)
        own = replace(objective.linear["mean"], offset=likelihood.design.offsets.get("mean"))
        layout = _with_mean(objective.layout, mean.basis, 0.0)
        return cls(likelihood, Laplace(layout, observation, objective.linear | {"mean": own}, random))

    def fit(self, responses: Array, coefficients: bool, everything: bool) -> Estimates:
        likelihood, layout = self.likelihood, self.objective.layout
        responses, usable = self._in_support(responses)
        if not len(usable):
            return Estimates(usable, layout, np.empty((0, layout.size)), np.empty(0), np.empty(0, int))
        batch = laplace.LaplaceBatch(self.objective, responses)
        optima = search_batch(batch, likelihood.settings.maxiter, likelihood.restarts)
        settled = np.flatnonzero(optima.converged)
        settled = settled[self._are_finite(optima.points.curvature[settled])]
        points, mean = optima.points[settled], layout.blocks["mean"]
        assert isinstance(mean, Coefficients)
        x, origins = points.x.copy(), batch.origins[settled]
        x[:, : mean.size] -= origins
        own = _with_mean(layout, mean.basis, mean.report(origins))
        found = Estimates(usable[settled], own, x, -points.value, optima.iterations[settled])
        if coefficients or everything:
            found.covariance = _invert(batch.hessian(points, likelihood.is_small), layout.step_limit(x))
        return found

    def _in_support(self, responses: Array) -> tuple[Array, Array]:
        """The responses that the family allows, and their positions."""
        design, responses = self.likelihood.design, copied(responses)
        usable = np.asarray(np.isfinite(responses).all(1))
        try:
            responses = check_support(design.request, responses, design.trials)
        except ValueError:
            for at, y in enumerate(responses):
                try:
                    y[:] = check_support(design.request, y, design.trials)
                except ValueError:
                    usable[at] = False
        return responses if usable.all() else responses[usable], np.flatnonzero(usable)

    def _are_finite(self, curvature: Array) -> Array:
        """Whether no row's linear predictors can be running away."""
        are_finite = np.ones(len(curvature), bool)
        for name, linear in self.objective.linear.items():
            if linear.columns is not None and len(linear.columns):
                part, longest = self.objective.layout.slices[name], np.sum(np.square(linear.columns), axis=0).max()
                are_finite &= np.linalg.eigvalsh(curvature[:, part, part])[:, 0] * _RUNAWAY**2 > longest
        return are_finite
