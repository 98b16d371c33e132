"""The summary of one fit."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from mixedglm._checks import flag
from mixedglm.families import QUASI
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.priors import describe_priors
from mixedglm.formula.columns import label_text
from mixedglm.inference.covariance.estimates import kenward_roger_doubt
from mixedglm.inference.diagnostics.diagnosis import findings
from mixedglm.inference.hypotheses import ddf
from mixedglm.inference.hypotheses.lrtest import criteria
from mixedglm.inference.prediction.fitted import deviance, scale
from mixedglm.report.tables.render import Document, Number, TextTable, fixed, number, probability
from mixedglm.report.tables.tidy import tidy


class Summary(Document, summary.Summary):
    """A statsmodels summary, whose `tables` are SimpleTables, that also writes Markdown.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> len(fit.summary().tables)
    3
    """

    def __init__(self, title: str, sections: list[TextTable], notes: list[str]) -> None:
        summary.Summary.__init__(self)
        Document.__init__(self, title, sections, notes)
        self.tables = [SimpleTable(section.rows, section.header or None) for section in sections]
        self.extra_txt = "\n".join(notes) or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines to the notes under the tables.

        Parameters
        ----------
        etext : list of str
            The lines.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
        >>> summary = fit.summary()
        >>> summary.add_extra_txt(["Reaction times are in ms."])
        >>> summary.as_text().splitlines()[-1]
        'Reaction times are in ms.'
        """
        self.notes += etext
        self.extra_txt = "\n".join(self.notes)


class Summary2(Document, summary2.Summary):
    """A statsmodels summary, whose `tables` are DataFrames, that also writes CSV and Markdown.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("Reaction ~ Days + (1|Subject)", mg.datasets.load("sleepstudy")).fit()
    >>> fit.summary2().tables[2]["Estimate"].round(1)
    sd(Intercept|Subject)    37.1
    sigma                    31.0
    Name: Estimate, dtype: float64
    """

    def __init__(self, title: str, sections: list[TextTable], notes: list[str], frames: list[pd.DataFrame]) -> None:
        summary2.Summary.__init__(self)
        Document.__init__(self, title, sections, notes)
        self.tables, self.extra_txt = [pd.DataFrame(sections[0].rows), *frames], self.notes


def method_name(fit: Fit) -> str:
    settings = fit.settings
    if fit.is_quasi:
        return "PQL" if fit.spec.random else "quasi-likelihood"
    how = {"laplace": ", Laplace", "agq": f", {settings.nagq}-node quadrature"}.get(settings.approx, "")
    criterion = "REML" if settings.reml else "ML"
    return criterion + how if fit.spec.random or settings.reml else criterion


def model_name(fit: Fit) -> str:
    title = fit.kind.title.format(mixed="mixed " if fit.spec.random else "")
    return (f"multivariate {title}" if fit.request.outcomes else title).capitalize()


def _facts(fit: Fit, response: str) -> TextTable:
    request = fit.request
    aic, bic = criteria(fit)
    left = [("Response:", response), ("Method:", method_name(fit))]
    if not fit.kind.has_gaussian_errors:
        left.append(("Family:", f"{request.family} ({request.link})"))
    if request.family == "multinomial":
        left.append(("Baseline:", label_text(request.categories[0])))
    if request.residual_text:
        left.append(("Residuals:", request.residual_text))
    left.append(("Observations:", Number(fit.nobs)))
    groupings = ({fit.spec.blocks.name: fit.spec.blocks} if fit.spec.blocks else {}) | fit.spec.groupings
    left += [(f"Levels of {name}:", Number(grouping.size)) for name, grouping in groupings.items()]
    right = []
    if not fit.is_quasi:
        right += [("Log-likelihood:", fixed(fit.llf, 3)), ("AIC:", fixed(aic, 3)), ("BIC:", fixed(bic, 3))]
    if not fit.kind.has_gaussian_errors and not fit.spec.random:
        right += [("Deviance:", fixed(deviance(fit), 3)), ("Residual df:", Number(fit.df_resid))]
    if fit.is_quasi:
        right.append(("Scale:", number(scale(fit))))
    rest = [("Converged:", "yes" if fit.converged else "NO")]
    if fit.is_iterative:
        rest.append(("Solver:", "iterative"))
    if ddf.method(fit):
        rest.append(("Df:", ddf.method_name(fit)))
    if fit.settings.cov_type != "nonrobust":
        rest.append(("Covariance:", fit.settings.cov_type))
    return TextTable([], [[*a, *b] for a, b in zip_longest(left, [*right, *rest], fillvalue=("", ""))], left=(0, 2))


def _notes(fit: Fit, limits: str) -> list[str]:
    notes = []
    for why, count in fit.design.table.dropped.items():
        notes.append(f"Dropped {count:,} {'rows' if count > 1 else 'row'} with {why}.")
    notes += fit.spec.notes + [finding.message for finding in findings(fit)]
    for name in filter(fit.request.cov.get, fit.spec.groupings):
        own = fit.request.cov[name]
        notes.append(
            f"The levels of {name} are related by a {own._kind}, with a mean diagonal of {own._levels.typical:.4g}."
        )
    if fit.settings.has_prior:
        priors = describe_priors(fit.settings, fit.names[: fit.fixed])
        notes.append(f"The estimates are the posterior mode under {priors}. The log-likelihood is that at them.")
    if constraints := fit.settings.constraints:
        notes.append(f"Held fixed: {constraints.describe(fit.names)}.")
    if fit.is_quasi:
        notes.append(f"A {fit.request.family if fit.request.family in QUASI else 'PQL'} fit has no likelihood.")
    elif fit.is_iterative:
        notes.append(
            f"The iterative solver used {fit.settings.probes} probes. The Monte Carlo error of the log-likelihood is "
            f"{fit.monte_carlo_error.llf:.2g}."
        )
    if fit.settings.ddf == "kenward-roger-sas" and (doubt := kenward_roger_doubt(fit)):
        notes.append(doubt)
    if fit.request.variance_follows_mean:
        notes.append(
            "The variances are held at the fitted means, so the likelihood and the errors take those as known."
        )
    if limits != "Wald":
        notes.append(f"Limits: {limits}.")
    return notes


def _derived(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """R reports the reciprocal of alpha."""
    is_frailty = fit.kind.effects.name == "gamma"
    if not (is_frailty or "nbinom2" in fit.request.family) or "disp" in fit.spec.parts:
        return table
    word = "shape" if is_frailty else "theta"
    alpha = table.iloc[-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        estimate, lower, upper = 1 / alpha[["estimate", "upper", "lower"]].to_numpy(float)
        row = pd.DataFrame(
            {"estimate": estimate, "se": alpha["se"] * estimate**2, "lower": lower, "upper": upper},
            [f"{word} = 1/alpha"],
        )
    return pd.concat([table, row])


def build_summary(
    fit: Fit,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    method: str,
    exponentiate: bool = False,
    **options: Any,
) -> tuple[str, list[TextTable], list[str], list[pd.DataFrame]]:
    table = tidy(fit, alpha, flag("exponentiate", exponentiate), method, **options)
    if xname is not None:
        if len(xname) not in (fit.fixed, len(table)):
            raise ValueError(
                f"xname needs {fit.fixed} names for the fixed effects, or {len(table)} for all parameters."
            )
        table["term"] = [*map(str, xname), *fit.names[len(xname) :]]
    notes = _notes(fit, table.attrs["limits"])
    if exponentiate:
        notes.append("Coefficients and their limits are exponentiated; the tests are on the link scale.")
    table = table.set_index("term").rename_axis(None)
    coefficient = np.array([parameter.is_coefficient for parameter in fit.parameters])
    letter = "t" if ddf.method(fit) else "z"
    ends = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    columns = {"estimate": "Coef.", "se": "Std.Err.", "df": "df", "statistic": letter, "pvalue": f"P>|{letter}|"}
    columns["estimate"] = "exp(Coef.)" if exponentiate else "Coef."
    columns |= {"lower": ends[0], "upper": ends[1]}
    if letter == "z":
        del columns["df"]
    others = {"estimate": "Estimate", "se": "Std.Err.", "lower": ends[0], "upper": ends[1]}
    formats: dict[str, Any] = {
        "df": lambda value: fixed(value, 1),
        "statistic": lambda value: fixed(value, 2),
        "pvalue": probability,
    }
    sections = [_facts(fit, yname or fit.request.response_name)]
    frames = []
    for heading, rows, shown in (
        ("Fixed effects", table[coefficient], columns),
        ("Variance parameters", _derived(fit, table[~coefficient]), others),
    ):
        if len(rows):
            texts = [map(formats.get(name, number), rows[name].to_numpy()) for name in shown]
            cells = [list(row) for row in zip(rows.index, *texts)]
            kinds = rows["effect"].tolist() if shown is columns else []
            rules = tuple(at for at in range(1, len(kinds)) if kinds[at] != kinds[at - 1])
            sections.append(TextTable([heading, *shown.values()], cells, rules=rules))
            frames.append(rows[list(shown)].rename(columns=shown))
    return title or model_name(fit), sections, notes, frames
