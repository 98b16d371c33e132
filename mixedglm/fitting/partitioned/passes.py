"""Passes over the partitions of a Dask DataFrame. Every use of Dask is in this module."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import pandas as pd

from mixedglm._threads import single_blas_thread

T = TypeVar("T")
_BRANCHES = 4


def is_partitioned(data: Any) -> bool:
    """Whether it is a Dask DataFrame, found without importing Dask."""
    return type(data).__module__.partition(".")[0] in ("dask", "dask_expr") and hasattr(data, "columns")


class Shared:
    """A task that Dask neither looks into nor takes for a node to call."""

    def __init__(self, task: Callable[..., Any]) -> None:
        self.task = task


def _apply(shared: Shared, part: Any, *others: Any) -> Any:
    """None stands for no rows."""
    if part is None or (isinstance(part, pd.DataFrame) and not len(part)):
        return None
    try:
        with single_blas_thread():
            return shared.task(part, *others)
    except ValueError as error:
        if " of the rows" in str(error):
            error.args = (str(error).replace(" of the rows", " of the rows of one partition"),)
        raise


def _mapped(task: Callable[..., Any], *nodes: list[Any]) -> list[Any]:
    from dask import delayed

    # As a node of its own, what the task carries is sent to each worker once.
    shared = delayed(Shared(task), traverse=False)
    return [delayed(_apply)(shared, *parts) for parts in zip(*nodes)]


def _merge_present(merge: Callable[[list[T]], T], *parts: T | None) -> T | None:
    """Merge the results of those partitions that had rows."""
    present = [part for part in parts if part is not None]
    if not present:
        return None
    return merge(present) if len(present) > 1 else present[0]


def _merged(nodes: list[Any], merge: Callable[[list[T]], T]) -> T:
    """In a fixed tree, so that no schedule or lost worker changes a sum."""
    from dask import delayed

    join = partial(_merge_present, merge)
    while len(nodes) > 1:
        nodes = [delayed(join)(*nodes[at : at + _BRANCHES]) for at in range(0, len(nodes), _BRANCHES)]
    with single_blas_thread():
        result = nodes[0].compute()
    if result is None:
        raise ValueError("No rows are left to fit.")
    return result


@dataclass
class Partitions:
    """The columns that a model reads."""

    data: Any

    @cached_property
    def _nodes(self) -> list[Any]:
        return self.data.to_delayed()

    def reduce(self, task: Callable[[pd.DataFrame], T | None], merge: Callable[[list[T]], T]) -> T:
        return _merged(_mapped(task, self._nodes), merge)

    def shuffled(self, task: Callable[[pd.DataFrame], Any], meta: pd.DataFrame, key: str, count: int) -> "Partitions":
        """The frames that `task` gives, dealt into `count` partitions so that rows with one `key` lie together."""
        from dask import delayed
        from dask.dataframe import from_delayed

        frames = [delayed(_or_empty)(node, meta) for node in _mapped(task, self._nodes)]
        rows = from_delayed(frames, meta, verify_meta=False)
        # Plain tasks keep the order of the rows, also when they are run again for a lost worker.
        return Partitions(rows.shuffle(key, npartitions=count, shuffle_method="tasks", ignore_index=True))

    def persist(self, task: Callable[[pd.DataFrame], Any]) -> "Persisted":
        return Persisted(partial(_then, self.data.to_delayed, task), _mapped(task, self._nodes))


def _or_empty(frame: pd.DataFrame | None, empty: pd.DataFrame) -> pd.DataFrame:
    return empty if frame is None else frame


def _then(nodes: Callable[[], list[Any]], task: Callable[[Any], Any]) -> list[Any]:
    return _mapped(task, nodes())


def _client() -> Any:
    """The `dask.distributed` client that would compute now, if any."""
    from dask.base import get_scheduler

    return getattr(get_scheduler(), "__self__", None)


class Persisted:
    """An object for each partition, which stays on its worker.

    Dask remakes those of a lost worker by the tasks that made them. `build` gives tasks that remake all, for when the
    client is gone or this has been pickled. `first` are the tasks to use now, if they differ.
    """

    def __init__(self, build: Callable[[], list[Any]], first: list[Any] | None = None) -> None:
        self._build = build
        self._hold(first or build())

    def _hold(self, nodes: list[Any]) -> None:
        from dask import persist

        self._held: list[Any] = list(persist(*nodes))
        self._client = _client()

    def _is_lost(self) -> bool:
        if not self._held or self._client is not _client():
            return True
        return self._client is not None and any(future.cancelled() for future in self._client.futures_of(self._held))

    def nodes(self) -> list[Any]:
        if self._is_lost():
            self._hold(self._build())
        return self._held

    def __getstate__(self) -> dict[str, Any]:
        return {"_build": self._build, "_held": [], "_client": None}

    def replaced(self, task: Callable[[Any], Any]) -> "Persisted":
        """The results of `task`, which do not keep these objects in memory."""
        return Persisted(partial(_then, self._build, task), _mapped(task, self.nodes()))

    def map(self, task: Callable[..., Any], *hints: "Persisted") -> "Persisted":
        """`task` also gets its partition's object from each of `hints`, and must be able to do without."""
        held = [hint.nodes() for hint in hints if not hint._is_lost()]
        return Persisted(partial(_then, self.nodes, task), _mapped(task, self.nodes(), *held))

    def reduce(self, task: Callable[..., T | None], merge: Callable[[list[T]], T], *others: "Persisted") -> T:
        return _merged(_mapped(task, self.nodes(), *(other.nodes() for other in others)), merge)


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
