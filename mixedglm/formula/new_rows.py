"""From a frozen spec and new data to their design."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from mixedglm._types import Array
from mixedglm._warnings import CollinearityWarning, warn
from mixedglm.engine.conditioning import Basis
from mixedglm.formula.build import add_offsets, check_offsets
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.expression import Expression
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.parse import Side
from mixedglm.formula.request import per_row_arguments, variables
from mixedglm.formula.table import Source, Table, read_table


def apply_spec(
    spec: Spec,
    data: Any,
    letters: Collection[str],
    terms: Collection[int],
    loose: Collection[int] = (),
    variances: bool = False,
    **arguments: Any,
) -> tuple[Design, Table]:
    """The design of new rows for some linear predictors and random terms, and the table before incomplete rows went.

    Unseen groups get codes from the number of levels on. The `loose` terms get columns but no codes.
    `arguments` replace the fit's offset and exposure.
    """
    source = Source(data)
    expressions, extra = per_row_arguments(**arguments)
    sides = {
        letter: Side(side.terms, (), side.offsets) for letter, side in spec.request.sides.items() if letter in letters
    }
    request = replace(spec.request, sides=sides, weights=None, correlation=None, variance_by=None, **expressions)
    for name in ("offset", "exposure"):
        if getattr(request, name) == Expression.column(f"({name})") and name not in expressions:
            raise ValueError(f"The model was fitted with {name} as an array, so new data need {name}= as well.")
    wanted = [*request.predictors(), *Side((), tuple(spec.random[at].bar for at in terms)).expressions()]
    wanted += [expression for at in loose for term in spec.random[at].bar.terms for expression in term]
    wanted += [expression for grouping in spec.variance_levels * variances for expression in grouping.expressions]
    whole, missing = read_table(source, variables(wanted, spec.variables), extra)
    table = whole.drop(np.any(list(missing.values()), axis=0), "missing values") if missing else whole
    design, evaluator = Design(spec, table), spec.evaluator(table)
    if count := len(request.outcomes):
        design.row, design.outcome = np.divmod(np.arange(len(table) * count), count)
    add_offsets(design, evaluator, request)
    check_offsets(design, evaluator, request, allowed=-np.inf)
    fill_design(design, evaluator, sides, terms)
    design.effects |= {at: design.stack_columns(spec.random[at].matrix.build(evaluator)) for at in loose}
    for grouping in spec.variance_levels * variances:
        design.variance_codes.append(design.stack(codes := grouping.match(evaluator)))
        if (codes >= grouping.size).any():
            evaluator.refuse_rows(codes >= grouping.size, f"{grouping.name!r} has a level with no residual variance")
    return design, whole


def fill_design(design: Design, evaluator: Evaluator, letters: Collection[str], terms: Collection[int]) -> None:
    """Build the columns and codes of a learnt spec."""
    spec = design.spec
    for letter in letters:
        columns = design.stack_columns(spec.parts[letter].matrix.build(evaluator))
        design.add_fixed(letter, columns)
        if not (estimable := is_estimable(spec.parts[letter].basis, columns.T)).all():
            warn(
                f"{np.sum(~estimable):,} of the rows break the relation by which collinear columns were dropped, so "
                "their predictions are arbitrary.",
                CollinearityWarning,
            )
    for at in terms:
        term = spec.random[at]
        design.effects[at] = design.stack_columns(term.matrix.build(evaluator))
        if term.group not in design.codes:
            design.codes[term.group] = design.stack(spec.groupings[term.group].match(evaluator))


def is_estimable(basis: Basis, contrasts: Array) -> Array:
    """For each row of weights on all columns, whether the kept columns determine it."""
    return np.all(np.abs(contrasts @ basis.null) <= 1e-6 * (np.abs(contrasts) @ np.abs(basis.null)) + 1e-12, axis=1)
