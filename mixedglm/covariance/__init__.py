"""Covariance structures: free parameters, the matrix that they give, and the parameters that people report."""

from mixedglm.covariance.autoregressive import Autoregressive
from mixedglm.covariance.base import Structure
from mixedglm.covariance.compound import CompoundSymmetry
from mixedglm.covariance.diagonal import Diagonal, HomogeneousDiagonal
from mixedglm.covariance.toeplitz import Toeplitz
from mixedglm.covariance.unstructured import Unstructured

STRUCTURES: dict[str, type[Structure]] = {
    "us": Unstructured,
    "diag": Diagonal,
    "homdiag": HomogeneousDiagonal,
    "cs": CompoundSymmetry,
    "ar1": Autoregressive,
    "toep": Toeplitz,
}
