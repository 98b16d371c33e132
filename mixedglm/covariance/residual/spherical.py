"""Spatial correlation that falls as a cubic, and is zero from the range on."""

import numpy as np

from mixedglm._types import Array
from mixedglm.covariance.residual.spatial import Spatial


class Spherical(Spatial):
    # The likelihood can have a maximum wherever the range passes a common distance.
    spacing = 1.08

    def scans(self, x: Array) -> list[Array]:
        """More finely next to `x`, where the highest maxima crowd."""
        paths = super().scans(x)
        return paths and [*paths, x + np.outer(np.linspace(-0.4, 0.4, 33), np.eye(self.size)[0])]

    @staticmethod
    def curve(distance: Array) -> Array:
        return np.where(distance.real < 1, 1 - distance * (1.5 - 0.5 * distance * distance), 0)

    @staticmethod
    def slope(distance: Array) -> Array:
        return np.where(distance < 1, 1.5 * distance * (1 - distance * distance), 0)
