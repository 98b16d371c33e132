"""Tests of marginal means, of contrasts between them, and standardised effects."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import flag, listing, one_of
from mixedglm._types import Array
from mixedglm.families.links import LINKS
from mixedglm.inference.hypotheses.contrasts import METHODS, Contrasts, contrasts_of, interaction_contrasts
from mixedglm.inference.hypotheses.multiplicity import adjusted
from mixedglm.inference.prediction.combinations import Combinations
from mixedglm.inference.prediction.emmeans import Means, on_scale, with_limits
from mixedglm.inference.prediction.response_scale import Scale
from mixedglm.inference.prediction.standardizers import standardizer

_DEFAULT_ADJUSTMENTS = {"pairwise": "tukey", "control": "holm", "consecutive": "mvt"}


@dataclass(frozen=True)
class Comparison:
    """Which contrasts to take."""

    method: Any
    control: Any
    reverse: bool
    interaction: bool

    def __post_init__(self) -> None:
        flag("interaction", self.interaction)
        names = [method if isinstance(method, str) else None for method in self._methods]
        for name in filter(None, names):
            one_of("method", name, METHODS)
        if self.control is not None and "control" not in names:
            raise ValueError("control applies to method='control' only.")
        if flag("reverse", self.reverse) and set(names) <= {"poly", None}:
            raise ValueError("reverse applies to pairwise, control and consecutive contrasts only.")

    @property
    def _methods(self) -> list[Any]:
        return list(self.method) if self.interaction and isinstance(self.method, list | tuple) else [self.method]

    @property
    def kind(self) -> str:
        return "interaction" if self.interaction else self.method if isinstance(self.method, str) else "custom"

    def polynomial_in(self, names: list[str]) -> list[str]:
        methods = self._methods * len(names) if isinstance(self.method, str) else self._methods
        return [name for name, method in zip(names, methods) if isinstance(method, str) and method == "poly"]

    def contrasts(self, cells: pd.DataFrame, joint: str) -> Contrasts:
        if not self.interaction:
            return contrasts_of(cells, self.method, self.control, self.reverse, joint)
        if cells.shape[1] < 2:
            raise ValueError("Interaction contrasts need two or more variables, as in emmeans(['a', 'b']).")
        methods = self._methods * cells.shape[1] if isinstance(self.method, str) else self._methods
        if len(methods) != cells.shape[1]:
            raise ValueError(f"With interaction=True, method is one name, or one for each of {listing(cells)}.")
        controlled = [name for name, method in zip(cells, methods) if isinstance(method, str) and method == "control"]
        controls = {} if self.control is None else self.control
        if not isinstance(controls, Mapping) or not set(controls) <= set(controlled):
            raise ValueError(f"With interaction=True, control is a dict of a level for some of {listing(controlled)}.")
        return interaction_contrasts(cells, methods, controls, self.reverse, joint)


@dataclass(frozen=True)
class Hypothesis:
    """`null` and `margin` are on the scale of the estimates that are shown."""

    alternative: str
    null: float | None
    margin: float | None

    def __post_init__(self) -> None:
        one_of("alternative", self.alternative, ("two-sided", "larger", "smaller", "equivalence"))
        for name, value in (("null", self.null), ("margin", self.margin)):
            if value is not None and not (isinstance(value, Real) and np.isfinite(value)):
                raise ValueError(f"{name} must be a finite number, not {value!r}.")
        if (self.margin is None) == (self.alternative == "equivalence"):
            raise ValueError("alternative='equivalence' and margin go together. For a one-sided margin, give null.")

    def adjustment(self, adjust: str | None, kind: str) -> str:
        allowed = ["holm", "bonferroni", "none"]
        if self.alternative != "equivalence":
            allowed += ["mvt", *["dunnett"] * (kind == "control")]
            allowed += ["tukey"] * (kind == "pairwise" and self.alternative == "two-sided")
        if adjust is None:
            usual = _DEFAULT_ADJUSTMENTS.get(kind, "none")
            return usual if usual in allowed else "mvt" if "mvt" in allowed else "holm"
        one_of("For these tests, adjust", adjust, allowed)
        return adjust

    def bounds(self, scale: Scale, is_ratio: bool) -> Array:
        """The null value, or the two ends of the equivalent range, on `scale`."""
        null = float(scale.mean(np.zeros(1))[0][0]) if self.null is None else self.null
        if self.margin is None:
            return np.array([null])
        if self.margin <= is_ratio:
            raise ValueError(f"margin must be {'a ratio above 1' if is_ratio else 'positive'}, not {self.margin!r}.")
        return null * self.margin ** np.array([-1.0, 1]) if is_ratio else null + self.margin * np.array([-1.0, 1])


def _tested(
    linear: Combinations, scale: Scale, is_ratio: bool, hypothesis: Hypothesis, adjust: str, alpha: float
) -> pd.DataFrame:
    """One family of tests, with the limits that agree with them."""
    table, bounds = linear.table(), np.zeros(1)
    estimate, error, degrees = (table[name].to_numpy() for name in ("estimate", "se", "df"))
    if hypothesis.null is not None or hypothesis.margin is not None:
        bounds = np.sort(scale.predictor(hypothesis.bounds(scale, is_ratio)))
    with np.errstate(divide="ignore", invalid="ignore"):
        distances = (estimate - bounds[:, None]) / error
    # A falling inverse link, such as 1/x, turns the sides round.
    sign = {"larger": 1, "smaller": -1}.get(hypothesis.alternative, 0) * scale.direction
    if hypothesis.alternative == "equivalence":
        evidence = np.minimum(distances[0], -distances[1])
        statistic = -evidence
    else:
        evidence, statistic = sign * distances[0] if sign else np.abs(distances[0]), scale.direction * distances[0]
    sides = 2 if hypothesis.alternative == "two-sided" else 1
    pvalue, multiplier = adjusted(adjust, evidence, degrees, linear.root, alpha, sides)
    ends = estimate + np.array([[-1], [1]]) * multiplier * error
    ends += np.array([[-np.inf if sign < 0 else 0], [np.inf if sign > 0 else 0]])
    return on_scale(table.assign(statistic=statistic, pvalue=pvalue), ends, scale)


def _labelled(means: Means, rows: Array, names: list[str], table: pd.DataFrame) -> pd.DataFrame:
    labels = means.labels[means.by].iloc[[rows[0]] * len(table)].reset_index(drop=True)
    return pd.concat([labels, pd.Series(names, name="contrast"), table], axis=1)


def ratio_of(means: Means) -> str | None:
    kinds = {own.ratio for own in means.scales}
    return kinds.pop() if len(kinds) == 1 else None


def contrast_scale(means: Means) -> Scale:
    return Scale("the contrasts", LINKS["log" if ratio_of(means) else "identity"])


def contrast_tests(means: Means, comparison: Comparison, hypothesis: Hypothesis, adjust: str) -> pd.DataFrame:
    ratio, tables = ratio_of(means), []
    rate, shift = np.array([(own.rate, own.shift) if ratio else (1, 0) for own in means.scales])[means.outcome].T
    linear, scale = replace(means.linear, constants=means.linear.constants + shift), contrast_scale(means)
    for rows in means.families():
        names, weights = comparison.contrasts(means.labels[means.specs].iloc[rows], "/" if ratio else "-")
        own = linear.combined(weights * rate[rows], rows)
        table = _tested(own, scale, bool(ratio), hypothesis, adjust, means.question.alpha)
        tables.append(_labelled(means, rows, names, table))
    return pd.concat(tables, ignore_index=True)


def _outcome_of(means: Means, rows: Array, purpose: str) -> int:
    if np.ptp(means.outcome[rows]):
        raise ValueError(f"{purpose} takes one response at a time: name 'response' in by=, not in specs.")
    return int(means.outcome[rows[0]])


def mean_tests(means: Means, hypothesis: Hypothesis, adjust: str) -> pd.DataFrame:
    tables = []
    for rows in means.families():
        is_linear = all(own.is_linear for own in means.scales)
        scale = means.scales[0 if is_linear else _outcome_of(means, rows, "On the response scale, test")]
        table = _tested(means.linear.take(rows), scale, False, hypothesis, adjust, means.question.alpha)
        tables.append(table.set_axis(rows))
    return pd.concat([means.labels, pd.concat(tables).sort_index()], axis=1)


def effect_sizes(
    means: Means, comparison: Comparison, sigma: Any, sigma_df: float | None
) -> tuple[pd.DataFrame, dict[int, tuple[float, float]]]:
    """The table, and each response's standard deviation with its degrees of freedom."""
    tables, used = [], dict[int, tuple[float, float]]()
    for rows in means.families():
        if (outcome := _outcome_of(means, rows, "effect_size")) not in used:
            used[outcome] = standardizer(means.fit, sigma, sigma_df, outcome)
        sd, degrees = used[outcome]
        names, weights = comparison.contrasts(means.labels[means.specs].iloc[rows], "-")
        table = means.linear.combined(weights / sd, rows).table()
        table["se"] = np.sqrt(table["se"] ** 2 + table["estimate"] ** 2 / (2 * degrees))
        tables.append(_labelled(means, rows, names, with_limits(table, means.question.alpha, Scale(""))))
    return pd.concat(tables, ignore_index=True), used
