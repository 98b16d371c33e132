"""How missing values can give a response's coefficients another meaning than the shared ones have."""

from typing import Any

import numpy as np

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit


def recoding_note(shared: Fit, own: Fit) -> str:
    """Empty if the two are coded alike."""
    causes = " and ".join(_causes(shared, own).values())
    return causes and f"Its missing values {causes}, so coefficients may mean something else here."


def changes_meaning(shared: Fit, own: Fit, contrasts: Array) -> bool:
    """Whether a recoded variable is in a term that contains one which these contrasts weigh."""
    changed = _causes(shared, own).keys()
    tested = {shared.names[at] for at in np.flatnonzero(contrasts.any(0))}
    if not changed or None in changed:
        return bool(changed)
    for part in shared.spec.parts.values():
        variables = {
            part.prefix + term: {label for product in products for label, _ in product}
            for term, products in part.matrix.terms.items()
        }
        for term in {term for name, term in zip(part.names, part.column_terms) if name in tested}:
            if any(variables[term] <= others and others & changed for others in variables.values()):
                return True
        tested -= set(part.names)
    # What is left are variance parameters.
    return bool(tested)


def _causes(shared: Fit, own: Fit) -> dict[str | None, str]:
    """By variable; under None if a column is lost though no variable has changed, as with an empty cell."""
    causes: dict[str | None, str] = {}
    for label, factor in shared.spec.factors.items():
        other = own.spec.factors.get(label, factor)
        if factor.levels is not None and other.levels is not None:
            kept = set(other.levels.tolist())
            if lost := [level for level in factor.levels.tolist() if level not in kept]:
                causes[label] = f"leave {label} without {listing(lost)}"
        elif factor.state and not _is_same(factor.state, other.state):
            causes[label] = f"change what {label} learns from the rows"
    if not causes and (lost := [name for name in shared.names if name not in own.names]):
        causes[None] = f"leave no {listing(lost)}"
    return causes


def _is_same(first: Any, second: Any) -> bool:
    """For the states of transforms. Their last digits are rounding."""
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(_is_same(first[key], second[key]) for key in first)
    if np.shape(first) != np.shape(second):
        return False
    return bool(np.allclose(first, second, 1e-9, 0) if np.asarray(first).dtype.kind == "f" else np.all(first == second))
