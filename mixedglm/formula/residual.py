"""`residual=` to blocks of rows, their times and their variance levels."""

import numpy as np

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._codes import parents
from mixedglm._types import Array
from mixedglm.covariance.residual import CORRELATIONS
from mixedglm.covariance.residual.base import Blocks
from mixedglm.formula.columns import Labels
from mixedglm.formula.design import Design
from mixedglm.formula.expression import Expression
from mixedglm.formula.groups import Grouping
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.parse import Bar, Term, bar_text, term_name
from mixedglm.formula.times import Times, lag_note, whole_steps


def learn_residual(design: Design, evaluator: Evaluator) -> None:
    """Give the design the blocks and variance levels that `residual=`, or several responses, call for."""
    request = design.request
    if request.outcomes:
        if request.correlation:
            raise ValueError(
                f"{bar_text(request.correlation, True)} cannot be combined with several responses, whose residuals are "
                "already correlated within a row. Put the responses in one column and use us(response|row)."
            )
        assert design.row is not None
        design.blocks = Blocks(design.row, design.outcome, request.outcomes)
        check_pairs(design.blocks, "The responses", "in one row")
    elif request.correlation:
        design.blocks = _learn_blocks(design, evaluator, request.correlation)
        _check_duplicates(design, request.correlation)
    if request.variance_by:
        _add_variances(design, evaluator, request.variance_by)


def _add_variances(design: Design, evaluator: Evaluator, term: Term) -> None:
    """Add a residual variance for each level of `term`."""
    grouping, codes = Grouping.learn(term_name(term), term, evaluator)
    codes = design.stack(codes)
    _limits.check(
        f"Residual variances by {grouping.name!r}", grouping.size, _limits.RESIDUAL_VARIANCES, "Merge levels."
    )
    for earlier, known in zip(design.variance_codes, design.spec.variance_levels):
        if parents(earlier, known.size, codes) is not None or parents(codes, grouping.size, earlier) is not None:
            raise ValueError(f"diag({grouping.name}) repeats the variances that us has for each {known.name!r}.")
    if (lonely := np.bincount(codes) < 2).any():
        raise ValueError(f"The level {listing(grouping.levels[lonely])} of {grouping.name!r} has one row: no variance.")
    design.spec.variance_levels.append(grouping)
    design.variance_codes.append(codes)


def _learn_blocks(design: Design, evaluator: Evaluator, bar: Bar) -> Blocks:
    """The groups of correlated rows, with each row's time if the structure has one."""
    text = bar_text(bar, named=True)
    kind = CORRELATIONS[bar.structure].time
    grouping, codes = Grouping.learn(term_name(bar.group), bar.group, evaluator)
    design.spec.blocks = grouping
    if grouping.size == len(codes):
        raise ValueError(f"Every level of {grouping.name!r} has one row, so {text} has no pair of rows to correlate.")
    if kind == "none":
        return Blocks(codes)
    (time,) = next(term for term in bar.terms if term)
    if kind == "label":
        _add_variances(design, evaluator, (time,))
        visits = design.spec.variance_levels[0].levels
        blocks = Blocks(codes, design.variance_codes[0], tuple(visits.astype(str)))
        shown = visits[design.variance_codes[0]]
    elif kind == "integer":
        labels = evaluator.labels(time)
        blocks = Blocks(codes, _steps(design, time, evaluator, text)[labels.codes])
        shown = labels.levels[labels.codes]
    else:
        shown = evaluator.finite(evaluator.numbers(time, f"the time in {text}"), time.label)
        blocks = Blocks(codes, shown)
    assert blocks.times is not None
    order = np.lexsort((blocks.times, codes))
    same_as_previous = (np.diff(codes[order]) == 0) & (np.diff(blocks.times[order]) == 0)
    repeats = order[1:][same_as_previous]
    if len(repeats):
        raise ValueError(
            f"{text} needs one row for each time, but {grouping.name} {listing(grouping.levels[codes[repeats[:1]]])} "
            f"has {time.label} = {listing(shown[repeats[:1]])} more than once."
        )
    if kind == "label":
        check_pairs(blocks, f"The visits {time.label} =", f"in one {grouping.name!r}")
    return blocks


def _steps(design: Design, time: Expression, evaluator: Evaluator, text: str) -> Array:
    """Each distinct time in steps: numbers as they are, dates in days unless months or hours count them."""
    raw = evaluator.raw(time)
    is_categorical = isinstance(raw, Labels) and raw.declared
    times = Times.read(time, evaluator.labels(time).levels, evaluator, digits=not is_categorical)
    design.spec.notes += times.remarks(time.label)
    counts = times.count().astype(float)
    if not times.are_dates:
        if (fraction := counts != np.rint(counts)).any():
            example = listing(counts[fraction][:1])
            raise ValueError(f"{text} needs whole times, but {time.label!r} has {example}. Use car1.")
        return counts
    counts = counts - counts.min()
    step = 1.0
    if times.scale() != "month" and np.allclose(counts, np.rint(counts), 0, 1e-8):
        counts = np.rint(counts)
    elif len(counts) > 1 and (steps := whole_steps(counts)):
        whole, step = steps
        counts = whole.astype(float)
    design.spec.notes.append(lag_note(text, times.scale(), step))
    return counts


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
    blocks, kind = design.blocks, CORRELATIONS[bar.structure].time
    assert blocks is not None
    if kind not in ("none", "label"):
        return
    visits = np.zeros(design.size, np.intp) if blocks.times is None else blocks.times
    for at, term in enumerate(design.spec.random):
        if same_partition(blocks.codes, design.codes[term.group]):
            columns = design.effects[at]
            by_visit = np.zeros((len(columns), visits.max() + 1))
            by_visit[:, visits] = columns
            sums_to_one = term.bar.structure == "us" and np.all(columns.sum(0) == 1)
            if sums_to_one or np.all(by_visit[:, visits] == columns, axis=1).any():
                raise ValueError(
                    f"The residual structure {bar_text(bar, True)} duplicates the random term {bar_text(term.bar)}, "
                    "so the two cannot be told apart. Keep one of them."
                )
