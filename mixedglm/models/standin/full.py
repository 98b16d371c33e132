"""From a stand-in's results to mixedglm's own."""

from typing import Any

import numpy as np

from mixedglm._warnings import MixedGLMWarning, silenced
from mixedglm.models.mixedlm import mixedlm
from mixedglm.models.results import LMMResults
from mixedglm.models.standin.native import native_model, to_native
from mixedglm.models.standin.parameters import connected_sets


def full_results(results: Any) -> LMMResults:
    """From the formulas where mixedglm reads them as the same model, so that it knows the terms and can predict.
    Otherwise from the columns."""
    holds, params = results._holds, results.params_object
    if results._criterion.is_penalised or results._is_lasso:
        raise ValueError("A penalised fit has no counterpart among mixedglm's results. Fit without the penalty.")
    if not results.converged:
        raise ValueError("lmm needs a fit that converged.")
    zeros = holds.zero_covariances()
    if zeros is None or params.vcomp[holds.free.vcomp == 0].any():
        raise ValueError(
            "This free holds a ratio to the scale, or an entry of a Cholesky factor, which are no parameters of "
            "mixedglm's results. To hold an SD or a correlation, use mixedglm.lmm(...).fit(fixed=...)."
        )
    blocks = connected_sets(~zeros)
    if holds.blocks() is not None and (found := _from_formulas(results, len(blocks))):
        return found
    native, start = native_model(results.model, blocks, labelled=True), to_native(params, results.scale, blocks)
    parts = [
        np.append(np.zeros(len(own), bool), zeros[np.ix_(own, own)][np.triu_indices(len(own), 1)]) for own in blocks
    ]
    held = np.concatenate([holds.free.fe_params == 0, *parts, holds.free.vcomp == 0, [False]])
    fixed = {name: value for name, value, is_held in zip(native.param_names, start, held) if is_held}
    return native.fit(results.reml, start_params=start, fixed=fixed or None)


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
