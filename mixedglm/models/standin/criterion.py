"""What a fit maximises: the likelihood or the restricted one, less any of statsmodels' penalties."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from mixedglm._types import Array
from mixedglm.models.standin.likelihood import Evaluation


@dataclass(frozen=True)
class Criterion:
    """`fe_pen` is a penalty on β, and `cov_pen` one on cov_re over the scale."""

    reml: bool
    fe_pen: Any = None
    cov_pen: Any = None

    @property
    def is_penalised(self) -> bool:
        return self.fe_pen is not None or self.cov_pen is not None

    def value(self, point: Evaluation, beta: Array, cov_re: Array) -> float:
        value = point.loglike(beta, self.reml)
        if self.fe_pen is not None:
            value -= float(np.sum(self.fe_pen.func(beta)))
        if self.cov_pen is not None and cov_re.size:
            value -= float(self.cov_pen.func(cov_re, _inverse(cov_re)))
        return value

    def fixed_score(self, point: Evaluation, beta: Array) -> Array:
        return point.fixed_score(beta, self.reml) - (0.0 if self.fe_pen is None else self.fe_pen.deriv(beta))

    def variance_score(self, point: Evaluation, beta: Array, cov_re: Array) -> Array:
        score = point.variance_score(beta, self.reml)
        if self.cov_pen is not None and cov_re.size:
            score[: len(cov_re) * (len(cov_re) + 1) // 2] -= self.cov_pen.deriv(cov_re, _inverse(cov_re))
        return score

    def best_fixed(self, point: Evaluation, free: Array, held: Array) -> Array:
        """The best β among those that equal `held` wherever `free` is false."""
        if free.all() and self.fe_pen is None:
            return point.fe_params
        root, beta = point.precision_root, np.where(free, point.fe_params, held)
        axes, upper = np.linalg.qr(root[:, free])
        # A unit step along these directions is one standard error, so that the search needs no scaling.
        directions = np.eye(len(beta))[:, free] @ np.linalg.inv(upper)
        beta += directions @ (axes.T @ (root @ (point.fe_params - beta)))
        if self.fe_pen is None or not free.any():
            return beta
        directions *= np.sqrt(point.scale(beta, self.reml))

        def loss(step: Array) -> tuple[float, Array]:
            moved = beta + directions @ step
            return -self.value(point, moved, np.empty((0, 0))), -self.fixed_score(point, moved) @ directions

        step = optimize.minimize(loss, np.zeros(free.sum()), jac=True, method="BFGS", options={"gtol": 1e-8}).x
        return beta + directions @ step


def _inverse(matrix: Array) -> Array:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix)


def lasso(root: Array, best: Array, alpha: Array, tolerance: float, maxit: int) -> tuple[Array, bool]:
    """The β that minimises |root (β - best)|² + Σ alpha |β|, by coordinate descent, and whether that converged."""
    precision, beta = root.T @ root, best.copy()
    for _ in range(maxit):
        before = beta.copy()
        for at, row in enumerate(precision):
            alone = beta[at] + row @ (best - beta) / row[at]
            beta[at] = np.sign(alone) * max(abs(alone) - alpha[at] / (2 * row[at]), 0.0) + 0.0
        # Descent is slow among correlated columns, but it soon finds the signs, and they give the exact solution.
        active, exact = beta != 0, np.zeros(len(beta))
        pull = (precision @ best - alpha * np.sign(beta) / 2)[active]
        exact[active] = np.linalg.solve(precision[np.ix_(active, active)], pull)
        same_signs = (np.sign(exact) == np.sign(beta)) | (alpha == 0)
        if same_signs.all() and np.all((2 * np.abs(precision @ (best - exact)) <= alpha)[~active]):
            return exact, True
        if np.abs(beta - before).max(initial=0) < tolerance:
            return beta, True
    return beta, False
