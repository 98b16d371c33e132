"""Starting values for a Gaussian model, from moments of each level's least-squares residuals.

The cross-products may be those of a batch.
"""

import numpy as np

from mixedglm._types import Array, PerResponse
from mixedglm.engine.gaussian.objective import CrossProducts
from mixedglm.engine.linalg.blocks import product, row_products, transposed, vecdot, whitener
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.random import Arrangement

# The weighted moments solve for every entry of a covariance matrix at once.
_MOST_EFFECTS = 8
# The least share of the total variance that a start may leave to the residuals. Below it the moments are suspect.
_LEAST_RESIDUAL = 1e-4


def starting_structures(layout: Layout, arrangement: Arrangement, products: CrossProducts) -> list[Array]:
    """The coordinates of each random term."""
    places, pattern = arrangement.places, arrangement.pattern
    structures = [structure for structure, _ in layout.structures]
    if pattern.relations:
        # The moments take levels as independent. Here the terms start with a residual's variance between them.
        return [own.start(np.full(own.dimension, len(structures) ** -0.5)) for own in structures]
    deviations = _plain_deviations(products)
    nested = any(len(first.codes) == first.size for first, _ in pattern.links.values())
    alone = len(places) == len(deviations) and all(place.copies == 1 for place in places)
    roots: list[Array] = []
    is_found = np.zeros(1, bool)
    if alone and not nested and max(pattern.effects, default=np.inf) <= _MOST_EFFECTS:
        roots, is_found = _weighted_roots(products, deviations)
    starts = []
    for structure, place in zip(structures, places):
        start = structure.start_at(roots[place.factor]) if is_found.any() else np.nan
        if not is_found.all():
            sd = deviations[place.factor][..., place.effects]
            # A copy that lacks an effect, as one of another arm does, has no say in it.
            sd = np.nanmean(sd.reshape(*sd.shape[:-1], place.copies, -1), axis=-2)
            if structure.has_loadings:
                scores = products.zy[place.factor][:, -1]
                start = np.where(is_found, start, structure.start_like(sd, place.collect(scores @ scores.T)))
            else:
                start = np.where(is_found, start, structure.start(sd))
        starts.append(np.asarray(start))
    return starts


def _floor(products: CrossProducts, f: int) -> Array:
    """A variance at which a level's data get a fair share of the weight. A start nearer zero leaves it slowly."""
    return 0.3 * products.zz[f, f].shape[-1] / np.einsum("...iil->...i", products.zz[f, f])


@np.errstate(divide="ignore", invalid="ignore")
def _plain_deviations(products: CrossProducts) -> list[Array]:
    """Each conditioned effect's standard deviation in units of σ, as if it were the only effect."""
    total = (products.dd[..., -1, -1] / products.rows)[..., None]
    variances = []
    for f, sums in enumerate(products.zy):
        score = sums[..., -1, :]
        weight = np.einsum("...iil->...il", products.zz[f, f])
        excess = vecdot(score, score) - total * weight.sum(-1)
        variances.append(np.maximum(excess / vecdot(weight, weight), 0) / total)
    left = np.maximum(1 - sum(np.nansum(part, -1, keepdims=True) for part in variances), 0.25)
    return [np.sqrt(np.maximum(part / left, _floor(products, f))) for f, part in enumerate(variances)]


def _weighted_roots(products: CrossProducts, deviations: list[Array]) -> tuple[list[Array], Array]:
    """Roots of each factor's covariance in units of σ², and as (..., 1) whether they can be trusted.

    To one factor, those that cross it look like noise.
    """
    try:
        covariances, noises = zip(*(_minque(products, f, sd) for f, sd in enumerate(deviations)))
    except np.linalg.LinAlgError:
        return [], np.zeros(1, bool)
    explained = [(own * products.zz[f, f].sum(-1)).sum((-2, -1)) / products.rows for f, own in enumerate(covariances)]
    variance: PerResponse = (sum(noises) + sum(explained)) / len(noises) - sum(explained)
    least = np.maximum(1e-2 * np.max(noises, axis=0), _LEAST_RESIDUAL * products.dd[..., -1, -1] / products.rows)
    is_found = np.asarray(variance > least)[..., None]
    variance, roots = np.where(is_found, variance[..., None], 1), []
    for f, covariance in enumerate(covariances):
        sizes, axes = np.linalg.eigh(np.where(is_found[..., None], covariance, 0))
        floor = _floor(products, f).mean(-1, keepdims=True)
        roots.append(axes * np.sqrt(np.maximum(sizes / variance, floor))[..., None, :])
    return roots, is_found


def _minque(products: CrossProducts, f: int, sd: Array) -> tuple[Array, PerResponse]:
    """One factor's Σ and σ², by matching to their expectations the outer products of Z'V⁻¹y and y'V⁻¹y, at a first
    guess of V. For balanced data with the same fixed and random columns, that is the REML estimate. They are NaN
    where the moments do not determine them."""
    batch, (size, _, levels) = sd.shape[:-1], products.zz[f, f].shape[-3:]
    scale = sd[..., None] * sd[..., None, :]
    gram = scale[..., None] * products.zz[f, f]
    score = sd[..., None, None] * products.zy[f]
    root = whitener(gram)[0]
    inverse = product(transposed(root), root)
    precision = product(inverse, gram)
    effects = product(inverse, score)[..., 0, :]
    flat, rows = precision.reshape(*batch, size**2, -1), precision.reshape(*batch, size, -1)
    total = precision.sum(-1)
    # The fixed effects use up one level's worth of the variation.
    retained = 1 - 1 / levels
    system = np.empty((*batch, size**2 + 1, size**2 + 1))
    fourth = row_products(flat, flat).reshape(*batch, *4 * [size])
    system[..., :-1, :-1] = fourth.swapaxes(-3, -2).reshape(*batch, size**2, -1)
    system[..., :-1, -1] = row_products(rows, inverse.reshape(rows.shape)).reshape(*batch, -1)
    system[..., -1, :-1] = total.reshape(*batch, -1)
    system[..., -1, -1] = (products.rows + 1 - products.dd.shape[-1]) / retained - total.trace(0, -2, -1)
    observed = np.empty(system.shape[:-1])
    observed[..., :-1] = row_products(effects, effects).reshape(*batch, -1)
    observed[..., -1] = products.dd[..., -1, -1] - vecdot(effects.reshape(*batch, -1), score.reshape(*batch, -1))
    # With as many effects as rows in each level, an unstructured Σ and σ² cannot be told apart.
    balanced = system / np.maximum(np.abs(system).max(-1, keepdims=True), 1e-300)
    sizes = np.linalg.svd(balanced / np.maximum(np.abs(balanced).max(-2, keepdims=True), 1e-300), compute_uv=False)
    is_determined = sizes[..., :1, None] < 1e8 * sizes[..., -1:, None]
    solution = np.linalg.solve(np.where(is_determined, retained * system, np.eye(size**2 + 1)), observed[..., None])
    solution = np.where(is_determined, solution, np.nan)[..., 0]
    return solution[..., :-1].reshape(scale.shape) * scale, solution.T[-1]
