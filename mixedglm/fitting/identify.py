"""Refuse covariance parameters that the design cannot tell apart.

They are identified if the matrices Z dΣ Z', with the identity for a residual variance, are linearly independent. The
inner products of those matrices follow from Z'Z. With related levels they are taken on a few random vectors instead.
"""

from itertools import pairwise

import numpy as np

from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure
from mixedglm.engine.linalg.blocks import pair_moments
from mixedglm.engine.linalg.system import Gram
from mixedglm.engine.random import Arrangement, RandomDesign
from mixedglm.formula.arms import term_text
from mixedglm.formula.design import Spec

_LARGEST_CHECKED = 30


def check_identified(
    spec: Spec,
    structures: list[Structure],
    arrangement: Arrangement,
    gram: Gram,
    residual_rows: int | None,
    random: RandomDesign | None = None,
) -> None:
    """`residual_rows` is the number of rows if the model has a residual variance that a term could repeat.

    Related levels need `random`, the Z behind `gram`.
    """
    if not structures or max(arrangement.pattern.effects) > _LARGEST_CHECKED:
        return
    tangents, stacks = [], []
    for structure, place in zip(structures, arrangement.places):
        size = arrangement.pattern.effects[place.factor]
        tangents.append(np.zeros((structure.size, size, size)))
        generic = None if structure.is_linear else structure.start(np.linspace(0.8, 1.2, structure.dimension)) + 0.3
        stacks.append(structure.tangents(np.asarray(generic)))
        tangents[-1][:, place.effects, place.effects] = place.repeat(stacks[-1])
    bounds = np.cumsum([0, *map(len, tangents)])
    if random is not None and random.pattern.relations:
        products = _probed_products(stacks, random)
    else:
        products = _exact_products(spec, tangents, arrangement, gram, residual_rows or 0)
    products = products if residual_rows else products[:-1, :-1]
    # A diagonal structure is not rotated, so a far origin makes its variances nearly, but not truly, alike.
    scale = np.sqrt(products.diagonal())
    for start, stop in pairwise(bounds):
        scale[start:stop] = np.maximum(scale[start:stop], 1e-4 * scale[start:stop].max())
    sizes, axes = np.linalg.eigh(products / scale / scale[:, None])
    if sizes[0] < 1e-14 * len(sizes):
        _refuse(spec, np.abs(axes[:, 0]) > 1e-4, bounds, residual_rows)


def _probed_products(stacks: list[Array], random: RandomDesign) -> Array:
    """Matrices that are linearly independent stay so, almost surely, when each multiplies the same random vectors."""
    rng, products = np.random.default_rng(0), np.zeros(())
    widest = max(random.pattern.effects)
    for _ in range(2 + 2 * widest):
        probes = {name: rng.standard_normal((1, random.rows)) for name in random.predictors}
        changes = random.arrangement.embed(stacks, random.sums(probes))
        for name, images in random.times(changes).items():
            images = np.vstack([images, probes[name]])
            products = products + images @ images.T
    return products


def _exact_products(spec: Spec, tangents: list[Array], arrangement: Arrangement, gram: Gram, count: int) -> Array:
    bounds = np.cumsum([0, *map(len, tangents)])
    products = np.zeros((bounds[-1] + 1, bounds[-1] + 1))
    moments = {pair: pair_moments(cells) for pair, cells in gram.items()}
    for s, first in enumerate(arrangement.places):
        rows = slice(bounds[s], bounds[s + 1])
        flat = tangents[s].reshape(len(tangents[s]), -1)
        products[rows, -1] = products[-1, rows] = flat @ gram[first.factor, first.factor].sum(-1).ravel()
        for t, second in enumerate(arrangement.places):
            if first.factor <= second.factor and spec.random[s].predictor == spec.random[t].predictor:
                block = flat @ moments[first.factor, second.factor] @ tangents[t].reshape(len(tangents[t]), -1).T
                columns = slice(bounds[t], bounds[t + 1])
                products[rows, columns] = block
                products[columns, rows] = block.T
    products[-1, -1] = count
    return products


def _refuse(spec: Spec, involved: Array, bounds: Array, rows: int | None) -> None:
    terms = [term for term, start, stop in zip(spec.random, bounds, bounds[1:]) if involved[start:stop].any()]
    names = " and ".join(map(term_text, terms))
    if rows and involved[-1]:
        size = spec.groupings[terms[0].group].size
        reason = "a level for every row" if size == rows else "too few rows in each level for so many effects"
        raise ValueError(
            f"The variances of {names} cannot be told apart from the residual one: {terms[0].group!r} has {reason}."
        )
    if len(terms) > 1:
        raise ValueError(f"The random terms {names} repeat one another, so their variances cannot be told apart.")
    raise ValueError(
        f"The covariance of {names} is not identified: an effect does not vary within the levels of "
        f"{terms[0].group!r}, or two effects never occur in one level. Drop the effect, or use '||'."
    )
