"""`matern(x, y, nu=)` as a term: a random intercept whose levels are the distinct places."""

import ast

import numpy as np

from mixedglm._types import Array
from mixedglm.covariance.levels import Field, Places
from mixedglm.covariance.levels.fields import NEIGHBOURS, SMOOTHNESSES
from mixedglm.formula.columns import as_numbers
from mixedglm.formula.expression import Expression
from mixedglm.formula.groups import Grouping
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.parse import Bar, Term
from mixedglm.formula.program import dotted
from mixedglm.formula.related.membership import call_of


def field_bar(term: Term) -> Bar:
    call, label = call_of(term[0], "matern"), ":".join(own.label for own in term)
    if call is None or len(term) > 1:
        raise ValueError(f"In {label!r}, matern can only be added, with '+'.")
    names, keywords = [dotted(node) for node in call.args], {own.arg: own.value for own in call.keywords}
    nu = keywords.pop("nu", ast.Constant(0.5))
    if len(names) != 2 or None in names or names[0] == names[1] or keywords:
        raise ValueError(f"{label!r} takes the names of two columns of coordinates, and no keyword but nu.")
    if not isinstance(nu, ast.Constant) or nu.value not in SMOOTHNESSES:
        raise ValueError(f"In {label!r}, nu must be 0.5, 1.5 or 2.5.")
    group = tuple(Expression.column(str(name)) for name in names)
    return Bar(((),), group, "matern", f"matern({names[0]}, {names[1]})", options=(("nu", float(ast.unparse(nu))),))


def coordinates(bar: Bar, evaluator: Evaluator) -> Array:
    """Of each row, as (rows, 2)."""
    return np.column_stack([evaluator.finite(evaluator.numbers(own, "a coordinate"), own.label) for own in bar.group])


def field_of(bar: Bar, grouping: Grouping) -> Field:
    """At a typical range."""
    points = np.column_stack([as_numbers(own, grouping.name, "a coordinate") for own in grouping.components])
    if len(points) < 3:
        raise ValueError(f"{grouping.name} needs at least three different places.")
    places = Places(points, dict(bar.options)["nu"])
    return places.at(places.spacing)


def field_note(field: Field, name: str) -> str:
    how = "exact" if field.places.is_exact else f"Vecchia's approximation with {NEIGHBOURS} neighbours"
    return f"The field {name} has nu = {field.places.nu:g}, and is {how}."
