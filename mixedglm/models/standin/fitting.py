"""From a model and the options of its `fit` to estimates and their covariance."""

import warnings
from typing import Any

import numpy as np
from statsmodels.regression.mixed_linear_model import MixedLMParams
from statsmodels.tools import sm_exceptions

from mixedglm._checks import count, listing, one_of
from mixedglm._types import Array
from mixedglm._warnings import ConvergenceWarning, IdentifiabilityWarning, silenced, warn
from mixedglm.models.standin.constrained import Estimate, maximize
from mixedglm.models.standin.criterion import Criterion
from mixedglm.models.standin.likelihood import Evaluation, covariance_root
from mixedglm.models.standin.native import LEAST_SCALE, from_native, native_model, to_native
from mixedglm.models.standin.parameters import Holds

_NATIVE_METHODS = ("bfgs", "lbfgs", "cg", "powell", "nm")
# They tell SciPy's optimisers how to step and when to stop. Newton steps then go on to the optimum, whatever they are.
_TUNING = ("gtol", "ftol", "tol", "eps", "maxcor", "maxls")
_MAXITER = 200
_SINGULAR = getattr(sm_exceptions, "SingularMatrixWarning", UserWarning)


def read_options(method: Any, options: dict[str, Any]) -> tuple[str | None, int]:
    """The optimiser that goes first, and the most iterations."""
    if unused := sorted(set(options) - {*_TUNING, "maxiter", "disp"}):
        message = f"Argument{'s' * (len(unused) > 1)} {', '.join(unused)} not used by MixedLM.fit, as in statsmodels."
        warnings.warn(message, FutureWarning, stacklevel=3)
    methods = [] if method is None else list(method) if isinstance(method, list | tuple) else [method]
    methods = [name.lower() if isinstance(name, str) else name for name in methods]
    for name in methods:
        one_of("method", name, (*_NATIVE_METHODS, "basinhopping", "minimize"))
    maxiter = options.get("maxiter")
    maxiter = int(maxiter) if isinstance(maxiter, float) and maxiter.is_integer() else maxiter
    first = methods[0] if methods and methods[0] in _NATIVE_METHODS else None
    return first, _MAXITER if maxiter is None else count("maxiter", maxiter, 0)


def estimate(model: Any, criterion: Criterion, holds: Holds, warm: bool, method: str | None, maxiter: int) -> Estimate:
    """With `warm`, the search begins at `holds.start`."""
    likelihood, start, blocks = model._likelihood.estimating(holds.free.fe_params), holds.start, holds.blocks()
    if blocks is not None and not criterion.is_penalised:
        first = None
        if warm:
            point = likelihood.at(start.cov_re, start.vcomp)
            first = to_native(start, point.scale(point.fe_params, criterion.reml), blocks)
        try:
            with silenced(ConvergenceWarning):
                found = native_model(model, blocks).fit(
                    criterion.reml, start_params=first, method=method, maxiter=maxiter
                )
        except ValueError:
            # `LMM` refuses variances that the design cannot tell apart, and a single group. MixedLM fits them.
            pass
        else:
            params = from_native(found.params.to_numpy(), model._grouped, blocks)
            params.fe_params = likelihood.at(params.cov_re, params.vcomp).fe_params
            return Estimate(params, found.converged, found.mle_retvals["iterations"])
    return maximize(model._grouped, likelihood, criterion, holds, start, maxiter)


def on_boundary(model: Any, params: MixedLMParams) -> Array:
    """A mask over `results.params`: the zero components, and the entries of cov_re that a singular matrix ties down."""
    present = params.cov_re.diagonal() > 0
    singular = not covariance_root(params.cov_re[np.ix_(present, present)]).any(0).all()
    entries = (singular | ~np.outer(present, present))[np.tril_indices(model.k_re)]
    return np.concatenate([np.zeros(model.k_fe, bool), entries, params.vcomp == 0])


def _has_no_residual(model: Any, params: MixedLMParams) -> bool:
    return model._grouped.random_variance(params.cov_re, params.vcomp) > 0.5 / LEAST_SCALE


def announce(model: Any, found: Estimate, holds: Holds) -> None:
    """Warn of a failed search, and of an estimate on the boundary."""
    params = found.params
    if not found.converged:
        message = (
            f"MixedLM optimization failed to converge in {found.iterations} iterations, so do not rely on the fit."
        )
        warn(f"{message} Raise maxiter, or check start_params and free.", ConvergenceWarning)
    elif _has_no_residual(model, params):
        message = "The residual variance is estimated as zero, so params, which are divided by it, mean nothing."
        warn(f"{message} Use cov_re and vcomp.", _SINGULAR)
    elif (limits := on_boundary(model, params) & holds.estimated).any():
        names = listing(np.array(model.data.param_names, object)[limits])
        warn(f"The random effects covariance is singular: the estimate is on the boundary in {names}.", _SINGULAR)


def covariance(model: Any, point: Evaluation, params: MixedLMParams, reml: bool, estimated: Array) -> Array:
    """The inverse of minus the Hessian in the `estimated` parameters, with zeros for the others.

    Where that is no covariance, variances are taken as known and get NaN: those on the boundary, or else all.
    """
    information, jacobian = point.information(params.fe_params, reml)
    fixed = estimated & (np.arange(len(estimated)) < model.k_fe)
    choices = [fixed] if _has_no_residual(model, params) else [estimated, estimated & ~on_boundary(model, params)]
    for chosen in (*choices, None):
        if chosen is None:
            warn(
                "The Hessian is not negative definite, so the data do not determine the variance parameters, and they "
                "have no standard errors. Those of the fixed effects take them as known. Simplify the random effects.",
                IdentifiabilityWarning,
            )
        used = fixed if chosen is None else chosen
        axes, upper = np.linalg.qr(jacobian[:, used])
        sizes, turn = np.linalg.eigh(axes.T @ information @ axes)
        if chosen is None or sizes.min(initial=1) > 1e-7:
            break
    root, result = np.linalg.solve(upper, turn / np.sqrt(sizes)), np.zeros(information.shape)
    result[np.ix_(used, used)] = root @ root.T
    result[estimated & ~used] = result[:, estimated & ~used] = np.nan
    return result
