"""Links, each as the map from the linear predictor to a family's own scale, with three derivatives."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from mixedglm._types import Array, PerRow
from mixedglm.families.calculus import chain

Derivatives = tuple[PerRow, ...]


def _logarithm(values: Derivatives) -> Derivatives:
    inverse = 1 / values[0]
    outer = (inverse, -inverse * inverse, 2 * inverse * inverse * inverse)
    return (np.log(values[0]), *(chain(outer, values[1:], order) for order in (1, 2, 3)))


class Link(ABC):
    name: str
    # Whether the linear predictor has no units.
    is_unitless = True

    @abstractmethod
    def __call__(self, mu: PerRow) -> PerRow: ...

    @abstractmethod
    def inverse(self, eta: PerRow) -> PerRow: ...

    @abstractmethod
    def mean(self, eta: Array) -> Derivatives:
        """The mean and its three derivatives."""

    def log_mean(self, eta: Array) -> Derivatives:
        """log(mu) and its three derivatives."""
        return _logarithm(self.mean(eta))

    def log_complement(self, eta: Array) -> Derivatives:
        """log(1 - mu) and its three derivatives."""
        mu, *derivatives = self.mean(eta)
        return _logarithm((1 - mu, *(-value for value in derivatives)))

    def on_scale(self, eta: Array, scale: str) -> Derivatives:
        """The mean on the identity, log or logit scale, and its three derivatives."""
        if scale == "identity":
            return self.mean(eta)
        if scale == "log":
            return self.log_mean(eta)
        return tuple(a - b for a, b in zip(self.log_mean(eta), self.log_complement(eta)))

    @np.errstate(all="ignore")
    def is_valid(self, eta: Array, scale: str) -> bool:
        """Whether every mean lies in the range of a family with this scale."""
        return bool(np.isfinite(self.on_scale(eta, scale)[0]).all())

    def is_always_valid(self, scale: str) -> bool:
        return self.is_valid(np.array([-2.0, 2.0]), scale)


class Power(Link):
    """The mean is the linear predictor to the power `exponent`."""

    is_unitless = False

    def __init__(self, name: str, exponent: int) -> None:
        self.name, self.exponent = name, exponent

    def __call__(self, mu: PerRow) -> PerRow:
        return mu ** (1 / self.exponent)

    def inverse(self, eta: PerRow) -> PerRow:
        return eta ** float(self.exponent)

    def mean(self, eta: Array) -> Derivatives:
        factors = np.cumprod([1, self.exponent, self.exponent - 1, self.exponent - 2])
        derivatives = []
        for order, factor in enumerate(factors):
            # A vanishing derivative must not meet a negative power of zero.
            derivatives.append(factor * eta ** float(self.exponent - order) if factor else 0 * eta)
        return tuple(derivatives)

    def log_mean(self, eta: Array) -> Derivatives:
        inverse = 1 / eta
        slope = self.exponent * inverse
        return self.exponent * np.log(eta), slope, -slope * inverse, 2 * slope * inverse * inverse


class Log(Link):
    name = "log"

    def __call__(self, mu: PerRow) -> PerRow:
        return np.log(mu)

    def inverse(self, eta: PerRow) -> PerRow:
        return np.exp(eta)

    def mean(self, eta: Array) -> Derivatives:
        return (np.exp(eta),) * 4

    def log_mean(self, eta: Array) -> Derivatives:
        return eta, 1.0, 0.0, 0.0


class Logit(Link):
    name = "logit"

    def __call__(self, mu: PerRow) -> PerRow:
        return special.logit(mu)

    def inverse(self, eta: PerRow) -> PerRow:
        return special.expit(eta)

    def mean(self, eta: Array) -> Derivatives:
        p, q = special.expit(eta), special.expit(-eta)
        return p, p * q, p * q * (q - p), p * q * (1 - 6 * p * q)


class Probit(Link):
    name = "probit"

    def __call__(self, mu: PerRow) -> PerRow:
        return special.ndtri(mu)

    def inverse(self, eta: PerRow) -> PerRow:
        return special.ndtr(eta)

    def mean(self, eta: Array) -> Derivatives:
        density = np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi)
        return special.ndtr(eta), density, -eta * density, (eta * eta - 1) * density

    def log_mean(self, eta: Array) -> Derivatives:
        value = special.log_ndtr(eta)
        mills = np.exp(-eta * eta / 2 - value) / np.sqrt(2 * np.pi)
        second = -mills * (eta + mills)
        return value, mills, second, -second * (eta + 2 * mills) - mills

    def log_complement(self, eta: Array) -> Derivatives:
        value, first, second, third = self.log_mean(-eta)
        return value, -first, second, -third


class CLogLog(Link):
    name = "cloglog"

    def __call__(self, mu: PerRow) -> PerRow:
        return np.log(-np.log1p(-mu))

    def inverse(self, eta: PerRow) -> PerRow:
        return -np.expm1(-np.exp(np.minimum(eta, 700)))

    def mean(self, eta: Array) -> Derivatives:
        hazard = np.exp(np.minimum(eta, 100))
        density = hazard * np.exp(-hazard)
        return -np.expm1(-hazard), density, density * (1 - hazard), density * ((1 - hazard) ** 2 - hazard)

    def log_complement(self, eta: Array) -> Derivatives:
        return (-np.exp(np.minimum(eta, 100)),) * 4


class LogLog(Link):
    name = "loglog"

    def __call__(self, mu: PerRow) -> PerRow:
        return -np.log(-np.log(mu))

    def inverse(self, eta: PerRow) -> PerRow:
        return np.exp(-np.exp(np.minimum(-eta, 700)))

    def mean(self, eta: Array) -> Derivatives:
        _, first, second, third = CLogLog().mean(-eta)
        return self.inverse(eta), first, -second, third


class Cauchit(Link):
    name = "cauchit"

    def __call__(self, mu: PerRow) -> PerRow:
        return np.tan(np.pi * (mu - 0.5))

    def inverse(self, eta: PerRow) -> PerRow:
        return np.arctan2(1, -eta) / np.pi

    def mean(self, eta: Array) -> Derivatives:
        share = 1 / (1 + eta * eta)
        return self.inverse(eta), share / np.pi, -2 * eta * share**2 / np.pi, (6 * eta * eta - 2) * share**3 / np.pi


_POWERS = Power("identity", 1), Power("inverse", -1), Power("sqrt", 2)
LINKS: dict[str, Link] = {
    link.name: link for link in (_POWERS[0], Log(), Logit(), Probit(), CLogLog(), *_POWERS[1:], LogLog(), Cauchit())
}
