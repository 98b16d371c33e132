"""Tests of whole terms."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats
from scipy.linalg import null_space, orth

from mixedglm._checks import one_of
from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.fitting.fit import Fit
from mixedglm.formula.design import Part, by_outcome
from mixedglm.inference.covariance.estimates import coefficient_covariance
from mixedglm.inference.hypotheses.components import (
    component_coordinates,
    marginal_contrasts,
    spanned_by,
    spanned_without,
)
from mixedglm.inference.hypotheses.constant import on_independent_columns
from mixedglm.inference.hypotheses.wald import joint_test

TYPES = {1: 1, 2: 2, 3: 3, "I": 1, "II": 2, "III": 3}


def part_positions(fit: Fit, predictor: str) -> Array:
    return np.flatnonzero([parameter.kind == predictor for parameter in fit.parameters])


def _apart(part: Part) -> tuple[str, ...]:
    """The outcomes that are tested one by one. Categories and thresholds are tested together."""
    return () if part.is_joint else part.outcomes


def term_names(fit: Fit) -> list[str]:
    """Those that `anova` tests."""
    return [
        part.prefix + name
        for part in fit.spec.parts.values()
        for name in by_outcome([term for term in part.matrix.terms if term != "Intercept"], _apart(part))
    ]


def term_hypotheses(fit: Fit, typ: int, only: str | None = None) -> Iterator[tuple[str, Array]]:
    """Each term's name and its rows of weights on all parameters, or `only` one's."""
    if typ < 3 and any(
        len(fit.settings.constraints.on(part.names, name == "mean")[1]) for name, part in fit.spec.parts.items()
    ):
        raise ValueError(f"Tests of type {typ} need free coefficients, but some are constrained. Use typ=3 or lrtest.")
    for predictor, part in fit.spec.parts.items():
        own = part_positions(fit, predictor)
        names = by_outcome(list(part.matrix.terms), _apart(part))
        for at, (name, term) in enumerate(zip(names, list(part.matrix.terms) * max(len(_apart(part)), 1))):
            if term != "Intercept" and only in (None, part.prefix + name):
                outcome = at // len(part.matrix.terms)
                rows = (_type_one, _type_two, _type_three)[typ - 1](fit, predictor, term, outcome)
                yield part.prefix + name, rows @ np.eye(len(fit.values))[own]


def _of_outcome(part: Part, outcome: int, values: Array) -> Array:
    """From the matrix's columns to those of all responses, with zeros for the others; or to all of a joint part."""
    if part.is_joint:
        return np.tile(values, part.copies) if values.ndim == 1 else np.kron(np.eye(part.copies), values)
    return np.kron(np.eye(max(len(part.outcomes), 1), dtype=int)[outcome], values)


def _covariance_root(fit: Fit, predictor: str) -> tuple[Array, Array]:
    """Two factors of a root of the covariance of a part's coefficients. Only the first can be badly conditioned."""
    own, delta = part_positions(fit, predictor), coefficient_covariance(fit)
    if not np.isfinite(covariance := delta.covariance[np.ix_(own, own)]).all():
        return fit.spec.parts[predictor].basis.matrix, np.eye(len(own))
    sizes, axes = np.linalg.eigh(covariance)
    return delta.basis[np.ix_(own, own)], axes * np.sqrt(np.maximum(sizes, 1e-14 * sizes[-1]))


def _orthonormal(rows: Array, root: Array) -> Array:
    """Combinations of independent rows that are orthonormal once multiplied by `root`."""
    return np.linalg.solve(np.linalg.qr((rows @ root).T)[1].T, rows) if len(rows) else rows


def _type_one(fit: Fit, predictor: str, term: str, outcome: int) -> Array:
    """What a term adds to those before it. lmerTest measures that by X'X, and nlme by the covariance."""
    part = fit.spec.parts[predictor]
    terms = list(part.matrix.terms)
    later = terms[terms.index(term) + 1 :]
    rank = np.array([1 if name == term else 2 if name in later else 0 for name in part.matrix.column_terms])
    rank = _of_outcome(part, outcome, rank)[part.basis.independent]
    like_lmertest = bool(fit.spec.random) and (fit.settings.ddf == "satterthwaite" or fit.settings.is_kenward_roger)
    basis, inner = (part.basis.matrix, np.eye(len(rank))) if like_lmertest else _covariance_root(fit, predictor)
    root = np.linalg.solve(inner, np.linalg.inv(basis))
    order = np.argsort(rank, kind="stable")
    upper = np.linalg.qr(root[:, order])[1]
    return (upper / upper.diagonal()[:, None])[rank[order] == 1][:, np.argsort(order)]


def _type_two(fit: Fit, predictor: str, term: str, outcome: int) -> Array:
    """What a term adds to those that do not contain it: contrasts that are zero on those terms, and uncorrelated with
    the contrasts that are zero on this term too."""
    part = fit.spec.parts[predictor]
    before, own = spanned_without(part.matrix, term), spanned_by(part.matrix, term)
    components, coordinates = component_coordinates(part.matrix)
    rank = _of_outcome(part, outcome, np.array([0 if c in before else 1 if c in own else 2 for c in components]))
    coordinates = np.kron(np.eye(max(len(part.outcomes), 1)), coordinates)
    added, later = _estimable_coordinates(part, coordinates, rank)
    marginal, is_complete = _estimable_marginal(part, term, outcome)
    # Satterthwaite's degrees of freedom depend on the basis, so it must be one that no coding changes.
    is_complete &= len(marginal) == len(added)
    rows, root = marginal if is_complete else added, np.matmul(*_covariance_root(fit, predictor))
    later = _orthonormal(later, root)
    for _ in range(2):
        rows = rows - (rows @ root) @ (later @ root).T @ later
    return rows if is_complete else _orthonormal(rows, part.basis.matrix)


def _estimable_coordinates(part: Part, coordinates: Array, rank: Array) -> tuple[Array, Array]:
    """On independent columns: a basis of the estimable combinations of the coordinates of rank 2, last, and before it
    what those of rank 1 add to them."""
    basis = part.basis
    if not basis.null.shape[1]:
        return coordinates[rank == 1][:, basis.independent], coordinates[rank == 2][:, basis.independent]
    # In units of the columns' lengths, one tolerance serves all.
    lengths = np.linalg.norm(
        np.linalg.solve(basis.matrix, on_independent_columns(part, np.linalg.inv(coordinates))), axis=0
    )
    coordinates = coordinates * np.where(lengths > 0, lengths, 1)[:, None]
    null = np.linalg.qr(coordinates @ basis.null)[0]

    def estimable(chosen: Array) -> Array:
        axes, sizes, _ = np.linalg.svd(null[chosen])
        return axes[:, np.sum(sizes > 1e-8) :].T @ np.eye(len(rank))[chosen]

    both, later = estimable(rank > 0), estimable(rank == 2)
    added = np.linalg.svd(both @ later.T)[0][:, len(later) :].T @ both
    return added @ coordinates[:, basis.independent], later @ coordinates[:, basis.independent]


def _estimable_marginal(part: Part, term: str, outcome: int) -> tuple[Array, bool]:
    """The estimable span of a term's marginal contrasts, on the independent columns, and whether they are all in it."""
    rows = _of_outcome(part, outcome, marginal_contrasts(part.matrix, term))
    count = len(rows)
    if any(part.matrix.factors[label].is_boolean for product in part.matrix.products for label, _ in product):
        # Where False has no column of its own, some contrasts repeat others.
        rows = rows if np.linalg.matrix_rank(rows) == count else orth(rows.T).T
        rows[np.abs(rows) < 1e-13] = 0
    misses, sizes = rows @ part.basis.null, np.abs(rows) @ np.abs(part.basis.null)
    if (np.abs(misses) > 1e-8 * sizes).any():
        rows = null_space((misses / np.maximum(sizes.max(0), 1e-300)).T, 1e-8).T @ rows
    return rows[:, part.basis.independent], len(rows) == count


def _type_three(fit: Fit, predictor: str, term: str, outcome: int) -> Array:
    part = fit.spec.parts[predictor]
    rows, is_complete = _estimable_marginal(part, term, outcome)
    if is_complete:
        return rows
    if len(rows) < part.copies * np.linalg.matrix_rank(marginal_contrasts(part.matrix, term)):
        warn(f"Columns were dropped, so only {len(rows)} contrasts of {term!r} can be tested.", InferenceWarning)
    return _orthonormal(rows, part.basis.matrix)


def anova(fit: Fit, typ: int | str) -> pd.DataFrame:
    one_of("typ", typ, TYPES)
    rows = {}
    for name, contrasts in term_hypotheses(fit, TYPES[typ]):
        if not len(contrasts):
            rows[name] = [np.nan, 0, np.nan, np.nan]
            continue
        test = joint_test(fit, contrasts, canonical=TYPES[typ] > 1)
        wald = [test.chi2, test.num_df, np.inf, stats.chi2.sf(test.chi2, test.num_df)]
        rows[name] = list(test[:4]) if fit.kind.is_linear else wald
    table = pd.DataFrame(list(rows.values()), list(rows), ["statistic", "num_df", "den_df", "pvalue"])
    table.attrs["test"] = "F" if fit.kind.is_linear else "chi2"
    return table
