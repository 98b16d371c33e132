"""SAS's between-within degrees of freedom, which split the residual ones at the subjects."""

import numpy as np
from scipy.linalg import null_space

from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.formula.design import Design
from mixedglm.inference.covariance.sandwich import dependence, outermost


def subjects(design: Design) -> Array:
    """The outermost groups, or the rows of a model that has none."""
    if not len(design.y):
        raise ValueError("ddf='between-within' needs the rows of the data, which this model does not hold.")
    codes = outermost(design, "ddf='between-within'") if dependence(design) else np.arange(design.size)
    if not codes.max():
        raise ValueError(f"ddf='between-within' needs subjects, and {design.request.residual_text} has none.")
    return codes


def free_directions(fit: Fit) -> Array:
    """Orthonormal directions among the conditioned fixed effects, in which the constraints leave them free."""
    constraints = fit.settings.constraints.on(fit.names[: fit.fixed])[0] @ fit.spec.parts["mean"].basis.matrix
    constraints /= np.linalg.norm(constraints, axis=1, keepdims=True)
    return null_space(constraints) if len(constraints) else np.eye(fit.fixed)


def constant_within(fit: Fit, free: Array, codes: Array) -> Array:
    """The directions among the `free` ones whose columns are constant within groups."""
    conditioned = (fit.spec.parts["mean"].basis.matrix @ free).T @ fit.design.columns["mean"]
    means = np.array([np.bincount(codes, column) for column in conditioned]).reshape(-1, codes.max() + 1) / np.bincount(
        codes
    )
    within = conditioned - means[:, codes]
    sizes, axes = np.linalg.eigh(within @ within.T / len(codes))
    return free @ axes[:, sizes < 1e-12]


def between_and_within(fit: Fit) -> list[tuple[Array, float]]:
    """The directions and the degrees of freedom of each. A lone unstructured covariance gives all the first."""
    free, codes, bar = free_directions(fit), subjects(fit.design), fit.request.correlation
    constant = constant_within(fit, free, codes)
    between = codes.max() + 1 - constant.shape[1]
    is_unstructured = not fit.spec.random and (bar.structure == "us" if bar else bool(fit.request.outcomes))
    return [(constant, between), (free, between if is_unstructured else fit.nobs - fit.estimated_fixed - between)]
