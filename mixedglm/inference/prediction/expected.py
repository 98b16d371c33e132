"""Marginal means of the expected response, which allows for truncation and a zero part."""

from dataclasses import replace

import numpy as np

from mixedglm._types import Array
from mixedglm.families.links import LINKS
from mixedglm.fitting.fit import Fit
from mixedglm.formula.design import Design
from mixedglm.inference.prediction.combinations import Combinations
from mixedglm.inference.prediction.fitted import distribution, quantity
from mixedglm.inference.prediction.grid import Grid

_STEP = 1e-5


def expected_means(fit: Fit, grid: Grid, which: str, offset: float | None) -> Combinations:
    """The link of the expected response's average over the grid, with its derivatives in all parameters."""
    link, design = LINKS[fit.request.link], Design(fit.spec, grid.table)
    columns = {name: grid.columns(name) for name in fit.spec.parts}
    predictors = {
        name: columns[name][:, part.basis.independent] @ fit.of_kind(name)
        + (offset if name == "mean" and offset is not None else grid.offsets(name))
        for name, part in fit.spec.parts.items()
    }

    def expected(values: Array, **moved: Array) -> Array:
        with np.errstate(all="ignore"):
            return quantity(which, distribution(replace(fit, values=values), design, predictors | moved))

    with np.errstate(all="ignore"):
        linked = np.asarray(link(grid.average(expected(fit.values))))
        rate = link.mean(linked)[1] * np.ones(len(linked))
    weights, others = {}, np.zeros((len(linked), len(fit.values)))
    for name, own in predictors.items():
        step = _STEP * (1 if link.is_unitless or name != "mean" else np.abs(own).max())
        rise = expected(fit.values, **{name: own + step}) - expected(fit.values, **{name: own - step})
        weights[name] = grid.average(columns[name] * (rise / (2 * step))[:, None]) / rate[:, None]
    for at, parameter in enumerate(fit.parameters):
        if not parameter.is_coefficient and not fit.on_boundary[at] and fit.values[at]:
            move = _STEP * fit.values[at] * (np.arange(len(fit.values)) == at)
            rise = expected(fit.values + move) - expected(fit.values - move)
            others[:, at] = grid.average(rise) / (2 * move[at] * rate)
    linear = Combinations(fit, weights, np.zeros(len(linked)), others)
    return replace(linear, constants=linked - linear.values)
