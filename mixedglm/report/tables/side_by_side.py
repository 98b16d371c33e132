"""Several fits in one table."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixedglm.fitting.fit import Fit
from mixedglm.inference.covariance.estimates import standard_errors
from mixedglm.inference.diagnostics.diagnosis import immediate_findings
from mixedglm.inference.hypotheses.lrtest import criteria
from mixedglm.report.tables.render import Document, Number, TextTable, fixed, number
from mixedglm.report.tables.summary import method_name
from mixedglm.report.tables.tidy import coefficient_tests


class ModelTable(Document):
    """Fits side by side, from `mixedglm.model_table`.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> "Levels of Subject" in str(mg.model_table(fit))
    True
    """

    def to_frame(self) -> pd.DataFrame:
        """The cells, as text.

        Returns
        -------
        DataFrame
            A column for each fit.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> mg.model_table(fit, digits=2).to_frame().head(4)
                  model 1
        Intercept  251.41
                   (9.75)
        Days        10.47
                   (0.80)
        """
        section = self.sections[0]
        return pd.DataFrame([row[1:] for row in section.rows], [row[0] for row in section.rows], section.header[1:])


@dataclass
class _Column:
    """`coefficients` maps a name to its estimate, error and p-value."""

    coefficients: dict[str, Any]
    variances: dict[str, float]
    levels: dict[str, int]
    facts: dict[str, str]


def _facts(nobs: float, method: str, llf: float, aic: float, bic: float) -> dict[str, str]:
    return {
        "Observations": fixed(nobs, 0),
        "Method": method,
        "Log-likelihood": fixed(llf, 2),
        "AIC": fixed(aic, 2),
        "BIC": fixed(bic, 2),
    }


def _of_fit(fit: Fit) -> _Column:
    size = sum(parameter.is_coefficient for parameter in fit.parameters)
    return _Column(
        dict(zip(fit.names, zip(fit.values, standard_errors(fit, size), coefficient_tests(fit)[2]))),
        dict(zip(fit.names[size:], fit.values[size:])),
        {name: grouping.size for name, grouping in fit.spec.groupings.items()},
        _facts(fit.nobs, method_name(fit), fit.llf, *criteria(fit)),
    )


def _of_statsmodels(result: Any) -> _Column:
    """Any statsmodels result."""
    if not all(hasattr(result, name) for name in ("params", "bse", "pvalues", "nobs")):
        raise ValueError(f"model_table takes fitted results, not {type(result).__name__}.")
    names = getattr(result.model.data, "param_names", None) or result.model.exog_names
    rows = list(zip(names, zip(*(np.asarray(values) for values in (result.params, result.bse, result.pvalues)))))
    size = len(getattr(result, "fe_params", rows))
    variances = {name: row[0] * result.scale for name, row in rows[size:]}
    levels = {"Group": result.model.n_groups} if hasattr(result.model, "n_groups") else {}
    bic = "bic_llf" if hasattr(result, "bic_llf") else "bic"
    likelihood = [getattr(result, name, np.nan) for name in ("llf", "aic", bic)]
    return _Column(dict(rows[:size]), variances, levels, _facts(result.nobs, type(result.model).__name__, *likelihood))


def side_by_side(models: Sequence[Any], names: Sequence[str], digits: int, stars: bool, title: str) -> ModelTable:
    columns = [_of_fit(model) if isinstance(model, Fit) else _of_statsmodels(model) for model in models]
    rows: list[list[str]] = []
    for name in dict.fromkeys(name for column in columns for name in column.coefficients):
        cells = [column.coefficients.get(name, (np.nan,) * 3) for column in columns]
        estimates, errors = [name], [""]
        for estimate, error, pvalue in cells:
            marks = "*" * sum(pvalue < level for level in (0.05, 0.01, 0.001)) if stars else ""
            estimates.append(Number(number(estimate, digits) + marks))
            errors.append(Number("" if np.isnan(error) else f"({number(error, digits)})"))
        rows += [estimates, errors]
    rules = [len(rows)]
    for name in dict.fromkeys(name for column in columns for name in column.variances):
        rows.append([name, *(number(column.variances.get(name, np.nan), digits) for column in columns)])
    rules.append(len(rows))
    for name in dict.fromkeys(name for column in columns for name in column.levels):
        rows.append([f"Levels of {name}", *(Number(column.levels.get(name, "")) for column in columns)])
    rows += [[name, *(column.facts[name] for column in columns)] for name in columns[0].facts]
    notes = ["Standard errors in parentheses."]
    if stars:
        notes[0] += " * p < 0.05, ** p < 0.01, *** p < 0.001."
    for name, model in zip(names, models):
        if isinstance(model, Fit):
            notes += [f"{name}: {message}" for kind, message in immediate_findings(model) if kind != "few levels"]
    return ModelTable(title, [TextTable(["", *names], rows, rules=tuple(rules))], notes)
