"""The likelihood of a linear mixed model."""

import copy
from dataclasses import replace

import numpy as np

from mixedglm._types import Array
from mixedglm.covariance.residual import CORRELATIONS, General
from mixedglm.covariance.residual.combined import Residual, Variances
from mixedglm.engine.blocks import premultiply_into
from mixedglm.engine.conditioning import find_basis
from mixedglm.engine.gaussian import GaussianObjective, GaussianPoint, Rows
from mixedglm.engine.information import expected_information
from mixedglm.engine.layout import Coefficients, Layout
from mixedglm.engine.moments import starting_structures
from mixedglm.engine.objective import Point
from mixedglm.engine.optimize import Optimum
from mixedglm.engine.random import RandomDesign
from mixedglm.fitting.identify import check_identified
from mixedglm.fitting.likelihood import Likelihood, RandomTerms
from mixedglm.fitting.settings import Settings
from mixedglm.formula.design import Design


def variance_model(design: Design) -> Variances:
    spec = design.spec
    factors = [(codes, tuple(g.levels.astype(str))) for codes, g in zip(design.variance_codes, spec.variance_levels)]
    outcomes = [] if design.outcome is None else [(design.outcome, spec.request.outcomes)]
    return Variances.by_level(design.size, outcomes + factors)


def check_residual_remains(name: str, rows: int, fixed: int, spread: float, size: float) -> None:
    """`spread` is the root mean square of the least-squares residuals, and `size` that of the response."""
    if rows <= fixed:
        raise ValueError(f"There are {fixed} fixed effects and only {rows} rows, so no variance can be estimated.")
    if not spread > 1e-14 * size:
        raise ValueError(f"The fixed effects fit {name!r} exactly, so there is no variance left to model.")


class GaussianLikelihood(Likelihood):
    objective: GaussianObjective

    def __init__(self, design: Design, settings: Settings) -> None:
        self.design, self.settings = design, settings
        part, correlation = design.spec.parts["m"], design.request.correlation
        kind = CORRELATIONS[correlation.structure] if correlation else General
        self.residual = Residual(variance_model(design), kind(design.blocks) if design.blocks else None, design.weights)
        columns, basis = design.columns["m"], part.basis.matrix
        y = design.y - design.offsets["m"] if "m" in design.offsets else design.y
        data = np.empty((len(columns) + 1, design.size))
        premultiply_into(data[:-1], basis.T, columns)
        fit = data[:-1] @ y / design.size
        np.subtract(y, np.matmul(fit, data[:-1], out=data[-1]), out=data[-1])
        spread = np.sqrt(data[-1] @ data[-1] / design.size)
        check_residual_remains(
            design.request.response_name, design.size, len(columns), spread, float(np.linalg.norm(fit))
        )
        shift, scale = basis @ fit, None
        self.residual_start = self.residual.start(data[-1]) if self.residual.size > 1 else np.empty(0)
        if design.weights is not None or self.residual.split:
            scale = self.residual.at(self.residual_start).scale
            spread = np.sqrt(np.mean((scale * data[-1]) ** 2))
            if len((rescaled := find_basis(data[:-1] * scale)).kept) == len(columns):
                basis, data[:-1] = basis @ rescaled.matrix, rescaled.matrix.T @ data[:-1]
        data[:-1] *= spread
        self.random = RandomTerms.of(design, {"m": 1.0}, scale)
        rows = Rows(RandomDesign(self.random.terms, design.size), data)
        self._lay_out(Coefficients(part.names, "mean", spread * basis, shift))
        self.objective = GaussianObjective(self.layout, rows.random.arrangement, rows).variant(settings.reml)
        self._check_identified()

    def _lay_out(self, mean: Coefficients) -> None:
        self.mean = mean
        self.layout = Layout({"m": mean, **self.random.blocks, "residual": self.residual}, relative=True)

    def _check_identified(self) -> None:
        objective = self.objective
        products = objective.cross_products(self.residual_start)
        check_identified(self.design.spec, self.random.structures, objective.arrangement, products.zz, products.rows)

    def under(self, settings: Settings) -> "GaussianLikelihood":
        """The same data and cross-products with other settings."""
        other = copy.copy(self)
        other.settings, other.objective = settings, self.objective.variant(settings.reml)
        return other

    def start(self) -> Array:
        x = np.zeros(self.layout.size)
        x[self.objective.residual_part] = self.residual_start
        if self.layout.structures:
            products = self.objective.cross_products(self.residual_start)
            x[self.layout.random] = np.concatenate(
                starting_structures(self.layout, self.objective.arrangement, products)
            )
        return x

    def maximize(self, start: Array | None, thorough: bool) -> Optimum:
        profiled = self.objective.variant(self.settings.reml, profiled=True)
        if self.settings.method == "scoring":
            profiled.information, profiled.learns_curvature = expected_information, False
        first = self.start() if start is None else start
        optimum = self.search(profiled, first, thorough)
        assert isinstance(optimum.point, GaussianPoint)
        return replace(optimum, point=optimum.point.within(self.objective))

    def effects(self, point: Point) -> list[Array]:
        assert isinstance(point, GaussianPoint)
        vectors = point.gls.factor.effects(point.gls.combine(point.contrast[:, None]))
        return [part[:, 0] for part in self.random.effects(self.objective.arrangement, vectors)]

    def effect_covariances(self, point: Point) -> dict[str, Array]:
        assert isinstance(point, GaussianPoint)
        relative = self.random.covariances(self.objective.arrangement, point.gls.factor)
        return {group: point.variance * blocks for group, blocks in relative.items()}

    def effect_errors(self, point: Point, rows: Design, weights: dict[str, Array]) -> tuple[Array, Array]:
        assert isinstance(point, GaussianPoint)
        gls = point.gls
        slopes = gls.factor.effects([part[:, :-1] for part in gls.solution])
        variance, falls = self.random.errors(gls.arrangement, gls.factor, slopes, rows, weights)
        return point.variance * variance, falls
