"""Multiple membership, `(1|mm(a, b, weights=(w1, w2)))`: a row has a weighted sum of several levels' effects."""

import ast
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.formula.columns import Labels, as_numbers, match_levels
from mixedglm.formula.expression import Expression
from mixedglm.formula.groups import Grouping
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.parse import Bar, Term, bar_text
from mixedglm.formula.program import dotted
from mixedglm.formula.related.relationship import as_levels, read_ids
from mixedglm.formula.table import Table
from mixedglm.formula.term_map import Members


def call_of(expression: Expression, name: str) -> ast.Call | None:
    """The expression, if it is a call of `name`."""
    node = ast.parse(expression.code, mode="eval").body if expression.code else None
    return node if isinstance(node, ast.Call) and dotted(node.func) == name else None


def _columns(nodes: list[ast.expr], label: str) -> Term:
    names = [dotted(node) for node in nodes]
    if None in names:
        raise ValueError(f"In {label!r}, each member and each weight must be the name of a column.")
    return tuple(Expression.column(str(name)) for name in names)


def with_members(bar: Bar) -> Bar:
    """The term with its members and their weights, if it is grouped by `mm`."""
    if not (calls := [call for own in bar.group if (call := call_of(own, "mm"))]):
        return bar
    if len(bar.group) > 1 or bar.by or bar.structure not in ("us", "diag", "cs", "homcs", "rr"):
        raise ValueError(f"In {bar_text(bar)}, mm cannot go with another factor, with by= or with effects over time.")
    label, keywords = bar.group[0].label, {own.arg: own.value for own in calls[0].keywords}
    members, weights = _columns(calls[0].args, label), keywords.pop("weights", None)
    if keywords or len(set(members)) < max(len(members), 2):
        raise ValueError(f"{label!r} takes two or more different columns, and no keyword but weights.")
    if weights is not None and not (isinstance(weights, ast.Tuple | ast.List) and len(weights.elts) == len(members)):
        raise ValueError(f"In {label!r}, weights needs a column for each member, as in weights=(w1, w2).")
    return replace(bar, members=members, member_weights=() if weights is None else _columns(weights.elts, label))


def spare_absent_members(
    bars: Iterable[Bar], needed: Collection[str], table: Table, missing: dict[str, Array]
) -> tuple[Table, dict[str, Array]]:
    """Record who is absent, and count as missing only a row with no member, or a member without its weight.

    `needed` are the columns that the model reads for other purposes.
    """
    none, found = np.zeros(len(table), bool), dict(missing)
    marks: dict[str, Array] = {}
    for bar in filter(lambda bar: bar.members, bars):
        absent = np.array([missing.get(own.label, none) for own in bar.members])
        marks |= {f"(lacks {own.label})": mask for own, mask in zip(bar.members, absent)}
        for own in (*bar.members, *bar.member_weights):
            if own.label not in needed:
                found.pop(own.label, None)
        unweighted = [missing.get(own.label, none) & ~mask for own, mask in zip(bar.member_weights, absent)]
        if (mask := np.any([absent.all(0), *unweighted], axis=0)).any():
            found[f"({bar.group[0].label})"] = mask
    return replace(table, columns=table.columns | marks) if marks else table, found


def _read(bar: Bar, evaluator: Evaluator) -> tuple[Array, bool, Array]:
    """The (members, rows) ids, whether they are numbers, and the weights. An absent member is another with none."""
    columns = evaluator.table.columns
    found = [read_ids(columns[own.label], own.label) for own in bar.members]
    ids = np.array([own for own, _ in found])
    is_there = (ids != "") & ~np.array([columns[f"(lacks {own.label})"] for own in bar.members])
    if not is_there.any(0).all():
        evaluator.refuse_rows(~is_there.any(0), f"{bar.group[0].label!r} has no member")
    weights = is_there / is_there.sum(0)
    for at, own in enumerate(bar.member_weights):
        numbers = as_numbers(columns[own.label], own.label, "a member's weight")
        weights[at] = evaluator.finite(np.where(is_there[at], numbers, 0.0), own.label)
        if (weights[at] < 0).any():
            evaluator.refuse_rows(weights[at] < 0, f"The weights {own.label!r} are negative")
    # A member with no weight must not count as a level, seen or unseen.
    ids = np.where(weights > 0, ids, ids[(weights + is_there).argmax(0), np.arange(ids.shape[1])])
    for late in range(1, len(ids)):
        for early in range(late):
            moved = weights[late] * (ids[late] == ids[early])
            weights[early], weights[late] = weights[early] + moved, weights[late] - moved
    return ids, all(are_numbers or not there.any() for (_, are_numbers), there in zip(found, is_there)), weights


def learn_members(name: str, bar: Bar, evaluator: Evaluator) -> tuple[Grouping, Members]:
    ids, are_numbers, weights = _read(bar, evaluator)
    codes, distinct = pd.factorize(ids.ravel())
    levels, order = np.unique(as_levels(distinct, are_numbers), return_inverse=True)
    if not weights.any():
        raise ValueError(f"All the weights in {name!r} are zero.")
    grouping = Grouping(name, bar.group, [Labels(np.arange(len(levels)), levels)], float(np.sum(weights**2, 0).mean()))
    return grouping, Members(order[codes].reshape(ids.shape), weights)


def match_members(grouping: Grouping, bar: Bar, evaluator: Evaluator) -> Members:
    """Unseen levels are numbered from the grouping's size on."""
    ids, _, weights = _read(bar, evaluator)
    codes, distinct = pd.factorize(ids.ravel())
    places = match_levels(distinct, grouping.components[0].levels)
    places = np.where(places < 0, grouping.size + np.arange(len(places)), places)
    return Members(places[codes].reshape(ids.shape), weights)


def unseen_members(grouping: Grouping, bar: Bar, evaluator: Evaluator) -> Array:
    ids = pd.unique(_read(bar, evaluator)[0].ravel())
    return ids[match_levels(ids, grouping.components[0].levels) < 0]
