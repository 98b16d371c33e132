"""Formula text to a tree of nodes. Each piece of Python code is parsed here, once."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from mixedglm import _limits
from mixedglm.covariance.effects import STRUCTURES
from mixedglm.formula.expression import Expression
from mixedglm.formula.syntax import Code

_CALL = re.compile(r"\s*([\w.]+)\s*\((.*)\)\s*", re.DOTALL)
BEFORE_TILDE = re.compile(r"""(?:`[^`]*`|"[^"]*"|'[^']*'|[^~])*""")


class Token(NamedTuple):
    """`kind` is formulaic's: name, python, operator, value (a constant) or context (a bracket)."""

    kind: str
    word: str


TILDE, DOT = Token("operator", "~"), Token("value", ".")
PLUS, MINUS = Token("operator", "+"), Token("operator", "-")
BAR, DOUBLE_BAR = Token("operator", "|"), Token("operator", "||")
_OPEN, _CLOSE = Token("context", "("), Token("context", ")")


# Offsets and brackets compare by identity, so that two which are written alike stay two.
@dataclass(frozen=True, eq=False)
class Offset:
    """`offset(...)`. Without an expression, it only holds the place of one that is left out."""

    expression: Expression | None


@dataclass(frozen=True, eq=False)
class Bracket:
    """Nodes in round brackets, perhaps after the name of a covariance structure."""

    nodes: tuple["Node", ...]
    structure: str | None = None

    @property
    def is_random(self) -> bool:
        return self.structure is not None or has_bar(self.nodes)


# The tokens that remain in a tree are operators and constants.
Node: TypeAlias = Token | Expression | Offset | Bracket
Nodes: TypeAlias = tuple[Node, ...]


def scan(text: str) -> list[Token]:
    """The flat list of tokens, in which a call is one token."""
    depth = deepest = 0
    for character in text:
        if character in "([{":
            depth += 1
            deepest = max(deepest, depth)
        elif character in ")]}":
            depth -= 1
    _limits.check("Nested brackets in the formula", deepest, _limits.FORMULA_NESTING, "Compute the column first.")
    try:
        found = [Token(token.kind.value, token.token) for token in tokenize(text)]
    except (FormulaicError, AttributeError) as error:
        raise ValueError(f"Cannot read the formula {text!r}: {first_line(error)}") from None
    tokens = []
    for kind, word in found:
        # The tokenizer joins neighbouring operators, as in `~-1` and `|-`.
        pieces = re.findall(r"\|\|?|~|[^|~]+", word) if kind == "operator" else [word]
        tokens += [Token(kind, piece) for piece in pieces]
    return tokens


def first_line(error: Exception) -> str:
    """formulaic's message, without its colours and its picture of the formula."""
    return re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]


def split_call(token: Token) -> tuple[str, str]:
    """The function's name and the text between its brackets. Both are empty if the token is no call."""
    call = _CALL.fullmatch(token.word) if token.kind == "python" else None
    return (call[1], call[2]) if call else ("", "")


def has_bar(nodes: Nodes | list[Token]) -> bool:
    return BAR in nodes or DOUBLE_BAR in nodes


def read_left(tokens: list[Token], text: str) -> tuple[Expression, ...]:
    """The responses. Here and below, `text` is the whole formula."""
    if len(tokens) == 1 and tokens[0].kind == "name":
        return (Expression.column(tokens[0].word),)
    if len(tokens) == 1 and tokens[0].kind == "python":
        code = Code.parse(tokens[0].word)
        return code.arguments_of("cbind") or (code.expression(),)
    # Left of the tilde, operators are arithmetic and not the algebra of terms.
    left = BEFORE_TILDE.match(text)
    assert left is not None
    with suppress(ValueError):
        code = Code.parse(left[0])
        if code.is_calculation():
            return (code.expression(),)
    raise ValueError(
        f"The left of '~' in {text!r} must be one column or calculation: write I(a + b) for a sum, "
        "cbind(a, b) for two responses, and backticks round a name with spaces."
    )


def read_right(tokens: list[Token], text: str) -> Nodes:
    """The tree of a right-hand side, in which a lone `1|g` gets its brackets."""
    nodes = read_tree(tokens, text)
    # With any other term beside it, it is unclear what the bar takes in.
    is_lone_intercept = tokens[:2] == [Token("value", "1"), BAR] and PLUS not in tokens and MINUS not in tokens
    return (Bracket(nodes),) if is_lone_intercept else nodes


def read_tree(tokens: list[Token], text: str) -> Nodes:
    """Nest the tokens by their brackets, and read their names and code."""
    stack: list[list[Node]] = [[]]
    for token in tokens:
        if token == _OPEN:
            stack.append([])
        elif token == _CLOSE:
            if len(stack) == 1:
                raise ValueError(f"The formula {text!r} has an unbalanced ')'.")
            inner = stack.pop()
            stack[-1].append(Bracket(tuple(inner)))
        else:
            stack[-1].append(_node(token, text))
    if len(stack) > 1:
        raise ValueError(f"The formula {text!r} has an unbalanced '('.")
    return tuple(stack[0])


def _node(token: Token, text: str) -> Node:
    if token.kind == "name":
        return Expression.column(token.word)
    if token.kind != "python":
        return token
    # formulaic takes `ar1(0 + t|g)` and `offset(x)` for Python calls.
    function, inside = split_call(token)
    # Without a bar it is the caller's function of that name, whose arguments may be any code.
    if function in STRUCTURES and "|" in inside and has_bar(inner := scan(inside)):
        return Bracket(read_tree(inner, text), function)
    code = Code.parse(token.word)
    if function != "offset":
        return code.expression()
    arguments = code.arguments_of("offset")
    if arguments is None or len(arguments) != 1:
        raise ValueError(f"{token.word!r} must have exactly one argument.")
    return Offset(arguments[0])


def walk(nodes: Nodes) -> Iterator[Node]:
    """Every node at any depth, in the order of the text."""
    for node in nodes:
        yield node
        if isinstance(node, Bracket):
            yield from walk(node.nodes)


def spelled(node: Node) -> str:
    """The node as text, for a message."""
    if isinstance(node, Bracket):
        inside = " ".join(map(spelled, node.nodes)).replace(" , ", ", ").replace(" = ", "=")
        return f"{node.structure or ''}({inside})"
    if isinstance(node, Offset):
        return f"offset({node.expression.label if node.expression else ''})"
    return node.word if isinstance(node, Token) else node.label
