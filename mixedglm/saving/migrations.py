"""From each earlier version's document to the next one's. A migration sees JSON and arrays, and none of our classes."""

import re
from collections.abc import Callable
from typing import Any

from mixedglm._types import Array

# Version 1 wrote records under the names that its classes and their fields had. These are the keys that they became.
_KEYS: dict[str, dict[str, str | None]] = {
    "Bar": {"terms": "effects", "label": "group name"},
    "Side": {"bars": "random terms"},
    "Request": {
        "sides": "predictors",
        "correlation": "residual correlation",
        "variance_by": "residual variance by",
        "like_mixedlm": "labelled as MixedLM",
    },
    "Expression": {"label": "text"},
    "Factor": {
        "expression": "variable",
        "state": "learnt by each call",
        "fields": "column names",
        "contrast": "contrasts",
        "rowwise": "reads no other rows",
    },
    "Basis": {"kept": "independent columns", "matrix": "orthonormaliser", "null": "null space"},
    "Part": {"matrix": "columns", "basis": "rank", "prefix": None, "outcomes": None},
    "Effects": {"positions": "times"},
    "RandomTerm": {"bar": "term", "matrix": "columns"},
    "Labels": {"declared": "levels were declared"},
    "Grouping": {"expressions": "variables", "components": "labels"},
    "Spec": {
        "variables": "columns read",
        "context": "other names",
        "factors": "variables",
        "parts": "fixed effects",
        "random": "random effects",
        "groupings": "grouping factors",
        "variance_levels": "residual variance factors",
        "blocks": "residual groups",
        "response_levels": "response levels",
        "is_proportion": "response is a proportion",
    },
    "Parameter": {"closed": "may reach a limit"},
    "Fit": {
        "values": "params",
        "held": "on a boundary",
        "x": "optimiser coordinates",
        "working_predictor": "working predictor",
    },
    "Table": {
        "index": "row labels",
        "source_size": "rows given",
        "positions": "positions among those",
        "dropped": "rows dropped",
    },
    "Blocks": {"codes": "level", "times": "time"},
    "Design": {
        "y": "response",
        "columns": "X",
        "effects": "Z",
        "codes": "level",
        "variance_codes": "residual variance level",
        "blocks": "residual group",
        "outcome": "which response",
    },
    "Linearised": {"basis": "jacobian", "covariance": "in optimiser coordinates"},
    "Information": {"covariance": "inverse", "flat": "flat parameters", "is_definite": "definite"},
    "Sensitivity": {
        "covariance": "covariance of the fixed effects",
        "derivatives": "its derivatives",
        "spread": "covariance of the variance parameters",
    },
    "BiasReduced": {"own": "within clusters", "shared": "between clusters"},
    "Reference": {"spreads": "standard deviations", "offset": "mean offset"},
}
_DERIVED = {
    "coefficient_spread": "covariance of the coefficients",
    "parameter_spread": "covariance of the parameters",
    "satterthwaite_parts": "Satterthwaite",
    "kenward_roger_parts": "Kenward-Roger",
    "bias_reduced": "CR2",
    "column_degrees": "df of each coefficient",
    "immediate_findings": "findings",
    "reference": "reference grid",
    "predicted_effects": "ranef",
    "effect_covariances": "conditional covariances",
    "term_roots": "roots of the covariances",
    "conditional_aic": "caic",
    "variance_shares": "variance components of R2",
}
_PREDICTORS = {"m": "mean", "z": "zi", "d": "disp"}


def _plain(value: Any) -> Any:
    """With records as objects under their new keys, and tuples and dicts as JSON's lists and objects."""
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "tuple" in value:
        return _plain(value["tuple"])
    if "dict" in value:
        return {str(key): _plain(item) for key, item in value["dict"]}
    return _record(value["record"], value["fields"]) if "record" in value else value


def _record(name: str, fields: dict[str, Any]) -> Any:
    if name == "Expression" and fields["code"] is None:
        return fields["label"]
    if name == "Matrix":
        terms = _plain(fields["terms"])
        for products in terms.values():
            products[:] = [[{"variable": label, "by contrasts": reduced} for label, reduced in own] for own in products]
        return {"by term": terms}
    found = {}
    for field, value in fields.items():
        if (name, field) == ("Factor", "state"):
            value = dict(value["dict"])
        elif (name, field) == ("Spec", "context"):
            value = {own: _other_name(item) for own, item in value["dict"]}
        else:
            value = _plain(value)
        if key := _KEYS.get(name, {}).get(field, field):
            found[key] = value
    return found


def _other_name(value: Any) -> Any:
    def has_module(item: Any) -> bool:
        if isinstance(item, dict):
            return "record" in item or has_module(list(item.values()))
        return isinstance(item, list) and any(map(has_module, item))

    if isinstance(value, dict) and "record" in value:
        return {"module": value["fields"]["module_name"]}
    return "not saved" if has_module(value) else {"constant": value}


def _mend_zones(index: dict[str, Any]) -> None:
    """Version 1 wrote a dateutil zone by its `str`, which no reader could find."""
    for level in index.get("levels", []):
        _mend_zones(level)
    if found := re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", index.get("zone") or ""):
        index["zone"] = f"dateutil/{found[1]}"


def _mark_booleans(variables: dict[str, Any], columns: dict[str, Any], arrays: list[Array]) -> None:
    """Version 1 did not say which predictors are boolean, but the columns or the reference grid show it."""
    for label, coding in variables.items():
        column = columns.get(label, {})
        if coding["variable"] == label and coding["levels"] is None and "array" in column:
            coding["boolean"] = arrays[column["array"]].dtype.kind == "b"


def _from_version_1(document: dict[str, Any], arrays: list[Array]) -> dict[str, Any]:
    estimates = _plain(document["fit"])
    options, observations = estimates.pop("settings"), estimates.pop("design")
    derived = {_DERIVED.get(name, name): value for name, value in estimates.pop("memo").items()}
    learnt, data = observations.pop("spec"), observations.pop("table")
    model = learnt.pop("request")
    for section, key in (
        (model, "predictors"),
        (learnt, "fixed effects"),
        (observations, "X"),
        (observations, "offsets"),
    ):
        section[key] = {_PREDICTORS[letter]: value for letter, value in section[key].items()}
    for term in learnt["random effects"]:
        term["predictor"] = _PREDICTORS[term["predictor"]]
    if "Kenward-Roger" in derived:
        derived["Kenward-Roger"] = dict(zip(("unadjusted", "adjusted"), derived["Kenward-Roger"]))
    _mend_zones(data["row labels"])
    _mark_booleans(learnt["variables"], data["columns"] or derived["reference grid"]["values"], arrays)
    return {
        "model": model,
        "options": options,
        "learnt from the data": learnt,
        "estimates": estimates,
        "data": data,
        "observations": observations,
        "derived": derived,
    }


MIGRATIONS: dict[int, Callable[[dict[str, Any], list[Array]], dict[str, Any]]] = {1: _from_version_1}
