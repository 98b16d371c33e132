"""The likelihood of a linear mixed model."""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mixedglm._columns import Columns, SparseColumns, quadratic_forms, stacked
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Correlation
from mixedglm.engine.gaussian.deletion import RowParts, score_rates, variance_scores
from mixedglm.engine.gaussian.information import (
    Sensitivity,
    conditional_aic,
    expected_information,
    residual_hessian,
    satterthwaite,
    term_hessian,
)
from mixedglm.engine.gaussian.kenward_roger import kenward_roger, kenward_roger_sas
from mixedglm.engine.gaussian.moments import starting_structures
from mixedglm.engine.gaussian.objective import GaussianObjective, GaussianPoint, Rows, average_information
from mixedglm.engine.gaussian.saturated import SaturatedObjective, SaturatedPoint
from mixedglm.engine.gaussian.wide import SparseRows
from mixedglm.engine.linalg.blocks import premultiply_into
from mixedglm.engine.linalg.conditioning import conditioned, find_basis
from mixedglm.engine.linalg.system import Factorization
from mixedglm.engine.optimize.layout import Coefficients, Layout
from mixedglm.engine.optimize.newton import Optimum
from mixedglm.engine.optimize.objective import Objective, Point
from mixedglm.engine.optimize.prior import Prior
from mixedglm.engine.random import RandomDesign
from mixedglm.fitting.batches import GaussianBatcher
from mixedglm.fitting.identify import check_identified
from mixedglm.fitting.likelihood import Hat, Likelihood, Sandwich
from mixedglm.fitting.priors import make_priors
from mixedglm.fitting.random_terms import RandomTerms
from mixedglm.fitting.residuals import residual_model
from mixedglm.fitting.settings import Settings
from mixedglm.formula.design import Design

_NOISE_OF_A_SPIKE = 0.01


def check_residual_remains(name: str, rows: int, fixed: int, residual_sd: float, size: float) -> None:
    """`residual_sd` is the root mean square of the least-squares residuals, and `size` that of the response."""
    if rows <= fixed:
        raise ValueError(f"There are {fixed} fixed effects and only {rows} rows, so no variance can be estimated.")
    if not residual_sd > 1e-14 * size:
        raise ValueError(f"The fixed effects fit {name!r} exactly, so there is no variance left to model.")


def may_fit_exactly(design: Design, rows: int, among: Array | slice = slice(None)) -> bool:
    """Whether the effects are enough to fit the `rows` rows `among`, whose residual variance can then be zero."""
    spec = design.spec
    effects = Counter[str]()
    for term in spec.random:
        effects[term.group] += len(term.effects.names)
    rank = len(spec.parts["mean"].names) + sum(count * spec.groupings[group].size for group, count in effects.items())
    if rank >= rows and len(design.y) and not design.members:
        usable = (np.minimum(np.bincount(design.codes[group][among]), count).sum() for group, count in effects.items())
        rank = len(spec.parts["mean"].names) + sum(usable)
    return bool(effects) and rank >= rows


def _with_residuals(columns: Columns, basis: Array, y: Array) -> tuple[Columns, Array]:
    """D, of the conditioned columns and then the least-squares residuals; and the coefficients of that fit."""
    if isinstance(columns, SparseColumns):
        columns = conditioned(basis, columns)
        fit = columns @ y / len(y)
        # These are orthonormal to fewer digits than an exact fit needs to show itself.
        fit += columns @ (y - fit @ columns) / len(y)
        return stacked([columns, y - fit @ columns]), fit
    data = np.empty((len(columns) + 1, len(y)))
    premultiply_into(data[:-1], basis.T, columns)
    fit = data[:-1] @ y / len(y)
    np.subtract(y, np.matmul(fit, data[:-1], out=data[-1]), out=data[-1])
    return data, fit


def _recombined(data: Columns, basis: Array, scale: Array) -> Columns:
    """D with its columns conditioned anew, for rows that `scale` will whiten."""
    if isinstance(data, SparseColumns):
        return stacked([conditioned(basis, data[:-1] * scale) * (1 / scale), data[-1]])
    data[:-1] = basis.T @ data[:-1]
    return data


class GaussianLikelihood(Likelihood):
    """`relative` is the engine's objective, in units of sigma. It is `objective` too, unless a sigma may be zero."""

    relative: GaussianObjective
    separates_beta = True
    has_least_squares = True

    def __init__(self, design: Design, settings: Settings) -> None:
        self.design, self.settings = design, settings
        part, self.residual = design.spec.parts["mean"], residual_model(design)
        columns, basis = design.columns["mean"], part.basis.matrix
        y = design.y - design.offsets["mean"] if "mean" in design.offsets else design.y
        # A residual structure whitens the rows anew at every step, and mixes them.
        columns = np.asarray(columns) if self.residual.size > 1 or design.blocks else columns
        data, fit = _with_residuals(columns, basis, y)
        residuals = data[-1]
        residual_sd = np.sqrt(residuals @ residuals / design.size)
        check_residual_remains(
            design.request.response_name, design.size, len(columns), residual_sd, float(np.linalg.norm(fit))
        )
        shift = basis @ fit
        scale = None
        self.residual_start = self.residual.start(residuals) if self.residual.size > 1 else np.empty(0)
        if design.weights is not None or self.residual.split:
            scale = self.residual.at(self.residual_start).scale
            residual_sd = np.sqrt(np.mean((scale * residuals) ** 2))
            rescaled = find_basis(data[:-1] * scale)
            if len(rescaled.independent) == len(columns):
                basis = basis @ rescaled.matrix
                data = _recombined(data, rescaled.matrix, scale)
        # In place, since the data can be large.
        (data.mix if isinstance(data, SparseColumns) else data)[:-1] *= residual_sd
        self.random = RandomTerms.of(design, {}, scale)
        rows = (SparseRows if isinstance(data, SparseColumns) else Rows)(
            RandomDesign(self.random.terms, design.size), data
        )
        self._lay_out(Coefficients(part.names, "mean", residual_sd * basis, shift))
        self._adopt(GaussianObjective(self.layout, rows.random.arrangement, rows), residual_sd)

    def _lay_out(self, mean: Coefficients) -> None:
        self.mean = mean
        self.layout = Layout({"mean": mean, **self.random.blocks, "residual": self.residual}, relative=True)

    def _adopt(self, relative: GaussianObjective, residual_sd: float) -> None:
        """`residual_sd` is the root mean square of the least-squares residuals, scaled as at the start."""
        self._unconstrained = relative
        products = relative.cross_products(self.residual_start)
        random = relative.whitened(self.residual_start)[1].random if self.design.spec.related else None
        self._check = partial(
            check_identified, self.design.spec, self.random.structures, relative.arrangement, products.zz, random=random
        )
        self._rows, self._is_checked = products.rows, False
        variances = self.residual.variances
        others = variances.columns[: variances.sigmas - 1] > 0
        levels: list[Any] = [~others.any(0), *others] if len(others) else []
        exact = [may_fit_exactly(self.design, among.sum(), among) for among in levels]
        exact = exact or [may_fit_exactly(self.design, products.rows)]
        self._fits_exactly = any(exact)
        self._typical = np.append(self.residual_start, np.log(residual_sd))
        self._apply(self.settings)

    @property
    def _sigma_may_vanish(self) -> bool:
        """Where each pair of visits has a correlation of its own, one of those reaches its limit first."""
        return self._fits_exactly and not (self.residual.correlation and self.residual.correlation.is_unstructured)

    def _apply(self, settings: Settings) -> None:
        """Choose the criterion and the coordinates. A variance can be held only where it is not relative to sigma."""
        if not self._is_checked:
            # A term may repeat a residual variance that is known.
            is_known = "sigma" in settings.constraints.values
            self._check(None if is_known else self._rows)
            self._is_checked = not is_known
        if self._unconstrained.layout.ranges and (settings.is_kenward_roger or settings.method == "scoring"):
            asked = f"ddf={settings.ddf!r}" if settings.is_kenward_roger else "method='scoring'"
            raise ValueError(f"{asked} is not available for a model with a matern term.")
        self._unconstrained = self._unconstrained.with_probes(settings.probes, settings.seed)
        relative, constraints = self._unconstrained, settings.constraints
        self.arrangement = relative.arrangement
        holds_variances = constraints.holds(relative.layout.names[relative.fixed :]).any()
        if holds_variances:
            residual = relative.residual.separated(
                constraints.holds([own.name for own in relative.residual.parameters])
            )
            blocks = {"mean": self.mean, **self.random.separated(constraints).blocks, "residual": residual}
            relative = GaussianObjective(Layout(blocks, True), relative.arrangement, relative.rows, relative.products)
        if beta := constraints.subspace(Layout({"mean": self.mean})):
            relative = relative.confined(beta)
        self.settings = settings
        self.objective = self.relative = relative.variant(settings.reml)
        self.layout, self.residual = relative.layout, relative.residual
        if holds_variances or self._sigma_may_vanish:
            plain = self._unconstrained.residual
            typical, count = plain.scales(self._typical), plain.variances.sigmas
            units = typical if self.residual.variances.is_centred else plain.variance_values(self._typical)
            self.objective = SaturatedObjective(self.relative, units[:count], typical[0])
            self.layout, self.residual = self.objective.layout, self.objective.residual
        self.subspace = constraints.subspace(self.layout)

    def under(self, settings: Settings) -> "GaussianLikelihood":
        """The same data and cross-products with other settings."""
        other = copy.copy(self)
        other._apply(settings)
        return other

    @property
    def why_exact(self) -> str:
        if self._sigma_may_vanish:
            return "the random effects can fit the rows exactly"
        return "method='scoring' needs exact traces" if self.settings.method == "scoring" else super().why_exact

    def factorized(self, point: Point) -> tuple[Layout, Point, Factorization]:
        nearest = nearest_point(point)
        return self.relative.layout, nearest, nearest.gls.factor

    def priors(self) -> list[Prior]:
        if self.settings.cov_prior and self._fits_exactly and not self.settings.constraints.holds(["sigma"]).any():
            raise ValueError(
                "cov_prior measures each covariance against sigma, which can be zero here, since the random effects "
                "can fit the rows exactly. The posterior then has no mode."
            )
        return make_priors(self.settings, self.layout, self.residual)

    def start(self) -> Array:
        plain, x = self._unconstrained, np.zeros(self.layout.size)
        x[plain.residual_part] = self.residual_start
        if plain.layout.structures:
            products = plain.cross_products(self.residual_start)
            x[plain.layout.random] = np.concatenate(starting_structures(plain.layout, plain.arrangement, products))
        if self.objective is self.relative:
            return x
        return self.layout.internal(plain.layout.report(plain.variant(self.relative.reml, True).evaluate(x).x))

    def _profiled(self, scoring: bool = False) -> Objective:
        """The objective in the coordinates that have no closed form."""
        relative = self.relative.variant(self.relative.reml, profiled=self.objective is self.relative)
        if scoring:
            relative.information, relative.learns_curvature = expected_information, False
        return self.objective.profiling(relative) if isinstance(self.objective, SaturatedObjective) else relative

    def maximize(self, start: Array | None, thorough: bool) -> Optimum:
        first = self.start() if start is None else start
        if self.settings.fe_prior:
            # The best β and σ have no closed form under a prior in the user's units.
            return self.search(self.objective, self._profiled().evaluate(first).x, thorough)
        optimum = self.search(self._profiled(self.settings.method == "scoring"), first, thorough)
        point = optimum.point
        whole = point.within(self.relative) if isinstance(point, GaussianPoint) else self.objective.evaluate(point.x)
        # As a residual correlation turns singular the likelihood can rise without bound, until rounding stops it.
        is_spike = self.residual.correlation is not None and point.noise > _NOISE_OF_A_SPIKE
        return replace(optimum, point=whole, converged=optimum.converged and not is_spike)

    def hessian(self, point: Point) -> Array:
        """β, and σ where it is not zero, have closed forms, so only the profiled criterion is differenced."""
        if self.settings.fe_prior:
            whole, fixed = super().hessian(point), self.relative.fixed
            return block_diag(whole[:fixed, :fixed], whole[fixed:, fixed:])
        profiled, nearest, fixed = self._profiled(), nearest_point(point), self.relative.fixed
        hessian = np.zeros((len(point.x), len(point.x)))
        hessian[:fixed, :fixed] = nearest.gls.reduced[:-1, :-1] / nearest.variance
        if isinstance(profiled, GaussianObjective):
            edge = average_information(nearest)[-1]
            point = nearest.within(profiled)
            hessian[fixed:, fixed:] = np.outer(edge, edge) / edge[-1]
            if self.subspace is None and (known := term_hessian(point)) is not None:
                hessian[profiled.free, profiled.free] = known
                return (hessian + hessian.T) / 2
            if self.subspace is None and (known := residual_hessian(point)) is not None:
                # Only the random terms' rows need differences.
                terms, residual = slice(fixed, profiled.residual_part.start), profiled.residual_part
                rows = profiled.hessian_rows(point, self.is_small, terms.stop - fixed, self.gradient_noise)
                hessian[terms, profiled.free] += rows
                hessian[residual, terms], hessian[residual, residual] = hessian[terms, residual].T, known
                return (hessian + hessian.T) / 2
        else:
            point = profiled.evaluate(point.x)
        hessian[profiled.free, profiled.free] += self.differenced(profiled, point)
        return hessian

    def fixed_covariance(self, point: Point) -> Array:
        covariance = _limit(point, lambda own: own.variance * own.gls.fixed_covariance)
        return self._shrinkage(covariance, point) @ covariance if self.settings.fe_prior else covariance

    def _shrinkage(self, covariance: Array, point: Point) -> Array:
        """(I + ΦP)⁻¹, which takes Φ to the posterior covariance of β under a prior of precision P."""
        size = len(covariance)
        precision = np.sum([prior.penalty(point.x)[2][:size, :size] for prior in self.priors()], axis=0)
        return np.linalg.inv(np.eye(size) + covariance @ precision)

    def satterthwaite(self, point: Point, theta_covariance: Array) -> Sensitivity:
        found, fixed = satterthwaite(nearest_point(point), theta_covariance), self.relative.fixed
        if isinstance(point, SaturatedPoint):
            found.derivatives = np.tensordot(point.jacobian[fixed:, fixed:], found.derivatives, (0, 0))
        if self.settings.fe_prior:
            shrinkage = self._shrinkage(found.covariance, point)
            found.covariance, found.derivatives = (
                shrinkage @ found.covariance,
                shrinkage @ found.derivatives @ shrinkage.T,
            )
        return found

    def kenward_roger(self, point: Point) -> tuple[Sensitivity, Array]:
        """Its information comes from differences, which cannot tell σ² from Σ where σ² is next to zero."""
        found, adjusted = kenward_roger(
            point.away_from_zero(100) if isinstance(point, SaturatedPoint) else nearest_point(point)
        )
        return found, adjusted + (self.fixed_covariance(point) - found.covariance)

    def kenward_roger_sas(
        self, point: Point, theta_covariance: Array, is_linear: bool
    ) -> tuple[Sensitivity, Array, Array | None]:
        if isinstance(point, SaturatedPoint):
            jacobian = point.jacobian[self.relative.fixed :, self.relative.fixed :]
            theta_covariance = jacobian @ theta_covariance @ jacobian.T
        found, linear, full = kenward_roger_sas(nearest_point(point), theta_covariance, is_linear)
        shift = self.fixed_covariance(point) - found.covariance
        return found, linear + shift, None if full is None else full + shift

    def is_residual_at_edge(self, x: Array) -> bool:
        return self.residual.is_at_edge(x[self.layout.slices["residual"]])

    def residual_correlation(self, x: Array) -> tuple[Correlation, Array]:
        assert self.residual.correlation is not None
        return self.residual.correlation, x[self.layout.slices["residual"]][self.residual.inner]

    def least_squares(self, point: Point) -> tuple[Array, Array, Array]:
        nearest = nearest_point(point)
        assert self.relative.rows is not None
        data = np.asarray(self.relative.rows.data)
        return data[:-1], nearest.contrast @ data, nearest.variance * nearest.gls.fixed_covariance

    def cluster_scores(self, point: Point, clusters: Array) -> Array:
        """X'V⁻¹(y - Xβ) in units of σ², which `sandwich` shares, so that they cancel where σ is zero too."""
        nearest = nearest_point(point)
        rows = nearest.whitened[1]
        residuals = nearest.gls.residuals(rows, nearest.contrast[:, None])[0]
        return np.array([np.bincount(clusters, column * residuals) for column in rows.data[:-1]])

    def sandwich(self, point: Point, covariance: Array) -> Sandwich:
        nearest = nearest_point(point)
        bread, columns = nearest.gls.fixed_covariance, nearest.whitened[1].data[:-1]
        return Sandwich(bread, quadratic_forms(bread, columns))

    def _row_parts(self, point: Point) -> RowParts:
        nearest = nearest_point(point)
        covariance = nearest.gls.fixed_covariance
        if self.settings.fe_prior:
            covariance = self._shrinkage(nearest.variance * covariance, point) @ covariance
        return RowParts(nearest, covariance)

    def hat(self, point: Point) -> Hat:
        parts = self._row_parts(point)
        return Hat(parts.leverage, parts.precision, self.least_squares(point)[0], parts.solved, parts.covariance)

    def row_predictive(self, x: Array) -> Array:
        return self._row_parts(self.objective.evaluate(x)).predictive()

    def deletion_steps(self, point: Point, covariance: Array, clusters: Array | None) -> Array:
        """The variance parameters step first. β has a closed form at the old ones, and then follows them."""
        fixed, covariance = self.relative.fixed, covariance.copy()
        covariance[:fixed] = covariance[:, :fixed] = 0
        parts, nearest = self._row_parts(point), nearest_point(point)
        jacobian = point.jacobian if isinstance(point, SaturatedPoint) else np.eye(len(point.x))
        if clusters is None:
            steps = super().deletion_steps(point, covariance, None)
            scores = parts.solved * parts.errors / parts.precision
        else:
            steps = covariance @ jacobian.T @ variance_scores(nearest, clusters)
            scores = self.cluster_scores(point, clusters).reshape(fixed, steps.shape[1])
        steps[:fixed] = parts.covariance @ (scores + score_rates(nearest) @ jacobian[fixed:] @ steps)
        return steps

    def conditional_aic(self, point: Point) -> float:
        if self.settings.fe_prior:
            return np.nan
        held = self.settings.constraints.holds([parameter.name for parameter in self.residual.parameters])
        return conditional_aic(nearest_point(point)) - 2 * int(held.sum())

    def marginal_covariance(self, x: Array, rows: Array) -> Array:
        residual = self.residual.between(x[self.layout.slices["residual"]], rows[..., None], rows[..., None, :])
        return self.random_covariance(x, rows) + residual

    def colour(self, x: Array, noise: Array) -> Array:
        return self.residual.colour(x[self.layout.slices["residual"]], noise)

    def normalize(self, x: Array, residuals: Array) -> Array:
        return self.residual.normalize(x[self.layout.slices["residual"]], residuals)

    def batcher(self) -> GaussianBatcher | None:
        return GaussianBatcher.of(self)

    def fit_without(self, point: Point, codes: Array, units: Array) -> dict[int, tuple[Array, Array]]:
        batcher = self.batcher()
        return batcher.fit_without(point, codes, units) if batcher else {}

    def effects(self, point: Point) -> list[Array]:
        def effects(own: GaussianPoint, at: int) -> Array:
            return own.gls.factor.effects(own.gls.combine(own.contrast[:, None]))[at]

        vectors = [_limit(point, partial(effects, at=at)) for at in range(len(self.design.spec.groupings))]
        return self.random.predicted(nearest_point(point).gls.arrangement, vectors, self.term_roots(point.x))

    def draw_effects(self, point: Point, draws: int, rng: np.random.Generator) -> list[Array]:
        nearest = nearest_point(point)
        factor, random = nearest.gls.factor, nearest.whitened[1].random
        # Noise with covariance M, solved against M, has covariance M⁻¹.
        noise = factor.scale(random.sums({"mean": rng.standard_normal((draws, random.rows))}))
        noise = factor.solve([part + rng.standard_normal(part.shape) for part in noise])
        centre = nearest.gls.combine(nearest.contrast[:, None])
        vectors = factor.effects([mean + np.sqrt(nearest.variance) * part for mean, part in zip(centre, noise)])
        return self.random.drawn(nearest.gls.arrangement, vectors, self.term_roots(point.x))

    def effect_covariances(self, point: Point) -> dict[str, Array]:
        def covariance(own: GaussianPoint, group: str) -> Array:
            return own.variance * self.random.covariance(self.relative.arrangement, own.gls.factor, group)

        return {group: _limit(point, partial(covariance, group=group)) for group in self.design.spec.groupings}

    def effect_errors(self, point: Point, rows: Design, weights: dict[str, Array]) -> tuple[Array, Columns]:
        arrangement = nearest_point(point).gls.arrangement

        def variances(own: GaussianPoint) -> Array:
            return own.variance * self.random.variances(arrangement, own.gls.factor, rows, weights)

        def derivative(own: GaussianPoint, f: int) -> Array:
            return own.gls.factor.roots[f].times(own.gls.solution[f][:, :-1])

        derivatives = [_limit(point, partial(derivative, f=f)) for f in range(len(arrangement.pattern.levels))]
        return np.maximum(_limit(point, variances), 0), self.random.falls(arrangement, derivatives, rows, weights)


def nearest_point(point: Point) -> GaussianPoint:
    """The engine's own point: `point` itself, or next to a residual variance of zero one with a negligible variance."""
    found = point.nearest if isinstance(point, SaturatedPoint) else point
    assert isinstance(found, GaussianPoint)
    return found


def _limit(point: Point, function: Callable[[GaussianPoint], Array]) -> Array:
    return point.limit(function) if isinstance(point, SaturatedPoint) else function(nearest_point(point))
