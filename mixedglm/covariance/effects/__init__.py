"""Covariance within a level: free parameters, the matrix that they give, and the parameters that people report."""

from mixedglm.covariance.effects.autoregressive import Autoregressive
from mixedglm.covariance.effects.base import Structure
from mixedglm.covariance.effects.compound import CompoundSymmetry
from mixedglm.covariance.effects.diagonal import Diagonal, HomogeneousDiagonal
from mixedglm.covariance.effects.homogeneous_compound import HomogeneousCompoundSymmetry
from mixedglm.covariance.effects.matern import Matern
from mixedglm.covariance.effects.ornstein_uhlenbeck import OrnsteinUhlenbeck
from mixedglm.covariance.effects.reduced_rank import ReducedRank
from mixedglm.covariance.effects.toeplitz import Toeplitz
from mixedglm.covariance.effects.unstructured import Unstructured

STRUCTURES: dict[str, type[Structure]] = {
    "us": Unstructured,
    "diag": Diagonal,
    "homdiag": HomogeneousDiagonal,
    "cs": CompoundSymmetry,
    "ar1": Autoregressive,
    "toep": Toeplitz,
    "homcs": HomogeneousCompoundSymmetry,
    "ou": OrnsteinUhlenbeck,
    "rr": ReducedRank,
}
# With those that are written as a term of their own, and not round a bar.
ALL_STRUCTURES: dict[str, type[Structure]] = STRUCTURES | {"matern": Matern}
