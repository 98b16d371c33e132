"""Saved fits: a ZIP file of one JSON document and NumPy arrays. `docs/saving.md` describes the format."""

import dataclasses
import datetime
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm._version import __version__
from mixedglm.covariance.effects.base import Effects
from mixedglm.covariance.residual.base import Blocks
from mixedglm.engine.gaussian.information import Sensitivity
from mixedglm.engine.linalg.conditioning import Basis
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.settings import Settings
from mixedglm.formula.column_types import ColumnType, zone_name
from mixedglm.formula.columns import Labels
from mixedglm.formula.design import Design, Part, RandomTerm, Spec
from mixedglm.formula.expression import Expression
from mixedglm.formula.groups import Grouping
from mixedglm.formula.matrix import Factor, Matrix
from mixedglm.formula.names import Module, Ours, Unsaved
from mixedglm.formula.parse import Bar, Side
from mixedglm.formula.request import Request
from mixedglm.formula.table import Table
from mixedglm.inference.covariance.estimates import DeltaCovariance, Information
from mixedglm.inference.covariance.sandwich import BiasReduced
from mixedglm.inference.diagnostics.diagnosis import Finding
from mixedglm.inference.prediction.predictors import Reference

FORMAT, VERSION = "mixedglm-fit", 1
# These names and their fields are the format. To change one, raise VERSION and add a migration.
RECORDS: dict[str, Any] = {
    record.__name__: record
    for record in (
        *(Fit, Settings, Parameter, Design, Spec, Request, Side, Bar, Expression, Module, Table, Labels, Part),
        *(Matrix, Factor, Basis, RandomTerm, Effects, Grouping, Blocks, ColumnType, Ours, Unsaved),
        *(DeltaCovariance, Information, Sensitivity, BiasReduced, Finding, Reference),
    )
}
# From each older version, a function that turns its JSON document into the next version's.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}


class FormatError(ValueError):
    """A file is not a saved fit, is damaged, or comes from a newer release.

    Examples
    --------
    >>> import mixedglm as mg
    >>> try:
    ...     mg.load(mg.__file__)
    ... except mg.FormatError:
    ...     print("not a saved fit")
    not a saved fit
    """


def field_names(record: Any) -> list[str]:
    return list(getattr(record, "_fields", None) or (field.name for field in dataclasses.fields(record)))


class _Writer:
    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def encode(self, value: Any) -> Any:
        value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if RECORDS.get(type(value).__name__) is type(value):
            fields = {name: getattr(value, name) for name in field_names(value)}
            if isinstance(value, Spec):
                fields["context"] = {name: v if _is_plain(v) else Unsaved() for name, v in value.context.items()}
            if isinstance(value, Matrix):
                # All matrices share the spec's factors.
                fields["factors"] = {}
            return {
                "record": type(value).__name__,
                "fields": {name: self.encode(item) for name, item in fields.items()},
            }
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if isinstance(value, pd.Timestamp):
            return {"time": [str(value.to_datetime64()), zone_name(value.tz)]}
        if isinstance(value, pd.Timedelta):
            return {"duration": self.encode(np.asarray(value.to_timedelta64()))}
        if isinstance(value, pd.Period):
            return {"period": [value.ordinal, value.freqstr]}
        if type(value) is datetime.date:
            return {"date": value.isoformat()}
        if isinstance(value, pd.Index):
            return self._index(value)
        if isinstance(value, dict):
            return {"dict": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, list | tuple | np.ndarray):
            items = [self.encode(item) for item in value]
            return items if isinstance(value, list) else {"tuple" if isinstance(value, tuple) else "objects": items}
        raise ValueError(f"Cannot save a value of type {type(value).__name__}.")

    def _index(self, index: pd.Index) -> Any:
        if isinstance(index, pd.MultiIndex):
            return {"levels": [self._index(index.get_level_values(at)) for at in range(index.nlevels)]}
        name = self.encode(index.name if _is_plain(index.name) else str(index.name))
        if isinstance(index, pd.RangeIndex):
            return {"range": [index.start, index.stop, index.step], "name": name}
        zone = getattr(index, "tz", None)
        values = np.asarray(index.tz_convert(None) if zone else index)
        if values.dtype.kind == "O":
            values = pd.Series([label if _is_plain(label) else str(label) for label in values], dtype=object).to_numpy()
        period = str(index.dtype) if isinstance(index, pd.PeriodIndex) else None
        return {"index": self.encode(values), "name": name, "zone": zone and str(zone), "period": period}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple | dict):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    numeric = isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "fiubU"
    return numeric or isinstance(value, str | int | float | Module | Ours | None)


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "record" in value:
        return RECORDS[value["record"]](**{name: _decode(item, archive) for name, item in value["fields"].items()})
    if "array" in value:
        with archive.open(f"arrays/{value['array']}.npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)
    if "range" in value:
        return pd.RangeIndex(*value["range"], name=_decode(value["name"], archive))
    if "index" in value:
        index = pd.Index(
            _decode(value["index"], archive), value["period"], name=_decode(value["name"], archive), tupleize_cols=False
        )
        return index.tz_localize("UTC").tz_convert(value["zone"]) if value["zone"] else index
    ((tag, content),) = value.items()
    builders: dict[str, Callable[[Any], Any]] = {
        "float": float,
        "time": lambda pair: pd.Timestamp(pair[0], tz="UTC").tz_convert(pair[1]),
        "duration": lambda array: pd.Timedelta(array[()]),
        "period": lambda pair: pd.Period(ordinal=pair[0], freq=pair[1]),
        "date": datetime.date.fromisoformat,
        "dict": dict,
        "tuple": tuple,
        "objects": lambda items: pd.Series(items, dtype=object).to_numpy(copy=True),
        "levels": pd.MultiIndex.from_arrays,
    }
    return builders[tag](_decode(content, archive))


def write(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write beside the target and rename, so that a failure never leaves half a file."""
    writer, target = _Writer(), Path(path)
    document = {"format": FORMAT, "version": VERSION, "written by": __version__, "fit": writer.encode(fit)}
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as stream:
            with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr("fit.json", json.dumps(document, allow_nan=False))
                for at, array in enumerate(writer.arrays):
                    with archive.open(f"arrays/{at}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Fit:
    with open(path, "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                if damaged := archive.testzip():
                    raise zipfile.BadZipFile(f"{damaged} fails its checksum")
                fit = _decode(_current(json.loads(archive.read("fit.json")), path)["fit"], archive)
            spec = fit.design.spec
            for owner in (*spec.parts.values(), *spec.random):
                owner.matrix.factors = spec.factors
            if not isinstance(fit, Fit) or len(fit.parameters) != len(fit.values):
                raise TypeError("its parameters do not match")
        except FormatError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            RuntimeError,
        ) as error:
            raise FormatError(f"{os.fspath(path)!r} is damaged or is not a saved mixedglm fit: {error}") from error
    return fit


def _current(document: dict[str, Any], path: Any) -> dict[str, Any]:
    if document["format"] != FORMAT:
        raise KeyError("format")
    if document["version"] > VERSION:
        raise FormatError(
            f"{os.fspath(path)!r} has format version {document['version']}, from a newer mixedglm. This release reads "
            f"up to version {VERSION}; upgrade to open it."
        )
    for version in range(document["version"], VERSION):
        document = MIGRATIONS[version](document)
    return document
