"""Many Gaussian fits at once, for responses that share a design with at most one grouping factor.

Only Z'y, X'y and y'y differ between them, so the replicates are one more axis, the last, of every array. A replicate
that does not settle here is left to the ordinary search.
"""

from dataclasses import dataclass

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.gaussian.objective import GaussianObjective
from mixedglm.engine.linalg.blocks import product, transposed, whitener

_ITERATIONS = 40


def batch_size(objective: GaussianObjective) -> int:
    """How many replicates to fit together; zero where the model has no batched form."""
    pattern, layout = objective.arrangement.pattern, objective.layout
    if len(pattern.levels) > 1 or objective.residual.size > 1 or not all(s.is_linear for s, _ in layout.structures):
        return 0
    assert objective.products is not None
    width = sum(q * size for q, size in zip(pattern.effects, pattern.levels)) * layout.size
    return int(np.clip(2**19 // max(width, objective.products.rows), 0, 250))


@dataclass
class Batch:
    """For each replicate: all coordinates, the negative log-likelihood, and whether it converged."""

    x: Array
    value: Array
    converged: Array


class _Problem:
    """The cross-products. `zz`, `zx` and `zy` are (q, columns, levels, replicates), with 1 for an axis they share."""

    def __init__(self, objective: GaussianObjective, responses: Array) -> None:
        whitening, rows = objective.whitened(np.empty(0))
        products = objective.cross_products(np.empty(0))
        layout = objective.layout
        responses = whitening.whiten(responses)
        self.reml = objective.reml
        self.dof = products.rows - objective.fixed if self.reml else products.rows
        logdet = products.logdet - objective.logdet_basis if self.reml else products.logdet
        self.constant = logdet + self.dof * (np.log(2 * np.pi) + 1)
        self.xx = products.dd[:-1, :-1]
        self.xy = responses @ rows.data[:-1].T
        self.yy = np.sum(responses**2, axis=1)
        self.zz = np.zeros((1, 1, 1, 1))
        self.zx = np.zeros((1, objective.fixed, 1, 1))
        self.zy = np.zeros((1, 1, 1, len(responses)))
        if layout.structures:
            self.zz = products.zz[0, 0][..., None]
            self.zx = products.zd[0][:, :-1, :, None]
            self.zy = np.ascontiguousarray(rows.random.sums({"mean": responses})[0].transpose(0, 2, 1)[:, None])
        # The derivative of the symmetric Λ in each coordinate, in which it is linear.
        self.units = np.zeros((layout.size, *self.zz.shape[:2]))
        for (structure, part), place in zip(layout.structures, objective.arrangement.places):
            self.units[part, place.effects, place.effects] = structure.tangents(np.zeros(structure.size))
        self.units = self.units[layout.random]

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array, Array, Array]:
        """The value, gradient, curvature and (β, log σ) of the replicates `which`, each along the first axis."""
        root = np.einsum("ba,aij->ijb", theta, self.units)[:, :, None]
        half = product(root, self.zz)
        inverse_root, logdets = whitener(product(half, root))
        scaled = product(inverse_root, root)
        zy = self.zy[..., which]
        # L⁻¹Λ'Z' times X, y and Z, where M = LL'.
        sx, sy, sz = product(scaled, self.zx), product(scaled, zy), product(inverse_root, half)
        information = self.xx - _gram(sx, sx)
        right = self.xy[which] - _gram(sx, sy)[..., 0]
        covariance = np.linalg.inv(information)
        beta = np.einsum("bij,bj->bi", covariance, right)
        variance = (self.yy[which] - np.einsum("iclb,iclb->b", sy, sy) - np.sum(beta * right, axis=1)) / self.dof
        logdet = logdets.sum(0)
        if self.reml:
            logdet += np.linalg.slogdet(information)[1]
        value = (logdet + self.dof * np.log(variance) + self.constant) / 2

        # Z'V⁻¹ times Z, X and y - Xβ. `slope` is 2G.
        precision = self.zz - product(transposed(sz), sz)
        ex = self.zx - product(transposed(sz), sx)
        e = zy - product(transposed(sz), sy) - np.einsum("iclb,bc->ilb", ex, beta)[:, None]
        slope = precision.sum(2).transpose(2, 0, 1) - _gram(transposed(e), transposed(e)) / variance[:, None, None]
        if self.reml:
            stacked = ex.transpose(3, 0, 2, 1)
            flat = (*slope.shape[:2], -1)
            slope -= (stacked @ covariance[:, None]).reshape(flat) @ stacked.reshape(flat).swapaxes(1, 2)
        derivatives = np.einsum("aij,jkb->aikb", self.units, root[:, :, 0])
        derivatives = derivatives + derivatives.swapaxes(1, 2)
        gradient = np.einsum("aijb,bij->ba", derivatives, slope) / 2

        # The average information, with β and σ profiled out, from v = dΣ e.
        v = np.einsum("aijb,jlb->ialb", derivatives, e[:, 0])
        across, along = _gram(v, ex), _gram(v, e)
        square = _gram(v, product(precision, v)) - across @ covariance @ across.swapaxes(1, 2)
        square -= along * along.swapaxes(1, 2) / (self.dof * variance)[:, None, None]
        from_structure = np.tensordot(slope, np.einsum("aik,cjk->ijac", self.units, self.units), 2)
        curvature = square / (2 * variance[:, None, None]) + from_structure
        return value, gradient, curvature, np.column_stack([beta, np.log(variance) / 2])


def _gram(left: Array, right: Array) -> Array:
    """left'right over effects and levels, as (replicates, columns of left, columns of right)."""
    return np.einsum("ialb,iclb->bac", left, right)


def fit_batch(objective: GaussianObjective, responses: Array, start: Array) -> Batch:
    """Fit each row of `responses`, which are measured like the last row of the objective's data."""
    problem = _Problem(objective, responses)
    layout = objective.layout
    with np.errstate(all="ignore"):
        theta, value, converged = _descend(problem, np.tile(start, (len(responses), 1)), np.arange(len(responses)))
        theta, on_boundary = _snap(problem, theta)
        # A boundary is where second optima hide, so those replicates get another start, far from it.
        again = np.flatnonzero(on_boundary)
        if again.size:
            wide = 4 * np.maximum(np.abs(start).max(), 0.3) * np.einsum("aii->a", problem.units).clip(0, 1)
            other, lower, settled = _descend(problem, np.tile(wide, (len(again), 1)), again)
            better = settled & (lower < value[again] - 1e-6)
            theta[again[better]] = _snap(problem, other[better])[0]
        value, _, _, profiled = problem.evaluate(theta, np.arange(len(theta)))
    x = np.empty((len(theta), layout.size))
    x[:, : objective.fixed] = profiled[:, :-1]
    x[:, layout.random] = theta
    x[:, -1] = profiled[:, -1]
    return Batch(x, value, converged & np.isfinite(value))


def _descend(problem: _Problem, theta: Array, which: Array) -> tuple[Array, Array, Array]:
    """Newton steps, shortened for each replicate until they gain."""
    value, gradient, curvature, _ = problem.evaluate(theta, which)
    converged = np.full(len(theta), not theta.shape[1])
    length = np.ones(len(theta))
    active = np.flatnonzero(np.isfinite(value) & ~converged)
    for _ in range(_ITERATIONS):
        if not len(active):
            break
        sizes, axes = np.linalg.eigh(curvature[active])
        step = -np.einsum("bij,bj->bi", axes, np.einsum("bi,bij->bj", gradient[active], axes) / (np.abs(sizes) + 1e-12))
        done = -np.sum(step * gradient[active], axis=1) < 1e-10
        converged[active[done]] = sizes[done, 0] > -1e-6
        active, step = active[~done], step[~done]
        if not len(active):
            break
        limit = np.maximum(2 * np.abs(theta[active]).max(1), 0.5)
        trial = theta[active] + step * (length[active] * np.minimum(1, limit / np.abs(step).max(1)))[:, None]
        new = problem.evaluate(trial, which[active])
        gained = new[0] <= value[active] + 1e-12
        length[active] = np.where(gained, np.minimum(2 * length[active], 1), length[active] / 3)
        for current, found in zip((theta, value, gradient, curvature), (trial, *new)):
            current[active[gained]] = found[gained]
    return theta, value, converged


def _snap(problem: _Problem, theta: Array) -> tuple[Array, Array]:
    """Set to zero the scales that Newton's method has all but removed."""
    scales, axes = np.linalg.eigh(np.einsum("ba,aij->bij", theta, problem.units))
    vanished = np.abs(scales) < 1e-4 / np.sqrt(np.einsum("iilb->", problem.zz) / problem.zz.shape[2] + 1e-300)
    root = (axes * np.where(vanished, 0, scales)[:, None]) @ axes.swapaxes(1, 2)
    snapped = np.einsum("bij,aij->ba", root, problem.units) / np.einsum("aij,aij->a", problem.units, problem.units)
    return np.where(vanished.any(1)[:, None], snapped, theta), vanished.any(1) & bool(theta.shape[1])
