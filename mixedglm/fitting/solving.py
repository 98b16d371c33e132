"""The choice between the exact solver and the iterative one, and of the number of probes for the latter."""

from dataclasses import replace
from typing import NamedTuple, TypeVar, cast

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.linalg.iterative import FEWEST_PROBES, iterative_seconds, more_probes
from mixedglm.engine.optimize.newton import Optimum
from mixedglm.engine.optimize.objective import Point, chain_structures, invert
from mixedglm.fitting.likelihood import Likelihood

L = TypeVar("L", bound=Likelihood)

SOLVERS = ("auto", "exact", "iterative")
# Probes are added until the Monte Carlo error of each estimate is below this share of its standard error.
SMALL_SHARE = 0.02
# They are also added until the error of llf is below this, as long as that takes only a few seconds.
_SMALL_LLF_ERROR = 0.05
_FEW_SECONDS = 4.0
_INSTANT = 0.05
# Conjugate gradients take about this many steps if levels meet at random, and more otherwise.
_USUAL_STEPS = 7
_BENEFIT_OF_DOUBT = 3


class MonteCarloError(NamedTuple):
    """The standard error of llf, and a bound on that of every estimate as a share of its own standard error."""

    llf: float = 0.0
    share: float = 0.0


def monte_carlo_error(likelihood: Likelihood, point: Point) -> MonteCarloError:
    """The probes scatter the gradient, and the curvature turns that into a scatter of the estimates."""
    if not likelihood.settings.probes:
        return MonteCarloError()
    layout, own, factor = likelihood.factorized(point)
    assert likelihood.arrangement is not None
    deviations = factor.precision_deviations()
    gradients = np.zeros((deviations[0].shape[-1], layout.size))
    for at, gradient in enumerate(gradients):
        halves = [place.collect(deviations[place.factor][..., at]) / 2 for place in likelihood.arrangement.places]
        gradient[layout.random] = chain_structures(layout, own.x, halves)
    covariance = invert(own.curvature(), layout.step_limit(own.x))[0]
    return MonteCarloError(factor.logdet_error / 2, float(np.sqrt(np.sum(gradients @ covariance * gradients))))


def _with_probes(likelihood: L, probes: int) -> L:
    if probes == likelihood.settings.probes:
        return likelihood
    return cast(L, likelihood.under(replace(likelihood.settings, probes=probes)))


def _seconds(likelihood: Likelihood, probes: int, steps: int) -> float:
    """For one step of the search, which also solves for a column for each parameter."""
    assert likelihood.arrangement is not None
    return iterative_seconds(likelihood.arrangement.pattern, probes, likelihood.layout.size, steps)


def _first_probes(likelihood: Likelihood) -> int:
    """Zero for the exact solver. A refit starts with as many as its fit ended with."""
    settings, arrangement = likelihood.settings, likelihood.arrangement
    if settings.solver == "exact" or arrangement is None:
        return 0
    if arrangement.pattern.is_nested and not arrangement.pattern.relations:
        return 0
    probes, reason = settings.probes or FEWEST_PROBES, likelihood.why_exact
    if settings.solver == "iterative":
        if reason:
            raise ValueError(f"solver='iterative' is not available, since {reason}. Use solver='exact'.")
        # With more probes the errors are also better known, and a small model does not feel their cost.
        return max(probes, 4 * FEWEST_PROBES) if _seconds(likelihood, probes, _USUAL_STEPS) < _INSTANT else probes
    few = _FEW_SECONDS / likelihood.usual_factorizations
    seconds = max(few, _BENEFIT_OF_DOUBT * _seconds(likelihood, probes, _USUAL_STEPS))
    return 0 if reason or arrangement.solvers.is_exact_within(seconds) else probes


def _next_probes(likelihood: Likelihood, optimum: Optimum) -> int:
    """More if the errors call for them, zero if the exact solver is then the cheaper, and otherwise as many."""
    settings, arrangement = likelihood.settings, likelihood.arrangement
    assert arrangement is not None
    error, probes = monte_carlo_error(likelihood, optimum.point), settings.probes
    more = more_probes(arrangement.pattern, probes, 2.0)
    seconds = _seconds(likelihood, more, likelihood.factorized(optimum.point)[2].steps)
    if error.share <= SMALL_SHARE and (error.llf <= _SMALL_LLF_ERROR or 2 * seconds > _FEW_SECONDS):
        return probes
    is_exact_cheaper = settings.solver == "auto" and arrangement.solvers.is_exact_within(_BENEFIT_OF_DOUBT * seconds)
    return 0 if is_exact_cheaper else more


def maximize(likelihood: L, start: Array | None, thorough: bool) -> tuple[L, Optimum]:
    """The likelihood with the solver that was settled on, and its optimum."""
    likelihood = _with_probes(likelihood, _first_probes(likelihood))
    while likelihood.settings.probes:
        assert likelihood.arrangement is not None
        solvers = likelihood.arrangement.solvers
        try:
            optimum = likelihood.maximize(start, thorough)
        except np.linalg.LinAlgError as error:
            if not solvers.is_exact_within(np.inf):
                raise np.linalg.LinAlgError(
                    f"{error} The levels may be too weakly connected for the iterative solver, and are too many for "
                    "the exact one."
                ) from None
            probes = 0
        else:
            probes, start = _next_probes(likelihood, optimum), optimum.point.x
            has_stalled = not optimum.converged and optimum.iterations < likelihood.settings.maxiter
            if probes == likelihood.settings.probes:
                if not (has_stalled and solvers.is_exact_within(np.inf)):
                    return likelihood, optimum
                probes = 0
            start = likelihood.layout.interior(start, 0.01)
        likelihood = _with_probes(likelihood, probes)
    return likelihood, likelihood.maximize(start, thorough)
