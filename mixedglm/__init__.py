"""Linear and generalized linear mixed models with statsmodels results.

The names in `__all__`, and their documented members, are the public interface. The subpackages are not.
"""

from mixedglm import datasets
from mixedglm._limits import LimitError
from mixedglm._version import __version__
from mixedglm._warnings import (
    BoundaryWarning,
    CollinearityWarning,
    ConvergenceWarning,
    DataWarning,
    IdentifiabilityWarning,
    InferenceWarning,
    MixedGLMWarning,
    SeparationWarning,
)
from mixedglm.formula.related.matrices import adjacency, precision
from mixedglm.formula.related.pedigrees import pedigree
from mixedglm.formula.related.trees import phylogeny
from mixedglm.models.functions import compare, lrtest, model_table, plot_coefficients, simulation_study
from mixedglm.models.glmm import GLMM
from mixedglm.models.lmm import LMM
from mixedglm.models.loading import load
from mixedglm.models.many import fit_many
from mixedglm.models.many_results import ManyResults
from mixedglm.models.mixedlm import mixedlm
from mixedglm.models.planning import Plan, PowerCurve, assume, power
from mixedglm.models.poisson_gamma import PoissonGamma
from mixedglm.models.pooled import PooledResults, pool
from mixedglm.models.results import GLMMResults, LMMResults, PoissonGammaResults
from mixedglm.models.standin import MixedLM, MixedLMResults
from mixedglm.saving.file import FormatError

lmm = LMM.from_formula
glmm = GLMM.from_formula
poisson_gamma = PoissonGamma.from_formula

__all__ = [
    "GLMM",
    "LMM",
    "BoundaryWarning",
    "CollinearityWarning",
    "ConvergenceWarning",
    "DataWarning",
    "FormatError",
    "GLMMResults",
    "IdentifiabilityWarning",
    "InferenceWarning",
    "LMMResults",
    "LimitError",
    "ManyResults",
    "MixedGLMWarning",
    "MixedLM",
    "MixedLMResults",
    "Plan",
    "PoissonGamma",
    "PoissonGammaResults",
    "PooledResults",
    "PowerCurve",
    "SeparationWarning",
    "__version__",
    "adjacency",
    "assume",
    "compare",
    "datasets",
    "fit_many",
    "glmm",
    "lmm",
    "load",
    "lrtest",
    "mixedlm",
    "model_table",
    "pedigree",
    "phylogeny",
    "plot_coefficients",
    "poisson_gamma",
    "pool",
    "power",
    "precision",
    "simulation_study",
]
