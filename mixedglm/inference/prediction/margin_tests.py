"""Tests and limits for marginal effects, and for contrasts of them."""

from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import flag, one_of, significance
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.inference.covariance.estimates import covariance_for
from mixedglm.inference.hypotheses.contrasts import contrasts_of
from mixedglm.inference.hypotheses.ddf import mean_degrees
from mixedglm.inference.hypotheses.multiplicity import adjusted
from mixedglm.inference.prediction.combinations import Combinations
from mixedglm.inference.prediction.marginal import delta_errors
from mixedglm.inference.prediction.margins import Margins


def wald_table(fit: Fit, values: Array, gradient: Array, alpha: float, adjust: str = "none") -> pd.DataFrame:
    """A value without error, which the model's form or held parameters settle, has no test."""
    errors = np.where(np.isnan(values), np.nan, delta_errors(fit, gradient))
    statistic, degrees = values / np.where(errors > 0, errors, np.nan), mean_degrees(fit, gradient)
    root = Combinations(fit, {}, values, gradient).root
    pvalue, critical = adjusted(adjust, np.abs(statistic), degrees, root, significance(alpha), 2)
    width = np.where(errors == 0, 0.0, critical * errors)
    table = {"estimate": values, "se": errors, "df": degrees, "statistic": statistic, "pvalue": pvalue}
    return pd.DataFrame(table | {"lower": values - width, "upper": values + width})


def effect_covariance(margins: Margins) -> Array:
    delta, rows = covariance_for(margins.fit, margins.gradient)
    is_unknown = np.isnan(margins.values)
    return np.where(is_unknown | is_unknown[:, None], np.nan, delta.of(rows))


def _combined(weights: Array, rows: Array) -> Array:
    """The product, in which what cancels but for the rounding of the differences is exactly zero."""
    product = weights @ rows
    return np.where(np.abs(product) > 1e-9 * (np.abs(weights) @ np.abs(rows)), product, 0.0)


def contrast_effects(
    margins: Margins, method: Any, across: str | None, control: Any, reverse: bool, adjust: str, alpha: float
) -> pd.DataFrame:
    """One family of contrasts for each combination of the labels that are not compared."""
    one_of("across", across, (None, "groups", "effects", "responses"))
    one_of("adjust", adjust, ("none", "holm", "bonferroni", "mvt"))
    if margins.options.at == "all":
        raise ValueError("Contrasts need averaged effects, not those of at='all'.")
    if control is not None and not (isinstance(method, str) and method == "control"):
        raise ValueError("control applies to method='control' only.")
    if flag("reverse", reverse) and not (isinstance(method, str) and method != "poly"):
        raise ValueError("reverse applies to the methods 'pairwise', 'control' and 'consecutive' only.")
    fit, labels, count = margins.fit, margins.labels, margins.groups.shape[1]
    across = across or ("groups" if count else "effects")
    axis = ("groups", "responses", "effects").index(across)
    places = np.arange(len(labels)).reshape(len(margins.groups), -1, len(margins.names))
    if places.shape[axis] < 2:
        raise ValueError(f"Contrasts across {across} need at least two of them.")
    compared = np.zeros(labels.shape[1], bool)
    compared[(slice(count), count, -1)[axis]] = True
    families = np.moveaxis(places, axis, -1).reshape(-1, places.shape[axis])
    names, weights = contrasts_of(labels.iloc[families[0], compared], method, control, reverse, "-")
    tables = []
    for rows in families:
        values = _combined(weights, np.nan_to_num(margins.values[rows]))
        values[np.abs(weights) @ np.isnan(margins.values[rows]) > 0] = np.nan
        numbers = wald_table(fit, values, _combined(weights, margins.gradient[rows]), alpha, adjust)
        within = labels.iloc[np.full(len(names), rows[0]), ~compared].reset_index(drop=True)
        tables.append(pd.concat([within, pd.Series(names, name="contrast"), numbers], axis=1))
    return pd.concat(tables, ignore_index=True)
