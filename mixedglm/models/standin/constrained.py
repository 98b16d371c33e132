"""The search for what `LMM` has no words for: held ratios of variances, held Cholesky entries, and penalties.

It runs over the Cholesky factor of cov_re and the roots of vcomp, so every point is a valid covariance. Entries of
cov_re itself are held by an augmented Lagrangian.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from statsmodels.regression.mixed_linear_model import MixedLMParams

from mixedglm._progress import count_evaluation
from mixedglm._types import Array
from mixedglm.models.standin.criterion import Criterion
from mixedglm.models.standin.grouped import GroupedData
from mixedglm.models.standin.likelihood import Evaluation, ScaledLikelihood
from mixedglm.models.standin.parameters import Holds, cholesky, parameters, root_score


class Estimate(NamedTuple):
    params: MixedLMParams
    converged: bool
    iterations: int


def maximize(
    data: GroupedData,
    likelihood: ScaledLikelihood,
    criterion: Criterion,
    holds: Holds,
    start: MixedLMParams,
    maxiter: int,
) -> Estimate:
    """The better of the optima from `start` and from effects about as large as the residuals."""
    search = _Search(data, likelihood, criterion, holds)
    roots = np.append(cholesky(start.cov_re)[search.entries], np.sqrt(start.vcomp)) / search.units
    roots[search.is_diagonal] = np.maximum(roots[search.is_diagonal], 0.05)
    starts = [roots] + [1.0 * search.is_diagonal] * (holds.variance is None and maxiter > 0)
    with np.errstate(all="ignore"):
        found = [search.run(x[search.free] ** (1 / search.powers), maxiter) for x in starts]
    return max(found, key=lambda pair: (pair[0].converged, pair[1]))[0]


@dataclass
class _Constraints:
    """Entries `at` of cov_re's lower triangle must equal `values`. A miss is measured in `sizes`."""

    at: Array
    values: Array
    sizes: Array
    multipliers: Array
    weight: float


class _Search:
    """`x ** powers` holds the free roots, in `units` that make each effect about as large as the residuals."""

    def __init__(self, data: GroupedData, likelihood: ScaledLikelihood, criterion: Criterion, holds: Holds) -> None:
        self.likelihood, self.criterion, self.holds, self.size = likelihood, criterion, holds, likelihood.k_re
        self.entries = rows, columns = np.tril_indices(self.size)
        squares = [*np.sum(data.exog_re**2, 0)[rows], *(np.sum(own.matrix.data**2) for own in data.components)]
        self.units = np.sqrt(likelihood.nobs / np.where(squares, squares, likelihood.nobs))
        self.is_diagonal = np.append(rows == columns, np.ones(len(data.components), bool))
        self.roots = np.append(holds.values[self.entries], np.sqrt(holds.start.vcomp))
        self.free = holds.estimated[likelihood.k_fe :]
        self.targets: dict[int, float] = {}
        if not holds.use_sqrt:
            self.targets = {int(at): self.roots[at] for at in np.flatnonzero(~self.free[: len(rows)])}
            self.free[: len(rows)] = True
        if holds.variance:
            self.targets[np.flatnonzero(self.is_diagonal)[holds.variance[0]]] = holds.variance[1]
        self._hold_roots_directly()
        # A free diagonal entry could otherwise change sign, which would reverse the held entries below it.
        pinned = columns[(~self.free & (self.roots != 0))[: len(rows)]]
        self.powers = 1 + np.append((rows == columns) & np.isin(columns, pinned), [0] * len(data.components))[self.free]

    def _hold_roots_directly(self) -> None:
        """A target needs no constraint where it fixes single roots: a zero, or a variance that is one root squared."""
        rows, columns = self.entries
        for at, value in sorted(self.targets.items()):
            own: Any = at
            if at < len(rows):
                zero = np.zeros((self.size, self.size), bool)
                zero[self.entries] = (~self.free & (self.roots == 0))[: len(rows)]
                is_one_product = (zero[rows[at]] | zero[columns[at]])[: columns[at]].all()
                if self.is_diagonal[at] and value == 0:
                    own = np.flatnonzero(rows == rows[at])
                elif not (is_one_product and (self.is_diagonal[at] or value == 0)):
                    continue
            self.free[own], self.roots[own] = False, np.sqrt(self.targets.pop(at))

    def _point(self, x: Array) -> tuple[Evaluation, Array, Array, Array]:
        """The evaluation, the best β, cov_re, and all the packed roots."""
        roots, root = self.roots.copy(), np.zeros((self.size, self.size))
        roots[self.free] = x**self.powers * self.units[self.free]
        root[self.entries] = roots[: len(self.entries[0])]
        point = self.likelihood.at_roots(root, roots[len(self.entries[0]) :])
        beta = self.criterion.best_fixed(point, self.holds.free.fe_params != 0, self.holds.start.fe_params)
        return point, beta, root @ root.T, roots

    def _misses(self, cov_re: Array, constraints: _Constraints) -> Array:
        return (cov_re[self.entries][constraints.at] - constraints.values) / constraints.sizes

    def _loss(self, x: Array, constraints: _Constraints) -> tuple[float, Array]:
        count_evaluation()
        try:
            point, beta, cov_re, roots = self._point(x)
        except np.linalg.LinAlgError:
            return np.inf, np.zeros(len(x))
        misses, score = self._misses(cov_re, constraints), self.criterion.variance_score(point, beta, cov_re)
        score[constraints.at] -= (constraints.multipliers + constraints.weight * misses) / constraints.sizes
        loss = misses @ (constraints.multipliers + constraints.weight * misses / 2)
        gradient = -(root_score(score, roots, self.size) * self.units)[self.free] * self.powers * x ** (self.powers - 1)
        return float(loss) - self.criterion.value(point, beta, cov_re), gradient

    def _hessian(self, x: Array, constraints: _Constraints) -> Array:
        steps, here = 1e-7 * np.maximum(np.abs(x), 0.1), self._loss(x, constraints)[1]
        rows = np.array([self._loss(x + move, constraints)[1] - here for move in np.diag(steps)])
        rows = rows.reshape(len(x), len(x)) / steps[:, None]
        return (rows + rows.T) / 2

    def _constraints(self, x: Array) -> _Constraints:
        at, values = np.array(list(self.targets), np.intp), np.array(list(self.targets.values()))
        sd = np.sqrt(self._point(x)[2].diagonal())
        sizes = np.maximum(np.outer(sd, sd)[self.entries][at], np.abs(values))
        return _Constraints(at, values, np.where(sizes, sizes, 1.0), np.zeros(len(at)), 100.0 * self.likelihood.nobs)

    def run(self, x: Array, maxiter: int) -> tuple[Estimate, float]:
        """The estimate, and the criterion there."""
        constraints, iterations, worst = self._constraints(x), 0, np.inf
        for _ in range(30):
            if len(x) and maxiter:
                options = {"maxiter": maxiter, "gtol": 1e-7}
                found = optimize.minimize(
                    self._loss, x, (constraints,), "trust-exact", True, self._hessian, options=options
                )
                x, iterations = found.x, iterations + found.nit
            misses = self._misses(self._point(x)[2], constraints)
            last, worst = worst, np.abs(misses).max(initial=0)
            if worst < 1e-9 or iterations >= maxiter:
                break
            constraints.multipliers += constraints.weight * misses
            constraints.weight *= 5 if worst > last / 10 and constraints.weight < 1e12 else 1
        loss, gradient = self._loss(x, constraints)
        curvatures, axes = np.linalg.eigh(self._hessian(x, constraints))
        fall = np.sum((gradient @ axes) ** 2 / np.maximum(np.abs(curvatures), 1e-6))
        converged = bool(np.isfinite(loss) and worst < 1e-7 and fall < 1e-6)
        on_boundary = np.where(np.abs(x) < 1e-3, 0.0, x)
        if converged and self._loss(on_boundary, constraints)[0] <= loss + 1e-9:
            x = on_boundary
        point, beta, cov_re, roots = self._point(x)
        value = self.criterion.value(point, beta, cov_re)
        if converged:
            rows, columns = (index[constraints.at] for index in self.entries)
            cov_re[rows, columns] = cov_re[columns, rows] = constraints.values
        return Estimate(parameters(beta, cov_re, roots[len(self.entries[0]) :] ** 2), converged, iterations), value
