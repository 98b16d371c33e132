"""The Gaussian likelihood and restricted likelihood, from cross-products.

Var(y) = σ²V, with V = ZΣZ' + R. The conditioned X and the response, less its least-squares fit, travel together as D =
[X y]. `weights` is a (p + 1, columns) array that combines the columns of D. docs/mathematics.md has the formulas.

In a batch, `x` and the cross-products have a first axis that counts the responses, and so has all that follows from
them. `(a.T / b).T` divides each response's part of `a` by its own number.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mixedglm._columns import Columns
from mixedglm._types import Array, PerResponse
from mixedglm.covariance.residual.combined import Residual, ResidualWhitening
from mixedglm.engine.linalg.blocks import inverse_cholesky, map_pieces, matvec, row_products, vecdot
from mixedglm.engine.linalg.system import Factorization, Gram, Root, Vectors, inner
from mixedglm.engine.optimize.layout import Coefficients, Layout
from mixedglm.engine.optimize.objective import Objective, Point, add_structure_curvature, chain_structures
from mixedglm.engine.optimize.subspace import Subspace
from mixedglm.engine.random import Arrangement, RandomDesign


@dataclass
class CrossProducts:
    """Z'Z, Z'D and D'D of whitened rows, and the log determinant of the R that whitened them."""

    zz: Gram
    zd: Vectors
    dd: Array
    rows: PerResponse
    logdet: PerResponse = 0.0

    @property
    def zy(self) -> Vectors:
        return [part[..., -1:, :] for part in self.zd]

    def solve(self, arrangement: Arrangement, roots: list[Root], subspace: Subspace | None = None) -> "Solution":
        return Solution(arrangement, self, roots, subspace)


@dataclass
class Rows:
    """Z, and D' as a (p + 1, rows) array."""

    random: RandomDesign
    data: Columns

    def transformed(self, transform: Callable[[Any], Any]) -> "Rows":
        terms = [replace(term, columns=transform(term.columns)) for term in self.random.terms]
        return replace(self, random=self.random.with_terms(terms), data=transform(self.data))

    def cross_products(self, logdet: float = 0.0) -> CrossProducts:
        zd = self.random.sums({"mean": self.data})
        return CrossProducts(self.random.gram(), zd, row_products(self.data, self.data), self.data.shape[1], logdet)


class Solution:
    """Generalised least squares at one V. With a `subspace`, β is confined to it.

    `solution` is M⁻¹Λ'Z'WD, `reduced` is D'V⁻¹D and `rss` is r². There are `fixed` coefficients, of which `rank` are
    free. `inverse_root` is the inverse of the upper Cholesky factor of `reduced`, as (fixed + 1, rank + 1).
    """

    def __init__(
        self, arrangement: Arrangement, products: CrossProducts, roots: list[Root], subspace: Subspace | None = None
    ) -> None:
        self.subspace = subspace
        self.arrangement, self.products = arrangement, products
        self.factor = Factorization(arrangement.solver, products.zz, roots)
        self.reduced = products.dd - self._explained()
        self.fixed = self.reduced.shape[-1] - 1
        combinations = None
        if subspace is not None:
            combinations = block_diag(subspace.directions, 1.0)
            combinations[:-1, -1] = -subspace.origin
        # The last row of this Cholesky factor holds the fit of y on X, and its last pivot the residual sum of squares.
        found = inverse_cholesky(self.reduced if combinations is None else combinations.T @ self.reduced @ combinations)
        if found is None:
            raise np.linalg.LinAlgError("The residual variance vanishes.")
        self.inverse_root, pivots = found
        self.rank = pivots.shape[-1] - 1
        if combinations is not None:
            self.inverse_root = combinations @ self.inverse_root
        self.logdet_fixed = 2 * np.log(pivots[..., :-1]).sum(-1)
        self.rss = pivots.T[-1] ** 2
        self.beta = -self.inverse_root[..., :-1, -1] * pivots[..., -1:]

    def _explained(self) -> Array:
        """D'WZCZ'WD."""
        self.solution, explained = self.factor.solve_with_products(self.factor.scale(self.products.zd))
        return explained

    @cached_property
    def fixed_covariance(self) -> Array:
        """(X'V⁻¹X)⁻¹."""
        root = self.inverse_root[..., :-1, :-1]
        return root @ root.swapaxes(-1, -2)

    def combine(self, weights: Array) -> Vectors:
        """u for the responses D weights."""
        return [weights.swapaxes(-1, -2)[..., None, :, :] @ part for part in self.solution]

    def covariance_gradient(self, weights: Array) -> list[Array]:
        """For each term, the (q, q) sum over levels of Z'V⁻¹Z - EE', with E = Z'V⁻¹D weights."""
        totals, rows = self.factor.precision_sums(), weights.swapaxes(-1, -2)[..., None, :, :]

        def square(piece: Array) -> Array:
            flat = (rows @ piece).reshape(*piece.shape[:-2], -1)
            return row_products(flat, flat)

        for total, root, part in zip(totals, self.factor.roots, self.solution):
            total -= root.dual @ sum(map_pieces(square, part)) @ root.dual.swapaxes(-1, -2)
        return [place.total(totals[place.factor]) for place in self.arrangement.places]

    def score_forms(self, weights: Array, stacks: list[Array]) -> list[Array]:
        """For each term's (count, q, q) stack of dΣ, E' dΣ E summed over levels, as (count, columns, columns)."""
        scores = self.factor.remainder(self.combine(weights))
        forms = []
        for place, stack in zip(self.arrangement.places, stacks):
            part = scores[place.factor][..., place.effects, :, :]
            flat = part.reshape(*part.shape[:-3], -1, part.shape[-1])
            moments = (flat @ flat.swapaxes(-1, -2)).reshape(*part.shape[:-1], *part.shape[-3:-1])
            forms.append(np.einsum("...aij,...icjd->...acd", place.repeat(stack), moments))
            if field := self.factor.pattern.fields.get(place.factor):
                forms[-1][-1] = stack[-1].item() * part[0] @ field.rate(part[0]).T
        return forms

    def residuals(self, rows: Rows, weights: Array) -> Array:
        """The whitened D weights, less their fitted random effects, as (columns, rows)."""
        fitted = rows.random.times(self.factor.effects(self.combine(weights)))
        return weights.T @ rows.data - fitted.get("mean", 0.0)

    def row_moments(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Two (columns, rows) arrays whose product, within residual blocks, is ZCZ' plus that of the residuals."""
        residuals = self.residuals(rows, weights)
        columns = [rows.random.columns(f) for f in range(len(self.factor.roots))]
        return np.vstack([*rows.random.project(self.factor.covariance), residuals]), np.vstack([*columns, residuals])

    def products_of(
        self, effects: Vectors, rows: Rows | None = None, extra: Array | None = None
    ) -> tuple[Array, Array]:
        """Q'V⁻¹Q and Q'V⁻¹D, where Q is Z times the columns of `effects`, then the whitened vectors `extra`."""
        zq = self.factor.multiply(effects)
        square = inner(effects, zq) if effects else self.reduced[..., :0, :0]
        across = inner(effects, self.products.zd) if effects else self.reduced[..., :0, :]
        if rows is not None and extra is not None:
            sums = rows.random.sums({"mean": extra})
            mixed = inner(effects, sums) if effects else np.empty((0, len(extra)))
            square = np.block([[square, mixed], [mixed.T, row_products(extra, extra)]])
            across = np.vstack([across, row_products(extra, rows.data)])
            zq = [np.concatenate(pair, axis=1) for pair in zip(zq, sums)]
        scaled = self.factor.scale(zq)
        # This comes first, since the solve may overwrite `scaled`.
        across = across - inner(scaled, self.solution)
        return square - self.factor.solve_with_products(scaled)[1], across


class GaussianObjective(Objective):
    """The likelihood in all parameters. Under REML it is the criterion less the quadratic loss of moving β."""

    def __init__(
        self, layout: Layout, arrangement: Arrangement, rows: Rows | None, products: CrossProducts | None = None
    ) -> None:
        mean, residual = layout.blocks["mean"], layout.blocks["residual"]
        assert isinstance(mean, Coefficients) and isinstance(residual, Residual)
        self.layout, self.arrangement, self.rows, self.residual = layout, arrangement, rows, residual
        self.reml = self.profiled = self.profiles_beta = False
        self.information: Callable[[GaussianPoint], Array] = average_information
        self.fixed = mean.size
        self.residual_part = slice(layout.slices["residual"].start, -1)
        self.mean, self.logdet_basis = mean, 2 * mean.log_volume()
        self.beta_subspace: Subspace | None = None
        self.products = products
        if products is None and residual.size == 1:
            whitening, whitened = self.whitened(np.empty(0))
            self.products = whitened.cross_products(whitening.logdet)

    def variant(self, reml: bool, profiled: bool = False) -> "GaussianObjective":
        """With `profiled`, β and σ are set to their best values."""
        other = copy.copy(self)
        other.reml = reml
        other.profiled = other.profiles_beta = profiled
        other.free = slice(self.fixed, -1) if profiled else slice(None)
        return other

    def confined(self, subspace: Subspace) -> "GaussianObjective":
        """With the best β sought in a subspace, along which alone REML then integrates."""
        other = copy.copy(self)
        other.beta_subspace, other.logdet_basis = subspace, 2 * self.mean.log_volume(subspace.directions)
        return other

    def with_probes(self, probes: int, seed: int) -> "GaussianObjective":
        other = copy.copy(self)
        other.arrangement = self.arrangement.with_probes(probes, seed)
        return other

    def whitened(self, coordinates: Array) -> tuple[ResidualWhitening, Rows]:
        assert self.rows is not None
        whitening = self.residual.at(coordinates)
        plain = whitening.inner is None and whitening.scale is None
        return whitening, self.rows if plain else self.rows.transformed(whitening.whiten)

    def cross_products(self, coordinates: Array) -> CrossProducts:
        return self.products or self.whitened(coordinates)[1].cross_products()

    def at_ranges(self, x: Array) -> "GaussianObjective":
        """With its fields at the ranges in `x`, and so with other cross-products."""
        if not self.layout.ranges:
            return self
        assert self.rows is not None
        other, random = copy.copy(self), self.rows.random.at(self.layout.term_values(x))
        other.rows, other.arrangement, other.products = replace(self.rows, random=random), random.arrangement, None
        return other

    def evaluate(self, x: Array, slack: float = 0.0) -> "GaussianPoint":
        return GaussianPoint(self.at_ranges(x), x)


class GaussianPoint(Point):
    """`contrast` is the weights that make D into y - Xβ, `squares` is (y - Xβ)'V⁻¹(y - Xβ), and `dof` is ν."""

    def __init__(self, objective: GaussianObjective, x: Array) -> None:
        self.objective, self.layout = objective, objective.layout
        fixed = objective.fixed
        self.coordinates = x.T[objective.residual_part]
        products = objective.products or self.whitened[1].cross_products(self.whitened[0].logdet)
        roots = objective.arrangement.roots(self.layout.spectra(x))
        self.gls = gls = products.solve(objective.arrangement, roots, objective.beta_subspace)
        self.dof = products.rows - gls.rank if objective.reml else products.rows
        self.x = x = x.copy()
        if objective.profiles_beta:
            x[..., :fixed] = gls.beta
        if objective.profiled:
            x[..., -1] = np.log(gls.rss / self.dof) / 2
        self.variance = np.exp(2 * x.T[-1])
        self.contrast = np.ones((*x.shape[:-1], fixed + 1))
        self.contrast[..., :-1] = -x[..., :fixed]
        departure = x[..., :fixed] - gls.beta
        self.beta_slope, self.squares = np.zeros(departure.shape), gls.rss
        if not objective.profiles_beta:
            self.beta_slope = matvec(gls.reduced[..., :-1, :-1], departure)
            self.squares = gls.rss + vecdot(departure, self.beta_slope)
        if gls.subspace is not None:
            # Across the subspace, the best β is not stationary.
            across = gls.reduced[:-1] @ np.append(gls.beta, -1.0)
            self.beta_slope += across
            self.squares += 2 * departure @ across
        logdet = gls.factor.logdet + products.logdet
        if objective.reml:
            logdet += gls.logdet_fixed - objective.logdet_basis
        self.value = (logdet + self.dof * np.log(2 * np.pi * self.variance) + self.squares / self.variance) / 2
        self.noise = 1e-15 * (abs(self.value) + 4 * products.dd.T[-1, -1] / self.variance) + gls.factor.roughness / 2

    @property
    def position(self) -> Array:
        return self.x[..., self.objective.free]

    def within(self, objective: GaussianObjective) -> "GaussianPoint":
        """This point of the profiled objective as a point of the whole one."""
        other = copy.copy(self)
        other.objective = objective
        if self.layout.ranges:
            other.objective = moved = copy.copy(objective)
            moved.rows, moved.arrangement, moved.products = self.objective.rows, self.objective.arrangement, None
        for name in ("gradient", "_curvature"):
            other.__dict__.pop(name, None)
        return other

    @cached_property
    def whitened(self) -> tuple[ResidualWhitening, Rows]:
        return self.objective.whitened(self.coordinates)

    @cached_property
    def weights(self) -> Array:
        """The combinations of D that the gradient subtracts: the scaled residual and, under REML, whitened X."""
        residual = (self.contrast.T / np.sqrt(self.variance)).T[..., None]
        return np.concatenate([self.gls.inverse_root[..., :-1], residual], axis=-1) if self.objective.reml else residual

    @cached_property
    def covariance_gradients(self) -> list[Array]:
        return [total / 2 for total in self.gls.covariance_gradient(self.weights)]

    def _gradient(self) -> Array:
        gradient = np.empty(self.x.shape)
        gradient[..., : self.objective.fixed] = (self.beta_slope.T / self.variance).T
        gradient[..., self.layout.random] = chain_structures(self.layout, self.x, self.covariance_gradients)
        for term, at in self.layout.ranges.items():
            f, factor = self.gls.arrangement.places[term].factor, self.gls.factor
            u = self.gls.combine(self.weights)[f]
            gradient[at] = (factor.range_trace(f) - np.vdot(u, factor.pattern.fields[f].rate(u))) / 2
        if len(self.coordinates):
            whitening, rows = self.whitened
            gradient[self.objective.residual_part] = whitening.gradient(*self.gls.row_moments(rows, self.weights)) / 2
        gradient[..., -1] = self.dof - self.squares / self.variance
        return gradient[..., self.objective.free]

    def term_derivatives(self) -> list[Array]:
        """For each term, dΣ in its coordinates, as (coordinates, q, q)."""
        return [structure.changes(self.x[..., part]) for structure, part in self.layout.structures]

    def derivative_products(self, stacks: list[Array], directions: Array, weights: Array) -> tuple[Array, Array]:
        """`products_of` for dV V⁻¹D weights, over each term's stack of dΣ and the rows of `directions` for R."""
        gls = self.gls
        effects = gls.arrangement.embed(stacks, gls.factor.remainder(gls.combine(weights)))
        if not len(directions):
            return gls.products_of(effects)
        whitening, rows = self.whitened
        extra = whitening.sensitivities(gls.residuals(rows, weights), directions)
        return gls.products_of(effects, rows, extra.reshape(-1, extra.shape[-1]))

    @cached_property
    def average_information(self) -> Array:
        """y'P dV P dV Py / 2σ², for the covariance coordinates and log σ."""
        directions = np.eye(len(self.coordinates))
        square, across = self.derivative_products(self.term_derivatives(), directions, self.contrast[..., None])
        size = square.shape[-1] + 1
        information = np.empty((*square.shape[:-2], size, size))
        explained = across[..., :-1] @ self.gls.inverse_root[..., :-1, :-1]
        information[..., :-1, :-1] = (square - explained @ explained.swapaxes(-1, -2)) / 2
        mixed = across[..., -1] - matvec(across[..., :-1], self.gls.beta)
        information[..., -1, :-1] = information[..., :-1, -1] = mixed
        information[..., -1, -1] = 2 * self.squares
        return (information.T / self.variance).T

    def information(self) -> Array:
        """The objective's information matrix, for all coordinates."""
        fixed, matrix = self.objective.fixed, np.zeros((*self.x.shape, self.layout.size))
        matrix[..., :fixed, :fixed] = (self.gls.reduced[..., :-1, :-1].T / self.variance).T
        matrix[..., fixed:, fixed:] = self.objective.information(self)
        return matrix

    @cached_property
    def _curvature(self) -> Array:
        free, hessian = self.objective.free, self.information()
        add_structure_curvature(hessian, self.layout, self.x, self.covariance_gradients)
        if self.objective.profiled:
            edge = hessian[..., -1:, :]
            return hessian[..., free, free] - edge[..., free] * edge[..., 0, free, None] / edge[..., -1:]
        return hessian[..., free, free]

    def curvature(self) -> Array:
        return self._curvature


def average_information(point: GaussianPoint) -> Array:
    return point.average_information
