"""Are the estimates those of the dense likelihood? Each check yields what is wrong."""

from copy import copy
from dataclasses import replace

import numpy as np

from generator.generalized import Frailty, Laplace, Quadrature
from generator.linear import Linear
from generator.search import climb

SAME_VALUE = 1e-5
HIGHER = 2e-3


def likelihood_of(design, settings=None):
    if hasattr(design, "likelihood"):
        return design.likelihood(settings)
    if settings and settings.approx == "agq" and not design.is_linear:  # It may have replaced Laplace's method.
        return Quadrature(design, settings.nagq)
    if design.is_linear:
        return Linear(design)
    if design.case.kind == "poisson_gamma":
        return Frailty(design)
    return Quadrature(design) if design.case.method == "agq" else Laplace(design)


def flat(design, values):
    """Fitted values and the like, for the responses that were observed."""
    return np.asarray(values, float).reshape(len(design.case.data), -1)[design.row, design.outcome]


def distance(ours, theirs, scale):
    return np.nan_to_num(np.abs(ours - theirs) / scale, nan=np.inf).max(initial=0)


def spread(design):
    """The standard deviation of each row's response."""
    y = design.y / design.trials
    return np.array([y[design.outcome == at].std() for at in range(len(design.case.units))])[design.outcome]


def start_from_fit(dense, fit, theta):
    """For where the dense search, from zero, would find another mode or rows without probability."""
    design, loadings = dense.design, dense._prepare(theta[None])[1]
    if len(loadings) == 1 and not dense.reml:
        shifts = flat(design, fit.predict(which="linear") - fit.predict(which="linear", re=False))
        dense.u = np.linalg.lstsq(loadings[0][0], shifts / design.unit, rcond=1e-9)[0]


def check_maximum(trial):
    design, fit, theta, rng = trial.design, trial.fit, trial.theta, trial.rng
    dense = likelihood_of(design, fit._fit.settings)
    trial.allowance = dense.error(theta) if isinstance(dense, Quadrature) else 0.0
    has_several_modes = isinstance(dense, Quadrature) and trial.case.method != "agq" and trial.case.family == "ordinal"
    if isinstance(dense, Laplace) and (has_several_modes or not np.isfinite(dense.value(theta))):
        start_from_fit(dense, fit, theta)
    value = dense.value(theta)
    if isinstance(dense, Laplace) and not abs(value - fit.llf) < SAME_VALUE + trial.allowance:
        # A sharp density needs finer differences, and a flat one is noisy with them.
        usual, design.family = design.family, replace(design.family, width=design.family.width / 8)
        if not abs((finer := dense.value(theta)) - fit.llf) < SAME_VALUE + trial.allowance:
            design.family = usual
            finer = dense.value(theta)
        value = finer
    for _ in range(8 if isinstance(dense, Laplace) else 0):  # The effects can have several modes.
        if not abs(value - fit.llf) < SAME_VALUE + trial.allowance:
            dense.u = rng.normal(size=len(dense.u)) * dense.prior
            value = min(value, dense.value(theta), key=lambda found: abs(found - fit.llf))
    trial.is_regular, trial.dense_at_estimates = bool(np.isfinite(value) and dense.is_regular()), copy(dense)
    if not abs(value - fit.llf) < (SAME_VALUE if trial.is_regular else HIGHER) + trial.allowance:
        if trial.is_regular or not trial.doubts:
            yield f"value: llf is {fit.llf:.6f}, but the dense likelihood at the estimates is {value:.6f}"
        return
    if trial.is_regular:
        if (off := distance(flat(design, fit.fittedvalues), dense.fitted(), spread(design))) > 1e-3:
            yield f"fitted: off the dense ones by {off:.2g} standard deviations"
        if design.is_linear:
            yield from check_coefficients(trial, dense)
    starts = [theta, *(design.draw(rng) for _ in range(3 if design.is_linear else 2))]
    yield from check_higher(trial, dense, starts, value)


def check_coefficients(trial, dense):
    design, errors = trial.design, dense.standard_errors()
    floor = 1e-4 * np.linalg.norm(np.linalg.inv(dense.r), axis=1)
    if (off := distance(trial.theta[design.beta], dense.beta(), errors + floor)) > 5e-3:
        yield f"coefficients: off generalized least squares by {off:.2g} standard errors"
    if trial.case.kind == "lmm" and trial.case.method != "kenward-roger":
        reported = trial.fit.bse_fe[trial.labels[design.beta]].to_numpy()
        if (off := distance(reported, errors, errors + 10 * floor)) > 1e-3:
            yield f"standard errors: off those of generalized least squares by a share of {off:.2g}"


def check_higher(trial, dense, starts, value):
    for at, start in enumerate(starts):
        found, top = climb(dense, start, value)
        if found > value + HIGHER + trial.allowance and top.is_regular():
            theta = top.theta
            if isinstance(top, Quadrature) and found < value + HIGHER + trial.allowance + top.error(theta):
                continue
            point = ", ".join(f"{name}={v:.4g}" for name, v in zip(trial.labels, theta) if "|" in name or "sig" in name)
            trial.higher = dict(zip(trial.labels, theta))
            yield f"{'higher elsewhere' if at else 'higher nearby'}: by {found - value:.4f} at {point or trial.higher}"
            return


def is_unbounded(trial):
    """A row that its own effect fits gives the density a factor of sigma ** (1 - weight), as sigma goes to zero."""
    design = trial.design
    fitted = trial.fit.predict(which="mean-main") if "zi" in trial.case.keywords else trial.fit.fittedvalues
    is_exact = np.abs(flat(design, fitted) - design.y) < 1e-3 * spread(design)
    # The rows of one level of a factor in `disp` have a sigma of their own.
    factors = [design.column(name) for name in trial.case.disp if name != "x" and "|" not in name]
    subsets = [is_exact, *(is_exact & (labels == level) for labels in factors for level in set(labels))]
    return design.family.is_continuous and any(np.sum(design.weights[rows] - 1) > 0 for rows in subsets)


def check_fixed_point(trial):
    """A PQL fit is the fit of the linear model that it gives rise to. Without random effects the scale is Pearson's."""
    design, inverse = trial.design, trial.design.link.inverse
    eta, step = flat(design, trial.fit.predict(which="linear")), 1e-5 * design.unit
    mu, slope = inverse(eta), (inverse(eta + step) - inverse(eta - step)) / (2 * step)
    weights = design.weights * design.trials * slope**2 / design.family.variance(mu)
    working = eta + (design.y / design.trials - mu) / slope
    # A response that its mean has reached to the last digit tells nothing, and its weight is 0 / 0 here.
    is_reached = (design.family.variance(mu) == 0) & (design.y == mu * design.trials)
    weights[is_reached], working[is_reached] = 1e-5 * np.median(weights[~is_reached]), eta[is_reached]
    # The search is scaled for weights near the design's own.
    theta, size = trial.theta.copy(), np.median(weights) / design.weights.mean()
    theta[design.residuals.sigma] /= np.sqrt(size)
    dense = Linear(design, working, weights / size, reml=not design.terms)
    value = dense.value(theta)
    trial.is_regular = bool(np.isfinite(value) and dense.is_regular())
    if not trial.is_regular:
        if not trial.doubts:
            yield "fixed point: the working model is degenerate, and there was no warning"
        return
    if (off := distance(eta, dense.fitted(), design.unit)) > 2e-3:
        yield f"fixed point: the working model moves the linear predictor by {off:.2g}"
    if distance(flat(design, trial.fit.fittedvalues), mu, spread(design)) > 1e-6:
        yield "fitted: not the inverse link of the linear predictor"
    yield from check_coefficients(trial, dense)
    yield from check_higher(trial, dense, [theta], value)
