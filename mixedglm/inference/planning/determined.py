"""Whether a planned design determines its parameters. Batches of fits do not look for a flat likelihood."""

import numpy as np

from mixedglm._warnings import silenced
from mixedglm.fitting.fit import estimate
from mixedglm.inference.diagnostics.diagnosis import findings
from mixedglm.inference.planning.assumed import Assumed
from mixedglm.inference.resampling.simulate import draw_responses


def undetermined(model: Assumed) -> str:
    """Why the design does not determine the parameters; empty unless the likelihood is flat in several simulations."""
    message = ""
    with silenced(Warning), np.errstate(all="ignore"):
        for y in draw_responses(model, 3, np.random.default_rng(0)):
            try:
                fit = estimate(model.design.with_response(y), model.settings)
                doubts = {finding.kind: finding.message for finding in findings(fit)}
            except (ValueError, np.linalg.LinAlgError):
                continue
            if not doubts:
                return ""
            message = doubts.get("flat", message)
    return message
