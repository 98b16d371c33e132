"""What every residual correlation provides.

Vectors are rows of a (columns, rows) array. With Γ the correlation matrix, a whitening T has T Γ T' = I, and mixes only
rows of one block.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixedglm._parameters import Block
from mixedglm._types import Array


@dataclass(frozen=True)
class Blocks:
    """Each row's block, and its time: a number, or a code into `visits`."""

    codes: Array
    times: Array | None = None
    visits: tuple[str, ...] = ()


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
    """`time` says what stands left of the bar: "none", "integer", "real" or "label"."""

    time: ClassVar[str]

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks

    @abstractmethod
    def start(self, residuals: Array) -> Array:
        """Free coordinates that suit these standardised residuals."""

    @abstractmethod
    def between(self, x: Array, first: Array, second: Array) -> Array:
        """The correlations of pairs of rows, were they in one block."""

    @abstractmethod
    def at(self, x: Array) -> Whitening: ...

    def separated(self, chosen: Array) -> "Correlation":
        """The same correlation, in coordinates of which each `chosen` parameter has its own, so that it can be held."""
        return self

    def step_limit(self, x: Array) -> Array:
        return np.ones(self.size)
