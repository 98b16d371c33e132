"""Control of BLAS threads, which cost more than they give on small matrices and make sums depend on their number.

A fit runs on one thread, except for large factorisations and models with many parameters. Replicates always do, so
that results do not depend on `n_jobs`.

NumPy and SciPy each bring a BLAS, whose idle threads spin and starve the other's. The setting belongs to the process,
so requests are counted, and the user's own setting returns when the last one ends.

Long passes are cut into chunks that depend only on the data, and threads of our own share those.
"""

import multiprocessing
import os
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")
_lock = threading.Lock()
_requests: Counter[str] = Counter()
_own_settings: list[int] = []
_MANY_PARAMETERS = 100
_LARGE_MATRIX = 600
# Passes are bound by memory, so more threads than this gain little.
_MOST_THREADS = 4
# A thread is worth waking for about this many numbers.
CHUNK = 2**18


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


def _allowed_threads() -> int:
    """As many as the user allows BLAS, and one where a pool or a replicate already shares out the cores."""
    if is_worker() or _requests["always one"]:
        return 1
    with _lock:
        settings = _own_settings or [library.get_num_threads() for library in _libraries()]
        if settings:
            return min(*settings, _MOST_THREADS)
    # Apple's BLAS cannot be asked.
    asked = [os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")]
    return min(os.cpu_count() or 1, _MOST_THREADS, *(int(text) for text in asked if text.isdigit()))


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork has none of its parent's threads."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, "mixedglm")


def in_threads(function: Callable[[T], R], chunks: Sequence[T]) -> list[R]:
    """`function` of each chunk, in order. The caller works too, so it never waits for a thread that has not begun."""
    helpers = min(_allowed_threads(), len(chunks)) - 1 if len(chunks) > 1 else 0
    if helpers < 1:
        return [function(chunk) for chunk in chunks]
    results: list[Any] = [None] * len(chunks)
    waiting, errors = deque(range(len(chunks))), np.geterr()

    def work() -> None:
        with np.errstate(**errors):
            while True:
                try:
                    at = waiting.popleft()
                except IndexError:
                    return
                results[at] = function(chunks[at])

    futures = []
    # No thread starts in a browser, or while the interpreter exits.
    with suppress(RuntimeError):
        futures = [_pool(os.getpid()).submit(work) for _ in range(helpers)]
    try:
        work()
    finally:
        waiting.clear()
        for future in futures:
            if not future.cancel():
                future.result()
    return results
