"""From a frozen spec and new data to their design."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mixedglm._checks import listing
from mixedglm._columns import Columns, by_pieces
from mixedglm._types import Array
from mixedglm._warnings import CollinearityWarning, warn
from mixedglm.engine.linalg.conditioning import Basis
from mixedglm.formula.arms import rows_in_arm, term_columns
from mixedglm.formula.build import add_offsets, check_offsets
from mixedglm.formula.columns import Column, as_numbers, match_levels, read_column
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.expression import Expression
from mixedglm.formula.groups import Grouping
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.parse import Side
from mixedglm.formula.related.fields import coordinates
from mixedglm.formula.related.membership import match_members, spare_absent_members
from mixedglm.formula.request import per_row_arguments, variables
from mixedglm.formula.residual import read_covariate
from mixedglm.formula.residual_syntax import ResidualModel
from mixedglm.formula.table import Source, Table, read_table
from mixedglm.formula.times import place_new_times


@dataclass
class NewRows:
    """`whole` is the table before incomplete rows went.

    For each term in time, `unseen_times` has the position of each row whose time the fit lacks: NaN for the other
    rows, and infinity if it cannot be placed. Those rows have no columns yet. For a field it has coordinates.
    """

    design: Design
    whole: Table
    unseen_times: dict[int, Array] = field(default_factory=dict)


def apply_spec(
    spec: Spec,
    data: Any,
    predictors: Collection[str],
    terms: Collection[int],
    loose: Collection[int] = (),
    variances: bool = False,
    weights: Any = None,
    also: Collection[Expression] = (),
    **arguments: Any,
) -> NewRows:
    """The design of new rows for some linear predictors and random terms.

    Unseen groups get codes from the number of levels on. The `loose` terms get columns but no codes.
    With `variances`, all that a row's variance depends on is read too. `weights` and `arguments` replace the fit's
    weights, offset and exposure. The table keeps what is needed `also`.
    """
    source = Source(data)
    expressions, extra = per_row_arguments(**arguments)
    sides = {
        predictor: Side(side.terms, (), side.offsets)
        for predictor, side in spec.request.sides.items()
        if predictor in predictors
    }
    request = replace(spec.request.with_residual(ResidualModel()), sides=sides, weights=None, **expressions)
    for name in ("offset", "exposure"):
        if getattr(request, name) == Expression.column(f"({name})") and name not in expressions:
            raise ValueError(f"The model was fitted with {name} as an array, so new data need {name}= as well.")
    bars = tuple(spec.random[at].bar for at in terms)
    wanted = [*request.predictors(), *Side((), bars).expressions(members=False)]
    wanted += [expression for at in loose for term in spec.random[at].bar.terms for expression in term]
    wanted += [expression for at in loose for expression in spec.random[at].bar.by or ()]
    variance_levels = spec.variance_levels if variances else []
    wanted += [expression for grouping in variance_levels for expression in grouping.expressions]
    functions = spec.request.variance_functions if variances else ()
    wanted += [*Side(tuple(ResidualModel(functions=functions).terms())).expressions(), *also]
    whole, missing = read_table(source, variables([*wanted, *Side((), bars).expressions()], spec.variables), extra)
    whole, missing = spare_absent_members(bars, variables(wanted, spec.variables), whole, missing)
    table = whole.drop(np.any(list(missing.values()), axis=0), "missing values") if missing else whole
    design, evaluator = Design(spec, table), spec.evaluator(table)
    if count := len(request.outcomes):
        design.row, design.outcome = np.divmod(np.arange(len(table) * count), count)
    add_offsets(design, evaluator, request)
    check_offsets(design, evaluator, request, allowed=-np.inf)
    rows = NewRows(design, whole)
    fill_design(design, evaluator, sides)
    for at in [*terms, *loose]:
        _add_term(rows, evaluator, at)
    for group, bar in {spec.random[at].group: spec.random[at].bar for at in terms}.items():
        if bar.members:
            design.add_members(group, match_members(spec.groupings[group], bar, evaluator))
        else:
            design.codes[group] = design.stack(spec.groupings[group].match(evaluator))
    for at in terms:
        term = spec.random[at]
        if term.bar.is_field and (is_new := design.codes[term.group] >= spec.groupings[term.group].size).any():
            rows.unseen_times[at] = np.where(is_new[:, None], coordinates(term.bar, evaluator), np.nan)
    if variances or weights is not None:
        _add_sizes(design, source, weights)
    for grouping in variance_levels:
        codes = grouping.match(evaluator)
        design.variance_codes.append(design.stack(codes))
        if len(unseen := np.flatnonzero(codes >= grouping.size)):
            level = Grouping.learn(grouping.name, grouping.expressions, spec.evaluator(table.take(unseen[:1])))[
                0
            ].levels
            problem = (
                f"{grouping.name!r} has a level with no residual variance, since the fit has not seen {listing(level)},"
            )
            evaluator.refuse_rows(codes >= grouping.size, problem)
    design.covariates = [read_covariate(design, evaluator, term) for term in functions]
    return rows


def evaluate_rows(
    spec: Spec, evaluator: Evaluator, predictors: Collection[str], terms: Collection[int]
) -> tuple[NewRows, dict[str, Array]]:
    """The design of a table that is already read, in unseen groups; and all its columns, the collinear ones too."""
    table, request = evaluator.table, spec.request
    design = Design(spec, table)
    if count := len(request.outcomes):
        design.row, design.outcome = np.divmod(np.arange(len(table) * count), count)
    request = replace(request, sides={name: request.sides[name] for name in predictors})
    add_offsets(design, evaluator, request)
    check_offsets(design, evaluator, request, allowed=-np.inf)
    columns = {name: design.stack_columns(spec.parts[name].matrix.build(evaluator)) for name in predictors}
    for name, own in columns.items():
        design.add_fixed(name, own)
    rows = NewRows(design, table)
    for at in terms:
        _add_term(rows, evaluator, at)
        design.codes[spec.random[at].group] = np.full(design.size, spec.groupings[spec.random[at].group].size)
    return rows, columns


def _add_term(rows: NewRows, evaluator: Evaluator, at: int) -> None:
    """Build the columns of random term `at`, and place any times that the fit lacks."""
    design, term = rows.design, rows.design.spec.random[at]
    if term.effects.positions is None:
        design.effects[at] = design.stack_columns(term_columns(term, evaluator))
        return
    label, _ = term.matrix.products[0][0]
    time = term.matrix.factors[label]
    assert time.levels is not None
    labels = evaluator.labels(time.expression)
    known = match_levels(labels.levels, time.levels)
    in_arm = rows_in_arm(term, evaluator)
    design.effects[at] = (time.encode(known[labels.codes], False) & in_arm).astype(float)
    if (unseen := known < 0).any():
        placed = np.full(len(known), np.nan)
        found = place_new_times(time.expression, time.levels, term.effects.positions, labels.levels[unseen], evaluator)
        placed[unseen] = np.nan_to_num(found, nan=np.inf)
        if (unseen[labels.codes] & in_arm).any():
            rows.unseen_times[at] = np.where(in_arm, placed[labels.codes], np.nan)


def _add_sizes(design: Design, source: Source, weights: Any) -> None:
    """The precision weights of a linear model, or the trials of a binomial one, where the new rows hold them."""
    spec, request = design.spec, design.request
    takes_weights = request.kind == "lmm" or spec.is_proportion
    if weights is not None and not takes_weights:
        raise ValueError("weights applies to a linear model, or as the trials of a model for a proportion.")
    if weights is None and takes_weights and request.weights and request.weights.label in source.names:
        weights = request.weights.label
    if weights is not None:
        name = weights if isinstance(weights, str) else "weights"
        column, missing = read_column(source.per_row(weights, "weights"), name)
        sizes = as_numbers(column, name, "weights")
        if missing is not None:
            sizes = np.where(missing, np.nan, sizes)
    elif request.kind != "lmm" and len(request.responses) == 2:
        name, sizes = request.response_name, _trials(spec, source)
    else:
        return
    sizes = design.stack(sizes if design.table.positions is None else sizes[design.table.positions])
    if (sizes < 0).any():
        raise ValueError(f"{name!r} gives a negative weight or number of trials in {np.sum(sizes < 0):,} of the rows.")
    if request.kind == "lmm":
        design.weights = sizes
    elif weights is not None or not np.isnan(sizes).all():
        design.trials = sizes


def _trials(spec: Spec, source: Source) -> Array:
    """Successes plus failures. In cbind(k, n - k) they do not depend on k, which new rows may then lack."""
    names = variables(spec.request.responses, spec.variables)
    table, missing = read_table(source, [name for name in names if name in source.names], {})
    totals = []
    for stand_in in (0.0, 1.0):
        columns: dict[str, Column] = {name: np.full(len(table), stand_in) for name in names} | table.columns
        columns |= {name: np.where(mask, stand_in, as_numbers(columns[name], name)) for name, mask in missing.items()}
        evaluator = spec.evaluator(replace(table, columns=columns))
        totals.append(sum(evaluator.numbers(response, "the trials") for response in spec.request.responses))
    lacks_all = np.ones(len(table), bool)
    for name in table.columns:
        lacks_all &= missing.get(name, False)
    is_known = np.isclose(totals[0], totals[1]) & ~lacks_all
    return np.where(is_known, totals[0], np.nan)


def fill_design(design: Design, evaluator: Evaluator, predictors: Collection[str]) -> None:
    """Build the fixed effects' columns of a learnt spec."""
    spec = design.spec
    for predictor in predictors:
        columns = design.fixed_columns(spec.parts[predictor].matrix, evaluator)
        design.add_fixed(predictor, columns)
        if not (estimable := _are_estimable(spec.parts[predictor].own_basis, columns)).all():
            warn(
                f"{np.sum(~estimable):,} of the rows break the relation by which collinear columns were dropped, so "
                "their predictions are arbitrary.",
                CollinearityWarning,
            )


def _are_estimable(basis: Basis, columns: Columns) -> Array:
    if not basis.null.shape[1]:
        return np.ones(columns.shape[1], bool)
    involved = basis.null.any(1)
    basis = replace(basis, null=basis.null[involved])
    return np.concatenate([is_estimable(basis, piece) for piece in by_pieces(columns[involved])])


def is_estimable(basis: Basis, contrasts: Array) -> Array:
    """For each row of weights on all columns, whether the independent columns determine it."""
    tolerance = 1e-6 * (np.abs(contrasts) @ np.abs(basis.null)) + 1e-12
    return np.all(np.abs(contrasts @ basis.null) <= tolerance, axis=1)
