"""Kenward and Roger's adjusted covariance of β: as pbkrtest has it, and in SAS's two forms."""

import numpy as np

from mixedglm._parameters import complex_step
from mixedglm._types import Array
from mixedglm.covariance.effects.base import Structure
from mixedglm.covariance.residual.combined import Residual
from mixedglm.engine.gaussian.information import (
    Sensitivity,
    covariance_derivatives,
    design_rates,
    expected_information,
    residual_rates,
)
from mixedglm.engine.gaussian.objective import GaussianPoint
from mixedglm.engine.linalg.system import inner

# Second derivatives are differenced over this share of a standard error, or of a step limit if that is less.
_SHARE = 0.01


def kenward_roger(point: GaussianPoint) -> tuple[Sensitivity, Array]:
    """The ingredients of the degrees of freedom and the adjusted covariance, from the expected information."""
    stacks = [structure.tangents(point.x[part]) for structure, part in point.layout.structures]
    information = expected_information(point, stacks)
    scale = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    theta_covariance = (
        np.linalg.pinv(information / scale / scale[:, None], 1e-9, hermitian=True) / scale / scale[:, None]
    )
    return _first_order(point, stacks, theta_covariance)


def kenward_roger_sas(
    point: GaussianPoint, theta_covariance: Array, is_linear: bool
) -> tuple[Sensitivity, Array, Array | None]:
    """From the observed information: the linear form, and unless `is_linear` that with V's second derivatives."""
    # A residual correlation on its boundary is held there. Its coordinates lie one before its parameters.
    free = np.ones(len(theta_covariance), bool)
    residual, part = point.objective.residual, point.layout.slices["residual"]
    free[len(free) - residual.size :] = np.roll(~residual.on_boundary(point.x[part]), -1)
    theta_covariance = theta_covariance * np.outer(free, free)
    found, adjusted = _first_order(point, point.term_derivatives(), theta_covariance)
    return found, adjusted, None if is_linear else adjusted - _second_derivatives(point, theta_covariance) / 2


def _axes(covariance: Array) -> Array:
    """Rows whose outer products sum to the covariance. Along them a double sum over parameters is a single one."""
    scale = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    return (axes * np.sqrt(np.maximum(variances, 0))).T * scale


def _first_order(point: GaussianPoint, stacks: list[Array], theta_covariance: Array) -> tuple[Sensitivity, Array]:
    """Scaling V adds nothing, so log σ is left out."""
    gls, directions = point.gls, _axes(theta_covariance[:-1, :-1])
    plain, derivatives = gls.fixed_covariance, covariance_derivatives(point, stacks)
    along = np.tensordot(directions, derivatives[:-1] / point.variance, 1)
    total = _squared_rates(point, stacks, directions) - np.sum(along @ gls.reduced[:-1, :-1] @ along, axis=0)
    return Sensitivity(point.variance * plain, derivatives, theta_covariance), point.variance * (plain + 2 * total)


def _squared_rates(point: GaussianPoint, stacks: list[Array], directions: Array) -> Array:
    """Q'V⁻¹Q with Q = dV V⁻¹XΦ, summed over the rows of `directions`. Whitened, Q is Z `effects` + NE."""
    gls, fixed = point.gls, point.gls.fixed
    weights = np.vstack([gls.fixed_covariance, np.zeros(fixed)])
    bounds = np.cumsum([0, *map(len, stacks)])
    total, sums = np.zeros((fixed, fixed)), []
    if len(point.coordinates):
        residuals = gls.residuals(point.whitened[1], weights)
        total += residual_rates(point).squares(residuals, directions[:, bounds[-1] :])
        sums = [np.array(part) for part in zip(*(design.sums({"mean": residuals}) for design in design_rates(point)))]
    scores = gls.factor.remainder(gls.combine(weights))
    for direction in directions if stacks else ():
        effects = [np.zeros(part.shape) for part in scores]
        for place, stack, a, b in zip(gls.arrangement.places, stacks, bounds, bounds[1:]):
            change = place.repeat(np.tensordot(direction[a:b], stack, 1))
            effects[place.factor][place.effects] = np.tensordot(change, scores[place.factor][place.effects], 1)
        zq = gls.factor.multiply(effects)
        if sums:
            of_residual = [np.tensordot(direction[bounds[-1] :], part, 1) for part in sums]
            total += inner(of_residual, effects)
            zq = [first + second for first, second in zip(zq, of_residual)]
        total += inner(effects, zq)
        total -= gls.factor.solve_with_products(gls.factor.scale(zq))[1]
    return total


def _second_derivatives(point: GaussianPoint, theta_covariance: Array) -> Array:
    """U' (Σ Ψ ∂²V) U with U = V⁻¹XΦ, in SAS's parameters. No second derivative joins two terms."""
    gls, layout, fixed = point.gls, point.layout, point.gls.fixed
    weights, total = np.vstack([gls.fixed_covariance, np.zeros(fixed)]), np.zeros((fixed, fixed))
    if layout.structures:
        values, rates = (
            layout.report(point.x),
            layout.jacobian(point.x)[:, fixed:] * ~layout.on_boundary(point.x)[:, None],
        )
        bends = [
            _term_bend(structure, values[part], rates[part] @ theta_covariance @ rates[part].T)[None]
            for structure, part in layout.structures
        ]
        total += sum(form[0] for form in gls.score_forms(weights, bends))
    residual, part = point.objective.residual, layout.slices["residual"]
    if residual.correlation is None and not residual.variances.functions and residual.variances.sigmas == residual.size:
        return total
    whitening, rows = point.whitened
    solved = gls.residuals(rows, weights)
    solved = (whitening.inner.whiten(solved, transpose=True) if whitening.inner else solved) * (
        1 if whitening.scale is None else whitening.scale
    )
    own = slice(part.start - fixed, None)
    return total + _residual_bend(residual, point.x[part], theta_covariance[own, own], solved)


def _term_bend(structure: Structure, values: Array, covariance: Array) -> Array:
    """Σ Ψ ∂²Σ of the conditioned effects, in variances and plain correlations. `covariance` is that of `values`."""
    if structure.is_linear or structure.prints_covariances:
        return np.zeros((structure.dimension, structure.dimension))
    total = np.zeros((structure.dimension, structure.dimension))
    for axis in _axes(covariance):
        relative = np.where(structure.is_sd, axis / np.maximum(values, 1e-300), 0)
        step = _SHARE / max(
            np.abs(relative).max(), np.abs(axis / np.maximum(np.abs(values), 0.1))[~structure.is_sd].max(initial=0), 1
        )
        ends = (
            np.where(structure.is_sd, values * np.sqrt(1 + 2 * t * relative), values + t * axis) for t in (step, -step)
        )
        total += (sum(map(structure.assemble, ends)) - 2 * structure.assemble(values)) / step**2
    inverse = np.linalg.inv(structure.basis)
    return inverse @ total @ inverse.T


def _residual_bend(residual: Residual, x: Array, covariance: Array, solved: Array) -> Array:
    """U' (Σ Ψ ∂²R) U. It is differenced in the coordinates, less what the bend of SAS's parameters in those adds."""

    def form(x: Array) -> Array:
        scaled = solved * residual.deviations(x)
        scaled = (
            residual.correlation.at(x[residual.inner]).colour(scaled, transpose=True)
            if residual.correlation
            else scaled
        )
        return scaled @ scaled.T

    limits, moving = residual.step_limit(x), covariance.diagonal() > 0
    here, printed = form(x), residual.printed(x)
    total, bend = np.zeros(here.shape), np.zeros(len(x))
    for axis in _axes(covariance):
        step = _SHARE / max(np.abs(axis / limits).max(), 1)
        total += (form(x + step * axis) + form(x - step * axis) - 2 * here) / step**2
        bend += (residual.printed(x + step * axis) + residual.printed(x - step * axis) - 2 * printed) / step**2
    rates, back = complex_step(residual.printed, x)[moving].T, np.zeros(len(x))
    sizes = np.maximum(np.linalg.norm(rates, axis=1), 1e-300)
    back[moving] = np.linalg.lstsq(rates / sizes[:, None], bend / sizes, rcond=None)[0]
    step = 1e-4 / max(np.abs(back / limits).max(), 1e-4)
    return total - (form(x + step * back) - form(x - step * back)) / (2 * step)
