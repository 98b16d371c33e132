"""Estimated marginal means and slopes, on the scale of the linear predictor, with their labels."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing, one_of
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.inference.hypotheses.wald import critical
from mixedglm.inference.prediction.categories import labels_of, quantity_of
from mixedglm.inference.prediction.category_means import latent_means, probability_means
from mixedglm.inference.prediction.combinations import Combinations
from mixedglm.inference.prediction.expected import expected_means
from mixedglm.inference.prediction.fitted import refuse_multinomial
from mixedglm.inference.prediction.grid import OUTCOME, Grid
from mixedglm.inference.prediction.response_scale import Scale, response_scales

_SLOPES_ON_LINK = "Slopes are on the link scale, so scale='response' does not apply. See get_margeff."


@dataclass(frozen=True)
class Question:
    """The arguments of `emmeans`."""

    specs: list[str]
    by: list[str]
    at: Mapping[str, Any]
    slope: str | None
    scale: str
    weights: str
    offset: float | None
    alpha: float
    which: str | None

    def __post_init__(self) -> None:
        one_of("scale", self.scale, ("link", "response"))
        one_of("weights", self.weights, ("equal", "proportional"))
        one_of("which", self.which, (None, "mean", "mean-main", "prob", "cumulative"))
        if len({*self.specs, *self.by}) < len(self.specs) + len(self.by):
            raise ValueError(f"A variable is named twice in {listing(self.specs + self.by)}.")
        if self.slope is not None and self.which is not None:
            raise ValueError(f"Slopes are those of the linear predictor, so which={self.which!r} does not apply.")


def on_scale(table: pd.DataFrame, ends: Array, scale: Scale) -> pd.DataFrame:
    """With the estimates, their errors and the limits `ends` taken from the linear predictor to `scale`."""
    (lower, upper), (mean, rate) = scale.limits(ends), scale.mean(table["estimate"].to_numpy())
    shown = table.assign(estimate=mean, se=np.abs(rate) * table["se"], lower=lower, upper=upper)
    return shown[[*shown.columns.drop("estimable"), "estimable"]]


def with_limits(table: pd.DataFrame, alpha: float, scale: Scale) -> pd.DataFrame:
    width = critical(alpha, table["df"].to_numpy()) * table["se"].to_numpy()
    return on_scale(table, table["estimate"].to_numpy() + np.array([-width, width]), scale)


class Means:
    """`labels` has a row for each mean and the columns `by` and `specs`. `outcome` says which of `scales` is its."""

    def __init__(self, fit: Fit, question: Question) -> None:
        self.fit, self.question = fit, question
        outcomes, self.scales = self._category_scales() if fit.request.categories else self._response_scales()
        question = self.question
        if question.slope is not None and not all(own.is_linear for own in self.scales):
            raise ValueError(_SLOPES_ON_LINK)
        if question.slope is not None and question.offset is not None:
            raise ValueError("Slopes are on the link scale, and no offset affects them.")
        shown = [name for name in question.by + question.specs if not (outcomes and name == OUTCOME)]
        self.grid = grid = Grid(
            fit,
            shown,
            question.at,
            question.weights == "proportional",
            question.which is not None or bool(fit.request.categories),
        )
        self.by, specs = (
            list(dict.fromkeys(own for name in names for own in grid.standing_for.get(name, [name])))
            for names in (question.by, question.specs)
        )
        self.specs, labels = [name for name in specs if name not in self.by], grid.labels
        if outcomes:
            names = [own.name for own in self.scales]
            names = names if len(set(names)) == len(names) and not fit.request.categories else list(outcomes)
            labels = pd.concat([labels.assign(**{OUTCOME: name}) for name in names], ignore_index=True)
            self.by = self.by if OUTCOME in self.by + self.specs else [OUTCOME, *self.by]
        self.labels = labels[self.by + self.specs]
        self.outcome = np.repeat(np.arange(len(self.scales)), len(grid.labels))
        self.linear = self._linear()

    def _response_scales(self) -> tuple[tuple[Any, ...], list[Scale]]:
        """What each row of the grid has a mean of, if there are several, and the scale of each."""
        request = self.fit.request
        one_of(f"which, in the {request.family} family,", self.question.which, (None, "mean", "mean-main"))
        as_fitted = list(map(Scale, request.outcomes or [request.response_name]))
        return request.outcomes, response_scales(self.fit) if self.question.scale == "response" else as_fitted

    def _category_scales(self) -> tuple[tuple[Any, ...], list[Scale]]:
        """The response scale is that of the probabilities, which are averaged and compared as they are."""
        fit, question = self.fit, self.question
        if question.offset is not None:
            refuse_multinomial(fit, "offset")
        if question.slope is not None and question.scale == "response":
            raise ValueError(_SLOPES_ON_LINK)
        which = quantity_of(fit, question.which or ("prob" if question.scale == "response" else "linear"))
        self.question = replace(question, which=None if which == "linear" else which)
        outcomes = labels_of(fit, which)
        return outcomes, [Scale(fit.request.response_name)] * (len(outcomes) or 1)

    def _linear(self) -> Combinations:
        question, grid, count = self.question, self.grid, len(self.scales)
        if self.fit.request.categories and question.which is None:
            return latent_means(self.fit, grid, question.slope, question.offset)
        if self.fit.request.categories and question.which is not None:
            return probability_means(self.fit, grid, question.which, question.offset)
        if question.which is not None and not self.fit.kind.has_gaussian_errors:
            return expected_means(self.fit, grid, question.which, question.offset)
        rows = grid.average(grid.columns()) if question.slope is None else grid.slopes(question.slope)
        is_stated = question.slope is not None or question.offset is not None
        offsets = np.full(len(rows), float(question.offset or 0)) if is_stated else grid.average(grid.offsets())
        return Combinations(self.fit, {"mean": np.kron(np.eye(count), rows)}, np.tile(offsets, count))

    def table(self) -> pd.DataFrame:
        numbers, alpha = self.linear.table(), self.question.alpha
        blocks = [with_limits(numbers[self.outcome == at], alpha, scale) for at, scale in enumerate(self.scales)]
        return pd.concat([self.labels, pd.concat(blocks)], axis=1)

    def families(self) -> list[Array]:
        """The positions of the means in each combination of `by`."""
        if not self.by:
            return [np.arange(len(self.labels))]
        codes = self.labels.groupby(self.by, sort=False).ngroup().to_numpy()
        return [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]
