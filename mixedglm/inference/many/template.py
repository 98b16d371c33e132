"""The model that many responses share, and the design that a single fit to any one of them would have."""

from dataclasses import dataclass, replace

import numpy as np

from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.settings import Settings
from mixedglm.formula.build import build_design
from mixedglm.formula.design import Design
from mixedglm.formula.parse import parse_formula
from mixedglm.formula.table import Table

STAND_IN = "(response)"


def quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def left_side(name: str, trials: str | None) -> str:
    return quoted(name) if trials is None else f"cbind({quoted(name)}, `{trials}` - `{name}`)"


@dataclass(eq=False)
class Template:
    """
    Attributes
    ----------
    fit : Fit
        Of a stand-in response. Only its design, settings and parameter names mean anything.
    table : Table
        The rows that lack no predictor, before any was dropped for a reason that involves the response.
    right_side : str
        The formula after its tilde.
    trials : str, optional
        The column that holds them.
    """

    fit: Fit
    table: Table
    right_side: str
    trials: str | None = None

    def missing(self, values: Array) -> Array:
        """Which rows of `table` a response lacks. `values` has the user's rows on its last axis, here and below."""
        return np.isnan(_on_rows(self.table, values))

    def observations(self, design: Design, values: Array) -> Array:
        """What stands in for `design.y`. A response that a single fit would read in another way gets NaN."""
        y = _on_rows(design.table, values)
        if design.spec.is_proportion:
            successes = y * design.trials
            y = np.where((np.abs(successes - np.rint(successes)) < 1e-9) & (y <= 1), np.rint(successes), np.nan)
        if len(self.table) > self.fit.design.size:
            # A row without exposure is dropped only where its count is zero.
            dropped = np.setdiff1d(row_positions(self.table), row_positions(self.fit.design.table))
            if "zero exposure and a zero count" in self.fit.design.table.dropped:
                y = np.where(np.nansum(np.abs(values[:, dropped]), axis=1, keepdims=True) > 0, np.nan, y)
        return y

    def column_name(self, name: object) -> str:
        """What a response is called in a formula, where it must not hide a predictor."""
        text = "_".join(map(str, name)) if isinstance(name, tuple) else str(name)
        text = text.replace("`", "'").strip() or STAND_IN
        while text in self.table.columns and text != STAND_IN:
            text += "_"
        return text

    def design_for(self, values: Array, name: str = STAND_IN) -> Design:
        """Learnt afresh from the rows that one response has, so that levels and columns may be lost."""
        request, missing, left = self.fit.request, self.missing(values), left_side(name, self.trials)
        if missing.any() and request.missing != "drop":
            raise ValueError(f"The response is missing in {missing.sum():,} of the rows. Use missing='drop'.")
        request = replace(request, formula=f"{left} ~ {self.right_side}", responses=parse_formula(f"{left} ~ 1")[0])
        columns, types = dict(self.table.columns), dict(self.table.types)
        del columns[STAND_IN]
        columns[name], types[name] = np.array(_on_rows(self.table, values)), types.pop(STAND_IN)
        table = replace(self.table, columns=columns, types=types).drop(missing, f"missing values in {name}")
        return build_design(request, table, dict(self.fit.spec.context))

    def with_clusters(self, settings: Settings, design: Design) -> Settings:
        """With the shared clusters, for a design that may have fewer rows."""
        if self.fit.settings.clusters is None:
            return settings
        clusters = np.full(self.table.source_size, -1)
        clusters[row_positions(self.fit.design.table)] = self.fit.settings.clusters
        return replace(settings, clusters=np.unique(clusters[row_positions(design.table)], return_inverse=True)[1])


def row_positions(table: Table) -> Array:
    """Among the user's rows."""
    return np.arange(len(table)) if table.positions is None else table.positions


def _on_rows(table: Table, values: Array) -> Array:
    return values if table.positions is None else values[..., table.positions]
