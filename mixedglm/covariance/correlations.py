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

    def _split(self, row: int) -> tuple[Array, Array]:
        """The earlier rows whose correlation with this one is chosen, and the others."""
        return np.flatnonzero(self.is_chosen[row, :row]), np.flatnonzero(~self.is_chosen[row, :row])

    def root(self, angles: Array) -> Array:
        """A (q, q) matrix whose product with its transpose is the correlation matrix. `angles` may be complex."""
        lower = np.zeros((self.dimension, self.dimension), angles.dtype)
        for row in range(self.dimension):
            chosen, others = self._split(row)
            free = angles[self.pairs[row, others]]
            direction = np.zeros(self.dimension, angles.dtype)
            direction[[*others, row]] = np.append(np.sin(free), 1) * np.cumprod(np.append(1, np.cos(free)))
            if not len(chosen):
                lower[row] = direction
                continue
            earlier, correlations = lower[chosen], np.sin(angles[self.pairs[row, chosen]])
            dual = np.linalg.solve(earlier @ earlier.T + 1e-15 * np.eye(len(chosen)), earlier)
            lower[row] = correlations @ dual
            remainder = 1 - lower[row] @ lower[row]
            # Derivatives are taken at a valid matrix, but may step just outside.
            if not np.iscomplexobj(angles) and not remainder > -1e-9:
                raise np.linalg.LinAlgError("The correlations do not make a valid matrix.")
            if remainder.real > 1e-14:
                direction -= (earlier @ direction) @ dual
                lower[row] += direction * np.sqrt(remainder / (direction @ direction + 1e-300))
        return lower[self.rank]

    def angles(self, matrix: Array) -> Array:
        """The inverse of `root`, from a valid correlation matrix."""
        matrix, angles = matrix[np.ix_(self.order, self.order)], np.zeros(self.dimension * (self.dimension - 1) // 2)
        lower = semidefinite_cholesky(matrix)
        for row in range(self.dimension):
            chosen, others = self._split(row)
            angles[self.pairs[row, chosen]] = np.arcsin(np.clip(matrix[row, chosen], -1, 1))
            weights = np.linalg.lstsq(lower[np.ix_(chosen, chosen)].T, lower[row, chosen], rcond=None)[0]
            direction = (lower[row] - weights @ lower[chosen])[[*others, row]]
            tails = np.sqrt(np.cumsum(direction[::-1] ** 2))[::-1]
            angles[self.pairs[row, others]] = np.arctan2(direction[:-1], tails[1:])
        return angles


def semidefinite_cholesky(matrix: Array) -> Array:
    """Of a correlation matrix that may be singular."""
    lower = np.zeros(matrix.shape)
    for at in range(len(matrix)):
        column = matrix[at:, at] - lower[at:, :at] @ lower[at, :at]
        if column[0] > 1e-14:
            lower[at:, at] = column / np.sqrt(column[0])
    return lower
