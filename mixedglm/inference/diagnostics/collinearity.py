"""Redundancy among the fixed effects, and among the random ones."""

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixedglm._warnings import InferenceWarning, warn
from mixedglm.fitting.fit import Fit
from mixedglm.inference.covariance.estimates import coefficient_covariance
from mixedglm.inference.hypotheses.constant import spanned_constant
from mixedglm.inference.prediction.effects import term_roots
from mixedglm.inference.prediction.matrices import common_sigma


def vif(fit: Fit) -> pd.DataFrame:
    """Fox and Monette's generalised factors, from the correlations of the estimates other than the intercept."""
    if fit.estimated_fixed < fit.fixed:
        raise ValueError("vif needs free fixed effects, but some are constrained.")
    part = fit.spec.parts["mean"]
    terms, constant = np.array(part.column_terms), spanned_constant(fit)
    intercepts = {f"{outcome}:Intercept" for outcome in part.outcomes} or {"Intercept"}
    is_intercept = np.isin(terms, list(intercepts)) | ((constant != 0) & (np.count_nonzero(constant) == 1))
    if not is_intercept.any() and not part.lacks_intercept:
        warn("The model has no intercept, so variance inflation factors mean little.", InferenceWarning)
    covariance = coefficient_covariance(fit).matrix()[: fit.fixed, : fit.fixed]
    covariance, terms = covariance[np.ix_(~is_intercept, ~is_intercept)], terms[~is_intercept]
    correlation = covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))

    def logdet(chosen: np.ndarray) -> float:
        return np.linalg.slogdet(correlation[np.ix_(chosen, chosen)])[1]

    whole, rows = logdet(np.ones(len(terms), bool)), {}
    for term in dict.fromkeys(terms.tolist()):
        own = terms == term
        inflation = np.exp(logdet(own) + logdet(~own) - whole)
        rows[term] = inflation, own.sum(), inflation ** (0.5 / own.sum())
    return pd.DataFrame(list(rows.values()), list(rows), ["vif", "df", "se_factor"])


def re_pca(fit: Fit) -> pd.DataFrame:
    if not fit.spec.random:
        raise ValueError("re_pca needs a model with random effects.")
    tables, unit = [], common_sigma(fit) or 1.0
    for group in fit.spec.groupings:
        own = [at for at, term in enumerate(fit.spec.random) if term.group == group]
        axes, sd, _ = np.linalg.svd(block_diag(*(term_roots(fit)[at] for at in own)) / unit)
        sd = np.where(sd > 1e-13 * sd[0], sd, 0.0)
        axes *= np.sign(axes[np.abs(axes).argmax(0), np.arange(len(sd))])
        share = sd**2 / (sd @ sd) if sd.any() else np.full(len(sd), np.nan)
        index = pd.MultiIndex.from_product([[group], range(1, len(sd) + 1)], names=["factor", "component"])
        table = pd.DataFrame({"sd": sd, "proportion": share, "cumulative": share.cumsum()}, index)
        names = [f"loading({name})" for at in own for name in fit.spec.random[at].effects.names]
        tables.append(table.assign(**dict(zip(names, axes))))
    return pd.concat(tables)
