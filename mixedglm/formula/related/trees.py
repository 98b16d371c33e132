"""A phylogeny in Newick's format. The inner nodes join the tips as unknowns, which keeps the precision sparse."""

import re
from collections.abc import Iterator
from typing import NoReturn

import numpy as np
from scipy import sparse

from mixedglm.covariance.levels import RelatedLevels
from mixedglm.formula.related.relationship import Relationship, as_levels, read_distinct

_TOKEN = re.compile(r"\s+|\[[^\]]*\]|(?P<mark>[(),:;])|(?P<quoted>(?:'[^']*')+)|(?P<word>[^\s()\[\],:;']+)")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?")
# A node that is nearer to its parent than this share of the tree's height would cost more digits than it adds.
_NEGLIGIBLE = 1e-8


def phylogeny(newick: str) -> Relationship:
    """Related species, from a tree. K is the length of branch that two tips share from the root, unscaled.

    Parameters
    ----------
    newick : str
        One tree in Newick's format, with a length on every branch. Labels may be in single quotes, and underscores in
        them stay as they are. Comments in square brackets, labels of inner nodes and a length on the root have no
        effect.

    Returns
    -------
    Relationship
        For the argument `cov` of `lmm` and `glmm`. Its levels are the tips.

    Raises
    ------
    ValueError
        If the tree is malformed, a length is missing or negative, or a tip has no label or that of another.

    Examples
    --------
    >>> import mixedglm as mg
    >>> mg.phylogeny("((wolf:1,'red fox':1):2,cat:3);").to_frame().round(6)
             wolf  red fox  cat
    wolf      3.0      2.0  0.0
    red fox   2.0      3.0  0.0
    cat       0.0      0.0  3.0
    """
    if not isinstance(newick, str):
        raise ValueError(f"newick must be the text of a tree, not {type(newick).__name__}.")
    parents, lengths, tips = _read(newick)
    labels, _ = read_distinct(list(tips.values()), "the tree's tips")
    depths = [0.0] * len(parents)
    for at in range(1, len(parents)):
        depths[at] = depths[parents[at]] + lengths[at]
    if len(tips) < 2 or not max(depths) > 0:
        raise ValueError(
            "The tree needs at least two tips, and a branch that is longer than zero. Give its text, not a path."
        )
    # Each node's unknown, or -1 for the root's zero; and each unknown's parent and depth.
    above: list[int] = []
    heights: list[float] = []
    unknown, least = [-1] * len(parents), _NEGLIGIBLE * max(depths)
    for at in range(1, len(parents)):
        unknown[at] = parent = unknown[parents[at]]
        if depths[at] - (heights[parent] if parent >= 0 else 0.0) > least:
            unknown[at] = len(above)
            above.append(parent)
            heights.append(depths[at])
    size, padded, own = len(above), np.append(heights, 0.0), np.array(unknown)[list(tips)]
    steps = sparse.identity(size) - _picking(np.array(above), size)
    whitener = sparse.csr_array(sparse.diags((padded[:-1] - padded[above]) ** -0.5) @ steps)
    levels = RelatedLevels(_picking(own, size), padded[own], whitener, sparse.csr_array(whitener.T @ whitener))
    return Relationship("phylogeny", as_levels(labels, False), levels)


def _picking(columns: np.ndarray, size: int) -> sparse.csr_array:
    """A one in each row at its column, unless that is -1."""
    rows = np.flatnonzero(columns >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns[rows])), (len(columns), size))


def _refuse(text: str, at: int, problem: str) -> NoReturn:
    raise ValueError(
        f"The tree is malformed at character {at + 1}, near {text[max(at - 20, 0) : at + 20]!r}: {problem}."
    )


def _tokens(text: str) -> Iterator[tuple[str, str, int]]:
    """The kind, text and position of each. A mark is its own kind, and "end" comes last."""
    at = 0
    while at < len(text):
        if (found := _TOKEN.match(text, at)) is None:
            _refuse(text, at, "a quote or a comment is not closed" if text[at] != "]" else "no comment is open")
        if found.lastgroup:
            word = found[0][1:-1].replace("''", "'") if found.lastgroup == "quoted" else found[0]
            yield word if found.lastgroup == "mark" else "label", word, at
        at = found.end()
    yield "end", "", at


def _read(text: str) -> tuple[list[int], list[float], dict[int, str]]:
    """Each node's parent, which comes before it, and the length of its branch; and the label of each tip."""
    parents, lengths, tips, node = [-1], [0.0], {}, 0
    tokens = _tokens(text)
    kind, word, at = next(tokens)

    def child_of(parent: int) -> int:
        parents.append(parent)
        lengths.append(0.0)
        return len(parents) - 1

    while True:
        while kind == "(":
            node, (kind, word, at) = child_of(node), next(tokens)
        if kind != "label" or not word:
            _refuse(text, at, "a tip needs a label")
        tips[node] = word
        while True:
            if kind == "label":
                kind, word, at = next(tokens)
            if kind == ":":
                _, word, at = next(tokens)
                if not _NUMBER.fullmatch(word) or not 0 <= float(word) < 1e300:
                    _refuse(text, at, "a branch's length must be a number that is not negative")
                lengths[node], (kind, word, at) = float(word), next(tokens)
            elif node:
                _refuse(text, at, "a colon and the branch's length must come here")
            if not node:
                if kind != "end" and (kind != ";" or next(tokens)[0] != "end"):
                    _refuse(text, at, "the text goes on after the root")
                return parents, lengths, tips
            if kind != ")":
                break
            node, (kind, word, at) = parents[node], next(tokens)
        if kind != ",":
            _refuse(text, at, "a comma or a closing bracket must come here")
        node, (kind, word, at) = child_of(parents[node]), next(tokens)
