"""The same model as an `LMM`, which does the search and has the full results."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.regression.mixed_linear_model import MixedLMParams

from mixedglm._types import Array
from mixedglm.formula.expression import Expression
from mixedglm.formula.parse import Bar, Side, Term
from mixedglm.formula.request import Request
from mixedglm.formula.table import Source
from mixedglm.models.lmm import LMM
from mixedglm.models.standin.grouped import GroupedData
from mixedglm.models.standin.parameters import parameters

# A residual variance of zero would make every ratio infinite, so it is kept to this share of the total variance.
LEAST_SCALE = 1e-9


class _Table:
    """Columns under their own names, as far as those differ."""

    def __init__(self) -> None:
        self.columns: dict[str, Any] = {}

    def add(self, name: Any, values: Any, reuse: bool = True) -> Expression:
        name = str(name)
        while name in self.columns and not (reuse and np.array_equal(self.columns[name], values)):
            name += "_"
        self.columns[name] = values
        return Expression.column(name)

    def terms(self, names: list[Any], columns: Array) -> tuple[Term, ...]:
        return tuple(() if np.all(column == 1) else (self.add(name, column),) for name, column in zip(names, columns))


def native_model(model: Any, blocks: list[Array], labelled: bool = False) -> LMM:
    """With a term for each of the `blocks` of correlated effects. Groups are numbered, unless `labelled`."""
    data, table = model._grouped, _Table()
    response = table.add(model.endog_names, data.endog)
    fixed = table.terms(model.exog_names, data.exog.T)
    labels = pd.Series(model.group_labels).array.take(data.codes) if labelled else data.codes
    factors = {0: table.add(model._group_name, labels, reuse=False)}
    names = np.array(model.data.exog_re_names, object)
    bars = [Bar(table.terms(list(names[own]), data.exog_re.T[own]), (factors[0],)) for own in blocks]
    for component, (factor, levels, columns) in zip(data.components, data.terms):
        if factor not in factors:
            factors[factor] = table.add(component.name, levels, reuse=False)
        effects = table.terms([f"{component.name}[{at}]" for at in range(len(columns))], columns)
        bars.append(Bar(effects, (factors[factor],), "homdiag", title=str(component.name)))
    request = Request("lmm", "", (response,), {"mean": Side(fixed, tuple(bars))}, missing="raise")
    frame = pd.DataFrame(table.columns, copy=False)
    if labelled and model.data.row_labels is not None:
        frame.index = model.data.row_labels
    native = LMM.__new__(LMM)
    native._read(request, Source(frame), None, {})
    return native


def to_native(params: MixedLMParams, scale: float, blocks: list[Array]) -> Array:
    """As in an `LMM`'s `params`: β, each block's SDs and correlations, the components' SDs, and sigma."""
    parts = [params.fe_params]
    for own in blocks:
        covariance = scale * params.cov_re[np.ix_(own, own)]
        sd = np.sqrt(covariance.diagonal())
        correlations = covariance / np.outer(sd, sd).clip(1e-300)
        parts += [sd, correlations[np.triu_indices(len(own), 1)].clip(-1, 1)]
    return np.concatenate([*parts, np.sqrt(scale * params.vcomp), [np.sqrt(scale)]])


def from_native(values: Array, data: GroupedData, blocks: list[Array]) -> MixedLMParams:
    """The inverse of `to_native`."""
    size, at = data.exog_re.shape[1], data.exog.shape[1]
    cov_re = np.zeros((size, size))
    for own in blocks:
        sd, pairs, upper = values[at : (at := at + len(own))], np.triu_indices(len(own), 1), np.eye(len(own)) / 2
        upper[pairs] = values[at : (at := at + len(pairs[0]))]
        cov_re[np.ix_(own, own)] = (upper + upper.T) * np.outer(sd, sd)
    vcomp = values[at:-1] ** 2
    scale = max(values[-1] ** 2, LEAST_SCALE * data.random_variance(cov_re, vcomp))
    return parameters(values[: data.exog.shape[1]], cov_re / scale, vcomp / scale)
