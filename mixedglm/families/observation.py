"""A family with its link, its zero part and its weights: each row's log-likelihood in the linear predictors.

The zero part, whose predictor is a logit, adds zeros to a family that has them and is a hurdle for one that has none.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import expit

from mixedglm._types import Array, PerRow
from mixedglm.families.base import Family, Jet, Moments, Response
from mixedglm.families.calculus import chain, compose
from mixedglm.families.links import Link
from mixedglm.families.predictors import MEAN, ZERO_PART, Derivatives, Predictors, key


@dataclass(frozen=True)
class Distribution:
    """The response's distribution at given linear predictors."""

    family: Family
    link: Link
    predictors: Predictors
    trials: Array | None = None
    # A free scale on the variance, for quasi-likelihood.
    scale: float = 1.0

    @cached_property
    def moments(self) -> Moments:
        dispersion = np.exp(self.predictors["disp"]) if "disp" in self.predictors else None
        shape = None
        if own := self.family.shape:
            eta, width = self.predictors["shape"], own.upper - own.lower
            shape = own.lower + (np.exp(eta) if np.isinf(width) else width * expit(eta))
        trials = 1.0 if self.trials is None else self.trials
        return Moments(self.link.inverse(self.predictors["mean"]), dispersion, shape, trials, self.predictors)

    @property
    def inflation(self) -> PerRow:
        return expit(self.predictors["zi"]) if "zi" in self.predictors else 0.0

    def mean(self) -> Array:
        return (1 - self.inflation) * self.family.mean(self.moments)

    def variance(self) -> Array:
        variance = self.family.variance(self.moments) + self.inflation * self.family.mean(self.moments) ** 2
        return self.scale * (1 - self.inflation) * variance

    def density(self, value: float) -> Array:
        """The probability, or the density, of one value in each row."""
        y = np.full(np.shape(self.predictors["mean"])[-1], float(value))
        model = Observation(self.family, self.link, Response(y, self.trials), None, "zi" in self.predictors)
        with np.errstate(all="ignore"):
            return np.nan_to_num(np.exp(model.log_density(self.predictors)), nan=0.0)

    def zero_probability(self) -> Array:
        if self.family.support.zero and self.family.support.lower == 0:
            return self.density(0)
        return np.broadcast_to(self.inflation, np.shape(self.predictors["mean"]))

    def draw(self, rng: np.random.Generator) -> Array:
        values = self.family.draw(rng, self.moments)
        if "zi" not in self.predictors:
            return values
        is_sampled = rng.random(values.shape) >= self.inflation
        return np.where(is_sampled, values, 0)


@cache
def _key_of(symbols: str, names: tuple[tuple[str, str], ...]) -> tuple[str, ...]:
    return key(*(dict(names)[symbol] for symbol in symbols))


class Observation:
    """The log-likelihood l(η) of the observed rows, as the engine needs it: `kernel` + `normaliser` + `constant`."""

    def __init__(self, family: Family, link: Link, response: Response, weights: Array | None, inflated: bool) -> None:
        self.family, self.link, self.weights, self.inflated = family, link, weights, inflated
        self.response = self._family_response = response
        self.zeros = np.flatnonzero(response.y == 0) if inflated else np.empty(0, np.intp)
        self.is_hurdle = inflated and not family.support.zero
        self._names = tuple((part.symbol, part.name) for part in (*family.predictors, ZERO_PART))
        self._family_weights = weights
        if self.is_hurdle:
            # The family cannot evaluate a zero, so those rows get a valid value and no weight.
            self._family_response = Response(np.where(response.y == 0, min(1, family.support.upper / 2), response.y))
            self._family_weights = np.where(response.y == 0, 0.0, 1.0 if weights is None else weights)

    def _weighted(self, values: PerRow) -> Array:
        """Weighted, and without the rows that a hurdle keeps from the family."""
        if self._family_weights is None:
            return np.broadcast_to(values, np.broadcast_shapes(np.shape(values), self.response.y.shape))
        return values * self._family_weights

    @cached_property
    def constant(self) -> Array:
        return self._weighted(self.family.constant(self._family_response))

    def normaliser(self, predictors: Predictors) -> Derivatives:
        jet = self.family.normaliser(self._family_response, predictors)
        return {_key_of(symbols, self._names): self._weighted(values) for symbols, values in jet.items()}

    def log_density(self, predictors: Predictors) -> Array:
        return next(self.kernel(predictors))[()] + self.normaliser(predictors).get((), 0.0) + self.constant

    def expected_information(self, predictors: Predictors) -> Array:
        """Each row's working weight in a GLM."""
        variance = Distribution(self.family, self.link, predictors, self.response.trials).variance()
        information = self.link.mean(predictors[MEAN.name])[1] ** 2 / np.maximum(variance, 1e-300)
        return information if self.weights is None else self.weights * information

    def kernel(self, predictors: Predictors, random: Collection[str] = ()) -> Iterator[Derivatives]:
        """The family's three stages. The predictors in `random` are differentiated as often as the mean."""
        jets = self._linked(predictors)
        if self.inflated:
            jets = self._inflate(jets, predictors[ZERO_PART.name], ZERO_PART.name in random)
        for jet in jets:
            derivatives = {_key_of(symbols, self._names): values for symbols, values in jet.items()}
            if self.weights is not None:
                derivatives = {names: values * self.weights for names, values in derivatives.items()}
            yield derivatives

    def _linked(self, predictors: Predictors) -> Iterator[Jet]:
        """By the chain rule, from the family's own scale to the link's."""
        if self.link.name == self.family.scale:
            yield from self.family.kernel(self._family_response, predictors)
            return
        m, *inner = self.link.on_scale(predictors[MEAN.name], self.family.scale)
        known: Jet = {}
        for jet in self.family.kernel(self._family_response, {**predictors, MEAN.name: m}):
            known |= jet
            for name in jet:
                order = name.count("m")
                if order:
                    jet[name] = chain([known["m" * k + name[order:]] for k in range(1, order + 1)], inner, order)
            yield jet

    def _inflate(self, jets: Iterator[Jet], z: PerRow, random_zeros: bool) -> Iterator[Jet]:
        """A zero has the likelihood (exp(z) + f) / (1 + exp(z)), which is a softplus in t = log f - z."""
        zeros = self.zeros
        value = next(jets)[""]
        shape = np.broadcast_shapes(value.shape, np.shape(z))

        def at_zeros(values: PerRow) -> PerRow:
            return np.broadcast_to(values, shape).take(zeros, -1) if np.ndim(values) else values

        def merged(elsewhere: PerRow, there: PerRow) -> Array:
            result = np.array(np.broadcast_to(elsewhere, shape))
            result[..., zeros] = there
            return result

        t = np.full((*shape[:-1], len(zeros)), -np.inf) if self.is_hurdle else at_zeros(value) - at_zeros(z)
        odds = np.exp(-np.abs(t))
        yield {"": merged(value, at_zeros(z) + np.maximum(t, 0) + np.log1p(odds)) - np.logaddexp(0, z)}
        larger = 1 / (1 + odds)
        # The probabilities that a zero comes from the family, and from the zero part.
        sampled = np.where(t > 0, larger, odds * larger)
        structural = np.where(t > 0, odds * larger, larger)
        outer = (sampled, sampled * structural, sampled * structural * (structural - sampled))
        inflation = expit(z)
        variance = inflation * expit(-z)
        of_denominator = {"z": inflation, "zz": variance, "zzz": variance * (1 - 2 * inflation)}
        inner: Jet = {"z": -1.0}
        for is_last, jet in zip((False, True), jets):
            # Under a hurdle the family has no say in a zero, even where its mean is out of range.
            inner |= {name: 0.0 if self.is_hurdle else at_zeros(values) for name, values in jet.items()}
            names = list(jet)
            # The mode's Newton step needs these one stage earlier if the zero part has random effects.
            if is_last != random_zeros:
                names += ["z", "mz", "zz"]
            if is_last:
                names.append("mmz")
            if is_last and random_zeros:
                others = [part.symbol for part in self.family.predictors if part is not MEAN]
                names += ["mzz", "zzz", *(stem + symbol for symbol in others for stem in ("z", "mz", "zz"))]
            if "dd" in inner:
                # The dispersion has random effects too.
                names += ["zd"] * (is_last != random_zeros) + ["mzd", "zdd"] * is_last
            result: Jet = {}
            for name in names:
                result[name] = merged(jet.get(name, 0.0), structural if name == "z" else compose(outer, inner, name))
                if name in of_denominator:
                    result[name] = result[name] - of_denominator[name]
            yield result
