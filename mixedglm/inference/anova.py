"""Tests of whole terms."""

from collections.abc import Iterator
from functools import reduce

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import null_space

from mixedglm._checks import one_of
from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.engine.conditioning import qr_triangle
from mixedglm.fitting.fit import Fit
from mixedglm.formula.design import KINDS, Part, by_outcome
from mixedglm.formula.matrix import Factor, Matrix, Product
from mixedglm.inference.covariance import coefficient_spread
from mixedglm.inference.wald import joint_test

_TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}


def part_positions(fit: Fit, letter: str) -> Array:
    return np.flatnonzero([parameter.kind == KINDS[letter] for parameter in fit.parameters])


def term_hypotheses(fit: Fit, typ: int) -> Iterator[tuple[str, Array]]:
    """Each term's name and its rows of weights on all parameters."""
    for letter, part in fit.spec.parts.items():
        own = part_positions(fit, letter)
        names = by_outcome(list(part.matrix.terms), part.outcomes)
        for at, (name, term) in enumerate(zip(names, list(part.matrix.terms) * max(len(part.outcomes), 1))):
            if term != "Intercept":
                outcome = at // len(part.matrix.terms)
                rows = _marginal(part, term, outcome) if typ == 3 else _sequential(fit, letter, term, outcome, typ)
                yield part.prefix + name, rows @ np.eye(len(fit.values))[own]


def _marginal(part: Part, term: str, outcome: int) -> Array:
    """Differences between a term's levels, averaged over other factors and at zero for other covariates."""
    matrix = part.matrix
    rows = np.vstack(
        [np.hstack([_functional(matrix, own, other) for other in matrix.products]) for own in matrix.terms[term]]
    )
    rows = np.kron(np.eye(max(len(part.outcomes), 1))[outcome], rows)
    rows[np.abs(rows) < 1e-13] = 0
    if part.basis.null.shape[1]:
        misses = rows @ part.basis.null
        sizes = np.abs(rows) @ np.abs(part.basis.null)
        if (np.abs(misses) > 1e-8 * sizes).any():
            rows = null_space((misses / np.maximum(sizes.max(0), 1e-300)).T, 1e-8).T @ rows
            warn(f"Columns were dropped, so only {len(rows)} contrasts of {term!r} can be tested.", InferenceWarning)
    return rows[:, part.basis.kept]


def _functional(matrix: Matrix, tested: Product, columns: Product) -> Array:
    """What the contrasts of the product `tested` make of the columns of another product."""
    own, other = dict(tested), dict(columns)
    if own.keys() - other.keys():
        count = np.prod([len(_level_weights(matrix.factors[label], reduced)) for label, reduced in tested], dtype=int)
        return np.zeros((count, matrix.width(columns)))
    pieces = []
    for label, reduced in columns:
        factor = matrix.factors[label]
        coding = (
            np.eye(factor.width(reduced))
            if factor.levels is None
            else factor.encode(np.arange(len(factor.levels)), reduced).T
        )
        average = coding.mean(0, keepdims=True) * (factor.levels is not None)
        pieces.append(_level_weights(factor, own[label]) @ coding if label in own else average)
    # Rows follow the tested product's order of factors, whatever the order in the other.
    block = reduce(lambda fast, slow: np.kron(slow, fast), pieces, np.ones((1, 1)))
    labels = [label for label in reversed(other) if label in own]
    shape = [len(piece) for label, piece in zip(reversed(other), reversed(pieces)) if label in own]
    order = [labels.index(label) for label in reversed(own)]
    return block.reshape(*shape, -1).transpose(*order, len(shape)).reshape(len(block), -1)


def _level_weights(factor: Factor, reduced: bool) -> Array:
    """Each level less the one that sorts first, so that neither coding nor order matters."""
    if factor.levels is None or not reduced:
        return np.eye(factor.width(False))
    identity = np.eye(len(factor.levels))[np.argsort(factor.levels)]
    return identity[1:] - identity[0]


def _sequential(fit: Fit, letter: str, term: str, outcome: int, typ: int) -> Array:
    """What a term adds to those before it (type I), or to those that do not contain it (type II)."""
    part = fit.spec.parts[letter]
    matrix, terms = part.matrix, list(part.matrix.terms)
    like_lmertest = bool(fit.spec.random) and fit.settings.ddf in ("satterthwaite", "kenward-roger")

    def labels(name: str) -> set[str]:
        return {label for product in matrix.terms[name] for label, _ in product}

    def contains(other: str) -> bool:
        extra = labels(other) - labels(term)
        return labels(other) > labels(term) and not (
            like_lmertest and any(matrix.factors[f].levels is None for f in extra)
        )

    later = terms[terms.index(term) + 1 :] if typ == 1 else list(filter(contains, terms))
    rank = np.array([1 if name == term else 2 if name in later else 0 for name in matrix.column_terms])
    rank = np.kron(np.eye(max(len(part.outcomes), 1), dtype=int)[outcome], rank)[part.basis.kept]
    root = np.linalg.inv(part.basis.matrix)
    if not like_lmertest:
        own, spread = part_positions(fit, letter), coefficient_spread(fit)
        sizes, axes = np.linalg.eigh(spread.covariance[np.ix_(own, own)])
        root = (axes / np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))).T @ np.linalg.inv(spread.basis[np.ix_(own, own)])
    order = np.argsort(rank, kind="stable")
    upper = qr_triangle(root[:, order])
    return (upper / upper.diagonal()[:, None])[rank[order] == 1][:, np.argsort(order)]


def anova(fit: Fit, typ: int | str) -> pd.DataFrame:
    one_of("typ", typ, _TYPES)
    rows = {}
    for name, contrasts in term_hypotheses(fit, _TYPES[typ]):
        if not len(contrasts):
            rows[name] = [np.nan, 0, np.nan, np.nan]
            continue
        test = joint_test(fit, contrasts)
        wald = [test.chi2, test.num_df, np.inf, stats.chi2.sf(test.chi2, test.num_df)]
        rows[name] = list(test[:4]) if fit.request.kind == "lmm" else wald
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "num_df", "den_df", "pvalue"])
    table.attrs["test"] = "F" if fit.request.kind == "lmm" else "chi2"
    return table
