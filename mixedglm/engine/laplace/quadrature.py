"""Adaptive Gauss-Hermite quadrature over one grouping factor, with its exact gradient.

A level's nodes are u + L'⁻¹z, with u its mode and M = LL'. The gradient follows the nodes as they move, so it has the
Laplace gradient's form, with a matrix Ω in the place of M⁻¹. The rule depends on which root of Σ defines u; the
symmetric one makes it a smooth function of Σ.
"""

from functools import cached_property, reduce

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from mixedglm._types import Array
from mixedglm.engine.laplace.mode import Mode
from mixedglm.engine.laplace.objective import Laplace, LaplacePoint
from mixedglm.engine.linalg.blocks import congruence, premultiply, product, transposed, whitener
from mixedglm.engine.linalg.system import Root, Vectors
from mixedglm.families.predictors import Derivatives, key

_CHUNK = 2**16
# The gradient in Σ divides by the scales, and here their cancellation is not exact.
_SMALLEST_SCALE = 1e-6


class Quadrature(Laplace):
    """`nodes` is z, as (q, nodes), and `log_weights` is log w + z'z / 2, as (nodes,)."""

    def __init__(self, plain: Laplace, nodes: int) -> None:
        super().__init__(plain.layout, plain.observation, plain.linear, plain.random)
        effects = plain.random.pattern.effects[0]
        points, weights = hermegauss(nodes)
        self.nodes = np.array([axis.ravel() for axis in np.meshgrid(*[points] * effects, indexing="ij")])
        self.log_weights = reduce(np.add.outer, [np.log(weights / weights.sum()) + points**2 / 2] * effects).ravel()

    def roots(self, x: Array) -> list[Root]:
        return [Root(root.vectors, np.maximum(root.scales, _SMALLEST_SCALE)) for root in super().roots(x)]

    def evaluate(self, x: Array, slack: float = 0.0) -> "QuadraturePoint":
        # The nodes are spaced by the curvature, so the last Newton step is taken rather than allowed for.
        near = self.mode(x, 0.0)
        mode = Mode(self.observation, self.random, near.fixed, near.roots, near.target)
        mode.linearise()
        mode.slack = 0.0
        return QuadraturePoint(self, x, mode)


class QuadraturePoint(LaplacePoint):
    """`symmetric` is the symmetric Λ, and under it `centre` is u, as (q, 1, levels), and `node_root` L'⁻¹.

    `means` holds each of the `_node_sums` over their total, which is its expectation given the data.
    """

    objective: Quadrature

    def _integral(self) -> float:
        mode = self.mode
        root = mode.roots[0]
        self.symmetric = root.matrix @ root.vectors.T
        self.centre = premultiply(root.vectors, mode.target[0])
        inverse_root, logdets = whitener(congruence(self.symmetric, mode.factor.gram[0, 0], self.symmetric))
        self.node_root = transposed(inverse_root)
        peak = self.random.cells[0, 0].sum(mode.rows) - np.sum(mode.u[0][:, 0] ** 2, axis=0) / 2
        step = max(_CHUNK // self.random.rows, 1)
        sums = self._node_sums(slice(0, step), peak)
        for start in range(step, len(self.objective.log_weights), step):
            for name, value in self._node_sums(slice(start, start + step), peak).items():
                sums[name] += value
        total = sums.pop("total")
        by_row = self.random.cells[0, 0].expand(total)
        self.means = {}
        for name, value in sums.items():
            is_predictor = name in mode.fixed
            self.means[name] = value / (by_row if is_predictor else total)
        return float(np.sum(peak + np.log(total) - logdets / 2))

    @np.errstate(all="ignore")
    def _node_sums(self, part: slice, peak: Array) -> dict[str, Array]:
        """Sums over some nodes, weighted by the integrand over exp(`peak`), of all that the gradient averages.

        They are of one, as (levels,); of the gradient of h, as (q, 1, levels); of z times it and of Z's times u, as (q,
        q, levels); and of each predictor's s, as (rows,).
        """
        random = self.random
        cells = random.cells[0, 0]
        nodes = self.objective.nodes[:, part]
        u = self.centre + nodes.T @ self.node_root
        predictors = dict(self.mode.fixed)
        for predictor, shift in random.times([premultiply(self.symmetric, u)]).items():
            predictors[predictor] = shift + predictors[predictor]
        stages = self.objective.observation.kernel(predictors, random.predictors)
        logs = cells.sum(next(stages)[()]) - np.sum(u * u, axis=0) / 2
        weights = np.exp(logs - peak + self.objective.log_weights[part, None])
        derivatives = next(stages)
        if any(key(predictor) not in derivatives for predictor in predictors):
            derivatives |= next(stages)
        jet = {predictor: derivatives[key(predictor)] for predictor in predictors}
        if not np.all(weights > 0):
            # A node far out may leave the link's domain or overflow. It has no weight.
            weights = np.nan_to_num(weights, nan=0.0, posinf=np.inf)
            jet = {predictor: np.where(cells.expand(weights) > 0, jet[predictor], 0) for predictor in predictors}
        by_row = cells.expand(weights)
        scores = random.sums({predictor: jet[predictor] for predictor in random.predictors})[0] * weights
        gradients = premultiply(self.symmetric, scores) - u * weights
        return {
            "total": weights.sum(0),
            "gradient": gradients.sum(1, keepdims=True),
            "gradient by node": nodes @ gradients,
            "score by effect": product(scores, transposed(u)),
            **{predictor: np.einsum("kn,kn->n", by_row, jet[predictor]) for predictor in predictors},
        }

    @cached_property
    def _omega(self) -> Array:
        """Ω, as (q, q, levels): M⁻¹, and what the nodes add as L stretches them."""
        moments = product(transposed(self.means["gradient by node"]), self.node_root)
        identity = np.eye(len(moments))[:, :, None]
        is_lower = np.tri(len(moments), dtype=bool)[:, :, None]
        middle = identity + np.where(is_lower, moments, transposed(moments))
        return product(product(self.node_root, middle), transposed(self.node_root))

    @cached_property
    def _half_variances(self) -> Derivatives:
        return self.random.leverage({(0, 0): congruence(self.symmetric, self._omega / 2, self.symmetric)})

    @cached_property
    def _adjoint(self) -> Vectors:
        factor, vectors = self.mode.factor, self.mode.roots[0].vectors
        return factor.solve([factor.scale(self._logdet_sums)[0] + premultiply(vectors.T, self.means["gradient"])])

    def _conditional_score(self, predictor: str) -> Array:
        return self.means[predictor] + self.normaliser.get(key(predictor), 0.0)

    def level_scores(self) -> list[Array]:
        """The derivative in the symmetric Λ, then in Σ by solving dΣ = Λ dΛ + dΛ Λ along the eigenvectors."""
        factor, root = self.mode.factor, self.mode.roots[0]
        rest = self._logdet_sums[0] - factor.multiply(factor.effects(self._adjoint))[0]
        in_root = (
            self.means["score by effect"]
            - product(factor.gram[0, 0], premultiply(self.symmetric, self._omega))
            + self.mode.scores[0] * transposed(premultiply(root.vectors, self._adjoint[0]))
            + rest * transposed(self.centre)
        )
        rotated = congruence(root.vectors.T, (in_root + transposed(in_root)) / 2, root.vectors.T)
        return [congruence(root.vectors, rotated / np.add.outer(root.scales, root.scales)[:, :, None], root.vectors)]

    @cached_property
    def covariance_gradients(self) -> list[Array]:
        total = -self.level_scores()[0].sum(-1)
        return [place.collect(total) for place in self.random.arrangement.places]
