"""A location-scale family on rows of which some are known only to lie between two bounds."""

import numpy as np

from mixedglm._types import Array, PerRow
from mixedglm.families.base import Response, Variant
from mixedglm.families.location_scale import LocationScale
from mixedglm.families.smooth import Smooth, exp


class Censored(Variant):
    """`low` and `high` are (rows,). They are equal in a row that is exact, and an open end is infinite."""

    parent: LocationScale

    def __init__(self, parent: LocationScale, low: Array, high: Array) -> None:
        super().__init__(parent)
        self.is_glm, self.is_exact = False, low == high
        self.low, self.high = parent.located(low), parent.located(high)
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        is_between = has_low & has_high & ~self.is_exact
        kinds = {"exact": self.is_exact, "above": ~has_high, "below": ~has_low, "between": is_between}
        self.rows = {kind: np.flatnonzero(mask) for kind, mask in kinds.items() if mask.any()}
        width = high[is_between] - low[is_between]
        self.log_width = np.log(width if parent.scale == "identity" else np.log1p(width / low[is_between]))

    def _of_kind(self, kind: str, m: Smooth, d: Smooth) -> Smooth:
        errors, rows, precision = self.parent.errors, self.rows[kind], exp(-d)
        z = ((self.high if kind == "below" else self.low)[rows] - m) * precision
        if kind == "exact":
            return errors.log_density(z) - d
        if kind == "between":
            return errors.log_between(z, (self.high[rows] - m) * precision, self.log_width - d)
        return errors.log_above(z) if kind == "above" else errors.log_below(z)

    def log_density(self, response: Response, *eta: Smooth) -> Smooth:
        parts = []
        for kind, rows in self.rows.items():
            m, d = (own.value[..., rows] if np.ndim(own.value) else own.value for own in eta)
            parts.append((rows, self._of_kind(kind, Smooth.variable(m, "m"), Smooth.variable(d, "d"))))
        shape = np.broadcast_shapes(self.low.shape, *(np.shape(own.value) for own in eta))

        def joined(letters: str) -> Array:
            whole = np.zeros(shape)
            for rows, part in parts:
                if part[letters] is not None:
                    whole[..., rows] = part[letters]
            return whole

        return Smooth(joined(""), frozenset("md"), joined)

    def constant(self, response: Response) -> PerRow:
        return self.parent.constant(response) * self.is_exact
