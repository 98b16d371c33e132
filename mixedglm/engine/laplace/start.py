"""Starting values for a generalized model: a fit without random effects, then moments of its residuals."""

import numpy as np
from scipy.special import logit

from mixedglm._types import Array
from mixedglm.engine.laplace.objective import Laplace, LaplacePoint
from mixedglm.engine.optimize.layout import Layout, NonNegative
from mixedglm.engine.optimize.newton import minimize
from mixedglm.engine.optimize.subspace import Constrained, Subspace
from mixedglm.engine.random import RandomDesign
from mixedglm.families.base import Response
from mixedglm.families.observation import Observation


def first_fit(observation: Observation, columns: Array, offset: Array | None) -> tuple[Array, Array, float]:
    """Rough coefficients of orthonormal columns, the linear predictor that they give, and its natural unit."""
    y = observation.response.observed
    link = observation.link
    typical = y[y != 0].mean() if observation.is_hurdle else y.mean()
    base = np.zeros(len(y)) if offset is None else offset
    with np.errstate(all="ignore"):
        guesses = [link((y + typical) / 2), np.full(len(y), link(typical))]
        for target in guesses:
            coefficients = columns @ (target - base) / len(y)
            eta = coefficients @ columns + base
            if np.isfinite(eta).all() and (link.is_unitless or _in_domain(observation, eta)):
                unit = 1.0 if link.is_unitless else float(np.std(guesses[0][np.isfinite(guesses[0])] - eta.mean()))
                return coefficients, eta, unit or float(np.abs(eta).mean())
    raise ValueError(f"The {link.name} link cannot give these responses valid means. Use the family's default link.")


def _in_domain(observation: Observation, eta: Array) -> bool:
    return bool(np.isfinite(observation.link.on_scale(eta, observation.family.scale)[0]).all())


def _constant(objective: Laplace, name: str, value: float) -> Array:
    """The coordinates that bring a linear predictor nearest to `value` in every row."""
    linear = objective.linear[name]
    target = value - (0.0 if linear.offset is None else linear.offset)
    if linear.columns is not None:
        return np.mean(linear.columns * target, axis=1)
    level = np.array([np.mean(target)])
    return np.exp(level / 2) if isinstance(objective.layout.blocks[name], NonNegative) else level


def starting_coordinates(objective: Laplace, subspace: Subspace | None = None) -> Array:
    observation, layout, random = objective.observation, objective.layout, objective.random
    response = observation.response
    x = np.zeros(layout.size)
    if "zi" in objective.linear:
        inflation = np.mean(response.y == 0) * (1 if observation.is_hurdle else 0.5)
        x[layout.slices["zi"]] = _constant(objective, "zi", logit(np.clip(inflation, 0.02, 0.98)))
    if "disp" in objective.linear:
        rows = response.y != 0 if observation.inflated else slice(None)
        mu = observation.link.inverse(np.asarray(objective.linear["mean"].offset)[rows])
        rough = observation.family.start_dispersion(Response(response.observed[rows]), mu)
        x[layout.slices["disp"]] = _constant(objective, "disp", np.log(max(rough, 1e-300)))
    if not random.terms:
        return x
    not_random = np.ones(layout.size, bool)
    not_random[layout.random] = False
    plain = Layout({name: block for name, block in layout.blocks.items() if name in objective.linear})
    pooled = Laplace(plain, observation, objective.linear, RandomDesign([], random.rows))
    if subspace is None:
        point = minimize(pooled, x[not_random], maxiter=8, tolerance=1e-3 * random.rows).point
    else:
        within = Constrained(pooled, Subspace(subspace.origin[not_random], subspace.directions[not_random]))
        point = pooled.evaluate(minimize(within, x[not_random], tolerance=1e-3 * random.rows).point.x)
    assert isinstance(point, LaplacePoint)
    x[not_random] = plain.interior(point.x, 0.2)
    for (structure, part), sd in zip(layout.structures, _deviations(objective, point)):
        x[part] = structure.start(sd)
    return x


def _deviations(objective: Laplace, point: LaplacePoint) -> list[Array]:
    """Each term's (q,) standard deviations, from how far its levels' squared scores exceed their information."""
    random, mode = objective.random, point.mode
    scores = random.sums({a: mode.derivative(a)[None] for a in random.predictors})
    deviations = []
    for term, place in zip(random.terms, random.arrangement.places):
        rows = np.maximum(-mode.derivative(term.predictor, term.predictor), 0)
        weight = random.cells[place.factor, place.factor].sum(term.columns**2 * rows) + 1e-300
        excess = np.sum(scores[place.factor][place.effects, 0] ** 2 - weight, axis=1)
        with np.errstate(all="ignore"):
            variance = np.nan_to_num(excess / np.sum(weight**2, axis=1))
        floor = np.minimum(0.3 / weight.mean(1), 0.25)
        deviations.append(np.sqrt(np.log1p(np.clip(variance, floor, 50))))
    return deviations
