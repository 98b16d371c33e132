"""Correlation structures and variance models of residuals."""

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from statsmodels.tsa.arima_process import arma_acf

from generator import parameters
from generator.parameters import Block, autocorrelations, between, correlations, joined, positive, real, symmetric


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


def residual_toep(times, i, j):
    lags, places = np.unique(np.abs(times[i] - times[j]), return_inverse=True)
    names = [f"rho(lag {lag})" for lag in lags[1:]]
    block = autocorrelations(names) if np.all(np.diff(lags) == lags[1]) else between(names, -1, 1, (0, 0.3))
    return block, lambda values: np.column_stack([np.ones(len(values)), values])[:, places]


def residual_ad(times, i, j):
    labels, codes = np.unique(times, return_inverse=True)
    low, high, steps = np.minimum(codes[i], codes[j]), np.maximum(codes[i], codes[j]), np.arange(len(labels) - 1)
    is_between = (low[:, None] <= steps) & (steps < high[:, None])
    block = between([f"rho({a},{b})" for a, b in pairwise(labels)], -1, 1, (-0.3, 0.8))
    return block, lambda values: np.where(is_between, values[:, None], 1).prod(2)


def residual_arma(times, i, j, p=0, q=0):
    """An autoregression's coefficients solve the Yule-Walker equations, and so with the other sign do an MA's."""
    lags = np.abs(times[i] - times[j]).astype(int)
    names = [f"{name}({lag + 1})" for name, order in (("phi", p), ("theta", q)) for lag in range(order)]
    plain = autocorrelations(names)

    def coefficients(free):
        rows = plain.values(np.arcsin(0.9999 * np.sin(free)))
        return np.array([np.linalg.solve(toeplitz(np.append(1, r[:-1])), r) if len(r) else r for r in rows])

    def angles(weights):
        return plain.free(arma_acf(np.append(1, -weights), [1], len(weights) + 1)[1:]) if len(weights) else weights

    def values(free):
        return np.hstack([coefficients(free[:, :p]), -coefficients(free[:, p:])])

    def correlations(rows):
        return np.array([arma_acf(np.append(1, -v[:p]), np.append(1, v[p:]), lags.max() + 1)[lags] for v in rows])

    def draw(rng):
        return values(rng.uniform(-0.6, 0.8, (1, p + q)))[0]

    return Block(names, values, lambda v: np.append(angles(v[:p]), angles(-v[p:])), draw), correlations


def spatial(curve):
    def correlation(times, i, j, nugget=False):
        distances = np.linalg.norm((times[i] - times[j]).reshape(len(i), -1).astype(float), axis=1)
        nearest = pd.Series(distances[distances > 0]).groupby(i[distances > 0]).min().median()
        blocks = [positive("range", nearest * (3 if curve is spherical else 1))]
        blocks += [between(["nugget"], 0, 1, (0.1, 0.6))] * nugget

        def correlations(values):
            return np.where(i == j, 1, curve(distances / values[:, :1]) * (1 - values[:, 1:].sum(1, keepdims=True)))

        return joined(blocks), correlations

    return correlation


def spherical(u):
    return np.where(u < 1, 1 - 1.5 * u + 0.5 * u**3, 0)


def by_visit(correlation):
    """With labels one step apart."""
    return lambda times, i, j: correlation(np.unique(times, return_inverse=True)[1], i, j)


class Residual(NamedTuple):
    correlation: Callable
    time: str  # The column before the bar.
    variance_by_time: bool = False
    options: tuple = ({},)


NUGGETS = ({}, {"nugget": True})
ORDERS = ({"p": 1, "q": 1}, {"p": 1, "q": 1}, {"p": 2}, {"q": 1}, {"q": 2}, {"p": 2, "q": 1})
RESIDUALS = {
    "cs": Residual(residual_cs, "1"),
    "ar1": Residual(residual_ar1, "time"),
    "car1": Residual(residual_car1, "when"),
    "us": Residual(residual_us, "visit", variance_by_time=True),
    "csh": Residual(residual_cs, "visit", variance_by_time=True),
    "ar1h": Residual(by_visit(residual_ar1), "visit", variance_by_time=True),
    "toep": Residual(residual_toep, "time"),
    "toeph": Residual(by_visit(residual_toep), "visit", variance_by_time=True),
    "ad": Residual(residual_ad, "visit"),
    "adh": Residual(residual_ad, "visit", variance_by_time=True),
    "arma": Residual(residual_arma, "time", options=ORDERS),
    "exp": Residual(spatial(lambda u: np.exp(-u)), "when", options=NUGGETS),
    "gau": Residual(spatial(lambda u: np.exp(-(u**2))), "when", options=NUGGETS),
    "spher": Residual(spatial(spherical), "when", options=NUGGETS),
}
# From the parameters, as (points, 1) columns, and the covariate to the factor on the standard deviation.
VARIANCE_FUNCTIONS = {
    "power": lambda v, power: np.abs(v) ** power,
    "exp": lambda v, rate: np.exp(rate * v),
    "constpower": lambda v, const, power: const + np.abs(v) ** power,
}


def residual_text(case):
    pieces = []
    if case.correlation:
        place = "east, north" if case.is_field else RESIDUALS[case.correlation].time
        keywords = [f"{name}={value}" for name, value in case.correlation_options.items()] + ["by=arm"] * case.by_arm
        pieces.append(f"{case.correlation}({', '.join([place + '|g' * (case.is_field != 'whole'), *keywords])})")
    pieces += [f"diag({case.variance_by})"] if case.variance_by else []
    if case.variance_function:
        name, covariate, by = case.variance_function
        pieces.append(f"{name}({covariate}{', by=arm' * by})")
    return pieces


def in_arm(name, arm):
    """rho is rho(arm), and rho(a,b) is rho(arm:a,arm:b)."""
    stem, _, rest = name.partition("(")
    return f"{stem}({','.join(f'{arm}:{part}' for part in rest.split(','))}" if rest else f"{stem}({arm})"


class Residuals:
    def __init__(self, design):
        case, row, several = design.case, design.row, len(design.case.units) > 1
        self.design, self.groups, by, self.correlations = design, np.arange(len(row)), [], []
        entry = RESIDUALS.get(case.correlation)
        if entry or several:
            self.groups = design.column("g") * (case.is_field != "whole") if entry else row
        self.i, self.j = np.nonzero(self.groups[:, None] == self.groups)
        if several:
            by.append(np.array(list(case.units))[design.outcome])
            self._add(*residual_us(by[0], self.i, self.j), slice(None), slice(None))
        if entry:
            by += self._add_correlation(entry)
        by += [design.column(case.variance_by)] if case.variance_by else []
        labels, self.codes = np.unique(by[0] if by else np.zeros(len(row)), return_inverse=True)
        typical = (design.unit * np.sqrt(design.weights.mean()))[np.unique(self.codes, return_index=True)[1]]
        names = [f"sigma({label})" for label in labels] if by else ["sigma"]
        # Without noise of their own, only saturated terms leave data that have a density.
        vanishes = case.layout in ("before and after", "ar1 by row") and case.method != "pql"
        vanishes &= not (entry or several or by or case.variance_function)
        self.sigma = design.add(parameters.deviations(names, 0.8 * typical, 0.2 * vanishes))
        self.ratios = []
        for column in by[1:]:
            labels, codes = np.unique(column, return_inverse=True)
            block = parameters.deviations([f"sigma_ratio({label})" for label in labels[1:]], 1.0, 0)
            self.ratios.append((design.add(block), codes))
        self.functions, self.covariate = [], None
        if case.variance_function:
            self._add_function(*case.variance_function)

    def _add(self, block, correlation, pairs, places):
        """`correlation` gives values of which `places` picks those of the `pairs`."""
        self.correlations.append((self.design.add(block), correlation, pairs, places))

    def _add_correlation(self, entry):
        """Among the rows of the table, in each arm. Gives the labels of its variances."""
        design, case, data = self.design, self.design.case, self.design.case.data
        times = data[["east", "north"] if case.is_field else entry.time].to_numpy() if entry.time in data else None
        first, second = design.row[self.i], design.row[self.j]
        arms = data["arm"].to_numpy() if case.by_arm else np.zeros(len(data))
        for arm in np.unique(arms):
            pairs = arms[first] == arm
            (i, j), places = np.unique([first[pairs], second[pairs]], axis=1, return_inverse=True)
            block, correlation = entry.correlation(times, i, j, **case.correlation_options)
            names = [in_arm(name, arm) for name in block.names] if case.by_arm else block.names
            self._add(block._replace(names=names), correlation, pairs, places.ravel())
        factors = [design.column("arm")] * case.by_arm + [design.column("visit")] * entry.variance_by_time
        return [np.array([":".join(labels) for labels in zip(*factors)])] if factors else []

    def _add_function(self, name, covariate, by):
        """The fitted mean is a stand-in, until a simulation or a fit sets it."""
        design, arms = self.design, self.design.column("arm") if by else np.zeros(len(self.groups))
        self.function = VARIANCE_FUNCTIONS[name]
        self.covariate = design.column("dose") * (design.unit if covariate == "fitted" else 1)
        unit = design.unit[0] if covariate == "fitted" and name == "exp" else 1
        for arm in np.unique(arms):
            blocks = [positive(f"const({covariate})", 1.0)] * (name == "constpower")
            blocks.append(
                real(f"{name.removeprefix('const')}({covariate})", 1 / unit, (-0.1, 0.3) if name == "exp" else (0.2, 1))
            )
            block = joined(blocks)
            block = block._replace(names=[in_arm(own, arm) for own in block.names]) if by else block
            self.functions.append((design.add(block), arms == arm))

    def factors(self, theta, covariate):
        factors = np.ones(np.broadcast_shapes((len(theta), len(self.codes)), np.shape(covariate)))
        for place, rows in self.functions:
            factors[:, rows] = self.function(covariate[..., rows], *theta[:, place].T[:, :, None])
        return factors

    def covariance(self, theta, weights):
        """At the pairs of rows `i`, `j`."""
        sd = theta[:, self.sigma][:, self.codes] * self.factors(theta, self.covariate) / np.sqrt(weights)
        for place, codes in self.ratios:
            sd = sd * np.column_stack([np.ones(len(theta)), theta[:, place]])[:, codes]
        covariance = sd[:, self.i] * sd[:, self.j]
        for place, correlation, pairs, places in self.correlations:
            covariance[:, pairs] *= correlation(theta[:, place])[:, places]
        return covariance
