"""The plot of marginal means."""

from typing import Any

import numpy as np
import pandas as pd

from mixedglm._plotting import axes_for, finish, plain
from mixedglm.inference.hypotheses.contrasts import cell_names
from mixedglm.inference.prediction.emmeans import Means


def plot_means(means: Means, table: pd.DataFrame, title: str, ax: Any) -> Any:
    ax, families, numbers = axes_for(ax), means.families(), table.iloc[:, means.labels.shape[1] :]
    # Nested levels differ between the families, so each has its place by name.
    places, names = pd.factorize(np.array(cell_names(means.labels[means.specs]), object))
    for at, rows in enumerate(families):
        own, x = numbers.iloc[rows], places[rows] + 0.4 * ((at + 0.5) / len(families) - 0.5)
        label = ", ".join(f"{name} = {means.labels[name].iloc[rows[0]]}" for name in means.by)
        errors = np.abs(own[["lower", "upper"]].to_numpy().T - own["estimate"].to_numpy())
        ax.errorbar(x, own["estimate"], errors, fmt="o", capsize=3, label=plain(label) or None)
    step = 1 + len(names) // 25
    ax.set_xticks(np.arange(len(names))[::step], map(plain, names[::step]), rotation=45 * (len("".join(names)) > 60))
    ax.set_xlim(-0.5, len(names) - 0.5)
    return finish(ax, " ".join(means.specs), title, f"Marginal means with {1 - means.question.alpha:.0%} limits")
