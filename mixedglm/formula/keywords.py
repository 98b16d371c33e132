"""The keywords that may end a random term, as in `rr(0 + species|site, d=2, by=arm)`."""

from mixedglm._checks import listing
from mixedglm.covariance.effects import STRUCTURES
from mixedglm.formula.expression import Expression
from mixedglm.formula.tokens import Bracket, Node, Nodes, Token, spelled


def split_keywords(bracket: Bracket) -> tuple[Bracket, dict[str, Nodes]]:
    """The random term without its keywords, and the value of each."""
    pieces: list[list[Node]] = [[]]
    for node in bracket.nodes:
        if node == Token("operator", ","):
            pieces.append([])
        else:
            pieces[-1].append(node)
    known, found = ["by", *STRUCTURES[bracket.structure or "us"].keywords], {}
    for piece in pieces[1:]:
        name, equals = (*piece, None, None)[:2]
        # The tokenizer joins a sign to the equals sign.
        if not (isinstance(name, Expression) and isinstance(equals, Token) and equals.word[0] == "=" and piece[2:]):
            raise ValueError(f"In {spelled(bracket)}, a comma must be followed by a keyword and its value, as by=arm.")
        if name.label not in known:
            raise ValueError(f"{spelled(bracket)} has the unknown keyword {name.label!r}. It takes {listing(known)}.")
        if name.label in found:
            raise ValueError(f"{spelled(bracket)} has the keyword {name.label!r} twice.")
        sign = [Token("operator", equals.word[1:])] if equals.word[1:] else []
        found[name.label] = (*sign, *piece[2:])
    return Bracket(tuple(pieces[0]), bracket.structure), found


def read_options(bracket: Bracket, keywords: dict[str, Nodes]) -> tuple[tuple[str, float], ...]:
    """Every keyword of the structure, each a count, with its default where none is given."""
    options = []
    for name, default in STRUCTURES[bracket.structure or "us"].keywords.items():
        text = "".join(map(spelled, keywords[name])) if name in keywords else str(default)
        if not (text.isdecimal() and int(text)):
            raise ValueError(f"In {spelled(bracket)}, {name} must be a whole number from 1, not {text}.")
        options.append((name, int(text)))
    return tuple(options)
