"""Any covariance matrix, in coordinates that let standard deviations and chosen correlations be held."""

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.correlations import PartlyChosen
from mixedglm.covariance.effects.base import Structure


class Separated(Structure):
    """The coordinates are the roots of the user's own standard deviations, then the angles of `PartlyChosen`.

    It shares the parameters and the conditioned effects of `plain`, the unstructured covariance that it stands for.
    """

    def __init__(self, plain: Structure, chosen: Array) -> None:
        self.plain, self.effects, self.dimension, self.basis = plain, plain.effects, plain.dimension, plain.basis
        self.parameters, self.is_sd, self.chosen = plain.parameters, plain.is_sd, chosen
        self.correlations = PartlyChosen(self.dimension, chosen[self.dimension :])
        self.units = np.linalg.norm(self.basis, axis=1)
        self.conditioner = np.linalg.solve(self.basis / self.units[:, None], np.eye(self.dimension))

    def describe(self) -> list[Parameter]:
        return self.parameters

    def in_units(self, unit: float) -> Structure:
        return Separated(self.plain.in_units(unit), self.chosen)

    def assemble(self, values: Array) -> Array:
        return self.plain.assemble(values)

    def _units(self) -> Array:
        return np.append(self.units, np.ones(self.size - self.dimension))

    def values(self, x: Array) -> Array:
        root = self.correlations.root(x[self.dimension :])
        correlations = (root @ root.T)[np.triu_indices(self.dimension, 1)]
        return np.append(x[: self.dimension] ** 2, correlations if np.iscomplexobj(x) else correlations.clip(-1, 1))

    def coordinates(self, values: Array) -> Array:
        matrix = self.assemble(np.where(self.is_sd, 1, values))
        if np.linalg.eigvalsh(matrix)[0] < -1e-9:
            raise ValueError(f"The correlations within {self.effects.group!r} do not make a valid matrix.")
        return np.append(np.sqrt(values[: self.dimension]), self.correlations.angles(matrix))

    def coordinate_of(self, at: int, value: float) -> float:
        return float(np.sqrt(value / self.units[at]) if self.is_sd[at] else np.arcsin(value))

    def _conditioned_root(self, x: Array) -> Array:
        deviations = x[..., None, : self.dimension] ** 2
        return (self.conditioner * deviations) @ self.correlations.root(x[..., self.dimension :])

    def covariance(self, x: Array) -> Array:
        root = self._conditioned_root(x)
        return root @ root.swapaxes(-1, -2)

    def derivatives(self, x: Array) -> Array:
        """All complex steps at once, and for every point along the leading axes of `x`."""
        return self.covariance(x[..., None, :] + 1e-100j * np.eye(self.size)).imag * 1e100

    def _derivatives_at(self, points: Array) -> Array:
        return self.derivatives(points)

    def root(self, x: Array) -> tuple[Array, Array]:
        vectors, scales, _ = np.linalg.svd(self._conditioned_root(x))
        return vectors, np.where(scales > 1e-13 * scales[0], scales, 0.0)

    def tangents(self, x: Array) -> Array:
        return self.plain.tangents(x)

    def start(self, sd: Array) -> Array:
        return self.start_at(np.diag(sd))

    def start_at(self, root: Array) -> Array:
        return self.internal(self.plain.report(self.plain.start_at(root)))

    def deviations_behind(self, at: int) -> list[int]:
        return self.plain.deviations_behind(at)

    def on_boundary(self, x: Array) -> Array:
        found = super().on_boundary(x)
        return found | [not is_sd and found[self.deviations_behind(at)].any() for at, is_sd in enumerate(self.is_sd)]
