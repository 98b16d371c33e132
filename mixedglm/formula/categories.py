"""A response in categories, and the parts of its model: thresholds in place of an intercept, or logits by category."""

from dataclasses import replace

import numpy as np

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._columns import Columns, stacked
from mixedglm._types import Array
from mixedglm._warnings import DataWarning, warn
from mixedglm.engine.linalg.conditioning import Basis, find_basis
from mixedglm.families.categorical import scores_of
from mixedglm.families.predictors import THRESHOLDS
from mixedglm.formula.columns import Column, Labels, as_labels, match_levels
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.functions import Categorical
from mixedglm.formula.matrix import Evaluator
from mixedglm.formula.misreadings import check_labels
from mixedglm.formula.parse import Side, term_name
from mixedglm.formula.request import Request


def with_thresholds(request: Request, nominal: Side | None) -> Request:
    """An ordinal model's request. Each side has an intercept to code its factors by, but no coefficient for it.

    A term in `nominal` has its own effect at each threshold, which takes in its effect in the formula.
    """
    if request.family != "ordinal":
        if nominal is not None:
            raise ValueError(f"nominal applies to the ordinal family, not to {request.family}.")
        return request
    nominal = nominal or Side(())
    if nominal.offsets:
        raise ValueError("nominal takes no offset. Put it in the formula.")
    own, mean = {frozenset(term) for term in nominal.terms}, request.sides["mean"]
    sides = request.sides | {"mean": replace(mean, terms=tuple(t for t in mean.terms if frozenset(t) not in own))}
    if "disp" in sides and not (any(sides["disp"].terms) or sides["disp"].bars or sides["disp"].offsets):
        raise ValueError("disp has no terms but an intercept, which an ordinal model cannot estimate. Leave it out.")
    sides[THRESHOLDS.name] = nominal
    return replace(
        request, sides={name: replace(side, terms=((), *filter(None, side.terms))) for name, side in sides.items()}
    )


def _declared(spec: Spec, evaluator: Evaluator) -> Array | None:
    """The categories that the user listed, in their order. An ordinal model refuses text that has no order."""
    response = spec.request.responses[0]
    raw, kind = evaluator.raw(response), evaluator.table.types.get(response.label)
    if isinstance(raw, Categorical) and raw.levels is not None:
        return np.array(list(raw.levels), object)
    column = raw.values if isinstance(raw, Categorical) else raw
    is_listed = isinstance(column, Labels) and column.declared
    if spec.request.family != "ordinal" or (is_listed and (kind is None or kind.ordered)):
        return column.levels if is_listed else None
    if isinstance(column, Labels) and column.levels.dtype.kind == "O":
        raise ValueError(
            f"The ordinal response {response.label!r} is text without an order. Give it one with "
            f"pd.Categorical(values, categories=[lowest, ..., highest], ordered=True); it has {listing(column.levels)}."
        )
    return None


def read_categories(spec: Spec, evaluator: Evaluator) -> Array:
    """Each row's score. The request learns the categories, of which a multinomial model's first is the baseline."""
    request = spec.request
    if len(request.responses) > 1:
        raise ValueError(
            f"The {request.family} family takes one column of categories, not {request.response_name}. For counts, "
            "give each category a row, and the counts as weights."
        )
    name, labels, declared = request.response_name, evaluator.labels(request.responses[0]), _declared(spec, evaluator)
    check_labels(name, labels.codes, labels.levels)
    if labels.levels.dtype.kind in "mM":
        raise ValueError(f"The response {name!r} holds times, not categories.")
    order = np.argsort(labels.levels, kind="stable")
    if declared is not None:
        order = match_levels(declared, labels.levels)
        if len(unlisted := np.delete(labels.levels, order[order >= 0])):
            raise ValueError(f"The response {name!r} has {listing(unlisted)}, not among its levels.")
        if (order < 0).any():
            spec.notes.append(
                f"No row of {name!r} is in the category {listing(declared[order < 0])}, so it was dropped."
            )
            warn(spec.notes[-1], DataWarning)
        order = order[order >= 0]
    categories = labels.levels[order].tolist()
    if len(categories) < 2:
        raise ValueError(f"The response {name!r} is constant, at {listing(categories)}, so there is nothing to model.")
    advice = "Merge some, or take the response as continuous."
    most = _limits.ORDINAL_CATEGORIES if request.family == "ordinal" else _limits.MULTINOMIAL_CATEGORIES
    _limits.check(f"Categories of {name!r}", len(categories), most, advice)
    spec.request = replace(request, categories=tuple(categories))
    return scores_of(categories)[np.argsort(order)[labels.codes]]


def scores_for(request: Request, column: Column, name: str) -> Array:
    """Of values that name the categories."""
    labels, categories = as_labels(column), request.categories
    known = np.array(categories, object if isinstance(categories[0], str) else None)
    if ((places := match_levels(labels.levels, known)) < 0).any():
        raise ValueError(
            f"{name} has {listing(labels.levels[places < 0])}, not among the categories {listing(categories)}."
        )
    return scores_of(categories)[places[labels.codes]]


def codes_of(design: Design) -> Array:
    """Each row's place among the categories. A new response must have them all, and no others."""
    categories, name = design.request.categories, design.request.response_name
    codes = match_levels(design.y, scores_of(categories))
    if (codes < 0).any():
        raise ValueError(
            f"The response {name!r} has {listing(design.y[codes < 0][:1])}, not among {listing(categories)}."
        )
    if not (counts := np.bincount(codes, minlength=len(categories))).all():
        empty = listing(own for own, count in zip(categories, counts) if not count)
        raise ValueError(f"The response {name!r} has no row in the category {empty}, which the model needs.")
    return codes


def as_categories(request: Request, scores: Array) -> Array:
    """The inverse of `scores_for`."""
    known = np.array(request.categories, object if isinstance(request.categories[0], str) else None)
    return known[np.searchsorted(scores_of(request.categories), scores)]


def without_intercept(basis: Basis) -> Basis:
    """The first column, which is the intercept, gets no coefficient. The others still allow for it."""
    return Basis(basis.independent[1:], basis.matrix[1:, 1:], basis.null)


def check_apart(design: Design) -> None:
    """Refuse columns of an ordinal model's formula that its `nominal` terms already span."""
    nominal: Columns = design.columns[THRESHOLDS.name]
    if len(nominal) > 1 and len(design.columns["mean"]):
        both = stacked([nominal, design.columns["mean"]])
        if len(spanned := np.delete(np.arange(len(both)), find_basis(both).independent) - len(nominal)):
            terms = dict.fromkeys(design.spec.parts["mean"].column_terms[at] for at in spanned)
            others = listing(term_name(term) for term in design.request.sides[THRESHOLDS.name].terms if term)
            raise ValueError(f"The terms {others} in nominal already hold the effects of {listing(terms)}. Drop one.")
