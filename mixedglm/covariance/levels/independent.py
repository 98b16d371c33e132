"""Independent levels, and what any covariance between levels provides."""

import numpy as np

from mixedglm._types import Array


class IndependentLevels:
    """K = I."""

    are_related = False

    @property
    def typical(self) -> float:
        """The mean of K's diagonal, which is also the variance of a level that K lacks."""
        return 1.0

    def at(self, values: Array) -> "IndependentLevels":
        """At these parameters of the term, which matter only to a field."""
        return self

    def variances(self, codes: Array) -> Array:
        """The diagonal of K at these levels."""
        return np.ones(codes.shape)

    def between(self, first: Array, second: Array) -> Array:
        """The entries of K for pairs of levels, which broadcast."""
        return first == second

    def times(self, values: Array) -> Array:
        """K v, along the last axis."""
        return values

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Normal draws with the covariance K along the last axis, which runs over the levels."""
        return rng.standard_normal(shape)
