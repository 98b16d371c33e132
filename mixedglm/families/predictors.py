"""The linear predictors that a family declares, and the names of derivatives in them."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from mixedglm._parameters import Parameter
from mixedglm._types import PerRow

# The value of each linear predictor in each row, by its name.
Predictors: TypeAlias = Mapping[str, PerRow]
# Derivatives of each row's log-likelihood, keyed by `key`. The empty key holds the value itself.
Derivatives: TypeAlias = dict[tuple[str, ...], PerRow]


class Predictor(NamedTuple):
    """A linear predictor.

    `name` keys its formula, columns and coefficients throughout the package. `symbol` is the one letter by which a
    family's kernel writes derivatives in it. Without a formula it is one number, the log or the logit of `constant`.
    """

    name: str
    symbol: str
    constant: Parameter | None = None
    takes_random_terms: bool = False


MEAN = Predictor("mean", "m", takes_random_terms=True)
ZERO_PART = Predictor("zi", "z", takes_random_terms=True)
# An ordinal model's thresholds are the intercepts of its `nominal` part.
THRESHOLDS = Predictor("nominal", "t")


def copy_of(name: str, at: int) -> str:
    """The name of one of the linear predictors of a part that has one for each category or threshold."""
    return f"{name} {at}" if at else name


def log_dispersion(parameter: Parameter, random: bool = False) -> Predictor:
    """`eta["disp"]` is the log of a parameter of the kind "dispersion", or "sigma" for a standard deviation.

    It can have `random` terms if the family gives its `log_density`.
    """
    return Predictor("disp", "d", parameter, random)


def logit_shape(parameter: Parameter) -> Predictor:
    """`eta["shape"]` is the logit of where a parameter of the kind "shape" lies in its range."""
    return Predictor("shape", "p", parameter)


def prefix_of(name: str) -> str:
    """What the names of a predictor's coefficients start with."""
    return "" if name == MEAN.name else f"{name}_"


def key(*names: str) -> tuple[str, ...]:
    """The one spelling of the mixed derivative in these predictors."""
    return tuple(sorted(names))
