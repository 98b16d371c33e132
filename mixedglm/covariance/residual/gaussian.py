"""Spatial correlation exp(-(distance / range)²)."""

import numpy as np

from mixedglm._types import Array
from mixedglm.covariance.residual.spatial import Spatial


class Gaussian(Spatial):
    spacing = 1.3

    @staticmethod
    def curve(distance: Array) -> Array:
        return np.exp(-distance * distance)

    @staticmethod
    def slope(distance: Array) -> Array:
        return 2 * distance**2 * np.exp(-distance * distance)
