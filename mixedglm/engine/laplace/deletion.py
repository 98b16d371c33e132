"""What each row adds to a likelihood that is expanded round the mode of its random effects."""

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.laplace.mode import Mode
from mixedglm.engine.laplace.objective import Laplace, LaplacePoint
from mixedglm.engine.linalg.system import Factorization
from mixedglm.families.predictors import key


def predictive(logliks: Array, scores: Array, weights: Array, variances: Array) -> Array:
    """Each row's log density given the other rows, with its own log-likelihood taken as quadratic.

    For the k predictors that have random effects, `scores` is (rows, k), and `weights` and the conditional `variances`
    are (rows, k, k).
    """
    left = np.eye(scores.shape[1]) - weights @ variances
    determinant = np.linalg.det(left)
    left[~(determinant > 0)] = np.eye(scores.shape[1])
    shifts = (variances @ np.linalg.solve(left, scores[..., None]))[..., 0]
    return logliks + (np.log(np.where(determinant > 0, determinant, np.nan)) - np.sum(scores * shifts, axis=1)) / 2


def row_predictive(objective: Laplace, x: Array) -> Array:
    """`predictive` at the coordinates `x`, up to a constant."""
    mode = objective.mode(x, 0.0)
    random, names = mode.random, mode.random.predictors
    normaliser = objective.observation.normaliser(mode.fixed).get((), 0.0)
    if not names:
        return mode.rows + normaliser
    # These values are differenced, so the last Newton step is taken.
    mode = Mode(objective.observation, random, mode.fixed, mode.roots, mode.target)
    mode.linearise()
    both_orders = random.leverage(mode.factor.covariance)
    variances = np.array([[both_orders[key(a, b)] / (1 + (a != b)) for a in names] for b in names])
    weights = -np.array([[mode.derivative(a, b) for a in names] for b in names])
    scores = np.array([mode.derivative(name) for name in names])
    return predictive(mode.rows + normaliser, scores.T, weights.T, variances.T)


def working_rows(point: LaplacePoint, columns: Array, weights: Array) -> tuple[Array, Array]:
    """For the mean's `columns` and working `weights`: X - ZCZ'WX as (p, rows), and the diagonal of ZCZ'."""
    random = point.random
    if "mean" not in random.predictors:
        return columns, np.zeros(random.rows)
    pairs = {key(a, b): weights * (a == b == "mean") for a in random.predictors for b in random.predictors}
    factor = Factorization(random.arrangement.solver, random.gram(pairs), point.mode.roots)
    variances = random.leverage(factor.covariance)[key("mean", "mean")]
    if not len(columns):
        return columns, variances
    effects = factor.effects(factor.solve(factor.scale(random.sums({"mean": columns * weights}))))
    return columns - random.times(effects)["mean"], variances
