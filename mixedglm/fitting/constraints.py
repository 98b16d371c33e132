"""Parameters that the user holds at given values, and linear constraints on the fixed effects."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from scipy.linalg import block_diag, null_space

from mixedglm._checks import listing, suggestion
from mixedglm._types import Array
from mixedglm.engine.optimize.layout import Coefficients, Layout
from mixedglm.engine.optimize.subspace import Subspace


@dataclass(frozen=True, eq=False)
class Constraints:
    """`values` holds parameters by name, and `matrix @ β = targets` binds other fixed effects of the mean.

    Once `checked`, no constraint follows from the others, and `values` has every parameter that they determine.
    """

    values: dict[str, float] = field(default_factory=dict)
    matrix: Array = field(default_factory=lambda: np.empty((0, 0)))
    targets: Array = field(default_factory=lambda: np.empty(0))

    def __len__(self) -> int:
        return len(self.values) + len(self.targets)

    @property
    def key(self) -> tuple[Any, ...]:
        return tuple(self.values.items()), self.matrix.tobytes(), self.targets.tobytes()

    def holds(self, names: list[str]) -> Array:
        return np.array([name in self.values for name in names], bool)

    def on(self, names: list[str], is_mean: bool = True) -> tuple[Array, Array]:
        """As (constraints, coefficients) weights on one linear predictor's coefficients, and their targets."""
        rows = np.eye(len(names))[self.holds(names)]
        targets = [self.values[name] for name in names if name in self.values]
        if is_mean and len(self.targets):
            return np.vstack([rows, self.matrix]), np.append(targets, self.targets)
        return rows, np.array(targets, float)

    def checked(self, layout: Layout, names: list[str]) -> "Constraints":
        """`names` are the reported parameters, which lead those of the unconstrained `layout`."""
        values: dict[str, float] = {}
        for name, value in self.values.items():
            if name not in names:
                known = suggestion(name, names) or f" They are {listing(names, 12)}."
                raise ValueError(f"fixed names {name!r}, which is not a parameter.{known}")
            if not isinstance(value, Real):
                raise ValueError(f"fixed needs a number for {name!r}, not {value!r}.")
            layout.parameters[names.index(name)].check(float(value))
            values[name] = float(value)
        for structure, _ in layout.structures:
            # A correlation with an effect that has no variance is no parameter.
            of_term = [parameter.name for parameter in structure.parameters]
            for at in np.flatnonzero(~structure.is_sd).tolist():
                if any(values.get(of_term[behind]) == 0 for behind in structure.deviations_behind(at)):
                    values[of_term[at]] = 0.0
        matrix, targets = self.matrix, self.targets
        if len(targets):
            mean = names[layout.slices["mean"]]
            determined, matrix, targets = _reduced(*Constraints(values, matrix, targets).on(mean))
            values = {mean[at]: value for at, value in determined.items()} | values
        return Constraints({name: values[name] for name in names if name in values}, matrix, targets)

    def subspace(self, layout: Layout) -> Subspace | None:
        """In a layout where each held parameter that is no coefficient has the coordinate at its own position."""
        if not self:
            return None
        origins, directions = [], []
        for key, block in layout.blocks.items():
            names = [parameter.name for parameter in block.parameters]
            if isinstance(block, Coefficients):
                origin, free = _coefficient_subspace(block, *self.on(names, key == "mean"))
            else:
                origin, free = np.zeros(block.size), np.eye(block.size)[:, ~self.holds(names)]
                for at in np.flatnonzero(self.holds(names)).tolist():
                    origin[at] = block.coordinate_of(at, self.values[names[at]])
            origins.append(origin)
            directions.append(free)
        return Subspace(np.concatenate(origins), block_diag(*directions))

    def describe(self, names: list[str]) -> str:
        """As equations in the mean's coefficients `names` and the other parameters."""
        equations = [f"{name} = {value:g}" for name, value in self.values.items()]
        for row, target in zip(self.matrix, self.targets):
            terms = [f"{weight:+g} {name}" for weight, name in zip(row, names) if weight]
            text = " ".join(f"{term[0]} {term[1:].removeprefix('1 ')}" for term in terms)
            equations.append(f"{text.removeprefix('+ ')} = {target:g}")
        return ", ".join(equations)


def read_fixed(fixed: Any) -> Constraints:
    """From the argument `fixed` of `fit`."""
    if fixed is None or isinstance(fixed, Constraints):
        return fixed or Constraints()
    if not isinstance(fixed, Mapping) and not hasattr(fixed, "to_dict"):
        raise ValueError(f"fixed must be a dict or a Series of values by parameter, not {fixed!r}.")
    return Constraints(dict(fixed))


def _reduced(matrix: Array, targets: Array) -> tuple[dict[int, float], Array, Array]:
    """By Gauss-Jordan elimination: the coefficients that are determined, and independent constraints on the others."""
    rows = np.column_stack([matrix, targets])
    for at in range(len(rows)):
        if not rows[at, :-1].any():
            if rows[at, -1]:
                raise ValueError("The constraints contradict one another.")
            continue
        pivot = np.abs(rows[at, :-1]).argmax()
        rows[at] /= rows[at, pivot]
        multiples = np.outer(np.where(np.arange(len(rows)) == at, 0, rows[:, pivot]), rows[at])
        rows = np.where(np.abs(rows - multiples) > 1e-10 * np.abs(multiples), rows - multiples, 0.0)
    counts = np.count_nonzero(rows[:, :-1], axis=1)
    determined = {int(np.flatnonzero(row)[0]): float(row[-1]) for row in rows[counts == 1]}
    return determined, rows[counts > 1, :-1], rows[counts > 1, -1]


def _coefficient_subspace(block: Coefficients, matrix: Array, targets: Array) -> tuple[Array, Array]:
    if not len(targets):
        return np.zeros(block.size), np.eye(block.size)
    rows = matrix @ block.basis
    wanted = targets - matrix @ block.report(np.zeros(block.size))
    axes, upper = np.linalg.qr(rows.T)
    return axes @ np.linalg.solve(upper.T, wanted), null_space(axes.T)
