"""What each row, and each independent cluster, adds to the Gaussian likelihood."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mixedglm._codes import positions_within
from mixedglm._types import Array
from mixedglm.engine.gaussian.objective import GaussianPoint


def _diagonal(point: GaussianPoint, operator: Callable[[Array], Array]) -> Array:
    """Of a matrix that mixes only rows of one residual block, so that one probe serves a row of every block."""
    correlation, rows = point.objective.residual.correlation, point.gls.products.rows
    position = positions_within(correlation.blocks.codes) if correlation else np.zeros(rows, np.intp)
    count, step, total = int(position.max()) + 1, max(2**21 // rows, 1), np.zeros(rows)
    for start in range(0, count, step):
        probes = 1.0 * (position == np.arange(start, min(start + step, count))[:, None])
        total += np.sum(probes * operator(probes), axis=0)
    return total


class RowParts:
    """With `covariance` that of β, in units of σ².

    `solved` is V⁻¹X, as (p, rows). `errors` is V⁻¹(y - Xβ), and `precision` the diagonal of V⁻¹, each as (rows,).
    """

    def __init__(self, point: GaussianPoint, covariance: Array) -> None:
        self.point, self.covariance = point, covariance
        self.whitening, rows = point.whitened
        weights = np.column_stack([np.eye(len(point.contrast))[:, :-1], point.contrast])
        left, right = point.gls.row_moments(rows, weights)
        effects = len(left) - len(weights)
        self._left, self._right, self._whitened = left[:effects], right[:effects], left[effects:-1]
        solved = self._transposed(left[effects:])
        self.solved, self.errors = solved[:-1], solved[-1]
        own = _diagonal(point, lambda probes: self._transposed(self.whitening.whiten(probes)))
        self.precision = own - np.sum(self._transposed(self._left) * self._transposed(self._right), axis=0)

    def _transposed(self, vectors: Array) -> Array:
        """T'v."""
        inner, scale = self.whitening.inner, self.whitening.scale
        vectors = inner.whiten(vectors, transpose=True) if inner and len(vectors) else vectors
        return vectors if scale is None else vectors * scale

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix, which is T⁻¹ left' right T."""
        left = np.vstack([self._left, self.covariance @ self._whitened])
        right = np.vstack([self._right, self._whitened])
        inner, scale = self.whitening.inner, self.whitening.scale
        left = inner.colour(left) if inner and len(left) else left
        return np.sum((left if scale is None else left / scale) * self._transposed(right), axis=0)

    def predictive(self) -> Array:
        """The criterion less that without each row, at the best β for each, and up to a constant."""
        projected = self.precision - np.sum(self.covariance @ self.solved * self.solved, axis=0)
        variance = self.point.variance
        # A row that alone determines a coefficient says nothing of the variances.
        projected = np.where(projected > 1e-9 * self.precision, projected, np.nan)
        determinant = projected if self.point.objective.reml else self.precision
        return (np.log(determinant / variance) - self.errors**2 / (projected * variance)) / 2


def variance_scores(point: GaussianPoint, clusters: Array) -> Array:
    """Each independent cluster's share of -∇f, as (coordinates, clusters). That of β is left at zero."""
    gls, layout, size = point.gls, point.layout, int(clusters.max()) + 1
    whitening, rows = point.whitened
    gradients = np.zeros((layout.size, size))
    if layout.structures:
        scores = gls.factor.remainder(gls.combine(point.weights))
        by_level = [b - np.einsum("icl,jcl->ijl", e, e) for b, e in zip(gls.factor.precision_blocks(), scores)]
        for (structure, part), place, term in zip(layout.structures, gls.arrangement.places, rows.random.terms):
            cluster_of_level = np.zeros(term.levels, np.intp)
            cluster_of_level[term.codes] = clusters
            shares = np.tensordot(structure.derivatives(point.x[part]), place.collect(by_level[place.factor]), 2) / 2
            gradients[part] = [np.bincount(cluster_of_level, share, size) for share in shares]
    left, right = gls.row_moments(rows, point.weights)
    for at, direction in enumerate(np.eye(len(point.coordinates)), point.objective.residual_part.start):

        def rate(vectors: Array, direction: Array = direction) -> Array:
            return whitening.sensitivities(vectors, direction[None])[0]

        gradients[at] = np.bincount(clusters, _diagonal(point, rate) - np.sum(left * rate(right), axis=0)) / 2
    residuals = right[-point.weights.shape[1] :]
    # Under REML the columns of X are among these, and their products take the coefficients' share of the rows.
    gradients[-1] = np.bincount(clusters, 1 - np.sum(point.weights.T @ rows.data * residuals, axis=0))
    return -gradients


def score_rates(point: GaussianPoint) -> Array:
    """σ² times the derivative of the score of β, X'V⁻¹(y - Xβ) / σ², as (p, other coordinates)."""
    directions = np.eye(len(point.coordinates))
    across = point.derivative_products(point.term_derivatives(), directions, point.contrast[:, None])[1]
    return np.column_stack([-across[:, :-1].T, 2 * point.beta_slope])
