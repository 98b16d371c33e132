"""The whole residual covariance σ²R = σ²ΔΓΔ, with Δ from weights and a model of the variance, and Γ a correlation."""

from functools import cached_property

import numpy as np

from mixedglm._checks import listing
from mixedglm._parameters import Block, complex_step, placed
from mixedglm._types import Array, PerRow
from mixedglm.covariance.residual.base import Correlation
from mixedglm.covariance.residual.variances import Variances


class Residual(Block):
    """The free coordinates are the variance model's, of which there are `split`, the correlation's, and log(sigma).

    That sigma is the one of a typical row. The reported sigmas are at the variance functions' origin.
    """

    def __init__(self, variances: Variances, correlation: Correlation | None, precision: Array | None) -> None:
        self.variances, self.correlation, self.precision = variances, correlation, precision
        self.split = variances.size
        self.parameters = variances.parameters + (correlation.parameters if correlation else [])
        self.broadcasts = self.size == 1
        # Where the correlation's coordinates lie.
        self.inner = slice(self.split, self.size - 1)

    def separated(self, chosen: Array) -> "Residual":
        """In coordinates that let the `chosen` parameters be held."""
        correlation = self.correlation.separated(chosen[self.split + 1 :]) if self.correlation else None
        return Residual(self.variances.separated(chosen[: self.split + 1]), correlation, self.precision)

    def scales(self, x: Array) -> Array:
        """The sigmas of a typical row, then any ratios."""
        levels = x[..., : len(self.variances.columns)]
        return np.exp(np.concatenate([levels, x[..., -1:]], axis=-1) @ self.variances.basis.T)

    def variance_values(self, x: Array) -> Array:
        """The reported sigmas, ratios and parameters of the variance functions."""
        return self.variances.report(self.scales(x), x[..., len(self.variances.columns) : self.split])

    def report(self, x: Array) -> Array:
        if self.correlation is None:
            return self.variance_values(x)
        return np.append(self.variance_values(x), self.correlation.report(x[self.inner]))

    def jacobian(self, x: Array) -> Array:
        scales = np.moveaxis(complex_step(self.variance_values, x), 0, -1)
        if self.correlation is None:
            return scales
        correlations = np.zeros((self.correlation.size, self.size))
        correlations[:, self.inner] = self.correlation.jacobian(x[self.inner])
        return np.vstack([scales, correlations])

    def _correlation_coordinates(self, values: Array) -> Array:
        try:
            return self.correlation.internal(values[self.split + 1 :]) if self.correlation else np.empty(0)
        except np.linalg.LinAlgError as error:
            names = listing((parameter.name for parameter in self.parameters[self.split + 1 :]), 12)
            raise ValueError(f"{error} Check {names}.") from None

    def internal(self, values: Array) -> Array:
        scales, functions = self.variances.internal(values[: self.split + 1])
        x = np.linalg.solve(self.variances.basis, np.log(scales))
        return np.concatenate([x[:-1], functions, self._correlation_coordinates(values), x[-1:]])

    def step_limit(self, x: Array) -> Array:
        limits = np.full(self.size, 1.5)
        if self.correlation:
            limits[self.inner] = self.correlation.step_limit(x[self.inner])
        return limits

    def boundaries(self, x: Array) -> list[Array]:
        points = self.correlation.boundaries(x[self.inner]) if self.correlation else []
        return [placed(point, x, self.inner) for point in points]

    def on_boundary(self, x: Array) -> Array:
        if self.correlation is None:
            return super().on_boundary(x)
        return np.append(np.zeros(self.split + 1, bool), self.correlation.on_boundary(x[self.inner]))

    def interior(self, x: Array, distance: float) -> Array:
        return placed(self.correlation.interior(x[self.inner], distance), x, self.inner) if self.correlation else x

    def elsewhere(self, x: Array, rng: np.random.Generator) -> Array:
        if self.correlation is None:
            return x
        # Variances start afresh with the many correlations that they go with.
        variances = x[: self.split] if self.correlation.size < 3 else rng.normal(0, 0.3, self.split)
        return np.concatenate([variances, self.correlation.elsewhere(x[self.inner], rng), x[-1:]])

    def scans(self, x: Array) -> list[Array]:
        parts: list[tuple[Block, slice]] = [(self.correlation, self.inner)] if self.correlation else []
        # The functions' coordinates end where the correlation's begin.
        parts += [
            (function, slice(places[0], places[-1] + 1))
            for function, places in self.variances.split(
                np.arange(self.inner.start)[len(self.variances.columns) - self.split :]
            )
        ]
        return [placed(path, x, part) for block, part in parts for path in block.scans(x[part])]

    def start(self, residuals: Array) -> Array:
        """Coordinates, without log(sigma), that suit these residuals."""
        residuals = residuals if self.precision is None else residuals * np.sqrt(self.precision)
        x = self.variances.start(np.log(np.abs(residuals) + 1e-6 * residuals.std()))
        if self.correlation is None:
            return x
        standard = residuals * np.exp(-self.variances.logs(x))
        return np.append(x, self.correlation.start(standard / np.sqrt(np.mean(standard**2))))

    def is_at_edge(self, x: Array) -> bool:
        functions = self.variances.split(self.variance_values(x)[len(self.variances.names) :])
        has_run_off = self.correlation is not None and self.correlation.is_at_edge(x[self.inner])
        return has_run_off or any(function.is_at_edge(values) for function, values in functions)

    def printed(self, x: Array) -> Array:
        """The parameters as SAS prints them: variances, and covariances where the structure is linear in those.

        Variance functions keep their coordinates, with the sigmas of a typical row, so that no unit matters.
        """
        values, count, levels = self.report(x), self.variances.sigmas, len(self.variances.columns)
        values[: self.split + 1] = np.append(self.scales(x), x[levels : self.split])
        if self.correlation:
            sigmas = {name[6:-1]: sigma for name, sigma in zip(self.variances.names[:count], values)}
            values[self.split + 1 :] = self.correlation.printed(values[self.split + 1 :], sigmas)
        values[:count] **= 2
        return values

    def deviations(self, x: Array) -> Array:
        """Each row's standard deviation."""
        sd = self.variances.deviations(self.variance_values(x))
        return sd if self.precision is None else sd / np.sqrt(self.precision)

    def between(self, x: Array, first: Array, second: Array) -> Array:
        """The covariances of pairs of rows."""
        sd = self.deviations(x)
        if self.correlation is None:
            return np.where(first == second, sd[first] * sd[second], 0.0)
        codes = self.correlation.blocks.codes
        correlations = self.correlation.between(x[self.inner], first, second)
        return np.where(codes[first] == codes[second], correlations * sd[first] * sd[second], 0.0)

    def colour(self, x: Array, noise: Array) -> Array:
        """Residuals with this covariance, from (draws, rows) independent ones of variance one."""
        if self.correlation:
            noise = self.correlation.at(x[self.inner]).colour(noise)
        return self.deviations(x) * noise

    def normalize(self, x: Array, residuals: Array) -> Array:
        """The inverse of `colour`. A row without variance has no residual."""
        sd = self.deviations(x)
        standard = residuals / np.where(sd > 0, sd, np.inf)
        if self.correlation is None:
            return standard
        return self.correlation.at(x[self.inner]).whiten(standard)

    def at(self, x: Array) -> "ResidualWhitening":
        """The whitening at the coordinates `x`, without log(sigma)."""
        return ResidualWhitening(self, x)


class ResidualWhitening:
    """The operations of `Whitening` for R = ΔΓΔ. `scale` is the diagonal of Δ⁻¹, and `inner` whitens Γ."""

    def __init__(self, residual: Residual, x: Array) -> None:
        self.variances, self.x, self.size = residual.variances, x[: residual.split].copy(), len(x)
        self.inner = residual.correlation.at(x[residual.split :]) if residual.correlation else None
        self.scale: PerRow = None if residual.precision is None else np.sqrt(residual.precision)
        if residual.split:
            self.scale = np.exp(-self.variances.logs(self.x)) * (1 if self.scale is None else self.scale)
        self.logdet = self.inner.logdet if self.inner else 0.0
        if self.scale is not None:
            self.logdet = self.logdet - 2 * np.log(self.scale).sum()

    @cached_property
    def columns(self) -> Array:
        """The derivative of log Δ in each coordinate of the variance model."""
        return self.variances.rates(self.x)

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
