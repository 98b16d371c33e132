"""Control of BLAS threads, which cost more than they give on small matrices and make sums depend on their number.

A fit runs on one thread, except for large factorisations and models with many parameters. Replicates always do, so
that results do not depend on `n_jobs`.

NumPy and SciPy each bring a BLAS, whose idle threads spin and starve the other's. The setting belongs to the process,
so requests are counted, and the user's own setting returns when the last one ends.
"""

import multiprocessing
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_requests: Counter[str] = Counter()
_own_settings: list[int] = []
_MANY_PARAMETERS = 100
_LARGE_MATRIX = 600


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _count(request: str, change: int) -> None:
    with _lock:
        _requests[request] += change
        single = _requests["always one"] or (_requests["one"] and not _requests["many"])
        if single and not _own_settings:
            for library in _libraries():
                _own_settings.append(library.get_num_threads())
                library.set_num_threads(1)
        elif not single:
            for library, threads in zip(_libraries(), _own_settings):
                library.set_num_threads(threads)
            _own_settings.clear()


@contextmanager
def _asking(request: str) -> Iterator[None]:
    _count(request, 1)
    try:
        yield
    finally:
        _count(request, -1)


def is_worker() -> bool:
    """Whether this is a thread or process of a pool, such as joblib's or Dask's."""
    return threading.current_thread() is not threading.main_thread() or multiprocessing.parent_process() is not None


def single_blas_thread() -> AbstractContextManager[None]:
    """For results that must not depend on the number of threads."""
    return _asking("always one")


def threads_for_model(parameters: int) -> AbstractContextManager[None]:
    return _asking("one") if parameters < _MANY_PARAMETERS else nullcontext()


def threads_for_matrix(size: int) -> AbstractContextManager[None]:
    """Lifts `threads_for_model` for the factorisation of a large matrix."""
    return _asking("many") if size >= _LARGE_MATRIX else nullcontext()
