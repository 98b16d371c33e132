"""The algebra of terms, such as `a*b` and `a/b`, which formulaic does.

It is given placeholders for variables, random terms and offsets, so that it never sees a name that it would mangle.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, TypeAlias

from formulaic import Formula
from formulaic.parser import DefaultFormulaParser

from mixedglm import _limits
from mixedglm.formula.expression import Expression
from mixedglm.formula.tokens import Bracket, Nodes, Offset, Token, first_line

# What the algebra does not take apart. A bracket here is a random term.
Operand: TypeAlias = Expression | Offset | Bracket
_PLAIN_SUM = re.compile(r"(1 \+ )?v\d+( \+ v\d+)*|1")


def flattened(nodes: Nodes) -> Iterator[Operand | str]:
    """The operands, and between them the operators, constants and grouping brackets as formulaic spells them."""
    for node in nodes:
        if isinstance(node, Token):
            yield "%in%" if node == Token("operator", "in") else node.word
        elif isinstance(node, Bracket) and not node.is_random:
            yield from ("(", *flattened(node.nodes), ")")
        else:
            yield node


def expand(nodes: Nodes, text: str) -> list[tuple[Operand, ...]]:
    """The products of operands that the nodes stand for. The intercept is the empty one. `text` is for messages."""
    if not nodes:
        raise ValueError(f"The formula {text!r} has an empty right-hand side; write 1 for an intercept alone.")
    placeholders: dict[Operand, str] = {}
    words = []
    for piece in flattened(nodes):
        words.append(piece if isinstance(piece, str) else placeholders.setdefault(piece, f"v{len(placeholders)}"))
    try:
        products = _expand_placeholders(" ".join(words))
    except _limits.LimitError:
        raise
    except Exception as error:  # formulaic answers malformed input with many kinds of exception
        reason = re.sub(r"`v\d+`", "a term", first_line(error))
        raise ValueError(f"Cannot read the formula {text!r}: {reason}") from None
    operands = {placeholder: operand for operand, placeholder in placeholders.items()}
    for product in products:
        if constants := [word for word in product if word not in operands]:
            raise ValueError(f"The constant {constants[0]} in {text!r} is not a term; put arithmetic inside I().")
    return [tuple(operands[word] for word in product) for product in products]


@lru_cache(maxsize=1024)
def _expand_placeholders(text: str) -> tuple[tuple[str, ...], ...]:
    # Most formulas are a plain sum, for which formulaic would take longer than a small fit.
    if _PLAIN_SUM.fullmatch(text):
        names = dict.fromkeys(re.findall(r"v\d+", text))
        return ((), *((name,) for name in names))
    work = _expansion_size(DefaultFormulaParser().get_ast(text))
    _limits.check("Terms that the formula expands to", work, _limits.FORMULA_TERMS, "Name only the terms you need.")
    products = [tuple(factor.expr for factor in term.factors) for term in Formula(text)]
    return tuple(() if product == ("1",) else product for product in products)


def _expansion_size(root: Any) -> float:
    """An upper bound on the terms that formulaic would build, found without building them."""
    # Each node comes before its arguments, so in reverse their sizes are known first.
    order = [root]
    sizes: dict[int, float] = {}
    for node in order:
        order += getattr(node, "args", [])
    for node in reversed(order):
        parts = [sizes[id(argument)] for argument in getattr(node, "args", [])]
        symbol = node.operator.symbol if len(parts) == 2 else "+"
        size: float = sum(parts) or 1.0
        if symbol in ("**", "^"):
            power = float(getattr(node.args[1], "token", "inf"))
            size = max(parts[0], 2.0) ** min(power, 30)
        elif symbol in (":", "*"):
            size = parts[0] * parts[1] + (size if symbol == "*" else 0)
        sizes[id(node)] = min(size, 1e9)
    return sizes[id(root)]
