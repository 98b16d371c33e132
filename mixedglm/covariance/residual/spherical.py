"""Spatial correlation that falls as a cubic, and is zero from the range on."""

import numpy as np

from mixedglm._types import Array
from mixedglm.covariance.residual.spatial import Spatial


class Spherical(Spatial):
    # The likelihood can have a maximum wherever the range passes a common distance.
    spacing = 1.08

    @staticmethod
    def curve(distance: Array) -> Array:
        return np.where(distance.real < 1, 1 - distance * (1.5 - 0.5 * distance * distance), 0)

    @staticmethod
    def slope(distance: Array) -> Array:
        return np.where(distance < 1, 1.5 * distance * (1 - distance * distance), 0)
