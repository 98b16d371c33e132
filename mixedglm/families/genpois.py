"""Consul's generalized Poisson, by its mean: Var = phi mu.

With θ = mu / sqrt(phi) and λ = 1 - 1 / sqrt(phi), p(y) = θ (θ + λy)^(y - 1) exp(-θ - λy) / y!. Below phi = 1 the counts
end where θ + λy reaches zero, and the probabilities add up to one only nearly.
"""

import numpy as np
from scipy.special import gammaln

from mixedglm._types import Array, PerRow
from mixedglm.families.base import PHI, Moments, Response
from mixedglm.families.predictors import MEAN, log_dispersion
from mixedglm.families.smooth import Smooth, exp, log
from mixedglm.families.tabled import Tabled, like_rows


class GeneralizedPoisson(Tabled):
    predictors = (MEAN, log_dispersion(PHI, random=True))
    may_have_several_modes = True

    @np.errstate(invalid="ignore")  # Under-dispersed counts have a largest possible value.
    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        (m, d), y = eta, response.y
        log_theta = m - 0.5 * d
        rate = exp(log_theta) + y * (1 - exp(-0.5 * d))
        # At zero the two logarithms cancel, and their rounding errors would swamp a small mean.
        return (y > 0) * log_theta + np.maximum(y - 1, 0) * log(rate + (y == 0)) - rate

    def constant(self, response: Response) -> PerRow:
        return -response.log_factorial

    def variance(self, at: Moments) -> PerRow:
        return at.mu * at.dispersion

    def window(self, mu: Array, phi: Array) -> tuple[Array, Array]:
        sd, offspring = np.sqrt(mu * phi), np.maximum(1 - phi**-0.5, 0.05)
        first = np.maximum(np.floor(mu - 10 * sd - 10), 0)
        # Far out, the log probability falls by λ - 1 - log λ with each count.
        return first, np.ceil(mu + 9 * sd + 40 / (offspring - 1 - np.log(offspring)) - first)

    def weights(self, counts: Array, mu: Array, phi: Array) -> Array:
        theta = mu / np.sqrt(phi)
        rate = theta + (1 - phi**-0.5) * counts
        logs = np.log(theta) + (counts - 1) * np.log(np.where(rate > 0, rate, 1)) - rate - gammaln(counts + 1)
        return np.exp(np.where(rate > 0, logs, -np.inf))

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        """From phi = 1 on, it is the size of a population with Poisson founders and Poisson offspring."""
        if not np.all(at.dispersion >= 1):
            return super().draw(rng, at)
        total = rng.poisson(at.mu / np.sqrt(at.dispersion)).ravel()
        offspring = np.broadcast_to(1 - at.dispersion**-0.5, np.shape(at.mu)).ravel()
        rows, generation = np.flatnonzero(total), total[total > 0]
        while len(rows):
            generation = rng.poisson(offspring[rows] * generation)
            total[rows] += generation
            rows, generation = rows[generation > 0], generation[generation > 0]
        return total.reshape(np.shape(at.mu))

    def start_dispersion(self, response: Response, mu: Array) -> float:
        """Not below one, where a count can be impossible."""
        return max(float(np.sum((response.y - mu) ** 2) / mu.sum()), 1.0)

    def doubts(self, at: Moments) -> list[str]:
        mu, phi = (own[np.broadcast_to(at.dispersion < 1, own.shape)] for own in np.broadcast_arrays(*at[:2]))
        first, terms = self.window(mu, phi)
        excess = 0.0
        for rows, size in like_rows(terms, 2**12):
            totals = self.weights(first[rows] + np.arange(size)[:, None], mu[rows], phi[rows]).sum(0)
            excess += np.abs(np.log(totals)).sum()
        if excess < 0.05:
            return []
        return [
            "With phi below 1 and such small means, the generalized Poisson's probabilities do not add up to one, "
            f"which moves the log-likelihood by up to {excess:.2g}. Use the compois family."
        ]
