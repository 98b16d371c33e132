"""The summary of fits to multiply imputed data."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mixedglm._checks import listing
from mixedglm.inference.diagnostics.diagnosis import findings
from mixedglm.inference.pooling.imputations import Imputations
from mixedglm.report.tables.render import Number, TextTable, fixed, number, probability
from mixedglm.report.tables.summary import Summary, method_name, model_name

_FORMATS: dict[str, Callable[[float], Number]] = {
    "df": lambda value: fixed(value, 1) if not value >= 1e5 else Number(">99999"),
    "statistic": partial(fixed, digits=2),
    "pvalue": probability,
    "fmi": partial(fixed, digits=3),
}


def _facts(imputations: Imputations) -> TextTable:
    fits, request = imputations.fits, imputations.fits[0].request
    rows = [
        ["Response:", request.response_name, "Imputations:", Number(len(fits))],
        ["Method:", method_name(fits[0]), "Observations:", Number(fits[0].nobs)],
        ["Family:", f"{request.family} ({request.link})", "Converged:", Number(sum(fit.converged for fit in fits))],
    ]
    if fits[0].settings.cov_type != "nonrobust":
        rows.append(["Covariance:", fits[0].settings.cov_type, "", ""])
    return TextTable([], rows, left=(0, 2))


def _notes(imputations: Imputations) -> list[str]:
    notes = ["FMI is the fraction of missing information."]
    if constraints := imputations.fits[0].settings.constraints:
        notes.append(f"Held fixed: {constraints.describe(imputations.names)}.")
    if (averaged := imputations.averaged & ~imputations.fits[0].is_given).any():
        names = listing(np.array(imputations.names)[averaged])
        notes.append(f"A fit is singular or on a boundary, so these are plain averages, with no interval: {names}.")
    found: dict[str, list[int]] = {}
    for at, fit in enumerate(imputations.fits):
        for finding in findings(fit):
            found.setdefault(finding.message, []).append(at)
    for message, fits in found.items():
        where = "every fit" if len(fits) == len(imputations.fits) else f"fit{'s' * (len(fits) > 1)} {listing(fits)}"
        notes.append(f"In {where}: {message}")
    return notes


def pooled_summary(imputations: Imputations, alpha: float, remarks: list[str]) -> Summary:
    lower, upper = imputations.limits(alpha).T
    table, is_coefficient = imputations.table.assign(lower=lower, upper=upper), imputations.is_coefficient
    ends = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]", "fmi": "FMI"}
    tests = {"estimate": "Coef.", "se": "Std.Err.", "df": "df", "statistic": "t", "pvalue": "P>|t|"}
    sections = [_facts(imputations)]
    for heading, rows, shown in (
        ("Fixed effects", table[is_coefficient], tests | ends),
        ("Variance parameters", table[~is_coefficient], {"estimate": "Estimate", "se": "Std.Err."} | ends),
    ):
        cells = [[label, *(_FORMATS.get(name, number)(row[name]) for name in shown)] for label, row in rows.iterrows()]
        if cells:
            sections.append(TextTable([heading, *shown.values()], cells))
    title = f"{model_name(imputations.fits[0])}, pooled over imputations"
    return Summary(title, sections, _notes(imputations) + remarks)
