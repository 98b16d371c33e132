"""From a request and a table to a design."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from mixedglm._checks import listing
from mixedglm._heap import reuse_freed_memory
from mixedglm._types import Array
from mixedglm._warnings import CollinearityWarning, warn
from mixedglm.engine.linalg.conditioning import Basis, find_basis
from mixedglm.families import FAMILIES, QUASI
from mixedglm.families.categorical import Categorical
from mixedglm.families.predictors import THRESHOLDS
from mixedglm.formula.arms import split_by_arm, term_columns
from mixedglm.formula.categories import check_apart, read_categories, without_intercept
from mixedglm.formula.coding import check_booleans
from mixedglm.formula.design import Design, Part, Spec
from mixedglm.formula.expression import Expression
from mixedglm.formula.headers import check_shifted
from mixedglm.formula.matrix import Evaluator, Matrix
from mixedglm.formula.misreadings import check_total
from mixedglm.formula.random import check_levels, learn_term
from mixedglm.formula.related.membership import spare_absent_members
from mixedglm.formula.request import Request, capture_context, variables
from mixedglm.formula.residual import learn_residual
from mixedglm.formula.response import check_support, check_varies, read_response
from mixedglm.formula.table import Source, Table, read_table


def read_design(request: Request, source: Source, extra: Mapping[str, Any], subset: Any, environment: Any) -> Design:
    """`extra` holds the arguments that came as arrays."""
    check_shifted(source.data, variables([*request.responses, *request.predictors()], source.names))
    context = capture_context(request, source.names, len(source.index), environment)
    return build_design(request, complete_rows(request, source, extra, subset), context)


def complete_rows(request: Request, source: Source, extra: Mapping[str, Any], subset: Any = None) -> Table:
    """The columns that the model reads, without the rows that lack one. Of several responses one is enough."""
    predictors = variables(request.predictors(), source.names)
    responses = variables(request.responses, source.names)
    table, missing = read_table(source, dict.fromkeys(responses + predictors), extra, subset)
    bars = [bar for side in request.sides.values() for bar in side.bars]
    needed = responses + variables(request.predictors(members=False), source.names)
    table, missing = spare_absent_members(bars, needed, table, missing)
    if not missing:
        return table
    if request.missing != "drop":
        name, mask = next(iter(missing.items()))
        raise ValueError(f"{name.strip('()')!r} is missing in {mask.sum():,} of the rows. Use missing='drop'.")

    def lacking(names: Collection[str]) -> Array:
        return reduce(np.logical_or, [missing[name] for name in names if name in missing], np.zeros(len(table), bool))

    absent = [lacking(response.variables(source.names)) for response in request.responses]
    if request.outcomes:
        table = replace(table, columns=table.columns | {f"(has {at})": ~mask for at, mask in enumerate(absent)})
    no_response = np.all(absent, axis=0) if request.outcomes else np.any(absent, axis=0)
    incomplete = lacking([*predictors, *(f"({bar.group[0].label})" for bar in bars if bar.members)]) | no_response
    return table.drop(incomplete, f"missing values in {', '.join(name.strip('()') for name in missing)}")


def build_design(request: Request, table: Table, context: dict[str, Any]) -> Design:
    """Learn everything from a table that has no missing values."""
    reuse_freed_memory()
    spec = Spec(request, {}, context, list(table.columns), types=table.types)
    design, evaluator = informative_rows(spec, table)
    if not design.size:
        reasons = "; ".join(f"{count:,} have {reason}" for reason, count in design.table.dropped.items())
        raise ValueError(f"No rows are left to fit{': ' + reasons if reasons else ''}.")
    for at, name in enumerate(() if spec.request.categories else request.outcomes or [request.response_name]):
        rows = design.outcome == at if request.outcomes else slice(None)
        if not len(design.y[rows]):
            raise ValueError(f"The response {name!r} has no values.")
        check_varies(design.y[rows], design.trials, name, design.offsets.get("mean"))
        check_total(name, design.y[rows])
    for predictor, side in request.sides.items():
        matrix = Matrix.learn(side.terms, evaluator)
        columns = design.fixed_columns(matrix, evaluator)
        add_part(spec, predictor, matrix, find_basis(columns))
        design.add_fixed(predictor, columns)
        for bar in side.bars:
            for term in split_by_arm(learn_term(design, evaluator, bar, predictor), design, evaluator):
                design.effects[len(spec.random)] = design.stack_columns(term_columns(term, evaluator))
                spec.random.append(term)
    if THRESHOLDS.name in spec.parts:
        check_apart(design)
    check_levels(design)
    check_booleans(spec, [part.matrix for part in spec.parts.values()], evaluator)
    learn_residual(design, evaluator)
    return design


def add_part(spec: Spec, predictor: str, matrix: Matrix, basis: Basis) -> None:
    """Record a linear predictor's fixed effects in `spec`, and warn of columns that are dropped as collinear."""
    has_thresholds = THRESHOLDS.name in spec.request.sides and predictor != THRESHOLDS.name
    part = Part(matrix, basis).placed(spec.request, predictor)
    spec.parts[predictor] = part = part.with_basis(without_intercept(basis) if has_thresholds else basis)
    if twice := [name for name, count in Counter(part.all_names).items() if count > 1]:
        raise ValueError(f"Two columns of the design are both called {twice[0]!r}; rename one.")
    if basis.null.shape[1]:
        dropped = listing((name for name in part.all_names[has_thresholds:] if name not in set(part.names)), 20)
        spec.notes.append(f"Dropped as collinear with earlier columns: {dropped}.")
        warn(spec.notes[-1], CollinearityWarning)


def informative_rows(spec: Spec, table: Table) -> tuple[Design, Evaluator]:
    """The response, weights and offsets, without rows of zero weight, zero trials or zero exposure."""
    request, learnt = spec.request, dict(spec.factors)
    while True:
        spec.factors = dict(learnt)
        evaluator = Evaluator(table, spec.factors, spec.context)
        design = Design(spec, table)
        if not len(table):
            return design, evaluator
        weights = _weights(request, evaluator)
        if weights is not None and not weights.all():
            table = table.drop(weights == 0, "zero weight")
            continue
        if request.outcomes:
            _stack_responses(design, evaluator)
            design.weights = None if weights is None else design.stack(weights)
        elif isinstance(FAMILIES.get(request.family), Categorical):
            design.y, design.weights = read_categories(spec, evaluator), weights
        else:
            y, design.trials, design.weights = read_response(spec, evaluator, weights)
            design.y = check_support(request, y, design.trials)
        if design.trials is not None and not design.trials.all():
            table = table.drop(design.trials == 0, "zero trials")
            continue
        add_offsets(design, evaluator, request)
        if "mean" in design.offsets and drops_unexposed(request):
            unexposed = design.offsets["mean"] == -np.inf
            if (positive := unexposed & (design.y > 0)).any():
                offsets = _offset_names(request, "mean")
                problem = f"The exposure in {offsets} is zero but {request.response_name!r} is positive"
                evaluator.refuse_rows(positive, problem)
            if unexposed.any():
                table = table.drop(unexposed, "zero exposure and a zero count")
                continue
        check_offsets(design, evaluator, request)
        return design, evaluator


def drops_unexposed(request: Request) -> bool:
    """Whether an offset of minus infinity makes the response zero, so that its row says nothing."""
    support = FAMILIES[QUASI.get(request.family, request.family)].support
    return request.link in ("log", "cloglog") and support.lower == 0 and support.zero


def _weights(request: Request, evaluator: Evaluator) -> Array | None:
    if request.weights is None:
        return None
    weights = evaluator.finite(evaluator.numbers(request.weights, "weights"), request.weights.label.strip("()"))
    if weights.min() < 0:
        evaluator.refuse_rows(weights < 0, f"The weights {request.weights.label.strip('()')!r} are negative")
    return weights.copy()


def _stack_responses(design: Design, evaluator: Evaluator) -> None:
    """Give the design an observation for each response that a row has."""
    table, responses = design.table, design.request.responses
    if len(set(responses)) < len(responses):
        raise ValueError(f"{design.request.response_name} names a response twice.")
    wide = np.full((len(table), len(responses)), np.nan)
    for at, response in enumerate(responses):
        present = table.columns.get(f"(has {at})", np.ones(len(table), bool))
        rows = np.flatnonzero(present)  # type: ignore[arg-type]
        own = Evaluator(table.take(rows), {}, evaluator.context)
        wide[rows, at] = own.finite(own.numbers(response, "the response"), response.label)
        if response.code is not None:
            # Marginal means undo the transformation with what it learnt.
            design.spec.factors.update(own.factors)
    design.row, design.outcome = np.nonzero(~np.isnan(wide))
    design.y = wide[design.row, design.outcome]


def _offset_expressions(request: Request, predictor: str) -> list[Expression]:
    arguments = [request.offset, request.exposure] if predictor == "mean" else []
    return [*request.sides[predictor].offsets, *filter(None, arguments)]


def _offset_names(request: Request, predictor: str) -> str:
    return listing(expression.label for expression in _offset_expressions(request, predictor))


def add_offsets(design: Design, evaluator: Evaluator, request: Request) -> None:
    """Sum each linear predictor's offsets, with the log of the exposure in the mean's."""
    for predictor in request.sides:
        for expression in _offset_expressions(request, predictor):
            values = evaluator.numbers(expression, "an offset")
            if expression is request.exposure:
                if (values < 0).any():
                    evaluator.refuse_rows(values < 0, f"The exposure {expression.label.strip('()')!r} is negative")
                with np.errstate(divide="ignore"):
                    values = np.log(values)
            design.offsets[predictor] = design.offsets.get(predictor, 0.0) + design.stack(values)


def check_offsets(design: Design, evaluator: Evaluator, request: Request, allowed: float = np.nan) -> None:
    """Refuse an offset that is neither finite nor the `allowed` value."""
    for predictor, values in design.offsets.items():
        if (bad := ~np.isfinite(values) & (values != allowed)).any():
            rows = bad if design.row is None else np.bincount(design.row, bad) > 0
            evaluator.refuse_rows(rows, f"The offset {_offset_names(request, predictor)} is infinite or undefined")
