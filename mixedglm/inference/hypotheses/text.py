"""Linear hypotheses written as text, in the language that statsmodels takes from patsy."""

import ast
import re
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from mixedglm._checks import listing
from mixedglm._types import Array

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def read_hypotheses(names: list[str], text: str) -> tuple[Array, Array]:
    """A row of weights on `names` and a null value for each equation."""
    alternatives = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    # Names hold brackets, commas and bars, so Python's parser gets a placeholder for each name and number.
    token = re.compile(rf"`?({alternatives})`?(?![\w.\[:])|({_NUMBER})(?![\w.])|(==?)|([-+*/(),])|\s+|([^-+*/=,\s]+)")
    forms: dict[str, Array] = {}

    def placeholder(match: re.Match[str]) -> str:
        name, number, equals, operator, unknown = match.groups()
        if unknown:
            raise ValueError(f"there is no parameter {unknown!r}")
        if not name and not number:
            return "==" if equals else operator or " "
        forms[key := f"_{len(forms)}"] = form = np.zeros(len(names) + 1)
        form[names.index(name) if name else -1] = 1 if name else float(number)
        return f" {key} "

    try:
        rows = np.array(list(_equations(ast.parse(token.sub(placeholder, text).strip(), mode="eval").body, forms)))
        if not len(rows) or not rows[:, :-1].any(1).all():
            raise ValueError("an equation involves no parameter")
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        why = f": {error}" if isinstance(error, ValueError) else ""
        raise ValueError(f"Cannot read the hypothesis {text!r}{why}. The names are {listing(names, 12)}.") from None
    return rows[:, :-1], 0.0 - rows[:, -1]


def read_constraints(names: list[str], given: Any) -> tuple[Array, Array]:
    """The same from any form that statsmodels' `fit_constrained` takes."""
    if isinstance(given, Mapping):
        given = [f"{name} = {float(value)!r}" for name, value in given.items()]
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if isinstance(given, str):
        return read_hypotheses(names, given)
    matrix, values = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.0)
    if set(getattr(matrix, "columns", ())) == set(names):
        matrix = matrix[names]
    matrix, values = np.atleast_2d(np.asarray(matrix, float)), np.ravel(np.asarray(values, float))
    shaped = matrix.ndim == 2 and matrix.shape[1] == len(names) and len(values) in (1, len(matrix))
    if not (shaped and np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError(
            f"Constraints need a finite weight for each of the {len(names)} fixed effects, and one value for each row; "
            f"got shape {matrix.shape} and {len(values)} values."
        )
    return matrix, values * np.ones(len(matrix))


def _equations(node: ast.expr, forms: dict[str, Array]) -> Iterator[Array]:
    """Linear forms that are zero under the hypothesis. A chain equates each side with the next."""
    if isinstance(node, ast.Tuple):
        for item in node.elts:
            yield from _equations(item, forms)
    elif isinstance(node, ast.Compare):
        sides = [_form(side, forms) for side in (node.left, *node.comparators)]
        yield from (left - right for left, right in pairwise(sides))
    else:
        yield _form(node, forms)


def _form(node: ast.expr, forms: dict[str, Array]) -> Array:
    """The weights on the parameters, and last the constant."""
    if isinstance(node, ast.Name):
        return forms[node.id]
    if isinstance(node, ast.UnaryOp):
        return _form(node.operand, forms) * (-1 if isinstance(node.op, ast.USub) else 1)
    if isinstance(node, ast.BinOp):
        left, right = _form(node.left, forms), _form(node.right, forms)
        if isinstance(node.op, ast.Add | ast.Sub):
            return left + right if isinstance(node.op, ast.Add) else left - right
        if isinstance(node.op, ast.Mult) and not (left[:-1].any() and right[:-1].any()):
            return left * right[-1] if left[:-1].any() else left[-1] * right
        if isinstance(node.op, ast.Div) and not right[:-1].any():
            if not right[-1]:
                raise ValueError("it divides by zero")
            return left / right[-1]
    raise ValueError("it is not linear in the parameters")
