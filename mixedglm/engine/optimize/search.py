"""From a start to the best optimum: exact boundaries, and further starts where the surface invites them."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from mixedglm._parameters import placed
from mixedglm._types import Array, PerResponse
from mixedglm.engine.linalg.blocks import diagonal
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.optimize.newton import MAXITER, Optimum, minimize
from mixedglm.engine.optimize.objective import Objective, Point, invert

# A variance whose removal the curvature prices below this, in log-likelihood, may hide a second optimum.
_WEAK = 2.0
# How many dips of a scan are followed, how far above the optimum they may lie, and how many scans are made.
_MOST_DIPS, _DEEPEST_FALL, _MOST_SCANS = 16, 25.0, 4
SCIPY_METHODS = {"bfgs": "BFGS", "lbfgs": "L-BFGS-B", "cg": "CG", "powell": "Powell", "nm": "Nelder-Mead"}


def search(objective: Objective, start: Array, maxiter: int = MAXITER, restarts: int = 0) -> Optimum:
    """Minimise from `start`, and from up to `restarts` other points if a variance is weakly determined."""
    best = _settle(objective, minimize(objective, start, maxiter), maxiter)
    if restarts and best.iterations < maxiter:
        if not best.converged or _is_weak(objective, best.point):
            best = _best_of(objective, best, other_starts(objective.layout, best.point.x, start, restarts), maxiter)
        # A scan moves one block at a time, so from a better optimum it may find a better one still.
        for _ in range(_MOST_SCANS):
            last, best = best, _best_of(objective, best, _scanned(objective, best.point), maxiter)
            if best is last:
                break
    return replace(best, converged=False) if best.converged and _has_stalled(objective, best.point) else best


def _best_of(objective: Objective, best: Optimum, others: list[Array], maxiter: int) -> Optimum:
    """`best`, or a lower optimum that one of the `others` starts leads to."""
    for other in others:
        try:
            rough = minimize(objective, other, 40, tolerance=1e-4)
            if rough.point.is_spurious and (best.converged or not rough.converged):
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
    best.point.resume()
    return best


def _scanned(objective: Objective, point: Point) -> list[Array]:
    """The lowest dips along the paths that the blocks propose, as further starts."""
    dips: list[tuple[float, Array]] = []
    for block, part in objective.layout.parts:
        for path in block.scans(point.x[part]):
            starts = placed(path, point.x, part)
            values = np.array(
                [np.inf, *(found.value if (found := objective.attempt(x)) else np.inf for x in starts), np.inf]
            )
            is_dip = (values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])
            dips += zip(values[1:-1][is_dip], starts[is_dip])
    dips.sort(key=lambda dip: dip[0])
    return [x for value, x in dips[:_MOST_DIPS] if value < point.value + _DEEPEST_FALL]


def _has_stalled(objective: Objective, point: Point) -> bool:
    """Much rounding error can stop a search anywhere, so the point must then also curve like a minimum."""
    if not point.is_noisy:
        return False
    is_minimum = invert(objective.hessian(point), objective.layout.step_limit(point.x)[objective.free])[2]
    point.resume()
    return not is_minimum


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
    layout = objective.layout
    if not layout.structures:
        has_inflation = point.x[_closed(layout, "zi")].any()
        return bool(has_inflation and is_near_boundary(layout, objective.free, point.x, objective.hessian(point)))
    return bool(
        layout.on_boundary(point.x).any() or is_near_boundary(layout, objective.free, point.x, point.curvature())
    )


def _closed(layout: Layout, *kinds: str) -> Array:
    """Which parameters are of these kinds and may be zero."""
    return np.array([parameter.kind in kinds and parameter.closed for parameter in layout.parameters], bool)


@np.errstate(all="ignore")
def is_near_boundary(layout: Layout, free: slice, x: Array, curvature: Array) -> PerResponse:
    """Whether some variance is within a standard error or two of its boundary."""
    sizes, axes = np.linalg.eigh(curvature)
    is_kept = np.abs(sizes) > 1e-15 * np.abs(sizes).max(-1, keepdims=True, initial=0)
    covariance = np.zeros((*x.shape, layout.size))
    covariance[..., free, free] = (axes * np.where(is_kept, 1 / sizes, 0)[..., None, :]) @ axes.swapaxes(-1, -2)
    is_clear = []
    for structure, part in layout.structures:
        vectors, scales = structure.root(x[..., part])
        rates = np.einsum("...ij,...aik,...kj->...ja", vectors, structure.derivatives(x[..., part]), vectors)
        is_clear.append(scales**4 > _WEAK * np.abs(np.sum(rates @ covariance[..., part, part] * rates, axis=-1)))
    # A residual correlation that has run to its limit may have taken the part of a random term.
    curvatures = np.full(x.shape, np.inf)
    curvatures[..., free] = diagonal(curvature)
    is_clear.append(~(np.abs(curvatures[..., layout.random.stop :]) < 1))
    is_clear.append((x**2 > 4 * _WEAK * np.abs(diagonal(covariance)))[..., _closed(layout, "sigma", "zi")])
    return ~np.concatenate(is_clear, axis=-1).all(-1)


def other_starts(layout: Layout, best: Array, first: Array, count: int) -> list[Array]:
    """The responses of a batch share the random draws, so that each has the starts that it would have alone."""
    rng = np.random.default_rng(0)
    deviations = [
        np.sqrt(diagonal(np.maximum(structure.covariance(best[..., part]), structure.covariance(first[..., part]))))
        for structure, part in layout.structures
    ]
    starts = []
    for at in range(count if layout.random.stop - layout.random.start > 1 else 2):
        x = np.concatenate([block.elsewhere(first[..., part], rng) for block, part in layout.parts], axis=-1)
        for (structure, part), sd in zip(layout.structures, deviations):
            x[..., part] = structure.random_start(sd, rng)
            if at < 2 and not structure.is_linear:
                # An optimum with a correlation at one of its limits is often out of reach from inside.
                x[part][~structure.is_sd] = (at - 0.5) * np.pi
        starts.append(x)
    # The effects may explain the overdispersion better than the family does.
    starts[0][..., _closed(layout, "dispersion")] = 0
    if layout.random.stop - layout.random.start == 1:
        starts[0][..., layout.random] = 5 * first[..., layout.random]
        starts[1][..., layout.random] = 0.02 * first[..., layout.random]
    if best[..., inflation := _closed(layout, "zi")].any():
        # The family may explain the zeros better than the zero part does.
        starts.append(np.where(inflation, 0, first))
    return starts + _without_each_effect(layout, best)[:count]


def _without_each_effect(layout: Layout, best: Array) -> list[Array]:
    """Where pairs of effects share a correlation, an effect with no variance leaves it free to suit the others."""
    starts = []
    for structure, part in layout.structures:
        deviations, correlations = np.flatnonzero(structure.is_sd), np.sum(~structure.is_sd)
        if not structure.is_linear and 0 < correlations < len(deviations) * (len(deviations) - 1) / 2:
            inside = structure.start(np.sqrt(structure.covariance(structure.interior(best[part], 0.3)).diagonal()))
            for at in deviations[np.argsort(np.abs(best[part][deviations]))]:
                x = best.copy()
                x[part] = np.where(np.arange(structure.size) == at, 0.0, inside)
                starts.append(x)
    return starts
