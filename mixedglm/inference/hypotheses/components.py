"""A model's terms as sums of pure components, which do not depend on the order of terms or the coding of factors.

A component is a set of variables: the product of its factors' contrasts and its covariates. A term spans one for
each subset of its factors, together with all its covariates. A boolean counts as a factor.
"""

import itertools
from functools import reduce

import numpy as np

from mixedglm._types import Array
from mixedglm.formula.matrix import Factor, Matrix, Product

Component = frozenset[str]


def _is_factor(factor: Factor) -> bool:
    return factor.levels is not None or factor.is_boolean


def _variables(matrix: Matrix, term: str) -> Component:
    return frozenset(label for product in matrix.terms[term] for label, _ in product)


def spanned_by(matrix: Matrix, term: str) -> set[Component]:
    labels = sorted(_variables(matrix, term))
    choices = [(True, False) if _is_factor(matrix.factors[label]) else (True,) for label in labels]
    return {frozenset(itertools.compress(labels, keep)) for keep in itertools.product(*choices)}


def spanned_without(matrix: Matrix, term: str) -> set[Component]:
    """By the terms that do not contain `term`."""
    own = _variables(matrix, term)
    others = [other for other in matrix.terms if not _variables(matrix, other) >= own]
    return {component for other in others for component in spanned_by(matrix, other)}


def _kron(pieces: list[Array]) -> Array:
    return reduce(lambda fast, slow: np.kron(slow, fast), pieces, np.ones((1, 1)))


def component_coordinates(matrix: Matrix) -> tuple[list[Component], Array]:
    """Functions of the coefficients, as rows, and the component of each.

    Those outside a set of terms are all zero exactly when the linear predictor lies in the span of these terms.
    """
    components: list[Component] = []
    rows, start = np.zeros((matrix.size, matrix.size)), 0
    for product in matrix.products:
        pieces, members = [], []
        for label, reduced in product:
            piece = np.eye(matrix.factors[label].width(reduced))
            members.append([[label]] * len(piece))
            if matrix.factors[label].levels is not None and not reduced:
                # The first level stands for the factor's absence, and the others are differences from it.
                piece[1:, 0], members[-1][0] = -1, []
            pieces.append(piece)
        components += [frozenset(itertools.chain(*labels)) for labels in itertools.product(*reversed(members))]
        stop = start + matrix.width(product)
        rows[start:stop, start:stop], start = _kron(pieces), stop
    return components, rows


def marginal_contrasts(matrix: Matrix, term: str) -> Array:
    """The components that only `term` and those containing it span, as weights on all columns.

    They are differences between levels, averaged over other factors and at zero for other covariates. A factor that
    makes no difference to what the term owns, as `a` in `a/b`, is taken level by level.
    """
    owned = spanned_by(matrix, term) - spanned_without(matrix, term)
    whole = {label for label in _variables(matrix, term) if all(own ^ {label} in owned for own in owned)}
    tested = sorted(tuple((label, label not in whole) for label in sorted(own)) for own in owned if own >= whole)
    blocks = [np.hstack([_functional(matrix, own, other) for other in matrix.products]) for own in tested]
    rows = np.vstack([np.empty((0, matrix.size)), *blocks])
    rows[np.abs(rows) < 1e-13] = 0
    return rows


def _functional(matrix: Matrix, tested: Product, columns: Product) -> Array:
    """What the contrasts `tested` make of the columns of a product."""
    own, other = dict(tested), dict(columns)
    labels, pieces = [*other, *(label for label in own if label not in other)], []
    for label in labels:
        factor = matrix.factors[label]
        weights = _level_weights(factor, own.get(label))
        pieces.append(weights @ _coding(factor, other.get(label)))
    # Rows follow the order of factors in `tested`, whatever their order in the columns.
    block, shape = _kron(pieces), [len(piece) for piece in reversed(pieces)]
    order = [labels[::-1].index(label) for label in [*(label for label in labels if label not in own), *own]]
    return block.reshape(*shape, block.shape[1]).transpose(*order, len(shape)).reshape(block.shape)


def _coding(factor: Factor, reduced: bool | None) -> Array:
    """A row for each level, or for each column of a covariate. `reduced` is None where the product lacks it."""
    if factor.levels is not None:
        codes = np.arange(len(factor.levels))
        return np.ones((len(codes), 1)) if reduced is None else 1.0 * factor.encode(codes, reduced).T
    if factor.is_boolean:
        return np.array([[float(reduced is None)], [1.0]])
    return np.zeros((factor.width(False), 1)) if reduced is None else np.eye(factor.width(False))


def _level_weights(factor: Factor, reduced: bool | None) -> Array:
    """Each level less the one that sorts first; each level alone; or with `reduced` None, their average."""
    if not _is_factor(factor):
        return np.zeros((1, factor.width(False))) if reduced is None else np.eye(factor.width(False))
    identity = np.eye(2) if factor.levels is None else np.eye(len(factor.levels))[np.argsort(factor.levels)]
    if reduced is None:
        return identity.mean(0, keepdims=True)
    return identity[1:] - identity[0] if reduced else identity
