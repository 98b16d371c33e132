"""The levels of factors and groups, found across all partitions from one example of each."""

import copy
from functools import partial

import numpy as np
import pandas as pd

from mixedglm.covariance import STRUCTURES
from mixedglm.fitting.partitioned.passes import Partitions, join_frames, usable_rows
from mixedglm.formula.columns import Labels
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.functions import Categorical
from mixedglm.formula.groups import combine_codes
from mixedglm.formula.matrix import Evaluator, Matrix
from mixedglm.formula.random import check_levels, learn_term
from mixedglm.formula.table import Table


def _labellings(spec: Spec, table: Table) -> list[list[Labels]]:
    evaluator, side = Evaluator(table, copy.deepcopy(spec.factors), spec.context, relearn=True), spec.request.sides["m"]
    labellings = [[evaluator.labels(expression) for expression in bar.group] for bar in side.bars]
    timed = {time for bar in side.bars if STRUCTURES[bar.structure].needs_positions for t in bar.terms for time in t}
    for label, factor in spec.factors.items():
        if isinstance(evaluator.raw(factor.expression), Labels | Categorical) or factor.expression in timed:
            labellings.append([evaluator.labels(factor.expression)])
        if not evaluator.factors[label].rowwise:
            raise ValueError(f"{label!r} depends on other rows, which a partition lacks. Make it a column.")
    return labellings + [[column.used()] for column in table.columns.values() if isinstance(column, Labels)]


def _examples(spec: Spec, frame: pd.DataFrame) -> pd.DataFrame | None:
    table = usable_rows(spec.request, frame)
    if not len(table):
        return None
    chosen = np.arange(len(table)) == 0
    for parts in _labellings(spec, table):
        codes = combine_codes([part.codes for part in parts], [len(part.levels) for part in parts])
        example = np.zeros(codes.max() + 1, np.intp)
        example[codes] = np.arange(len(codes))
        chosen[example] = True
    rows = np.flatnonzero(chosen) if table.positions is None else table.positions[chosen]
    return frame.iloc[rows].reset_index(drop=True)


def _merge_examples(spec: Spec, frames: list[pd.DataFrame]) -> pd.DataFrame | None:
    return _examples(spec, join_frames(frames))


def learn_levels(partitions: Partitions, spec: Spec) -> tuple[Matrix, Table]:
    """Add the random terms to `spec`. Returns how to build the fixed effects, and a row for each level."""
    unlearnt = copy.deepcopy(spec)
    examples = partitions.reduce(partial(_examples, unlearnt), partial(_merge_examples, unlearnt))
    table, side = usable_rows(spec.request, examples), spec.request.sides["m"]
    design, evaluator = Design(spec, table), Evaluator(table, spec.factors, spec.context, relearn=True)
    matrix = Matrix.learn(side.terms, evaluator)
    for bar in side.bars:
        spec.random.append(learn_term(design, evaluator, bar, "m"))
    check_levels(design)
    return matrix, table
