"""What every residual correlation provides.

Vectors are rows of a (columns, rows) array. With Γ the correlation matrix, a whitening T has T Γ T' = I, and mixes only
rows of one block.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mixedglm._parameters import Block
from mixedglm._types import Array

# With more rows, a structure whose other optima come from noise is not scanned for them.
FEW_ROWS = 2_000


@dataclass(frozen=True)
class Blocks:
    """Each row's block, and its time: a number, a row of coordinates, or a code into `visits`.

    `lags` are those that have a correlation of their own. `arms` are codes into `arm_names`, for parameters by arm, and
    `outcomes` say which of several responses a row holds.
    """

    codes: Array
    times: Array | None = None
    visits: tuple[str, ...] = ()
    lags: tuple[int, ...] = ()
    arms: Array | None = None
    arm_names: tuple[str, ...] = ()
    outcomes: Array | None = None

    def take(self, rows: Array, codes: Array | None = None) -> "Blocks":
        """Of these rows, which `codes` may put in new blocks."""
        times, arms, outcomes = (None if own is None else own[rows] for own in (self.times, self.arms, self.outcomes))
        return replace(
            self, codes=self.codes[rows] if codes is None else codes, times=times, arms=arms, outcomes=outcomes
        )

    def renumbered(self, rows: Array) -> "Blocks":
        """Of these rows, with no gaps among the codes."""
        return self.take(rows, np.unique(self.codes[rows], return_inverse=True)[1])

    @property
    def when(self) -> Array:
        assert self.times is not None
        return self.times


class Whitening(ABC):
    """T at given coordinates. `logdet` is log|Γ|."""

    logdet: float

    @abstractmethod
    def whiten(self, vectors: Array, transpose: bool = False) -> Array:
        """T v, or T' v."""

    @abstractmethod
    def colour(self, vectors: Array, transpose: bool = False) -> Array:
        """The inverse of `whiten`."""

    @abstractmethod
    def sensitivity(self, vectors: Array, direction: Array) -> Array:
        """T dΓ T' v, with dΓ the change in Γ along `direction` in the free coordinates."""

    def sensitivities(self, vectors: Array, directions: Array) -> Iterable[Array]:
        """`sensitivity` along each row of `directions`."""
        return (self.sensitivity(vectors, direction) for direction in directions)

    @abstractmethod
    def gradient(self, left: Array, right: Array) -> Array:
        """For each coordinate, with N = T dΓ T': the trace of N minus the sum of left' N right."""


class Correlation(Block):
    """`time` says what stands left of the bar.

    That is "none" or an optional visit, "integer" steps, a "real" time, a "label", an "ordered" label, or the
    coordinates of a "place".
    """

    time: ClassVar[str]
    # Whether each visit has a variance of its own, and each lag a correlation.
    is_heterogeneous: ClassVar[bool] = False
    has_lags: ClassVar[bool] = False
    # Whether dates with no common step are refused, and not taken as continuous time.
    needs_whole_steps: ClassVar[bool] = False
    # Whether it can do without a grouping factor, as one series or one field.
    spans_all_rows: ClassVar[bool] = False
    # The random effects that it cannot be told from: an "intercept", or any function of the "visits".
    absorbs: ClassVar[str] = ""
    # The keywords of its constructor, with their defaults.
    keywords: ClassVar[Mapping[str, int]] = {}
    # Whether some correlation reaches its limit before a residual variance can vanish.
    is_unstructured = False

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks

    @abstractmethod
    def start(self, residuals: Array) -> Array:
        """Free coordinates that suit these standardised residuals."""

    @abstractmethod
    def correlate(self, x: Array, first: Blocks, second: Blocks) -> Array:
        """The correlations of pairs of different rows, were they in one block. NaN where the structure has none.

        The arrays of `first` and `second` broadcast, and `x` may be complex.
        """

    @abstractmethod
    def at(self, x: Array) -> Whitening: ...

    def between(self, x: Array, first: Array, second: Array) -> Array:
        """`correlate` for its own rows, by their positions."""
        return np.where(first == second, 1.0, self.correlate(x, self.blocks.take(first), self.blocks.take(second)))

    def separated(self, chosen: Array) -> "Correlation":
        """The same correlation, in coordinates of which each `chosen` parameter has its own, so that it can be held."""
        return self

    def is_at_edge(self, x: Array) -> bool:
        """Whether it has run to a limit of the valid structures that no single parameter shows."""
        return False

    def printed(self, values: Array, sigmas: Mapping[str, float]) -> Array:
        """The parameters as SAS prints them. `sigmas` are by level, and a lone one is under the empty name."""
        return values

    def step_limit(self, x: Array) -> Array:
        return np.ones(self.size)

    def elsewhere(self, x: Array, rng: np.random.Generator) -> Array:
        """Many correlations can take the part of a random term in several ways, so they start afresh."""
        return x if self.size < 3 else rng.normal(0, 0.3, self.size)

    def deviance(self, x: Array, residuals: Array) -> float:
        """Of residuals with a free variance, by which to choose a start."""
        try:
            whitening = self.at(x)
        except np.linalg.LinAlgError:
            return np.inf
        return whitening.logdet + len(residuals) * np.log(np.sum(whitening.whiten(residuals[None]) ** 2))


def distinct_rows(table: Array) -> tuple[Array, Array, Array]:
    """Where each distinct row first occurs, each row's code, and each code's count."""
    keys = np.ascontiguousarray(table).view(np.dtype((np.void, table[0].nbytes)))[:, 0]
    return np.unique(keys, return_index=True, return_inverse=True, return_counts=True)[1:]


def neighbours(blocks: Blocks) -> tuple[Array, Array]:
    """The earlier and the later row of each pair that follow one another in a block."""
    order = np.lexsort((blocks.when, blocks.codes))
    follows = np.diff(blocks.codes[order]) == 0
    return order[:-1][follows], order[1:][follows]
