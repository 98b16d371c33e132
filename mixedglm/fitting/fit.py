"""A fit: its estimates, and lazily the likelihood behind them. Inference and reports work on this alone."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np

from mixedglm._parameters import Parameter
from mixedglm._threads import threads_for_model
from mixedglm._types import Array
from mixedglm.engine.optimize.objective import Point
from mixedglm.families import QUASI
from mixedglm.fitting.kinds import KINDS, Kind
from mixedglm.fitting.likelihood import Likelihood
from mixedglm.fitting.partitioned.likelihood import PartitionedLikelihood
from mixedglm.fitting.quasi import fit_quasi, working_likelihood
from mixedglm.fitting.reweighting import reweight
from mixedglm.fitting.settings import Settings
from mixedglm.fitting.solving import MonteCarloError, maximize, monte_carlo_error
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.request import Request

T = TypeVar("T")


@dataclass(eq=False)
class Fit:
    """`values` are the reported parameters, and `x` the optimiser's coordinates.

    `memo` holds what `memoized` functions found, and survives `without_rows`.
    """

    design: Design
    settings: Settings
    parameters: list[Parameter]
    values: Array
    on_boundary: Array
    x: Array
    llf: float
    nobs: int
    converged: bool
    iterations: int
    # For quasi-likelihood: the linear predictor at which the last linear model was formed.
    working_predictor: Array | None = None
    memo: dict[str, Any] = field(default_factory=dict)
    monte_carlo_error: MonteCarloError = MonteCarloError()

    @property
    def spec(self) -> Spec:
        return self.design.spec

    @property
    def request(self) -> Request:
        return self.design.spec.request

    @property
    def kind(self) -> Kind:
        return KINDS[self.request.kind]

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def fixed(self) -> int:
        return len(self.spec.parts["mean"].names)

    @property
    def is_quasi(self) -> bool:
        return self.settings.approx == "pql"

    @property
    def is_iterative(self) -> bool:
        return self.settings.probes > 0

    @property
    def has_rows(self) -> bool:
        return len(self.design.y) > 0

    @property
    def has_likelihood(self) -> bool:
        """A fit to partitioned data has a likelihood but no rows."""
        return self.has_rows or "likelihood" in vars(self)

    @property
    def is_partitioned(self) -> bool:
        return isinstance(vars(self).get("likelihood"), PartitionedLikelihood)

    @property
    def partitioned(self) -> PartitionedLikelihood:
        """The likelihood of a fit to partitions, which can make further passes over them."""
        assert isinstance(self.likelihood, PartitionedLikelihood)
        return self.likelihood

    @property
    def is_given(self) -> Array:
        """Which parameters the user holds fixed."""
        return self.settings.constraints.holds(self.names)

    @property
    def estimated(self) -> int:
        """The number of free parameters."""
        return len(self.values) - len(self.settings.constraints)

    @property
    def estimated_fixed(self) -> int:
        """The number of free fixed effects."""
        return self.fixed - len(self.settings.constraints.on(self.names[: self.fixed])[1])

    @property
    def df_resid(self) -> int:
        if self.spec.random or self.request.correlation:
            return self.nobs - self.estimated
        zero_part = np.array([parameter.kind in ("zi", "nominal") for parameter in self.parameters], bool)
        return self.nobs - self.estimated_fixed - int(np.sum(zero_part & ~self.is_given))

    def of_kind(self, kind: str) -> Array:
        return self.values[[parameter.kind == kind for parameter in self.parameters]]

    @property
    def models_variance(self) -> Array:
        """Which parameters give the residual standard deviations."""
        return np.array([parameter.kind in ("sigma", "variance function") for parameter in self.parameters], bool)

    def rows(self, purpose: str) -> Design:
        """The design, for something that needs its rows."""
        if not self.has_rows:
            advice = " It is of a Dask DataFrame; fit to data.compute(), or to a sample." if self.is_partitioned else ""
            raise ValueError(f"{purpose} needs the rows of the data, which this fit does not hold.{advice}")
        return self.design

    def require_likelihood(self, purpose: str) -> None:
        if self.is_quasi:
            what = self.request.family if self.request.family in QUASI else "PQL"
            raise ValueError(f"{purpose} needs a likelihood, and a {what} fit has none. Fit a full family by Laplace.")

    def require_maximum(self, purpose: str) -> None:
        self.require_likelihood(purpose)
        if self.settings.has_prior:
            prior = "cov_prior" if self.settings.cov_prior else "fe_prior"
            raise ValueError(f"{purpose} needs a maximum of the likelihood, which {prior} moves the fit away from.")

    @cached_property
    def likelihood(self) -> Likelihood:
        design = self.rows("Evaluating the likelihood")
        if self.working_predictor is not None:
            return working_likelihood(design, self.settings, self.working_predictor)
        return KINDS[self.request.kind].likelihood(design, self.settings)

    @cached_property
    def point(self) -> Point:
        """The saved coordinates hold a boundary exactly, but serve only while they still give the saved values."""
        layout = self.likelihood.layout
        valid = len(self.x) == layout.size and np.allclose(
            layout.report(self.x)[: len(self.values)][~self.is_given], self.values[~self.is_given], 1e-9, 0
        )
        if valid and spherical_mode.__name__ in self.memo:
            self.likelihood.begin_at(spherical_mode(self))
        return self.likelihood.objective.evaluate(self.x if valid else layout.internal(self.all_values))

    @property
    def all_values(self) -> Array:
        """With the sigma that a quasi-likelihood without random effects does not report."""
        return self.values if len(self.values) == len(self.x) else np.append(self.values, np.exp(self.x[-1]))

    @property
    def finite_values(self) -> Array:
        """`all_values` as a start for other data, with a little zero inflation where there is none."""
        return np.where(np.isinf(self.all_values), -4.0, self.all_values)

    def __getstate__(self) -> dict[str, Any]:
        """The likelihood is rebuilt from the rows, where there are any."""
        dropped = ("point", "likelihood") if self.has_rows else ("point",)
        return {name: value for name, value in self.__dict__.items() if name not in dropped}

    def refit(self, design: Design, thorough: bool = False) -> "Fit":
        """The same model on other data, started from these estimates."""
        return estimate(design, self.settings, self.finite_values, thorough, nudge=0.1)

    @cached_property
    def by_ml(self) -> "Fit":
        if not self.settings.reml:
            return self
        settings, known = self.settings.by_ml(), self.likelihood
        likelihood = known.under(settings) if known.has_least_squares else None
        return estimate(self.design, settings, likelihood=likelihood)

    def can_give(self, function: Callable[["Fit"], Any]) -> bool:
        """Whether a `memoized` function can be computed, or was before the rows went."""
        return self.has_likelihood or function.__name__ in self.memo

    def without_rows(self) -> "Fit":
        settings = replace(self.settings, clusters=None)
        return replace(self, design=self.design.without_rows(), settings=settings, working_predictor=None)


def memoized(function: Callable[[Fit], T]) -> Callable[[Fit], T]:
    """Compute once for each fit. The result outlives the fit's rows, so it must hold none."""

    @wraps(function)
    def remembered(fit: Fit) -> T:
        if function.__name__ not in fit.memo:
            fit.memo[function.__name__] = function(fit)
        return fit.memo[function.__name__]

    return remembered


@memoized
def spherical_mode(fit: Fit) -> list[Array]:
    return fit.likelihood.mode_of(fit.point)


def estimate(
    design: Design,
    settings: Settings,
    start: Array | None = None,
    thorough: bool = True,
    nudge: float = 0.0,
    likelihood: Likelihood | None = None,
) -> Fit:
    """Fit, from the parameters `start` if given, moved `nudge` off any boundary."""
    working_predictor = None
    if settings.approx == "pql":
        likelihood, optimum, working_predictor = fit_quasi(design, settings, start)
    else:
        likelihood = likelihood or KINDS[design.request.kind].likelihood(design, settings)
        x = None if start is None else likelihood.layout.interior(likelihood.layout.internal(start), nudge)
        with threads_for_model(likelihood.layout.size):
            try:
                likelihood, optimum = maximize(likelihood, x, thorough)
            except np.linalg.LinAlgError:
                # A nudged start is an earlier fit's, at which these rows may have no likelihood.
                if x is None or not nudge:
                    raise
                likelihood, optimum = maximize(likelihood, None, thorough)
            if design.request.variance_follows_mean:
                likelihood, optimum = reweight(likelihood, optimum, thorough)
                design = likelihood.design
    fit = fit_at(design, likelihood, optimum.point.x, -optimum.point.value, optimum.converged, optimum.iterations)
    fit.settings, fit.working_predictor = replace(settings, probes=likelihood.settings.probes), working_predictor
    fit.monte_carlo_error = monte_carlo_error(likelihood, optimum.point)
    if fit.is_quasi:
        fit.llf = np.nan
        if not design.spec.random:
            fit.parameters, fit.values, fit.on_boundary = fit.parameters[:-1], fit.values[:-1], fit.on_boundary[:-1]
    fit.likelihood, fit.point = likelihood, optimum.point
    return fit


def fit_at(design: Design, likelihood: Likelihood, x: Array, llf: float, converged: bool, iterations: int) -> Fit:
    layout = likelihood.layout
    if len(set(layout.names)) < layout.size:
        twice = next(name for name in layout.names if layout.names.count(name) > 1)
        raise ValueError(f"Two parameters are both called {twice!r}: rename that column, or drop the repeated term.")
    values, on_boundary = layout.report(x), layout.on_boundary(x)
    if given := likelihood.settings.constraints.values:
        is_given = likelihood.settings.constraints.holds(layout.names)
        values[is_given], on_boundary[is_given] = list(given.values()), False
    nobs = likelihood.observations
    return Fit(
        design,
        likelihood.settings,
        layout.parameters,
        values,
        on_boundary,
        x,
        float(llf),
        nobs,
        bool(converged),
        iterations,
    )
