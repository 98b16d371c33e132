"""A fit's matrices in lme4's notation and order: the mean's predictor is Xβ + Zb, with b = Λu and u ~ N(0, σ²I)."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mixedglm._checks import one_of
from mixedglm._types import Array
from mixedglm.covariance.correlations import semidefinite_cholesky
from mixedglm.fitting.fit import Fit
from mixedglm.inference.prediction.effects import predicted_effects, term_roots
from mixedglm.inference.prediction.fitted import observed, refuse_multinomial

NAMES = ("X", "y", "beta", "Z", "Zt", "Lambda", "Lambdat", "theta", "b", "u", "sigma")


class _Term(NamedTuple):
    """Some of the effects of the random term `at`."""

    at: int
    effects: list[int]
    group: str
    levels: int


def common_sigma(fit: Fit) -> float | None:
    """The one residual standard deviation; 1 if the model has none, and None if it has several or it is zero."""
    sigmas = fit.of_kind("sigma")
    if not len(sigmas):
        return 1.0
    return float(sigmas[0]) if len(sigmas) == 1 and sigmas[0] > 0 else None


def _terms(fit: Fit) -> list[_Term]:
    """As in lme4, each uncorrelated effect is a term, and those with most levels come first."""
    terms = []
    for at, term in enumerate(fit.spec.random):
        effects = list(range(len(term.effects.names)))
        if term.predictor == "mean":
            pieces = [[effect] for effect in effects] if term.bar.structure == "diag" else [effects]
            terms += [_Term(at, piece, term.group, fit.spec.groupings[term.group].size) for piece in pieces]
    in_order = all(first.levels >= second.levels for first, second in pairwise(terms))
    return terms if in_order else sorted(terms, key=lambda term: term.levels)[::-1]


def _z(fit: Fit) -> sparse.csc_array:
    design = fit.rows("Z")
    blocks = [sparse.csc_array((design.size, 0))]
    for term in _terms(fit):
        size, parts = len(term.effects), design.term_map(term.at).parts
        rows = np.tile(np.arange(design.size), size * len(parts))
        columns = np.array([part.codes * size + np.arange(size)[:, None] for part in parts])
        values = np.ravel([part.columns[term.effects] for part in parts])
        blocks.append(sparse.csc_array((values, (rows, columns.ravel())), (design.size, size * term.levels)))
    whole = sparse.csc_array(sparse.hstack(blocks))
    whole.eliminate_zeros()
    return whole


def _triangle(fit: Fit, term: _Term) -> Array:
    """The lower Cholesky factor of the term's covariance, relative to σ."""
    sigma = common_sigma(fit)
    if sigma is None or fit.kind.effects.is_multiplicative:
        raise ValueError("Lambda, theta and u need normal random effects, and at most one sigma, which is not zero.")
    root = term_roots(fit)[term.at][term.effects] / sigma
    sd = np.linalg.norm(root, axis=1)
    unit = root / np.where(sd > 0, sd, 1)[:, None]
    return sd[:, None] * semidefinite_cholesky(unit @ unit.T)


def _lambda(fit: Fit) -> sparse.csc_array:
    blocks = [sparse.kron(sparse.identity(term.levels), sparse.coo_array(_triangle(fit, term))) for term in _terms(fit)]
    return sparse.csc_array(sparse.block_diag(blocks) if blocks else (0, 0))


def _theta(fit: Fit) -> pd.Series:
    labels, values = [], []
    for term in _terms(fit):
        names, lower = [fit.spec.random[term.at].effects.names[at] for at in term.effects], _triangle(fit, term)
        for column, row in zip(*np.triu_indices(len(names))):
            labels.append(".".join([term.group, *dict.fromkeys([names[row], names[column]])]))
            values.append(lower[row, column])
    return pd.Series(values, labels, float)


def _effects(fit: Fit, spherical: bool) -> Array:
    parts = [np.empty(0)]
    for term in _terms(fit):
        effects = fit.kind.effects.on_link_scale(predicted_effects(fit)[term.at][term.effects])
        if spherical:
            effects = np.linalg.lstsq(_triangle(fit, term), effects, rcond=None)[0]
        parts.append(effects.T.ravel())
    return np.concatenate(parts)


def model_matrix(fit: Fit, name: str) -> Any:
    one_of("name", name, NAMES)
    if name == "sigma" and fit.models_variance.sum() > 1:
        raise ValueError("The model has several residual standard deviations, so no one sigma. See params.")
    if name in ("Lambda", "Lambdat", "u"):
        fit.spec.require_independent_levels(f"getME({name!r})", "Z and b give the random part.")
    if name not in ("y", "beta"):
        refuse_multinomial(fit, f"getME({name!r})")
    names = fit.names[: fit.fixed]
    return {
        "X": lambda: pd.DataFrame(np.asarray(fit.rows("X").columns["mean"]).T, fit.design.index, names, copy=True),
        "y": lambda: pd.Series(observed(fit.rows("y")), fit.design.index, copy=True),
        "beta": lambda: pd.Series(fit.values[: fit.fixed], names, copy=True),
        "Z": lambda: _z(fit),
        "Zt": lambda: _z(fit).T,
        "Lambda": lambda: _lambda(fit),
        "Lambdat": lambda: _lambda(fit).T,
        "theta": lambda: _theta(fit),
        "b": lambda: _effects(fit, spherical=False),
        "u": lambda: _effects(fit, spherical=True),
        "sigma": lambda: common_sigma(fit) or 0.0,
    }[name]()
