"""The same model with some parameters held, under priors, and solved iteratively.

Each check yields what is wrong.
"""

from dataclasses import replace

import numpy as np

from generator.design import Design
from generator.optimum import HIGHER, SAME_VALUE, flat, likelihood_of


def _applies(trial):
    plain = trial.case.method not in ("pql", "kenward-roger")
    return plain and trial.is_regular and trial.design.is_identified and not trial.doubts


def _fit_with(trial, **options):
    return trial.fit_to(replace(trial.case, options=trial.case.options | options))


def held(trial):
    """Holding parameters at their estimates changes nothing, and holding one elsewhere gives a dense, lower value."""
    fit = trial.fit
    variances = [name for name in fit.params.index[len(fit.fe_params) :] if fit.bse[name] > 0]
    if not _applies(trial) or not variances:
        return
    # Under REML a held fixed effect is no longer integrated, which changes the criterion.
    candidates = variances + ([] if trial.design.is_reml else list(fit.fe_params.index))
    names = [name for name in candidates if trial.rng.random() < 0.4] or variances[:1]
    same = _fit_with(trial, fixed=fit.params[names])
    if not same.converged:
        trial.unconverged = "held"
    elif abs(same.llf - fit.llf) > HIGHER + trial.allowance:
        yield f"held: llf moves by {same.llf - fit.llf:.4f} with {names} at their estimates"
    name = str(trial.rng.choice(variances))
    value = fit.conf_int(0.6, [name]).iloc[0, 0]
    if not np.isfinite(value) or value == 0:
        return
    try:
        moved = _fit_with(trial, fixed={name: value})
    except ValueError as error:
        if name not in str(error):
            raise
        return
    if not moved.converged:
        trial.unconverged = "held"
        return
    # Where the variance follows the fitted means, each fit has a likelihood of its own, at its own means.
    design, follows_mean = Design(trial.case), "fitted" in trial.case.variance_function
    if follows_mean:
        design.residuals.covariate = flat(design, moved.fittedvalues)
    dense = likelihood_of(design)
    expected = dense.value(moved.params[trial.labels].to_numpy())
    if moved.params[name] != value or (moved.llf > fit.llf + HIGHER + trial.allowance and not follows_mean):
        yield f"held: {name} = {moved.params[name]:.6g} for {value:.6g}, and llf rises by {moved.llf - fit.llf:.4f}"
    elif trial.design.is_linear and dense.is_regular() and not abs(expected - moved.llf) < SAME_VALUE:
        yield f"held: llf is {moved.llf:.6f} with {name} = {value:.6g}, but the dense likelihood is {expected:.6f}"


def priors(trial):
    """The posterior mode is off the boundary of the random effects, and its llf is the likelihood there."""
    fit = trial.fit
    if not _applies(trial) or trial.case.kind == "poisson_gamma" or not trial.design.terms:
        return
    # The prior does not fall off, so it needs a likelihood that does.
    if fit.ranef().groupby("factor")["level"].nunique().min() < 6 + len(fit.fe_params):
        return
    try:
        mode = _fit_with(trial, cov_prior="wishart")
    except ValueError as error:
        if "cov_prior" not in str(error):
            raise
        return
    if not mode.converged:
        trial.unconverged = "priors"
    elif len(mode.varcorr().query("factor != 'Residual' and (abs(sdcor) == 1 or (sdcor == 0 and term2.isna()))")):
        yield "priors: the posterior mode is singular"
    elif (mode.llf > fit.llf + HIGHER + trial.allowance and "fitted" not in trial.case.variance_function) or abs(
        mode.model.loglike(mode.params) - mode.llf
    ) > 1e-5:
        yield f"priors: llf is {mode.llf:.6f}, and the maximum {fit.llf:.6f}"


def iterative(trial):
    """With crossed factors, the iterative solver finds the exact fit within its stated errors."""
    fit, arrangement = trial.fit, trial.fit._fit.likelihood.arrangement
    if not _applies(trial) or arrangement is None or arrangement.pattern.is_nested:
        return
    try:
        found = _fit_with(trial, solver="iterative")
    except ValueError as error:
        if "solver='iterative'" not in str(error):
            raise
        return
    if not found.converged:
        trial.unconverged = "iterative"
    elif abs(found.llf - fit.llf) > 4 * found.llf_error + HIGHER + trial.allowance:
        yield f"iterative: llf is {found.llf:.6f} ± {found.llf_error:.2g}, and the exact one {fit.llf:.6f}"
    elif (abs(found.fe_params - fit.fe_params) > 0.1 * fit.bse_fe).any():
        yield "iterative: a fixed effect is off by more than a tenth of its standard error"
