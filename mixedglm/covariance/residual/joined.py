"""Correlations that are made of others, whose coordinates lie end to end."""

import copy

import numpy as np
from scipy.linalg import block_diag

from mixedglm._parameters import placed
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Correlation


class Joined(Correlation):
    parts: list[Correlation]

    @property
    def slices(self) -> list[slice]:
        ends = np.cumsum([part.size for part in self.parts])
        return [slice(end - part.size, end) for part, end in zip(self.parts, ends)]

    def split(self, x: Array) -> list[tuple[Correlation, Array]]:
        return [(part, x[own]) for part, own in zip(self.parts, self.slices)]

    def report(self, x: Array) -> Array:
        return np.concatenate([part.report(own) for part, own in self.split(x)])

    def internal(self, values: Array) -> Array:
        return np.concatenate([part.internal(own) for part, own in self.split(values)])

    def jacobian(self, x: Array) -> Array:
        return block_diag(*(part.jacobian(own) for part, own in self.split(x)))

    def coordinate_of(self, at: int, value: float) -> float:
        part, own = next((part, own) for part, own in zip(self.parts, self.slices) if at < own.stop)
        return part.coordinate_of(at - own.start, value)

    def separated(self, chosen: Array) -> Correlation:
        other = copy.copy(self)
        other.parts = [part.separated(own) for part, own in self.split(chosen)]
        return other

    def is_at_edge(self, x: Array) -> bool:
        return any(part.is_at_edge(own) for part, own in self.split(x))

    def step_limit(self, x: Array) -> Array:
        return np.concatenate([part.step_limit(own) for part, own in self.split(x)])

    def on_boundary(self, x: Array) -> Array:
        return np.concatenate([part.on_boundary(own) for part, own in self.split(x)])

    def interior(self, x: Array, distance: float) -> Array:
        return np.concatenate([part.interior(own, distance) for part, own in self.split(x)])

    def elsewhere(self, x: Array, rng: np.random.Generator) -> Array:
        return np.concatenate([part.elsewhere(own, rng) for part, own in self.split(x)])

    def boundaries(self, x: Array) -> list[Array]:
        """All parts together, then each alone."""
        alone = [(own, point) for part, own in zip(self.parts, self.slices) for point in part.boundaries(x[own])]
        together = x.copy()
        for own, point in alone:
            together[own] = point
        return [together] * (len(alone) > 1) + [placed(point, x, own) for own, point in alone]

    def scans(self, x: Array) -> list[Array]:
        return [placed(path, x, own) for part, own in zip(self.parts, self.slices) for path in part.scans(x[own])]
