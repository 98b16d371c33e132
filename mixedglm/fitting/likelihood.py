"""The likelihood of a design: all that inference asks of any kind of model.

A `point` is the likelihood evaluated at the optimiser's coordinates `point.x`, in which all covariances here are given.
Coefficients are those of the conditioned columns. A likelihood that lacks an optional method refuses it by name.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import numpy as np

from mixedglm._checks import listing
from mixedglm._columns import Columns, combined, extremes
from mixedglm._types import Array
from mixedglm.covariance.residual.base import Correlation
from mixedglm.engine.gaussian.information import Sensitivity
from mixedglm.engine.laplace.importance import Estimate
from mixedglm.engine.linalg.system import Factorization
from mixedglm.engine.optimize.layout import Layout
from mixedglm.engine.optimize.newton import Optimum
from mixedglm.engine.optimize.objective import Objective, Point, invert
from mixedglm.engine.optimize.prior import Posterior, Prior
from mixedglm.engine.optimize.search import SCIPY_METHODS, run_scipy, search
from mixedglm.engine.optimize.subspace import Constrained, ConstrainedPoint, Subspace, approach
from mixedglm.engine.random import Arrangement
from mixedglm.fitting.priors import make_priors
from mixedglm.fitting.settings import Settings
from mixedglm.formula.design import Design

__all__ = ["Estimate", "Hat", "Likelihood", "Sandwich", "Sensitivity"]


class Sandwich(NamedTuple):
    """The matrix on either side of the scores' products, and each row's leverage where rows are independent."""

    bread: Array
    leverage: Array | None = None


class Hat(NamedTuple):
    """The linear model, or the working one, at fixed variance parameters.

    `leverage` is the diagonal of the hat matrix and `precision` that of V⁻¹. `columns` is X and `solved` is V⁻¹X, each
    as (p, rows). `covariance` is (X'V⁻¹X)⁻¹, with any prior and constraints.
    """

    leverage: Array
    precision: Array
    columns: Array
    solved: Array
    covariance: Array


@dataclass
class Estimates:
    """Fits of the responses `which`, along the first axis. `layout` measures each as a single fit would.

    `covariance` is that of the coordinates, and `derivatives` are those of `Sensitivity`.
    """

    which: Array
    layout: Layout
    x: Array
    llf: Array
    iterations: Array
    covariance: Array | None = None
    derivatives: Array | None = None


class Resampled(NamedTuple):
    """A fit to resampled groups: its parameters, and by how much it beats the first fit there and loses to it here."""

    values: Array
    gain: float
    loss: float


class Batcher(ABC):
    """Fits a model to up to `size` responses in one search."""

    size: int

    @abstractmethod
    def fit(self, responses: Array, coefficients: bool, everything: bool) -> Estimates:
        """The rows of `responses` that it can settle, with the covariance of the `coefficients` or of `everything`."""

    def fit_resamples(self, point: Point, units: Array, drawn: Array) -> dict[int, Resampled]:
        """Under its position, the fit to each row of `drawn` that it can settle. `units` has each row's unit."""
        return {}


class Likelihood(ABC):
    design: Design
    settings: Settings
    layout: Layout
    # The negative log-likelihood in all parameters.
    objective: Objective
    # Where the settings' constraints confine the coordinates, if there are any.
    subspace: Subspace | None = None
    # Whether the errors of β take the variance parameters as known, as in generalised least squares.
    separates_beta = False
    # Whether β solves a least-squares problem. Its scores and sandwich are then those of β alone.
    has_least_squares = False
    # The grouping factors, where there is a choice of solvers for them; and how often a search factorises M.
    arrangement: Arrangement | None = None
    usual_factorizations = 5

    @abstractmethod
    def maximize(self, start: Array | None, thorough: bool) -> Optimum:
        """From the coordinates `start`. With `thorough`, other starts are tried where the surface invites them."""

    @abstractmethod
    def effects(self, point: Point) -> list[Array]:
        """Each term's predicted effects, as (effects, levels)."""

    @abstractmethod
    def effect_covariances(self, point: Point) -> dict[str, Array]:
        """For each grouping factor, their covariance given data and parameters, as (effects, effects, levels)."""

    @abstractmethod
    def effect_errors(self, point: Point, rows: Design, weights: dict[str, Array]) -> tuple[Array, Columns]:
        """For a weighted sum of the predictors of `rows`, with unseen levels left out: the conditional variance of
        its random part, and how fast that part falls as each conditioned coefficient rises, and then each constant
        of the family that has a weight."""

    @abstractmethod
    def cluster_scores(self, point: Point, clusters: Array) -> Array:
        """Each cluster's score, as (coordinates, clusters). No random effect may span two clusters."""

    def mode_of(self, point: Point) -> list[Array]:
        """Where the search for the random effects' mode ended, in the engine's own terms; empty if there is none."""
        return []

    def begin_at(self, mode: list[Array]) -> None:  # noqa: B027 (most likelihoods have no such search)
        """Start the next search for the mode from what `mode_of` gave."""

    def draw_effects(self, point: Point, draws: int, rng: np.random.Generator) -> list[Array]:
        """Each term's effects drawn given the data and the parameters, as (draws, effects, levels)."""
        self._refuse("Drawing the random effects given the data")

    def sandwich(self, point: Point, covariance: Array) -> Sandwich:
        """`covariance` is the model's own, of the coordinates that `cluster_scores` covers."""
        return Sandwich(covariance)

    def coefficient_curvature(self, point: Point) -> Array:
        """A cheap information matrix, whose leading block is that of the coefficients."""
        return point.curvature()

    def extremes(self, predictor: str, weights: Array) -> Array:
        """The least and the greatest value in any row, for each column of `weights` on a predictor's columns."""
        return extremes(combined(weights.T, self.design.columns[predictor]))

    def term_roots(self, x: Array) -> list[Array]:
        """For each random term, a matrix whose product with its transpose is Σ, on the user's scale."""
        layout = self.layout
        return [
            layout.sigma(x) * structure.basis @ (vectors * scales)
            for (structure, _), (vectors, scales) in zip(layout.structures, layout.spectra(x))
        ]

    def random_covariance(self, x: Array, rows: Array) -> Array:
        """ZΣZ' of the mean's predictor, among the observations along the last axis of `rows`."""
        total = np.zeros((*rows.shape, rows.shape[-1]))
        for at, root in enumerate(self.term_roots(x)):
            if self.design.spec.random[at].predictor == "mean":
                term_map = self.design.term_map(at)
                if at in self.layout.ranges:
                    term_map = replace(term_map, levels=term_map.levels.at(self.layout.term_values(x)[at]))
                total += term_map.covariance(root, rows)
        return total

    # For a likelihood that has a choice of solvers.

    @property
    def why_exact(self) -> str:
        """What rules out the iterative solver, if anything does."""
        related = self.design.spec.related
        return f"the levels of {listing(related)} are related" if related else ""

    def factorized(self, point: Point) -> tuple[Layout, Point, Factorization]:
        """The engine's own layout and point, and the M whose determinant is in the likelihood."""
        self._refuse("The iterative solver")

    def exactly(self, point: Point) -> "tuple[Likelihood, Point]":
        """This likelihood and this point, with the exact solver."""
        if not self.settings.probes:
            return self, point
        exact = self.under(replace(self.settings, probes=0))
        return exact, exact.objective.evaluate(point.x)

    # For the influence of rows and clusters.

    def hat(self, point: Point) -> Hat:
        self._refuse("Leverage")

    def row_predictive(self, x: Array) -> Array:
        """Each row's log density given the other rows, up to a constant."""
        self._refuse("One-step influence")

    def deletion_steps(self, point: Point, covariance: Array, clusters: Array | None) -> Array:
        """`covariance` times the score that is lost with each independent cluster, or else with each row, as
        (coordinates, clusters or rows)."""
        if clusters is not None:
            return covariance @ self.cluster_scores(point, clusters)
        steps, limits = np.zeros((len(point.x), self.observations)), self.layout.step_limit(point.x)
        here = None if self.is_small else self.row_predictive(point.x)
        # Differences along the axes of the covariance keep to any constraints.
        variances, axes = np.linalg.eigh(covariance / limits / limits[:, None])
        for variance, axis in zip(variances, axes.T * limits):
            if variance > 1e-15 * variances[-1]:
                step = 1e-3 * min(np.sqrt(variance), 1)
                behind = self.row_predictive(point.x - step * axis) if here is None else here
                slopes = (self.row_predictive(point.x + step * axis) - behind) / (2 * step if here is None else step)
                steps += np.outer(variance * axis, slopes)
        return steps

    def fit_without(self, point: Point, codes: Array, units: Array) -> dict[int, tuple[Array, Array]]:
        """Fits that each lack the rows with one of the codes `units`, as far as they can be made in batches.

        Under its code, each has its coordinates in this layout and the covariance of its conditioned β.
        """
        return {}

    def _working_hat(self, x: Array, columns: Array, weights: Array, adjusted: Array, variances: Array) -> Hat:
        """From X, the working weights, X - ZCZ'WX and the diagonal of ZCZ'."""
        size, solved = len(columns), adjusted * weights
        covariance = np.linalg.pinv(self.as_searched(solved @ columns.T, x), hermitian=True)
        if self.subspace is not None:
            covariance = self.subspace.projector[:size, :size] @ covariance @ self.subspace.projector[:size, :size]
        leverage = weights * variances + np.sum(covariance @ adjusted * solved, axis=0)
        return Hat(leverage, weights * (1 - weights * variances), columns, solved, covariance)

    # For a model with Gaussian errors.

    def marginal_covariance(self, x: Array, rows: Array) -> Array:
        """V = ZΣZ' + R among the observations along the last axis of `rows`."""
        self._refuse("A marginal covariance in closed form")

    def colour(self, x: Array, noise: Array) -> Array:
        """Errors with the covariance R, from (draws, rows) independent ones of variance one."""
        self._refuse("Drawing residuals")

    def normalize(self, x: Array, residuals: Array) -> Array:
        """The inverse of `colour`."""
        self._refuse("Normalizing residuals")

    def is_residual_at_edge(self, x: Array) -> bool:
        """Whether the residual structure has run to a limit that no single parameter shows."""
        return False

    def residual_correlation(self, x: Array) -> tuple[Correlation, Array]:
        """The correlation of the errors, and its own part of `x`."""
        self._refuse("use_residuals")

    # For a likelihood that has least squares.

    def fixed_covariance(self, point: Point) -> Array:
        """(X'V⁻¹X)⁻¹."""
        self._refuse("Generalised least squares")

    def least_squares(self, point: Point) -> tuple[Array, Array, Array]:
        """X as (columns, rows), y - Xβ, and (X'V⁻¹X)⁻¹ at a V that can be inverted."""
        self._refuse("CR2")

    def satterthwaite(self, point: Point, theta_covariance: Array) -> Sensitivity:
        """`theta_covariance` is that of the coordinates other than β."""
        self._refuse("Satterthwaite's method")

    def kenward_roger(self, point: Point) -> tuple[Sensitivity, Array]:
        """The ingredients of the degrees of freedom, and the adjusted covariance of β."""
        self._refuse("Kenward and Roger's method")

    def kenward_roger_sas(
        self, point: Point, theta_covariance: Array, is_linear: bool
    ) -> tuple[Sensitivity, Array, Array | None]:
        """The same from the observed information, and unless `is_linear` that with V's second derivatives too."""
        self._refuse("Kenward and Roger's method")

    def conditional_aic(self, point: Point) -> float:
        self._refuse("caic")

    # For a likelihood with an integral, and for one that can fit many responses at once.

    def importance_sample(self, point: Point, draws: int, rng: np.random.Generator) -> tuple[Estimate, float]:
        """The marginal log-likelihood by sampling, and this likelihood's own approximation to it."""
        self._refuse("importance_sampling")

    def batcher(self) -> Batcher | None:
        """What fits this model to many other responses in one search; None where that would gain nothing."""
        return None

    def _refuse(self, what: str) -> NoReturn:
        raise ValueError(f"{what} is not available for a model of the {self.design.request.family} family.")

    def under(self, settings: Settings) -> "Likelihood":
        """The same likelihood with other settings of the search."""
        other = copy.copy(self)
        other.settings = settings
        return other

    @property
    def observations(self) -> int:
        return self.design.size

    @property
    def is_small(self) -> bool:
        """Beyond this size the likelihood is so nearly quadratic that one-sided differences do as well as central."""
        return self.observations <= 3_000

    @property
    def gradient_noise(self) -> float | None:
        """Where it is less than the value's, as under the iterative solver."""
        return 1e-6 if self.settings.probes else None

    def priors(self) -> list[Prior]:
        return make_priors(self.settings, self.layout)

    def searched(self, objective: Objective) -> Objective:
        """What the fit minimises: `objective` with the settings' priors and constraints."""
        for prior in self.priors():
            objective = Posterior(objective, prior)
        return objective if self.subspace is None else Constrained(objective, self.subspace)

    def as_searched(self, hessian: Array, x: Array) -> Array:
        """From a Hessian of the likelihood at `x`, or its leading block, to that of what the fit minimises."""
        for prior in self.priors():
            hessian = hessian + prior.penalty(x)[2][: len(hessian), : len(hessian)]
        return hessian if self.subspace is None else self.subspace.restrict(hessian)

    def hessian(self, point: Point) -> Array:
        """Of `objective`, in all coordinates. Only its part along the `subspace` has a meaning."""
        return self.differenced(self.objective, point)

    def inverse_information(self, point: Point) -> tuple[Array, Array, bool]:
        """Of what the fit minimises: the inverse Hessian, its part from flat directions, and whether it is definite."""
        hessian = self.as_searched(self.hessian(point), point.x)
        covariance, undetermined, is_definite = invert(hessian, self.layout.step_limit(point.x))
        if self.subspace:
            covariance = self.subspace.projector @ covariance @ self.subspace.projector
        return covariance, undetermined, is_definite

    def differenced(self, objective: Objective, point: Point) -> Array:
        if self.subspace is not None:
            objective = Constrained(objective, self.subspace)
            point = ConstrainedPoint(objective, point)
        return objective.hessian(point, self.is_small, self.gradient_noise)

    def search(self, objective: Objective, start: Array, thorough: bool) -> Optimum:
        method, maxiter, objective = self.settings.method, self.settings.maxiter, self.searched(objective)
        if self.settings.cov_prior:
            start = self.layout.interior(start, 0.05)
        if self.subspace is not None:
            assert isinstance(objective, Constrained)
            start = self._valid_start(objective, start)
        if method in SCIPY_METHODS and maxiter:
            start = run_scipy(objective, start, method, maxiter)
        optimum = search(objective, start, maxiter, self.restarts if thorough else 0)
        return replace(optimum, point=optimum.point.unwrapped)

    def _valid_start(self, objective: Constrained, free: Array) -> Array:
        """Held correlations can rule out the usual start of the free ones."""
        rng = np.random.default_rng(0)
        trial = start = objective.subspace.project(free)
        is_correlation = np.array([parameter.kind in ("cor", "rho") for parameter in self.layout.parameters])
        for attempt in range(200 if is_correlation.any() else 1):
            if point := objective.attempt(trial, slack=1.0):
                return point.x
            trial = np.where(is_correlation, rng.uniform(-1.4, 1.4, len(start)) * min(attempt / 20, 1), start)
        if (found := approach(objective, free)) is not None:
            return found
        held = self.settings.constraints.describe(self.design.spec.parts["mean"].names)
        raise ValueError(f"No valid model was found with {held}.")

    @property
    def restarts(self) -> int:
        """Second optima arise from few levels or little information, and small problems can afford the search."""
        if not self.settings.restarts:
            return 0
        spec = self.design.spec
        fewest = min((grouping.size for grouping in spec.groupings.values()), default=0)
        work = self.observations * (self.layout.random.stop - self.layout.random.start)
        return 8 if work <= 20_000 else 3 if work <= 200_000 and fewest < 30 else 0
