"""Warning classes, under statsmodels' where it has one."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from statsmodels.tools import sm_exceptions

_PACKAGE = str(Path(__file__).parent)
_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


class MixedGLMWarning(sm_exceptions.ModelWarning):
    """The base of every warning that mixedglm gives."""


class ConvergenceWarning(MixedGLMWarning, sm_exceptions.ConvergenceWarning):
    """A fit, a profile limit or some replicates did not converge."""


class BoundaryWarning(MixedGLMWarning):
    """The data show no overdispersion or no zero inflation, so a simpler model fits as well."""


class SeparationWarning(MixedGLMWarning, sm_exceptions.PerfectSeparationWarning):
    """A coefficient has no finite estimate."""


class CollinearityWarning(MixedGLMWarning, sm_exceptions.CollinearityWarning):
    """Columns were dropped because other columns determine them."""


class IdentifiabilityWarning(MixedGLMWarning, sm_exceptions.HessianInversionWarning):
    """The data do not determine some parameters."""


class DataWarning(MixedGLMWarning, sm_exceptions.ValueWarning):
    """A column looks as if it had been read or typed wrongly."""


class InferenceWarning(MixedGLMWarning):
    """A test or an approximation is less reliable than it looks."""


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Hold back our own warnings in this thread. The filters of `warnings` belong to the whole process."""
    token = _SILENCED.set((*_SILENCED.get(), *categories))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside the package."""
    if issubclass(category, _SILENCED.get()):
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
