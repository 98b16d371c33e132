"""Quantities that are linear in the parameters, or taken to be so near the estimates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.formula.new_rows import is_estimable
from mixedglm.inference.covariance.estimates import covariance_for
from mixedglm.inference.hypotheses.anova import part_positions
from mixedglm.inference.hypotheses.ddf import mean_degrees


def _without_noise(matrix: Array, rows: Array) -> Array:
    """The product, in which weights that cancel are exactly zero."""
    product = matrix @ rows
    product[np.abs(product) < 1e-13 * (np.abs(matrix) @ np.abs(rows))] = 0
    return product


@dataclass(frozen=True)
class Combinations:
    """`columns` has, for some linear predictors, weights on all their columns, dropped ones too. `others` has weights
    on all parameters, of which it uses those that are no coefficients."""

    fit: Fit
    columns: dict[str, Array]
    constants: Array
    others: Array | None = None

    def take(self, rows: Array) -> "Combinations":
        columns = {name: own[rows] for name, own in self.columns.items()}
        return Combinations(self.fit, columns, self.constants[rows], None if self.others is None else self.others[rows])

    def combined(self, matrix: Array, rows: Array) -> "Combinations":
        """`matrix` times some of the quantities."""
        columns = {name: _without_noise(matrix, own[rows]) for name, own in self.columns.items()}
        others = None if self.others is None else _without_noise(matrix, self.others[rows])
        return Combinations(self.fit, columns, matrix @ self.constants[rows], others)

    @property
    def gradient(self) -> Array:
        """Weights on all parameters. Those on a boundary do not move."""
        found = np.zeros((len(self.constants), len(self.fit.values))) if self.others is None else self.others.copy()
        for name, rows in self.columns.items():
            found[:, part_positions(self.fit, name)] = rows[:, self.fit.spec.parts[name].basis.independent]
        return found * ~self.fit.on_boundary

    @property
    def values(self) -> Array:
        return self.gradient @ np.where(self.fit.on_boundary, 0, self.fit.values) + self.constants

    def root(self) -> Array:
        """A row for each quantity; times its transpose, their covariance."""
        delta, rows = covariance_for(self.fit, self.gradient)
        sd = np.sqrt(np.abs(np.nan_to_num(delta.covariance.diagonal())))
        sd[sd == 0] = 1
        sizes, axes = np.linalg.eigh(np.nan_to_num(delta.covariance) / sd / sd[:, None])
        return (rows @ delta.basis * sd) @ (axes * np.sqrt(np.maximum(sizes, 0)))

    def table(self) -> pd.DataFrame:
        """The columns estimate, se, df and estimable."""
        fit, gradient = self.fit, self.gradient
        delta, rows = covariance_for(fit, gradient)
        numbers = {"estimate": self.values, "se": np.sqrt(delta.variances(rows)), "df": mean_degrees(fit, gradient)}
        estimable = np.all([is_estimable(fit.spec.parts[name].basis, own) for name, own in self.columns.items()], 0)
        table = pd.DataFrame(numbers)
        table[~estimable] = np.nan
        return table.assign(estimable=estimable)
