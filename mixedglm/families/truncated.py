"""A count family without its zeros."""

from collections.abc import Iterator

import numpy as np

from mixedglm._types import Array, PerRow
from mixedglm.families.base import Counts, Family, Jet, Moments, Response
from mixedglm.families.calculus import compose
from mixedglm.families.predictors import Predictors
from mixedglm.families.smooth import Smooth, log, log_any_event

_ZERO = Response(np.zeros(1))


class Truncated(Family):
    is_glm = False

    def __init__(self, parent: Counts) -> None:
        self.parent, self.predictors, self.broadcasts = parent, parent.predictors, parent.broadcasts
        self.support = parent.support._replace(zero=False)
        self.reduces_to = f"truncated_{parent.reduces_to}" if parent.reduces_to else None
        self.at_unit_dispersion = f"truncated_{parent.at_unit_dispersion}" if parent.at_unit_dispersion else None
        self.may_have_several_modes = parent.may_have_several_modes

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        return self.parent.log_density(response, *eta) - log_any_event(log(-self.parent.log_density(_ZERO, *eta)))

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        """log p(y) - log(1 - p(0)), with p the parent's probabilities."""
        whole = self.parent.kernel(response, eta)
        zeros = self.parent.kernel(_ZERO, eta)
        zero = next(zeros)
        positive = -np.expm1(zero[""])
        yield {"": next(whole)[""] - np.log(positive)}
        odds = np.exp(zero[""]) / positive
        outer = (odds, odds / positive, odds / positive * (1 + 2 * odds))
        for jet, more in zip(whole, zeros):
            zero |= more
            yield {name: value + compose(outer, zero, name) for name, value in jet.items()}

    def normaliser(self, response: Response, eta: Predictors) -> Jet:
        return self.parent.normaliser(response, eta)

    def constant(self, response: Response) -> PerRow:
        return self.parent.constant(response)

    def _positive(self, at: Moments) -> PerRow:
        """1 - p(0)."""
        d = None if at.dispersion is None else np.log(np.maximum(at.dispersion, 1e-60))
        return -np.expm1(next(self.parent.kernel(_ZERO, {"mean": np.log(at.mu), "disp": d}))[""])

    def mean(self, at: Moments) -> PerRow:
        return at.mu / self._positive(at)

    def variance(self, at: Moments) -> PerRow:
        return (self.parent.variance(at) + at.mu**2) / self._positive(at) - self.mean(at) ** 2

    def upper_tail(self, y: Array, at: Moments) -> Array:
        return self.parent.upper_tail(y, at) / self.parent.upper_tail(np.zeros(1), at)

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        counts = self.parent.draw(rng, at)
        again = counts == 0
        if again.any():
            dispersion = None if at.dispersion is None else np.broadcast_to(at.dispersion, again.shape)[again]
            rest = Moments(at.mu[again], dispersion)
            tail = (1 - rng.random(again.sum())) * self._positive(rest)
            counts[again] = self._positive_quantile(np.maximum(tail, 1e-15), rest)
        return counts

    def _positive_quantile(self, tail: Array, at: Moments) -> Array:
        """Where the parent gives zeros, most counts are small, and trying those is far cheaper than its search."""
        counts, beyond = np.ones(len(tail)), np.arange(len(tail))
        for count in range(1, 11):
            more = self.parent.upper_tail(np.full(1, float(count)), at) > tail
            beyond, tail = beyond[more], tail[more]
            at = Moments(at.mu[more], None if at.dispersion is None else at.dispersion[more])
            counts[beyond] = count + 1
        counts[beyond] = np.fmax(self.parent.upper_quantile(tail, at), 1)
        return counts

    def start_dispersion(self, response: Response, mu: Array) -> float:
        return self.parent.start_dispersion(response, mu)

    def doubts(self, at: Moments) -> list[str]:
        return self.parent.doubts(at)
