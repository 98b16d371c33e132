"""Counts whose tails have no closed form, and are summed over a window that holds all but a rounding error."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from mixedglm._types import Array
from mixedglm.families.base import Counts, Moments

_CELLS = 2**16
_MOST_TERMS = 2**22


def like_rows(terms: Array, most: int) -> Iterator[tuple[Array, int]]:
    """Sets of rows that need about as many terms and fit the cache, with that number. None needs more than `most`."""
    usable = np.flatnonzero(terms <= most)
    usable = usable[np.argsort(terms[usable], kind="stable")]
    sizes, stop = terms[usable], len(usable)
    while stop:
        size = int(sizes[stop - 1])
        # A few short rows are cheaper to pad than to give a pass of their own.
        start = int(np.searchsorted(sizes, 0.6 * size)) if stop * size > 8_192 else 0
        start = max(start, stop - max(_CELLS // size, 1))
        yield usable[start:stop], size
        stop = start


class Tabled(Counts):
    is_glm = False
    at_unit_dispersion = "poisson"

    @abstractmethod
    def window(self, mu: Array, phi: Array) -> tuple[Array, Array]:
        """The least count that matters, and how many do."""

    @abstractmethod
    def weights(self, counts: Array, mu: Array, phi: Array) -> Array:
        """Proportional to the probabilities of `counts`, which is (terms, rows)."""

    def _from_tails(self, given: Array, at: Moments, read: Callable[[Array, Array, Array], Array]) -> Array:
        """`read` takes some rows' `given` values, their first counts, and P(Y >= count) as (terms, rows)."""
        arrays = np.broadcast_arrays(given, np.maximum(at.mu, 1e-300), at.dispersion)
        given, mu, phi = (own.ravel() for own in arrays)
        first, terms = self.window(mu, phi)
        if (is_wide := terms > _MOST_TERMS).any():
            raise ValueError(f"Counts with mean {mu[is_wide][0]:.3g} and phi {phi[is_wide][0]:.3g} are too spread out.")
        found = np.full(len(mu), np.nan)
        for rows, size in like_rows(terms, _MOST_TERMS):
            tails = self.weights(first[rows] + np.arange(size)[:, None], mu[rows], phi[rows])[::-1].cumsum(0)[::-1]
            found[rows] = read(given[rows], first[rows], tails / tails[0])
        return found.reshape(arrays[0].shape)

    def upper_tail(self, y: Array, at: Moments) -> Array:
        def read(y: Array, first: Array, tails: Array) -> Array:
            places = np.clip(y + 1 - first, 0, len(tails)).astype(np.intp)
            return tails[np.minimum(places, len(tails) - 1), np.arange(len(y))] * (places < len(tails))

        return self._from_tails(y, at, read)

    def upper_quantile(self, tail: Array, at: Moments) -> Array:
        return self._from_tails(tail, at, lambda tail, first, tails: first + np.sum(tails[1:] > tail, axis=0))

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        counts = self.upper_quantile(rng.random(np.shape(at.mu)), at)
        if np.isnan(counts).any():
            raise ValueError("Counts cannot be drawn where their mean or their dispersion is undefined.")
        return counts.astype(np.int64)
