"""Many Gaussian fits at once, for responses that share a design with at most one grouping factor.

Only Z'y, X'y and y'y differ between them, so the replicates are one more axis, the last, of every array. A replicate
that does not settle here is left to the ordinary search. Fits that each leave out some rows are batched likewise, and
then every cross-product has that axis.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.gaussian.objective import GaussianObjective
from mixedglm.engine.linalg.blocks import product, row_products, transposed, whitener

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
        self.dof: Any = products.rows - objective.fixed if self.reml else products.rows
        logdet = products.logdet - objective.logdet_basis if self.reml else products.logdet
        self.constant: Any = logdet + self.dof * (np.log(2 * np.pi) + 1)
        self.xx = products.dd[:-1, :-1]
        self.xy = row_products(responses, rows.data[:-1])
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


class _Downdated(_Problem):
    """The objective's own response, where the replicate `owner[i]` lacks the row `i`; -1 is no replicate.

    `own_zz` is (q, q, levels, replicates), `own_zd` likewise, and `own_dd` (replicates, p + 1, p + 1). `is_safe` marks
    the replicates that keep enough of every column, and enough rows, for differences of cross-products to serve.
    """

    def __init__(self, objective: GaussianObjective, owner: Array, count: int) -> None:
        assert objective.rows is not None
        super().__init__(objective, np.asarray(objective.rows.data[-1:]))
        rows, products = objective.whitened(np.empty(0))[1], objective.cross_products(np.empty(0))
        gone = np.flatnonzero(owner >= 0)
        owner, data = owner[gone], np.asarray(rows.data[:, gone])
        self.own_dd = products.dd - np.array([part @ part.T for part in (data[:, owner == b] for b in range(count))])
        self.own_dof = self.dof - np.bincount(owner, minlength=count)
        self.own_zz, self.own_zd = np.zeros((1, 1, 1, count)), np.zeros((1, len(data), 1, count))
        self.is_safe = _keeps_rank(self.own_dd, products.dd)
        if objective.layout.structures:
            z, term = rows.random.columns(0)[:, gone], rows.random.terms[0]
            cells, size = term.codes[gone] * count + owner, term.levels * count

            def lost(columns: Array) -> Array:
                sums = [[np.bincount(cells, first * second, size) for second in columns] for first in z]
                return np.reshape(sums, (len(z), len(columns), term.levels, count))

            self.own_zz, self.own_zd = self.zz - lost(z), products.zd[0][..., None] - lost(data)
            left = np.bincount(term.codes)[:, None] - np.bincount(cells, minlength=size).reshape(-1, count)
            self.is_safe &= _keeps_rank(self.own_zz.sum(2).T, self.zz.sum((2, 3)))
            self.is_safe &= ((left > 0).sum(0) > 2) & (np.maximum(left - len(z), 0).sum(0) > objective.fixed)

    def evaluate(self, theta: Array, which: Array) -> tuple[Array, Array, Array, Array]:
        """`which` counts among the safe replicates. The values leave out a constant."""
        own, which = copy.copy(self), np.flatnonzero(self.is_safe)[which]
        zd, dd = self.own_zd[..., which], self.own_dd[which]
        own.zz, own.zx, own.zy = self.own_zz[..., which], zd[:, :-1], zd[:, -1:]
        own.xx, own.xy, own.yy = dd[:, :-1, :-1], dd[:, :-1, -1], dd[:, -1, -1]
        own.dof, own.constant = self.own_dof[which], 0.0
        return _Problem.evaluate(own, theta, np.arange(len(which)))

    def fixed_covariances(self, theta: Array) -> Array:
        """(X'V⁻¹X)⁻¹ of each safe replicate."""
        root = np.einsum("ba,aij->ijb", theta, self.units)[:, :, None]
        inverse_root = whitener(product(product(root, self.own_zz[..., self.is_safe]), root))[0]
        sx = product(product(inverse_root, root), self.own_zd[:, :-1, :, self.is_safe])
        return np.linalg.inv(self.own_dd[self.is_safe, :-1, :-1] - _gram(sx, sx))


def _keeps_rank(parts: Array, whole: Array) -> Array:
    """Whether each of the (replicates, k, k) `parts` has a fair share of `whole` in every direction."""
    sizes, axes = np.linalg.eigh(whole)
    root = axes / np.sqrt(np.maximum(sizes, 1e-8 * sizes[-1]))
    return np.linalg.eigvalsh(root.T @ parts @ root)[:, 0] > 1e-3


def _gram(left: Array, right: Array) -> Array:
    """left'right over effects and levels, as (replicates, columns of left, columns of right)."""
    return np.einsum("ialb,iclb->bac", left, right)


def fit_batch(objective: GaussianObjective, responses: Array, start: Array) -> Batch:
    """Fit each row of `responses`, which are measured like the last row of the objective's data."""
    return _fit(objective, _Problem(objective, responses), len(responses), start)


def _fit(objective: GaussianObjective, problem: _Problem, count: int, start: Array) -> Batch:
    layout = objective.layout
    with np.errstate(all="ignore"):
        theta, value, converged = _descend(problem, np.tile(start, (count, 1)), np.arange(count))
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


def fit_without(objective: GaussianObjective, owner: Array, count: int, start: Array) -> dict[int, tuple[Array, Array]]:
    """Fit without the rows whose `owner` is 0, then 1, and so on up to `count`.

    Each fit that finds a clear optimum has its coordinates and the covariance of its β.
    """
    problem = _Downdated(objective, owner, count)
    safe = np.flatnonzero(problem.is_safe)
    if not len(safe):
        return {}
    batch = _fit(objective, problem, len(safe), start)
    theta = batch.x[:, objective.layout.random]
    curvature = problem.evaluate(theta, np.arange(len(safe)))[2]
    is_clear = batch.converged & np.all(np.linalg.eigvalsh(np.nan_to_num(curvature)) > 1e-4, axis=1)
    covariances = problem.fixed_covariances(theta) * np.exp(2 * batch.x[:, -1, None, None])
    return {int(safe[at]): (batch.x[at], covariances[at]) for at in np.flatnonzero(is_clear)}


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
