"""A formula changed as R's `update` changes it, and written out again as text."""

import re

from mixedglm.formula.expression import Expression
from mixedglm.formula.parse import Bar, Side, Term, keywords_text, replace_leaves, side_of, term_name
from mixedglm.formula.related.fields import field_bar
from mixedglm.formula.related.membership import call_of
from mixedglm.formula.request import Request
from mixedglm.formula.tokens import (
    BEFORE_TILDE,
    DOT,
    MINUS,
    PLUS,
    TILDE,
    Bracket,
    Node,
    Offset,
    Token,
    read_left,
    read_right,
    scan,
)

_LONE_DOT = re.compile(r"(?<![\w.`])\.(?![\w.`])")


def _variable_text(variable: Expression) -> str:
    if variable.code is None:
        is_plain = re.fullmatch(r"[^\W\d][\w.]*", variable.label) and variable.label != "in"
        return variable.label if is_plain else f"`{variable.label}`"
    is_call = [token.kind for token in scan(variable.label)] == ["python"]
    return variable.label if is_call else f"{{{variable.label}}}"


def _term_text(term: Term) -> str:
    return ":".join(map(_variable_text, term))


def _sum_text(terms: tuple[Term, ...]) -> str:
    pieces = [_term_text(term) for term in terms if term]
    return " + ".join(pieces if () in terms else ["0", *pieces]) or "1"


def _bar_text(bar: Bar) -> str:
    if bar.is_field:
        return f"matern({', '.join(map(_variable_text, bar.group))}{keywords_text(bar)})"
    structure = bar.structure if bar.structure != "us" else ""
    return f"{structure}({_sum_text(bar.terms)}|{_term_text(bar.group)}{keywords_text(bar, _term_text)})"


def side_text(side: Side) -> str:
    """Text that parses to `side`."""
    offsets = [f"offset({_variable_text(own) if own.code is None else own.label})" for own in side.offsets]
    return " + ".join([_sum_text(side.terms), *offsets, *map(_bar_text, side.bars)])


def residual_text(request: Request) -> str | None:
    return request.residual.text(_term_text) or None


def updated_formula(request: Request, change: str) -> str:
    """In `change`, a dot stands for what the formula of `request` has on that side."""
    if not isinstance(change, str):
        raise ValueError(f"formula must be a string, such as '. ~ . + x', not {type(change).__name__}.")
    tokens = scan(change)
    if tokens.count(TILDE) > 1:
        raise ValueError(f"The formula {change!r} has more than one '~'.")
    left, right = _split(change) if TILDE in tokens else ("", change)
    old_left = _split(request.formula)[0]
    left = _LONE_DOT.sub(lambda _: old_left, left or ".")
    read_left(scan(left), change)
    has_dot = DOT in scan(right)
    return f"{left} ~ {side_text(_changed(request.sides['mean'], right, change)) if has_dot else right}"


def _split(formula: str) -> tuple[str, str]:
    left = BEFORE_TILDE.match(formula)
    assert left is not None
    return left[0].strip(), formula[left.end() + 1 :].strip()


def _changed(old: Side, right: str, change: str) -> Side:
    bars, offsets = list(old.bars), list(old.offsets)
    nodes: list[Node] = []
    given = read_right(scan(right), change)
    for node, following in zip(given, (*given[1:], PLUS)):
        is_removed = nodes[-1:] == [MINUS] and following in (PLUS, MINUS)
        if is_removed and (isinstance(node, Offset) or (isinstance(node, Bracket) and node.is_random)):
            nodes.pop()
            removed = side_of((node,), change)
            for bar in removed.bars:
                bars = _without(bars, bar, _bar_text(bar))
            for offset in removed.offsets:
                offsets = _without(offsets, offset, f"offset({offset.label})")
            continue
        if is_removed and isinstance(node, Expression) and (node,) not in old.terms and call_of(node, "matern"):
            nodes.pop()
            bars = _without(bars, field_bar((node,)), node.label)
            continue
        if is_removed and isinstance(node, Expression) and (node,) not in old.terms:
            raise ValueError(f"The model has no term {term_name((node,))!r} to remove.")
        nodes.append(node)
    start = () if () in old.terms else (Token("value", "0"), PLUS)
    new = side_of((*start, *replace_leaves(tuple(nodes), lambda node: _as_node(old) if node == DOT else node)), change)
    bars += [bar for bar in new.bars if _identity(bar) not in map(_identity, bars)]
    return Side(new.terms, tuple(bars), (*offsets, *(offset for offset in new.offsets if offset not in offsets)))


def _as_node(side: Side) -> Node:
    """The sum of the fixed terms other than the intercept."""
    nodes: list[Node] = []
    for term in filter(None, side.terms):
        for at, variable in enumerate(term):
            nodes += [Token("operator", ":") if at else PLUS, variable]
    return Bracket(tuple(nodes[1:])) if nodes else Token("value", "1" if side.terms else "0")


def _identity(item: Bar | Expression) -> object:
    """Equal for two ways of writing one term."""
    if isinstance(item, Expression):
        return item
    effects = frozenset(map(frozenset, item.terms))
    return effects, frozenset(item.group), item.structure, frozenset(item.by or ()), item.options


def _without(items: list, removed: Bar | Expression, text: str) -> list:
    rest = [item for item in items if _identity(item) != _identity(removed)]
    if len(rest) == len(items):
        raise ValueError(f"The model has no term {text} to remove.")
    return rest
