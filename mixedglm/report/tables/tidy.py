"""A fit's parameters as one table."""

from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import one_of
from mixedglm._types import Array
from mixedglm.fitting.fit import Fit
from mixedglm.inference.covariance.estimates import standard_errors
from mixedglm.inference.hypotheses.ddf import contrast_degrees
from mixedglm.inference.hypotheses.wald import two_sided, wald_intervals
from mixedglm.inference.prediction.effects import term_roots
from mixedglm.inference.profile.profiles import Profile
from mixedglm.inference.resampling.bootstrap import bootstrap

_EFFECTS = {
    "mean": "fixed",
    "zi": "zi",
    "disp": "disp",
    "nominal": "threshold",
    "sigma": "residual",
    "rho": "residual",
    "variance function": "residual",
}


def coefficient_tests(fit: Fit) -> tuple[Array, Array, Array]:
    """The statistic, degrees of freedom and p-value of every parameter; NaN for those that are no coefficient."""
    size = sum(parameter.is_coefficient for parameter in fit.parameters)
    tests = np.full((3, len(fit.values)), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        tests[0, :size] = np.where(fit.is_given[:size], np.nan, fit.values[:size] / standard_errors(fit, size))
    tests[1, :size] = contrast_degrees(fit, np.eye(size, len(fit.values)))
    return tests[0], tests[1], two_sided(tests[0], tests[1])


def intervals(fit: Fit, alpha: float, which: list[int], method: str, **options: Any) -> pd.DataFrame:
    """The header of the columns says how the limits were found, and `attrs` has the details."""
    one_of("method", method, ("wald", "profile", "boot"))
    allowed = {"nrep", "kind", "seed", "n_jobs"} if method == "boot" else set()
    if unknown := options.keys() - allowed:
        raise ValueError(f"{unknown.pop()} is not an argument of method={method!r}.")
    names = [fit.names[at] for at in which]
    if method == "wald":
        return pd.DataFrame(wald_intervals(fit, alpha, which), names)
    if method == "boot":
        defaults: dict[str, Any] = {"nrep": 1000, "kind": "parametric", "seed": None, "n_jobs": None}
        replicates = bootstrap(fit, statistic=None, progress=True, **defaults | options)
        table = replicates.conf_int(alpha).iloc[which].rename_axis(columns=f"{replicates.kind} bootstrap")
        table.attrs["failed"] = replicates.failed
        return table
    free = [not fit.is_given[at] for at in which]
    profiles = [Profile(fit, at) for at, is_free in zip(which, free) if is_free]
    limits = np.column_stack([fit.values[which], fit.values[which]])
    limits[free] = np.reshape([profile.conf_int(alpha) for profile in profiles], (-1, 2))
    table = pd.DataFrame(limits, names, [0, 1])
    used = {profile.criterion for profile in profiles}
    table.columns.name = f"profile ({'fixed: ML, others: REML' if len(used) > 1 else ''.join(used)})"
    table.attrs.update(criterion={p.name: p.criterion for p in profiles}, status={p.name: p.status for p in profiles})
    return table


def tidy(fit: Fit, alpha: float, exponentiate: bool, method: str, **options: Any) -> pd.DataFrame:
    if exponentiate and fit.request.link not in ("log", "logit", "cloglog", "loglog"):
        raise ValueError(f"exponentiate gives ratios under a log, logit or cloglog link, not under {fit.request.link}.")
    limits = intervals(fit, alpha, list(range(len(fit.values))), method, **options)
    statistic, degrees, pvalue = coefficient_tests(fit)
    effects = _EFFECTS | dict.fromkeys(fit.kind.effects.parameter_kinds, "random")
    table = pd.DataFrame(
        {
            "term": fit.names,
            "effect": [effects.get(parameter.kind, "family") for parameter in fit.parameters],
            "estimate": fit.values,
            "se": standard_errors(fit),
            "statistic": statistic,
            "df": degrees,
            "pvalue": pvalue,
            "lower": limits[0].to_numpy(),
            "upper": limits[1].to_numpy(),
        }
    )
    if exponentiate:
        rows = np.array([parameter.is_coefficient for parameter in fit.parameters])
        with np.errstate(over="ignore"):
            table.loc[rows, ["estimate", "lower", "upper"]] = np.exp(table.loc[rows, ["estimate", "lower", "upper"]])
        table.loc[rows, "se"] *= table.loc[rows, "estimate"]
    table.attrs["limits"] = limits.columns.name or "Wald"
    return table


def varcorr(fit: Fit) -> pd.DataFrame:
    rows: list[list[Any]] = []
    for term, root in zip(fit.spec.random, term_roots(fit)):
        names = term.effects.names
        covariance = root @ root.T
        sd = np.sqrt(covariance.diagonal())
        rows += [[term.group, name, None, value**2, value] for name, value in zip(names, sd)]
        if "diag" in term.bar.structure:
            continue
        for i, j in zip(*np.triu_indices(len(names), 1)):
            correlation = np.clip(covariance[i, j] / (sd[i] * sd[j]), -1, 1) if sd[i] * sd[j] else np.nan
            rows.append([term.group, names[i], names[j], covariance[i, j], correlation])
    values = dict(zip(fit.names, fit.values))
    sigmas = {}
    for parameter in fit.parameters:
        stem, _, rest = parameter.name.partition("(")
        if stem == "sigma" and parameter.kind == "sigma":
            sigmas[rest.removesuffix(")") or None] = values[parameter.name]
    rows += [["Residual", name, None, value**2, value] for name, value in sigmas.items()]
    for first in sigmas:
        for second in sigmas:
            rho = values.get(f"rho({first},{second})")
            if rho is not None:
                rows.append(["Residual", first, second, rho * sigmas[first] * sigmas[second], rho])
    return pd.DataFrame(rows, columns=["factor", "term", "term2", "variance", "sdcor"])
