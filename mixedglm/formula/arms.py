"""`by=` in a random term. Each arm gets a term of its own, whose columns are zero in the rows of the other arms.

So a group that has rows in several arms has independent effects in each, as under SAS's GROUP=.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.formula.columns import label_text
from mixedglm.formula.design import Design, RandomTerm
from mixedglm.formula.groups import combine_codes
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.misreadings import check_labels
from mixedglm.formula.parse import Term, bar_text


def _spelled(level: object) -> str:
    if isinstance(level, np.datetime64):
        return str(pd.Timestamp(level)).removesuffix(" 00:00:00")
    return str(pd.Timedelta(level)) if isinstance(level, np.timedelta64) else label_text(level)


def _arms(by: Term, evaluator: Evaluator) -> tuple[list[str], Array]:
    """The arms that occur, each named like "arm=A", and each row's arm."""
    parts = [evaluator.labels(expression) for expression in by]
    codes = combine_codes([part.codes for part in parts], [len(part.levels) for part in parts])
    names = [
        ", ".join(f"{own.label}={_spelled(part.levels[part.codes[row]])}" for own, part in zip(by, parts))
        for row in np.unique(codes, return_index=True)[1]
    ]
    return names, codes


def split_by_arm(term: RandomTerm, design: Design, evaluator: Evaluator) -> list[RandomTerm]:
    """A term for each arm; without `by=`, the term itself."""
    if not term.bar.by:
        return [term]
    for expression in term.bar.by:
        labels = evaluator.labels(expression)
        check_labels(expression.label, labels.codes, labels.levels)
    (arms, codes), effects, text = _arms(term.bar.by, evaluator), term.effects, bar_text(term.bar)
    size = len(arms) * len(effects.names)
    _limits.check(f"Effects per level in {text}", size, _limits.EFFECTS_PER_LEVEL, "Give by= a factor with few levels.")
    terms, codes = [], design.stack(codes)
    for at, arm in enumerate(arms):
        members = np.unique(design.codes[term.group][codes == at])
        if len(members) < 2:
            raise ValueError(f"In {text}, {arm} has only one level of {term.group!r}, so it can have no variance.")
        names = tuple(f"{name}[{arm}]" for name in effects.names)
        terms.append(replace(term, effects=replace(effects, names=names, arm=arm, arms=tuple(arms), members=members)))
    return terms


def with_members(term: RandomTerm, old: Array, new: Array) -> RandomTerm:
    """For copies of whole groups, whose rows had the levels `old` and now have the levels `new`."""
    if term.effects.members is None:
        return term
    return replace(term, effects=replace(term.effects, members=np.unique(new[np.isin(old, term.effects.members)])))


def term_text(term: RandomTerm) -> str:
    """For a message about one arm's part of a term."""
    return f"{bar_text(term.bar)} for {term.effects.arm}" if term.effects.arm else bar_text(term.bar)


def rows_in_arm(term: RandomTerm, evaluator: Evaluator) -> Array:
    """Which rows the term applies to. An arm that the fit lacks is an error."""
    if not term.bar.by or not len(evaluator.table):
        return np.ones(len(evaluator.table), bool)
    arms, codes = _arms(term.bar.by, evaluator)
    if unseen := [arm for arm in arms if arm not in term.effects.arms]:
        raise ValueError(
            f"{bar_text(term.bar)} has no parameters for {listing(unseen)}: the fit saw only "
            f"{listing(term.effects.arms)}."
        )
    return np.array([arm == term.effects.arm for arm in arms])[codes]


def term_columns(term: RandomTerm, evaluator: Evaluator) -> Array:
    """As (effects, rows)."""
    columns = term.matrix.build(evaluator)
    return columns * rows_in_arm(term, evaluator) if term.bar.by else columns
