"""Expected information of a Gaussian model, ½ tr(P dV P dV), and what small-sample tests need besides.

The traces tr(P dV) are exact, and their derivative along a straight line in V is -tr(P dV P dV). Differencing them
serves every pattern of random effects without forming P.
"""

from dataclasses import dataclass

import numpy as np

from mixedglm._codes import positions_within
from mixedglm._types import Array
from mixedglm.engine.gaussian.objective import GaussianPoint, Rows, Solution

_STEP = 1e-4


def expected_information(point: GaussianPoint, changes: list[Array] | None = None) -> Array:
    """For the given changes of each Σ (by default those of its coordinates), R's coordinates, and log σ."""
    traces = _Traces(point, point.changes() if changes is None else changes)
    rates = [traces.along_covariance(term, change) for term, stack in enumerate(traces.changes) for change in stack]
    rates += [traces.along_residual(direction) for direction in np.eye(len(point.coordinates))]
    size = len(rates)
    products = -np.array(rates).reshape(size, size)
    products[traces.split :, traces.split :] += _block_products(point)
    information = np.empty((size + 1, size + 1))
    information[:-1, :-1] = (products + products.T) / 4
    information[-1, :-1] = information[:-1, -1] = traces.here
    information[-1, -1] = 2 * point.dof
    return information


class _Traces:
    def __init__(self, point: GaussianPoint, changes: list[Array]) -> None:
        self.point, self.changes, self.split = point, changes, sum(map(len, changes))
        self.spectra = point.layout.spectra(point.x)
        self.rows = point.whitened[1] if len(point.coordinates) else None
        self.here = self.of(point.gls, self.rows)

    def of(self, gls: Solution, rows: Rows | None, direction: Array | None = None) -> Array:
        """tr(P dV) for each change. With `direction`, `rows` have been whitened further by I - N/2."""
        weights = gls.inverse_root[:, : gls.rank * self.point.objective.reml]
        totals = gls.covariance_gradient(weights)
        parts = [np.tensordot(stack, total, 2) for stack, total in zip(self.changes, totals)]
        if rows is not None:
            moments = gls.row_moments(rows, weights)
            moments = (
                moments
                if direction is None
                else (self._nudged(moments[0], direction), self._nudged(moments[1], direction))
            )
            parts.append(self.point.whitened[0].gradient(*moments))
        return np.concatenate([np.empty(0), *parts])

    def _nudged(self, vectors: Array, direction: Array) -> Array:
        return (
            vectors - self.point.whitened[0].sensitivities(vectors, direction[None])[0] / 2 if len(vectors) else vectors
        )

    def along_covariance(self, term: int, change: Array) -> Array:
        """Σ may be singular, so the change is split into a part that adds variance and one that takes it away."""
        sizes, axes = np.linalg.eigh(change)
        rate = np.zeros(len(self.here))
        for sign in (1, -1):
            if (sign * sizes).max() > 1e-13 * np.abs(sizes).max():
                rate += sign * self._adding(term, axes * np.sqrt(np.maximum(sign * sizes, 0)))
        return rate

    def _adding(self, term: int, root: Array) -> Array:
        gls = self.point.gls
        place = gls.arrangement.places[term]
        blocks = place.collect(gls.factor.precision_blocks()[place.factor])
        step = _STEP / max(np.tensordot(root @ root.T, blocks, 2).max(), 1e-300)
        vectors, scales = self.spectra[term]
        moved = []
        for multiple in (1, 2):
            spectra = list(self.spectra)
            spectra[term] = np.linalg.svd(np.hstack([vectors * scales, np.sqrt(multiple * step) * root]))[:2]
            moved.append(
                self.of(
                    Solution(gls.arrangement, gls.products, gls.arrangement.roots(spectra), gls.subspace), self.rows
                )
            )
        return (4 * moved[0] - moved[1] - 3 * self.here) / (2 * step)

    def along_residual(self, direction: Array) -> Array:
        assert self.rows is not None
        gls, moved = self.point.gls, []
        for step in (_STEP * direction, -_STEP * direction):
            rows = self.rows.transformed(lambda vectors, step=step: self._nudged(vectors, step))  # type: ignore[misc]
            moved.append(
                self.of(Solution(gls.arrangement, rows.cross_products(), gls.factor.roots, gls.subspace), rows, step)
            )
        return (moved[0] - moved[1]) / (2 * _STEP)


def _block_products(point: GaussianPoint) -> Array:
    """tr(N N) for each pair of R's coordinates. N is block diagonal, so one probe serves a position in all blocks."""
    size, correlation = len(point.coordinates), point.objective.residual.correlation
    products, rows = np.zeros((size, size)), point.gls.products.rows
    if not size:
        return products
    position = np.zeros(rows, np.intp) if correlation is None else positions_within(correlation.blocks.codes)
    for at in range(position.max() + 1):
        images = point.whitened[0].sensitivities((position == at)[None].astype(float), np.eye(size))[:, 0]
        products += images @ images.T
    return products


@dataclass
class Sensitivity:
    """The covariance of the conditioned fixed effects, its derivatives, and that of the parameters behind them."""

    covariance: Array
    derivatives: Array
    theta_covariance: Array


def _covariance_derivatives(point: GaussianPoint, changes: list[Array]) -> Array:
    """X'V⁻¹ dV V⁻¹X, between two copies of (X'V⁻¹X)⁻¹, for each change, R's coordinates and log σ."""
    gls, fixed = point.gls, point.gls.fixed
    weights = np.vstack([gls.fixed_covariance, np.zeros(fixed)])
    carried = gls.factor.remainder(gls.combine(weights))
    derivatives = []
    for place, stack in zip(gls.arrangement.places, changes):
        part = carried[place.factor][place.effects]
        flat = part.reshape(-1, part.shape[-1])
        moments = (flat @ flat.T).reshape(len(part), fixed, len(part), fixed)
        derivatives += list(np.einsum("aij,icjd->acd", place.repeat(stack), moments))
    if len(point.coordinates):
        whitening, rows = point.whitened
        residuals = gls.residuals(rows, weights)
        for direction in np.eye(len(point.coordinates)):
            derivatives.append(whitening.sensitivities(residuals, direction[None])[0] @ residuals.T)
    return point.variance * np.array([*derivatives, 2 * gls.fixed_covariance])


def satterthwaite(point: GaussianPoint, theta_covariance: Array) -> Sensitivity:
    """`theta_covariance` is the covariance of the coordinates other than β, from the observed information."""
    covariance = point.variance * point.gls.fixed_covariance
    return Sensitivity(covariance, _covariance_derivatives(point, point.changes()), theta_covariance)


def kenward_roger(point: GaussianPoint) -> tuple[Sensitivity, Array]:
    """The ingredients of the degrees of freedom, and the adjusted covariance, without second derivatives of V."""
    gls, fixed = point.gls, point.gls.fixed
    changes = [structure.tangents(point.x[part]) for structure, part in point.layout.structures]
    information = expected_information(point, changes)
    scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    theta_covariance = (
        np.linalg.pinv(information / scale / scale[:, None], 1e-9, hermitian=True) / scale / scale[:, None]
    )
    # Along the axes of that covariance the double sum over parameters becomes a single one. Scaling V adds nothing.
    variances, axes = np.linalg.eigh((theta_covariance * scale * scale[:, None])[:-1, :-1])
    bounds = np.cumsum([0, *map(len, changes)])
    weights, total = np.eye(fixed + 1, fixed), np.zeros((fixed, fixed))
    for direction in (axes * np.sqrt(np.maximum(variances, 0))).T / scale[:-1]:
        own = [np.tensordot(direction[a:b], stack, 1)[None] for a, b, stack in zip(bounds, bounds[1:], changes)]
        square, across = point.pushed(own, direction[None, bounds[-1] :][: len(point.coordinates)], weights)
        count = len(square) // fixed
        square, across = square.reshape(count, fixed, count, fixed).sum((0, 2)), across.reshape(count, fixed, -1).sum(0)
        total += square - across[:, :-1] @ gls.fixed_covariance @ across[:, :-1].T
    plain = gls.fixed_covariance
    sensitivity = Sensitivity(point.variance * plain, _covariance_derivatives(point, changes), theta_covariance)
    return sensitivity, point.variance * (plain + 2 * plain @ total @ plain)


def conditional_aic(point: GaussianPoint) -> float:
    """Vaida and Blanchard's form, in which the effective number of parameters is the trace of the hat matrix."""
    gls = point.gls
    # tr(H) = p + tr(P ZΣZ'), and the conditional residual sum of squares is the penalised one less the penalty.
    traces = gls.covariance_gradient(gls.inverse_root[:, :-1])
    effective = float(gls.rank)
    for trace, (structure, part) in zip(traces, point.layout.structures):
        effective += np.sum(trace * structure.covariance(point.x[part]))
    squares = point.squares - sum(np.sum(u**2) for u in gls.combine(point.contrast[:, None]))
    deviance = gls.products.rows * np.log(2 * np.pi * point.variance) + gls.products.logdet + squares / point.variance
    return float(deviance + 2 * (effective + point.objective.residual.size))
