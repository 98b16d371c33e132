"""The chain rule, up to third derivatives."""

from collections.abc import Sequence

from mixedglm._types import PerRow
from mixedglm.families.base import Jet


def chain(outer: Sequence[PerRow], inner: Sequence[PerRow], order: int) -> PerRow:
    """A derivative of f(g(x)), from the first, second and third derivatives of f and of g."""
    if order == 1:
        return outer[0] * inner[0]
    if order == 2:
        return outer[1] * inner[0] ** 2 + outer[0] * inner[1]
    return (outer[2] * inner[0] ** 2 + 3 * outer[1] * inner[1]) * inner[0] + outer[0] * inner[2]


def compose(outer: Sequence[PerRow], jet: Jet, letters: str) -> PerRow:
    """A mixed derivative of f(g), where g has the derivatives in `jet` and those that it lacks are zero."""
    total = outer[len(letters) - 1]
    for letter in letters:
        total = total * jet[letter]
    if len(letters) > 1 and letters in jet:
        total = total + outer[0] * jet[letters]
    if len(letters) == 3:
        for at, letter in enumerate(letters):
            pair = letters[:at] + letters[at + 1 :]
            if pair in jet:
                total = total + outer[1] * jet[letter] * jet[pair]
    return total
