"""The Gaussian likelihood from cross-products that the partitions have summed."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.covariance.residual.combined import Residual
from mixedglm.covariance.residual.variances import Variances
from mixedglm.engine.gaussian.objective import GaussianObjective
from mixedglm.engine.linalg.conditioning import basis_from_triangle, merge_triangles
from mixedglm.engine.linalg.system import Vectors
from mixedglm.engine.optimize.layout import Coefficients
from mixedglm.engine.optimize.objective import Point
from mixedglm.engine.random import arrange
from mixedglm.fitting.gaussian import GaussianLikelihood, check_residual_remains, nearest_point
from mixedglm.fitting.likelihood import Sandwich
from mixedglm.fitting.partitioned.clusters import Clusters
from mixedglm.fitting.partitioned.keyed import Keyed
from mixedglm.fitting.partitioned.likelihood import PartitionedLikelihood, rowless_terms
from mixedglm.fitting.partitioned.products import Plan, Sums, Triangles
from mixedglm.fitting.partitioned.rows import without_rows
from mixedglm.fitting.random_terms import make_structure
from mixedglm.fitting.settings import Settings
from mixedglm.formula.build import add_part
from mixedglm.formula.design import Spec


class PartitionedGaussian(PartitionedLikelihood, GaussianLikelihood):
    def __init__(self, source: Any, spec: Spec, settings: Settings) -> None:
        self.settings, matrix = settings, self._learn(source, spec)["mean"]
        triangles = self.partitions.reduce(partial(Triangles.of, spec, matrix), Triangles.merge)
        upper, means = triangles.block(-1 if spec.request.weights else 0)
        add_part(spec, "mean", matrix, basis_from_triangle(upper[:-1, :-1], means[:-1]))
        self.rows, self.means = triangles.rows, means[:-1]
        self.design = without_rows(spec, self.rows, triangles.dropped)
        self.residual, self.residual_start = Residual(Variances.by_level(0, []), None, None), np.empty(0)
        structures = [make_structure(term, *triangles.block(at)) for at, term in enumerate(spec.random, 1)]
        self.random = rowless_terms(spec, structures)
        groups, sizes = [t.group for t in self.random.terms], [(t.levels, len(t.columns), 1) for t in self.random.terms]
        bases = [self._condition(triangles.block(0)[0]), *(structure.basis for structure in structures)]
        self.plan = plan = Plan(spec, matrix, bases, *arrange(groups, sizes))
        arrangement, products = self.partitions.reduce(partial(Sums.of, plan), Sums.merge).assemble(plan, self.rows)
        relative = GaussianObjective(self.layout, arrangement, None, products)
        self._adopt(relative, np.sqrt(products.dd[-1, -1] / self.rows))

    def _condition(self, whole: Array) -> Array:
        """Lay out the parameters, from the triangle of [X y], and return the matrix that turns [X y] into D."""
        part = self.design.spec.parts["mean"]
        independent = np.append(part.basis.independent, len(whole) - 1)
        upper = merge_triangles([whole[:, independent]])
        residual_sd, name = upper[-1, -1], self.design.request.response_name
        check_residual_remains(name, self.rows, len(independent) - 1, residual_sd, float(np.linalg.norm(upper[:, -1])))
        basis = np.zeros((len(whole), len(independent)))
        basis[independent] = inverse = residual_sd * np.triu(np.linalg.inv(upper))
        self._lay_out(Coefficients(part.names, "mean", inverse[:-1, :-1], -inverse[:-1, -1]))
        return basis

    def cluster_scores(self, point: Point, clusters: Array) -> Array:
        """X'V⁻¹(y - Xβ) is a sum over the rows of X times the residual given the predicted effects."""
        assert self.settings.cluster_column is not None
        found, nearest = self.clusters(self.settings.cluster_column), nearest_point(point)
        effects = nearest.gls.factor.effects(nearest.gls.combine(nearest.contrast[:, None]))
        task = partial(_scores, self.plan, found, nearest.contrast, effects)
        return self._with_clusters(found.name).reduce(task, Keyed.merge).values

    def sandwich(self, point: Point, covariance: Array) -> Sandwich:
        return Sandwich(nearest_point(point).gls.fixed_covariance)


def _scores(plan: Plan, clusters: Clusters, contrast: Array, effects: Vectors, frame: pd.DataFrame) -> Keyed | None:
    if (rows := plan.whiten(frame)) is None:
        return None
    residuals = contrast @ rows.data
    for columns, group, own in zip(rows.columns, plan.groups, effects):
        residuals -= np.sum(columns * own[:, 0, rows.design.codes[group]], axis=0)
    return Keyed.sum(clusters.of_rows(frame, rows.design.table, rows.design.codes), rows.data[:-1] * residuals)
