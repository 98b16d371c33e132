"""The distributions of random effects, and how each looks on the scale of the linear predictor."""

from typing import Any

import numpy as np

from mixedglm._types import Array
from mixedglm.covariance.levels import IndependentLevels
from mixedglm.families.poisson import gamma_frailty


class NormalEffects:
    """Effects with mean zero that add to the linear predictor."""

    name = "normal"
    is_multiplicative = False
    # The kinds of parameter that describe the effects.
    parameter_kinds: tuple[str, ...] = ("sd", "cor")

    def on_link_scale(self, effects: Any) -> Any:
        return effects

    def link_variance(self, variance: Array) -> Array:
        """The variance that effects of this variance add to the linear predictor."""
        return variance

    def link_mean(self, link_variance: Array) -> Array:
        return np.zeros(link_variance.shape)

    def draw(self, rng: np.random.Generator, root: Array, levels: IndependentLevels, shape: tuple[int, ...]) -> Array:
        """(draws, effects, levels) on the link scale, with `root @ root.T` the covariance within a level."""
        return root @ levels.draw(rng, shape)


class GammaEffects(NormalEffects):
    """Effects with mean one that multiply the mean. The moments of their logarithm are taken as a log-normal's."""

    name = "gamma"
    is_multiplicative = True
    parameter_kinds = ("dispersion",)

    def on_link_scale(self, effects: Any) -> Any:
        return np.log(effects)

    def link_variance(self, variance: Array) -> Array:
        return np.log1p(variance)

    def link_mean(self, link_variance: Array) -> Array:
        return -link_variance / 2

    def draw(self, rng: np.random.Generator, root: Array, levels: IndependentLevels, shape: tuple[int, ...]) -> Array:
        return np.log(np.maximum(gamma_frailty(rng, root.item() ** 2, shape), 1e-300))
