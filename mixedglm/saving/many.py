"""The keys that the fits to many responses add to a saved document, whose other keys hold their shared model."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.formula.many_responses import Responses
from mixedglm.inference.many.collection import Collection
from mixedglm.inference.many.stack import Stack
from mixedglm.inference.many.template import Template
from mixedglm.saving.codecs import VALUE, Codec, Many, Named, Record
from mixedglm.saving.schema import DATA, read_fit, write_fit
from mixedglm.saving.without_rows import read_derived, write_memo


class _Derived(Codec):
    def write(self, value: Any, arrays: list[Array]) -> Any:
        return write_memo(value, arrays)

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        return read_derived(saved, arrays)


class _FitWithoutRows(Codec):
    def write(self, value: Any, arrays: list[Array]) -> Any:
        return write_fit(value, arrays) | {"derived": write_memo(value.memo, arrays)}

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        fit = read_fit({key: item for key, item in saved.items() if key != "derived"}, arrays)
        fit.memo = read_derived(saved["derived"], arrays)
        return fit


class _Matrix(Codec):
    """An array, or a sparse matrix by its compressed columns."""

    compressed = Record(
        lambda data, indices, indptr, shape: sparse.csc_array((data, indices, indptr), shape),
        data="values",
        indices="their rows",
        indptr="start of each column",
        shape="shape",
    )

    def write(self, value: Any, arrays: list[Array]) -> Any:
        if sparse.issparse(value):
            return self.compressed.write(value.tocsc(), arrays)
        if isinstance(value, pd.DataFrame):
            value = value.to_numpy(float, na_value=np.nan)
        return VALUE.write(np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else value, arrays)

    def read(self, saved: Any, arrays: list[Array]) -> Any:
        if "array" in saved:
            return VALUE.read(saved, arrays)
        matrix = self.compressed.read(saved, arrays)
        matrix.check_format()
        return matrix


_STACK = Record(
    Stack,
    like=("one of them", _FitWithoutRows()),
    positions="responses",
    values="params",
    errors="bse",
    on_boundary="on a boundary",
    x="optimiser coordinates",
    llf="llf",
    iterations="iterations",
    basis="orthonormaliser",
    covariance="covariance of the coefficients",
    derivatives="its derivatives",
    theta_covariance="covariance of the variance parameters",
    memos=("derived", Many(_Derived(), list)),
)
_MANY = Record(
    dict,
    template=("shared", Record(dict, table=("data", DATA), right_side="right-hand side", trials="trials")),
    names="names",
    stacks=("fits by design", Many(_STACK, list)),
    reasons=("reasons for failing", Named(VALUE, int)),
    notes=("notes", Named(VALUE, int)),
    responses=("responses", Record(dict, matrix=("matrix", _Matrix()), order="row for each row of the data")),
)


def write_many(fits: Collection, arrays: list[Array]) -> dict[str, Any]:
    return _MANY.write(fits, arrays)


def read_many(shared: Fit, saved: dict[str, Any], arrays: list[Array]) -> Collection:
    found = _MANY.read(saved, arrays)
    found["template"] = Template(shared, **found["template"])
    found["responses"] = found["responses"] and Responses(names=found["names"], **found["responses"])
    return Collection(**found)


def savable(fits: Collection, remove_data: bool) -> Collection:
    """Without responses that are not in memory, and with `remove_data` without any rows."""
    template, responses = fits.template, fits.responses
    in_memory = responses and (
        isinstance(responses.matrix, np.ndarray | pd.DataFrame) or sparse.issparse(responses.matrix)
    )
    if remove_data:
        fit = template.fit.without_rows()
        template = Template(fit, fit.design.table, template.right_side, template.trials)
    kept = responses if in_memory and not remove_data else None
    return Collection(template, fits.names, fits.stacks, fits.reasons, fits.notes, kept)
