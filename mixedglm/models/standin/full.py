"""From a stand-in's results to mixedglm's own."""

from typing import Any

import numpy as np

from mixedglm._warnings import MixedGLMWarning, silenced
from mixedglm.models.mixedlm import mixedlm
from mixedglm.models.results import LMMResults
from mixedglm.models.standin.native import native_model, to_native


def full_results(results: Any) -> LMMResults:
    """From the formulas where mixedglm reads them as the same model, so that it knows the terms and can predict.
    Otherwise from the columns."""
    blocks = results._holds.blocks()
    if results._criterion.is_penalised or results._is_lasso:
        raise ValueError("A penalised fit has no counterpart among mixedglm's results. Fit without the penalty.")
    if blocks is None:
        raise ValueError(
            "lmm needs a fit whose free only makes sets of effects independent. To hold other parameters, use "
            "mixedglm.lmm(...).fit(fixed=...)."
        )
    if not results.converged:
        raise ValueError("lmm needs a fit that converged.")
    start = to_native(results.params_object, results.scale, blocks)
    return _from_formulas(results, len(blocks)) or native_model(results.model, blocks, labelled=True).fit(
        results.reml, start_params=start
    )


def _from_formulas(results: Any, blocks: int) -> LMMResults | None:
    model = results.model
    if model._formulas is None or blocks not in (min(model.k_re, 1), model.k_re):
        return None
    try:
        with silenced(MixedGLMWarning):
            other = mixedlm(
                model.formula, model.data.frame, missing="raise", eval_env=model._namespace, **model._formulas
            )
            found = other.fit(reml=results.reml, free=results.freepat)
    except ValueError:
        return None
    # The two read a few functions differently, and put the columns in different orders.
    same = (
        len(found.params) == results._holds.estimated.sum() + 1
        and abs(found.llf - results.llf) < 1e-5
        and np.allclose(np.sort(found.fe_params), np.sort(results.fe_params), 1e-4, 1e-3 * results.bse_fe.min())
        and np.allclose(found.resid, results.resid, 0, 1e-3 * results.scale**0.5)
    )
    return found if same and found.converged else None
