"""The whole residual covariance σ²R = σ²ΔΓΔ, with Δ from weights and a log-linear model and Γ a correlation."""

from dataclasses import dataclass

import numpy as np

from mixedglm._parameters import Block, Parameter, complex_step
from mixedglm._types import Array, PerRow
from mixedglm.covariance.residual.base import Correlation


@dataclass(frozen=True)
class Variances:
    """log(sd) = log(sigma) + x' columns. The logs of the reported values are `basis` times (x, log sigma)."""

    columns: Array
    basis: Array
    names: tuple[str, ...]

    @classmethod
    def by_level(cls, rows: int, factors: list[tuple[Array, tuple[str, ...]]]) -> "Variances":
        """A sigma for each level of the first factor, and a ratio to the first level for those of any other."""
        names = [f"sigma({level})" for level in factors[0][1]] if factors else ["sigma"]
        sigmas = len(names)
        names += [f"sigma_ratio({level})" for _, levels in factors[1:] for level in levels[1:]]
        basis = np.eye(len(names), k=-1)
        basis[:sigmas, -1] = 1
        columns = [codes == np.arange(1, len(levels))[:, None] for codes, levels in factors]
        return cls(np.concatenate([np.empty((0, rows)), *columns]), basis, tuple(names))

    @property
    def sigmas(self) -> int:
        """How many of the reported values are sigmas. The rest are ratios."""
        return int(self.basis[:, -1].sum())

    def deviations(self, scales: Array) -> Array:
        """Each row's standard deviation at weight one, from the reported values."""
        levels, ratios = np.split(self.columns, [self.sigmas - 1])
        sigma = scales[0] * (1 - levels.sum(0)) + scales[1 : self.sigmas] @ levels
        return sigma * np.exp(np.log(scales[self.sigmas :]) @ ratios)


class Residual(Block):
    """The free coordinates are the variance model's, of which there are `split`, the correlation's, and log(sigma)."""

    def __init__(self, variances: Variances, correlation: Correlation | None, precision: Array | None) -> None:
        self.variances, self.correlation, self.precision = variances, correlation, precision
        self.split = len(variances.columns)
        self.parameters = [Parameter(name, "sigma", 0.0) for name in variances.names]
        self.parameters += correlation.parameters if correlation else []
        self.broadcasts = self.size == 1

    def separated(self, chosen: Array) -> "Residual":
        """With the correlation in coordinates that let its `chosen` parameters be held."""
        correlation = self.correlation.separated(chosen[self.split + 1 :]) if self.correlation else None
        return Residual(self.variances, correlation, self.precision)

    def scales(self, x: Array) -> Array:
        """The sigmas, then any ratios."""
        return np.exp(np.concatenate([x[..., : self.split], x[..., -1:]], axis=-1) @ self.variances.basis.T)

    def correlation_coordinates(self, x: Array) -> Array:
        return x[self.split : -1]

    def report(self, x: Array) -> Array:
        if self.correlation is None:
            return self.scales(x)
        return np.append(self.scales(x), self.correlation.report(self.correlation_coordinates(x)))

    def jacobian(self, x: Array) -> Array:
        scales = np.moveaxis(complex_step(self.scales, x), 0, -1)
        if self.correlation is None:
            return scales
        picked = self.correlation_coordinates(np.arange(self.size))
        correlations = np.zeros((len(picked), self.size))
        correlations[:, picked] = self.correlation.jacobian(x[picked])
        return np.vstack([scales, correlations])

    def internal(self, values: Array) -> Array:
        head, tail = values[: self.split + 1], values[self.split + 1 :]
        x = np.linalg.solve(self.variances.basis, np.log(head))
        return np.concatenate([x[:-1], self.correlation.internal(tail) if self.correlation else [], x[-1:]])

    def step_limit(self, x: Array) -> Array:
        middle = self.correlation.step_limit(x[self.split : -1]) if self.correlation else np.empty(0)
        return np.concatenate([np.full(self.split, 1.5), middle, [1.5]])

    def elsewhere(self, x: Array, rng: np.random.Generator) -> Array:
        """Many correlations can take the part of a random term in several ways, so they start afresh."""
        if self.correlation is None or self.correlation.size < 3:
            return x
        return np.append(rng.normal(0, 0.3, self.size - 1), x[-1])

    def start(self, residuals: Array) -> Array:
        """Coordinates, without log(sigma), that suit these residuals."""
        residuals = residuals if self.precision is None else residuals * np.sqrt(self.precision)
        design = np.vstack([self.variances.columns, np.ones(len(residuals))])
        logs = np.log(np.abs(residuals) + 1e-6 * residuals.std())
        x = np.linalg.solve(design @ design.T, design @ logs)
        if self.correlation is None:
            return x[:-1]
        standard = residuals * np.exp(-x @ design)
        return np.append(x[:-1], self.correlation.start(standard / np.sqrt(np.mean(standard**2))))

    def deviations(self, x: Array) -> Array:
        """Each row's standard deviation."""
        sd = self.variances.deviations(self.scales(x))
        return sd if self.precision is None else sd / np.sqrt(self.precision)

    def between(self, x: Array, first: Array, second: Array) -> Array:
        """The covariances of pairs of rows."""
        sd = self.deviations(x)
        if self.correlation is None:
            return np.where(first == second, sd[first] * sd[second], 0.0)
        codes = self.correlation.blocks.codes
        correlations = self.correlation.between(self.correlation_coordinates(x), first, second)
        return np.where(codes[first] == codes[second], correlations * sd[first] * sd[second], 0.0)

    def colour(self, x: Array, noise: Array) -> Array:
        """Residuals with this covariance, from (draws, rows) independent ones of variance one."""
        if self.correlation:
            noise = self.correlation.at(self.correlation_coordinates(x)).colour(noise)
        return self.deviations(x) * noise

    def normalize(self, x: Array, residuals: Array) -> Array:
        """The inverse of `colour`. A row without variance has no residual."""
        sd = self.deviations(x)
        standard = residuals / np.where(sd > 0, sd, np.inf)
        if self.correlation is None:
            return standard
        return self.correlation.at(self.correlation_coordinates(x)).whiten(standard)

    def at(self, x: Array) -> "ResidualWhitening":
        """The whitening at the coordinates `x`, without log(sigma)."""
        return ResidualWhitening(self, x)


class ResidualWhitening:
    """The operations of `Whitening` for R = ΔΓΔ. `scale` is the diagonal of Δ⁻¹, and `inner` whitens Γ."""

    def __init__(self, residual: Residual, x: Array) -> None:
        self.columns, self.size = residual.variances.columns, len(x)
        self.inner = residual.correlation.at(x[residual.split :]) if residual.correlation else None
        self.scale: PerRow = None if residual.precision is None else np.sqrt(residual.precision)
        if residual.split:
            self.scale = np.exp(-x[: residual.split] @ self.columns) * (1 if self.scale is None else self.scale)
        self.logdet = self.inner.logdet if self.inner else 0.0
        if self.scale is not None:
            self.logdet = self.logdet - 2 * np.log(self.scale).sum()

    def whiten(self, vectors: Array) -> Array:
        scaled = vectors if self.scale is None else vectors * self.scale
        return self.inner.whiten(scaled) if self.inner else scaled

    def sensitivities(self, vectors: Array, directions: Array) -> Array:
        """N v with N = T dR T', as (directions, columns, rows)."""
        split, inner = len(self.columns), self.inner
        result = np.zeros((len(directions), *vectors.shape))
        scaling = np.flatnonzero(directions[:, :split].any(1))
        if len(scaling):
            rates = (directions[scaling, :split] @ self.columns)[:, None]
            if inner:
                coloured = (rates * inner.colour(vectors)).reshape(-1, rates.shape[-1])
                dual = (rates * inner.whiten(vectors, transpose=True)).reshape(coloured.shape)
                both = inner.whiten(coloured) + inner.colour(dual, transpose=True)
                result[scaling] = both.reshape(len(scaling), *vectors.shape)
            else:
                result[scaling] = 2 * rates * vectors
        correlating = np.flatnonzero(directions[:, split:].any(1))
        if inner and len(correlating):
            for at, part in zip(correlating, inner.sensitivities(vectors, directions[correlating, split:])):
                result[at] += part
        return result

    def gradient(self, left: Array, right: Array) -> Array:
        """For each coordinate, tr(N) - tr(left N right'). Both arguments are (columns, rows)."""
        inner = self.inner
        correlations = inner.gradient(left, right) if inner else np.empty(0)
        if not len(self.columns):
            return correlations
        products = inner.whiten(left, transpose=True) * inner.colour(right) if inner else left * right
        return np.append(2 * self.columns @ (1 - products.sum(0)), correlations)
