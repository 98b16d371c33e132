"""What every family provides.

A family declares its linear predictors. Its kernel sees the mean on the family's own `scale`, whatever the link, and
gives derivatives as a jet: a dict in which a string of the predictors' symbols, the mean's first, holds that derivative
of each row's log-likelihood. So "" is the value, "mm" the second derivative in the mean and "md" a mixed one.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import gammaln

from mixedglm._parameters import Parameter
from mixedglm._types import Array, PerRow
from mixedglm.families.predictors import MEAN, Predictor, Predictors
from mixedglm.families.smooth import Smooth, stages, variables

Jet: TypeAlias = dict[str, PerRow]


@dataclass
class Response:
    """Observed values, and for successes the number of trials (None for one), each as (rows,).

    In a batch, `y` is (responses, rows).
    """

    y: Array
    trials: Array | None = None

    @cached_property
    def distinct(self) -> tuple[Array, Array, Array]:
        """Values that cover the response, each row's place among them, and in a batch the response of each value."""
        codes = self.y.astype(np.intp)
        rows = codes.reshape(-1, codes.shape[-1])
        sizes = rows.max(1) + 1
        if codes.min() < 0 or sizes.max() > rows.shape[1] or not np.array_equal(codes, self.y):
            return (
                self.y.ravel(),
                np.arange(codes.size).reshape(codes.shape),
                np.arange(len(rows)).repeat(rows.shape[1]),
            )
        if len(rows) == 1:
            return np.arange(float(sizes[0])), codes, np.zeros(1, np.intp)
        starts, owner = np.cumsum(sizes) - sizes, np.arange(len(rows)).repeat(sizes)
        codes += starts[:, None]
        return np.arange(float(len(owner))) - starts[owner], codes, owner

    @cached_property
    def log(self) -> Array:
        return np.log(self.y)

    @property
    def log_factorial(self) -> Array:
        values, codes, _ = self.distinct
        return gammaln(values + 1).take(codes)

    @property
    def size(self) -> PerRow:
        return 1.0 if self.trials is None else self.trials

    @property
    def observed(self) -> Array:
        """The response on the scale of its mean."""
        return self.y if self.trials is None else self.y / self.trials


class Moments(NamedTuple):
    """A distribution on the reported scale. With trials, `mu` and all moments are those of the proportion.

    `others` has the linear predictors by name, for a family that declares more than these.
    """

    mu: PerRow
    dispersion: PerRow = None
    shape: PerRow = None
    trials: PerRow = 1.0
    others: Mapping[str, PerRow] = MappingProxyType({})


class Support(NamedTuple):
    """The range is the real line, (0, inf) or (0, 1).

    `zero` says whether zero is a possible value, `one` the same of the upper limit, and `whole` whether only whole
    numbers are.
    """

    lower: float
    upper: float
    zero: bool
    whole: bool
    one: bool = False


COUNTS = Support(0, np.inf, zero=True, whole=True)
REAL = Support(-np.inf, np.inf, zero=True, whole=False)
POSITIVE = Support(0, np.inf, zero=False, whole=False)


class Family(ABC):
    # The link on whose scale the kernel takes the mean, which is also the default: identity, log or logit.
    scale = "log"
    # The only links that it takes, where not all that suit its scale do.
    links: tuple[str, ...] = ()
    support = COUNTS
    predictors: tuple[Predictor, ...] = (MEAN,)
    has_trials = False
    # Whether, at a given dispersion, this is an exponential family in its mean, and so has a deviance.
    is_glm = True
    # The simpler family that a dispersion of zero gives.
    reduces_to: str | None = None
    # The simpler family that a dispersion of one gives.
    at_unit_dispersion: str | None = None
    # Whether the log-likelihood can curve upward in the mean under the default link, and Laplace's method break down.
    may_have_several_modes = False
    has_all_moments = True
    # The variance of ε, where the response on the link scale is η + sigma ε.
    latent_variance: float | None = None
    # Whether it takes a batch, in which the response is (responses, rows) and each predictor that or (responses, 1).
    broadcasts = False

    @property
    def dispersion(self) -> Parameter | None:
        return self._constant_of("disp")

    @property
    def shape(self) -> Parameter | None:
        return self._constant_of("shape")

    def _constant_of(self, name: str) -> Parameter | None:
        return next((predictor.constant for predictor in self.predictors if predictor.name == name), None)

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        """Each row's log-likelihood but for `constant`, in the `predictors` in their order.

        A family gives this or `kernel`; or both, for speed and for random effects in its dispersion.
        """
        raise NotImplementedError

    def kernel(self, response: Response, eta: Predictors) -> Iterator[Jet]:
        """The part of each row's log-likelihood that depends on the mean, in three stages.

        It yields the value ""; then "m" and "mm"; then "mmm" and, for each other symbol such as d, "d", "md" and "mmd".
        `eta["mean"]` is (..., rows), and every other predictor is (rows,) or one number.
        """
        return stages(self.log_density(response, *variables(self.predictors, eta)), self.predictors)

    def normaliser(self, response: Response, eta: Predictors) -> Jet:
        """The part that depends on the other predictors alone, with its first derivatives.

        Where `zi` adds to the family's own zeros, this and `constant` must vanish at a response of zero.
        """
        return {}

    def constant(self, response: Response) -> PerRow:
        """The part that depends on no parameter."""
        return 0.0

    def mean(self, at: Moments) -> PerRow:
        return at.mu

    @abstractmethod
    def variance(self, at: Moments) -> PerRow: ...

    @abstractmethod
    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        """A response for each element of `at.mu`; with trials, the number of successes."""

    def upper_tail(self, y: Array, at: Moments) -> Array | None:
        """P(Y > y) for a `y` in the support; None if it has no cheap form, and is to be simulated."""
        return None

    def point_mass(self, y: Array, at: Moments) -> PerRow:
        """P(Y = y), for a family that has an `upper_tail` and is not of whole numbers."""
        return 0.0

    def glm_scale(self, dispersion: PerRow) -> PerRow:
        """The factor in front of the variance function: a GLM's dispersion, unless that is an overdispersion."""
        return dispersion if self.is_glm and self.dispersion and not self.reduces_to else 1.0

    def start_dispersion(self, response: Response, mu: Array) -> float:
        """A rough dispersion, from rough means. Give one if the dispersion depends on the response's unit."""
        return 1.0

    def start_constants(self, response: Response, mu: Array) -> dict[str, float]:
        """Rough values of its linear predictors other than the mean and the dispersion, where zero will not do."""
        return {}

    def doubts(self, at: Moments) -> list[str]:
        """What to warn of in a fit with these moments, such as a parameter that has run to a limit."""
        return []


class Counts(Family):
    """Counts with no upper limit, which can be truncated."""

    @abstractmethod
    def upper_tail(self, y: Array, at: Moments) -> Array: ...

    @abstractmethod
    def upper_quantile(self, tail: Array, at: Moments) -> Array:
        """The least count whose `upper_tail` is at most `tail`."""


class Variant(Family):
    """A family's likelihood in another form, for the engine. Its distribution is still the `parent`'s."""

    def __init__(self, parent: Family) -> None:
        self.parent, self.scale, self.support = parent, parent.scale, parent.support
        self.predictors, self.has_trials, self.is_glm = parent.predictors, parent.has_trials, parent.is_glm

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        return self.parent.log_density(response, *eta)

    def constant(self, response: Response) -> PerRow:
        return self.parent.constant(response)

    def mean(self, at: Moments) -> PerRow:
        return self.parent.mean(at)

    def variance(self, at: Moments) -> PerRow:
        return self.parent.variance(at)

    def draw(self, rng: np.random.Generator, at: Moments) -> Array:
        return self.parent.draw(rng, at)

    def start_dispersion(self, response: Response, mu: Array) -> float:
        return self.parent.start_dispersion(response, mu)

    def start_constants(self, response: Response, mu: Array) -> dict[str, float]:
        return self.parent.start_constants(response, mu)


SIGMA = Parameter("sigma", "sigma", 0.0)
ALPHA = Parameter("alpha", "dispersion", 0.0, closed=True)
PHI = Parameter("phi", "dispersion", 0.0)
