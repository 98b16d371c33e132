"""Bands that the ordered residuals of a right model keep to."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import betaincinv

from mixedglm._checks import count
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.inference.resampling.bootstrap import report_failures
from mixedglm.inference.resampling.replicates import Draws, refit_all
from mixedglm.inference.resampling.simulate import warn_of_weights


def uniform_band(size: int, ranks: Array) -> Array:
    """Limits at these `ranks`, from 0, that a whole sorted uniform sample keeps to about 95 times in 100.

    Every rank has the same chance of straying. Its formula is empirical, and the tests check it by simulation.
    """
    chance = 0.05 / (1 + np.log(size) ** 2)
    return np.asarray(betaincinv(ranks + 1, size - ranks, [[chance / 2], [1 - chance / 2]]))


def simulations(envelope: Any) -> int:
    """The number that an `envelope` argument asks for."""
    if isinstance(envelope, bool | np.bool_):
        return 99 * bool(envelope)
    return count("envelope, unless True or False,", envelope, 39)


def pointwise_band(curves: Array) -> Array:
    """A further curve lies between these limits 95 times in 100, at each point."""
    return np.quantile(curves, [0.025, 0.975], axis=0, method="weibull")


def _ordered(fit: Fit, values: Callable[[Fit], Array], ranks: Array, responses: Array) -> list[Array | None]:
    return [np.sort(values(other))[ranks] if other else None for other in refit_all(fit, responses)]


def refitted_band(fit: Fit, values: Callable[[Fit], Array], ranks: Array, nsim: int, seed: Any) -> Array:
    """For the sorted `values` of a fit, from refits to simulated responses."""
    fit.rows("An envelope")
    warn_of_weights(fit)
    found = Draws.of_responses(fit).run(partial(_ordered, fit, values, ranks), nsim, seed, 1)
    curves = np.array([curve for curve in found if curve is not None])
    report_failures(nsim - len(curves), nsim, "simulations")
    return pointwise_band(curves)
