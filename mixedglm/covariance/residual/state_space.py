"""Whitening by the Kalman filter, in time linear in the rows, with any gaps between them.

All blocks form one chain, in which a block's first row has a transition of zero. The filter's covariances come from a
prefix scan (Särkkä and García-Fernández 2021), and its states from banded solves, so nothing loops over rows.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import get_lapack_funcs

from mixedglm._types import Array
from mixedglm.covariance.residual.base import Blocks, Whitening

_STEP = 1e-100
Stretch = tuple[Array, Array, Array]


def powers(matrix: Array, exponents: Array) -> Array:
    """`matrix` to each of these whole powers, by repeated squaring."""
    result = np.tile(np.eye(len(matrix), dtype=matrix.dtype), (len(exponents), 1, 1))
    while exponents.any():
        odd = exponents % 2 == 1
        result[odd] = result[odd] @ matrix
        matrix, exponents = matrix @ matrix, exponents // 2
    return result


class Series:
    """The rows in `order` of block and time. `steps` are codes into `gaps`, one past the last at a block's start."""

    def __init__(self, blocks: Blocks) -> None:
        self.order = np.lexsort((blocks.when, blocks.codes))
        self.rank = np.argsort(self.order)
        follows = np.diff(blocks.codes[self.order]) == 0
        self.gaps, codes = np.unique(np.diff(blocks.when[self.order])[follows].astype(np.int64), return_inverse=True)
        self.steps = np.full(len(self.order), len(self.gaps))
        self.steps[1:][follows] = codes

    def transitions(self, transition: Array) -> Array:
        """For each code of `steps`."""
        return np.concatenate([powers(transition, self.gaps), 0 * transition[None]])


def _turned(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)


def _filtered(stretches: Stretch, codes: Array) -> Array:
    """The covariance of the state given the rows up to each, for a chain of the `stretches` that `codes` picks.

    A stretch of rows has a transition, the covariance that it adds, and its information on the state before it. Two
    neighbours join into one of half as many, and a regular series has few that differ.
    """
    transition, added, information = stretches
    if len(codes) == 1:
        return added[codes]
    pairs, joined_codes = np.unique(codes[:-1:2] * len(added) + codes[1::2], return_inverse=True)
    first, second = np.divmod(pairs, len(added))
    damping = np.linalg.inv(np.eye(added.shape[1]) + added[first] @ information[second])
    onward = transition[second] @ damping
    joined = (
        onward @ transition[first],
        onward @ added[first] @ _turned(transition[second]) + added[second],
        _turned(damping @ transition[first]) @ information[second] @ transition[first] + information[first],
    )
    result = np.empty((len(codes), *added.shape[1:]), added.dtype)
    result[0], result[1::2] = added[codes[0]], _filtered(joined, joined_codes)
    before, own = result[1:-1:2], codes[2::2]
    updated = np.linalg.solve(np.eye(added.shape[1]) + before @ information[own], before)
    result[2::2] = transition[own] @ updated @ _turned(transition[own]) + added[own]
    return result


def _predicted(series: Series, transition: Array, covariance: Array) -> Array:
    """The covariance of each row with the state, given the rows before it, as (rows, state)."""
    moves = series.transitions(transition)
    shocks = covariance - moves @ covariance @ _turned(moves)
    gains, seen = shocks[:, :, :1] / shocks[:, :1, :1], moves[:, :1]
    stretches = moves - gains @ seen, shocks - gains @ shocks[:, :1], _turned(seen) @ seen / shocks[:, :1, :1]
    before, moves = np.roll(_filtered(stretches, series.steps), 1, 0), moves[series.steps]
    return np.einsum("nij,nj->ni", moves, np.einsum("njk,nk->nj", before, moves[:, 0])) + shocks[series.steps, :, 0]


class _Recursion:
    """The triangle that takes v to outputs[i] · s[i - 1], where s[i] = moves[i] s[i - 1] + inputs[i] v[i]."""

    def __init__(self, moves: Array, inputs: Array, outputs: Array) -> None:
        rows, size = inputs.shape
        band = np.zeros((rows, size, 2 * size), moves.dtype)
        for column in range(size):
            band[:-1, column, size - column : 2 * size - column] = -moves[1:, :, column]
        self.band, self.inputs, self.outputs = band.reshape(rows * size, -1).T, inputs, np.roll(outputs, -1, 0)

    def times(self, vectors: Array, transpose: bool) -> Array:
        into, out_of = (self.outputs, self.inputs) if transpose else (self.inputs, self.outputs)
        fed = (np.roll(vectors, -1, 1) if transpose else vectors)[:, :, None] * into
        solve = get_lapack_funcs("tbtrs", (self.band,))
        states = solve(self.band, fed.reshape(len(fed), -1).T, uplo="L", trans="T" if transpose else "N", diag="U")[0]
        result = np.einsum("cnk,nk->cn", states.T.reshape(fed.shape), out_of)
        return result if transpose else np.roll(result, 1, 1)


class StateSpaceWhitening(Whitening):
    """`model` gives the transition and the stationary covariance at any coordinates, complex ones too."""

    def __init__(self, series: Series, model: Callable[[Array], tuple[Array, Array]], x: Array) -> None:
        self.series, self.model, self.x = series, model, x.copy()
        transition, covariance = model(x)
        predicted = _predicted(series, transition, covariance)
        if not np.all(predicted[:, 0] > 0):
            raise np.linalg.LinAlgError("The residual correlation is singular.")
        self.deviations, self.gains = np.sqrt(predicted[:, 0]), predicted / predicted[:, :1]
        self.logdet = 2 * np.log(self.deviations).sum()
        self.moves = series.transitions(transition)[series.steps]
        self.filter = _Recursion(self.moves - self.gains[:, :, None] * self.moves[:, :1], self.gains, self.moves[:, 0])

    @cached_property
    def process(self) -> _Recursion:
        return _Recursion(self.moves, self.gains, self.moves[:, 0])

    def _whiten(self, ordered: Array, transpose: bool) -> Array:
        scaled = ordered / self.deviations if transpose else ordered
        innovations = scaled - self.filter.times(scaled, transpose)
        return innovations if transpose else innovations / self.deviations

    def whiten(self, vectors: Array, transpose: bool = False) -> Array:
        return self._whiten(vectors.take(self.series.order, 1), transpose).take(self.series.rank, 1)

    def colour(self, vectors: Array, transpose: bool = False) -> Array:
        scaled = vectors.take(self.series.order, 1) * (1 if transpose else self.deviations)
        summed = scaled + self.process.times(scaled, transpose)
        return (summed * self.deviations if transpose else summed).take(self.series.rank, 1)

    def _change(self, dual: Array, direction: Array) -> Array:
        """dΓ times ordered vectors."""
        transition, covariance = self.model(self.x + 1j * _STEP * direction)
        moves = self.series.transitions(transition)[self.series.steps]
        lower = _Recursion(moves, np.broadcast_to(covariance[:, 0], moves.shape[:2]), moves[:, 0])
        return (lower.times(dual, False) + lower.times(dual, True)).imag / _STEP

    def sensitivity(self, vectors: Array, direction: Array) -> Array:
        dual = self._whiten(vectors.take(self.series.order, 1), True)
        return self._whiten(self._change(dual, direction), False).take(self.series.rank, 1)

    @cached_property
    def _traces(self) -> Array:
        models = (self.model(self.x + 1j * _STEP * unit) for unit in np.eye(len(self.x)))
        return (
            np.array([np.sum(_predicted(self.series, *own)[:, 0].imag / self.deviations**2) for own in models]) / _STEP
        )

    def gradient(self, left: Array, right: Array) -> Array:
        first, second = (self._whiten(own.take(self.series.order, 1), True) for own in (left, right))
        return self._traces - [np.vdot(first, self._change(second, unit)) for unit in np.eye(len(self.x))]
