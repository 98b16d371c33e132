"""`residual=` to blocks of rows, their times, their variance levels and the covariates of their variances."""

from dataclasses import replace

import numpy as np

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._codes import parents
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.covariance.residual import CORRELATIONS, VARIANCE_FUNCTIONS
from mixedglm.covariance.residual.base import Blocks, distinct_rows
from mixedglm.covariance.residual.variance_functions import Covariate
from mixedglm.formula.design import Design
from mixedglm.formula.groups import Grouping
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.parse import Bar, Term, bar_text, term_name
from mixedglm.formula.request import variables
from mixedglm.formula.residual_syntax import ResidualModel, VarianceTerm, correlation_text
from mixedglm.formula.residual_times import learn_times, time_variables
from mixedglm.formula.spans import express


def learn_residual(design: Design, evaluator: Evaluator) -> None:
    """Give the design the blocks and the model of the variance that `residual=`, or several responses, call for."""
    request = design.request
    if request.outcomes:
        assert design.row is not None
        design.blocks = Blocks(design.row, design.outcome, request.outcomes)
        check_pairs(design.blocks, "The responses", "in one row")
    if request.correlation:
        blocks = _learn_blocks(design, evaluator, request.correlation)
        design.blocks = blocks if design.row is None else replace(blocks.take(design.row), outcomes=design.outcome)
        _check_duplicates(design, request.correlation)
    for factor in request.residual.factors:
        _add_variances(design, evaluator, factor)
    for term in request.variance_functions:
        _add_covariate(design, evaluator, term)


def _add_variances(design: Design, evaluator: Evaluator, term: Term) -> None:
    """Add a residual variance for each level of `term`."""
    grouping, codes = Grouping.learn(term_name(term), term, evaluator)
    codes = design.stack(codes)
    _limits.check(
        f"Residual variances by {grouping.name!r}", grouping.size, _limits.RESIDUAL_VARIANCES, "Merge levels."
    )
    for earlier, known in zip(design.variance_codes, design.spec.variance_levels):
        if parents(earlier, known.size, codes) is not None or parents(codes, grouping.size, earlier) is not None:
            raise ValueError(f"diag({grouping.name}) repeats the variances that there are for each {known.name!r}.")
    if (lonely := np.bincount(codes) < 2).any():
        raise ValueError(
            f"The level {listing(grouping.levels[lonely])} of {grouping.name!r} has one row: no variance. "
            "Merge levels; for times, use the nominal visit or car1."
        )
    design.spec.variance_levels.append(grouping)
    design.variance_codes.append(codes)


def _learn_arms(design: Design, evaluator: Evaluator, by: Term) -> tuple[Grouping, Array]:
    arms, codes = Grouping.learn(term_name(by), by, evaluator)
    _limits.check(f"Arms of by={arms.name}", arms.size, _limits.RESIDUAL_VARIANCES, "Merge levels.")
    design.spec.arms[arms.name] = arms
    return arms, codes


def match_arms(design: Design, evaluator: Evaluator, by: Term | None) -> Array | None:
    """The arm of each new observation."""
    if by is None:
        return None
    arms = design.spec.arms[term_name(by)]
    if (unseen := (codes := arms.match(evaluator)) >= arms.size).any():
        evaluator.refuse_rows(unseen, f"{arms.name!r} has a level with no residual parameters")
    return design.stack(codes)


def read_covariate(design: Design, evaluator: Evaluator, term: VarianceTerm) -> Covariate:
    """NaN stands for a fitted mean that is yet to be found."""
    values = np.full(len(design.table), np.nan)
    if term.covariate:
        text = f"{term.function}({term.label})"
        values = evaluator.finite(evaluator.numbers(term.covariate, f"the covariate in {text}"), term.label)
        if not VARIANCE_FUNCTIONS[term.function].allows_zero and not values.all():
            evaluator.refuse_rows(
                values == 0, f"Use constpower, since {text} leaves no variance where {term.label!r} is zero"
            )
    return Covariate(design.stack(values), match_arms(design, evaluator, term.by))


def _add_covariate(design: Design, evaluator: Evaluator, term: VarianceTerm) -> None:
    """The fitted mean starts as that of least squares."""
    kind, text = VARIANCE_FUNCTIONS[term.function], ResidualModel(functions=(term,)).text(term_name)
    columns = design.table.columns
    if term.covariate and set(term.covariate.variables(columns)) & set(variables(design.request.responses, columns)):
        raise ValueError(f"{text} reads the response, which would bias the fit. Write {term.function}(fitted).")
    if term.by:
        _learn_arms(design, evaluator, term.by)
    covariate = read_covariate(design, evaluator, term)
    if term.covariate is None:
        offset = design.offsets.get("mean", 0.0)
        axes = design.spec.parts["mean"].basis.matrix.T @ np.asarray(design.columns["mean"])
        mean = offset + axes @ (design.y - offset) / design.size @ axes
        # Without fixed effects that vary, only the random ones can make the means differ.
        covariate = replace(covariate, values=mean + 0.1 * (design.y - mean) * bool(design.spec.random))
    sizes = np.abs(covariate.values) if kind.uses_magnitude else covariate.values
    is_set_by_levels = (
        not term.by
        and express(
            (np.log(sizes) if term.function == "power" and sizes.all() else sizes)[None], variance_indicators(design)
        )
        is not None
    )
    if np.ptp(sizes) <= 1e-10 * np.abs(sizes).max():
        raise ValueError(f"{term.label!r} does not vary in size, so {text} cannot be told from sigma.")
    if is_set_by_levels:
        raise ValueError(f"{text} repeats the variances that the residual structure already has for each level.")
    if kind.uses_magnitude and covariate.values.min() < 0 < covariate.values.max():
        design.spec.notes.append(f"{term.label!r} has both signs, and {text} takes its absolute value.")
        warn(design.spec.notes[-1], DataWarning)
    design.covariates.append(covariate)


def variance_indicators(design: Design) -> Array:
    """Rows that span the logs of the standard deviations by level."""
    codes = design.variance_codes + ([] if design.outcome is None else [design.outcome])
    return np.vstack([np.ones(design.size), *(own == np.arange(1, own.max() + 1)[:, None] for own in codes)])


def _learn_blocks(design: Design, evaluator: Evaluator, bar: Bar) -> Blocks:
    """The groups of correlated rows of the table, with each row's time if the structure has one."""
    spec, kind, text = design.spec, CORRELATIONS[bar.structure], correlation_text(bar, term_name)
    codes = np.zeros(len(design.table), np.intp)
    if group := bar.group or bar.by:
        spec.blocks, codes = Grouping.learn(term_name(group), group, evaluator)
        if spec.blocks.size == len(codes):
            raise ValueError(
                f"Every level of {spec.blocks.name!r} has one row, so {text} has no pair of rows to correlate."
            )
    if bar.title:
        spec.notes.append(
            f"{text} has one covariance for all these nested groups, as in nlme. For one in each {bar.title}, as mmrm "
            f"reads a/b, pass by={bar.title} to {bar.structure}."
        )
    blocks = learn_times(bar, codes, evaluator, text, spec.notes)
    if blocks.times is not None and not dict(bar.options).get("nugget"):
        _check_repeats(design, evaluator, bar, blocks, text)
    if bar.by:
        blocks = _with_arms(design, evaluator, bar.by, blocks, text)
    if varying := (*(bar.by or ()), *(time_variables(bar) if kind.is_heterogeneous else ())):
        _add_variances(design, evaluator, tuple(dict.fromkeys(varying)))
    check_blocks(design, blocks)
    return blocks


def _with_arms(design: Design, evaluator: Evaluator, by: Term, blocks: Blocks, text: str) -> Blocks:
    if design.request.outcomes:
        raise ValueError(f"The by= of {text} cannot be combined with several responses. Fit each arm on its own.")
    (arms, codes), groups = _learn_arms(design, evaluator, by), design.spec.blocks
    assert groups is not None
    if parents(blocks.codes, groups.size, codes) is None:
        first = codes[np.unique(blocks.codes, return_index=True)[1]]
        mixed = groups.levels[np.unique(blocks.codes[codes != first[blocks.codes]])]
        raise ValueError(
            f"In {text}, {groups.name} {listing(mixed, 3)} is in more than one {arms.name!r}. For independent blocks "
            f"within it, group by {groups.name}:{arms.name}."
        )
    return replace(blocks, arms=codes, arm_names=tuple(arms.levels.astype(str)))


def _check_repeats(design: Design, evaluator: Evaluator, bar: Bar, blocks: Blocks, text: str) -> None:
    """Two rows of a block at one time or place would be perfectly correlated."""
    table = np.column_stack([blocks.when, blocks.codes]) + 0.0
    ordered = table[np.lexsort(table.T)]
    if np.diff(ordered, axis=0).any(1).all():
        return
    _, places, counts = distinct_rows(table)
    rows = np.flatnonzero(places == places[np.argmax(counts[places] > 1)])
    labels = [(own.label, evaluator.labels(own)) for own in time_variables(bar)]
    when = ", ".join(f"{name} = {listing(own.levels[own.codes[rows[:1]]])}" for name, own in labels)
    groups, is_place = design.spec.blocks, CORRELATIONS[bar.structure].time == "place"
    who = f"{groups.name} {listing(groups.levels[blocks.codes[rows[:1]]])} has" if groups else "the data have"
    raise ValueError(
        f"{text} needs one row for each {'place' if is_place else 'time'}, but {who} {when} more than once, in the "
        f"rows labelled {listing(design.table.index[rows])}.{' Pass nugget=True.' * is_place}"
    )


def check_blocks(design: Design, blocks: Blocks) -> None:
    """Refuse a correlation of which the whole data, or an arm, can tell nothing."""
    bar, groups = design.request.correlation, design.spec.blocks
    assert bar is not None
    arms = [
        (f" in the arm {name!r}", blocks.renumbered(np.flatnonzero(blocks.arms == at)))
        for at, name in enumerate(blocks.arm_names)
    ]
    for where, own in arms or [("", blocks)]:
        if np.bincount(own.codes).max(initial=0) < 2:
            raise ValueError(f"{correlation_text(bar, term_name)} has no pair of rows to correlate{where}.")
        if groups and CORRELATIONS[bar.structure].time == "label":
            check_pairs(own, f"The visits {time_variables(bar)[0].label} =", f"in one {groups.name!r}{where}")


def check_pairs(blocks: Blocks, what: str, where: str) -> None:
    """Refuse an unstructured correlation between two visits that no block has together."""
    visits = len(blocks.visits)
    advice = "Use ar1 or car1 for so many times."
    _limits.check("Residual correlations", visits * (visits - 1) // 2, _limits.COVARIANCE_PARAMETERS, advice)
    seen = np.zeros((visits, blocks.codes.max() + 1), np.float32)
    seen[blocks.times, blocks.codes] = 1
    for first, second in np.argwhere(seen @ seen.T == 0):
        raise ValueError(
            f"{what} {blocks.visits[first]} and {blocks.visits[second]} never occur together {where}, "
            "so their correlation cannot be estimated."
        )


def same_partition(first: Array, second: Array) -> bool:
    """Whether two sets of codes group the rows alike."""
    size = int(first.max()) + 1
    return size == second.max() + 1 and parents(first, size, second) is not None


def _check_duplicates(design: Design, bar: Bar) -> None:
    """A term on the residual's own groups repeats it if its columns are functions of what the structure can vary by."""
    blocks, absorbs = design.blocks, CORRELATIONS[bar.structure].absorbs
    assert blocks is not None
    if not absorbs:
        return
    visits = blocks.when if absorbs == "visits" else np.zeros(design.size, np.intp)
    for term in design.spec.random:
        if term.group not in design.spec.related and same_partition(blocks.codes, design.codes[term.group]):
            # Arms that hold whole groups add up to the term without by=.
            arms = [at for at, own in enumerate(design.spec.random) if own.bar is term.bar]
            members = [design.spec.random[at].effects.members for at in arms]
            if sum(len(own) for own in members if own is not None) > design.spec.groupings[term.group].size:
                continue
            columns = np.add.reduce([design.effects[at] for at in arms])
            by_visit = np.zeros((len(columns), visits.max() + 1))
            by_visit[:, visits] = columns
            sums_to_one = term.bar.structure == "us" and np.all(columns.sum(0) == 1)
            if sums_to_one or np.all(by_visit[:, visits] == columns, axis=1).any():
                raise ValueError(
                    f"The residual structure {correlation_text(bar, term_name)} duplicates the random term "
                    f"{bar_text(term.bar)}, so the two cannot be told apart. Keep one of them."
                )
