"""The title and notes that say what marginal effects are."""

import numpy as np

from mixedglm.formula.columns import as_pandas
from mixedglm.inference.prediction.margins import METHODS, Margins

_WHERE = {
    "overall": "Averaged over the {rows}.",
    "all": "In each of the {rows}.",
    "mean": "At the means of the {rows}, with factors at their shares.",
    "median": "At the medians of the {rows}, with factors at their commonest levels.",
    "zero": "With covariates at zero and factors at their reference levels.",
}


def margins_title(margins: Margins) -> str:
    return f"marginal effects on {margins.fit.request.response_name}: {METHODS[margins.options.method]}"


def margins_notes(margins: Margins) -> list[str]:
    fit, options, by = margins.fit, margins.options, " and ".join(map(str, margins.groups.columns))
    rows = f"{len(margins.weights):,} rows" + f", within each {by}" * (bool(by) and options.at != "all")
    notes = [_WHERE[options.at].format(rows=rows)]
    if np.ptp(margins.weights):
        notes.append("Rows count by their trials and weights.")
    stated = [
        f"{name} = {np.asarray(as_pandas(own))[0]}" if len(own) == 1 else f"{name} as given"
        for name, own in margins.stated.items()
    ]
    notes += [f"With {', '.join(stated)}."] * bool(stated)
    notes += ["Random effects are integrated out."] * bool(fit.spec.random)
    notes += ["The mean includes the zero part."] * ("zi" in fit.spec.parts)
    if margins.discrete:
        notes.append(f"Discrete changes: {'; '.join(f'{name} {how}' for name, how in margins.discrete.items())}.")
    if margins.left_out:
        notes.append(f"Factors have no relative change, so these are left out: {', '.join(margins.left_out)}.")
    if np.isnan(margins.values).any():
        notes.append("A blank row cannot be estimated from this design.")
    robust = f", from the {fit.settings.cov_type} covariance" * (fit.settings.cov_type != "nonrobust")
    return [*notes, f"Standard errors by the delta method in all parameters{robust}."]
