"""A covariance between labelled levels, and the reading of ids."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedglm import _limits
from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.covariance.levels import RelatedLevels
from mixedglm.formula.columns import Labels, label_text, level_names, read_column


@dataclass(eq=False, repr=False)
class Relationship:
    """A covariance K between labelled levels, for the argument `cov` of `lmm` and `glmm`.

    Examples
    --------
    >>> import mixedglm as mg
    >>> mg.phylogeny("((a:1,b:1):2,c:3);")
    <Relationship: phylogeny of 3 levels>
    """

    _kind: str
    _labels: Array
    _levels: RelatedLevels

    def __repr__(self) -> str:
        return f"<Relationship: {self._kind} of {len(self._labels):,} levels>"

    def diagonal(self) -> pd.Series:
        """The diagonal of K. In a pedigree it is one plus the coefficient of inbreeding.

        Returns
        -------
        Series
            A value for each level.

        Examples
        --------
        >>> import mixedglm as mg
        >>> mg.phylogeny("((a:1,b:2):2,c:3);").diagonal().to_dict()
        {'a': 3.0, 'b': 4.0, 'c': 3.0}
        """
        return pd.Series(self._levels.diagonal, self._labels, copy=True)

    def to_frame(self) -> pd.DataFrame:
        """K as a dense matrix.

        Returns
        -------
        DataFrame
            A row and a column for each level.

        Examples
        --------
        >>> import mixedglm as mg
        >>> mg.phylogeny("((a:1,b:1):2,c:3);").to_frame().round(6)
             a    b    c
        a  3.0  2.0  0.0
        b  2.0  3.0  0.0
        c  0.0  0.0  3.0
        """
        codes = np.arange(len(self._labels))
        _limits.check_memory(f"A dense K of {len(codes):,} levels", 6.0 * len(codes) ** 2, "Use diagonal().")
        return pd.DataFrame(self._levels.between(codes[:, None], codes), self._labels, self._labels)


def read_ids(values: Any, name: str) -> tuple[Array, bool]:
    """Each id in the one spelling that group ids have, or "" if it is missing; and whether all are numbers."""
    column, missing = read_column(pd.Series(values) if isinstance(values, list | tuple | range) else values, name)
    levels, codes = (column.levels, column.codes) if isinstance(column, Labels) else pd.factorize(column)[::-1]
    texts = level_names(levels) if levels.dtype.kind in "mM" else [label_text(level) for level in levels.tolist()]
    ids = np.array([*texts, ""], object)[codes]
    if missing is not None:
        ids[missing] = ""
    return ids, levels.dtype.kind in "iuf"


def read_distinct(values: Any, name: str) -> tuple[pd.Index, bool]:
    """As `read_ids`, where each must be there once."""
    ids, are_numbers = read_ids(values, name)
    if (ids == "").any():
        raise ValueError(f"A label is missing in {name}, at position {np.argmax(ids == '')}.")
    index = pd.Index(ids, object)
    if not index.is_unique:
        raise ValueError(f"{listing(index[index.duplicated()].unique())} is listed twice in {name}.")
    return index, are_numbers


def as_levels(ids: Any, are_numbers: bool) -> Array:
    """Ids as the levels of a grouping factor: numbers again, if they were numbers."""
    texts = np.array(ids, object)
    numbers = np.asarray(pd.to_numeric(texts)) if are_numbers else texts
    return numbers if numbers.dtype.kind in "iu" else texts.astype(float) if numbers.dtype.kind == "f" else texts
