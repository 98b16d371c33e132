"""Marginal means and their contrasts as tables that say what their numbers are."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._checks import listing
from mixedglm.families.categorical import scores_of
from mixedglm.fitting.fit import Fit
from mixedglm.inference.hypotheses import ddf
from mixedglm.inference.prediction.comparisons import Hypothesis
from mixedglm.inference.prediction.emmeans import Means
from mixedglm.inference.prediction.fitted import has_own_mean, is_truncated
from mixedglm.inference.prediction.response_scale import Scale
from mixedglm.report.tables.render import Document, TextTable, fixed, number, probability

_ADJUSTMENTS = {
    "tukey": "Tukey's method",
    "dunnett": "Dunnett's method",
    "mvt": "multivariate t",
    "holm": "Holm's method, with Bonferroni's limits",
    "bonferroni": "Bonferroni's method",
}
_FORMATS: dict[str, Callable[[Any], str]] = {
    **dict.fromkeys(("estimate", "expected", "se", "lower", "upper"), number),
    "df": lambda value: fixed(value, 1),
    "statistic": lambda value: fixed(value, 3),
    "pvalue": probability,
}


def _label(value: Any) -> str:
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)


def document(table: pd.DataFrame, title: str, notes: list[str], most: int | None = None) -> Document:
    """With more than `most` rows, only the first and the last are shown."""
    if "estimable" in table and not table["estimable"].to_numpy().all():
        notes = [*notes, "A blank row cannot be estimated from this design."]
    table = table.drop(columns="estimable", errors="ignore")
    rules: tuple[int, ...] = ()
    if most and len(table) > most:
        notes = [*notes, f"{len(table) - 2 * (most // 2):,} rows at the line are not shown; summary() has all."]
        table, rules = pd.concat([table.head(most // 2), table.tail(most // 2)]), (most // 2,)
    header = list(map(str, table.columns))
    rows = [
        [_FORMATS[name](v) if name in _FORMATS and isinstance(v, Real) else _label(v) for name, v in zip(header, row)]
        for row in table.astype(object).to_numpy()
    ]
    left = tuple(at for at, name in enumerate(header) if name not in _FORMATS) or (0,)
    if left == (0,) and header[:1] == ["estimate"]:
        header, rows = ["", *header], [["overall", *row] for row in rows]
    return Document(title, [TextTable(header, rows, left, rules)], notes)


def shown(table: pd.DataFrame, title: str, notes: list[str]) -> Document:
    return document(table, title, notes, pd.get_option("display.max_rows"))


class ContrastTable(pd.DataFrame):
    """A DataFrame of tests that prints with its scale, its degrees of freedom and its adjustment.

    Whatever is computed from it is a plain DataFrame. `attrs` holds the "title" and the "notes".

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("distance ~ age + Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
    >>> fit.emmeans("Sex").pairs()["contrast"].tolist()
    ['Female - Male']
    """

    def summary(self) -> Document:
        """The whole table with its notes, to be written as text, HTML, LaTeX, CSV or Markdown.

        Returns
        -------
        Document
            It has `as_text`, `as_html`, `as_latex`, `as_csv` and `as_markdown`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age + Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.emmeans("Sex").pairs().summary().as_markdown().splitlines()[0]
        '**Differences between marginal means of distance**'
        """
        return document(*self._parts())

    def _parts(self) -> tuple[pd.DataFrame, str, list[str]]:
        table = pd.DataFrame(self)
        table = table if table.index.names == [None] else table.reset_index()
        return table, self.attrs.get("title", ""), list(self.attrs.get("notes", ()))

    def __repr__(self) -> str:
        return shown(*self._parts()).as_text() if self.size else super().__repr__()

    def _repr_html_(self) -> str:
        return shown(*self._parts()).as_html() if self.size else super()._repr_html_()


def contrast_table(table: pd.DataFrame, title: str, notes: list[str], **attrs: Any) -> ContrastTable:
    found = ContrastTable(table)
    found.attrs.update(attrs, title=title, notes=notes)
    return found


def measured(means: Means, as_fitted: bool = False) -> str:
    request = means.fit.request
    return request.response_name if as_fitted or request.categories else ", ".join(own.name for own in means.scales)


def subject(means: Means, as_fitted: bool = False) -> str:
    slope, name = means.question.slope, measured(means, as_fitted)
    return f"slopes of {name} in {slope}" if slope else f"marginal means of {name}"


def fitted_scale(means: Means) -> str:
    request = means.fit.request
    if request.categories:
        linear = "the latent scale, less the average threshold"
        if request.family == "multinomial":
            linear = f"the scale of logits against {request.categories[0]!r}"
        names = {
            "prob": "the scale of probabilities",
            "cumulative": "the scale of cumulative probabilities",
            "mean": "the scale of the mean score",
        }
        return names.get(means.question.which or "", linear)
    if request.link != "identity":
        return f"the {request.link} scale" + f" of {request.response_name}" * bool(request.responses[0].code)
    return f"the scale of {request.response_name}"


def scale_note(means: Means, is_back_transformed: bool) -> str:
    if is_back_transformed and not all(own.is_linear for own in means.scales):
        return f"On the response scale; limits and tests come from {fitted_scale(means)}."
    return f"On {fitted_scale(means)}."


def _model_notes(means: Means) -> list[str]:
    fit, which = means.fit, means.question.which
    notes = ["Random effects are zero."] * (bool(fit.spec.random) and fit.request.link != "identity")
    if fit.request.categories and which == "mean":
        scores = [int(own) if own.is_integer() else own for own in scores_of(fit.request.categories).tolist()]
        notes.append(f"The categories are scored {listing(scores, 12)}.")
    if "zi" in fit.spec.parts:
        notes.append(f"The zero part is {'included' if which == 'mean' else 'left out'}.")
    if is_truncated(fit):
        notes.append("Means allow for the truncation at zero." if which else "Means are those before truncation.")
    elif has_own_mean(fit) and not which and not fit.request.categories:
        notes.append(f"These are not the {fit.request.family} family's expected responses; which='mean' gives those.")
    return notes


def _offset_notes(means: Means) -> list[str]:
    """An offset or exposure that came as an argument is not in the grid, but every mean depends on it."""
    request, mean = means.fit.request, means.grid.mean_offset
    if means.question.offset is not None or means.question.slope is not None:
        return []
    if request.exposure and not request.offset:
        return [f"The exposure is at its geometric mean, {math.exp(mean):.6g}; offset=0 gives means per unit."]
    what = "The offset argument" + " plus the log of the exposure" * bool(request.exposure)
    return [f"{what} is at its mean, {mean:.6g}."] * bool(request.offset)


def grid_notes(means: Means) -> list[str]:
    """What was averaged over or held, what the means include, and the degrees of freedom."""
    grid, question, notes = means.grid, means.question, []
    if averaged := [name for name in grid.averaged if len(grid.values[name]) > 1]:
        how = " on the response scale" * (question.which is not None)
        notes.append(f"Averaged{how} over {', '.join(averaged)}, with {question.weights} weights.")
    held = {name: grid.readable(name, grid.values[name])[0] for name in grid.averaged if name not in averaged}
    held |= {} if question.offset is None else {"offset": question.offset}
    if held:
        notes.append(f"At {', '.join(f'{name} = {_label(value)}' for name, value in held.items())}.")
    cov_type = means.fit.settings.cov_type
    robust = [f"Standard errors: {cov_type}."] * (cov_type != "nonrobust")
    return [
        *notes,
        *_offset_notes(means),
        *_model_notes(means),
        *robust,
        f"Degrees of freedom: {_degrees_name(means.fit)}.",
    ]


def _degrees_name(fit: Fit) -> str:
    if ddf.method(fit) is None:
        return "infinite"
    is_plain = not (fit.spec.random or fit.request.residual_text or fit.settings.cov_type.startswith("CR"))
    return "residual" if is_plain else ddf.method_name(fit).replace("- 1", "less one")


def spacing_notes(means: Means, names: list[str]) -> list[str]:
    """Polynomial contrasts do not show the order of the levels."""
    return [
        f"Polynomials take {name} as equally spaced, in the order {listing(means.labels[name].unique(), 12)}."
        for name in names
        if means.labels[name].dtype.kind not in "fiumM"
    ]


def limits_note(alpha: float, alternative: str = "two-sided") -> str:
    level = f"{100 * (1 - alpha):g}%"
    if alternative == "equivalence":
        return f"Each limit is a one-sided {level} limit."
    return f"{level} limits." if alternative == "two-sided" else f"One-sided {level} limits."


def test_notes(means: Means, hypothesis: Hypothesis, scales: list[Scale], is_ratio: bool, adjust: str) -> list[str]:
    bounds = dict.fromkeys(" and ".join(map(_label, hypothesis.bounds(scale, is_ratio))) for scale in scales)
    claims = {"two-sided": "differs from", "larger": "is larger than", "smaller": "is smaller than"}
    claim = f"{claims.get(hypothesis.alternative, 'lies between')} {'; '.join(bounds)}"
    within = f", within each {' and '.join(means.by)}" * (bool(means.by) and adjust != "none")
    return [
        f"Alternative: the value {claim}.",
        limits_note(means.question.alpha, hypothesis.alternative),
        f"Adjustment for multiple tests: {_ADJUSTMENTS.get(adjust, 'none')}{within}.",
    ]
