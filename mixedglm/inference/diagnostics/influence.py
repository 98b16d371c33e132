"""How the estimates change without each row or level: by refits, or in one step from the fit."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing, one_of, suggestion
from mixedglm._threads import threads_for_model
from mixedglm._types import Array
from mixedglm._warnings import ConvergenceWarning, InferenceWarning, warn
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.likelihood import Hat
from mixedglm.formula.columns import as_labels, read_column
from mixedglm.formula.design import Design
from mixedglm.formula.subset import subset_of
from mixedglm.formula.table import Source
from mixedglm.inference.covariance.estimates import information
from mixedglm.inference.covariance.sandwich import straddling
from mixedglm.inference.resampling.replicates import check_workers, chunk_size, run_chunks, try_refit

# With less than this share of the information on some coefficient left, rounding decides its estimate.
_LEAST_SHARE = 1e-8
# One step lets the variance parameters keep the information that a level takes with it. That matters with no more
# levels than this for each of them, or with a level that has more than this share of the rows.
_FEW_LEVELS, _LARGE_LEVEL = 10, 0.2


@dataclass
class Deletions:
    """A row for each row or level that was left out. `changes` has every parameter, and `dfbetas` the fixed effects."""

    by: str | None
    method: str
    sizes: pd.Series
    leverage: pd.Series
    cooks_distance: pd.Series
    changes: pd.DataFrame
    dfbetas: pd.DataFrame
    failed: pd.Index

    @property
    def unit(self) -> str:
        return "row" if self.by is None else "level"


def _units(design: Design, by: Any, source: Source | None) -> tuple[Array, pd.Index]:
    """Each observation's code, and the label of each code."""
    spec, table = design.spec, design.table
    if by is None:
        return np.arange(design.size), design.index
    if not isinstance(by, str):
        raise ValueError(f"by must be the name of a grouping factor or a column, not a {type(by).__name__}.")
    if by in spec.groupings:
        # A related level may have no rows.
        occurring, codes = np.unique(design.single_codes(by), return_inverse=True)
        return codes, spec.groupings[by].levels[occurring]
    if spec.blocks and design.blocks and by == spec.blocks.name:
        return design.blocks.codes, spec.blocks.levels
    if by in table.columns:
        column = table.columns[by]
    elif source is not None and by in source.names:
        column, missing = read_column(source[by], by)
        used = np.arange(len(table)) if table.positions is None else table.positions
        if missing is not None and missing[used].any():
            raise ValueError(f"by={by!r} is missing in {missing[used].sum():,} of the fitted rows.")
        column = column[used]
    else:
        known = [*spec.groupings, *table.columns, *(source.names if source else ())]
        raise ValueError(f"by={by!r} is neither a grouping factor nor a column of the data.{suggestion(by, known)}")
    labels = as_labels(column)
    occurring, codes = np.unique(labels.codes, return_inverse=True)
    return design.stack(codes), pd.Index(labels.levels[occurring], name=by)


def _chosen(labels: pd.Index, only: Any, what: str) -> Array:
    if only is None:
        return np.arange(len(labels))
    wanted = list(only) if pd.api.types.is_list_like(only) else [only]
    if not wanted or any(isinstance(label, bool | np.bool_) for label in wanted) and labels.dtype != bool:
        raise ValueError(f"only must list the labels of some {what}.")
    if unknown := [label for label in wanted if label not in labels]:
        raise ValueError(f"only has {listing(unknown)}, not among the {what}: {listing(labels, 3)}.")
    positions = np.arange(len(labels))
    return pd.unique(np.concatenate([np.atleast_1d(positions[labels.get_loc(label)]) for label in wanted]))


def _fixed_covariance(fit: Fit) -> tuple[Array, Array]:
    """The map from conditioned coefficients to β, and their covariance under the model, whatever the `cov_type`."""
    likelihood, size = fit.likelihood, fit.fixed
    basis = likelihood.layout.blocks["mean"].jacobian(fit.point.x[:size])
    if likelihood.separates_beta:
        return basis, likelihood.fixed_covariance(fit.point)
    return basis, information(fit).covariance[:size, :size]


def _errors(basis: Array, covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.sum(basis @ covariance * basis, axis=1), 0))


def _refit_without(fit: Fit, codes: Array, units: Array) -> list[Array]:
    """For each unit, the parameters and then the errors of the fixed effects; NaN where there is no fit."""
    found, batched = [], fit.likelihood.fit_without(fit.point, codes, units)
    basis = _fixed_covariance(fit)[0] if batched else np.empty(0)
    for unit in units:
        if unit in batched:
            x, covariance = batched[unit]
            found.append(np.append(fit.likelihood.layout.report(x), _errors(basis, covariance)))
            continue
        design = subset_of(fit.design, np.flatnonzero(codes != unit))
        other = None if design is None else try_refit(fit, design, thorough=True)
        if other is None or other.names != fit.names:
            found.append(np.full(len(fit.values) + fit.fixed, np.nan))
        else:
            found.append(np.append(other.values, _errors(*_fixed_covariance(other))))
    return found


def _refitted(fit: Fit, codes: Array, units: Array, n_jobs: Any, progress: bool) -> tuple[Array, Array, Array]:
    """The changes as (units, parameters), the errors as (units, fixed effects), and which units have no fit."""
    size = chunk_size(fit)
    chunks = [partial(_refit_without, fit, codes, units[start : start + size]) for start in range(0, len(units), size)]
    values, errors = np.hsplit(np.array(run_chunks(chunks, len(units), n_jobs, progress)), [len(fit.values)])
    return np.where(values == fit.values, 0.0, fit.values - values), errors, np.isnan(values).all(1)


def _without_own_information(steps: Array, hat: Hat, clusters: Array | None) -> Array:
    """From Φs to (Φ⁻¹ - G)⁻¹s, each as (p, units), where G is a unit's part of the information Φ⁻¹."""
    weighted, size = hat.covariance @ hat.solved, len(steps)
    if clusters is None:
        left = 1 - np.sum(weighted * hat.solved, axis=0) / np.where(hat.precision > 0, hat.precision, np.inf)
        return steps / np.where(left > _LEAST_SHARE, left, np.nan)
    order, bounds = np.argsort(clusters, kind="stable"), np.append(0, np.cumsum(np.bincount(clusters)))
    sizes, result = np.diff(bounds), np.full(steps.shape, np.nan)
    for rows in np.unique(sizes):
        alike = np.flatnonzero(sizes == rows)
        for chunk in np.array_split(alike, min(1 + len(alike) * size * max(size, rows) // 2**21, len(alike))):
            own = order[bounds[chunk, None] + np.arange(rows)]
            left = np.eye(size) - weighted[:, own].transpose(1, 0, 2) @ hat.columns[:, own].transpose(1, 2, 0)
            # The eigenvalues of `left` lie between 0 and 1, so a large determinant spares finding them.
            kept = np.linalg.det(left) > _LEAST_SHARE
            kept[~kept] = np.linalg.eigvals(left[~kept]).real.min(1) > _LEAST_SHARE
            result[:, chunk[kept]] = np.linalg.solve(left[kept], steps.T[chunk[kept], :, None])[..., 0].T
    return result


def _one_step(fit: Fit, hat: Hat, clusters: Array | None) -> tuple[Array, Array, Array]:
    """As `_refitted`, for every unit. The errors are those of the fit."""
    likelihood, size = fit.likelihood, fit.fixed
    steps = likelihood.deletion_steps(fit.point, information(fit).covariance, clusters)
    if size:
        steps[:size] = _without_own_information(steps[:size], hat, clusters)
    changes = (likelihood.layout.jacobian(fit.point.x)[: len(fit.values)] @ steps).T
    failed = np.asarray(~np.isfinite(steps).all(0))
    # No step leaves a boundary, although a refit may.
    changes[:, fit.on_boundary | information(fit).flat] = np.nan
    changes[:, fit.is_given] = 0.0
    changes[failed] = np.nan
    return changes, _errors(*_fixed_covariance(fit)), failed


def _warn_if_rough(fit: Fit, sizes: Array, units: Array, what: str) -> None:
    others, share = np.sum(~fit.is_given[fit.fixed :]), sizes[units].max() / sizes.sum()
    if len(sizes) <= _FEW_LEVELS * others:
        parameters = "1 parameter" if others == 1 else f"{others} parameters"
        cause = f"there are only {len(sizes):,} {what} for {parameters} beside the fixed effects"
    elif others and share > _LARGE_LEVEL:
        cause = f"one of the {what} has {share:.0%} of the rows"
    else:
        return
    warn(f"One step can be far from the refit, since {cause}. Use method='refit'.", InferenceWarning)


def _cooks_distance(fit: Fit, dfbeta: Array) -> Array:
    free = fit.estimated_fixed
    if not free:
        return np.full(len(dfbeta), np.nan)
    basis, covariance = _fixed_covariance(fit)
    scale = np.abs(basis).max(1, keepdims=True)
    variances, axes = np.linalg.eigh(covariance)
    along = axes[:, -free:].T @ np.linalg.inv(basis / scale) @ (dfbeta.T / scale)
    return np.sum(along**2 / variances[-free:, None], axis=0) / free


def deletions(
    fit: Fit, by: Any, method: str | None, only: Any, n_jobs: Any, progress: bool, source: Source | None
) -> Deletions:
    design = fit.rows("get_influence")
    one_of("method", method, (None, "refit", "one-step"))
    check_workers(n_jobs)
    method = method or ("one-step" if by is None else "refit")
    codes, labels = _units(design, by, source)
    what = "rows" if by is None else f"levels of {by!r}"
    if len(labels) < 2:
        raise ValueError(f"get_influence needs at least two {what}.")
    units = _chosen(labels, only, what)
    if method == "one-step" and by is not None:
        design.spec.require_independent_levels("method='one-step' by level", "Use method='refit'.")
    if method == "one-step" and by is not None and (split := straddling(design, codes)):
        raise ValueError(
            f"method='one-step' needs the {what} to be independent, but levels of {listing(split)} span several of "
            "them. Use method='refit', with only=[...] if they are too many."
        )
    if not fit.converged:
        warn("The fit did not converge, so its changes do not measure influence alone.", ConvergenceWarning)
    if method == "one-step" and by is not None:
        _warn_if_rough(fit, np.bincount(codes), units, what)
    with np.errstate(all="ignore"):
        with threads_for_model(len(fit.values)):
            hat = fit.likelihood.hat(fit.point)
        if method == "refit":
            changes, errors, failed = _refitted(fit, codes, units, n_jobs, progress)
        else:
            with threads_for_model(len(fit.values)):
                changes, errors, failed = _one_step(fit, hat, None if by is None else codes)
            changes, failed = changes[units], failed[units]
        dfbeta = changes[:, : fit.fixed]
        dfbetas, cooks = np.where(fit.is_given[: fit.fixed], np.nan, dfbeta / errors), _cooks_distance(fit, dfbeta)
    index = labels[units]
    if failed.any():
        reason = "the other rows do not determine every parameter" + ", or the refit failed" * (method == "refit")
        message = f"The influence of {failed.sum():,} of the {what} is NaN, since {reason}: {listing(index[failed])}."
        warn(message, InferenceWarning)
    return Deletions(
        by,
        method,
        pd.Series(np.bincount(codes)[units], index, name="nobs"),
        pd.Series(np.bincount(codes, hat.leverage)[units], index, name="hat_diag"),
        pd.Series(cooks, index, name="cooks_d"),
        pd.DataFrame(changes, index, fit.names),
        pd.DataFrame(dfbetas, index, fit.names[: fit.fixed]),
        index[failed],
    )
