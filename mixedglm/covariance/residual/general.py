"""A correlation for each pair of visits.

Blocks with the same visits share one factorisation. Every block is padded to all visits, so that no step loops over
patterns.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from mixedglm import _limits
from mixedglm._parameters import Parameter, complex_step
from mixedglm._types import Array
from mixedglm.covariance.correlations import PartlyChosen
from mixedglm.covariance.residual.base import Blocks, Correlation, Whitening, distinct_rows


class General(Correlation):
    time = "label"
    is_heterogeneous = is_unstructured = True
    absorbs = "visits"

    def __init__(self, blocks: Blocks) -> None:
        super().__init__(blocks)
        self.visits = len(blocks.visits)
        self.upper = np.triu_indices(self.visits, 1)
        names = [f"rho({blocks.visits[i]},{blocks.visits[j]})" for i, j in zip(*self.upper)]
        self.parameters = [Parameter(name, "rho", -1.0, 1.0) for name in names]
        self.slots = blocks.codes * self.visits + blocks.times
        self.count = int(blocks.codes.max()) + 1
        _limits.check_memory("An unstructured residual covariance", 4 * self.count * self.visits**2, "Use ar1.")
        seen = self.pad(np.ones((1, len(self.slots))))[:, :, 0] > 0
        first, self.pattern, self.frequency = distinct_rows(np.packbits(seen, axis=1))
        self.present = seen[first, :, None] & seen[first, None, :]

    def pad(self, vectors: Array) -> Array:
        """From (columns, rows) to (blocks, visits, columns), with zeros at the visits that a block lacks."""
        padded = np.zeros((self.count * self.visits, len(vectors)))
        padded[self.slots] = vectors.T
        return padded.reshape(self.count, self.visits, len(vectors))

    def unpad(self, padded: Array) -> Array:
        return np.ascontiguousarray(padded.reshape(self.count * self.visits, -1)[self.slots].T)

    def root(self, x: Array) -> Array:
        """The free coordinates fill a unit triangle, whose rows are then scaled to length one."""
        root = np.eye(self.visits, dtype=x.dtype)
        root[self.upper[::-1]] = x
        return root / np.sqrt(np.sum(root**2, axis=1, keepdims=True))

    def matrix(self, x: Array) -> Array:
        root = self.root(x)
        return root @ root.T

    def _row_rates(self, x: Array) -> Array:
        """How each coordinate moves the row of Γ of its later visit, as (coordinates, visits). No other moves."""
        root, (earlier, later) = self.root(x), self.upper
        return (root.T[earlier] - (root @ root.T)[later] * root[later, earlier, None]) * root[later, later, None]

    def derivatives(self, x: Array) -> Array:
        """dΓ, as (coordinates, visits, visits)."""
        half = np.zeros((self.size, self.visits, self.visits))
        half[np.arange(self.size), self.upper[1]] = self._row_rates(x)
        return half + half.transpose(0, 2, 1)

    def curvature(self, x: Array, gradient: Array) -> Array:
        """The Hessian of tr(`gradient` Γ)."""
        rows = (gradient + gradient.T)[self.upper[1]]
        return complex_step(lambda moved: np.sum(rows * self._row_rates(moved), axis=1), x)

    def report(self, x: Array) -> Array:
        return self.matrix(x)[self.upper]

    def jacobian(self, x: Array) -> Array:
        return self.derivatives(x)[:, self.upper[0], self.upper[1]].T

    def internal(self, values: Array) -> Array:
        matrix = np.eye(self.visits)
        matrix[self.upper[::-1]] = values
        try:
            root = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise ValueError("The residual correlations rho(...) do not make a positive definite matrix.") from None
        return (root / np.diag(root)[:, None])[self.upper[::-1]]

    def start(self, residuals: Array) -> Array:
        padded = self.pad(residuals[None])[:, :, 0]
        squares = (padded**2).T @ (padded != 0) + 1e-300
        variances, vectors = np.linalg.eigh(padded.T @ padded / np.sqrt(squares) / np.sqrt(squares.T))
        matrix = (vectors * np.maximum(variances, 0.05)) @ vectors.T
        return self.internal((matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix))))[self.upper])

    def step_limit(self, x: Array) -> Array:
        return np.full(self.size, max(1.0, np.abs(x).max()))

    def correlate(self, x: Array, first: Blocks, second: Blocks) -> Array:
        return self.matrix(x)[first.when, second.when]

    def printed(self, values: Array, sigmas: Mapping[str, float]) -> Array:
        sd = np.array([sigmas.get(visit, 1.0) for visit in self.blocks.visits])
        return values * sd[self.upper[0]] * sd[self.upper[1]]

    def separated(self, chosen: Array) -> Correlation:
        return _SeparatedGeneral(self.blocks, chosen) if chosen.any() else self

    def at(self, x: Array) -> Whitening:
        return GeneralWhitening(self, x)


class _SeparatedGeneral(General):
    def __init__(self, blocks: Blocks, chosen: Array) -> None:
        super().__init__(blocks)
        self.correlations = PartlyChosen(self.visits, chosen)

    def root(self, x: Array) -> Array:
        return self.correlations.root(x)

    def derivatives(self, x: Array) -> Array:
        return complex_step(self.matrix, x)

    def curvature(self, x: Array, gradient: Array) -> Array:
        changes = [self.derivatives(x + step) - self.derivatives(x - step) for step in 1e-5 * np.eye(self.size)]
        return np.tensordot(changes, gradient, 2) / 2e-5

    def internal(self, values: Array) -> Array:
        root = super().root(super().internal(values))
        return self.correlations.angles(root @ root.T)

    def coordinate_of(self, at: int, value: float) -> float:
        return float(np.arcsin(value))

    def step_limit(self, x: Array) -> Array:
        return np.full(self.size, 0.5)


class GeneralWhitening(Whitening):
    """`root` is Γ's Cholesky factor and `inverse` is T, both (patterns, visits, visits)."""

    def __init__(self, correlation: General, x: Array) -> None:
        self.correlation, self.x = correlation, x.copy()
        self.root = np.linalg.cholesky(np.where(correlation.present, correlation.matrix(x), np.eye(correlation.visits)))
        self.logdet = 2 * correlation.frequency @ np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(1)
        self.inverse = np.linalg.inv(self.root) * correlation.present
        self.by_block = self.inverse[correlation.pattern]

    @cached_property
    def derivatives(self) -> Array:
        return self.correlation.derivatives(self.x)

    def dual(self, vectors: Array) -> Array:
        """T'v, padded."""
        return self._multiply(self.by_block, vectors, True)

    def _multiply(self, matrices: Array, vectors: Array, transpose: bool) -> Array:
        return (matrices.transpose(0, 2, 1) if transpose else matrices) @ self.correlation.pad(vectors)

    def whiten(self, vectors: Array, transpose: bool = False) -> Array:
        return self.correlation.unpad(self._multiply(self.by_block, vectors, transpose))

    def colour(self, vectors: Array, transpose: bool = False) -> Array:
        return self.correlation.unpad(self._multiply(self.root[self.correlation.pattern], vectors, transpose))

    def sensitivity(self, vectors: Array, direction: Array) -> Array:
        by_pattern = self.inverse @ np.tensordot(direction, self.derivatives, 1) @ self.inverse.transpose(0, 2, 1)
        return self.correlation.unpad(self._multiply(by_pattern[self.correlation.pattern], vectors, False))

    def sensitivities(self, vectors: Array, directions: Array) -> Iterable[Array]:
        correlation, visits = self.correlation, self.correlation.visits
        changes = np.tensordot(directions, self.derivatives, 1).transpose(2, 1, 0).reshape(visits, -1)
        dual = self.dual(vectors)
        result = np.empty((len(directions), *vectors.shape))
        for column in range(len(vectors)):
            images = self.by_block @ (dual[:, :, column] @ changes).reshape(correlation.count, visits, -1)
            result[:, column] = images.reshape(-1, len(directions)).take(correlation.slots, 0).T
        return result

    def gradient(self, left: Array, right: Array) -> Array:
        duals = self.dual(left), self.dual(right)
        precision = np.einsum("p,pki,pkj->ij", self.correlation.frequency, self.inverse, self.inverse)
        return np.tensordot(self.derivatives, precision - np.tensordot(duals[0], duals[1], ([0, 2], [0, 2])), 2)
