"""Expected information of a Gaussian model, ½ tr(P dV P dV), and what small-sample tests need besides.

The traces tr(P dV) are exact, and their derivative along a straight line in V is -tr(P dV P dV). Differencing them
along each dΣ serves every pattern of random effects without forming P. Where the parameters are many, the traces are
instead expanded in the parts of the whitened P, which is I - H with H = ZCZ' + EE'.
"""

from dataclasses import dataclass, replace

import numpy as np

from mixedglm._types import Array
from mixedglm.covariance.residual.rates import PatternRates, Rates, rates_of
from mixedglm.engine.gaussian.objective import GaussianPoint, Solution, average_information
from mixedglm.engine.linalg.system import Factorization, Gram, Vectors
from mixedglm.engine.optimize.objective import add_structure_curvature
from mixedglm.engine.random import RandomDesign

_STEP = 1e-4
# With fewer parameters of random terms, differences are as quick. With more effects, their fourth power is too large.
_MANY_PARAMETERS, _MOST_EFFECTS = 6, 40


def expected_information(point: GaussianPoint, stacks: list[Array] | None = None) -> Array:
    """For each term's (count, q, q) stack of dΣ, by default in its coordinates; R's coordinates; and log σ."""
    traces = _Traces(point, point.term_derivatives() if stacks is None else stacks)
    split, size = sum(map(len, traces.stacks)), len(traces.here)
    products, known = np.empty((size, size)), _term_traces(point, traces.stacks)
    if known is None:
        rates = [traces.along_covariance(term, change) for term, stack in enumerate(traces.stacks) for change in stack]
        known = -np.reshape(rates, (split, size))
    products[:split] = known
    products[split:, :split] = products[:split, split:].T
    if size > split:
        products[split:, split:] = _residual_traces(point, residual_rates(point))
    information = np.empty((size + 1, size + 1))
    information[:-1, :-1] = (products + products.T) / 4
    information[-1, :-1] = information[:-1, -1] = traces.here
    information[-1, -1] = 2 * point.dof
    return information


def residual_hessian(point: GaussianPoint) -> Array | None:
    """The observed information of R's coordinates, at fixed σ and the best β. None where it has no closed form."""
    rates = residual_rates(point) if len(point.coordinates) else None
    if not isinstance(rates, PatternRates):
        return None
    own = slice(-1 - len(point.coordinates), -1)
    curvature = rates.curvature(*point.gls.row_moments(point.whitened[1], point.weights))
    return 2 * average_information(point)[own, own] + (curvature - _residual_traces(point, rates)) / 2


def term_hessian(point: GaussianPoint) -> Array | None:
    """As `residual_hessian`, for the coordinates of the random terms."""
    layout, traces = point.layout, _term_traces(point, point.term_derivatives())
    if traces is None:
        return None
    hessian = np.zeros((layout.size, layout.size))
    add_structure_curvature(hessian, layout, point.x, point.covariance_gradients)
    return hessian[layout.random, layout.random] + 2 * average_information(point)[:-1, :-1] - traces / 2


def _term_traces(point: GaussianPoint, stacks: list[Array]) -> Array | None:
    """tr(P dV P dV) for each pair of dΣ, if R has no coordinates, the solver can tell, and differences cost more."""
    gls, bounds = point.gls, np.cumsum([0, *map(len, stacks)])
    effects, size = gls.arrangement.pattern.effects, bounds[-1]
    if len(point.coordinates) or size < max(_MANY_PARAMETERS, gls.fixed / 2) or max(effects) > _MOST_EFFECTS:
        return None
    changes = [np.zeros((size, q, q)) for q in effects]
    for place, stack, start, stop in zip(gls.arrangement.places, stacks, bounds, bounds[1:]):
        changes[place.factor][start:stop, place.effects, place.effects] = place.repeat(stack)
    traces, weights = gls.factor.precision_traces(changes), _fixed_weights(point, gls)
    if traces is None:
        return None
    for column in weights.T:
        square, across = point.derivative_products(stacks, np.empty((0, 0)), column[:, None])
        forms = across @ weights
        traces += forms @ forms.T - 2 * square
    return traces


def residual_rates(point: GaussianPoint) -> Rates:
    return rates_of(point.objective.residual, point.whitened[0])


def _fixed_weights(point: GaussianPoint, gls: Solution) -> Array:
    """The combinations of D that P projects out. Under ML, P is V⁻¹."""
    return gls.inverse_root[:, : gls.rank if point.objective.reml else 0]


class _Traces:
    """tr(P dV) for each dV, `here` at the point, and its derivatives along each dΣ."""

    def __init__(self, point: GaussianPoint, stacks: list[Array]) -> None:
        self.point, self.stacks = point, stacks
        self.spectra = point.layout.spectra(point.x)
        self.here = self.of(point.gls)

    def of(self, gls: Solution) -> Array:
        weights = _fixed_weights(self.point, gls)
        totals = gls.covariance_gradient(weights)
        parts = [np.tensordot(stack, total, 2) for stack, total in zip(self.stacks, totals)]
        if len(self.point.coordinates):
            whitening, rows = self.point.whitened
            parts.append(whitening.gradient(*gls.row_moments(rows, weights)))
        return np.concatenate([np.empty(0), *parts])

    def along_covariance(self, term: int, derivative: Array) -> Array:
        """Σ may be singular, so dΣ is split into a part that adds variance and one that takes it away."""
        sizes, axes = np.linalg.eigh(derivative)
        rate = np.zeros(len(self.here))
        for sign in (1, -1):
            if (sign * sizes).max() > 1e-13 * np.abs(sizes).max():
                rate += sign * self._adding(term, axes * np.sqrt(np.maximum(sign * sizes, 0)))
        return rate

    def _adding(self, term: int, root: Array) -> Array:
        """Along dΣ = root @ root.T, by a one-sided difference of second order."""
        gls = self.point.gls
        place = gls.arrangement.places[term]
        blocks = place.collect(gls.factor.precision_blocks()[place.factor])
        step = _STEP / max(np.tensordot(root @ root.T, blocks, 2).max(), 1e-300)
        vectors, scales = self.spectra[term]
        moved = []
        for multiple in (1, 2):
            spectra = list(self.spectra)
            spectra[term] = np.linalg.svd(np.hstack([vectors * scales, np.sqrt(multiple * step) * root]))[:2]
            moved.append(self.of(gls.products.solve(gls.arrangement, gls.arrangement.roots(spectra), gls.subspace)))
        return (4 * moved[0] - moved[1] - 3 * self.here) / (2 * step)


def _residual_traces(point: GaussianPoint, rates: Rates) -> Array:
    """tr(PNPN) = tr(NN) - 2 tr(HNN) + tr(HNHN), for each pair of R's coordinates."""
    gls, rows = point.gls, point.whitened[1]
    weights, size = _fixed_weights(point, gls), len(point.coordinates)
    left, right = gls.row_moments(rows, weights)
    traces, projected = rates.pair_traces(left, right), right[len(right) - weights.shape[1] :]
    if len(projected):
        forms = rates.forms(projected).reshape(size, -1)
        traces += forms @ forms.T
    if not rows.random.terms:
        return traces
    designs = design_rates(point)
    if len(projected):
        scaled = [gls.factor.scale(design.sums({"mean": projected})) for design in designs]
        solved = [gls.factor.solve(vectors) for vectors in scaled]
        traces += 2 * _flat(scaled) @ _flat(solved).T
    return traces + _gram_traces(gls.factor, rows.random, designs)


def _flat(stack: list[Vectors]) -> Array:
    return np.array([np.concatenate([part.ravel() for part in parts]) for parts in stack])


def design_rates(point: GaussianPoint) -> list[RandomDesign]:
    """NZ for each of R's coordinates."""
    whitening, rows = point.whitened
    units, terms = np.eye(len(point.coordinates)), rows.random.terms
    images = [whitening.sensitivities(term.columns, units) for term in terms]
    return [
        rows.random.with_terms([replace(term, columns=columns) for term, columns in zip(terms, own)])
        for own in zip(*images)
    ]


def _gram_traces(factor: Factorization, random: RandomDesign, designs: list[RandomDesign]) -> Array:
    """tr(C Z'NZ C Z'NZ) for each pair of NZ, from differences of C as A = Z'Z moves along Z'NZ."""

    def moved(design: RandomDesign, step: float) -> Gram:
        terms = [replace(a, columns=a.columns + step * b.columns) for a, b in zip(random.terms, design.terms)]
        return random.with_terms(terms).gram()

    changes, falls = [], []
    for design in designs:
        ends = moved(design, _STEP / 2), moved(design, -_STEP / 2)
        ahead, behind = (Factorization(random.arrangement.solver, gram, factor.roots).covariance for gram in ends)
        # Blocks between two factors are held once and count twice.
        changes.append([(ends[0][f, g] - ends[1][f, g]) * (1 if f == g else 2) for f, g in factor.gram])
        falls.append([behind[pair] - ahead[pair] for pair in factor.gram])
    return _flat(changes) @ _flat(falls).T / (2 * _STEP) ** 2


@dataclass
class Sensitivity:
    """Φ of the conditioned fixed effects, as (p, p); its derivatives in θ, as (θ, p, p); and Ψ, the covariance of θ."""

    covariance: Array
    derivatives: Array
    theta_covariance: Array


def covariance_derivatives(point: GaussianPoint, stacks: list[Array]) -> Array:
    """Φ X'V⁻¹ dV V⁻¹X Φ, as (θ, p, p), for each dΣ of `stacks`, R's coordinates and log σ."""
    gls = point.gls
    weights = gls.inverse_root[..., :-1] @ gls.inverse_root[..., :-1, :-1].swapaxes(-1, -2)
    derivatives = gls.score_forms(weights, stacks)
    if len(point.coordinates):
        derivatives.append(residual_rates(point).forms(gls.residuals(point.whitened[1], weights)))
    return (point.variance * np.concatenate([*derivatives, 2 * gls.fixed_covariance[..., None, :, :]], axis=-3).T).T


def satterthwaite(point: GaussianPoint, theta_covariance: Array) -> Sensitivity:
    """`theta_covariance` is the covariance of the coordinates other than β, from the observed information."""
    covariance = point.variance * point.gls.fixed_covariance
    return Sensitivity(covariance, covariance_derivatives(point, point.term_derivatives()), theta_covariance)


def conditional_aic(point: GaussianPoint) -> float:
    """Vaida and Blanchard's form, in which the effective number of parameters is the trace of the hat matrix."""
    gls = point.gls
    # tr(H) = p + tr(P ZΣZ'), and the conditional residual sum of squares is the penalised one less the penalty.
    traces = gls.covariance_gradient(gls.inverse_root[:, :-1])
    effective = float(gls.rank)
    for trace, (structure, part) in zip(traces, point.layout.structures):
        effective += np.sum(trace * structure.covariance(point.x[part]))
    squares = point.squares - sum(np.sum(u**2) for u in gls.combine(point.contrast[:, None]))
    deviance = gls.products.rows * np.log(2 * np.pi * point.variance) + gls.products.logdet + squares / point.variance
    return float(deviance + 2 * (effective + point.objective.residual.size))
