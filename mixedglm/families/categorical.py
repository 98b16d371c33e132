"""What the families of a response in categories share.

A design holds each row's score: its category's own number, or else its rank. A part that has coefficients for each
category, or for each threshold, gives one linear predictor for each, named by `copy_of`.
"""

import copy
from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np

from mixedglm._types import Array, PerRow
from mixedglm.families.base import REAL, Family, Moments, Response
from mixedglm.families.links import LINKS
from mixedglm.families.observation import Observation
from mixedglm.families.predictors import Derivatives, Predictors


def scores_of(categories: Sequence[Any]) -> Array:
    are_numbers = not any(isinstance(own, str) for own in categories) and np.all(
        np.diff(np.array(categories, float)) > 0
    )
    return np.array(categories, float) if are_numbers else np.arange(1.0, len(categories) + 1)


class Categorical(Family):
    """The one in `FAMILIES` knows neither link nor categories, until `of` gives it them."""

    scale = "logit"
    support = REAL
    is_glm = False
    scores: Array

    def of(self, link: str, categories: Sequence[Any]) -> "Categorical":
        other = copy.copy(self)
        other.scale, other.scores = link, scores_of(categories)
        other.may_have_several_modes = link == "cauchit"
        return other

    @abstractmethod
    def probabilities(self, eta: Predictors) -> Array:
        """As (categories, ..., rows)."""

    @abstractmethod
    def derivatives(self, codes: Array, eta: Predictors, random: Collection[str]) -> Iterator[Derivatives]:
        """The three stages of `Observation.kernel` for rows in the categories `codes`, with all second derivatives."""

    def _scores_like(self, probabilities: Array) -> Array:
        return self.scores.reshape(-1, *[1] * (probabilities.ndim - 1))

    def upper_tail(self, y: Array, at: Moments) -> Array:
        probabilities = self.probabilities(at.others)
        return np.sum(probabilities * (self._scores_like(probabilities) > y), axis=0)

    def point_mass(self, y: Array, at: Moments) -> PerRow:
        probabilities = self.probabilities(at.others)
        return np.sum(probabilities * (self._scores_like(probabilities) == y), axis=0)

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        below = np.cumsum(self.probabilities(at.others)[:-1], axis=0)
        if np.isnan(below).any():
            raise ValueError("The thresholds are out of order in some rows, so there is no distribution to draw from.")
        return self.scores[np.sum(rng.random(below.shape[1:]) > below, axis=0)]


class CategoryObservation(Observation):
    """The log-likelihood of rows in the categories `codes`."""

    family: Categorical

    def __init__(self, family: Categorical, codes: Array, weights: Array | None) -> None:
        super().__init__(family, LINKS[family.scale], Response(family.scores[codes]), weights, False)
        self.codes = codes

    def kernel(self, predictors: Predictors, random: Collection[str] = ()) -> Iterator[Derivatives]:
        for stage in self.family.derivatives(self.codes, predictors, random):
            yield stage if self.weights is None else {names: own * self.weights for names, own in stage.items()}
