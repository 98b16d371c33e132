"""Random terms as dense matrices."""

import re

import numpy as np
from formulaic import model_matrix

from generator import parameters
from generator.structures import STRUCTURES, Effects, loadings

# The levels of the columns that serve as `by=`.
ARMS = {"arm": ("drug", "placebo"), "f": ("a", "b", "c")}


def matrix_of(terms, data):
    if terms == "1":
        return ["Intercept"], np.ones((len(data), 1))
    frame = model_matrix(terms, data, context={})
    return list(frame.columns), frame.to_numpy(float)


def bars(texts):
    """The structure, effects and grouping of each random term, with nesting and arms written out.

    A grouping may be followed by a rank and an arm, as in "g, d=1, arm=drug".
    """
    for text in texts:
        if found := re.fullmatch(r"(\w*)\((.*?)(\|\|?)(.*)\)", text):
            structure, effects, bar, groups = found.groups()
            groups, _, by = groups.partition(", by=")
            groups, comma, rank = groups.partition(", ")
            for depth in range(groups.count("/") + 1):
                group = ":".join(groups.split("/")[: depth + 1]) + comma + rank
                for arm in [f", {by}={level}" for level in ARMS[by]] if by else [""]:
                    yield structure or {"|": "us", "||": "diag"}[bar], effects, group + arm


def root(matrices):
    """The symmetric root, which singular matrices have too."""
    sizes, axes = np.linalg.eigh(matrices)
    return (axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]) @ np.swapaxes(axes, -1, -2)


class Term:
    def __init__(self, design, structure, effects, group, in_zero_part):
        structure, data, self.in_zero_part = STRUCTURES[structure], design.case.data, in_zero_part
        title, prefix = effects.removeprefix("0 + ").replace(" ", ""), "zi_" * in_zero_part
        group, *keywords = group.split(", ")
        arms = dict(keyword.split("=") for keyword in keywords)
        rank = int(arms.pop("d", 2))
        if structure.over_time:
            steps = np.unique(data[title])
            names, z = ["*"] * len(steps), (data[title].to_numpy()[:, None] == steps) * 1.0
        else:
            names, z = matrix_of(effects, data)
            steps = np.arange(len(names))
        names, self.z = design.stack([prefix + name for name in names], z)
        self.codes = data.groupby(group.split(":")).ngroup().to_numpy()[design.row]
        self.levels = np.eye(self.codes.max() + 1)[self.codes]
        scaled = self.z if in_zero_part else self.z / design.unit[:, None]
        self.typical = np.sqrt((scaled != 0).sum(0) / (scaled**2).sum(0))
        for column, level in arms.items():
            self.z, group = self.z * (design.column(column) == level)[:, None], f"{group}, {column}={level}"
        effects = Effects(names, title, group, abs(steps - steps[:, None]))
        shown = [title] if structure.one_variance else names
        sd = parameters.deviations([f"sd({name}|{group})" for name in shown], self.typical[: len(shown)], 0.12)
        sd, self.of_loadings = loadings(effects, self.typical, rank) if structure.has_loadings else (sd, None)
        block, self.correlation = structure.correlation(effects)
        self.sd, self.cor = design.add(sd), design.add(block)

    def covariance(self, theta):
        sd = theta[:, self.sd]
        if self.of_loadings:
            return self.of_loadings(sd)
        return sd[:, :, None] * sd[:, None] * self.correlation(theta[:, self.cor])

    def loadings(self, theta):
        """Each row's loadings on its own level's standard normal effects."""
        return (self.z * self.typical) @ root(self.covariance(theta) / np.outer(self.typical, self.typical))
