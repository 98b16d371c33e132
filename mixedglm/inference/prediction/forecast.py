"""Predictions that add the regression of a new row's residual on the observed residuals of its group.

With w the weights of that regression, the new response less w'y has the columns x - X'w and z - Z'w, and a residual
that is independent of the data. So a forecast is an ordinary prediction for those columns.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mixedglm._codes import parents, positions_within
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Blocks
from mixedglm.fitting.fit import Fit
from mixedglm.formula.design import Design
from mixedglm.formula.expression import Expression
from mixedglm.formula.parse import Side
from mixedglm.formula.residual import match_arms
from mixedglm.formula.residual_times import place_times
from mixedglm.inference.prediction.fitted import fitted_effects, linear_predictors, residual_deviations

# The most correlations that are held at once.
_CHUNK = 2**21


def needed_to_forecast(fit: Fit, new: object, groups: list[str], which: str) -> list[Expression]:
    """The variables that place a new row, if the request makes sense."""
    bar = fit.request.correlation
    if bar is None:
        raise ValueError("use_residuals needs a model with a residual correlation, such as residual='ar1(t|g)'.")
    if new is None:
        raise ValueError("use_residuals applies to new data only.")
    if which not in ("mean", "linear") or set(groups) != set(fit.spec.groupings):
        raise ValueError("use_residuals predicts the mean given all random effects, so leave re and which as they are.")
    fit.rows("use_residuals")
    return list(Side((*bar.terms, bar.group, bar.by or ())).expressions())


@dataclass
class Forecast:
    """`blocks` places the new rows, and has codes past the fit's for unseen groups.

    `mean` is the prediction without the residuals. It `has_errors` if each row's effects are those of its whole group.
    """

    fit: Fit
    blocks: Blocks
    mean: Array
    has_errors: bool = True

    def correlations(self, x: Array) -> Iterator[tuple[Array, sparse.csr_array]]:
        """Some new rows, and their correlations with the fitted ones. Those of one group have successive `places`."""
        correlation, own = self.fit.likelihood.residual_correlation(x)
        old, codes = correlation.blocks, self.blocks.codes
        sizes, order = np.bincount(old.codes), np.argsort(old.codes, kind="stable")
        turns = np.where(codes < len(sizes), positions_within(codes) // max(_CHUNK // len(order), 1), -1)
        for turn in range(turns.max(initial=-1) + 1):
            rows = np.flatnonzero(turns == turn)
            ends = np.append(0, np.cumsum(sizes[codes[rows]]))
            new = np.repeat(rows, np.diff(ends))
            fitted = order[(np.cumsum(sizes) - sizes)[codes[new]] + positions_within(new)]
            values = correlation.correlate(own, self.blocks.take(new), old.take(fitted))
            yield rows, sparse.csr_array((values, fitted, ends), (len(rows), len(order)))

    def regressed(self, data: Array) -> Array:
        """Of standardised (columns, fitted rows) data, as (columns, new rows)."""
        correlation, own = self.fit.likelihood.residual_correlation(self.fit.point.x)
        whitening, result = correlation.at(own), np.zeros((len(data), len(self.mean)))
        solved = whitening.whiten(whitening.whiten(data), transpose=True)
        for rows, correlations in self.correlations(self.fit.point.x):
            result[:, rows] = (correlations @ solved.T).T
        return result

    def unexplained(self, step: Array | None) -> Array:
        """The share of each new row's residual variance that is left, a `step` away in the variance parameters."""
        x = self.fit.point.x if step is None else self.fit.point.x + np.pad(step, (self.fit.fixed, 0))
        correlation, own = self.fit.likelihood.residual_correlation(x)
        whitening, shares = correlation.at(own), np.ones(len(self.mean))
        for rows, correlations in self.correlations(x):
            # Whitening keeps within groups, so one vector serves a new row of each.
            pairs, places = correlations.tocoo(), positions_within(self.blocks.codes[rows])
            vectors = np.zeros((places.max() + 1, correlations.shape[1]))
            vectors[places[pairs.row], pairs.col] = pairs.data
            shares[rows] -= np.bincount(pairs.row, whitening.whiten(vectors)[places[pairs.row], pairs.col] ** 2)
        return np.maximum(shares, 0)


def _new_blocks(fit: Fit, design: Design, new_levels: str) -> Blocks:
    spec, bar, old = fit.spec, fit.request.correlation, fit.design.blocks
    assert bar is not None and old is not None
    evaluator, codes = spec.evaluator(design.table), np.zeros(len(design.table), np.intp)
    if spec.blocks:
        codes = spec.blocks.match(evaluator)
        if new_levels == "raise" and (unseen := codes >= spec.blocks.size).any():
            problem = f"Pass new_levels='population', since {spec.blocks.name!r} has a level that the fit has not seen"
            evaluator.refuse_rows(unseen, problem)
    new = Blocks(design.stack(codes), arms=match_arms(design, evaluator, bar.by), outcomes=design.outcome)
    if old.times is None:
        return new
    known = old.times if fit.design.row is None else old.times[np.unique(fit.design.row, return_index=True)[1]]
    times = place_times(bar, spec.evaluator(fit.design.table), known, evaluator, fit.request.residual_text)
    return replace(new, times=times if design.row is None else times[design.row])


def _shares_effects(fit: Fit, design: Design, codes: Array) -> bool:
    """Whether each new row of a known group has the one level of each random term that its group has."""
    assert fit.design.blocks is not None
    old = fit.design.blocks.codes
    known = codes <= old.max()
    levels = {name: parents(old, old.max() + 1, own) for name, own in fit.design.codes.items()}
    return all(
        own is not None and np.array_equal(own[codes[known]], design.codes[name][known]) for name, own in levels.items()
    )


def forecast(fit: Fit, design: Design, new_levels: str, has_unseen_times: bool) -> tuple[Design, Forecast]:
    """The design whose prediction is the forecast for the rows of `design`."""
    old, effects = fit.design, fitted_effects(fit)
    found = Forecast(
        fit, _new_blocks(fit, design, new_levels), np.asarray(linear_predictors(fit, design, effects)["mean"])
    )
    found.has_errors = not has_unseen_times and _shares_effects(fit, design, found.blocks.codes)
    old_sd, sd = residual_deviations(fit, old), residual_deviations(fit, design.with_mean(found.mean))

    def regressed(data: Array) -> Array:
        return sd * found.regressed(np.atleast_2d(data) / np.where(old_sd > 0, old_sd, np.inf))

    if (lacking := np.isnan(found.regressed(np.ones((1, old.size)))[0])).any():
        rows = lacking if design.row is None else np.bincount(design.row, lacking) > 0
        fit.spec.evaluator(design.table).refuse_rows(
            rows, f"{fit.request.residual_text} has no correlation at some lag"
        )
    known = old.offsets.get("mean", 0.0) if found.has_errors else linear_predictors(fit, old, effects)["mean"]
    design = replace(design, offsets={"mean": design.offsets.get("mean", 0.0) + regressed(old.y - known)[0]})
    if found.has_errors:
        design.columns = {"mean": np.asarray(design.columns["mean"]) - regressed(np.asarray(old.columns["mean"]))}
        design.effects = {at: columns - regressed(old.effects[at]) for at, columns in design.effects.items()}
    return design, found
