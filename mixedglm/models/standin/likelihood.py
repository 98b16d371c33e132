"""MixedLM's log-likelihood and its derivatives in β and the entries of Ψ, from the engine's factorisation.

With r = y - Xβ, Q = r'V⁻¹r and d = n under ML or n - p under REML, and with V in units of the scale,

    -2 loglike = log|V| + log|X'V⁻¹X| (under REML) + d (log(2πQ/d) + 1).

This is the only module of the stand-in that touches the engine.
"""

import copy
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from mixedglm._checks import listing
from mixedglm._types import Array
from mixedglm.engine.gaussian.objective import Rows, Solution
from mixedglm.engine.linalg.conditioning import find_basis
from mixedglm.engine.random import RandomDesign, TermMatrix
from mixedglm.models.standin.grouped import GroupedData

# The step that differences tr(P dV), as a share of the least variance that a level can resolve.
_STEP = 3e-5


def covariance_root(covariance: Array) -> Array:
    """F with FF' = `covariance`, by way of the correlations so that effects of any size keep their accuracy."""
    sd = np.sqrt(np.abs(covariance.diagonal()))
    unit = np.where(sd > 0, sd, 1.0)
    sizes, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
    if not np.isfinite(sizes).all() or sizes.min(initial=0) < -1e-8:
        raise ValueError(f"cov_re must be positive semidefinite, and {covariance.tolist()} is not.")
    return sd[:, None] * axes * np.sqrt(np.where(sizes > 1e-15, sizes, 0))


def triangle_units(size: int) -> Array:
    """The change of a symmetric matrix with each entry of its lower triangle."""
    rows, columns = np.tril_indices(size)
    units = np.zeros((len(rows), size, size))
    units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1
    return units


class ScaledLikelihood:
    """The cross-products of conditioned columns. The engine's coefficients are `to_fixed` @ (β - `shift`), and its
    correlated effects are `to_random` times the user's."""

    def __init__(self, data: GroupedData, names: list[str]) -> None:
        (self.nobs, self.k_fe), self.k_re = data.exog.shape, data.exog_re.shape[1]
        basis = find_basis(data.exog.T)
        if len(basis.independent) < self.k_fe:
            idle = listing(np.delete(np.array(names, object), basis.independent))
            raise np.linalg.LinAlgError(f"Singular matrix: the fixed effect {idle} is collinear with earlier columns.")
        columns = basis.matrix.T @ data.exog.T
        fit = columns @ data.endog / self.nobs
        rest = data.endog - fit @ columns
        if self.nobs <= self.k_fe or not np.sqrt(np.mean(rest**2)) > 1e-14 * np.linalg.norm(fit):
            raise ValueError("The fixed effects fit the response exactly, so there is no variance left to model.")
        self.from_fixed, self.to_fixed, self.shift = basis.matrix, np.linalg.inv(basis.matrix), basis.matrix @ fit
        own = find_basis(data.exog_re.T)
        from_random = own.matrix if len(own.independent) == self.k_re else np.eye(self.k_re)
        self.to_random = np.linalg.inv(from_random)
        parts = [(0, data.codes, from_random.T @ data.exog_re.T)] * bool(self.k_re) + data.terms
        terms = [TermMatrix(str(factor), codes, int(codes.max()) + 1, values) for factor, codes, values in parts]
        self.widths = [len(values) for _, _, values in data.terms]
        self.rows = Rows(RandomDesign(terms, self.nobs), np.vstack([columns, rest]))
        self.products = self.rows.cross_products()
        self.integrated, self.triangle = np.eye(self.k_fe), self.to_fixed

    def estimating(self, free: Array) -> "ScaledLikelihood":
        """With REML over the `free` coefficients alone, since a held one is an offset. Their conditioned columns are
        the orthonormal combinations `integrated`, times `triangle`."""
        if free.all():
            return self
        other = copy.copy(self)
        other.integrated, other.triangle = np.linalg.qr(self.to_fixed[:, free != 0])
        return other

    def at(self, cov_re: Array, vcomp: Array) -> "Evaluation":
        """At these covariances over the scale."""
        if not np.all(vcomp >= 0):
            raise ValueError(f"vcomp must not be negative or missing, and is {vcomp.tolist()}.")
        return self.at_roots(covariance_root(cov_re), np.sqrt(vcomp))

    def at_roots(self, root: Array, deviations: Array) -> "Evaluation":
        """At cov_re = root @ root.T and vcomp = deviations ** 2."""
        spectra = [np.linalg.svd(self.to_random @ root)[:2]] if self.k_re else []
        spectra += [(np.eye(width), np.full(width, abs(sd))) for width, sd in zip(self.widths, deviations)]
        return Evaluation(self, spectra)

    def solve(self, spectra: list[tuple[Array, Array]]) -> Solution:
        """`spectra` has the eigenvectors, and the roots of the eigenvalues, of each term's conditioned covariance."""
        arrangement = self.rows.random.arrangement
        return Solution(arrangement, self.products, arrangement.roots(spectra))

    def whitened_exog(self, gls: Solution, reml: bool) -> Array:
        """The combinations of [X y] that turn V⁻¹ into REML's projection P; none under ML."""
        axes = self.integrated if reml else self.integrated[:, :0]
        lower = np.linalg.cholesky(axes.T @ gls.reduced[:-1, :-1] @ axes)
        return np.vstack([np.linalg.solve(lower, axes.T).T, np.zeros(len(lower))])


class Evaluation:
    """Generalised least squares at one Ψ. Derivatives in Ψ are in the lower triangle of cov_re, then in vcomp."""

    def __init__(self, likelihood: ScaledLikelihood, spectra: list[tuple[Array, Array]]) -> None:
        self.likelihood, self.spectra, self.gls = likelihood, spectra, likelihood.solve(spectra)
        self.fe_params = likelihood.shift + likelihood.from_fixed @ self.gls.beta

    @cached_property
    def precision_root(self) -> Array:
        """R with R'R = X'V⁻¹X."""
        return np.linalg.cholesky(self.gls.reduced[:-1, :-1]).T @ self.likelihood.to_fixed

    def _contrast(self, beta: Array) -> Array:
        """The combination of the conditioned [X y] that is r, as a column."""
        return np.append(-self.gls.beta - self.likelihood.to_fixed @ (beta - self.fe_params), 1.0)[:, None]

    def dof(self, reml: bool) -> int:
        return self.likelihood.nobs - reml * len(self.likelihood.triangle)

    def squares(self, beta: Array) -> float:
        """Q."""
        return float(self.gls.rss + np.sum((self.precision_root @ (beta - self.fe_params)) ** 2))

    def scale(self, beta: Array, reml: bool) -> float:
        return self.squares(beta) / self.dof(reml)

    def loglike(self, beta: Array, reml: bool) -> float:
        axes, triangle = self.likelihood.integrated, self.likelihood.triangle
        fixed = np.linalg.slogdet(axes.T @ self.gls.reduced[:-1, :-1] @ axes)[1] + 2 * np.linalg.slogdet(triangle)[1]
        residual = self.dof(reml) * (np.log(2 * np.pi * self.scale(beta, reml)) + 1)
        return -float(self.gls.factor.logdet + reml * fixed + residual) / 2

    def residuals(self, beta: Array) -> Array:
        """V⁻¹r, which is r less the predicted random effects."""
        return self.gls.residuals(self.likelihood.rows, self._contrast(beta))[0]

    def fixed_score(self, beta: Array, reml: bool) -> Array:
        return self.precision_root.T @ (self.precision_root @ (self.fe_params - beta)) / self.scale(beta, reml)

    def variance_score(self, beta: Array, reml: bool) -> Array:
        own = self.likelihood
        weights = np.hstack([own.whitened_exog(self.gls, reml), self._contrast(beta) / np.sqrt(self.scale(beta, reml))])
        changes = [own.to_random @ triangle_units(own.k_re) @ own.to_random.T] * bool(own.k_re)
        return -_traces(self.gls, weights, changes + [np.eye(width)[None] for width in own.widths]) / 2

    def information(self, beta: Array, reml: bool) -> tuple[Array, Array]:
        """(A, J), with J'AJ minus MixedLM's Hessian. A is in coordinates that give it entries of order one.

        As in MixedLM, the terms in X'V⁻¹r are left out. They vanish at the best β.
        """
        gls, squares, dof = self.gls, self.squares(beta), self.dof(reml)
        changes, products, jacobian, levels = self._trace_products(reml)
        contrast = self._contrast(beta)
        moved = gls.arrangement.embed(changes, gls.factor.remainder(gls.combine(contrast)))
        square, across = gls.products_of(moved)
        falls = across @ contrast
        variances = dof / squares * (square - falls @ falls.T / (2 * squares)) - products / 2
        mixed, fixed = dof / squares * across[:, :-1], dof / squares * gls.reduced[:-1, :-1]
        sizes = np.sqrt(np.append(fixed.diagonal(), levels))
        matrix = np.block([[fixed, mixed.T], [mixed, (variances + variances.T) / 2]]) / np.outer(sizes, sizes)
        return matrix, sizes[:, None] * block_diag(self.likelihood.to_fixed, jacobian)

    def _trace_products(self, reml: bool) -> tuple[list[Array], Array, Array, Array]:
        """Changes of each term's covariance that span Ψ; tr(P dV P dV) for each pair of them; their coordinates for
        each entry of Ψ; and each one's number of levels. P is V⁻¹ under ML."""
        own, gls = self.likelihood, self.gls
        precisions = gls.factor.precision_blocks()
        changes, additions, jacobians, levels = [], [], [], []
        for term, (place, (vectors, _)) in enumerate(zip(gls.arrangement.places, self.spectra)):
            blocks = place.collect(precisions[place.factor])
            sharpest = np.einsum("ij,ikl,kj->jl", vectors, blocks, vectors)
            if term == 0 and own.k_re:
                # Only additions to a singular covariance are valid, so the changes are a a' and (a + b)(a + b)'.
                axes = vectors / np.sqrt(sharpest.max(1).clip(1e-30))
                rows, columns = np.tril_indices(own.k_re)
                picks = np.maximum(np.eye(own.k_re)[rows], np.eye(own.k_re)[columns])
                roots = (picks @ axes.T)[:, :, None]
                turn = np.linalg.solve(axes, own.to_random)
                entries = (turn @ triangle_units(own.k_re) @ turn.T)[:, rows, columns]
                jacobians.append(np.linalg.solve((picks[:, rows] * picks[:, columns]).T, entries.T))
            else:
                roots = vectors[None] / np.sqrt(sharpest.sum(0).max())
                jacobians.append(np.array([[sharpest.sum(0).max()]]))
            changes.append(roots @ roots.transpose(0, 2, 1))
            additions += [(term, root) for root in roots]
            levels += [blocks.shape[-1]] * len(roots)

        def traces(solution: Solution) -> Array:
            return _traces(solution, own.whitened_exog(solution, reml), changes)

        here, rates = traces(gls), []
        for term, root in additions:
            near, far = (traces(self._adding(term, root * np.sqrt(step))) for step in (_STEP, 2 * _STEP))
            rates.append((3 * here - 4 * near + far) / (2 * _STEP))
        return changes, np.array(rates), block_diag(*jacobians), np.array(levels)

    def _adding(self, term: int, root: Array) -> Solution:
        spectra = list(self.spectra)
        vectors, scales = spectra[term]
        spectra[term] = np.linalg.svd(np.hstack([vectors * scales, root]), full_matrices=False)[:2]
        return self.likelihood.solve(spectra)


def _traces(gls: Solution, weights: Array, changes: list[Array]) -> Array:
    """tr(V⁻¹ dV), less w'V⁻¹ dV V⁻¹w for each combination w of [X y], for each term's stack of changes."""
    totals = gls.covariance_gradient(weights)
    return np.concatenate([np.tensordot(stack, total, 2) for stack, total in zip(changes, totals)])
