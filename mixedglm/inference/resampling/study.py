"""Simulation studies: bias, coverage and power of any estimators."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import count, listing, significance
from mixedglm._types import Array
from mixedglm._warnings import ConvergenceWarning, warn
from mixedglm.inference.diagnostics.diagnosis import immediate_findings
from mixedglm.inference.resampling.replicates import run_replicates

_FIELDS = ["estimate", "lower", "upper", "pvalue"]


def _extract(result: Any, names: list[str], alpha: float) -> pd.DataFrame | str:
    """The estimates, limits and p-values of the parameters that the result has, or why it counts as failed."""
    if isinstance(result, Mapping | pd.Series):
        result = pd.DataFrame({"estimate": pd.Series(result, dtype=float)})
    if isinstance(result, pd.DataFrame):
        return result.loc[result.index.intersection(names)].reindex(columns=_FIELDS)
    if not getattr(result, "converged", True):
        return "the fit did not converge"
    if hasattr(result, "_fit") and any(finding.kind == "separation" for finding in immediate_findings(result._fit)):
        return "an estimate is not finite (separation)"
    limits = np.asarray(result.conf_int(alpha))
    table = pd.DataFrame(
        np.column_stack([result.params, limits, result.pvalues]), pd.Series(result.params).index, _FIELDS
    )
    return table.loc[table.index.intersection(names)]


def _replicates(
    generate: Callable[[np.random.Generator], Any],
    estimators: Mapping[str, Callable[[Any], Any]],
    names: list[str],
    alpha: float,
    draws: int,
    rng: np.random.Generator,
) -> list[dict[str, pd.DataFrame | str]]:
    def attempt(estimator: Callable[[Any], Any], data: Any) -> pd.DataFrame | str:
        try:
            return _extract(estimator(data), names, alpha)
        except (ValueError, ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
            return f"{type(error).__name__}: {error}"

    datasets = (generate(rng) for _ in range(draws))
    return [{name: attempt(estimator, data) for name, estimator in estimators.items()} for data in datasets]


def _mean(values: Array) -> tuple[float, float]:
    """The mean of the values that are there, and its Monte Carlo error."""
    values = values[~np.isnan(values)]
    return (values.mean(), values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else (np.nan, np.nan)


def _measures(rows: Array, truth: float, alpha: float) -> dict[str, float]:
    estimate, lower, upper, pvalue = rows.T
    covered = np.where(np.isnan(lower) & np.isnan(upper), np.nan, (lower <= truth) & (truth <= upper))
    rejected = np.where(np.isnan(pvalue), np.nan, pvalue < alpha)
    with np.errstate(all="ignore"):
        variance = np.array(_mean((estimate - _mean(estimate)[0]) ** 2)) * len(rows) / max(len(rows) - 1, 1)
        roots = [
            (np.sqrt(mean), error / (2 * np.sqrt(mean))) for mean, error in (variance, _mean((estimate - truth) ** 2))
        ]
        pairs = {
            "bias": _mean(estimate - truth),
            "sd": roots[0],
            "rmse": roots[1],
            "coverage": _mean(covered),
            "power": _mean(rejected),
        }
    return {name + suffix: value for name, pair in pairs.items() for suffix, value in zip(("", "_mcse"), pair)}


def settings_grid(settings: Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]] | None) -> list[dict[str, Any]]:
    if not isinstance(settings, Mapping):
        return [dict(setting) for setting in settings or [{}]]
    choices = [[values] if np.isscalar(values) else values for values in settings.values()]
    return [dict(zip(settings, chosen)) for chosen in itertools.product(*choices)]


def run_study(
    scenarios: Sequence[tuple[dict[str, Any], Callable[[np.random.Generator], Any], Mapping[str, float]]],
    estimators: Mapping[str, Callable[[Any], Any]],
    nrep: int,
    seed: Any,
    alpha: float,
    n_jobs: Any,
) -> pd.DataFrame:
    """A scenario is a setting, its data generator and its true values."""
    count("nrep", nrep, 2)
    rng = np.random.default_rng(seed)
    rows = []
    for setting, generate, truth in scenarios:
        task = partial(_replicates, generate, estimators, list(truth), significance(alpha))
        replicates = run_replicates(task, nrep, 20, rng, n_jobs)
        reported = set()
        for estimator in estimators:
            outcomes = [replicate[estimator] for replicate in replicates]
            tables = [outcome for outcome in outcomes if not isinstance(outcome, str)]
            if not tables:
                warn(f"Every fit of {estimator!r} failed at {setting}; the first: {outcomes[0]}", ConvergenceWarning)
            for name, value in truth.items():
                results = [table.loc[name].to_numpy(float) for table in tables if name in table.index]
                found = np.array(results).reshape(-1, len(_FIELDS))
                if len(found) or not tables:
                    reported.add(name)
                    row = {"estimator": estimator, "parameter": name, "truth": value, **_measures(found, value, alpha)}
                    row |= {"fits": int(np.sum(~np.isnan(found[:, 0]))), "failed": nrep - len(tables)}
                    rows.append({f"setting_{key}" if key in row else key: item for key, item in setting.items()} | row)
        if absent := truth.keys() - reported:
            raise ValueError(f"No estimator reports {listing(absent)}, which truth names.")
    return pd.DataFrame(rows)
