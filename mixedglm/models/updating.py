"""The arguments that made a fit, found again so that `update` can change some of them."""

import copy
import inspect
from collections import ChainMap
from dataclasses import replace
from typing import Any

import numpy as np

from mixedglm._checks import suggestion
from mixedglm.families import QUASI
from mixedglm.fitting.fit import Fit
from mixedglm.formula.functions import FUNCTIONS, YIELDING
from mixedglm.formula.names import Ours, Unsaved, caller_scope
from mixedglm.formula.parse import parse_formula, parse_side, term_name
from mixedglm.formula.update import residual_text, side_text, updated_formula
from mixedglm.inference.covariance.sandwich import CLUSTERED, dependence, straddling
from mixedglm.models.registry import MODEL_CLASSES


def update(model: Any, fit: Fit, formula: str | None, data: Any, options: dict[str, Any]) -> Any:
    """`model` is the one behind `fit`. `options` are arguments of its `from_formula` or of its `fit`."""
    of_model = set(inspect.signature(model.from_formula).parameters) - {"formula", "data"}
    # `mixedlm` passes its options on to the class that it extends.
    of_fit = set(inspect.signature(MODEL_CLASSES[fit.request.kind, False].fit).parameters) - {"self"}
    for name in options.keys() - of_model - of_fit:
        raise ValueError(f"{name!r} is no argument of the model or of its fit.{suggestion(name, of_model | of_fit)}")
    changes = {name: value for name, value in options.items() if name in of_model}
    if formula is None and data is None and not changes:
        other = copy.copy(model)
    elif not fit.request.formula or fit.request.like_mixedlm:
        raise ValueError("update can change only the options of fit, since this model was not built by lmm or glmm.")
    else:
        text = fit.request.formula if formula is None else updated_formula(fit.request, formula)
        table = _data_of(model, fit) if data is None else data
        arguments = _model_arguments(model, fit, changes)
        arguments = {name: value for name, value in arguments.items() if name in of_model}
        if "cov" in of_model and "cov" not in changes:
            arguments["cov"] = _relationships(fit, text, arguments)
        other = model.from_formula(text, table, **arguments)
    changes = {name: value for name, value in options.items() if name in of_fit}
    arguments = _fit_arguments(fit, other, changes, same_rows=data is None and "subset" not in options)
    return other.fit(**{name: value for name, value in arguments.items() if name in of_fit})


def _relationships(fit: Fit, formula: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """Those of the fit whose grouping factor the new model still has."""
    if not fit.request.cov:
        return {}
    columns = tuple(fit.spec.variables)
    sides = [parse_side(arguments[name], name, formula, columns) for name in ("zi", "disp") if arguments.get(name)]
    groups = {term_name(bar.group) for side in (parse_formula(formula, columns)[1], *sides) for bar in side.bars}
    return {name: own for name, own in fit.request.cov.items() if name in groups}


def _data_of(model: Any, fit: Fit) -> Any:
    if fit.is_partitioned:
        return fit.partitioned.source
    if model._source is None:
        raise ValueError("update needs data=, since a fit that was loaded, refitted or stripped has no table.")
    return model._source.data


def _model_arguments(model: Any, fit: Fit, changes: dict[str, Any]) -> dict[str, Any]:
    request, table = fit.request, fit.design.table
    arguments: dict[str, Any] = {"family": request.family, "missing": request.missing, "eval_env": _names(fit)}
    arguments |= {name: side_text(side) for name, side in request.sides.items() if name != "mean"}
    arguments |= {"residual": residual_text(request), "link": None if "family" in changes else request.link}
    lost = []
    for name in ("weights", "offset", "exposure"):
        if (column := getattr(request, name)) and column.label == f"({name})":
            lost.append(name)
        elif column:
            arguments[name] = column.label
    if not fit.is_partitioned and fit.has_rows and len(table) + sum(table.dropped.values()) != table.source_size:
        lost.append("subset")
    arguments |= model._given | changes
    for name in set(lost) - arguments.keys():
        raise ValueError(f"update needs {name}= again, since the fit does not hold the array that it was given.")
    return arguments


def _names(fit: Fit) -> Any:
    """The caller's names that the fit used, before those that are in scope now."""
    used = {name: value for name, value in fit.spec.context.items() if not isinstance(value, Ours | Unsaved)}
    if not used:
        return 0
    in_scope = {name: value for name, value in caller_scope(0).items() if name not in FUNCTIONS or name in YIELDING}
    return ChainMap(used, in_scope)


def _fit_arguments(fit: Fit, model: Any, changes: dict[str, Any], same_rows: bool) -> dict[str, Any]:
    settings, mean = fit.settings, fit.spec.parts["mean"].names
    kept = ("reml", "ddf", "cov_type", "method", "maxiter", "cov_prior", "solver", "seed")
    arguments = {name: getattr(settings, name) for name in kept}
    is_default = settings.approx == ("pql" if fit.request.family in QUASI else model._default.approx)
    if not is_default and not changes.keys() & {"approx", "nagq"}:
        arguments |= {"approx": settings.approx, "nagq": settings.nagq if settings.approx == "agq" else None}
    if deviations := settings.fe_prior:
        is_common = list(deviations) == mean and len(set(deviations.values())) == 1
        arguments["fe_prior"] = deviations[mean[0]] if is_common else deviations
    if len(settings.constraints.targets) and "fixed" not in changes and model._design.spec.parts["mean"].names != mean:
        raise ValueError("update cannot carry linear constraints to other fixed effects. Pass fixed={} to drop them.")
    constraints = settings.constraints
    if "scale" in changes:
        constraints = replace(constraints, values={k: v for k, v in constraints.values.items() if k != "sigma"})
    arguments |= {"fixed": constraints} | changes
    if settings.cov_type in CLUSTERED and arguments["cov_type"] in CLUSTERED and "cov_kwds" not in changes:
        arguments["cov_kwds"] = _clusters(fit, same_rows and model._design.table.index.equals(fit.design.table.index))
    return arguments


def _clusters(fit: Fit, same_rows: bool) -> dict[str, Any]:
    """As `cov_kwds`: by the name of a grouping factor, or for the same rows by their codes."""
    design, clusters = fit.design, fit.settings.clusters
    if fit.settings.cluster_column is not None:
        return {"groups": fit.settings.cluster_column}
    if clusters is not None and same_rows:
        first = slice(None) if design.row is None else np.unique(design.row, return_index=True)[1]
        return {"groups": clusters[first]}
    if clusters is not None and not straddling(design, clusters):
        for name, codes in dependence(design).items():
            if codes.max() == clusters.max():
                return {"groups": name}
    raise ValueError("update needs cov_kwds= again, since the clusters were given for other rows.")
