"""Wald tests and intervals, and the delta method."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.linalg import qr

from mixedglm._checks import listing, significance, suggestion
from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.fitting.fit import Fit
from mixedglm.inference.covariance.estimates import covariance_for, parameter_covariance, standard_errors
from mixedglm.inference.hypotheses.ddf import contrast_degrees, joint_degrees
from mixedglm.inference.hypotheses.text import read_hypotheses


class JointTest(NamedTuple):
    """`statistic` is on the F scale; `chi2` is the plain Wald form."""

    statistic: float
    num_df: int
    den_df: float
    pvalue: float
    chi2: float


def position(fit: Fit, name: Any) -> int:
    if isinstance(name, int | np.integer) and -len(fit.values) <= name < len(fit.values):
        return int(name) % len(fit.values)
    if isinstance(name, list | tuple):
        raise ValueError(f"Give one parameter's name at a time, not {name!r}.")
    if name not in fit.names:
        raise ValueError(
            f"There is no parameter {name!r}.{suggestion(name, fit.names)} They are {listing(fit.names, 12)}."
        )
    return fit.names.index(name)


def constraints(fit: Fit, given: Any) -> tuple[Array, Array]:
    """Weights on all parameters and their null values, from text, a matrix or a (matrix, values) pair."""
    size = len(fit.values)
    if isinstance(given, list | tuple) and given and all(isinstance(item, str) for item in given):
        given = ", ".join(given)
    if isinstance(given, str):
        return read_hypotheses(fit.names, given)
    matrix, values = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.0)
    if isinstance(matrix, Mapping | pd.Series | pd.DataFrame):
        table = matrix if isinstance(matrix, pd.DataFrame) else pd.DataFrame([dict(matrix)])
        if not isinstance(table.columns, pd.RangeIndex) and table.columns.dtype.kind != "i":
            matrix = table.to_numpy(float) @ np.eye(size)[[position(fit, name) for name in table.columns]]
    matrix = np.atleast_2d(np.asarray(matrix, float))
    if matrix.ndim != 2 or matrix.shape[1] not in (size, fit.fixed) or np.size(values) not in (1, len(matrix)):
        raise ValueError(
            f"A contrast needs {fit.fixed} columns for the fixed effects or {size} for all parameters, and one null "
            f"value for each row; got shape {matrix.shape} and {np.size(values)} values."
        )
    return np.pad(matrix, ((0, 0), (0, size - matrix.shape[1]))), np.ravel(values) * np.ones(len(matrix))


def hypotheses(fit: Fit, given: Any) -> tuple[Array, Array]:
    """`constraints` for a test, where statsmodels gives a dict another meaning."""
    found = constraints(fit, given)
    if isinstance(given, Mapping):
        if not found[0].any():
            raise ValueError(
                f"A dict is read as the weights of one contrast, and those of {dict(given)} are all zero. For null "
                "values, as statsmodels reads a dict, write the hypothesis as text, such as 'a = 0, b = 0'."
            )
        warn(
            "A dict is read as the weights of one contrast, whereas statsmodels reads a dict as each parameter's null "
            "value. Write the hypothesis as text, such as 'a = 1, b = 0', or pass the weights as a Series.",
            InferenceWarning,
        )
    return found


def _estimates(fit: Fit, contrasts: Array) -> Array:
    if (stuck := contrasts.any(0) & fit.on_boundary).any():
        name = fit.names[stuck.argmax()]
        raise ValueError(f"{name} is on its boundary, where a Wald test does not hold. Use lrtest or profile.")
    return contrasts @ np.where(contrasts.any(0), fit.values, 0)


def contrast_table(fit: Fit, contrasts: Array) -> tuple[Array, Array, Array]:
    """Each contrast's estimate, standard error and degrees of freedom."""
    delta, rows = covariance_for(fit, contrasts)
    return _estimates(fit, contrasts), np.sqrt(delta.variances(rows)), contrast_degrees(fit, contrasts)


def two_sided(statistic: Array, degrees: Array) -> Array:
    return 2 * np.where(np.isinf(degrees), special.ndtr(-np.abs(statistic)), special.stdtr(degrees, -np.abs(statistic)))


def critical(alpha: float, degrees: Array) -> Array:
    tail = 1 - significance(alpha) / 2
    return np.where(np.isinf(degrees), special.ndtri(tail), special.stdtrit(np.minimum(degrees, 1e15), tail))


def independent_rows(rows: Array) -> Array:
    """The positions of rows that imply the others."""
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    upper, order = qr((rows / lengths[:, None]).T, mode="r", pivoting=True)
    return np.sort(order[: np.sum(np.abs(upper.diagonal()) > 1e-11)])


def check_consistent(rows: Array, values: Array, keep: Array) -> None:
    """A row that the rows `keep` imply must have the null value that they imply."""
    lengths = np.linalg.norm(rows[keep], axis=1)
    weights = np.linalg.lstsq((rows[keep] / lengths[:, None]).T, rows.T, rcond=None)[0].T
    nulls = values[keep] / lengths
    implied, sizes = weights @ nulls, np.linalg.norm(weights, axis=1) * np.linalg.norm(nulls)
    differs = np.abs(values - implied) > 1e-8 * (sizes + np.abs(values))
    differs[keep] = False
    if differs.any():
        at = differs.argmax()
        raise ValueError(
            f"The hypothesis contradicts itself: equation {at + 1} has the value {values[at]:g}, where the others "
            f"imply {implied[at]:g}."
        )


def joint_test(
    fit: Fit, contrasts: Array, values: Array | float = 0.0, covariance: Array | None = None, canonical: bool = False
) -> JointTest:
    """Rows that other rows imply are left out. `covariance` replaces that of the parameters.

    `canonical` rows mean the same under any coding, so their degrees of freedom must not look at the columns.
    """
    differences, (delta, rows) = _estimates(fit, contrasts) - values, covariance_for(fit, contrasts)
    conditioned = delta.free_part(rows @ delta.basis)
    keep = independent_rows(conditioned)
    if delta.projector is not None and contrasts.any():
        implied = np.linalg.lstsq(conditioned[keep].T, conditioned.T, rcond=None)[0].T @ differences[keep]
        sizes = np.abs(contrasts) @ np.abs(np.nan_to_num(fit.values, neginf=0)) + np.abs(implied)
        if not len(keep) or np.any(np.abs(differences - implied) > 1e-8 * sizes):
            # The constraints settle the hypothesis, one way or the other.
            return JointTest(np.nan, len(keep), np.nan, np.nan, np.nan)
    if not len(keep):
        raise ValueError("The hypothesis involves no parameter.")
    if delta.projector is None and len(keep) < len(contrasts) and np.any(values):
        check_consistent(conditioned, values * np.ones(len(contrasts)), keep)
    # Orthonormal rows keep the quadratic form accurate when a predictor's origin is far away.
    axes, upper = np.linalg.qr(conditioned[keep].T)
    differences = np.linalg.solve(upper.T, differences[keep])
    variance = axes.T @ delta.covariance @ axes
    if covariance is not None:
        used = contrasts.any(0)
        weights = np.linalg.solve(upper.T, contrasts[keep][:, used])
        variance = weights @ covariance[np.ix_(used, used)] @ weights.T
    sd = np.sqrt(variance.diagonal())
    if not np.isfinite(variance).all() or np.linalg.eigvalsh(variance / sd / sd[:, None])[0] < 1e-13:
        return JointTest(np.nan, len(keep), np.nan, np.nan, np.nan)
    chi2 = float(differences @ np.linalg.solve(variance, differences))
    degrees, factor = joint_degrees(fit, contrasts[keep], canonical)
    statistic = factor * chi2 / len(keep)
    pvalue = stats.chi2.sf(chi2, len(keep)) if np.isinf(degrees) else stats.f.sf(statistic, len(keep), degrees)
    return JointTest(statistic, len(keep), degrees, float(pvalue), chi2)


def unbounded(parameter: Parameter) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
    """A map of the parameter's range onto the line (the identity, the log or Fisher's z), and its inverse."""
    lower, upper = parameter.lower, parameter.upper
    if np.isinf(lower):
        return (lambda value: value), (lambda z: z)
    if np.isinf(upper):
        return (lambda value: np.log(value - lower)), (lambda z: lower + np.exp(z))
    return (lambda v: np.log((v - lower) / (upper - v))), (lambda z: lower + (upper - lower) * special.expit(z))


def wald_intervals(fit: Fit, alpha: float, which: list[int]) -> Array:
    """A parameter on its boundary has that boundary as one limit, and NaN as the other."""
    errors = standard_errors(fit, max(which, default=-1) + 1)
    widths = critical(alpha, contrast_degrees(fit, np.eye(len(fit.values))[which])) * errors[which]
    limits = np.empty((len(which), 2))
    for row, at, width in zip(limits, which, widths):
        parameter, value = fit.parameters[at], fit.values[at]
        forward, back = unbounded(parameter)
        if parameter.name in fit.settings.constraints.values:
            row[:] = value
            continue
        if fit.on_boundary[at] or value in (parameter.lower, parameter.upper):
            row[:] = [value if value == limit else np.nan for limit in (parameter.lower, parameter.upper)]
            continue
        with np.errstate(over="ignore"):
            row[:] = back(forward(value) + np.array([-width, width]) * np.imag(forward(value + 1e-100j)) * 1e100)
    return limits


def delta_method(fit: Fit, function: Callable[[pd.Series], Any], alpha: float) -> pd.DataFrame:
    def evaluate(values: Array) -> Array:
        result = function(pd.Series(values, fit.names))
        return np.atleast_1d(np.asarray(pd.Series(result) if isinstance(result, Mapping) else result, float)).ravel()

    first, delta = function(pd.Series(fit.values.copy(), fit.names)), parameter_covariance(fit)
    estimate, labels = (
        evaluate(fit.values.copy()),
        list(first.keys()) if isinstance(first, Mapping | pd.Series) else None,
    )
    if not np.isfinite(estimate).all():
        raise ValueError(f"func is not finite at the estimates: it gives {estimate.tolist()}.")
    # Differences along the coordinates, not the parameters, stay accurate when the estimates are nearly collinear.
    steps = 1e-4 * np.minimum(np.sqrt(np.nan_to_num(delta.covariance.diagonal())) + 1e-12, 1)
    derivatives = np.array(
        [
            evaluate(fit.values + move) - evaluate(fit.values - move)
            for move in (delta.basis * steps * ~fit.is_given[:, None]).T
        ]
    ).T
    derivatives /= 2 * steps
    errors = np.sqrt(np.sum(derivatives @ delta.covariance * derivatives, axis=1))
    for at in np.flatnonzero(fit.on_boundary):
        inside = fit.values.copy()
        inside[at] = -5.0 if np.isinf(inside[at]) else 0.9 * inside[at] + 0.01
        errors[evaluate(inside) != estimate] = np.nan
    width = critical(alpha, np.array(np.inf)) * errors
    return pd.DataFrame(
        {"estimate": estimate, "se": errors, "lower": estimate - width, "upper": estimate + width}, labels
    )
