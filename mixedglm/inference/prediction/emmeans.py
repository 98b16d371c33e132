"""Estimated marginal means, slopes, and contrasts between them."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.multitest import multipletests

from mixedglm import _limits
from mixedglm._checks import listing, one_of, significance
from mixedglm._plotting import axes_for, finish, plain
from mixedglm._types import Array
from mixedglm.families.links import LINKS
from mixedglm.fitting.fit import Fit
from mixedglm.formula.new_rows import is_estimable
from mixedglm.inference.hypotheses.ddf import mean_degrees
from mixedglm.inference.hypotheses.wald import contrast_table, critical, two_sided
from mixedglm.inference.prediction.grid import OUTCOME, Grid
from mixedglm.inference.prediction.response_scale import Scale, response_scales


def _names(given: Any) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


class MarginalMeans:
    """Marginal means or slopes.

    Attributes
    ----------
    table : DataFrame
        The variables' values, then estimate, se, df, lower, upper and estimable. What the design cannot estimate
        has NaN.

    Examples
    --------
    >>> import mixedglm as mg
    >>> data = mg.datasets.load("cbpp")
    >>> fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", data, "binomial").fit()
    >>> fit.emmeans("period", scale="response").table[["period", "estimate", "lower", "upper"]].round(2)
      period  estimate  lower  upper
    0     L1      0.20   0.14   0.28
    1     L2      0.08   0.05   0.14
    2     L3      0.07   0.04   0.13
    3     L4      0.05   0.02   0.11
    """

    def __init__(
        self,
        fit: Fit,
        specs: Any,
        by: Any,
        at: Mapping[str, Any] | None,
        slope: str | None,
        scale: str,
        weights: str,
        offset: float | None,
        alpha: float,
    ) -> None:
        one_of("scale", scale, ("link", "response"))
        one_of("weights", weights, ("equal", "proportional"))
        self._fit, self._specs, self._by, self._alpha = fit, _names(specs), _names(by), significance(alpha)
        if len({*self._specs, *self._by}) < len(self._specs) + len(self._by):
            raise ValueError(f"A variable is named twice in {listing(self._specs + self._by)}.")
        outcomes, plain = fit.request.outcomes, Scale(fit.request.response_name)
        self._scales = response_scales(fit) if scale == "response" else list(map(Scale, outcomes)) or [plain]
        if slope is not None and (not all(own.is_linear for own in self._scales) or offset is not None):
            raise ValueError("Slopes are on the link scale, and no offset affects them.")
        shown = [name for name in self._by + self._specs if not (outcomes and name == OUTCOME)]
        grid = Grid(fit, shown, at or {}, weights == "proportional")
        self._rows, self._labels = grid.contrasts() if slope is None else grid.slopes(slope), grid.labels
        self._by, self._specs = (
            list(dict.fromkeys(own for name in names for own in grid.standing_for.get(name, [name])))
            for names in (self._by, self._specs)
        )
        self._specs = [name for name in self._specs if name not in self._by]
        if outcomes:
            names = [own.name for own in self._scales]
            names = names if len(set(names)) == len(names) else list(outcomes)
            self._labels = pd.concat([grid.labels.assign(**{OUTCOME: name}) for name in names], ignore_index=True)
            self._by = self._by if OUTCOME in self._by + self._specs else [OUTCOME, *self._by]
        self._labels = self._labels[self._by + self._specs]
        stated = slope is not None or offset is not None
        self._offsets = np.full(len(self._rows), float(offset or 0)) if stated else grid.offsets()
        measured = fit.request.response_name if outcomes else self._scales[0].name
        self._title = f"slope of {slope}" if slope else measured
        self._title += f" ({fit.request.link} scale)" * (scale == "link" and fit.request.link != "identity")
        self._averaged = [name for name in grid.averaged if len(grid.values[name]) > 1]
        numbers, size = self._estimate(self._rows, self._offsets), len(grid.labels)
        blocks = [numbers.iloc[at * size : (at + 1) * size] for at in range(len(self._scales))]
        blocks = [self._finish(b, critical(alpha, b["df"].to_numpy()), own) for b, own in zip(blocks, self._scales)]
        self.table = pd.concat([self._labels, pd.concat(blocks)], axis=1)

    def _estimate(self, rows: Array, offset: Array) -> pd.DataFrame:
        basis = self._fit.spec.parts["mean"].basis
        weights = np.pad(rows[:, basis.independent], ((0, 0), (0, len(self._fit.values) - len(basis.independent))))
        estimate, error, _ = contrast_table(self._fit, weights)
        table = pd.DataFrame({"estimate": estimate + offset, "se": error, "df": mean_degrees(self._fit, weights)})
        estimable = is_estimable(basis, rows)
        table[~estimable] = np.nan
        return table.assign(estimable=estimable)

    @staticmethod
    def _finish(table: pd.DataFrame, multiplier: Array, scale: Scale) -> pd.DataFrame:
        estimate, error = table["estimate"].to_numpy(), table["se"].to_numpy()
        lower, upper = scale.limits(estimate + np.array([[-1], [1]]) * multiplier * error)
        (mean, rate), estimable = scale.mean(estimate), table["estimable"]
        table = table.drop(columns="estimable")
        return table.assign(estimate=mean, se=np.abs(rate) * error, lower=lower, upper=upper, estimable=estimable)

    def _families(self) -> list[Array]:
        if not self._by:
            return [np.arange(len(self._labels))]
        codes = self._labels.groupby(self._by, sort=False).ngroup().to_numpy()
        return [np.flatnonzero(codes == code) for code in range(codes.max() + 1)]

    def _cell_names(self, rows: Array) -> list[str]:
        return [" ".join(map(str, cell)) for cell in self._labels[self._specs].astype(object).to_numpy()[rows]]

    def _coefficients(self, method: Any, control: Any, names: list[str], joint: str) -> dict[str, Array]:
        unit = np.eye(len(names))
        if isinstance(method, str):
            one_of("method", method, ("pairwise", "control"))
            if len(names) < 2:
                raise ValueError("Contrasts need at least two means. For a covariate, give values with at=.")
            if control is not None and str(control) not in names:
                raise ValueError(f"control={control!r} is not among {listing(names)}.")
            base = 0 if control is None else names.index(str(control))
            _limits.check(
                "Means in pairwise contrasts", len(names) * (method == "pairwise"), 300, "Use by= or 'control'."
            )
            pairs = (
                combinations(range(len(names)), 2)
                if method == "pairwise"
                else ((i, base) for i in range(len(names)) if i != base)
            )
            return {f"{names[i]} {joint} {names[j]}": unit[i] - unit[j] for i, j in pairs}
        given = (
            method
            if isinstance(method, Mapping)
            else {f"c{at + 1}": row for at, row in enumerate(np.atleast_2d(method))}
        )
        for name, row in given.items():
            if np.shape(row) != (len(names),):
                raise ValueError(f"The contrast {name!r} needs {len(names)} weights, for {listing(names)}.")
        return {str(name): np.asarray(row, float) for name, row in given.items()}

    def contrast(self, method: Any = "pairwise", adjust: str | None = None, control: Any = None) -> pd.DataFrame:
        """Contrasts of the means, within each combination of `by`.

        Parameters
        ----------
        method : "pairwise", "control", dict or array
            A dict maps names to weights on the means; an array has a row of weights for each contrast.
        adjust : {"tukey", "holm", "bonferroni", "none"}, optional
            By default Tukey for pairs, Holm against a control, and none otherwise. Holm's limits are Bonferroni's.
        control : optional
            The level that the others are compared with; by default the first.

        Returns
        -------
        DataFrame
            On the response scale of a log or logit link the estimates are ratios or odds ratios; otherwise they
            are differences on the link scale. `attrs["scale"]` says which.

        Raises
        ------
        ValueError
            If there are fewer than two means, `control` is not among them, a contrast has another number of weights, or
            Tukey's adjustment is asked for other than pairs.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("yield ~ nitro + Variety + (1|Block/Variety)", mg.datasets.load("oats")).fit()
        >>> contrasts = fit.emmeans("Variety").contrast("control", control="Victory")
        >>> contrasts[["contrast", "estimate", "se", "df"]].round(1)
                        contrast  estimate   se    df
        0  Golden Rain - Victory       6.9  7.1  10.0
        1   Marvellous - Victory      12.2  7.1  10.0
        """
        kind = method if isinstance(method, str) else "custom"
        adjust = adjust or {"pairwise": "tukey", "control": "holm"}.get(kind, "none")
        one_of("adjust", adjust, ("holm", "bonferroni", "none", *["tukey"] * (kind == "pairwise")))
        if control is not None and kind != "control":
            raise ValueError("control applies to method='control' only.")
        kinds, tables = {own.ratio for own in self._scales}, []
        ratio = kinds.pop() if len(kinds) == 1 else None
        lines = [(own.rate, own.shift) if ratio else (1.0, 0.0) for own in self._scales]
        rate, shift = np.repeat(lines, len(self._rows) // len(lines), axis=0).T
        for rows in self._families():
            weights = self._coefficients(method, control, self._cell_names(rows), "/" if ratio else "-")
            matrix = np.array(list(weights.values())) * rate[rows]
            combined = matrix @ self._rows[rows]
            combined[np.abs(combined) < 1e-13 * (np.abs(matrix) @ np.abs(self._rows[rows]))] = 0
            table = self._estimate(combined, matrix @ (self._offsets + shift)[rows])
            statistic, degrees = (table["estimate"] / table["se"]).to_numpy(), table["df"].to_numpy()
            pvalue, multiplier = _adjusted(adjust, statistic, degrees, self._alpha)
            table = self._finish(
                table.assign(statistic=statistic, pvalue=pvalue),
                multiplier,
                Scale("", LINKS["log" if ratio else "identity"]),
            )
            labels = self._labels[self._by].iloc[[rows[0]] * len(table)].reset_index(drop=True)
            tables.append(pd.concat([labels, pd.Series(list(weights), name="contrast"), table], axis=1))
        result = pd.concat(tables, ignore_index=True)
        result.attrs.update(adjust=adjust, scale=ratio or "difference")
        return result

    def pairs(self, adjust: str = "tukey") -> pd.DataFrame:
        """All pairwise contrasts of the means.

        Parameters
        ----------
        adjust : {"tukey", "holm", "bonferroni", "none"}
            The adjustment of the p-values and limits for their number.

        Returns
        -------
        DataFrame
            A row for each pair, as from `contrast`.

        Raises
        ------
        ValueError
            If there are fewer than two means.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("distance ~ age*Sex + (1|Subject)", mg.datasets.load("orthodont")).fit()
        >>> pairs = fit.emmeans("Sex", by="age", at={"age": [8, 14]}).pairs()
        >>> pairs[["age", "contrast", "estimate", "se"]].round(2)
           age       contrast  estimate    se
        0    8  Female - Male     -1.41  0.84
        1   14  Female - Male     -3.24  0.84
        """
        return self.contrast("pairwise", adjust)

    def plot(self, ax: Any = None) -> Any:
        """Plot the means with their limits.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib Figure
            The figure that was drawn on.

        Raises
        ------
        ImportError
            If matplotlib is not installed.

        Examples
        --------
        >>> import mixedglm as mg
        >>> fit = mg.lmm("yield ~ nitro + Variety + (1|Block/Variety)", mg.datasets.load("oats")).fit()
        >>> figure = fit.emmeans("Variety").plot()
        """
        ax, families = axes_for(ax), self._families()
        names, numbers = self._cell_names(families[0]), self.table.iloc[:, self._labels.shape[1] :]
        for at, rows in enumerate(families):
            own, x = numbers.iloc[rows], np.arange(len(rows)) + 0.4 * ((at + 0.5) / len(families) - 0.5)
            label = ", ".join(f"{name} = {self._labels[name].iloc[rows[0]]}" for name in self._by)
            errors = np.abs(own[["lower", "upper"]].to_numpy().T - own["estimate"].to_numpy())
            ax.errorbar(x, own["estimate"], errors, fmt="o", capsize=3, label=plain(label) or None)
        step = 1 + len(names) // 25
        ax.set_xticks(
            np.arange(len(names))[::step], map(plain, names[::step]), rotation=45 * (len("".join(names)) > 60)
        )
        ax.set_xlim(-0.5, len(names) - 0.5)
        return finish(ax, " ".join(self._specs), self._title, f"Marginal means with {1 - self._alpha:.0%} limits")

    def __repr__(self) -> str:
        return f"{self._title}\n{self.table}" + f"\nAveraged over {', '.join(self._averaged)}" * bool(self._averaged)

    def _repr_html_(self) -> str:
        return str(self.table.to_html())


def _adjusted(adjust: str, statistic: Array, degrees: Array, alpha: float) -> tuple[Array, Array]:
    """The p-values and critical values of a family. Contrasts that cannot be estimated do not count."""
    pvalue, good = two_sided(statistic, degrees), np.isfinite(statistic) & ~np.isnan(degrees)
    size = int(good.sum())
    if adjust == "none" or size <= 1:
        return pvalue, critical(alpha, degrees)
    if adjust != "tukey":
        pvalue[good] = multipletests(pvalue[good], method=adjust)[1]
        return pvalue, critical(alpha / size, degrees)
    means, multiplier = (1 + np.sqrt(1 + 8 * size)) / 2, np.full(len(pvalue), np.nan)
    # The range's tail is integrated numerically, so far out Bonferroni's bound is the sharper.
    tail = stats.studentized_range.sf(np.sqrt(2) * np.abs(statistic[good]), means, degrees[good])
    pvalue[good] = np.clip(tail, pvalue[good], size * pvalue[good])
    distinct, place = np.unique(np.round(degrees[good], 2), return_inverse=True)
    multiplier[good] = stats.studentized_range.ppf(1 - alpha, means, distinct)[place] / np.sqrt(2)
    return pvalue, multiplier
