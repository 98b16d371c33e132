"""Correlation structures and variance models of residuals."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from generator import parameters
from generator.parameters import between, correlations, symmetric


# Each takes the times and the pairs of rows i, j that share a group. It gives a block, and those pairs' correlations.
def residual_cs(times, i, j):
    lowest = -1 / max(np.bincount(i).max() - 1, 1)
    return between(["rho"], lowest, 1, (0.7 * lowest, 0.7)), lambda rho: rho ** (i != j)


def residual_ar1(times, i, j):
    lags = np.abs(times[i] - times[j]).astype(int)
    return between(["rho"], -1, 1, (-0.5, 0.8)), lambda rho: (rho ** np.arange(lags.max() + 1))[:, lags]


def residual_car1(times, i, j):
    lags = np.abs(times[i] - times[j])
    gap, plain = np.quantile(lags[lags > 0], 0.25), between(["rho"], 0, 1, (0.1, 0.8))
    block = plain._replace(
        values=lambda free: plain.values(free) ** (1 / gap),
        free=lambda rho: plain.free(rho**gap),
        draw=lambda rng: plain.draw(rng) ** (1 / gap),
    )
    return block, lambda rho: rho**lags


def residual_us(times, i, j):
    labels, codes = np.unique(times, return_inverse=True)
    block = correlations([f"rho({a},{b})" for a, b in combinations(labels, 2)], len(labels))
    return block, lambda values: symmetric(values, len(labels))[:, codes[i], codes[j]]


class Residual(NamedTuple):
    correlation: Callable
    time: str  # The column before the bar.
    variance_by_time: bool = False


RESIDUALS = {
    "cs": Residual(residual_cs, "1"),
    "ar1": Residual(residual_ar1, "time"),
    "car1": Residual(residual_car1, "when"),
    "us": Residual(residual_us, "visit", variance_by_time=True),
}


class Residuals:
    def __init__(self, design):
        case, row, several = design.case, design.row, len(design.case.units) > 1
        self.groups, times, by, self.correlation = np.arange(len(row)), None, [], None
        entry = RESIDUALS["us"] if several else RESIDUALS.get(case.correlation)
        if several:
            self.groups, times = row, np.array(list(case.units))[design.outcome]
        elif entry:
            self.groups, times = design.column("g"), design.column(entry.time) if entry.time in case.data else None
        self.i, self.j = np.nonzero(self.groups[:, None] == self.groups)
        if entry:
            block, self.correlation = entry.correlation(times, self.i, self.j)
            self.rho = design.add(block)
            by = [times] * entry.variance_by_time
        by += [design.column(case.variance_by)] if case.variance_by else []
        labels, self.codes = np.unique(by[0] if by else np.zeros(len(row)), return_inverse=True)
        typical = (design.unit * np.sqrt(design.weights.mean()))[np.unique(self.codes, return_index=True)[1]]
        names = [f"sigma({label})" for label in labels] if by else ["sigma"]
        # Without noise of their own, only saturated terms leave data that have a density.
        vanishes = case.layout in ("before and after", "ar1 by row") and case.method != "pql" and not entry
        self.sigma = design.add(parameters.deviations(names, 0.8 * typical, 0.2 * (vanishes and not by)))
        labels, self.ratio_codes = np.unique(by[1] if len(by) > 1 else np.zeros(len(row)), return_inverse=True)
        self.ratios = design.add(parameters.deviations([f"sigma_ratio({label})" for label in labels[1:]], 1.0, 0))

    def covariance(self, theta, weights):
        """At the pairs of rows `i`, `j`."""
        ratios = np.column_stack([np.ones(len(theta)), theta[:, self.ratios]])
        sd = theta[:, self.sigma][:, self.codes] * ratios[:, self.ratio_codes] / np.sqrt(weights)
        return sd[:, self.i] * sd[:, self.j] * (self.correlation(theta[:, self.rho]) if self.correlation else 1)
