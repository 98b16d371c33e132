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
    """The base of every warning that mixedglm gives.

    Examples
    --------
    >>> import warnings
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("sleepstudy")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", mg.MixedGLMWarning)
    ...     fit = mg.lmm("Reaction ~ Days + I(2*Days) + (1|Subject)", data).fit()
    """


class ConvergenceWarning(MixedGLMWarning, sm_exceptions.ConvergenceWarning):
    """A fit, a profile limit or some replicates did not converge.

    Examples
    --------
    >>> import warnings
    >>> import mixedglm as mg
    >>> model = mg.glmm("y ~ lbase + (1|subject)", mg.datasets.load("epil"), "poisson")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mg.ConvergenceWarning)
    ...     model.fit(maxiter=1)
    Traceback (most recent call last):
        ...
    mixedglm._warnings.ConvergenceWarning: The fit did not converge ...
    """


class BoundaryWarning(MixedGLMWarning):
    """The data show no overdispersion or no zero inflation, so a simpler model fits as well.

    Examples
    --------
    >>> import warnings
    >>> import mixedglm as mg
    >>> model = mg.glmm("age ~ 1", mg.datasets.load("orthodont"), "nbinom2")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mg.BoundaryWarning)
    ...     model.fit()
    Traceback (most recent call last):
        ...
    mixedglm._warnings.BoundaryWarning: The data show no overdispersion: ...
    """


class SeparationWarning(MixedGLMWarning, sm_exceptions.PerfectSeparationWarning):
    """A coefficient has no finite estimate.

    Examples
    --------
    >>> import warnings
    >>> import mixedglm as mg
    >>> model = mg.glmm("I(age > 11) ~ age", mg.datasets.load("orthodont"), "binomial")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mg.SeparationWarning)
    ...     model.fit()
    Traceback (most recent call last):
        ...
    mixedglm._warnings.SeparationWarning: The term 'age' predicts some responses perfectly ...
    """


class CollinearityWarning(MixedGLMWarning, sm_exceptions.CollinearityWarning):
    """Columns were dropped because other columns determine them.

    Examples
    --------
    >>> import warnings
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("sleepstudy")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mg.CollinearityWarning)
    ...     mg.lmm("Reaction ~ Days + I(2*Days) + (1|Subject)", data)
    Traceback (most recent call last):
        ...
    mixedglm._warnings.CollinearityWarning: Dropped as collinear with earlier columns: 'I(2 * Days)'.
    """


class IdentifiabilityWarning(MixedGLMWarning, sm_exceptions.HessianInversionWarning):
    """The data do not determine some parameters.

    Examples
    --------
    >>> import warnings
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("orthodont")
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mg.IdentifiabilityWarning)
    ...     mg.lmm("distance ~ age + Subject + (1|Subject)", data).fit().bse
    Traceback (most recent call last):
        ...
    mixedglm._warnings.IdentifiabilityWarning: The likelihood is flat in 'sd(Intercept|Subject)': ...
    """


class DataWarning(MixedGLMWarning, sm_exceptions.ValueWarning):
    """A column looks as if it had been read or typed wrongly.

    Examples
    --------
    >>> import warnings
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("sleepstudy").astype({"Days": str})
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mg.DataWarning)
    ...     mg.lmm("Reaction ~ Days + (1|Subject)", data)
    Traceback (most recent call last):
        ...
    mixedglm._warnings.DataWarning: Column 'Days' looks like numbers read as text ...
    """


class InferenceWarning(MixedGLMWarning):
    """A test or an approximation is less reliable than it looks.

    Examples
    --------
    >>> import warnings
    >>> import mixedglm as mg
    >>> model = mg.lmm("age ~ 1 + (1|Sex)", mg.datasets.load("orthodont"))
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", mg.InferenceWarning)
    ...     model.moment_estimates()
    Traceback (most recent call last):
        ...
    mixedglm._warnings.InferenceWarning: The moment estimate of the between-group covariance ...
    """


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
