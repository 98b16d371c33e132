"""The whole parameter vector: blocks in order, and the maps between free coordinates and reported parameters."""

from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, logit

from mixedglm._parameters import NEAR_BOUNDARY, Block, Parameter, floored
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure
from mixedglm.engine.linalg.blocks import matvec


class Coefficients(Block):
    """Coefficients of conditioned columns. The user's are `shift + basis @ x`."""

    broadcasts = True

    def __init__(self, names: list[str], kind: str, basis: Array, shift: Array | float = 0.0) -> None:
        self.parameters = [Parameter(name, kind) for name in names]
        self.basis, self.shift = basis, shift

    def report(self, x: Array) -> Array:
        return self.shift + matvec(self.basis, x)

    def internal(self, values: Array) -> Array:
        # Scaling the rows keeps the pivots honest when predictors differ in size by many orders.
        scale = np.abs(self.basis).max(1, initial=0)
        return np.linalg.solve(self.basis / scale[:, None], (values - self.shift) / scale)

    def jacobian(self, x: Array) -> Array:
        return self.basis

    def log_volume(self, directions: Array | None = None) -> float:
        """The log of the volume, among the user's coefficients, of a unit cube along orthonormal `directions`."""
        whole = float(np.log(np.abs(self.basis.diagonal())).sum())
        if directions is None:
            return whole
        # Measured across the directions, since a product of the basis with them can lose its small columns.
        across = np.linalg.qr(directions, mode="complete")[0][:, directions.shape[1] :]
        normals = solve_triangular(self.basis, across, trans="T")
        return whole + float(np.log(np.abs(np.linalg.qr(normals)[1].diagonal())).sum())

    def step_limit(self, x: Array) -> Array:
        return (np.abs(x).max(-1, keepdims=True, initial=6.0) / 2).repeat(self.size, -1)


class Scalar(Block):
    """A parameter in an open range, whose coordinate is its logarithm or logit."""

    broadcasts = True

    def __init__(self, parameter: Parameter) -> None:
        self.parameters = [parameter]
        self.lower, self.width = parameter.lower, parameter.upper - parameter.lower

    def report(self, x: Array) -> Array:
        return self.lower + (np.exp(x) if np.isinf(self.width) else self.width * expit(x))

    def internal(self, values: Array) -> Array:
        return np.log(values - self.lower) if np.isinf(self.width) else logit((values - self.lower) / self.width)

    def jacobian(self, x: Array) -> Array:
        return (np.exp(x) if np.isinf(self.width) else self.width * expit(x) * expit(-x))[..., None]


class NonNegative(Block):
    """A quantity that may be zero, as the square of its coordinate. A coefficient reports its logarithm."""

    broadcasts = True

    def __init__(self, parameter: Parameter) -> None:
        self.parameters = [parameter]
        self.logged = parameter.is_coefficient

    def report(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(x**2) if self.logged else x**2

    def internal(self, values: Array) -> Array:
        return np.exp(values / 2) if self.logged else np.sqrt(values)

    def jacobian(self, x: Array) -> Array:
        return (2 / floored(x) if self.logged else 2 * floored(x))[..., None]

    def step_limit(self, x: Array) -> Array:
        return np.maximum(np.abs(x), 0.3)

    def boundaries(self, x: Array) -> list[Array]:
        return [np.zeros(1)] if 0 < abs(x[0]) < NEAR_BOUNDARY else []

    def on_boundary(self, x: Array) -> Array:
        return x == 0

    def interior(self, x: Array, distance: float) -> Array:
        return np.maximum(np.abs(x), distance)


class Layout:
    """With `relative`, the last coordinate is log(sigma), and the random effects are measured in units of sigma.

    If it `broadcasts`, `x` may have a row for each response.
    """

    def __init__(self, blocks: dict[str, Block], relative: bool = False) -> None:
        self.blocks, self.relative = blocks, relative
        self.parameters = [parameter for block in blocks.values() for parameter in block.parameters]
        self.size = len(self.parameters)
        self.slices = {}
        start = 0
        for key, block in blocks.items():
            self.slices[key] = slice(start, start + block.size)
            start += block.size
        self.parts = [(block, self.slices[key]) for key, block in blocks.items()]
        self.structures = [(block, part) for block, part in self.parts if isinstance(block, Structure)]

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @cached_property
    def scaled(self) -> Array:
        """Which reported parameters carry a factor of sigma."""
        return np.array([self.relative and parameter.kind == "sd" for parameter in self.parameters], bool)

    @cached_property
    def random(self) -> slice:
        """The coordinates of all random terms, which lie together."""
        return slice(self.structures[0][1].start, self.structures[-1][1].stop) if self.structures else slice(0, 0)

    @property
    def broadcasts(self) -> bool:
        return all(block.broadcasts for block in self.blocks.values())

    @cached_property
    def shifts(self) -> Array:
        """How each reported parameter moves with coordinates of other blocks, apart from sigma."""
        return np.zeros((self.size, self.size))

    def sigma(self, x: Array) -> float:
        return float(np.exp(x[-1])) if self.relative else 1.0

    def report(self, x: Array) -> Array:
        """From the coordinates to the reported parameters."""
        values = np.concatenate([block.report(x[..., part]) for block, part in self.parts], axis=-1)
        return np.where(self.scaled, values * np.exp(x[..., -1:]), values) if self.relative else values

    def internal(self, values: Array) -> Array:
        """The inverse of `report`."""
        self._validate(values)
        x = np.zeros(self.size)
        values = values.copy()
        for block, part in reversed(self.parts):
            values[part][self.scaled[part]] /= self.sigma(x)
            x[part] = block.internal(values[part])
        return x

    def _validate(self, values: Array) -> None:
        if values.shape != (self.size,):
            raise ValueError(f"Expected {self.size} parameters, {', '.join(self.names)}; got shape {values.shape}.")
        for value, parameter in zip(values, self.parameters):
            parameter.check(value)

    def jacobian(self, x: Array) -> Array:
        """The derivative of `report`, as (parameters, coordinates)."""
        jacobian = np.zeros((*x.shape, self.size))
        for block, part in self.parts:
            jacobian[..., part, part] = block.jacobian(x[..., part])
        if self.relative:
            jacobian[..., self.scaled, :] *= np.exp(x[..., -1:, None])
            jacobian[..., self.scaled, -1] = self.report(x)[..., self.scaled]
        return jacobian

    def term_values(self, x: Array) -> list[Array]:
        return [structure.values(x[part]) for structure, part in self.structures]

    @cached_property
    def ranges(self) -> dict[int, int]:
        """For each term that is a field, the coordinate of its range."""
        return {at: part.stop - 1 for at, (structure, part) in enumerate(self.structures) if structure.has_range}

    def spectra(self, x: Array) -> list[tuple[Array, Array]]:
        """For each term, the (q, q) eigenvectors of Σ and the (q,) roots of its eigenvalues."""
        return [structure.root(x[..., part]) for structure, part in self.structures]

    def score(self, x: Array, gradient: Array, covariance_gradients: list[Array]) -> Array:
        """The gradient in the reported parameters, from those in `x` and in each term's covariance."""
        score = np.zeros(self.size)
        gradient = gradient.copy()
        for (structure, part), covariance_gradient in zip(self.structures, covariance_gradients):
            score[part] = structure.score(structure.report(x[part]), covariance_gradient)
        for at in self.ranges.values():
            score[at] = gradient[at] / self.report(x)[at]
        score[self.scaled] /= self.sigma(x)
        gradient[-1] -= score[self.scaled] @ self.report(x)[self.scaled]
        for block, part in self.parts:
            if not isinstance(block, Structure):
                score[part] = np.linalg.solve(block.jacobian(x[part]).T, gradient[part])
        return score

    def step_limit(self, x: Array) -> Array:
        limits = np.empty(x.shape)
        for block, part in self.parts:
            limits[..., part] = block.step_limit(x[..., part])
        return limits

    def on_boundary(self, x: Array) -> Array:
        on_boundary = np.empty(x.shape, bool)
        for block, part in self.parts:
            on_boundary[..., part] = block.on_boundary(x[..., part])
        return on_boundary

    def interior(self, x: Array, distance: float) -> Array:
        return np.concatenate([block.interior(x[..., part], distance) for block, part in self.parts], axis=-1)


class ShiftedLayout(Layout):
    """The coefficients of the block `moved` rise by `rates` times the coordinates of the block `by`."""

    def __init__(self, blocks: dict[str, Block], moved: str, by: str, rates: Array) -> None:
        super().__init__(blocks)
        self.shifts[self.slices[moved], self.slices[by]] = rates
        self.moved = self.slices[moved]

    def report(self, x: Array) -> Array:
        return super().report(x) + self.shifts @ x

    def internal(self, values: Array) -> Array:
        return super().internal(values - self.shifts @ np.nan_to_num(super().internal(values)))

    def jacobian(self, x: Array) -> Array:
        return super().jacobian(x) + self.shifts

    def score(self, x: Array, gradient: Array, covariance_gradients: list[Array]) -> Array:
        of_moved = super().score(x, gradient, covariance_gradients)[self.moved]
        return super().score(x, gradient - of_moved @ self.shifts[self.moved], covariance_gradients)
