"""The levels of factors and groups, found across all partitions from one example of each."""

import copy
from functools import partial

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.covariance.effects import STRUCTURES
from mixedglm.fitting.partitioned.passes import Partitions, join_frames
from mixedglm.fitting.partitioned.rows import usable_rows
from mixedglm.formula.arms import split_by_arm
from mixedglm.formula.coding import check_booleans
from mixedglm.formula.columns import Labels
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.expression import Expression
from mixedglm.formula.functions import Categorical
from mixedglm.formula.groups import combine_codes
from mixedglm.formula.matrix import Evaluator, Matrix
from mixedglm.formula.random import check_levels, learn_term
from mixedglm.formula.request import variables
from mixedglm.formula.response import has_labels, read_binary
from mixedglm.formula.rowwise import sort_key
from mixedglm.formula.table import Table

_WITNESSES = 16


def _labellings(spec: Spec, table: Table) -> tuple[list[list[Labels]], list[Labels]]:
    """The sets of variables whose combinations each need an example, and the boolean variables."""
    evaluator = Evaluator(table, copy.deepcopy(spec.factors), spec.context, relearn=True)
    labellings = []
    timed: set[Expression] = set()
    for bar in (bar for side in spec.request.sides.values() for bar in side.bars):
        labellings.append([evaluator.labels(expression) for expression in (*bar.group, *(bar.by or ()))])
        if STRUCTURES[bar.structure].needs_positions:
            timed.update(*bar.terms)
    booleans = []
    for label, factor in spec.factors.items():
        raw = evaluator.raw(factor.expression)
        if isinstance(raw, np.ndarray) and raw.dtype.kind == "b":
            booleans.append(evaluator.labels(factor.expression))
        if isinstance(raw, Labels | Categorical) or factor.expression in timed:
            labellings.append([evaluator.labels(factor.expression)])
        if not evaluator.factors[label].rowwise:
            raise ValueError(f"{label!r} depends on other rows, which a partition lacks. Make it a column.")
    labellings += [[column.used()] for column in table.columns.values() if isinstance(column, Labels)]
    return labellings, booleans


def _witnesses(spec: Spec, table: Table) -> list[Array]:
    """Rows that show an expression which reads other rows, once they meet those of the other partitions."""
    expressions = [factor.expression for factor in spec.factors.values()]
    doubtful = [e for e in expressions if not e.is_plainly_rowwise(table.columns, spec.context)]
    spaced = np.linspace(0, len(table) - 1, _WITNESSES).astype(int)
    rows = []
    for name in variables(doubtful, table.columns):
        order = np.argsort(sort_key(table.columns[name]))
        rows += [order[:_WITNESSES], order[-_WITNESSES:], order[spaced]]
    return rows


def _examples(spec: Spec, frame: pd.DataFrame) -> pd.DataFrame | None:
    """A few rows of `frame` that hold every level, and whatever else the checks of a whole table need."""
    table = usable_rows(spec, frame)
    if not len(table):
        return None
    chosen = np.arange(len(table)) == 0
    labellings, booleans = _labellings(spec, table)
    for rows in _witnesses(spec, table):
        chosen[rows] = True
    if booleans:
        # Enough rows to tell whether those with False have an intercept.
        labellings.append(booleans)
        chosen[np.linspace(0, len(table) - 1, 4 * _WITNESSES).astype(int)] = True
    for parts in labellings:
        codes = combine_codes([part.codes for part in parts], [len(part.levels) for part in parts])
        example = np.zeros(codes.max() + 1, np.intp)
        example[codes] = np.arange(len(codes))
        chosen[example] = True
    rows = np.flatnonzero(chosen) if table.positions is None else table.positions[chosen]
    return frame.iloc[rows].reset_index(drop=True)


def _merge_examples(spec: Spec, frames: list[pd.DataFrame]) -> pd.DataFrame | None:
    return _examples(spec, join_frames(frames))


def learn_levels(partitions: Partitions, spec: Spec) -> tuple[dict[str, Matrix], Table]:
    """Add the random terms to `spec`. Returns how to build each predictor's fixed effects, and a row for each level."""
    unlearnt = copy.deepcopy(spec)
    examples = partitions.reduce(partial(_examples, unlearnt), partial(_merge_examples, unlearnt))
    table = usable_rows(spec, examples)
    spec.types = table.types
    design = Design(spec, table)
    evaluator = Evaluator(table, spec.factors, spec.context, relearn=True)
    if has_labels(spec.request, evaluator):
        read_binary(spec, evaluator)
    matrices = {}
    for predictor, side in spec.request.sides.items():
        matrices[predictor] = Matrix.learn(side.terms, evaluator)
        for bar in side.bars:
            spec.random += split_by_arm(learn_term(design, evaluator, bar, predictor), design, evaluator)
    check_levels(design)
    check_booleans(spec, list(matrices.values()), evaluator)
    return matrices, table
