"""Starting values for a generalized model: a fit without random effects, then moments of its residuals."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import logit

from mixedglm._columns import Columns
from mixedglm._types import Array, PerResponse
from mixedglm.engine.laplace.objective import Laplace, LaplacePoint
from mixedglm.engine.optimize.layout import Layout, NonNegative
from mixedglm.engine.optimize.newton import minimize
from mixedglm.engine.optimize.objective import Objective, Point
from mixedglm.engine.optimize.subspace import Constrained, Subspace
from mixedglm.engine.random import RandomDesign
from mixedglm.families.base import Response
from mixedglm.families.observation import Observation


def typical_responses(observation: Observation) -> Array:
    """Those whose mean the family describes: under a hurdle, not the zeros."""
    y = observation.response.observed
    return y[y != 0] if observation.is_hurdle else y


@np.errstate(all="ignore")
def rough_predictors(observation: Observation, typical: PerResponse) -> list[Array]:
    """Two guesses of the linear predictor: from each response moved halfway to the `typical` one, and from that."""
    y, link = observation.response.observed, observation.link
    return [link((y + typical) / 2), np.full(y.shape, link(typical))]


def gives_valid_means(observation: Observation, eta: Array) -> bool:
    link, scale = observation.link, observation.family.scale
    return bool(np.isfinite(eta).all() and (link.is_unitless or link.is_valid(eta, scale)))


def no_valid_means(link: str) -> ValueError:
    return ValueError(f"The {link} link cannot give these responses valid means. Use the family's default link.")


@np.errstate(all="ignore")
def first_fit(observation: Observation, columns: Columns, offset: Array | None) -> tuple[Array, Array, float]:
    """Rough coefficients of orthonormal columns, the linear predictor that they give, and its natural unit."""
    link, rows = observation.link, columns.shape[1]
    base = np.zeros(rows) if offset is None else offset
    guesses = rough_predictors(observation, typical_responses(observation).mean())
    for target in guesses:
        coefficients = columns @ (target - base) / rows
        eta = coefficients @ columns + base
        if gives_valid_means(observation, eta):
            unit = 1.0 if link.is_unitless else float(np.std(guesses[0][np.isfinite(guesses[0])] - eta.mean()))
            return coefficients, eta, unit or float(np.abs(eta).mean())
    raise no_valid_means(link.name)


def rough_constants(objective: Laplace) -> dict[str, float]:
    """One value each for the linear predictors other than the mean's, where the data suggest one."""
    observation, constants = objective.observation, {}
    response = observation.response
    if "zi" in objective.linear:
        inflation = np.mean(response.y == 0) * (1 if observation.is_hurdle else 0.5)
        constants["zi"] = logit(np.clip(inflation, 0.02, 0.98))
    rows = response.y != 0 if observation.inflated else slice(None)
    if "disp" in objective.linear and observation.family.dispersion and len(response.y[rows]):
        mu = observation.link.inverse(np.asarray(objective.linear["mean"].offset)[rows])
        rough = observation.family.start_dispersion(Response(response.observed[rows]), mu)
        constants["disp"] = np.log(max(rough, 1e-300))
        constants |= observation.family.start_constants(Response(response.observed[rows]), mu)
    return constants


def nearest_coordinates(objective: Laplace, constants: dict[str, float]) -> Array:
    """Those that bring each of these linear predictors nearest to its constant in every row. The others are zero."""
    layout = objective.layout
    x = np.zeros(layout.size)
    for name, value in constants.items():
        linear = objective.linear[name]
        target = value - (0.0 if linear.offset is None else linear.offset)
        columns = linear.columns
        level = np.mean(target) if columns is None else columns @ np.full(columns.shape[1], target) / columns.shape[1]
        x[layout.slices[name]] = np.exp(level / 2) if isinstance(layout.blocks[name], NonNegative) else level
    return x


def pooled_layout(layout: Layout) -> Layout:
    """Without the random terms."""
    structures = [structure for structure, _ in layout.structures]
    return Layout({name: block for name, block in layout.blocks.items() if block not in structures})


def starting_coordinates(objective: Laplace, subspace: Subspace | None = None) -> Array:
    layout, random = objective.layout, objective.random
    x = nearest_coordinates(objective, rough_constants(objective))
    if not random.terms:
        return x
    pooled = Laplace(pooled_layout(layout), objective.observation, objective.linear, RandomDesign([], random.rows))
    return start_effects(layout, x, pooled, random.rows, subspace, partial(score_moments, random))


def start_effects(
    layout: Layout,
    x: Array,
    pooled: Objective,
    rows: int,
    subspace: Subspace | None,
    moments: Callable[[Point], list[Array]],
) -> Array:
    """Improve `x` by a rough fit of the `pooled` model, and start the random terms from its `score_moments`."""
    not_random = np.delete(np.arange(layout.size), layout.random)
    if subspace is None:
        point = minimize(pooled, x[not_random], maxiter=8, tolerance=1e-3 * rows).point
    else:
        within = Constrained(pooled, Subspace(subspace.origin[not_random], subspace.directions[not_random]))
        point = pooled.evaluate(minimize(within, x[not_random], tolerance=1e-3 * rows).point.x)
    return with_effects(layout, pooled.layout.interior(point.x, 0.2), moments(point))


def with_effects(layout: Layout, pooled: Array, moments: list[Array]) -> Array:
    """From the `pooled` model's coordinates and its `score_moments` to all coordinates."""
    x = np.empty((*pooled.shape[:-1], layout.size))
    x[..., : layout.random.start], x[..., layout.random.stop :] = np.split(pooled, [layout.random.start], axis=-1)
    for (structure, part), own in zip(layout.structures, moments):
        excess, squares, information, levels = own[..., :4, :].swapaxes(0, -2)
        with np.errstate(all="ignore"):
            variance = np.nan_to_num(excess / squares)
        floor = np.minimum(0.3 / (information / levels), 0.25)
        x[..., part] = structure.start_like(np.sqrt(np.log1p(np.clip(variance, floor, 50))), own[..., 4:, :])
    return x


def within_range(objective: Objective, x: Array) -> Array:
    """Under a link that can make a mean invalid: `x`, drawn towards the first fit until the effects have a mode."""
    layout = objective.layout
    shrinkage = np.ones(layout.size)
    shrinkage[layout.slices["mean"]] = 0.7
    for structure, part in layout.structures:
        shrinkage[part] = 0.4**structure.degrees
    for _ in range(20):
        if objective.attempt(x):
            break
        x = x * shrinkage
    return x


def score_moments(random: RandomDesign, point: Point) -> list[Array]:
    """For each term, (4, q) sums over its levels at a point of the pooled model.

    They are of how far the squared score exceeds the information, of the information's square, of itself, and of one.
    Outside a batch, q more rows hold the sums of the scores' products.
    """
    assert isinstance(point, LaplacePoint)
    scores = random.sums({a: point.mode.derivative(a)[..., None, :] for a in random.predictors})
    moments = []
    for term, place in zip(random.terms, random.arrangement.places):
        if term.relation:
            # Related levels' scores are not independent, so these give a moderate variance instead.
            moments.append(
                np.vstack([np.outer([0.25, 1, 1, 1], np.ones(len(term.columns))), np.eye(len(term.columns))])
            )
            continue
        rows = np.stack(
            [np.maximum(-point.mode.derivative(name, name), 0) for name in term.predictors or [term.predictor]], -2
        )
        weight = random.cells[place.factor, place.factor].sum(term.columns**2 * rows) + 1e-300
        own = scores[place.factor][..., place.effects, 0, :]
        sums = np.stack([part.sum(-1) for part in (own**2 - weight, weight**2, weight, np.ones(weight.shape))], -2)
        moments.append(np.vstack([sums, own @ own.T]) if own.ndim == 2 else sums)
    return moments
