"""From a start to the best optimum: exact boundaries, and further starts where the surface invites them."""

from typing import Any

import numpy as np
from scipy import optimize

from mixedglm._types import Array
from mixedglm.engine.optimize.newton import MAXITER, Optimum, minimize
from mixedglm.engine.optimize.objective import Objective, Point

# A variance whose removal the curvature prices below this, in log-likelihood, may hide a second optimum.
_WEAK = 2.0
SCIPY_METHODS = {"bfgs": "BFGS", "lbfgs": "L-BFGS-B", "cg": "CG", "powell": "Powell", "nm": "Nelder-Mead"}


def search(objective: Objective, start: Array, maxiter: int = MAXITER, restarts: int = 0) -> Optimum:
    """Minimise from `start`, and from up to `restarts` other points if a variance is weakly determined."""
    best = _settle(objective, minimize(objective, start, maxiter), maxiter)
    if restarts and best.iterations < maxiter and (not best.converged or _is_weak(objective, best.point)):
        for other in _other_starts(objective, best.point.x, start, restarts):
            try:
                rough = minimize(objective, other, 40, tolerance=1e-4)
                if best.converged and rough.point.is_spurious:
                    continue
                if best.converged:
                    margin = -1e-6
                elif best.point.is_spurious:
                    margin = np.inf
                else:
                    margin = 1e-2
                if rough.point.value + rough.point.noise < best.point.value + margin:
                    rival = _settle(objective, minimize(objective, rough.point.x, maxiter), maxiter)
                    if rival.converged:
                        best = rival
            except np.linalg.LinAlgError:
                continue
    return best


def run_scipy(objective: Objective, start: Array, method: str, maxiter: int) -> Array:
    """Where one of SciPy's optimisers ends, under its statsmodels name."""
    x = start.copy()
    name = SCIPY_METHODS[method]
    with_gradient = name not in ("Powell", "Nelder-Mead")

    def evaluate(free: Array) -> Any:
        x[objective.free] = free
        point = objective.attempt(x.copy())
        value = 1e100 if point is None else point.value
        if not with_gradient:
            return value
        return value, 0 * free if point is None else point.gradient

    if x[objective.free].size:
        options = {"maxiter": maxiter}
        x[objective.free] = optimize.minimize(
            evaluate, start[objective.free], method=name, jac=with_gradient, options=options
        ).x
    return x


def _settle(objective: Objective, optimum: Optimum, maxiter: int) -> Optimum:
    """Put on the boundary whatever is as good there."""
    if not optimum.converged:
        return optimum
    point = optimum.point
    for block, part in objective.layout.parts:
        for candidate in block.boundaries(point.x[part]):
            x = point.x.copy()
            x[part] = candidate
            moved = objective.attempt(x)
            if moved is not None and moved.value <= point.value + 1e-8 + point.noise:
                if moved.value < point.value - 1e-6 - point.noise:
                    return _settle(objective, minimize(objective, x, maxiter), maxiter)
                point = moved
                break
    return Optimum(point, optimum.converged, optimum.iterations)


def _is_weak(objective: Objective, point: Point) -> bool:
    """Whether some variance is on its boundary, or within a standard error or two of it."""
    layout = objective.layout
    if not layout.structures:
        return False
    if layout.on_boundary(point.x).any():
        return True
    with np.errstate(all="ignore"):
        covariance = np.zeros((layout.size, layout.size))
        covariance[objective.free, objective.free] = np.linalg.pinv(point.curvature(), hermitian=True)
        for structure, part in layout.structures:
            vectors, scales = structure.root(point.x[part])
            rates = np.einsum("ij,aik,kj->ja", vectors, structure.derivatives(point.x[part]), vectors)
            if not np.all(scales**4 > _WEAK * np.abs(np.sum(rates @ covariance[part, part] * rates, axis=1))):
                return True
    # A residual correlation that has run to its limit may have taken the part of a random term.
    curvatures = np.full(layout.size, np.inf)
    curvatures[objective.free] = point.curvature().diagonal()
    if np.any(np.abs(curvatures[layout.random.stop :]) < 1):
        return True
    sigmas = [parameter.kind == "sigma" and parameter.closed for parameter in layout.parameters]
    return not np.all((point.x**2 > 4 * _WEAK * np.abs(covariance.diagonal()))[sigmas])


def _other_starts(objective: Objective, best: Array, first: Array, count: int) -> list[Array]:
    layout = objective.layout
    rng = np.random.default_rng(0)
    starts = []
    for at in range(count if layout.random.stop - layout.random.start > 1 else 2):
        x = np.concatenate([block.elsewhere(first[part], rng) for block, part in layout.parts])
        for structure, part in layout.structures:
            sd = np.sqrt(np.maximum(structure.covariance(best[part]), structure.covariance(first[part])).diagonal())
            x[part] = structure.random_start(sd, rng)
            if at < 2 and not structure.is_linear:
                # An optimum with a correlation at one of its limits is often out of reach from inside.
                x[part][~structure.is_sd] = (at - 0.5) * np.pi
        starts.append(x)
    # The effects may explain the overdispersion better than the family does.
    starts[0][[parameter.kind == "dispersion" and parameter.closed for parameter in layout.parameters]] = 0
    if layout.random.stop - layout.random.start == 1:
        starts[0][layout.random] = 5 * first[layout.random]
        starts[1][layout.random] = 0.02 * first[layout.random]
    return starts
