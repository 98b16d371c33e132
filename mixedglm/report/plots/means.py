"""The plot of marginal means."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from mixedglm._plotting import LEGEND_BESIDE, axes_for, finish, told_apart
from mixedglm.inference.hypotheses.contrasts import cell_names
from mixedglm.inference.prediction.emmeans import Means
from mixedglm.inference.prediction.grid import OUTCOME
from mixedglm.report.plots.marks import label_levels
from mixedglm.report.plots.stacked import plot_stacked

_LEGEND_ROWS = 15


def plot_means(means: Means, table: pd.DataFrame, title: str, ax: Any) -> Any:
    if means.question.which == "prob":
        cells = means.labels.drop(columns=OUTCOME).iloc[: len(means.grid.labels)]
        probabilities = table.iloc[:, means.labels.shape[1]].to_numpy().reshape(-1, len(cells))
        return plot_stacked(
            means.fit.request, probabilities, cell_names(cells), (" ".join(cells), "Marginal probabilities"), ax
        )
    families, numbers = means.families(), table.iloc[:, means.labels.shape[1] :]
    labels = [", ".join(f"{name} = {means.labels[name].iloc[rows[0]]}" for name in means.by) for rows in families]
    labels = told_apart(labels, 22, 4 if len(families) < 6 else 2)
    columns = 1 + (len(families) - 1) // _LEGEND_ROWS
    height = sum(0.24 + 0.14 * label.count("\n") for label in labels[:_LEGEND_ROWS])
    ax = axes_for(ax, (6.4 + 1.8 * columns * bool(means.by), max(4.2, 1.2 + height)))
    # Nested levels differ between the families, so each has its place by name.
    places, names = pd.factorize(np.array(cell_names(means.labels[means.specs]), object))
    for at, rows in enumerate(families):
        own, x = numbers.iloc[rows], places[rows] + 0.4 * ((at + 0.5) / len(families) - 0.5)
        errors = np.abs(own[["lower", "upper"]].to_numpy().T - own["estimate"].to_numpy())
        # There are ten colours.
        ax.errorbar(x, own["estimate"], errors, fmt="osD^v"[at // 10 % 5], capsize=3, label=labels[at] or None)
    label_levels(ax, list(names))
    heading = f"Marginal means with {100 * (1 - means.question.alpha):g}% limits"
    figure = finish(ax, textwrap.fill(" ".join(means.specs), 60), textwrap.fill(title, 45), heading)
    if means.by:
        ax.legend(ncols=columns, **LEGEND_BESIDE)
    return figure
