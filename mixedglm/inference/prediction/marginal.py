"""The response with the random effects integrated out, and the gradient of its mean in all parameters.

In one row the effects of a linear predictor add up to one normal variable, and those of the zero part are independent
of the others. So each integral has one dimension, however many terms the model has.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import logit

from mixedglm._types import Array
from mixedglm.families.base import Family
from mixedglm.families.links import LINKS, Link
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import family_of, has_random_dispersion
from mixedglm.formula.design import Design
from mixedglm.formula.parse import bar_text
from mixedglm.inference.covariance.estimates import covariance_for
from mixedglm.inference.hypotheses.anova import part_positions
from mixedglm.inference.prediction.effects import term_roots, term_structures
from mixedglm.inference.prediction.fitted import distribution, linear_predictors, quantity
from mixedglm.inference.prediction.target import Target, bridged

_LARGEST_SD = 500


def _is_inverse_link(fit: Fit) -> bool:
    """Whether the family's mean is the inverse link of its predictor, and no more."""
    return type(family_of(fit.request)).mean is Family.mean


def mean_predictors(fit: Fit) -> list[str]:
    """The linear predictors on which the response's mean depends."""
    return [name for name in fit.spec.parts if name in ("mean", "zi") or not _is_inverse_link(fit)]


def mean_terms(fit: Fit) -> list[int]:
    """The random terms on whose variance the marginal mean depends."""
    cancels = fit.kind.effects.is_multiplicative or (fit.request.link == "identity" and _is_inverse_link(fit))
    moved = set(mean_predictors(fit)) - ({"mean"} if cancels else set())
    return [at for at, term in enumerate(fit.spec.random) if term.predictor in moved]


def normal_mean(function: Callable[[Array], Any], centre: Array, variance: Any, link: Link, step: float = 0.35) -> Any:
    """The mean of `function` of a normal predictor, by the trapezoidal rule with nodes at most `step` apart.

    Gauss-Hermite nodes spread with the standard deviation, and then miss the rise of a probability from 0 to 1.
    """
    sd = np.sqrt(variance)
    if not np.any(sd):
        return np.asarray(function(centre))
    widest = float(np.max(sd)) if link.is_unitless else 0.0
    if widest > _LARGEST_SD:
        raise ValueError(f"The marginal mean cannot integrate over random effects with an SD of {widest:.3g}.")
    spacing = min(0.6, step / widest) if widest else step
    # An exponential moves the mass of the integrand away from the centre.
    reach = 7.5 + (2 * widest if link.name == "log" else min(widest, 6))
    nodes = spacing * np.arange(-(count := int(reach / spacing) + 1), count + 1)
    weights = np.exp(-(nodes**2) / 2)
    return sum(w * np.asarray(function(centre + z * sd)) for z, w in zip(nodes, weights / weights.sum()) if w)


def inverse_link_mean(link: Link, centre: Array, variance: Any) -> Array:
    """The mean of the inverse link of a normal predictor, and its first two derivatives in the centre."""
    if link.name == "log":
        return np.array([np.exp(centre + variance / 2)] * 3)
    if link.name == "probit":
        shrink = 1 / np.sqrt(1 + variance)
        return np.array([own * shrink**order for order, own in enumerate(link.mean(centre * shrink)[:3])])
    if link.name == "inverse" and np.any(variance):
        raise ValueError("The marginal mean does not exist under the inverse link, whose pole an effect can reach.")
    if not link.is_unitless:
        mean, slope, curvature = link.mean(centre)[:3]
        return np.array([mean + curvature * variance / 2, slope, curvature])
    return normal_mean(lambda eta: link.mean(eta)[:3], centre, variance, link)


def _require_valid_means(fit: Fit, variance: Any, what: str) -> None:
    link, is_bounded = LINKS[fit.request.link], family_of(fit.request).scale == "logit"
    if np.any(variance) and (not link.is_unitless or (is_bounded and link.name == "log")):
        raise ValueError(f"{what} does not exist: under the {link.name} link an effect can put the mean out of range.")


def effect_variances(fit: Fit, target: Target, terms: list[int], values: Array | None = None) -> dict[str, Array]:
    """What some terms add to the variance of each linear predictor; at the estimates, or at other `values`."""
    found: dict[str, Array] = {}
    target = target if values is None else bridged(fit, target, values)
    for at in terms:
        if values is None:
            covariance = term_roots(fit)[at] @ term_roots(fit)[at].T
        else:
            structure, part = term_structures(fit)[at]
            covariance = structure.assemble(values[part])
        term = fit.spec.random[at]
        own = target.design.term_map(at).variances(covariance) + target.innovations.get(at, 0.0)
        if np.isnan(own).any():
            raise ValueError(f"The marginal mean needs the variance of {bar_text(term.bar)} at a time that has none.")
        found[term.predictor] = found.get(term.predictor, 0.0) + own
    return found


def small_moves(fit: Fit, positions: Any) -> dict[int, Array]:
    """A small step that stays in range, for each of these parameters that is free to move."""
    moves = {}
    for at in positions:
        parameter, value = fit.parameters[at], fit.values[at]
        unit = 1.0 if np.isfinite(parameter.upper) else abs(value)
        step = min(1e-5 * unit, (value - parameter.lower) / 2, (parameter.upper - value) / 2)
        if step > 0 and not fit.on_boundary[at] and not fit.is_given[at]:
            moves[at] = step * (np.arange(len(fit.values)) == at)
    return moves


@dataclass(frozen=True)
class NormalPredictors:
    """Each linear predictor's distribution over the random effects, in some rows.

    `variance_slopes` has the derivative of a predictor's variance, keyed by that predictor and the parameter's place.
    """

    fit: Fit
    columns: dict[str, Array]
    centres: dict[str, Array]
    variances: dict[str, Array] = field(default_factory=dict)
    variance_slopes: dict[tuple[str, int], Array] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit, target: Target, with_gradient: bool = True) -> "NormalPredictors":
        design, slopes = target.design, {}
        if has_random_dispersion(fit.request) and not _is_inverse_link(fit):
            raise ValueError(
                f"The marginal mean of the {fit.request.family} family is not available with random effects in disp. "
                "Predict with re=True or re=False."
            )
        terms = [at for at in mean_terms(fit) if at in design.effects]
        # The correlation of an effect whose variance is zero is NaN.
        values = np.nan_to_num(fit.values)
        for at in terms if with_gradient else []:
            name, part = fit.spec.random[at].predictor, term_structures(fit)[at][1]
            for place, move in small_moves(fit, range(part.start, part.stop)).items():
                ahead, behind = (effect_variances(fit, target, [at], values + own)[name] for own in (move, -move))
                slopes[name, place] = (ahead - behind) / (2 * move[place])
        centres = linear_predictors(fit, design, None)
        columns = {name: np.asarray(own) for name, own in design.columns.items() if with_gradient}
        return cls(fit, columns, centres, effect_variances(fit, target, terms), slopes)

    def averaged(self, shares: Any) -> "NormalPredictors":
        """A row for each row of the matrix `shares`."""

        def average(arrays: dict[Any, Array]) -> dict[Any, Array]:
            return {key: (shares @ own.T).T for key, own in arrays.items()}

        fixed = average(self.columns), average(self.centres)
        return NormalPredictors(self.fit, *fixed, average(self.variances), average(self.variance_slopes))

    def _family_mean(self, fit: Fit, **moved: Array) -> Array:
        centres, design = self.centres | moved, Design(fit.spec, fit.design.without_rows().table)
        variance = self.variances.get("mean", 0.0)
        _require_valid_means(fit, variance, "The marginal mean")

        def given(eta: Array) -> Array:
            return quantity("mean-main", distribution(fit, design, centres | {"mean": eta}))

        return normal_mean(given, centres["mean"], variance, LINKS[fit.request.link])

    def main(self) -> Array:
        """The mean without the zero part, and its first two derivatives in the centre."""
        fit, centre, link = self.fit, self.centres["mean"], LINKS[self.fit.request.link]
        if _is_inverse_link(fit):
            return inverse_link_mean(link, centre, self.variances.get("mean", 0.0))
        step = 1e-3 * (1 if link.is_unitless else np.abs(centre))
        behind, here, ahead = (self._family_mean(fit, mean=centre + sign * step) for sign in (-1, 0, 1))
        return np.array([here, (ahead - behind) / (2 * step), (ahead - 2 * here + behind) / step**2])

    def share(self, sign: int = -1) -> Array:
        """The chance to escape the zero part, or with `sign` 1 to fall in it; with two derivatives in `sign` * ζ."""
        if "zi" not in self.centres:
            return np.array([[float(sign < 0)], [0.0], [0.0]])
        return inverse_link_mean(LINKS["logit"], sign * self.centres["zi"], self.variances.get("zi", 0.0))

    def mean(self) -> tuple[Array, Array]:
        """The marginal mean, and its gradient as (rows, parameters)."""
        fit, (main, slope, curvature), (share, fall, bend) = self.fit, self.main(), self.share()
        by_centre = {"mean": share * slope, "zi": -main * fall}
        # A normal mean rises with the variance at half its second derivative in the centre.
        by_variance = {"mean": share * curvature / 2, "zi": main * bend / 2}
        gradient = np.zeros((len(main), len(fit.values)))
        if not _is_inverse_link(fit):
            for name in self.centres.keys() - by_centre.keys():
                ahead, behind = (self._family_mean(fit, **{name: self.centres[name] + h}) for h in (1e-4, -1e-4))
                by_centre[name] = share * (ahead - behind) / 2e-4
            constants = [own.constant for own in family_of(fit.request).predictors if own.constant]
            places = [at for at, own in enumerate(fit.parameters) if own.name in {each.name for each in constants}]
            for place, move in small_moves(fit, [at for at in places if not fit.parameters[at].is_coefficient]).items():
                ahead, behind = (self._family_mean(replace(fit, values=fit.values + own)) for own in (move, -move))
                gradient[:, place] = share * (ahead - behind) / (2 * move[place])
        for name in by_centre.keys() & self.columns.keys():
            gradient[:, part_positions(fit, name)] = (self.columns[name] * by_centre[name]).T
        for (name, place), rate in self.variance_slopes.items():
            gradient[:, place] = by_variance[name] * rate
        return share * main, gradient


def delta_errors(fit: Fit, gradient: Array) -> Array:
    """Standard errors from rows of derivatives in all parameters; zero where held parameters settle the value."""
    delta, rows = covariance_for(fit, gradient)
    return np.where(delta.is_determined(rows), 0.0, np.sqrt(delta.variances(rows)))


def mean_limits(fit: Fit, mean: Array, width: Array) -> Array:
    """`mean` ± `width`, carried to the link scale and back so that the limits stay in range."""
    link = LINKS["logit" if fit.request.categories else fit.request.link]
    with np.errstate(all="ignore"):
        centre = link(mean)
        ends = centre + np.array([[-1], [1]]) * width / np.abs(link.mean(centre)[1])
        ends = link.inverse(np.maximum(ends, 0) if link.name in ("sqrt", "inverse") else ends)
    return np.where(np.isinf(centre) | (width == 0), mean, np.sort(ends, axis=0))


def _spread(fit: Fit, target: Target, predictors: NormalPredictors, which: str) -> Array:
    """The marginal variance, or the marginal probability of a zero."""
    design, centres, link = target.design, dict(predictors.centres), LINKS[fit.request.link]
    variances = effect_variances(fit, target, list(design.effects))
    variance = variances.get("mean", 0.0)
    mean = predictors.share()[0] * predictors.main()[0]
    if fit.kind.effects.is_multiplicative:
        alpha = np.maximum(variance, 1e-100)
        return mean + variance * mean**2 if which == "var" else np.exp(-np.log1p(alpha * mean) / alpha)
    is_square = link.name == "sqrt" and which == "var" and family_of(fit.request).scale == "log"
    if family_of(fit.request).support.lower >= 0 and not is_square:
        _require_valid_means(fit, variance, f"The marginal which={which!r}")
    if "zi" in centres:
        # Both quantities are linear in the probability of the zero part, so its mean can stand for it.
        centres["zi"] = np.minimum(logit(predictors.share(1)[0]), 700)

    def given(eta: Array) -> Array:
        fitted = distribution(fit, design, centres | {"mean": eta})
        return fitted.variance() + (fitted.mean() - mean) ** 2 if which == "var" else fitted.zero_probability()

    def given_dispersion(log_dispersion: Array) -> Array:
        centres["disp"] = log_dispersion
        return normal_mean(given, centres["mean"], variance, link, 0.1)

    if "disp" in variances:
        return normal_mean(given_dispersion, centres["disp"], variances["disp"], LINKS["log"])
    return normal_mean(given, centres["mean"], variance, link, 0.1)


def predict_marginal(fit: Fit, target: Target, which: str) -> Array:
    predictors = NormalPredictors.of(fit, target, with_gradient=False)
    with np.errstate(divide="ignore", invalid="ignore"):
        if which == "prob-inflate":
            return predictors.share(1)[0]
        if which in ("var", "prob-zero"):
            return _spread(fit, target, predictors, which)
        return predictors.main()[0] * (predictors.share()[0] if which == "mean" else 1)
