"""Correlation matrices in which chosen correlations each have a coordinate to themselves, so that they can be held.

The matrix is LL', where the rows of the triangle L have length one. A row is the shortest vector that has its chosen
correlations with the earlier rows, plus a part orthogonal to those rows whose direction the other angles give.
"""

import numpy as np

from mixedglm._types import Array


class PartlyChosen:
    """There is an angle for each pair in the order of `np.triu_indices`. A `chosen` pair's correlation is its sine."""

    def __init__(self, dimension: int, chosen: Array) -> None:
        self.dimension = dimension
        pairs = np.zeros((dimension, dimension), np.intp)
        pairs[np.triu_indices(dimension, 1)] = np.arange(len(chosen))
        pairs += pairs.T
        is_chosen = chosen[pairs] & ~np.eye(dimension, dtype=bool)
        # Taking next the row with most chosen correlations so far makes every angle valid, wherever an order can.
        order: list[int] = []
        for _ in range(dimension):
            order.append(max((i for i in range(dimension) if i not in order), key=lambda i: is_chosen[i, order].sum()))
        self.order, self.rank = np.array(order), np.argsort(order)
        self.pairs, self.is_chosen = pairs[np.ix_(order, order)], is_chosen[np.ix_(order, order)]
        # For each row: the earlier rows whose correlation with it is chosen, and the others.
        self.splits = [
            (np.flatnonzero(self.is_chosen[row, :row]), np.flatnonzero(~self.is_chosen[row, :row]))
            for row in range(dimension)
        ]

    def root(self, angles: Array) -> Array:
        """A (q, q) matrix whose product with its transpose is the correlation matrix.

        `angles` may be complex. Its leading axes, if any, become those of the result.
        """
        lower = np.zeros((*angles.shape[:-1], self.dimension, self.dimension), angles.dtype)
        sines, cosines = np.sin(angles), np.cos(angles)
        for row, (chosen, others) in enumerate(self.splits):
            free = self.pairs[row, others]
            direction = np.zeros_like(lower[..., :1, :])
            direction[..., 0, others], direction[..., 0, row] = sines[..., free], 1
            direction[..., 0, [*others, row][1:]] *= np.cumprod(cosines[..., free], axis=-1)
            if len(chosen):
                direction = _with_correlations(direction, lower[..., chosen, :], sines[..., self.pairs[row, chosen]])
            lower[..., row, :] = direction[..., 0, :]
        return lower[..., self.rank, :]

    def angles(self, matrix: Array) -> Array:
        """The inverse of `root`, from a valid correlation matrix."""
        matrix, angles = matrix[np.ix_(self.order, self.order)], np.zeros(self.dimension * (self.dimension - 1) // 2)
        lower = semidefinite_cholesky(matrix)
        for row, (chosen, others) in enumerate(self.splits):
            angles[self.pairs[row, chosen]] = np.arcsin(np.clip(matrix[row, chosen], -1, 1))
            weights = np.linalg.lstsq(lower[np.ix_(chosen, chosen)].T, lower[row, chosen], rcond=None)[0]
            direction = (lower[row] - weights @ lower[chosen])[[*others, row]]
            tails = np.sqrt(np.cumsum(direction[::-1] ** 2))[::-1]
            angles[self.pairs[row, others]] = np.arctan2(direction[:-1], tails[1:])
        return angles


def _with_correlations(direction: Array, earlier: Array, correlations: Array) -> Array:
    """The (..., 1, q) unit row that has these correlations with the `earlier` rows, and leans to `direction`."""
    columns = earlier.swapaxes(-1, -2)
    dual = np.linalg.solve(earlier @ columns + 1e-15 * np.eye(earlier.shape[-2]), earlier)
    shortest = correlations[..., None, :] @ dual
    remainder = 1 - np.sum(shortest**2, axis=-1, keepdims=True)
    # Derivatives are taken at a valid matrix, but may step just outside.
    if not np.iscomplexobj(remainder) and not np.all(remainder > -1e-9):
        raise np.linalg.LinAlgError("The correlations do not make a valid matrix.")
    direction = direction - direction @ columns @ dual
    remainder = np.where(remainder.real > 1e-14, remainder, 0)
    return shortest + direction * np.sqrt(remainder / (np.sum(direction**2, axis=-1, keepdims=True) + 1e-300))


def semidefinite_cholesky(matrix: Array) -> Array:
    """Of a correlation matrix that may be singular."""
    lower = np.zeros(matrix.shape)
    for at in range(len(matrix)):
        column = matrix[at:, at] - lower[at:, :at] @ lower[at, :at]
        if column[0] > 1e-14:
            lower[at:, at] = column / np.sqrt(column[0])
    return lower
