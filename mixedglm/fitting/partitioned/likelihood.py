"""The Gaussian likelihood from cross-products that the partitions have summed."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.covariance.residual.combined import Residual, Variances
from mixedglm.engine.gaussian.objective import GaussianObjective
from mixedglm.engine.linalg.conditioning import basis_from_triangle, merge_triangles
from mixedglm.engine.optimize.layout import Coefficients
from mixedglm.engine.random import TermMatrix, arrange
from mixedglm.fitting.gaussian import GaussianLikelihood, check_residual_remains
from mixedglm.fitting.partitioned.levels import learn_levels
from mixedglm.fitting.partitioned.passes import Partitions, usable_rows
from mixedglm.fitting.partitioned.products import Plan, Sums, Triangles
from mixedglm.fitting.partitioned.statistics import PartitionedColumn, Statistics
from mixedglm.fitting.partitioned.transforms import learn_states
from mixedglm.fitting.random_terms import RandomTerms, make_structure
from mixedglm.fitting.settings import Settings
from mixedglm.formula.build import add_part
from mixedglm.formula.columns import as_numbers
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.request import Request, capture_context, per_row_arguments, variables
from mixedglm.formula.table import Source, Table


def read_partitions(request: Request, data: Any, subset: Any, eval_env: Any, **per_row: Any) -> "PartitionedLikelihood":
    expressions, arrays = per_row_arguments(**per_row)
    if arrays:
        raise ValueError(f"With a Dask DataFrame, {next(iter(arrays)).strip('()')} must be the name of a column.")
    if subset is not None:
        raise ValueError("With a Dask DataFrame, select the rows first instead of passing subset.")
    if request.outcomes or request.residual_text:
        what = request.response_name if request.outcomes else f"residual={request.residual_text!r}"
        raise ValueError(f"{what} needs the rows at every step, so it cannot be fitted to a Dask DataFrame.")
    request, source = replace(request, **expressions), Source(data._meta)
    names = variables([*request.responses, *request.predictors()], source.names)
    context = capture_context(request, source.names, None, eval_env)
    partitions = Partitions(data[[source[name].name for name in names]], request)
    spec = Spec(request, {}, context, names)
    learn_states(partitions, spec)
    return PartitionedLikelihood(data, partitions, spec)


class PartitionedLikelihood(GaussianLikelihood):
    """`examples` has a row for each level of every factor. It does not count as the data's rows."""

    def __init__(self, source: Any, partitions: Partitions, spec: Spec) -> None:
        self.source, self.partitions, self.settings = source, partitions, Settings(reml=True)
        matrix, self.examples = learn_levels(partitions, spec)
        triangles = partitions.reduce(partial(Triangles.of, spec, matrix), Triangles.merge)
        upper, means = triangles.block(-1 if spec.request.weights else 0)
        add_part(spec, "mean", matrix, basis_from_triangle(upper[:-1, :-1], means[:-1]))
        self.rows, self.means = triangles.rows, means[:-1]
        self.design = Design(
            spec, Table({}, pd.RangeIndex(0), self.rows + triangles.dropped.total(), None, {**triangles.dropped})
        )
        self.residual, self.residual_start = Residual(Variances.by_level(0, []), None, None), np.empty(0)
        structures = [make_structure(term, *triangles.block(at)) for at, term in enumerate(spec.random, 1)]
        sizes = [(spec.groupings[term.group].size, len(term.effects.names), 1) for term in spec.random]
        terms = [
            TermMatrix(t.group, np.empty(0, np.intp), n, np.empty((q, 0))) for t, (n, q, _) in zip(spec.random, sizes)
        ]
        self.random = RandomTerms(structures, terms, [None] * len(terms))
        bases = [self._condition(triangles.block(0)[0]), *(structure.basis for structure in structures)]
        plan = Plan(spec, matrix, bases, *arrange([term.group for term in terms], sizes))
        arrangement, products = partitions.reduce(partial(Sums.of, plan), Sums.merge).assemble(plan, self.rows)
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

    @property
    def observations(self) -> int:
        return self.rows

    def statistics(self, name: str) -> Statistics:
        """A pass over the numeric column `name`."""
        return PartitionedColumn(self.partitions, partial(_numbers, self.design.spec, name)).statistics


def _numbers(spec: Spec, name: str, frame: pd.DataFrame) -> Array:
    return as_numbers(usable_rows(spec.request, frame).columns[name], name)
