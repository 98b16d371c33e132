"""ARMA(p, q) residuals: e[t] = Σ phi(i) e[t - i] + a[t] + Σ theta(j) a[t - j], with independent a."""

import copy
from collections.abc import Mapping
from math import comb
from typing import ClassVar

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._types import Array
from mixedglm.covariance.residual.base import FEW_ROWS, Blocks, Correlation, Whitening, neighbours
from mixedglm.covariance.residual.dense import Dense
from mixedglm.covariance.residual.partials import bounded, from_partials, partials_of_coefficients, unbounded
from mixedglm.covariance.residual.state_space import Series, StateSpaceWhitening, powers

# Up to this length, a series is quicker to factorise than to filter.
_SHORT = 48


class Arma(Dense):
    """The coordinates give partial autocorrelations, which keep the process stationary and invertible.

    Once `separated` they give the coefficients, each within its own range.
    """

    time = "integer"
    spans_all_rows = needs_whole_steps = True
    keywords: ClassVar[Mapping[str, int]] = {"p": 0, "q": 0}

    def __init__(self, blocks: Blocks, p: int = 0, q: int = 0) -> None:
        super().__init__(blocks)
        self.p, self.q, self.is_partial = p, q, True
        self.parameters = [
            Parameter(f"{name}({lag})", "rho", -float(comb(order, lag)), float(comb(order, lag)))
            for name, order in (("phi", p), ("theta", q))
            for lag in range(1, order + 1)
        ]
        self.limits = np.array([parameter.upper for parameter in self.parameters])
        self.series = Series(blocks) if np.bincount(blocks.codes).max() > _SHORT else None

    def report(self, x: Array) -> Array:
        if not self.is_partial:
            return self.limits * bounded(x)
        return np.append(from_partials(bounded(x[: self.p]))[0], -from_partials(-bounded(x[self.p :]))[0])

    def _partials(self, values: Array) -> Array:
        return np.append(partials_of_coefficients(values[: self.p]), -partials_of_coefficients(-values[self.p :]))

    def internal(self, values: Array) -> Array:
        partials = self._partials(values)
        return unbounded(partials if self.is_partial else values / self.limits)

    def is_at_edge(self, x: Array) -> bool:
        return self.is_partial and bool(np.abs(bounded(x)).max() > 1 - 1e-4)

    def separated(self, chosen: Array) -> Correlation:
        other = copy.copy(self)
        other.is_partial = not chosen.any()
        return other

    def printed(self, values: Array, sigmas: Mapping[str, float]) -> Array:
        """SAS's ARMA(1,1) has the correlation at lag one in place of theta."""
        if (self.p, self.q) != (1, 1):
            return values
        phi, theta = values
        return np.array([phi, (1 + phi * theta) * (phi + theta) / (1 + theta**2 + 2 * phi * theta)])

    def start(self, residuals: Array) -> Array:
        """Off the ridge on which the two parts cancel."""
        earlier, later = neighbours(self.blocks)
        rho = np.clip(residuals[earlier] @ residuals[later] / max(len(later), 1), -0.8, 0.8)
        x = np.full(self.size, 0.05)
        x[0] = np.copysign(max(abs(rho), 0.2), rho)
        return x

    def scans(self, x: Array) -> list[Array]:
        """Other optima lie on either side of that ridge, or without one at another theta."""
        if not self.q or not self.is_partial or len(self.blocks.codes) > FEW_ROWS:
            return []
        along, paths = np.linspace(-2.4, 2.4, 9), []
        for gap in (-0.5, -0.15, 0.15, 0.5) if self.p else (0.0,):
            paths.append(np.tile(x if not self.p else 0 * x, (len(along), 1)))
            paths[-1][:, 0], paths[-1][:, self.p] = along, gap - along
        # With more parameters the ridges are many, so some points at random are tried too.
        return paths + list(np.random.default_rng(0).normal(0, 0.9, (6 * (self.size > 2), 1, self.size)))

    def elsewhere(self, x: Array, rng: np.random.Generator) -> Array:
        return rng.normal(0, 0.7 if self.is_partial else 0.1, self.size)

    def state_space(self, x: Array) -> tuple[Array, Array]:
        """The transition matrix and the stationary covariance of a state whose first entry is the residual."""
        values, size = self.report(x), max(self.p, self.q + 1)
        if not self.is_partial:
            self._partials(values)
        transition, shock = np.eye(size, k=1, dtype=values.dtype), np.zeros(size, values.dtype)
        transition[: self.p, 0], shock[0], shock[1 : self.q + 1] = values[: self.p], 1, values[self.p :]
        twice = np.einsum("ij,kl->ikjl", transition, transition).reshape(size**2, -1)
        covariance = np.linalg.solve(np.eye(size**2) - twice, np.outer(shock, shock).ravel()).reshape(size, size)
        return transition, covariance / covariance[0, 0]

    def correlate(self, x: Array, first: Blocks, second: Blocks) -> Array:
        transition, covariance = self.state_space(x)
        lags = np.abs(first.when - second.when)
        whole = lags.astype(np.int64)
        if whole.max(initial=0) < whole.size:
            distinct, places = np.arange(whole.max() + 1), whole
        else:
            distinct, places = np.unique(whole, return_inverse=True)
        return np.where(
            whole == lags, (powers(transition, distinct)[:, 0] @ covariance[:, 0])[places.reshape(lags.shape)], np.nan
        )

    def at(self, x: Array) -> Whitening:
        return super().at(x) if self.series is None else StateSpaceWhitening(self.series, self.state_space, x)
