"""The distribution of the latent error behind each cumulative link."""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from mixedglm._types import Array, PerRow


class Latent(ABC):
    variance: float

    @abstractmethod
    def log_cdf(self, z: Array) -> Array: ...

    @abstractmethod
    def log_pdf(self, z: Array) -> Array: ...

    @abstractmethod
    def slopes(self, z: Array) -> tuple[Array, PerRow]:
        """The first two derivatives of `log_pdf`."""

    def log_tail(self, z: Array, is_upper: Array) -> Array:
        """Of the probability above z where it `is_upper`, and otherwise below. By default the law is symmetric."""
        return self.log_cdf(np.where(is_upper, -z, z))

    @np.errstate(divide="ignore", invalid="ignore")
    def log_between(self, low: Array, high: Array) -> Array:
        """Either end may be infinite. It works in the nearer tail, and is NaN where the ends are out of order."""
        is_upper = low > -high
        near = self.log_tail(np.where(is_upper, low, high), is_upper)
        far = self.log_tail(np.where(is_upper, high, low), is_upper)
        return near + np.log(-np.expm1(np.where(np.isneginf(far), -np.inf, far - near)))


class Logistic(Latent):
    variance = np.pi**2 / 3

    def log_cdf(self, z: Array) -> Array:
        return np.minimum(z, 0) - np.log1p(np.exp(-np.abs(z)))

    def log_pdf(self, z: Array) -> Array:
        return -np.abs(z) - 2 * np.log1p(np.exp(-np.abs(z)))

    def slopes(self, z: Array) -> tuple[Array, PerRow]:
        first = -np.tanh(z / 2)
        return first, (first * first - 1) / 2


class StandardNormal(Latent):
    variance = 1.0

    def log_cdf(self, z: Array) -> Array:
        return special.log_ndtr(z)

    def log_pdf(self, z: Array) -> Array:
        return -(z * z + np.log(2 * np.pi)) / 2

    def slopes(self, z: Array) -> tuple[Array, PerRow]:
        return -z, -1.0


class Cauchy(Latent):
    variance = np.inf

    def log_cdf(self, z: Array) -> Array:
        return np.log(np.arctan2(1, -z) / np.pi)

    def log_pdf(self, z: Array) -> Array:
        return -np.log(np.pi * (1 + z * z))

    def slopes(self, z: Array) -> tuple[Array, PerRow]:
        inverse = 1 / (1 + z * z)
        return -2 * z * inverse, 2 * (z * z - 1) * inverse * inverse


class Gumbel(Latent):
    """With a `sign` of 1 that of a minimum, whose link is cloglog; with -1 that of a maximum."""

    variance = np.pi**2 / 6

    def __init__(self, sign: int) -> None:
        self.sign = sign

    def _hazard(self, z: Array) -> Array:
        return np.exp(np.minimum(self.sign * z, 300))

    def log_tail(self, z: Array, is_upper: Array) -> Array:
        hazard = self._hazard(z)
        of_event = np.where(hazard < 1e-100, self.sign * z, np.log(-np.expm1(-np.maximum(hazard, 1e-100))))
        return np.where(is_upper == (self.sign > 0), np.where(self.sign * z == np.inf, -np.inf, -hazard), of_event)

    def log_cdf(self, z: Array) -> Array:
        return self.log_tail(z, np.zeros((), bool))

    def log_pdf(self, z: Array) -> Array:
        return self.sign * z - self._hazard(z)

    def slopes(self, z: Array) -> tuple[Array, PerRow]:
        hazard = np.minimum(self._hazard(z), 1e100)
        return self.sign * (1 - hazard), -hazard


LATENT: dict[str, Latent] = {
    "logit": Logistic(),
    "probit": StandardNormal(),
    "cloglog": Gumbel(1),
    "loglog": Gumbel(-1),
    "cauchit": Cauchy(),
}
