"""The rows of the data with some variables set to other values, and the marginal mean in them."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.formula.columns import Column, Labels, as_labels, as_numbers
from mixedglm.formula.functions import Categorical
from mixedglm.formula.matrix import Evaluator, Factor, Matrix
from mixedglm.formula.new_rows import evaluate_rows, is_estimable
from mixedglm.formula.table import Table
from mixedglm.inference.prediction.categories import CategoryPredictors
from mixedglm.inference.prediction.marginal import NormalPredictors, mean_predictors, mean_terms
from mixedglm.inference.prediction.predictors import (
    factor_levels,
    fitted_evaluator,
    positions,
    reference,
    shifted,
    whole_reference,
)
from mixedglm.inference.prediction.target import Target, bridged


def _factors_of(fit: Fit, matrices: list[Matrix]) -> dict[str, Factor]:
    labels = [label for matrix in matrices for product in matrix.products for label, _ in product]
    return {label: fit.spec.factors[label] for label in labels}


class Variables:
    """The columns on which the marginal mean depends, sorted by how they can change.

    Attributes
    ----------
    names : list of str
        Those of the fixed effects, in the formula's order: `factors`, `cuts` and covariates.
    factors : dict
        The levels of each column that the model takes as a factor, with the reference level first.
    cuts : dict
        Likewise for each factor that the formula cuts from covariates, such as ``I(x > 3)``.
    derived : list of str
        Every factor that the formula computes, those of random terms included.
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, spec = fit, fit.spec
        self.fixed = _factors_of(fit, [spec.parts[name].matrix for name in mean_predictors(fit)])
        self.used = self.fixed | _factors_of(fit, [spec.random[at].matrix for at in mean_terms(fit)])
        self.reads = {label: own.expression.variables(spec.variables) for label, own in self.used.items()}
        self.derived = [
            label
            for label, own in self.used.items()
            if own.expression.code is not None and (own.levels is not None or own.is_boolean)
        ]
        self.reference = whole_reference(fit) if len(spec.parts) > 1 else reference(fit)
        columns = dict.fromkeys(name for label in self.fixed for name in self.reads[label])
        self.factors = {name: self._levels(name) for name in columns if self._is_factor(name)}
        self.cuts: dict[str, Column] = {}
        names = []
        for label, factor in self.fixed.items():
            names += [name for name in self.reads[label] if name in self.factors]
            others = [name for name in self.reads[label] if name not in self.factors]
            if label not in self.derived:
                names += [name for name in others if self.reference.spreads[name]]
            elif others:
                self.cuts[label] = factor_levels(factor)
                names.append(label)
        self.names = list(dict.fromkeys(names))

    def _is_factor(self, name: str) -> bool:
        values = self.reference.values[name]
        if isinstance(values, Labels) or values.dtype.kind == "b":
            return True
        return len(values) > 1 and any(label in self.derived and name in self.reads[label] for label in self.fixed)

    def _levels(self, name: str) -> Column:
        """In the order of the formula's own factor, where that only recodes the column."""
        values = self.reference.values[name]
        for label, factor in self.fixed.items():
            if self.reads[label] == (name,) and factor.levels is not None and len(factor.levels) == len(values):
                order = positions(as_labels(factor_levels(factor)), values)
                if (order >= 0).all():
                    is_base = np.zeros(len(order), bool) if factor.contrast is None else ~factor.contrast.any(1)
                    return values[order[np.argsort(~is_base, kind="stable")]]
        return values

    def is_covariate(self, name: str) -> bool:
        return name in self.reference.spreads and name not in self.factors

    def is_computed(self, name: str) -> bool:
        """Whether a numeric expression, and not just the column itself, enters the model."""
        computed = [label for label, own in self.used.items() if own.expression.code and label not in self.derived]
        return any(name in self.reads[label] for label in computed)


@dataclass(frozen=True)
class Scenario:
    """`held` has the values of those expressions that are not computed from the table."""

    variables: Variables
    table: Table
    held: dict[str, Any]

    @classmethod
    def observed(cls, variables: Variables, table: Table, is_fitted: bool = True) -> "Scenario":
        spec, held = variables.fit.spec, {}
        evaluator = fitted_evaluator(spec, table) if is_fitted else spec.evaluator(table)
        for label, factor in variables.used.items():
            if label in variables.derived or not factor.rowwise:
                value = evaluator.raw(factor.expression)
                held[label] = value.values if isinstance(value, Categorical) else value
        return cls(variables, evaluator.table, held)

    def with_value(self, name: str, values: Column, keep: Collection[str] = ()) -> "Scenario":
        """With one value, or one for each row. Whatever reads the column follows it, but for the factors in `keep`."""
        if isinstance(values, Labels) and self.variables.is_covariate(name):
            raise ValueError(f"{name!r} is a covariate, so it cannot be set to {listing(values.levels)}.")
        column = values if len(values) == len(self.table) else values[np.zeros(len(self.table), np.intp)]
        if name in self.variables.cuts:
            return replace(self, held=self.held | {name: column})
        reads = self.variables.reads
        held = {label: own for label, own in self.held.items() if label in keep or name not in reads[label]}
        return Scenario(self.variables, replace(self.table, columns=self.table.columns | {name: column}), held)

    def value(self, name: str) -> Column:
        """A column, or a factor that the formula computes."""
        if name in self.table.columns:
            return self.table.columns[name]
        value = self._evaluator().raw(self.variables.used[name].expression)
        return value.values if isinstance(value, Categorical) else value

    def take(self, rows: Array) -> "Scenario":
        held = {label: own[rows] for label, own in self.held.items() if label in self.variables.derived}
        return Scenario(self.variables, self.table.take(rows), held)

    def _evaluator(self) -> Evaluator:
        evaluator = self.variables.fit.spec.evaluator(self.table)
        evaluator.hold(self.held)
        return evaluator

    @cached_property
    def _built(self) -> tuple[Target, dict[str, Array]]:
        fit = self.variables.fit
        rows, columns = evaluate_rows(fit.spec, self._evaluator(), mean_predictors(fit), mean_terms(fit))
        return bridged(fit, Target(rows.design, rows.whole, [], rows.unseen_times), fit.values), columns

    @property
    def columns(self) -> dict[str, Array]:
        """All columns of each linear predictor, those dropped as collinear too."""
        return self._built[1]

    def predictors(self, integrate: bool = True) -> NormalPredictors | CategoryPredictors:
        """Without `integrate` the random effects are zero."""
        target = self._built[0]
        target = target if integrate else replace(target, design=target.design.with_terms([]), unseen_times={})
        fit = self.variables.fit
        return CategoryPredictors.of(fit, target) if fit.request.categories else NormalPredictors.of(fit, target)


def estimable(fit: Fit, columns: dict[str, Array]) -> Array:
    """Which observations have linear predictors that the data determine."""
    by_part = [is_estimable(fit.spec.parts[name].own_basis, own.T) for name, own in columns.items()]
    return np.repeat(np.all(by_part, axis=0), len(fit.request.categories) or 1)


def outcomes_of(fit: Fit) -> tuple[Any, ...]:
    """What each row has a marginal mean of: several responses, or the categories."""
    return fit.request.categories or fit.request.outcomes


def row_weights(fit: Fit) -> Array:
    """How many cases each fitted row stands for. A linear model's weights are precisions, and do not count."""
    design, weights = fit.design, np.ones(len(fit.design.table))
    for own in () if fit.kind.has_gaussian_errors else (design.weights, design.trials):
        weights = weights if own is None else weights * own
    return weights


def shares_within(fit: Fit, groups: Array, weights: Array) -> Any:
    """The matrix that averages observations within each group, and there for each response."""
    shares = weights / np.bincount(groups, weights)[groups]
    by_row = sparse.csr_array((shares, (groups, np.arange(len(groups)))))
    return sparse.kron(by_row, sparse.identity(max(len(outcomes_of(fit)), 1)), "csr")


def like(column: Array, numbers: Array, name: str) -> Array:
    """Numbers on the scale of `as_numbers`, as times if the column holds times."""
    if column.dtype.kind not in "mM":
        return np.asarray(numbers, float)
    distinct, place = np.unique(numbers - as_numbers(column[:1], name)[0], return_inverse=True)
    return np.concatenate([shifted(column[:1], float(own)) for own in distinct])[place]
