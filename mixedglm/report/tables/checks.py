"""Checks of residuals as tables that say what their numbers are."""

import pandas as pd

from mixedglm.fitting.fit import Fit
from mixedglm.inference.diagnostics.patterns import Pattern
from mixedglm.inference.diagnostics.residual_tests import MOST_ROWS, Outcome
from mixedglm.report.tables.means import contrast_table, shown
from mixedglm.report.tables.render import Document

_ESTIMATES = {
    "uniformity": "Kolmogorov's distance from the uniform distribution",
    "dispersion": "the variance over that which the model allows",
    "zeros": "their number",
    "curvature": "the residuals' correlation with the squared linear predictor",
    "spread": "the correlation of the residuals' size with the linear predictor",
}


def tests_table(fit: Fit, tests: dict[str, Outcome]) -> pd.DataFrame:
    table = pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="test"), dtype=float)
    notes = [f"{name}: {_ESTIMATES[name]}." for name in tests]
    if fit.nobs > MOST_ROWS:
        notes.append(f"From a random sample of {MOST_ROWS:,} rows.")
    return contrast_table(table, f"Tests of the residuals of {fit.request.response_name}", notes)


def pattern_document(pattern: Pattern) -> Document:
    table = pattern.table
    outside = (~table["estimate"].between(table["lower"], table["upper"])).sum()
    notes = [f"Outside the limits: {outside:,} of {len(table):,}.", "A right model leaves up to 1 in 20 outside."]
    return shown(table, pattern.title, notes)
