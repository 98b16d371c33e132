"""A stand-in for statsmodels' `MixedLM`: its arguments, parameters and results, with the numbers from our engine.

MixedLM writes V = scale (I + ZΨZ'). Ψ holds `cov_re_unscaled` and the variance components over `scale`, and `scale` is
always at its best value. A `MixedLMParams` carries β and Ψ throughout this package.

statsmodels' columns are fitted as an `LMM`. Where that has no such model (penalties, held ratios, and designs that it
refuses), `constrained.py` searches on the likelihood of `likelihood.py`.
"""

from mixedglm.models.standin.model import MixedLM
from mixedglm.models.standin.results import MixedLMResults

__all__ = ["MixedLM", "MixedLMResults"]
