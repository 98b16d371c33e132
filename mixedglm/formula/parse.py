"""Formula text to terms, in one pass: `tokens` reads it into a tree, `algebra` expands that, and here it is sorted."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, cast

from mixedglm import _limits
from mixedglm.formula.algebra import expand, flattened
from mixedglm.formula.expression import Expression
from mixedglm.formula.keywords import read_options, split_keywords
from mixedglm.formula.tokens import (
    BAR,
    DOT,
    DOUBLE_BAR,
    MINUS,
    PLUS,
    TILDE,
    Bracket,
    Node,
    Nodes,
    Offset,
    Token,
    has_bar,
    read_left,
    read_right,
    scan,
    spelled,
    walk,
)

Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Bar:
    """One random term: the effects that vary, the variables whose combinations they vary by, and their structure."""

    terms: tuple[Term, ...]
    group: Term
    structure: str = "us"
    # Names for the group and for the effects as a whole, where the formula's own do not serve.
    label: str | None = None
    title: str | None = None
    # The factor whose levels each have parameters of their own, and the structure's other keywords.
    by: Term | None = None
    options: tuple[tuple[str, float], ...] = ()
    # Where the group is `mm(...)`: the columns that it names.
    members: Term = ()
    member_weights: Term = ()

    @property
    def is_field(self) -> bool:
        """Whether it is `matern(x, y)`, whose group is the coordinates."""
        return self.structure == "matern"


@dataclass(frozen=True)
class Side:
    """A right-hand side. The intercept is the empty term."""

    terms: tuple[Term, ...]
    bars: tuple[Bar, ...] = ()
    offsets: tuple[Expression, ...] = ()

    def expressions(self, members: bool = True) -> Iterator[Expression]:
        """Every variable that it names, with repeats. Those of a multiple membership can be left out."""
        for term in self.terms:
            yield from term
        for bar in self.bars:
            group = (*bar.members, *bar.member_weights) * members if bar.members else bar.group
            for term in (*bar.terms, group, bar.by or ()):
                yield from term
        yield from self.offsets


def term_name(term: Term) -> str:
    return ":".join(factor.label for factor in term) or "Intercept"


def bar_text(bar: Bar, named: bool = False) -> str:
    if bar.is_field:
        return f"matern({', '.join(own.label for own in bar.group)}{keywords_text(bar)})"
    effects = [term_name(term) for term in bar.terms if term]
    left = " + ".join(effects if () in bar.terms else ["0", *effects]) or "1"
    right = (bar.label or term_name(bar.group)) + keywords_text(bar)
    return f"{bar.structure if named or bar.structure != 'us' else ''}({left}|{right})"


def keywords_text(bar: Bar, spell: Callable[[Term], str] = term_name) -> str:
    """Each keyword after a comma."""
    pairs = [*bar.options, *([("by", spell(bar.by))] if bar.by else [])]
    return "".join(f", {name}={str(value).removesuffix('.0') if name != 'by' else value}" for name, value in pairs)


def parse_formula(text: Any, columns: tuple[str, ...] = ()) -> tuple[tuple[Expression, ...], Side]:
    """The responses and the right-hand side. A `.` stands for the `columns` that are used nowhere else."""
    require_text(text)
    responses, _, side = _read_formula(text, columns if "." in text else ())
    return responses, side


def parse_side(text: Any, argument: str, formula: str | None = None, columns: tuple[str, ...] = ()) -> Side:
    """A right-hand side on its own, with or without a leading `~`. A `.` stands for `formula`'s, without offsets."""
    require_text(text, argument)
    tokens = scan(text.strip().removeprefix("~"))
    if TILDE in tokens:
        raise ValueError(f"{argument}={text!r} must be a right-hand side only, such as '1' or 'x + z'.")
    nodes = read_right(tokens, text)
    if formula is not None and DOT in tokens:
        _, main, _ = _read_formula(formula, columns if "." in formula else ())
        nodes = _inherit(nodes, main)
    return side_of(nodes, text)


def require_text(text: Any, argument: str = "formula") -> None:
    if not isinstance(text, str):
        raise ValueError(f"{argument} must be a string, not {type(text).__name__}.")
    _limits.check("Characters in the formula", len(text), _limits.FORMULA_LENGTH, "Build the model from arrays.")


@lru_cache(maxsize=256)
def _read_formula(text: str, columns: tuple[str, ...]) -> tuple[tuple[Expression, ...], Nodes, Side]:
    """The responses, and the right-hand side as a tree and as terms."""
    tokens = scan(text)
    if tokens.count(TILDE) != 1 or tokens[0] == TILDE:
        raise ValueError(f"The formula {text!r} needs a response, one '~' and a right-hand side.")
    tilde = tokens.index(TILDE)
    responses = read_left(tokens[:tilde], text)
    nodes = read_right(tokens[tilde + 1 :], text)
    if DOT in tokens[tilde:]:
        others = _other_columns(nodes, responses, columns, text)
        nodes = replace_leaves(nodes, lambda node: others if node == DOT else node)
    return responses, nodes, side_of(nodes, text)


def _other_columns(nodes: Nodes, responses: tuple[Expression, ...], columns: tuple[str, ...], text: str) -> Bracket:
    """The sum of the columns that are in no response, offset or grouping factor."""
    reserved = list(responses)
    for node in walk(nodes):
        if isinstance(node, Offset) and node.expression:
            reserved.append(node.expression)
        elif isinstance(node, Bracket) and node.is_random:
            _, _, group = _split_at_bar(split_keywords(node)[0], text)
            reserved += [factor for factor in walk(group) if isinstance(factor, Expression)]
    used = {name for expression in reserved for name in expression.variables(columns)}
    others: list[Node] = []
    for name in columns:
        if name not in used:
            others += [PLUS, Expression.column(name)]
    if not others:
        raise ValueError(f"No column is left for '.' in {text!r}.")
    return Bracket(tuple(others[1:]))


def _inherit(nodes: Nodes, main: Nodes) -> Nodes:
    """`nodes` with the tree `main`, less its offsets, in place of the dot."""
    main = replace_leaves(main, lambda node: Offset(None) if isinstance(node, Offset) else node)
    if DOT in nodes:
        at = nodes.index(DOT)
        before, after = nodes[:at], nodes[at + 1 :]
        # A dot that is only added gets no brackets, so that a `- 1` in it still removes the intercept.
        if (not before or before[-1] == PLUS) and (not after or after[0] in (PLUS, MINUS)):
            return (*before, *main, *after)
    return replace_leaves(nodes, lambda node: Bracket(main) if node == DOT else node)


def replace_leaves(nodes: Nodes, change: Callable[[Node], Node]) -> Nodes:
    """The tree with `change` applied to each of its leaves."""
    return tuple(
        Bracket(replace_leaves(node.nodes, change), node.structure) if isinstance(node, Bracket) else change(node)
        for node in nodes
    )


def side_of(nodes: Nodes, text: str) -> Side:
    """Sort a right-hand side into fixed terms, random terms and offsets."""
    special = [piece for piece in flattened(nodes) if isinstance(piece, Bracket | Offset)]
    bars = [bar for node in special if isinstance(node, Bracket) for bar in _with_keywords(node, text)]
    offsets = [node.expression for node in special if isinstance(node, Offset) and node.expression]
    if has_bar(nodes):
        raise ValueError(f"The formula {text!r} has a '|' outside brackets: write a random term as (x|g).")
    fixed, others = [], set()
    for product in expand(nodes, text):
        term = tuple(factor for factor in product if isinstance(factor, Expression))
        if len(term) == len(product):
            fixed.append(term)
        else:
            others.add(product)
    if others != {(node,) for node in special}:
        raise ValueError(f"In {text!r}, a random term or an offset can only be added, with '+'.")
    return Side(tuple(fixed), tuple(bars), tuple(offsets))


def _with_keywords(bracket: Bracket, text: str) -> list[Bar]:
    plain, keywords = split_keywords(bracket)
    by, options = None, read_options(bracket, keywords)
    if "by" in keywords:
        nodes = keywords["by"]
        is_product = all(isinstance(node, Expression) for node in nodes[::2]) and len(nodes) % 2
        if not is_product or any(node != Token("operator", ":") for node in nodes[1::2]):
            raise ValueError(f"In {spelled(bracket)}, by must be one factor without quotes, or several joined by ':'.")
        (by,) = without_intercept(terms_of(nodes, text))
    return [replace(bar, by=by, options=options) for bar in bars_of(plain, text)]


def bars_of(bracket: Bracket, text: str) -> list[Bar]:
    """A random term for each grouping factor that the bracket names: `(1|a/b)` has two."""
    effects, bar, group = _split_at_bar(bracket, text)
    structure = bracket.structure or "us"
    if bar == DOUBLE_BAR:
        if bracket.structure not in (None, "diag"):
            raise ValueError(f"The random term {spelled(bracket)} cannot have both a structure and '||'.")
        structure = "diag"
    terms, groups = terms_of(effects, text), without_intercept(terms_of(group, text))
    has_constant = any(isinstance(node, Token) and node.kind == "value" for node in walk(group))
    if not terms or not groups or has_constant:
        raise ValueError(
            f"The random term {spelled(bracket)} in {text!r} needs at least one effect and a grouping column."
        )
    return [Bar(terms, factor, structure) for factor in groups]


def _split_at_bar(bracket: Bracket, text: str) -> tuple[Nodes, Node, Nodes]:
    """The effects, the bar and the grouping factors."""
    nodes = bracket.nodes
    places = [at for at, node in enumerate(nodes) if node in (BAR, DOUBLE_BAR)]
    if len(places) != 1 or places[0] in (0, len(nodes) - 1) or has_special(nodes):
        raise ValueError(
            f"The random term {spelled(bracket)} in {text!r} needs effects, one bar and a grouping factor."
        )
    at = places[0]
    return nodes[:at], nodes[at], nodes[at + 1 :]


def has_special(nodes: Nodes) -> bool:
    """Whether there is a random term or an offset among them."""
    return any(isinstance(piece, Bracket | Offset) for piece in flattened(nodes))


def terms_of(nodes: Nodes, text: str) -> tuple[Term, ...]:
    """The terms of nodes that hold no random term or offset."""
    return cast(tuple[Term, ...], tuple(expand(nodes, text)))


def without_intercept(terms: tuple[Term, ...]) -> list[Term]:
    return [term for term in terms if term]
