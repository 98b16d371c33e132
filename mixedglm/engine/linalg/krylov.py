"""Conjugate gradients on I - E, for many columns at once, and the Gauss quadrature that their coefficients give."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal

from mixedglm._types import Array

MOST_STEPS = 400


class SlowConvergence(np.linalg.LinAlgError):
    pass


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ik,ik->k", left, right)


@dataclass
class Krylov:
    """`solution` is (I - E)⁻¹Y, as (size, columns), and `squares` has y'y for each column y.

    `lengths` and `ratios` hold the α and β of each step, as (steps, columns); α is zero once a column has converged.
    """

    solution: Array
    squares: Array
    lengths: Array
    ratios: Array

    def quadrature(self, function: Callable[[Array], Array]) -> Array:
        """y' function(E) y for each column, from the eigenvalues of its Lanczos matrix."""
        result = self.squares * function(np.zeros(1))
        for at, steps in enumerate(np.count_nonzero(self.lengths, axis=0)):
            if steps:
                lengths, ratios = self.lengths[:steps, at], self.ratios[: steps - 1, at]
                diagonal = 1 / lengths + np.append(0, ratios / lengths[:-1])
                nodes, vectors = eigh_tridiagonal(diagonal, np.sqrt(ratios) / lengths[:-1])
                result[at] = self.squares[at] * (vectors[0] ** 2 @ function(1 - nodes))
        return result


def conjugate_gradients(times: Callable[[Array], Array], right: Array, relative: float, absolute: float) -> Krylov:
    """`times` multiplies by E. A column stops once its residual is within either tolerance."""
    squares = _dots(right, right)
    if not np.isfinite(squares).all():
        raise np.linalg.LinAlgError("The Schur complement is not finite.")
    enough = np.maximum(relative**2 * squares, absolute**2)
    solution, active = np.empty(right.shape), np.arange(right.shape[1])
    found, residual, direction, left = np.zeros(right.shape), right.copy(), right.copy(), squares
    coefficients = np.zeros((2, MOST_STEPS, right.shape[1]))
    for step in range(MOST_STEPS + 1):
        going = left > enough[active]
        if not going.all() or not len(active):
            # Adding the residual is a free step, since E is small. It also solves for an effect whose scale is
            # negligible, and which therefore had no say in the steps.
            solution[:, active[~going]] = (found + residual)[:, ~going]
            if not going.any():
                return Krylov(solution, squares, *coefficients[:, :step])
            found, residual, direction = (part.compress(going, 1) for part in (found, residual, direction))
            active, left = active[going], left[going]
        if step == MOST_STEPS:
            break
        image = direction - times(direction)
        curvature = _dots(direction, image)
        if not curvature.min() > 0:
            raise np.linalg.LinAlgError("The Schur complement is not positive definite.")
        length = left / curvature
        found += length * direction
        residual -= length * image
        before, left = left, _dots(residual, residual)
        direction *= left / before
        direction += residual
        coefficients[:, step, active] = length, left / before
    raise SlowConvergence(f"Conjugate gradients did not converge in {MOST_STEPS} steps.")
