"""Progress of long computations, shown only where somebody is watching."""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

from mixedglm._threads import is_worker

SECONDS_BEFORE_PROGRESS = 3.0


def _is_notebook() -> bool:
    return any(kind.__module__.startswith("ipykernel") for kind in type(sys.stderr).__mro__)


def _is_watched() -> bool:
    try:
        return _is_notebook() or sys.stderr.isatty()
    except (AttributeError, ValueError):
        # There is no stderr, or it is closed.
        return False


def progress_bar(**options: Any) -> Any:
    """A tqdm bar that leaves no trace. A notebook without widgets gets it as text."""
    from tqdm import tqdm

    if _is_notebook() and find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    return tqdm(leave=False, disable=not _is_watched(), **options)


class _Meter:
    """Counts evaluations of a likelihood. How many are needed is not known, so the search says what it has left."""

    def __init__(self, title: str | None) -> None:
        self.title, self.began, self.evaluations, self.state = title, time.monotonic(), 0, ""
        self.bar: Any = None

    def show(self) -> None:
        seconds = time.monotonic() - self.began
        if self.title is None or seconds < SECONDS_BEFORE_PROGRESS:
            return
        text = f"{self.title}: {seconds:.0f} s, evaluation {self.evaluations}{self.state}"
        if self.bar is None:
            self.bar = progress_bar(desc=text, bar_format="{desc}", miniters=1)
        self.bar.set_description_str(text, refresh=False)
        self.bar.update()


_METER: ContextVar[_Meter | None] = ContextVar("meter", default=None)


@contextmanager
def _metered(title: str | None) -> Iterator[None]:
    meter = _Meter(title)
    token = _METER.set(meter)
    try:
        yield
    finally:
        _METER.reset(token)
        if meter.bar is not None:
            meter.bar.close()


def showing_progress(title: str) -> AbstractContextManager[None]:
    """Show the evaluations within, once they have taken a few seconds. An outer display, or its absence, prevails."""
    return _metered(title) if _METER.get() is None and _is_watched() and not is_worker() else nullcontext()


def hiding_progress() -> AbstractContextManager[None]:
    """For the fits within a replicate."""
    return _metered(None)


def count_evaluation() -> None:
    if meter := _METER.get():
        meter.evaluations += 1
        meter.show()


def report_gain(gain: float) -> None:
    """`gain` is what the search still expects to add to the log-likelihood."""
    if meter := _METER.get():
        meter.state = f", about {gain:.3g} left to gain"
        meter.show()
