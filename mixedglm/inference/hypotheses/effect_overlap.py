"""Which of a grouping factor's effects meet in one level. Those of two arms do only if a level has rows in both."""

import numpy as np

from mixedglm._types import Array
from mixedglm.formula.design import RandomTerm


def membership(terms: list[RandomTerm]) -> Array:
    """For terms with one grouping factor, as (terms, kinds of level): whether such a level has the term's effects."""
    members = [term.effects.members for term in terms]
    size = 1 + max((int(own.max(initial=0)) for own in members if own is not None), default=0)
    has = np.ones((len(terms), size), bool)
    for row, own in zip(has, members):
        if own is not None:
            row[:] = np.isin(np.arange(size), own)
    return np.unique(has, axis=1)


def meeting_effects(terms: list[RandomTerm]) -> Array:
    """For each pair of the terms' effects, whether some level has both. If none has, their covariance plays no part."""
    has = membership(terms).repeat([len(term.effects.names) for term in terms], axis=0)
    return has @ has.T
