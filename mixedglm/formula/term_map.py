"""One random term's block of Z: the map from its effects to the rows."""

from dataclasses import dataclass

import numpy as np

from mixedglm._types import Array
from mixedglm.covariance.levels import IndependentLevels


@dataclass(frozen=True)
class TermMap:
    """Row `i` adds `columns[:, i]` times the effects of the level `codes[i]`. Codes from `size` on are unseen."""

    columns: Array
    codes: Array
    size: int
    levels: IndependentLevels

    @property
    def is_known(self) -> Array:
        """Which rows have a level that the fit has seen."""
        return self.codes < self.size

    def times(self, effects: Array) -> Array:
        """Z b, from (..., effects, levels) to (..., rows). An unseen level has no effect."""
        columns = self.columns if self.codes.max(initial=0) < self.size else self.columns * self.is_known
        return np.einsum("qn,...qn->...n", columns, effects.take(self.codes, -1, mode="clip"))

    def variances(self, covariance: Array) -> Array:
        """The diagonal of Z (K ⊗ Σ) Z', from Σ."""
        within = np.sum(covariance @ self.columns * self.columns, axis=0)
        return np.maximum(within, 0) * self.levels.variances(self.codes)

    def covariance(self, root: Array, rows: Array) -> Array:
        """Z (K ⊗ Σ) Z' among the rows along the last axis of `rows`, from a root of Σ."""
        loadings = np.moveaxis(self.columns[:, rows], 0, -1) @ root
        codes = self.codes[rows]
        return (loadings @ loadings.swapaxes(-1, -2)) * self.levels.between(codes[..., None], codes[..., None, :])

    def between_rows_times(self, values: Array) -> Array:
        """K between the rows' levels, times a value for each row."""
        return self.levels.times(np.bincount(self.codes, values, self.size))[self.codes]
