"""Spatial correlation exp(-distance / range)."""

import numpy as np

from mixedglm._types import Array
from mixedglm.covariance.residual.spatial import Spatial


class Exponential(Spatial):
    @staticmethod
    def curve(distance: Array) -> Array:
        return np.exp(-distance)

    @staticmethod
    def slope(distance: Array) -> Array:
        return distance * np.exp(-distance)
