"""The argument `cov`, and the grouping factors that it makes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing, suggestion
from mixedglm._types import Array
from mixedglm.formula.columns import Labels, match_levels
from mixedglm.formula.groups import Grouping
from mixedglm.formula.names import choose_names
from mixedglm.formula.parse import Side, Term, bar_text, term_name
from mixedglm.formula.related.fields import field_bar
from mixedglm.formula.related.matrices import dense_relationship
from mixedglm.formula.related.membership import call_of, with_members
from mixedglm.formula.related.relationship import Relationship
from mixedglm.formula.request import Request


def with_related(request: Request, cov: Any, environment: Any, is_partitioned: bool) -> Request:
    """With K, multiple memberships and fields read. A caller's own `mm` or `matern` stays that function."""
    sides = {name: _read_side(side, environment) for name, side in request.sides.items()}
    for bar in (bar for side in sides.values() for bar in side.bars if bar.members or bar.is_field):
        if is_partitioned:
            raise ValueError(f"{bar_text(bar)} cannot be fitted to a Dask DataFrame. Call compute().")
        if isinstance(cov, Mapping) and term_name(bar.group) in cov:
            raise ValueError(f"cov cannot relate the levels of {bar_text(bar)}.")
    return replace(request, sides=sides, cov=_read_cov(cov, sides, is_partitioned))


def _calls_ours(term: Term, name: str, environment: Any) -> bool:
    return any(call_of(own, name) for own in term) and not callable(choose_names([name], [], environment).get(name))


def _read_side(side: Side, environment: Any) -> Side:
    bars = [with_members(bar) if _calls_ours(bar.group, "mm", environment) else bar for bar in side.bars]
    fields = [term for term in side.terms if _calls_ours(term, "matern", environment)]
    terms = tuple(term for term in side.terms if term not in fields)
    return replace(side, terms=terms, bars=(*bars, *map(field_bar, fields)))


def _read_cov(cov: Any, sides: Mapping[str, Side], is_partitioned: bool) -> dict[str, Relationship]:
    if cov is None:
        return {}
    if not isinstance(cov, Mapping):
        raise ValueError(f"cov must be a dict from grouping factors to their K, not a {type(cov).__name__}.")
    if cov and is_partitioned:
        raise ValueError("cov cannot be fitted to a Dask DataFrame. Call compute().")
    groups, found = {term_name(bar.group): bar.group for side in sides.values() for bar in side.bars}, {}
    for name, given in cov.items():
        if name not in groups:
            known = suggestion(str(name), groups) or (f" They are {listing(groups)}." if groups else "")
            raise ValueError(f"cov names {name!r}, which is no grouping factor of the model.{known}")
        if len(groups[name]) > 1:
            raise ValueError(f"cov names the interaction {name!r}. Make one column of its labels.")
        if not isinstance(given, Relationship | pd.DataFrame):
            raise ValueError(
                f"cov[{name!r}] must be a DataFrame that is labelled by the levels, or come from pedigree, phylogeny, "
                f"adjacency or precision. It is a {type(given).__name__}."
            )
        found[name] = given if isinstance(given, Relationship) else dense_relationship(given, f"cov[{name!r}]")
    return found


def with_all_levels(grouping: Grouping, codes: Array, relationship: Relationship) -> tuple[Grouping, Array]:
    """The grouping with the levels of K, in its order, and each row's place among those."""
    (own,), labels = grouping.components, relationship._labels
    places = match_levels(own.levels, labels)[own.codes]
    if (absent := places < 0).any():
        raise ValueError(
            f"cov[{grouping.name!r}] lacks {absent.sum():,} of the levels in the data: "
            f"{listing(grouping.levels[absent])}. Its own are like {listing(labels, 3)}."
        )
    if len(places) < 2:
        raise ValueError(f"The grouping factor {grouping.name!r} has only one level with rows.")
    if not relationship._levels.diagonal[places].max() > 1e-12 * relationship._levels.typical:
        raise ValueError(f"cov[{grouping.name!r}] gives no variance to any level in the data.")
    return Grouping(grouping.name, grouping.expressions, [Labels(np.arange(len(labels)), labels)]), places[codes]
