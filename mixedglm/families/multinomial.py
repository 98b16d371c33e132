"""Baseline-category logits: log(P(y = k) / P(y = first)) = η k."""

from collections.abc import Collection, Iterator
from itertools import combinations_with_replacement
from typing import NoReturn

import numpy as np
from scipy.special import log_softmax

from mixedglm._types import Array
from mixedglm.families.base import Moments
from mixedglm.families.categorical import Categorical
from mixedglm.families.predictors import MEAN, Derivatives, Predictors, copy_of, key


class Multinomial(Categorical):
    links = ("logit",)

    @property
    def names(self) -> list[str]:
        return [copy_of(MEAN.name, at) for at in range(len(self.scores) - 1)]

    def _logs(self, eta: Predictors) -> Array:
        return log_softmax(np.array(np.broadcast_arrays(0.0, *(eta[name] for name in self.names))), axis=0)

    def probabilities(self, eta: Predictors) -> Array:
        return np.exp(self._logs(eta))

    def mean(self, at: Moments) -> NoReturn:
        raise ValueError(
            "This needs the response's mean and variance, which the multinomial family lacks. Use the probabilities "
            "of predict, or quantile_residuals."
        )

    def variance(self, at: Moments) -> NoReturn:
        self.mean(at)

    def derivatives(self, codes: Array, eta: Predictors, random: Collection[str]) -> Iterator[Derivatives]:
        """Beyond the first, they are minus the cumulants of the categories' indicators."""
        logs, names = self._logs(eta), self.names
        yield {(): np.take_along_axis(logs, np.broadcast_to(codes, logs.shape[1:])[None], 0)[0]}
        p, rest, places = np.exp(logs[1:]), -np.expm1(logs[1:]), range(len(names))
        second = {(i, j): p[i] * (-rest[i] if i == j else p[j]) for i, j in combinations_with_replacement(places, 2)}
        first = {key(name): np.where(codes == at + 1, rest[at], -p[at]) for at, name in enumerate(names)}
        yield first | {key(names[i], names[j]): values for (i, j), values in second.items()}
        third = {}
        for i, j, k in combinations_with_replacement(places, 3) if random else ():
            if i == k:
                values = second[i, i] * (rest[i] - p[i])
            elif j in (i, k):
                values = second[i, k] * (rest[j] - p[j])
            else:
                values = -2 * second[i, j] * p[k]
            third[key(names[i], names[j], names[k])] = values
        yield third
