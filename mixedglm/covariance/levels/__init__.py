"""Covariance between levels. A term's effects have the covariance K ⊗ Σ, with K between levels and Σ within one."""

import numpy as np

from mixedglm._types import Array


class IndependentLevels:
    """K = I."""

    def between(self, first: Array, second: Array) -> Array:
        """The entries of K for pairs of levels, which broadcast."""
        return first == second

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Normal draws with the covariance K along the last axis, which runs over the levels."""
        return rng.standard_normal(shape)
