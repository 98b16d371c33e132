"""Simulation studies: bias, coverage and power of any estimators."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixedglm._checks import count, listing, significance
from mixedglm._types import Array
from mixedglm._warnings import ConvergenceWarning, warn
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.likelihood import Sensitivity
from mixedglm.fitting.many import Extra, Fits, estimate_many
from mixedglm.inference.covariance.estimates import DeltaCovariance
from mixedglm.inference.diagnostics.diagnosis import immediate_findings
from mixedglm.inference.hypotheses.stacked import extras_for, is_stackable
from mixedglm.inference.hypotheses.wald import contrast_table, two_sided, wald_intervals
from mixedglm.inference.resampling.replicates import run_chunks, seeded_streams

_FIELDS = ["estimate", "lower", "upper", "pvalue"]
# The `_FIELDS` of each parameter, or why the fit counts as failed.
Outcome: TypeAlias = dict[str, Array] | str


@dataclass
class FitWith:
    """An estimator that fits a model with these options."""

    options: Mapping[str, Any]

    def __call__(self, model: Any) -> Any:
        return model.fit(**self.options)


def _batched(first: Fit, models: Sequence[Any], names: list[str], alpha: float) -> dict[int, Outcome]:
    """The outcomes of those models that a batch settles, under the settings of the fit `first`."""
    if not models or not is_stackable(first.settings) or first.likelihood.batcher() is None:
        return {}
    extras: list[Extra] = [*extras_for(first.settings), "errors"]
    responses = np.array([model._design.y for model in models])
    fits = estimate_many(first.design, first.settings, responses, extras, singly=False)
    which = [at for at, name in enumerate(first.names) if name in names]
    outcomes: dict[int, Outcome] = {}
    coefficients = [at for at in which if first.parameters[at].is_coefficient]
    for at in np.flatnonzero(fits.converged).tolist():
        fit = _with_errors(fits, at)
        estimates, errors, degrees = contrast_table(fit, np.eye(len(fit.values))[coefficients])
        pvalues = np.append(two_sided(estimates / errors, degrees), [np.nan] * (len(which) - len(coefficients)))
        table = np.column_stack([fit.values[which], wald_intervals(fit, alpha, which), pvalues])
        outcomes[at] = dict(zip([first.names[own] for own in which], table))
    return outcomes


def _with_errors(fits: Fits, at: int) -> Fit:
    """One of the fits, with enough for the limits of each parameter. Its variance parameters lack their covariances."""
    assert fits.covariance is not None and fits.errors is not None
    fit, rest = fits.fit(at), np.nan_to_num(fits.errors[at, len(fits.basis) :])
    fit.memo["coefficient_covariance"] = DeltaCovariance(fits.basis, fits.covariance[at])
    basis, covariance = block_diag(fits.basis, np.diag(rest)), block_diag(fits.covariance[at], np.eye(len(rest)))
    fit.memo["parameter_covariance"] = DeltaCovariance(basis, covariance)
    if parts := fits.sensitivity:
        own = parts.covariance[at], parts.derivatives[at], parts.theta_covariance[at]
        fit.memo["satterthwaite_parts"] = Sensitivity(*own)
    return fit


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
    share_design: bool,
    draws: int,
    rng: np.random.Generator,
) -> list[dict[str, Outcome]]:
    def attempt(estimator: Callable[[Any], Any], data: Any) -> tuple[Any, Outcome]:
        try:
            table = _extract(result := estimator(data), names, alpha)
        except (ValueError, ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
            return None, f"{type(error).__name__}: {error}"
        return result, table if isinstance(table, str) else dict(zip(table.index, table.to_numpy(float)))

    datasets: Iterable[Any] = (generate(rng) for _ in range(draws))
    known: dict[str, dict[int, Outcome]] = {name: {} for name in estimators}
    for name, estimator in estimators.items():
        if share_design and isinstance(estimator, FitWith) and estimator.options.get("start_params") is None:
            datasets = list(datasets)
            result, known[name][0] = attempt(estimator, datasets[0])
            if result is not None:
                batched = _batched(result._fit, datasets[1:], names, alpha)
                known[name] |= {at + 1: outcome for at, outcome in batched.items()}
    return [
        {name: known[name][at] if at in known[name] else attempt(own, data)[1] for name, own in estimators.items()}
        for at, data in enumerate(datasets)
    ]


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
    share_design: bool,
) -> pd.DataFrame:
    """A scenario is a setting, its data generator and its true values.

    With `share_design`, the data sets are models that differ only in their responses.
    """
    count("nrep", nrep, 2)
    rng = np.random.default_rng(seed)
    rows = []
    for setting, generate, truth in scenarios:
        task = partial(_replicates, generate, estimators, list(truth), significance(alpha), share_design)
        chunks = [partial(task, *stream) for stream in seeded_streams(nrep, 20, rng)]
        replicates = run_chunks(chunks, nrep, n_jobs, progress=True)
        reported = set()
        for estimator in estimators:
            outcomes = [replicate[estimator] for replicate in replicates]
            tables = [outcome for outcome in outcomes if not isinstance(outcome, str)]
            if not tables:
                warn(f"Every fit of {estimator!r} failed at {setting}; the first: {outcomes[0]}", ConvergenceWarning)
            for name, value in truth.items():
                results = [table[name] for table in tables if name in table]
                found = np.array(results).reshape(-1, len(_FIELDS))
                if len(found) or not tables:
                    reported.add(name)
                    row = {"estimator": estimator, "parameter": name, "truth": value, **_measures(found, value, alpha)}
                    row |= {"fits": int(np.sum(~np.isnan(found[:, 0]))), "failed": nrep - len(tables)}
                    rows.append({f"setting_{key}" if key in row else key: item for key, item in setting.items()} | row)
        if absent := truth.keys() - reported:
            raise ValueError(f"No estimator reports {listing(absent)}, which truth names.")
    return pd.DataFrame(rows)
