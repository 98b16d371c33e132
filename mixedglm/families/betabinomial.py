"""Successes whose probability is beta with precision 1 / alpha. Zero gives the binomial."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from mixedglm._types import Array, PerRow
from mixedglm.families.base import ALPHA, Jet, Moments, Response
from mixedglm.families.beta import two_sided
from mixedglm.families.binomial import Binomial
from mixedglm.families.predictors import MEAN, Predictors, log_dispersion
from mixedglm.families.smooth import Smooth, log_rising, softplus
from mixedglm.families.special import rising


class BetaBinomial(Binomial):
    predictors = (MEAN, log_dispersion(ALPHA, random=True))
    reduces_to = "binomial"
    is_glm = False

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        (m, d), total = eta, -log_rising(response.size, eta[1])
        for count, log_share in ((response.y, -softplus(-m)), (response.size - response.y, -softplus(m))):
            total = total + count * log_share + log_rising(count, d - log_share)
        return total

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        m, d = eta["mean"], eta["disp"]
        alpha = np.exp(d)
        mu, rest = expit(m), expit(-m)
        successes = rising(response.y, alpha / mu, 3)
        failures = rising(response.size - response.y, alpha / rest, 3)
        trials = rising(response.size, alpha, 1)
        binomial = super().kernel(response, eta)
        yield {"": next(binomial)[""] + successes[0] + failures[0] - trials[0]}
        for plain, extra in zip(binomial, two_sided([list(successes[1:]), list(failures[1:])], mu, rest, -1)):
            if "d" in extra:
                extra["d"] = extra["d"] - trials[1]
            yield {name: value + plain.get(name, 0.0) for name, value in extra.items()}

    def variance(self, at: Moments) -> PerRow:
        return super().variance(at) * (1 + at.trials * at.dispersion) / (1 + at.dispersion)

    def upper_tail(self, y: Array, at: Moments) -> None:
        return None

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        precision = 1 / np.maximum(at.dispersion, 1e-14)
        mu = np.clip(at.mu, 1e-300, 1 - 1e-16)
        return super().draw(rng, at._replace(mu=rng.beta(mu * precision, (1 - mu) * precision)))

    def start_dispersion(self, response: Response, mu: Array) -> float:
        return 0.1
