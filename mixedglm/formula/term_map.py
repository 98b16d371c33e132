"""One random term's block of Z: the map from its effects to the rows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mixedglm._types import Array
from mixedglm.covariance.levels import IndependentLevels, RelatedLevels
from mixedglm.covariance.levels.related import along_last


@dataclass(frozen=True)
class Members:
    """Each row's levels and their weights, as (members, rows). No level has two weights above zero in one row."""

    codes: Array
    weights: Array

    def take(self, rows: Array | slice) -> "Members":
        return Members(self.codes[:, rows], self.weights[:, rows])

    def matrix(self, size: int) -> sparse.csr_array:
        """The weights as (rows, levels)."""
        member, row = np.nonzero(self.weights)
        return sparse.csr_array((self.weights[member, row], (row, self.codes[member, row])), (len(self.codes.T), size))

    def as_relation(self, size: int) -> tuple[Array, RelatedLevels]:
        """Each distinct mixture as one more level after the `size` plain ones, to which it is related; and its rows."""
        _, example, mixture = np.unique(np.vstack([self.codes, self.weights]), True, True, axis=1)
        distinct = self.take(example)
        loadings = sparse.csr_array(sparse.vstack([sparse.identity(size), distinct.matrix(size)]))
        return size + mixture.ravel(), RelatedLevels(loadings, np.append(np.ones(size), np.sum(distinct.weights**2, 0)))


@dataclass(frozen=True)
class Kriging:
    """A field's regression on the fitted places: (rows, places) `weights`, and the share of variance explained."""

    weights: sparse.csr_array
    explained: Array


@dataclass(frozen=True)
class TermMap:
    """Row `i` adds `columns[:, i]` times the effects of the level `codes[i]`. Codes from `size` on are unseen.

    With `members` it adds those of each member instead, by their weights, and with `kriging` those of all places.
    """

    columns: Array
    codes: Array
    size: int
    levels: IndependentLevels
    members: Members | None = None
    kriging: Kriging | None = None

    @property
    def parts(self) -> list["TermMap"]:
        """Maps with one level in each row, which sum to this one. Within a row they are independent."""
        if self.members is None:
            return [self]
        pairs = zip(self.members.codes, self.members.weights)
        return [replace(self, columns=self.columns * weights, codes=codes, members=None) for codes, weights in pairs]

    @property
    def is_known(self) -> Array:
        """Which rows have a level that the fit has seen."""
        return self.codes < self.size

    def times(self, effects: Array) -> Array:
        """Z b, from (..., effects, levels) to (..., rows). An unseen level has no effect."""
        if self.kriging:
            return self.columns[0] * along_last(self.kriging.weights.dot, effects[..., 0, :])
        if self.members:
            return np.add.reduce([part.times(effects) for part in self.parts])
        columns = self.columns if self.codes.max(initial=0) < self.size else self.columns * self.is_known
        return np.einsum("qn,...qn->...n", columns, effects.take(self.codes, -1, mode="clip"))

    @property
    def between_variances(self) -> Array:
        """The diagonal of K between the rows."""
        if self.kriging:
            return self.kriging.explained
        return np.sum(self.members.weights**2, 0) if self.members else self.levels.variances(self.codes)

    def variances(self, covariance: Array) -> Array:
        """The diagonal of Z (K ⊗ Σ) Z', from Σ."""
        within = np.maximum(np.sum(covariance @ self.columns * self.columns, axis=0), 0)
        return within * self.between_variances

    def covariance(self, root: Array, rows: Array) -> Array:
        """Z (K ⊗ Σ) Z' among the rows along the last axis of `rows`, from a root of Σ."""
        parts = [(np.moveaxis(part.columns[:, rows], 0, -1) @ root, part.codes[rows]) for part in self.parts]
        blocks = (
            (left @ right.swapaxes(-1, -2)) * self.levels.between(first[..., None], second[..., None, :])
            for left, first in parts
            for right, second in parts
        )
        return sum(blocks, next(blocks))

    def between_rows_times(self, values: Array) -> Array:
        """K between the rows' levels, times a value for each row."""
        if self.members:
            matrix = self.members.matrix(self.size)
            return matrix @ (matrix.T @ values)
        return self.levels.times(np.bincount(self.codes, values, self.size))[self.codes]
