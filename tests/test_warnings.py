"""Silencing the package's warnings."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest

import mixedglm as mg
from mixedglm import _warnings


def test_silence_holds_in_one_thread_only():
    barrier = Barrier(2, timeout=30)

    def task(quiet):
        with _warnings.silenced(*[mg.DataWarning] * quiet):
            barrier.wait()
            _warnings.warn(str(quiet), mg.DataWarning)
            barrier.wait()

    with pytest.warns(mg.DataWarning) as caught, ThreadPoolExecutor(2) as pool:
        list(pool.map(task, [False, True]))
    assert [str(warning.message) for warning in caught] == ["False"]
