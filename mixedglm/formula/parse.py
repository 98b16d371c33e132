"""Formula text to terms. Every use of formulaic's parser is in this module.

Variables, bar terms and offsets are swapped for placeholders before formulaic does the term algebra, so that it
never sees a name that it would mangle.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from mixedglm import _limits
from mixedglm.covariance.effects import STRUCTURES
from mixedglm.covariance.residual import CORRELATIONS
from mixedglm.formula.expression import Expression, call_arguments, parse_arithmetic, parse_expression

Term = tuple[Expression, ...]
Token = tuple[str, str]
_BARS = ("|", "||")
_CALL = re.compile(r"\s*([\w.]+)\s*\((.*)\)\s*", re.DOTALL)
_BEFORE_TILDE = re.compile(r"""(?:`[^`]*`|"[^"]*"|'[^']*'|[^~])*""")


@dataclass(frozen=True)
class Bar:
    """One random term: the effects that vary, the variables whose combinations they vary by, and their structure."""

    terms: tuple[Term, ...]
    group: Term
    structure: str = "us"
    # Names for the group and for the effects as a whole, where the formula's own do not serve.
    label: str | None = None
    title: str | None = None


@dataclass(frozen=True)
class Side:
    """A right-hand side. The intercept is the empty term."""

    terms: tuple[Term, ...]
    bars: tuple[Bar, ...] = ()
    offsets: tuple[Expression, ...] = ()

    def expressions(self) -> Iterator[Expression]:
        for term in self.terms:
            yield from term
        for bar in self.bars:
            for term in (*bar.terms, bar.group):
                yield from term
        yield from self.offsets


def term_name(term: Term) -> str:
    return ":".join(factor.label for factor in term) or "Intercept"


def parse_formula(text: Any, columns: tuple[str, ...] = ()) -> tuple[tuple[Expression, ...], Side]:
    """The responses and the right-hand side. A `.` stands for the `columns` that are used nowhere else."""
    _require_text(text)
    return _parse_formula(text, columns if "." in text else ())


def parse_side(text: Any, argument: str, formula: str | None = None, columns: tuple[str, ...] = ()) -> Side:
    """A right-hand side on its own, with or without a leading `~`. A `.` stands for `formula`'s, without offsets."""
    _require_text(text, argument)
    tokens = _tokens(text.strip().removeprefix("~"))
    if ("operator", "~") in tokens:
        raise ValueError(f"{argument}={text!r} must be a right-hand side only, such as '1' or 'x + z'.")
    if formula is None or ("value", ".") not in tokens:
        return _side(_bracketed(tokens), text)
    main, at = _split(formula, columns)[1], tokens.index(("value", "."))
    inherited = len(_side(main, formula).offsets)
    before, after = tokens[:at], tokens[at + 1 :]
    added = before[-1:] in ([], [("operator", "+")]) and (not after or after[0][1] in ("+", "-"))
    first = sum(isinstance(_special_call(token, text), Expression) for token in before)
    side = _side([*before, *(main if added else [("context", "("), *main, ("context", ")")]), *after], text)
    return replace(side, offsets=side.offsets[:first] + side.offsets[first + inherited :])


def parse_residual(text: Any) -> tuple[Bar | None, Term | None]:
    """The correlation of `residual=`, as a bar term, and the factor that its `diag` names."""
    text = " + ".join(map(str, text)) if isinstance(text, list | tuple) else text
    _require_text(text, "residual")
    usage = (
        f"residual={text!r} must be one of cs(1|g), ar1(t|g), car1(t|g) and us(t|g), or diag(f), or one '+' diag(f)."
    )
    tokens, bars, factors = _tokens(text.strip().removeprefix("~")), [], []
    if not len(tokens) % 2 or any(token != ("operator", "+") for token in tokens[1::2]):
        raise ValueError(usage)
    for _, word in tokens[::2]:
        call = _CALL.fullmatch(word)
        inner = _tokens(call[2]) if call else []
        if call and call[1] == "diag" and not _has_bar(inner) and (terms := [t for t in _terms(inner, text) if t]):
            factors += terms
        elif call and call[1] in CORRELATIONS and _has_bar(inner):
            # A nested a/b stands for its innermost groups.
            found = _bars(inner, call[1], text)
            bars += found[-1:] if all(set(bar.group) <= set(found[-1].group) for bar in found) else found
        else:
            raise ValueError(usage)
    if len(bars) > 1 or len(factors) > 1:
        raise ValueError(usage)
    for bar in bars:
        if [len(term) for term in bar.terms if term] != ([] if CORRELATIONS[bar.structure].time == "none" else [1]):
            raise ValueError(usage)
    return (bars[0] if bars else None), (factors[0] if factors else None)


def _require_text(text: Any, argument: str = "formula") -> None:
    if not isinstance(text, str):
        raise ValueError(f"{argument} must be a string, not {type(text).__name__}.")
    _limits.check("Characters in the formula", len(text), _limits.FORMULA_LENGTH, "Build the model from arrays.")


@lru_cache(maxsize=256)
def _parse_formula(text: str, columns: tuple[str, ...]) -> tuple[tuple[Expression, ...], Side]:
    responses, right = _split(text, columns)
    return responses, _side(right, text)


def _split(text: str, columns: tuple[str, ...]) -> tuple[tuple[Expression, ...], list[Token]]:
    tokens = _tokens(text)
    tildes = [at for at, token in enumerate(tokens) if token == ("operator", "~")]
    if len(tildes) != 1 or tildes[0] == 0:
        raise ValueError(f"The formula {text!r} needs a response, one '~' and a right-hand side.")
    responses = _responses(tokens[: tildes[0]], text)
    right = _bracketed(tokens[tildes[0] + 1 :])
    if ("value", ".") in right:
        right = _expand_dot(right, responses, columns, text)
    return responses, right


def _bracketed(tokens: list[Token]) -> list[Token]:
    """`1|g` as `(1|g)`. With any other term beside it, it is unclear what the bar takes in."""
    lone = tokens[:2] == [("value", "1"), ("operator", "|")] and all(word not in ("+", "-") for _, word in tokens)
    return [("context", "("), *tokens, ("context", ")")] if lone else tokens


def _tokens(text: str) -> list[Token]:
    depth = deepest = 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        deepest = max(deepest, depth)
    _limits.check("Nested brackets in the formula", deepest, _limits.FORMULA_NESTING, "Compute the column first.")
    try:
        raw = [(token.kind.value, token.token) for token in tokenize(text)]
    except (FormulaicError, AttributeError) as error:
        raise ValueError(f"Cannot read the formula {text!r}: {_first_line(error)}") from None
    tokens: list[Token] = []
    for kind, word in raw:
        # The tokenizer joins neighbouring operators, as in `~-1` and `|-`.
        pieces = re.findall(r"\|\|?|~|[^|~]+", word) if kind == "operator" else [word]
        tokens += [(kind, piece) for piece in pieces]
    return tokens


def _first_line(error: Exception) -> str:
    return re.sub(r"\x1b\[[0-9;]*m", "", str(error)).split("\n")[0]


def _expression(token: Token) -> Expression:
    kind, word = token
    return Expression.column(word) if kind == "name" else parse_expression(word)


def _responses(tokens: list[Token], text: str) -> tuple[Expression, ...]:
    if len(tokens) != 1 or tokens[0][0] not in ("name", "python"):
        left = _BEFORE_TILDE.match(text)
        if left and (calculation := parse_arithmetic(left[0])):
            return (calculation,)
        raise ValueError(
            f"The left of '~' in {text!r} must be one column or calculation: write I(a + b) for a sum, "
            "cbind(a, b) for two responses, and backticks round a name with spaces."
        )
    arguments = call_arguments(tokens[0][1], "cbind") if tokens[0][0] == "python" else None
    return arguments or (_expression(tokens[0]),)


def _expand_dot(
    tokens: list[Token], responses: tuple[Expression, ...], columns: tuple[str, ...], text: str
) -> list[Token]:
    named = _side([("name", ".") if token == ("value", ".") else token for token in tokens], text)
    reserved = [*responses, *named.offsets, *(factor for bar in named.bars for factor in bar.group)]
    used = {name for expression in reserved for name in expression.variables(columns)}
    others = [piece for name in columns if name not in used for piece in (("operator", "+"), ("name", name))][1:]
    if not others:
        raise ValueError(f"No column is left for '.' in {text!r}.")
    bracketed = [("context", "("), *others, ("context", ")")]
    return [piece for token in tokens for piece in (bracketed if token == ("value", ".") else [token])]


def _side(tokens: list[Token], text: str) -> Side:
    special: dict[Expression, list[Bar] | Expression] = {}

    def stand_in(value: list[Bar] | Expression) -> Token:
        name = f"\0{len(special)}"
        special[Expression.column(name)] = value
        return ("name", name)

    stack: list[list[Token]] = [[]]
    for token in tokens:
        if token == ("context", "("):
            stack.append([])
        elif token == ("context", ")"):
            if len(stack) == 1:
                raise ValueError(f"The formula {text!r} has an unbalanced ')'.")
            inner = stack.pop()
            stack[-1] += [stand_in(_bars(inner, None, text))] if _has_bar(inner) else [("context", "("), *inner, token]
        else:
            found = _special_call(token, text)
            stack[-1].append(token if found is None else stand_in(found))
    if len(stack) > 1:
        raise ValueError(f"The formula {text!r} has an unbalanced '('.")
    if _has_bar(stack[0]):
        raise ValueError(f"The formula {text!r} has a '|' outside brackets: write a random term as (x|g).")

    terms = _terms(stack[0], text)
    alone = {term[0] for term in terms if len(term) == 1}
    if not alone >= special.keys() or any(len(term) > 1 and special.keys() & set(term) for term in terms):
        raise ValueError(f"In {text!r}, a random term or an offset can only be added, with '+'.")
    return Side(
        tuple(term for term in terms if not special.keys() & set(term)),
        tuple(bar for value in special.values() if isinstance(value, list) for bar in value),
        tuple(value for value in special.values() if isinstance(value, Expression)),
    )


def _has_bar(tokens: list[Token]) -> bool:
    return any(kind == "operator" and word in _BARS for kind, word in tokens)


def _special_call(token: Token, text: str) -> list[Bar] | Expression | None:
    """An `offset(...)` or a structured term such as `ar1(0+t|g)`, which formulaic reads as Python calls."""
    call = _CALL.fullmatch(token[1]) if token[0] == "python" else None
    if call and call[1] == "offset":
        arguments = call_arguments(token[1], "offset")
        if arguments is None or len(arguments) != 1:
            raise ValueError(f"{token[1]!r} must have exactly one argument.")
        return arguments[0]
    if call and call[1] in STRUCTURES and _has_bar(inner := _tokens(call[2])):
        return _bars(inner, call[1], text)
    return None


def _bars(tokens: list[Token], structure: str | None, text: str) -> list[Bar]:
    shown = "(" + " ".join(word for _, word in tokens).replace("\0", "#") + ")"
    bars = [at for at, token in enumerate(tokens) if _has_bar([token])]
    left, right = tokens[: bars[0]], tokens[bars[0] + 1 :]
    nested = any(word.startswith("\0") or _special_call((kind, word), text) for kind, word in tokens)
    if len(bars) > 1 or not left or not right or nested:
        raise ValueError(f"The random term {shown} in {text!r} needs effects, one bar and a grouping factor.")
    if tokens[bars[0]][1] == "||":
        if structure not in (None, "diag"):
            raise ValueError(f"The random term {structure}{shown} cannot have both a structure and '||'.")
        structure = "diag"
    terms = _terms(left, text)
    groups = [term for term in _terms(right, text) if term]
    if not terms or not groups or any(kind == "value" for kind, _ in right):
        raise ValueError(f"The random term {shown} in {text!r} needs at least one effect and a grouping column.")
    return [Bar(terms, group, structure or "us") for group in groups]


def _terms(tokens: list[Token], text: str) -> tuple[Term, ...]:
    placeholders: dict[Expression, str] = {}
    words = []
    for kind, word in tokens:
        if kind in ("name", "python"):
            word = placeholders.setdefault(_expression((kind, word)), f"v{len(placeholders)}")
        words.append("%in%" if (kind, word) == ("operator", "in") else word)
    expressions = {placeholder: expression for expression, placeholder in placeholders.items()}
    terms = []
    for factors in _expand(" ".join(words), text):
        if unknown := [factor for factor in factors if factor not in expressions and factors != ("1",)]:
            raise ValueError(f"The constant {unknown[0]} in {text!r} is not a term; put arithmetic inside I().")
        terms.append(tuple(expressions[factor] for factor in factors if factor != "1"))
    return tuple(terms)


@lru_cache(maxsize=1024)
def _algebra(plain: str) -> tuple[tuple[str, ...], ...]:
    if re.fullmatch(r"(1 \+ )?v\d+( \+ v\d+)*|1", plain):
        return (("1",), *((name,) for name in dict.fromkeys(re.findall(r"v\d+", plain))))
    work = _expansion_size(DefaultFormulaParser().get_ast(plain))
    _limits.check("Terms that the formula expands to", work, _limits.FORMULA_TERMS, "Name only the terms you need.")
    return tuple(tuple(factor.expr for factor in term.factors) for term in Formula(plain))


def _expand(plain: str, text: str) -> tuple[tuple[str, ...], ...]:
    if not plain:
        raise ValueError(f"The formula {text!r} has an empty right-hand side; write 1 for an intercept alone.")
    try:
        return _algebra(plain)
    except _limits.LimitError:
        raise
    except Exception as error:  # formulaic answers malformed input with many kinds of exception
        reason = re.sub(r"`v\d+`", "a term", _first_line(error))
        raise ValueError(f"Cannot read the formula {text!r}: {reason}") from None


def _expansion_size(root: Any) -> float:
    """An upper bound on the terms that formulaic would build, found without building them."""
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
