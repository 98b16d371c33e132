"""From a saved file to results."""

import os
from collections.abc import Mapping
from typing import Any

from mixedglm.fitting.fit import Fit
from mixedglm.formula.names import Module, Ours
from mixedglm.models.many_results import ManyResults
from mixedglm.models.registry import MODEL_CLASSES
from mixedglm.saving.file import read


def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None = None) -> Any:
    """Open a fit that `results.save` wrote.

    Opening runs no code, but predicting evaluates the saved formula, so the file must come from someone you trust.

    Parameters
    ----------
    path : str or Path
        The file to open.
    context : dict, optional
        Functions of your own that the formula calls. They are not saved.

    Returns
    -------
    results
        Of the class that was saved.

    Raises
    ------
    FormatError
        If the file is damaged, is not a saved fit, or comes from a newer release.
    OSError
        If the file cannot be opened.

    Examples
    --------
    >>> import tempfile
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/sleep.fit")
    ...     again = mg.load(f"{folder}/sleep.fit")
    >>> again.fe_params.round(1).tolist()
    [251.4, 10.5]
    """
    saved = read(path)
    fit = saved if isinstance(saved, Fit) else saved.template.fit
    for name, value in (context or {}).items():
        if not isinstance(fit.spec.context.get(name), Ours):
            fit.spec.context[name] = Module.wrap(value)
    if not isinstance(saved, Fit):
        return ManyResults(saved)
    model_class = MODEL_CLASSES[fit.request.kind, fit.request.like_mixedlm]
    return model_class._results(model_class._of(fit), fit)._wrapped()
