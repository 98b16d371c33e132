"""Why a table that was read from a file lacks a column, or has its columns under the wrong names."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing, suggestion
from mixedglm._warnings import DataWarning, warn

_DELIMITERS = {";": "semicolons", "\t": "tabs", "|": "bars", ",": "commas", " ": "spaces"}
_MARKS = ("\N{BYTE ORDER MARK}", "\xef\xbb\xbf", "\xff\xfe", "\xfe\xff")


def explain_absence(name: str, columns: Collection[str], data: Any = None) -> str:
    """The likely cause, and the columns that there are."""
    cause = _cause(name, list(columns), data) or suggestion(name, columns)
    return f"{cause} The columns are {listing(columns, 20)}." if columns else cause


def _bare(text: str) -> str:
    """Only the letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", text).casefold()


def _cause(name: str, columns: list[str], data: Any) -> str:
    """A sentence on how a misread header hides the column `name`, or nothing."""
    for column in columns:
        if column.startswith(_MARKS):
            return " The header starts with a byte-order mark: read the file with encoding='utf-8-sig' or 'utf-16'."
        if column.strip() == name:
            return f" The header {column!r} has spaces around it: strip them with data.rename(columns=str.strip)."
        if _bare(column) == _bare(name) != "":
            return f" Did you mean {column!r}?"
    if (accessor := re.fullmatch(r"(.+)\.(dt|str|cat)\.\w+", name)) and accessor[1] in columns:
        return f" A name with dots is read as one column: to compute it from {accessor[1]!r}, write I({name})."
    for delimiter, called in _DELIMITERS.items():
        is_joined = any(name in _pieces(column, delimiter) for column in columns if delimiter in column)
        if is_joined and (len(columns) == 1 or delimiter in ";\t"):
            separator = r"\s+" if delimiter == " " else delimiter
            return f" The header is separated by {called} and was read as one column: pass sep={separator!r}."
    unnamed = sum(column.startswith("Unnamed: ") for column in columns)
    if _is_in_first_rows(name, data) or (data is None and (len(columns) == 1 or unnamed > len(columns) / 2)):
        return " The header seems to lie below a title or other lines: pass over them with skiprows=."
    numbered = sum(re.fullmatch(r"-?[\d.]+", column) is not None for column in columns)
    if numbered >= max(len(columns) / 2, 1):
        return " The columns are named by numbers, as if the file had no header row: give them with names=."
    return ""


def _pieces(header: str, delimiter: str) -> list[str]:
    return [piece.strip("\"' ") for piece in header.split(delimiter)]


def _is_in_first_rows(name: str, data: Any) -> bool:
    """Whether the name is among the first cells, as when the header was read as data."""
    if not isinstance(data, pd.DataFrame):
        return False
    head = data.iloc[:10, :200]
    cells = list(head.to_numpy(object).ravel())
    # Under a title that is shorter than the rows, pandas puts the first columns in the index.
    for label in head.index:
        cells.extend(np.ravel(np.array(label, object)))
    texts = [cell for cell in cells if isinstance(cell, str)]
    return any(name == piece.strip() for text in texts for piece in re.split("[;\t|,]", text))


def check_shifted(data: Any, used: Collection[str]) -> None:
    """If rows end in a comma that the header lacks, pandas makes the first column the index and shifts the names."""
    if not isinstance(data, pd.DataFrame) or min(data.shape) < 2 or any(data.index.names):
        return
    index = data.index
    if isinstance(index, pd.RangeIndex) and index.start == 0:
        return
    last = data.iloc[:, -1]
    if last.dtype != float or not np.isnan(last.iloc[0]) or last.notna().any() or str(last.name).startswith("Unnamed"):
        return
    # read_csv makes no index of dates unless it is asked to.
    if index.dtype.kind in "mM":
        return
    # Row numbers stay distinct when a table is filtered or shuffled, and start at zero when it is not.
    if index.dtype.kind == "i" and index.is_unique:
        counts_from_above_zero = index[0] > 0 and np.all(np.diff(index) == 1)
        if not counts_from_above_zero:
            return
    message = (
        f"The last column, {last.name!r}, is empty and the index holds values. If the file's rows end in a trailing "
        "comma, each column is shifted under its neighbour's name: read it with index_col=False."
    )
    if str(last.name) in used:
        raise ValueError(message)
    warn(message, DataWarning)
