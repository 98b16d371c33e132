"""Marginal means of a response in categories: on the latent scale, or of what its probabilities give."""

from dataclasses import replace

import numpy as np

from mixedglm._types import Array
from mixedglm.families.predictors import THRESHOLDS
from mixedglm.fitting.fit import Fit
from mixedglm.formula.design import Design
from mixedglm.inference.prediction.categories import given, slopes, warn_if_crossed, weighted_columns
from mixedglm.inference.prediction.combinations import Combinations
from mixedglm.inference.prediction.fitted import linear_predictors
from mixedglm.inference.prediction.grid import Grid


def latent_means(fit: Fit, grid: Grid, slope: str | None, offset: float | None) -> Combinations:
    """Each logit; or as in emmeans, the linear predictor less the average threshold."""

    def rows(part: str) -> Array:
        return grid.average(grid.columns(part)) if slope is None else grid.slopes(slope, part)

    copies = fit.spec.parts["mean"].copies
    columns = {"mean": np.kron(np.eye(copies), rows("mean"))}
    if part := fit.spec.parts.get(THRESHOLDS.name):
        columns[THRESHOLDS.name] = np.tile(-rows(THRESHOLDS.name) / part.copies, part.copies)
    is_stated = slope is not None or offset is not None
    offsets = np.full(len(grid.labels), float(offset or 0)) if is_stated else grid.average(grid.offsets())
    return Combinations(fit, columns, np.tile(offsets, copies))


def probability_means(fit: Fit, grid: Grid, which: str, offset: float | None) -> Combinations:
    """Averages over the grid, category by category, with their derivatives in the coefficients."""
    design, parts = Design(fit.spec, grid.table), fit.spec.parts
    columns = {name: grid.columns(name).T for name in parts}
    for name in parts:
        design.add_fixed(name, columns[name])
        design.offsets[name] = grid.offsets(name) if offset is None or name != "mean" else np.array(float(offset))
    centres = linear_predictors(fit, design, None)
    warn_if_crossed(fit, centres)
    values, rates = given(fit, centres, which), slopes(lambda own: given(fit, own, which), centres)
    by_value = [{name: own[at] for name, own in rates.items()} for at in range(len(values))]
    weights = {
        name: np.vstack([grid.average(weighted_columns(columns[name], name, part.copies, own).T) for own in by_value])
        for name, part in parts.items()
    }
    linear = Combinations(fit, weights, np.zeros(len(values) * len(grid.labels)))
    return replace(linear, constants=grid.average(values.T).T.ravel() - linear.values)
