"""Patterns left in the residuals: along a predictor, over time and with distance. Limits are those of a right model."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from mixedglm._checks import count, listing, suggestion
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.formula.columns import Labels, read_column
from mixedglm.inference.diagnostics.residuals import Residuals, draw_residuals, draws_for
from mixedglm.inference.prediction.effects import group_codes

Z95 = stats.norm.isf(0.025)
MOST_PAIRS = 500_000


class Variable(NamedTuple):
    """A value for each observation: numbers, times, or codes into `levels`."""

    name: str
    values: Array
    levels: Array | None = None
    # Whether the user chose the order of the levels.
    is_ordered: bool = False

    def numbers(self, argument: str) -> Array:
        """Times count in days."""
        if self.levels is not None:
            raise ValueError(f"{argument} needs numbers, but {self.name!r} holds labels.")
        if self.values.dtype.kind in "mM":
            return np.asarray((self.values - self.values.min()) / np.timedelta64(1, "D"))
        return self.values.astype(float)


class Pattern(NamedTuple):
    """`table` has the position, then count, estimate, lower and upper. A right model gives estimates near `centre`."""

    table: pd.DataFrame
    title: str
    xlabel: str
    ylabel: str
    centre: float
    has_labels: bool = False


def read_variable(fit: Fit, given: Any, argument: str) -> Variable:
    """From the name of a column or grouping factor of the model, or from a value for each row."""
    design, name = fit.rows("A check of residuals"), str(getattr(given, "name", None) or argument)
    groupings = {own.name: own for own in (fit.spec.blocks, *fit.spec.groupings.values()) if own}
    if not isinstance(given, str):
        if np.ndim(given) != 1:
            raise ValueError(f"{argument} must be the name of a column, or have one value for each row.")
        is_categorical = isinstance(getattr(given, "dtype", None), pd.CategoricalDtype)
        values = design.table.align(given, argument)
        column, missing = read_column(pd.Series(values, dtype=given.dtype) if is_categorical else values, name)
        if missing is not None:
            raise ValueError(f"{name!r} is missing in {missing.sum():,} of the rows that the model uses.")
    elif given in design.table.columns:
        name, column = given, design.table.columns[given]
    elif given in groupings:
        return Variable(given, group_codes(design, given), np.asarray(groupings[given].levels))
    else:
        known = list(dict.fromkeys([*fit.spec.variables, *groupings]))
        raise ValueError(
            f"{argument}={given!r} is not among the model's columns, {listing(known, 12)}.{suggestion(given, known)} "
            f"For another, pass its values, as in data[{given!r}]."
        )
    if isinstance(column, Labels):
        column = column.used()
        return Variable(name, design.stack(column.codes), column.levels, column.declared)
    if column.dtype.kind == "b":
        levels, codes = np.unique(column, return_inverse=True)
        return Variable(name, design.stack(codes), levels, True)
    if not np.isfinite(column).all():
        raise ValueError(f"{name!r} has an infinite value.")
    return Variable(name, design.stack(column))


def bin_codes(values: Array, bins: int) -> Array:
    """Bins of about equal counts, numbered in order. Equal values share a bin."""
    distinct, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(distinct) <= bins:
        return codes
    middles = np.cumsum(counts) - counts / 2
    return np.unique((middles * bins / len(values)).astype(int), return_inverse=True)[1][codes]


def _table(name: str, at: Any, counts: Array, estimate: Array, centre: float, sd: Array) -> pd.DataFrame:
    limits = {"lower": centre - Z95 * sd, "upper": centre + Z95 * sd}
    return pd.DataFrame({name: at, "count": counts, "estimate": estimate, **limits})


def binned(residuals: Residuals, x: Variable | None, bins: int | None) -> Pattern:
    """Of the first draw, since the bins of fitted values differ between draws."""
    fit, raw = residuals.fit, residuals.raw[0]
    x = x or Variable("fitted value", residuals.fitted.mean()[0])
    variance = np.broadcast_to(residuals.fitted.variance(), residuals.linear.shape)[0]
    if fit.is_quasi and fit.design.weights is not None:
        variance = variance / fit.design.weights
    if x.levels is not None and bins is not None:
        raise ValueError(f"{x.name!r} holds labels, each of which is a bin, so bins cannot be set.")
    bins = min(int(np.sqrt(len(raw))), 50) if bins is None else count("bins", bins)
    codes = x.values if x.levels is not None else bin_codes(x.values, bins)
    counts = np.bincount(codes)
    at = x.levels if x.levels is not None else pd.Series(x.values).groupby(codes).mean().to_numpy()
    table = _table("x", at, counts, np.bincount(codes, raw) / counts, 0, np.sqrt(np.bincount(codes, variance)) / counts)
    return Pattern(table, f"Binned residuals against {x.name}", x.name, "mean residual", 0.0, x.levels is not None)


def binned_residuals(fit: Fit, x: Any, bins: int | None, seed: Any) -> Pattern:
    variable = None if x is None else read_variable(fit, x, "x")
    return binned(draw_residuals(fit, "binned_residuals", seed), variable, bins)


def _series(fit: Fit, by: Any) -> tuple[Array, str]:
    """Codes of the sets of rows within which pairs are formed, and words for them. Responses are kept apart."""
    design, spec = fit.design, fit.spec
    if by is None:
        single = [own for name, own in spec.groupings.items() if name not in design.members]
        finest = max(single, key=lambda grouping: grouping.size, default=None)
        grouping = spec.blocks if fit.request.correlation else finest
        by = grouping.name if grouping else False
    codes, words = np.zeros(design.size, np.intp), "over all rows"
    if by is not False:
        variable = read_variable(fit, by, "by")
        codes, words = pd.factorize(variable.values)[0], f"within {variable.name}"
    return (codes if design.outcome is None else codes * len(fit.request.outcomes) + design.outcome), words


def autocorrelation(fit: Fit, time: Any, by: Any, lags: int, seed: Any) -> Pattern:
    size = fit.rows("residual_autocorrelation").size
    (codes, words), lags = _series(fit, by), count("lags", lags)
    times = Variable("row", np.arange(size)) if time is None else read_variable(fit, time, "time")
    if times.levels is not None and not times.is_ordered:
        raise ValueError(f"time={times.name!r} holds text, which has no order. Pass numbers or a Categorical.")
    order = np.lexsort((times.values, codes))
    codes, ordered = codes[order], times.values[order]
    if np.any((codes[1:] == codes[:-1]) & (ordered[1:] == ordered[:-1])):
        raise ValueError(f"{times.name!r} repeats {words}, so rows have no order. Give a finer by=, or use variogram.")
    lags = min(lags, np.bincount(codes).max() - 1)
    if not lags:
        raise ValueError(f"There are no two rows {words}. Give another by=, or by=False for all rows.")
    scores = draw_residuals(fit, "residual_autocorrelation", seed, draws_for(fit)).scores[:, order]
    counts, estimates = np.zeros(lags, int), np.zeros(lags)
    for lag in range(1, lags + 1):
        pairs = np.flatnonzero(codes[lag:] == codes[:-lag])
        first, second = scores[:, pairs], scores[:, pairs + lag]
        counts[lag - 1] = len(pairs)
        estimates[lag - 1] = np.vdot(first, second) / np.sqrt(np.vdot(first, first) * np.vdot(second, second))
    table = _table("lag", np.arange(1, lags + 1), counts, estimates, 0, np.minimum(counts**-0.5, 1 / Z95))
    title = f"Autocorrelation of residuals {words}, in order of {times.name}"
    return Pattern(table, title, f"lag {words}", "autocorrelation", 0.0)


def _pairs(codes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Pairs of rows with one code: all of them, or a random sample."""
    order = np.argsort(codes, kind="stable")
    later = np.cumsum(np.bincount(codes))[codes[order]] - np.arange(len(codes)) - 1
    ends = np.cumsum(later)
    chosen = np.arange(ends[-1]) if ends[-1] <= MOST_PAIRS else np.sort(rng.choice(ends[-1], MOST_PAIRS, replace=False))
    first = np.searchsorted(ends, chosen, "right")
    return order[first], order[first + ends[first] - chosen]


def variogram(fit: Fit, coordinates: tuple[Any, ...], by: Any, bins: int, seed: Any) -> Pattern:
    if not coordinates:
        raise ValueError("variogram needs a time or coordinates, as in variogram('t') or variogram('x', 'y').")
    axes = [read_variable(fit, given, "coordinate") for given in coordinates]
    (codes, words), bins = _series(fit, by), count("bins", bins)
    positions = np.array([axis.numbers("variogram") for axis in axes])
    residuals = draw_residuals(fit, "variogram", seed, draws_for(fit))
    first, second = _pairs(codes, residuals.rng)
    if not len(first):
        raise ValueError(f"There are no two rows {words}. Give another by=, or by=False for all rows.")
    distance = np.linalg.norm(positions[:, first] - positions[:, second], axis=0)
    # Equal steps of a decimal grid differ by rounding.
    classes = bin_codes(np.round(distance / (distance.max() or 1), 9), bins)
    scores = residuals.scores / residuals.scores.std()
    counts = np.bincount(classes)
    estimates = sum(np.bincount(classes, (own[first] - own[second]) ** 2) for own in scores) / (
        2 * len(scores) * counts
    )
    # Pairs that share a row are dependent, so the variance needs the number of pairs that each row is in.
    memberships, degrees = np.unique(
        np.concatenate([first, second]) * len(counts) + np.tile(classes, 2), return_counts=True
    )
    squares = np.bincount(memberships % len(counts), degrees**2.0) - 4.0 * counts**2 / len(codes)
    sd = np.sqrt(counts + max(np.mean(scores**4) - 1, 0) / 4 * np.maximum(squares, 0)) / counts
    table = _table("distance", np.bincount(classes, distance) / counts, counts, estimates, 1, sd)
    table["lower"] = table["lower"].clip(lower=0)
    xlabel = f"distance in {', '.join(axis.name for axis in axes)}"
    return Pattern(table, f"Variogram of residuals {words}, by {xlabel}", xlabel, "semivariance", 1.0)
