"""A frozen design: the `Spec`, which holds no rows and can be applied to new data, and the arrays that it gives."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing
from mixedglm._columns import Columns
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Effects
from mixedglm.covariance.levels import IndependentLevels
from mixedglm.covariance.residual.base import Blocks
from mixedglm.covariance.residual.variance_functions import Covariate
from mixedglm.engine.linalg.conditioning import Basis, find_basis
from mixedglm.families.predictors import THRESHOLDS, prefix_of
from mixedglm.formula.column_types import ColumnType
from mixedglm.formula.groups import Grouping
from mixedglm.formula.matrix import Evaluator, Factor, Matrix
from mixedglm.formula.parse import Bar
from mixedglm.formula.request import Request
from mixedglm.formula.table import Table
from mixedglm.formula.term_map import Kriging, Members, TermMap
from mixedglm.formula.wide import build_columns


def by_outcome(names: list[str], outcomes: tuple[str, ...]) -> list[str]:
    return [f"{outcome}:{name}" for outcome in outcomes for name in names] if outcomes else names


@dataclass
class Part:
    """The fixed effects of one linear predictor. `basis.independent` picks the columns that are not collinear.

    Where it `is_joint`, its outcomes are categories or thresholds. They share the rows, so a design holds the columns
    once, and each outcome has a linear predictor.
    """

    matrix: Matrix
    basis: Basis
    prefix: str = ""
    outcomes: tuple[str, ...] = ()
    is_joint: bool = False

    def placed(self, request: Request, predictor: str) -> "Part":
        """With the names that it has as this predictor of the model."""
        outcomes = request.outcomes_of(predictor)
        return replace(
            self, prefix=prefix_of(predictor), outcomes=outcomes, is_joint=bool(outcomes and request.categories)
        )

    @property
    def copies(self) -> int:
        """How many linear predictors it gives."""
        return len(self.outcomes) if self.is_joint else 1

    @property
    def own_basis(self) -> Basis:
        """That of the columns which a design holds."""
        if self.copies == 1:
            return self.basis
        size, nulls = len(self.basis.independent) // self.copies, self.basis.null.shape[1] // self.copies
        return Basis(
            self.basis.independent[:size], self.basis.matrix[:size, :size], self.basis.null[: self.matrix.size, :nulls]
        )

    def with_basis(self, own: Basis) -> "Part":
        """The inverse of `own_basis`."""
        if self.copies == 1:
            return replace(self, basis=own)
        independent, identity = (
            (own.independent + self.matrix.size * np.arange(self.copies)[:, None]).ravel(),
            np.eye(self.copies),
        )
        return replace(self, basis=Basis(independent, np.kron(identity, own.matrix), np.kron(identity, own.null)))

    @property
    def lacks_intercept(self) -> bool:
        """Whether thresholds take the place of its first column."""
        return len(self.all_names) > len(self.basis.independent) + self.basis.null.shape[1]

    @property
    def all_names(self) -> list[str]:
        if self.prefix == prefix_of(THRESHOLDS.name):
            effects = ["", *(f":{name}" for name in self.matrix.names[1:])]
            return [f"threshold({cut}){effect}" for cut in self.outcomes for effect in effects]
        return [self.prefix + name for name in by_outcome(self.matrix.names, self.outcomes)]

    @cached_property
    def names(self) -> list[str]:
        names = self.all_names
        return [names[at] for at in self.basis.independent]

    @cached_property
    def column_terms(self) -> list[str]:
        terms = self.matrix.column_terms
        terms = list(terms) * self.copies if self.is_joint else by_outcome(terms, self.outcomes)
        return [self.prefix + terms[at] for at in self.basis.independent]

    def rebased(self, columns: Columns) -> "Part | None":
        """Conditioned for other rows of its independent columns; None if they are collinear there."""
        basis = find_basis(columns)
        return None if basis.null.shape[1] else self.with_basis(replace(self.own_basis, matrix=basis.matrix))

    @property
    def is_constant(self) -> bool:
        return list(self.matrix.terms) == ["Intercept"]


@dataclass
class RandomTerm:
    """`matrix` builds the term's columns, `bar.structure` is Σ within a level, and `levels` is K between levels."""

    bar: Bar
    matrix: Matrix
    effects: Effects
    predictor: str = "mean"
    levels: IndependentLevels = field(default_factory=IndependentLevels)
    # How many linear predictors it adds to, each with effects of its own.
    copies: int = 1

    @property
    def is_related(self) -> bool:
        """Whether rows of different levels can be correlated."""
        return self.levels.are_related or bool(self.bar.members)

    @property
    def group(self) -> str:
        return self.effects.group


@dataclass
class Spec:
    """`variance_levels` has the levels of each factor with residual variances; `blocks` names the residual blocks."""

    request: Request
    factors: dict[str, Factor]
    context: dict[str, Any]
    variables: list[str]
    parts: dict[str, Part] = field(default_factory=dict)
    random: list[RandomTerm] = field(default_factory=list)
    groupings: dict[str, Grouping] = field(default_factory=dict)
    variance_levels: list[Grouping] = field(default_factory=list)
    blocks: Grouping | None = None
    # The two labels of a binary response, failure first.
    response_levels: Array | None = None
    is_proportion: bool = False
    notes: list[str] = field(default_factory=list)
    types: dict[str, ColumnType] = field(default_factory=dict)
    # The arms of each `by=` in the residual structure, under its name.
    arms: dict[str, Grouping] = field(default_factory=dict)

    @property
    def related(self) -> list[str]:
        """The grouping factors that do not split the rows into independent groups."""
        return list(dict.fromkeys(term.group for term in self.random if term.is_related))

    def require_independent_levels(self, purpose: str, advice: str) -> None:
        if self.related:
            raise ValueError(
                f"{purpose} needs independent groups, but those of {listing(self.related)} are related. {advice}"
            )

    def evaluator(self, table: Table) -> Evaluator:
        """An evaluator that cannot change what was learnt, and that sees each column as the fit saw it."""
        return Evaluator(table.conformed(self.types), dict(self.factors), self.context)


@dataclass
class Design:
    """Arrays over observations. A multivariate model has one for each response that a row has: see `row`, `outcome`."""

    spec: Spec
    table: Table
    y: Array = field(default_factory=lambda: np.empty(0))
    trials: Array | None = None
    weights: Array | None = None
    columns: dict[str, Columns] = field(default_factory=dict)
    offsets: dict[str, Array] = field(default_factory=dict)
    effects: dict[int, Array] = field(default_factory=dict)
    codes: dict[str, Array] = field(default_factory=dict)
    variance_codes: list[Array] = field(default_factory=list)
    blocks: Blocks | None = None
    row: Array | None = None
    outcome: Array | None = None
    # Of each variance function.
    covariates: list[Covariate] = field(default_factory=list)
    # Of each factor with multiple membership. Its `codes` are then the greatest in each row.
    members: dict[str, Members] = field(default_factory=dict)
    # Of each field for which some rows are at new places.
    kriging: dict[str, Kriging] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return len(self.table) if self.row is None else len(self.row)

    @property
    def request(self) -> Request:
        return self.spec.request

    def stack(self, values: Array) -> Array:
        """From one value for each row to one for each observation."""
        return values if self.row is None else values[..., self.row]

    def stack_columns(self, columns: Array) -> Array:
        """A copy of the columns for each response, zero at the other responses."""
        if self.outcome is None:
            return columns
        stacked = self.stack(columns)
        return np.concatenate([stacked * (self.outcome == at) for at in range(len(self.request.outcomes))])

    def fixed_columns(self, matrix: Matrix, evaluator: Evaluator) -> Columns:
        """All columns of a predictor's fixed effects, for each observation."""
        if self.outcome is None:
            return build_columns(matrix, evaluator)
        return self.stack_columns(matrix.build(evaluator))

    def term_map(self, at: int) -> TermMap:
        term = self.spec.random[at]
        grouping, columns, members = self.spec.groupings[term.group], self.effects[at], self.members.get(term.group)
        if term.bar.members and members is None:
            # The rows are in new groups, with weights like those of the fit.
            columns = columns * grouping.squared_weights**0.5
        return TermMap(
            columns, self.codes[term.group], grouping.size, term.levels, members, self.kriging.get(term.group)
        )

    def add_members(self, group: str, members: Members) -> None:
        self.members[group] = members = members.take(slice(None) if self.row is None else self.row)
        self.codes[group] = members.codes.max(0)

    def has_level(self, group: str, code: int) -> Array:
        """Which observations have the effects of one level."""
        return (self.members[group].codes == code).any(0) if group in self.members else self.codes[group] == code

    def single_codes(self, group: str) -> Array:
        """For something that puts each observation in one level."""
        if group in self.members:
            raise ValueError(f"A row can be in several levels of {group!r}, so it cannot group them. Name a column.")
        return self.codes[group]

    def add_fixed(self, predictor: str, columns: Columns) -> None:
        independent = self.spec.parts[predictor].own_basis.independent
        self.columns[predictor] = columns if len(independent) == len(columns) else columns[independent]

    @property
    def index(self) -> pd.Index:
        """A label for each observation."""
        if self.row is None:
            return self.table.index
        outcomes = np.array(self.request.outcomes, object)[self.outcome]
        rows = self.table.index.to_flat_index()[self.row]
        return pd.MultiIndex.from_arrays([rows, outcomes], names=[self.table.index.name, "response"])

    def labelled(self, values: Array, name: str | None = None) -> pd.Series | pd.DataFrame:
        """A Series by row, or for several responses a DataFrame with a column for each."""
        if self.row is None:
            return pd.Series(np.array(values), self.table.index, name=name, copy=False)
        wide = np.full((len(self.table), len(self.request.outcomes)), np.nan)
        wide[self.row, self.outcome] = values
        return pd.DataFrame(wide, self.table.index, list(self.request.outcomes))

    def without_rows(self) -> "Design":
        table = Table({}, pd.RangeIndex(0), self.table.source_size, None, self.table.dropped)
        return Design(self.spec, table)

    def with_terms(self, terms: list[int]) -> "Design":
        """With only some of the random terms' columns."""
        return replace(
            self, effects={at: self.effects[at] for at in terms}, codes=dict(self.codes), members=dict(self.members)
        )

    def with_mean(self, mean: Array) -> "Design":
        """With this as the fitted mean, for the variance functions that follow it."""
        terms = self.request.variance_functions
        covariates = [own if term.covariate else replace(own, values=mean) for term, own in zip(terms, self.covariates)]
        return replace(self, covariates=covariates)

    def with_response(self, y: Array, trials: Array | None = None) -> "Design":
        return replace(self, y=np.asarray(y, float), trials=self.trials if trials is None else trials)
