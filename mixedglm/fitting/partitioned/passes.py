"""Passes over the partitions of a Dask DataFrame. Every use of Dask is in this module."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from mixedglm._threads import single_blas_thread
from mixedglm.formula.build import complete_rows
from mixedglm.formula.column_types import ColumnType
from mixedglm.formula.request import Request
from mixedglm.formula.table import Source, Table

T = TypeVar("T")
_BRANCHES = 4


def is_partitioned(data: Any) -> bool:
    """Whether it is a Dask DataFrame, found without importing Dask."""
    return type(data).__module__.partition(".")[0] in ("dask", "dask_expr") and hasattr(data, "columns")


def _merge_present(merge: Callable[[list[T]], T], *parts: T | None) -> T | None:
    """Merge the results of those partitions that had rows."""
    present = [part for part in parts if part is not None]
    if not present:
        return None
    return merge(present) if len(present) > 1 else present[0]


def _apply(shared: "Shared", frame: pd.DataFrame) -> Any:
    return shared.task(frame) if len(frame) else None


@dataclass
class Partitions:
    """The columns that a model reads."""

    data: Any
    request: Request

    def reduce(self, task: Callable[[pd.DataFrame], T | None], merge: Callable[[list[T]], T]) -> T:
        """Merge each partition's result in a fixed tree, so that no schedule or lost worker changes a sum."""
        from dask import delayed

        # As a node of its own, what the task carries is sent to each worker once.
        shared = delayed(Shared(task), traverse=False)
        join = partial(_merge_present, merge)
        nodes = [delayed(_apply)(shared, part) for part in self.data.to_delayed()]
        while len(nodes) > 1:
            nodes = [delayed(join)(*nodes[at : at + _BRANCHES]) for at in range(0, len(nodes), _BRANCHES)]
        with single_blas_thread():
            result = nodes[0].compute()
        if result is None:
            raise ValueError("No rows are left to fit.")
        return result


class Shared:
    """A task that Dask neither looks into nor takes for a node to call."""

    def __init__(self, task: Callable[[pd.DataFrame], Any]) -> None:
        self.task = task


def usable_rows(request: Request, frame: pd.DataFrame, types: dict[str, ColumnType] | None = None) -> Table:
    """The rows that a fit uses: those that are complete and have weight. `types` are those of the whole columns."""
    table = complete_rows(request, Source(frame), {})
    table = replace(table, types=types) if types else table
    if request.weights is None:
        return table
    weights = table.columns[request.weights.label]
    return table.drop(pd.Series(weights == 0).to_numpy(), "zero weight")


def join_frames(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """With categories united as `compute` unites them."""
    from dask.dataframe.dispatch import concat

    return concat(frames, uniform=True)


def map_rows(data: Any, function: Callable[[pd.DataFrame], Any], columns: tuple[str, ...]) -> Any:
    """A lazy Series, or with `columns` a DataFrame, of numbers for each row."""
    empty = pd.DataFrame(index=data._meta.index, columns=list(columns), dtype=float)
    meta = empty if columns else pd.Series(index=data._meta.index, dtype=float)
    return data.map_partitions(partial(_on_rows, function, meta), meta=meta)


def _on_rows(function: Callable[[pd.DataFrame], Any], empty: Any, frame: pd.DataFrame) -> Any:
    return function(frame) if len(frame) else empty
