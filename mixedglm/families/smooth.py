"""Functions of the linear predictors that know their exact derivatives, up to the third.

A density is written once, as arithmetic on `Smooth` values. The rules of calculus then give each derivative when it is
first asked for, so a line search pays only for the value.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np
from scipy import special

from mixedglm._types import Array, PerRow
from mixedglm.families.predictors import Predictor, Predictors
from mixedglm.families.special import polygammas, rising


@cache
def _splits(letters: str) -> list[tuple[str, str]]:
    """Each way to share out the letters between two factors, with repeats."""
    places = range(len(letters))
    return [
        ("".join(letters[at] for at in own), "".join(letters[at] for at in places if at not in own))
        for size in range(len(letters) + 1)
        for own in combinations(places, size)
    ]


def _total(products: Sequence[Sequence[PerRow]]) -> PerRow:
    """A sum of products. Here None stands for zero."""
    total = None
    for first, *others in products:
        if first is not None and all(factor is not None for factor in others):
            for factor in others:
                first = first * factor
            total = first if total is None else total + first
    return total


class Smooth:
    """`smooth["md"]` is the derivative in the predictors with those symbols, or None where it is zero in every row."""

    # An array on the left then leaves the operation to us.
    __array_ufunc__ = None

    def __init__(self, value: PerRow, symbols: frozenset[str], rule: Callable[[str], PerRow]) -> None:
        self.value, self.symbols, self._rule = value, symbols, rule
        self._known: dict[str, PerRow] = {"": value}

    @classmethod
    def variable(cls, value: PerRow, symbol: str) -> "Smooth":
        return cls(value, frozenset(symbol), {symbol: 1.0}.get)

    def __getitem__(self, letters: str) -> PerRow:
        if letters not in self._known:
            self._known[letters] = self._rule(letters) if self.symbols.issuperset(letters) else None
        return self._known[letters]

    def __add__(self, other: PerRow) -> "Smooth":
        if not isinstance(other, Smooth):
            return Smooth(self.value + other, self.symbols, self.__getitem__)
        return Smooth(self.value + other.value, self.symbols | other.symbols, lambda s: _total([[self[s]], [other[s]]]))

    def __mul__(self, other: PerRow) -> "Smooth":
        if not isinstance(other, Smooth):
            return Smooth(self.value * other, self.symbols, lambda s: _total([[other, self[s]]]))
        return Smooth(
            self.value * other.value,
            self.symbols | other.symbols,
            lambda s: _total([[self[left], other[right]] for left, right in _splits(s)]),
        )

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Smooth":
        return self * -1.0

    def __sub__(self, other: PerRow) -> "Smooth":
        return self + -other

    def __rsub__(self, other: PerRow) -> "Smooth":
        return -self + other

    def through(self, value: PerRow, derivatives: Callable[[], Sequence[PerRow]]) -> "Smooth":
        """A function of this, from its `value` and what gives its first, second and third derivatives."""
        outer: list[PerRow] = []

        def rule(letters: str) -> PerRow:
            if not outer:
                outer.extend(derivatives())
            products = [[outer[0], self[letters]]]
            if len(letters) > 1:
                products.append([outer[len(letters) - 1], *(self[letter] for letter in letters)])
            if len(letters) == 3:
                products += [[self[pair], self[one], outer[1]] for one, pair in _splits(letters) if len(one) == 1]
            return _total(products)

        return Smooth(value, self.symbols, rule)


def variables(predictors: Sequence[Predictor], eta: Predictors) -> list[Smooth]:
    return [Smooth.variable(eta[own.name], own.symbol) for own in predictors]


def stages(density: Smooth, predictors: Sequence[Predictor], random: str = "m") -> Iterator[dict[str, PerRow]]:
    """A kernel's three jets, where the predictors with the symbols in `random`, the first ones, have random effects."""
    others = [own.symbol for own in predictors][len(random) :]
    lower, third = (
        ["".join(letters) for order in orders for letters in combinations_with_replacement(random, order)]
        for orders in ((1, 2), (3,))
    )
    shape = np.shape(density.value)
    for names in ([""], lower, third + [stem + symbol for symbol in others for stem in ("", *lower)]):
        jet = {name: 0.0 if density[name] is None else density[name] for name in names}
        yield {name: own if np.shape(own) == shape else np.full(shape, own) for name, own in jet.items()}


def where(condition: Array, yes: Smooth, no: Smooth) -> Smooth:
    def rule(letters: str) -> Array:
        return np.where(condition, *(0.0 if own[letters] is None else own[letters] for own in (yes, no)))

    return Smooth(rule(""), yes.symbols | no.symbols, rule)


def exp(x: Smooth) -> Smooth:
    value = np.exp(x.value)
    return x.through(value, lambda: (value, value, value))


def _of_logarithm(argument: PerRow) -> Sequence[PerRow]:
    inverse = 1 / argument
    return inverse, -inverse * inverse, 2 * inverse * inverse * inverse


def log(x: Smooth) -> Smooth:
    return x.through(np.log(x.value), lambda: _of_logarithm(x.value))


def log1p(x: Smooth) -> Smooth:
    return x.through(np.log1p(x.value), lambda: _of_logarithm(1 + x.value))


def square(x: Smooth) -> Smooth:
    return x.through(x.value * x.value, lambda: (2 * x.value, 2.0, None))


def softplus(x: Smooth) -> Smooth:
    """log(1 + exp(x))."""

    def derivatives() -> Sequence[PerRow]:
        p, q = special.expit(x.value), special.expit(-x.value)
        return p, p * q, p * q * (q - p)

    return x.through(np.logaddexp(0, x.value), derivatives)


def log_gamma(x: Smooth) -> Smooth:
    return x.through(special.gammaln(x.value), lambda: (special.digamma(x.value), *polygammas(x.value)))


def log_rising(count: PerRow, log_a: Smooth) -> Smooth:
    """The sum of log(1 + k a) over k < count."""
    value, *derivatives = rising(count, np.exp(log_a.value), 3)
    return log_a.through(value, lambda: derivatives)


def log_any_event(log_rate: Smooth) -> Smooth:
    """log(1 - exp(-rate)), which keeps its digits however small or large the rate is."""
    rate = np.exp(np.minimum(log_rate.value, 50))
    few = log_rate.value + np.log(special.exprel(-rate))

    def derivatives() -> Sequence[PerRow]:
        first = 1 / special.exprel(rate)
        second = first * (1 - rate - first)
        return first, second, second * (1 - rate - 2 * first) - first * rate

    return log_rate.through(np.where(rate < 1, few, np.log1p(-np.exp(-np.maximum(rate, 1)))), derivatives)
