"""What `emmeans` returns."""

from typing import Any

from mixedglm.inference.prediction import comparisons
from mixedglm.inference.prediction.comparisons import Comparison, Hypothesis
from mixedglm.inference.prediction.emmeans import Means
from mixedglm.report.plots.means import plot_means
from mixedglm.report.tables import means as report
from mixedglm.report.tables.means import ContrastTable
from mixedglm.report.tables.render import Document


class MarginalMeans:
    """Marginal means or slopes. They print with their scale, what was averaged over, and the degrees of freedom.

    Attributes
    ----------
    table : DataFrame
        The variables' values, then estimate, se, df, lower, upper and estimable. What the design cannot estimate
        has NaN.

    Examples
    --------
    >>> import mixedglm as mg
    >>> fit = mg.lmm("distance ~ age + Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
    >>> fit.emmeans("Sex").table["estimate"].round(2).tolist()
    [22.65, 24.97]
    """

    def __init__(self, means: Means) -> None:
        self._means, self.table = means, means.table()

    def _heading(self) -> tuple[str, list[str]]:
        means, title = self._means, report.subject(self._means)
        notes = [report.scale_note(means, True), *report.grid_notes(means)]
        return title[0].upper() + title[1:], [*notes, f"{report.limits_note(means.question.alpha)[:-1]}, not adjusted."]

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
        >>> fit.emmeans("Sex").summary().notes[:3]
        ['On the scale of distance.', 'At age = 11.', 'Degrees of freedom: Satterthwaite.']
        """
        return report.document(self.table, *self._heading())

    def test(
        self,
        null: float | None = None,
        alternative: str = "two-sided",
        *,
        margin: float | None = None,
        adjust: str = "none",
    ) -> ContrastTable:
        """Test each mean or slope against one value.

        Parameters
        ----------
        null : float, optional
            On the scale of `table`. By default the value at which the linear predictor is zero.
        alternative : {"two-sided", "larger", "smaller", "equivalence"}
            What is to be shown of each mean, beside `null`.
        margin : float, optional
            For equivalence: how far a mean may be from `null`.
        adjust : {"none", "mvt", "holm", "bonferroni"}
            For the tests within each combination of `by`.

        Returns
        -------
        ContrastTable
            A DataFrame like `table`, with statistic, pvalue and the limits that agree with the test.

        Raises
        ------
        ValueError
            If `null` is not a value that a mean can have, or `adjust` does not suit `alternative`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age*Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.emmeans("Sex", slope="age").test(0.5, "larger")["pvalue"].round(3).tolist()
        [0.586, 0.0]
        """
        means, hypothesis = self._means, Hypothesis(alternative, null, margin)
        adjust = hypothesis.adjustment(adjust, "means")
        table, notes = comparisons.mean_tests(means, hypothesis, adjust), self._heading()[1][:-1]
        notes += report.test_notes(means, hypothesis, means.scales, False, adjust)
        return report.contrast_table(table, f"Tests of {report.subject(means)}", notes, adjust=adjust)

    def contrast(
        self,
        method: Any = "pairwise",
        adjust: str | None = None,
        control: Any = None,
        *,
        reverse: bool = False,
        interaction: bool = False,
        alternative: str = "two-sided",
        null: float | None = None,
        margin: float | None = None,
    ) -> ContrastTable:
        """Contrasts of the means, within each combination of `by`.

        Parameters
        ----------
        method : {"pairwise", "control", "consecutive", "poly"}, dict or array
            A dict maps names to weights on the means; an array has a row of weights for each contrast. Weights in
            a dict, Series or DataFrame whose labels name the means are matched by label. Polynomials
            use the spacing of numeric levels, and take other levels as equally spaced.
        adjust : {"tukey", "dunnett", "mvt", "holm", "bonferroni", "none"}, optional
            By default Tukey for pairs, Holm against a control, the multivariate t for consecutive levels and
            one-sided pairs, and none otherwise. Tests of equivalence take only the last three, and Holm in place of
            the others. Holm's limits are Bonferroni's.
        control : optional
            The level that the others are compared with; by default the first. With `interaction`, a dict by variable.
        reverse : bool
            Take each difference the other way round.
        interaction : bool
            Multiply one contrast for each variable of the means. `method` may then be a list with one for each.
        alternative : {"two-sided", "larger", "smaller", "equivalence"}
            What is to be shown of each contrast, beside `null`. Equivalence is two one-sided tests.
        null : float, optional
            On the scale of the estimates: by default 0 for a difference and 1 for a ratio.
        margin : float, optional
            For equivalence: how far a difference may be from `null`, or by what factor a ratio.

        Returns
        -------
        ContrastTable
            A DataFrame. On the response scale of a logarithm or a logit the estimates are ratios or odds ratios;
            otherwise they are differences on the fitted scale. `attrs["scale"]` says which.

        Raises
        ------
        ValueError
            If there are too few means, the weights do not match them, or an argument does not suit `method`.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ C(age) + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.emmeans("age").contrast("control", "dunnett")["pvalue"].round(2).tolist()
        [0.04, 0.0, 0.0]
        >>> fit.emmeans("age").contrast("poly")["contrast"].tolist()
        ['linear', 'quadratic', 'cubic']
        """
        means, comparison = self._means, Comparison(method, control, reverse, interaction)
        hypothesis, ratio = Hypothesis(alternative, null, margin), comparisons.ratio_of(means)
        adjust = hypothesis.adjustment(adjust, comparison.kind)
        table = comparisons.contrast_tests(means, comparison, hypothesis, adjust)
        is_pair = comparison.kind in ("pairwise", "control", "consecutive")
        what = "Contrasts of" if not is_pair else f"{ratio.capitalize()}s of" if ratio else "Differences between"
        what = f"Contrasts, as {ratio}s, of" if ratio and not is_pair else what
        notes = [report.scale_note(means, bool(ratio)), *report.grid_notes(means)]
        notes += report.spacing_notes(means, comparison.polynomial_in(means.specs))
        notes += report.test_notes(means, hypothesis, [comparisons.contrast_scale(means)], bool(ratio), adjust)
        title = f"{what} {report.subject(means, not ratio)}"
        return report.contrast_table(table, title, notes, adjust=adjust, scale=ratio or "difference")

    def pairs(self, adjust: str = "tukey", *, reverse: bool = False) -> ContrastTable:
        """All pairwise contrasts, with two-sided tests. `contrast` has the other tests.

        Parameters
        ----------
        adjust : {"tukey", "mvt", "holm", "bonferroni", "none"}
            For the tests within each combination of `by`.
        reverse : bool
            Take the earlier level from the later.

        Returns
        -------
        ContrastTable
            A DataFrame, as from `contrast`.

        Raises
        ------
        ValueError
            If there are fewer than two means, or more than 300.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age + Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.emmeans("Sex").pairs(reverse=True)[["contrast", "estimate"]].round(2).to_numpy().tolist()
        [['Male - Female', 2.32]]
        """
        return self.contrast("pairwise", adjust, reverse=reverse)

    def effect_size(
        self,
        method: Any = "pairwise",
        sigma: str | float = "total",
        sigma_df: float | None = None,
        *,
        control: Any = None,
        reverse: bool = False,
        interaction: bool = False,
    ) -> ContrastTable:
        """Contrasts on the fitted scale, divided by a standard deviation, as in Cohen's d.

        Parameters
        ----------
        method : str, dict or array
            As for `contrast`.
        sigma : {"total", "residual"} or float
            The standard deviation of an observation in a linear model, with or without its random effects, averaged
            as a variance over the fitted rows. Other models need a number.
        sigma_df : float, optional
            The degrees of freedom of `sigma`, whose uncertainty widens the limits. By default Satterthwaite's for the
            model's own, and a number is taken as known.
        control, reverse, interaction : optional
            As for `contrast`.

        Returns
        -------
        ContrastTable
            A DataFrame with estimate, se, df, lower, upper and estimable. The limits are not adjusted.

        Raises
        ------
        ValueError
            If `sigma` is a name but the model is not linear or lacks its rows.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age + Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.emmeans("Sex").effect_size(reverse=True)["estimate"].round(2).tolist()
        [1.01]
        """
        means, comparison = self._means, Comparison(method, control, reverse, interaction)
        table, used = comparisons.effect_sizes(means, comparison, sigma, sigma_df)
        kind = f"the {sigma}" if isinstance(sigma, str) else "a"
        sizes = "; ".join(f"{sd:.6g}, on {degrees:.4g} degrees of freedom" for sd, degrees in used.values())
        notes = [report.scale_note(means, False), f"Divided by {kind} standard deviation of {sizes}."]
        notes += report.spacing_notes(means, comparison.polynomial_in(means.specs))
        notes += [*report.grid_notes(means), self._heading()[1][-1]]
        title = f"Standardised contrasts of {report.subject(means, True)}"
        return report.contrast_table(table, title, notes, adjust="none", scale="standardised difference")

    def plot(self, ax: Any = None) -> Any:
        """Plot the means with their limits.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        Figure
            The figure that holds the axes.

        Raises
        ------
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ C(age)*Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> fit.emmeans("age", by="Sex").plot().axes[0].get_ylabel()
        'distance'
        """
        question, link = self._means.question, self._means.fit.request.link
        label = f"slope of {question.slope}" if question.slope else report.measured(self._means)
        label += f" ({link} scale)" * (question.scale == "link" and link != "identity")
        return plot_means(self._means, self.table, label, ax)

    def __repr__(self) -> str:
        return report.shown(self.table, *self._heading()).as_text()

    def _repr_html_(self) -> str:
        return report.shown(self.table, *self._heading()).as_html()
