"""The rows of one partition, read as a fit in memory reads them."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from mixedglm._warnings import DataWarning, silenced
from mixedglm.formula.arms import term_columns
from mixedglm.formula.build import add_offsets, complete_rows, drops_unexposed, informative_rows
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.response import check_support
from mixedglm.formula.table import Source, Table

_MISSING = "missing values in"


def _complete(spec: Spec, frame: pd.DataFrame) -> Table:
    """With the types of the whole columns."""
    table = complete_rows(spec.request, Source(frame), {})
    return replace(table, types=spec.types) if spec.types else table


def usable_rows(spec: Spec, frame: pd.DataFrame) -> Table:
    """The rows that a fit uses. The response is not checked, so this serves before its labels are known."""
    request, table = spec.request, _complete(spec, frame)
    if request.weights is not None:
        table = table.drop(pd.Series(table.columns[request.weights.label] == 0).to_numpy(), "zero weight")
    if len(table) and len(request.responses) == 2:
        evaluator = Evaluator(table, dict(spec.factors), spec.context)
        successes, failures = (evaluator.numbers(response, "the response") for response in request.responses)
        table = table.drop(successes + failures == 0, "zero trials")
    if len(table) and drops_unexposed(request):
        add_offsets(design := Design(spec, table), Evaluator(table, dict(spec.factors), spec.context), request)
        table = table.drop(design.offsets.get("mean", np.zeros(1)) == -np.inf, "zero exposure")
    return table


def read_rows(spec: Spec, frame: pd.DataFrame) -> tuple[Design, Evaluator]:
    """The response, weights and offsets. The design's own spec says whether these rows are proportions."""
    with silenced(DataWarning):
        design, evaluator = informative_rows(replace(spec, is_proportion=False), _complete(spec, frame))
    if design.size and design.spec.is_proportion and not spec.is_proportion:
        # Other partitions have shown that the weights are no trials.
        design.weights, design.trials = design.trials, None
        design.y = check_support(spec.request, design.y / design.weights, None)
    return design, evaluator


def partition_design(spec: Spec, frame: pd.DataFrame, with_codes: bool = True) -> Design:
    """The whole design of a partition, under a spec that has been learnt."""
    design, evaluator = read_rows(spec, frame)
    design.spec = spec
    if design.size:
        for predictor, part in spec.parts.items():
            design.add_fixed(predictor, part.matrix.build(evaluator))
        design.effects = {at: term_columns(term, evaluator) for at, term in enumerate(spec.random)}
        design.codes = known_codes(spec, evaluator) if with_codes else {}
    return design


def known_codes(spec: Spec, evaluator: Evaluator) -> dict[str, np.ndarray]:
    codes = {name: grouping.match(evaluator) for name, grouping in spec.groupings.items()}
    if any(codes[name].max() >= grouping.size for name, grouping in spec.groupings.items()):
        raise ValueError("The Dask DataFrame gave other rows on a second pass. It must not change or be random.")
    return codes


def without_rows(spec: Spec, rows: int, dropped: Counter[str]) -> Design:
    """The design of all partitions. Each names only its own columns with gaps, so those reasons are joined."""
    missing = [reason for reason in dropped if reason.startswith(_MISSING)]
    names = [name for name in spec.variables if any(f" {name}," in f"{reason}," for reason in missing)]
    reasons = {f"{_MISSING} {', '.join(names)}": sum(dropped[reason] for reason in missing)} if missing else {}
    reasons |= {reason: count for reason, count in dropped.items() if reason not in missing}
    return Design(spec, Table({}, pd.RangeIndex(0), rows + dropped.total(), None, reasons))
