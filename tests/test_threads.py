"""Long passes on several threads."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_limits

import mixedglm as mg
from mixedglm import _threads
from mixedglm.engine.linalg import blocks, cells, crossed


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(_threads, "_allowed_threads", lambda: 2)


def test_threads_share_the_chunks_and_keep_their_order_and_error_state(two_threads):
    meeting = threading.Barrier(2, timeout=30)

    def task(chunk):
        meeting.wait()
        return chunk, threading.get_ident(), np.geterr()["divide"]

    with np.errstate(divide="ignore"):
        chunks, threads, states = zip(*_threads.in_threads(task, range(4)))
    assert chunks == (0, 1, 2, 3) and len(set(threads)) == 2 and set(states) == {"ignore"}


def test_an_error_in_another_thread_is_raised(two_threads):
    meeting, caller = threading.Barrier(2, timeout=30), threading.get_ident()

    def task(chunk):
        meeting.wait()
        if threading.get_ident() != caller:
            raise np.linalg.LinAlgError("elsewhere")

    with pytest.raises(np.linalg.LinAlgError, match="elsewhere"):
        _threads.in_threads(task, range(2))


@pytest.mark.skipif(not _threads._libraries(), reason="This BLAS has no setting.")
def test_the_users_setting_holds_and_workers_and_replicates_have_one_thread(monkeypatch):
    # A test runner may itself be a worker.
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    with threadpool_limits(1):
        assert _threads._allowed_threads() == 1
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        with _threads.threads_for_model(3):
            assert _threads._allowed_threads() == 2
        with _threads.single_blas_thread():
            assert _threads._allowed_threads() == 1
        assert pool.submit(_threads._allowed_threads).result() == 1


@pytest.mark.parametrize("random", ["(x|g)", "(x|g) + (1|h)"])
def test_results_depend_on_neither_the_threads_nor_beyond_rounding_the_chunks(random, monkeypatch):
    rng = np.random.default_rng(0)
    g, h, x = rng.integers(150, size=3_000), rng.integers(400, size=3_000) % 140, rng.normal(size=3_000)
    y = x + rng.normal(size=150)[g] + rng.normal(size=150)[g] * x + rng.normal(size=140)[h] + rng.normal(size=3_000)
    data = pd.DataFrame({"y": y, "x": x, "g": g, "h": h})

    def estimates(threads):
        monkeypatch.setattr(_threads, "_allowed_threads", lambda: threads)
        fit = mg.lmm(f"y ~ x + {random}", data).fit()
        return np.concatenate([fit.params, fit.bse_fe, fit.ranef()["sd"]])

    whole = estimates(1)
    monkeypatch.setattr(blocks, "_PIECE", 16)
    monkeypatch.setattr(crossed, "_PAIR_COST", 0)
    for module in (blocks, cells, crossed):
        monkeypatch.setattr(module, "CHUNK", 256)
    alone = estimates(1)
    assert_allclose(alone, whole, rtol=1e-8)
    assert_array_equal(estimates(3), alone)
