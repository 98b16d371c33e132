"""Cumulative-link models: P(y ≤ k) = F((threshold k - η) / scale), where the log scale is the predictor "disp"."""

from collections.abc import Collection, Iterator
from itertools import combinations_with_replacement

import numpy as np

from mixedglm._types import Array, PerRow
from mixedglm.families.base import Moments
from mixedglm.families.categorical import Categorical
from mixedglm.families.latent import LATENT
from mixedglm.families.predictors import MEAN, THRESHOLDS, Derivatives, Predictor, Predictors, copy_of, key
from mixedglm.families.smooth import Smooth, exp

# The engine gives each row the thresholds on either side of its own category.
LOWER, UPPER = "lower threshold", "upper threshold"
_NAMES = {"m": "mean", "d": "disp", "a": LOWER, "b": UPPER}


class Ordinal(Categorical):
    links = tuple(LATENT)
    predictors = (MEAN, Predictor("disp", "d", takes_random_terms=True), THRESHOLDS)

    def cuts(self, eta: Predictors) -> Array:
        """The standardised thresholds, as (thresholds, ..., rows)."""
        scale = np.exp(eta.get("disp", 0.0))
        own = (eta[copy_of(THRESHOLDS.name, at)] for at in range(len(self.scores) - 1))
        return np.array(np.broadcast_arrays(*((threshold - eta["mean"]) / scale for threshold in own)))

    def probabilities(self, eta: Predictors) -> Array:
        """NaN in a row whose thresholds are out of order, as `nominal` allows."""
        cuts = self.cuts(eta)
        end = np.full_like(cuts[:1], np.inf)
        logs = LATENT[self.scale].log_between(np.concatenate([-end, cuts]), np.concatenate([cuts, end]))
        return np.where((np.diff(cuts, axis=0) < 0).any(0), np.nan, np.exp(logs))

    def mean(self, at: Moments) -> PerRow:
        return np.tensordot(self.scores, self.probabilities(at.others), 1)

    def variance(self, at: Moments) -> PerRow:
        probabilities = self.probabilities(at.others)
        deviations = self._scores_like(probabilities) - np.tensordot(self.scores, probabilities, 1)
        return np.sum(probabilities * deviations**2, axis=0)

    def doubts(self, at: Moments) -> list[str]:
        crossed = np.count_nonzero((np.diff(self.cuts(at.others), axis=0) < 0).any(0))
        message = (
            f"The effects in nominal put the thresholds out of order in {crossed:,} of the rows, whose probabilities "
            "are therefore NaN. Merge sparse categories, or move a term from nominal to the formula."
        )
        return [message] * bool(crossed)

    def _log_probability(self, codes: Array, eta: Predictors) -> Smooth:
        latent, mean = LATENT[self.scale], Smooth.variable(eta["mean"], "m")
        ends = [Smooth.variable(eta[LOWER], "a") - mean, Smooth.variable(eta[UPPER], "b") - mean]
        if "disp" in eta:
            precision = exp(-Smooth.variable(eta["disp"], "d"))
            ends = [end * precision for end in ends]
        are_finite = codes > 0, codes < len(self.scores) - 1
        value = latent.log_between(
            np.where(are_finite[0], ends[0].value, -np.inf), np.where(are_finite[1], ends[1].value, np.inf)
        )

        def share(end: Smooth, is_finite: Array) -> Smooth:
            """The change in F at this end, over the row's probability."""

            def derivatives() -> tuple[Array, Array, Array]:
                ratio = np.exp(np.where(is_finite, latent.log_pdf(end.value) - value, -np.inf))
                first, second = latent.slopes(end.value)
                return ratio, ratio * first, ratio * (first * first + second)

            return end.through(0.0, derivatives)

        relative = share(ends[1], are_finite[1]) - share(ends[0], are_finite[0])
        return relative.through(value, lambda: (1.0, -1.0, 2.0))

    def derivatives(self, codes: Array, eta: Predictors, random: Collection[str]) -> Iterator[Derivatives]:
        density, symbols = self._log_probability(codes, eta), [own for own, name in _NAMES.items() if name in eta]
        varying = [own for own in symbols if own == "m" or _NAMES[own] in random]
        early = [*varying, *map("".join, combinations_with_replacement(varying, 2))]
        late = {"".join(sorted(stem + own)) for stem in ("", *symbols, *early) for own in symbols}
        for names in ([""], early, late - {"".join(sorted(own)) for own in early}):
            yield {key(*map(_NAMES.__getitem__, own)): density[own] for own in names}
