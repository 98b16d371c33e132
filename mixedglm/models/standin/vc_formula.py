"""`vc_formula`. MixedLM evaluates it in each group alone, so a factor has only the group's own levels and `center(x)`
uses the group's mean. The usual forms give the same columns from one pass over all rows."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedglm._types import Array
from mixedglm.models.standin.components import Component, from_blocks, places_within, rows_by_group
from mixedglm.models.standin.formulas import design_columns, mentioned

_FACTOR = re.compile(r"C\(([^\W\d]\w*)\)|([^\W\d]\w*)")
_ONE_TERM = re.compile(r"(?P<before>0\+|-1\+|1\+)?(?P<term>[\w():]+)(?P<after>\+0|-1|\+1)?")
_CALL = re.compile(r"([\w.]+)\s*[(\[]|(\.)\s*[^\W\d]")
_ROWWISE = {"I", "Q", "np.log", "np.log1p", "np.exp", "np.sqrt", "np.abs", "np.sin", "np.cos"}
# A pandas Categorical gives every group a column for every category. Past this many, the empty ones are left out.
_MOST_COLUMNS = 2_000_000


def component_of(
    name: str, side: str, frame: pd.DataFrame, codes: Array, groups: list[Any], namespace: dict[str, Any]
) -> Component:
    """The variance component that the right-hand side `side` describes."""
    if _is_rowwise(side, frame):
        return _shared_columns(name, design_columns(side, frame, namespace), codes)
    if component := _indicators(name, side, frame, codes):
        return component
    tables = [design_columns(side, frame.iloc[rows], namespace) for rows in rows_by_group(codes)]
    return from_blocks(name, tables, [list(table.columns) for table in tables], codes, groups)


def _is_number(column: pd.Series) -> bool:
    return column.dtype.kind in "fiu"


def _is_rowwise(side: str, frame: pd.DataFrame) -> bool:
    """Whether it only does arithmetic on numbers, one row at a time."""
    calls = {match[1] or match[2] for match in _CALL.finditer(side)}
    names = mentioned([side]) - _ROWWISE - {"np"}
    numeric = all(name in frame and _is_number(frame[name]) for name in names)
    return numeric and calls <= _ROWWISE and not set(side) & set("<>=")


def _shared_columns(name: str, table: pd.DataFrame, codes: Array) -> Component:
    (rows, size), count = table.shape, codes.max() + 1
    columns = (size * codes[:, None] + np.arange(size)).ravel()
    matrix = sparse.csr_array(
        (table.to_numpy(float).ravel(), columns, size * np.arange(rows + 1)), (rows, size * count)
    )
    return Component(name, matrix, np.repeat(np.arange(count), size), np.tile(table.columns.to_numpy(object), count))


def _indicators(name: str, side: str, frame: pd.DataFrame, codes: Array) -> Component | None:
    """A product of factors and numbers without an intercept, or one factor with it; None for anything else."""
    if not (form := _ONE_TERM.fullmatch("".join(side.split()))) or (form["before"] and form["after"]):
        return None
    intercept = (form["before"] or form["after"] or "1+") in ("1+", "+1")
    factors = [_FACTOR.fullmatch(text) for text in form["term"].split(":")]
    variables = [factor and (factor[1] or factor[2]) for factor in factors]
    if not all(v in frame and frame[v].dtype.kind in "fiuO" and frame[v].notna().all() for v in variables):
        return None
    if len(set(variables)) < len(variables) or (intercept and len(factors) > 1):
        return None
    # Within a group the first factor changes fastest, so `widths` is also the stride of the next one.
    widths, place, values = np.ones(codes.max() + 1, np.intp), np.zeros(len(codes), np.intp), np.ones(len(codes))
    pieces: list[Any] = []
    for text, variable in zip(form["term"].split(":"), variables):
        if text == variable and _is_number(frame[variable]):
            values = values * frame[variable].to_numpy(float)
            pieces.append(text)
        elif found := _levels_by_group(frame[variable], codes):
            own, counts, levels = found
            labels = np.array([f"{text}[{'T.' * intercept}{level}]" for level in levels.categories.tolist()], object)
            pieces.append((labels[levels.codes], counts, widths))
            place, widths = place + widths[codes] * own, widths * counts
        else:
            return None
    owner, within, starts = np.repeat(np.arange(len(widths)), widths), places_within(widths), np.cumsum(widths) - widths
    labels = np.full(len(owner), "", object)
    for at, piece in enumerate(pieces):
        if not isinstance(piece, str):
            names, counts, strides = piece
            piece = names[(np.cumsum(counts) - counts)[owner] + within // strides[owner] % counts[owner]]
        labels = labels + ":" * (at > 0) + piece
    rows, shape = np.arange(len(codes)), (len(codes), len(owner))
    component = Component(name, sparse.csr_array((values, (rows, starts[codes] + place)), shape), owner, labels)
    if not intercept:
        return component
    # Under treatment coding the first level's column becomes the intercept.
    labels[starts] = "Intercept"
    return replace(
        component, matrix=component.matrix + sparse.csr_array((1.0 * (place > 0), (rows, starts[codes])), shape)
    )


def _levels_by_group(column: pd.Series, codes: Array) -> tuple[Array, Array, pd.Categorical] | None:
    """Each row's place among its group's levels, each group's number of levels, and those levels in turn."""
    factor, count = pd.Categorical(column), codes.max() + 1
    if pd.api.types.infer_dtype(factor.categories) not in ("string", "integer", "floating"):
        return None
    size = len(factor.categories)
    if isinstance(column.dtype, pd.CategoricalDtype) and count * size <= _MOST_COLUMNS:
        every = pd.Categorical.from_codes(np.tile(np.arange(size), count), factor.categories)
        return factor.codes.astype(np.intp), np.full(count, size), every
    cell, cells = pd.factorize(codes.astype(np.int64) * size + factor.codes, sort=True)
    counts = np.bincount(cells // size)
    return places_within(counts)[cell], counts, pd.Categorical.from_codes(cells % size, factor.categories)
