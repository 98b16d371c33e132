"""What every likelihood of a Dask DataFrame has: its partitions, and further passes over them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure
from mixedglm.engine.random import TermMatrix
from mixedglm.fitting.likelihood import Likelihood
from mixedglm.fitting.partitioned.clusters import Clusters
from mixedglm.fitting.partitioned.levels import learn_levels
from mixedglm.fitting.partitioned.passes import Partitions
from mixedglm.fitting.partitioned.rows import partition_design, usable_rows
from mixedglm.fitting.partitioned.statistics import PartitionedColumn, Statistics
from mixedglm.fitting.partitioned.transforms import learn_states
from mixedglm.fitting.random_terms import RandomTerms
from mixedglm.formula.censoring import refuse_censored
from mixedglm.formula.columns import as_numbers
from mixedglm.formula.design import Spec
from mixedglm.formula.matrix import Matrix
from mixedglm.formula.request import Request, capture_context, per_row_arguments, variables
from mixedglm.formula.table import Source


def partitioned_spec(request: Request, data: Any, subset: Any, eval_env: Any, **per_row: Any) -> Spec:
    """A spec that has yet to learn from the rows."""
    expressions, arrays = per_row_arguments(**per_row)
    if arrays:
        raise ValueError(f"With a Dask DataFrame, {next(iter(arrays)).strip('()')} must be the name of a column.")
    if subset is not None:
        raise ValueError("With a Dask DataFrame, select the rows first instead of passing subset.")
    if request.outcomes or request.residual_text:
        what = request.response_name if request.outcomes else f"residual={request.residual_text!r}"
        raise ValueError(f"{what} needs the rows at every step, so it cannot be fitted to a Dask DataFrame.")
    request, columns = replace(request, **expressions), Source(data._meta).names
    names = variables([*request.responses, *request.predictors()], columns)
    spec = Spec(request, {}, capture_context(request, columns, None, eval_env), names)
    refuse_censored(spec, "A fit to a Dask DataFrame", "Call compute() first.")
    return spec


class PartitionedLikelihood(Likelihood):
    """`examples` has a row for each level of every factor. It does not count as the data's rows.

    `means` are those of the mean's columns.
    """

    rows: int
    means: Array

    def _learn(self, source: Any, spec: Spec) -> dict[str, Matrix]:
        """Give `spec` its transforms, levels and random terms. Returns how to build each predictor's fixed effects."""
        self.source, self._clusters = source, dict[str, Clusters]()
        self.partitions = self._reading(spec.variables)
        learn_states(self.partitions, spec)
        matrices, self.examples = learn_levels(self.partitions, spec)
        return matrices

    def _reading(self, names: list[str]) -> Partitions:
        columns = Source(self.source._meta)
        return Partitions(self.source[[columns[name].name for name in dict.fromkeys(names)]])

    @property
    def observations(self) -> int:
        return self.rows

    def statistics(self, name: str, scale: Callable[[Array], Array] = np.asarray) -> Statistics:
        """A pass over the numeric column `name`, on some `scale`."""
        return PartitionedColumn(self.partitions, partial(_numbers, self.design.spec, name, scale)).statistics

    def extremes(self, predictor: str, weights: Array) -> Array:
        return self.partitions.reduce(partial(_extremes, self.design.spec, predictor, weights), merge_extremes)

    def clusters(self, name: str) -> Clusters:
        """By a column or a grouping factor."""
        if name not in self._clusters:
            self._clusters[name] = Clusters.find(self._with_clusters(name), self.design.spec, name)
        return self._clusters[name]

    def _with_clusters(self, name: str) -> Partitions:
        spec = self.design.spec
        return self.partitions if name in spec.groupings else self._reading([*spec.variables, name])

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(f"{what} is not available for a model of a Dask DataFrame.")


def rowless_terms(spec: Spec, structures: list[Structure]) -> RandomTerms:
    """With all their levels and no rows."""
    terms = [
        TermMatrix(term.group, np.empty(0, np.intp), spec.groupings[term.group].size, np.empty((own.dimension, 0)))
        for term, own in zip(spec.random, structures)
    ]
    return RandomTerms(structures, terms, [None] * len(terms))


def merge_extremes(parts: list[Array]) -> Array:
    """Of arrays that hold least values, then greatest ones."""
    least, greatest = np.stack(parts, axis=1)
    return np.array([least.min(0), greatest.max(0)])


def _numbers(spec: Spec, name: str, scale: Callable[[Array], Array], frame: pd.DataFrame) -> Array:
    return scale(as_numbers(usable_rows(spec, frame).columns[name], name))


def _extremes(spec: Spec, predictor: str, weights: Array, frame: pd.DataFrame) -> Array | None:
    design = partition_design(spec, frame, with_codes=False)
    if not design.size:
        return None
    values = weights.T @ design.columns[predictor]
    return np.array([values.min(1), values.max(1)])
