"""Keeps the allocator from returning a fit's temporaries to the system after every pass over the rows."""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

# Just under the largest block that moves glibc's thresholds.
_BLOCK_BYTES = 31 * 2**20
# The options of glibc's mallopt, and the default of the second.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_DEFAULT_MMAP_BYTES = 2**17

_lock = threading.Lock()
_users = 0


@cache
def reuse_freed_memory() -> None:
    """glibc trims free memory beyond twice the largest block yet freed, and each page then faults again.

    Freeing one untouched block has the effect that any array of this size has, and costs nothing on other systems.
    """
    np.empty(_BLOCK_BYTES, np.uint8)


@cache
def _stated_thresholds() -> tuple[int, int] | None:
    """Those for trimming and for mapping, if the environment has fixed them, so that glibc no longer moves them."""
    trim, mapped = os.environ.get("MALLOC_TRIM_THRESHOLD_", ""), os.environ.get("MALLOC_MMAP_THRESHOLD_")
    is_fixed = trim.isdigit() and int(trim) < _BLOCK_BYTES and mapped is None
    return (int(trim), _DEFAULT_MMAP_BYTES) if is_fixed and platform.libc_ver()[0] == "glibc" else None


def _count_users(change: int, stated: tuple[int, int]) -> None:
    global _users
    with _lock:
        _users += change
        thresholds = (2 * _BLOCK_BYTES, _BLOCK_BYTES) if _users else stated
        for option, size in zip((_TRIM_THRESHOLD, _MMAP_THRESHOLD), thresholds):
            ctypes.CDLL(None).mallopt(option, size)


@contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """For a worker of Dask, whose low threshold makes a pass three times as slow. The threshold returns afterwards."""
    reuse_freed_memory()
    if stated := _stated_thresholds():
        _count_users(1, stated)
    try:
        yield
    finally:
        if stated:
            _count_users(-1, stated)
