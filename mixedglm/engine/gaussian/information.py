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


def expected_information(point: GaussianPoint, stacks: list[Array] | None = None) -> Array:
    """For each term's (count, q, q) stack of dΣ, by default in its coordinates; R's coordinates; and log σ."""
    traces = _Traces(point, point.term_derivatives() if stacks is None else stacks)
    rates = [
        traces.along_covariance(term, derivative) for term, stack in enumerate(traces.stacks) for derivative in stack
    ]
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
    """tr(P dV) for each dV, `here` at the point, and its derivatives along each dV. Under ML, P is V⁻¹."""

    def __init__(self, point: GaussianPoint, stacks: list[Array]) -> None:
        self.point, self.stacks = point, stacks
        self.split = sum(map(len, stacks))
        self.spectra = point.layout.spectra(point.x)
        self.rows = point.whitened[1] if len(point.coordinates) else None
        self.here = self.of(point.gls, self.rows)

    def of(self, gls: Solution, rows: Rows | None, direction: Array | None = None) -> Array:
        """tr(P dV) for each dV. With `direction`, `rows` have been whitened further by I - N/2."""
        weights = gls.inverse_root[:, : gls.rank if self.point.objective.reml else 0]
        totals = gls.covariance_gradient(weights)
        parts = [np.tensordot(stack, total, 2) for stack, total in zip(self.stacks, totals)]
        if rows is not None:
            left, right = gls.row_moments(rows, weights)
            if direction is not None:
                left, right = self._rewhitened(left, direction), self._rewhitened(right, direction)
            parts.append(self.point.whitened[0].gradient(left, right))
        return np.concatenate([np.empty(0), *parts])

    def _rewhitened(self, vectors: Array, direction: Array) -> Array:
        """(I - N/2) v, which whitens for R + dR to first order."""
        if not len(vectors):
            return vectors
        return vectors - self.point.whitened[0].sensitivities(vectors, direction[None])[0] / 2

    def along_covariance(self, term: int, derivative: Array) -> Array:
        """Σ may be singular, so dΣ is split into a part that adds variance and one that takes it away."""
        sizes, axes = np.linalg.eigh(derivative)
        rate = np.zeros(len(self.here))
        for sign in (1, -1):
            if (sign * sizes).max() > 1e-13 * np.abs(sizes).max():
                rate += sign * self._adding(term, axes * np.sqrt(np.maximum(sign * sizes, 0)))
        return rate

    def _adding(self, term: int, root: Array) -> Array:
        """Along dΣ = root @ root.T, by a one-sided difference of second order."""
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
        gls = self.point.gls
        moved = []
        for step in (_STEP * direction, -_STEP * direction):
            rows = self.rows.transformed(lambda vectors, step=step: self._rewhitened(vectors, step))  # type: ignore[misc]
            solution = Solution(gls.arrangement, rows.cross_products(), gls.factor.roots, gls.subspace)
            moved.append(self.of(solution, rows, step))
        return (moved[0] - moved[1]) / (2 * _STEP)


def _block_products(point: GaussianPoint) -> Array:
    """tr(N N) for each pair of R's coordinates. N is block diagonal, so one probe serves a position in all blocks."""
    size = len(point.coordinates)
    correlation = point.objective.residual.correlation
    rows = point.gls.products.rows
    products = np.zeros((size, size))
    if not size:
        return products
    position = np.zeros(rows, np.intp) if correlation is None else positions_within(correlation.blocks.codes)
    for at in range(position.max() + 1):
        images = point.whitened[0].sensitivities((position == at)[None].astype(float), np.eye(size))[:, 0]
        products += images @ images.T
    return products


@dataclass
class Sensitivity:
    """Φ of the conditioned fixed effects, as (p, p); its derivatives in θ, as (θ, p, p); and Ψ, the covariance of θ."""

    covariance: Array
    derivatives: Array
    theta_covariance: Array


def _covariance_derivatives(point: GaussianPoint, stacks: list[Array]) -> Array:
    """Φ X'V⁻¹ dV V⁻¹X Φ, as (θ, p, p), for each dΣ of `stacks`, R's coordinates and log σ."""
    gls, fixed = point.gls, point.gls.fixed
    weights = np.vstack([gls.fixed_covariance, np.zeros(fixed)])
    scores = gls.factor.remainder(gls.combine(weights))
    derivatives = []
    for place, stack in zip(gls.arrangement.places, stacks):
        part = scores[place.factor][place.effects]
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
    return Sensitivity(covariance, _covariance_derivatives(point, point.term_derivatives()), theta_covariance)


def kenward_roger(point: GaussianPoint) -> tuple[Sensitivity, Array]:
    """The ingredients of the degrees of freedom, and the adjusted covariance, without second derivatives of V."""
    gls, fixed = point.gls, point.gls.fixed
    stacks = [structure.tangents(point.x[part]) for structure, part in point.layout.structures]
    information = expected_information(point, stacks)
    scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    theta_covariance = (
        np.linalg.pinv(information / scale / scale[:, None], 1e-9, hermitian=True) / scale / scale[:, None]
    )
    # Along the axes of that covariance the double sum over parameters becomes a single one. Scaling V adds nothing.
    variances, axes = np.linalg.eigh((theta_covariance * scale * scale[:, None])[:-1, :-1])
    bounds = np.cumsum([0, *map(len, stacks)])
    weights = np.eye(fixed + 1, fixed)
    total = np.zeros((fixed, fixed))
    for direction in (axes * np.sqrt(np.maximum(variances, 0))).T / scale[:-1]:
        of_terms = [np.tensordot(direction[a:b], stack, 1)[None] for a, b, stack in zip(bounds, bounds[1:], stacks)]
        of_residual = direction[None, bounds[-1] :] if len(point.coordinates) else np.empty((0, 0))
        square, across = point.derivative_products(of_terms, of_residual, weights)
        count = len(square) // fixed
        square = square.reshape(count, fixed, count, fixed).sum((0, 2))
        across = across.reshape(count, fixed, -1).sum(0)
        total += square - across[:, :-1] @ gls.fixed_covariance @ across[:, :-1].T
    plain = gls.fixed_covariance
    sensitivity = Sensitivity(point.variance * plain, _covariance_derivatives(point, stacks), theta_covariance)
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
