"""Starting values for a Gaussian model, from moments of each level's least-squares residuals."""

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.gaussian.objective import CrossProducts
from mixedglm.engine.linalg.blocks import congruence, premultiply, product, row_products, transposed, whitener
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
    deviations = _plain_deviations(products)
    nested = any(len(first.codes) == first.size for first, _ in pattern.links.values())
    alone = len(places) == len(deviations) and all(place.copies == 1 for place in places)
    if alone and not nested and max(pattern.effects, default=np.inf) <= _MOST_EFFECTS:
        roots = _weighted_roots(products, deviations)
        if roots is not None:
            return [structure.start_at(roots[place.factor]) for structure, place in zip(structures, places)]
    return [
        structure.start(deviations[place.factor][place.effects].reshape(place.copies, -1).mean(0))
        for structure, place in zip(structures, places)
    ]


def _floor(products: CrossProducts, f: int) -> Array:
    """A variance at which a level's data get a fair share of the weight. A start nearer zero leaves it slowly."""
    return 0.3 * products.zz[f, f].shape[-1] / np.einsum("iil->i", products.zz[f, f])


def _plain_deviations(products: CrossProducts) -> list[Array]:
    """Each conditioned effect's standard deviation in units of σ, as if it were the only effect."""
    total = products.dd[-1, -1] / products.rows
    variances = []
    for f, sums in enumerate(products.zy):
        score = sums[:, -1]
        weight = np.einsum("iil->il", products.zz[f, f])
        excess = np.einsum("il,il->i", score, score) - total * weight.sum(1)
        variances.append(np.maximum(excess / np.einsum("il,il->i", weight, weight), 0) / total)
    left = max(1 - sum(part.sum() for part in variances), 0.25)
    return [np.sqrt(np.maximum(part / left, _floor(products, f))) for f, part in enumerate(variances)]


def _weighted_roots(products: CrossProducts, deviations: list[Array]) -> list[Array] | None:
    """Roots of each factor's covariance in units of σ². To one factor, those that cross it look like noise."""
    try:
        covariances, noises = zip(*(_minque(products, f, sd) for f, sd in enumerate(deviations)))
    except np.linalg.LinAlgError:
        return None
    explained = [np.sum(part * products.zz[f, f].sum(-1)) / products.rows for f, part in enumerate(covariances)]
    variance = np.mean(np.add(noises, explained)) - sum(explained)
    if not variance > max(1e-2 * max(noises), _LEAST_RESIDUAL * products.dd[-1, -1] / products.rows):
        return None
    spectra = [np.linalg.eigh(part / variance) for part in covariances]
    return [axes * np.sqrt(np.maximum(sizes, _floor(products, f).mean())) for f, (sizes, axes) in enumerate(spectra)]


def _minque(products: CrossProducts, f: int, sd: Array) -> tuple[Array, float]:
    """One factor's Σ and σ², by matching to their expectations the outer products of Z'V⁻¹y and y'V⁻¹y, at a first
    guess of V. For balanced data with the same fixed and random columns, that is the REML estimate."""
    size, _, levels = products.zz[f, f].shape
    scale = np.diag(sd)
    gram = congruence(scale, products.zz[f, f], scale)
    score = premultiply(scale, products.zy[f])
    root = whitener(gram)[0]
    inverse = product(transposed(root), root)
    precision = product(inverse, gram)
    effects = product(inverse, score)[:, 0]
    flat = precision.reshape(size**2, -1)
    total = precision.sum(-1)
    # The fixed effects use up one level's worth of the variation.
    retained = 1 - 1 / levels
    system = np.empty((size**2 + 1, size**2 + 1))
    system[:-1, :-1] = row_products(flat, flat).reshape(4 * [size]).transpose(0, 2, 1, 3).reshape(size**2, -1)
    system[:-1, -1] = row_products(precision.reshape(size, -1), inverse.reshape(size, -1)).ravel()
    system[-1] = *total.ravel(), (products.rows + 1 - len(products.dd)) / retained - total.trace()
    observed = np.append(row_products(effects, effects), products.dd[-1, -1] - np.vdot(effects, score))
    # With as many effects as rows in each level, an unstructured Σ and σ² cannot be told apart.
    balanced = system / np.abs(system).max(1, keepdims=True).clip(1e-300)
    if not np.linalg.cond(balanced / np.abs(balanced).max(0).clip(1e-300)) < 1e8:
        raise np.linalg.LinAlgError("The moments do not determine the variances.")
    solution = np.linalg.solve(retained * system, observed)
    return solution[:-1].reshape(size, size) * np.outer(sd, sd), solution[-1]
