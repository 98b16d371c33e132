"""What is predicted of a response in categories, and its derivatives, given the random effects or averaged over them.

Values for several categories lie row by row, so that all of one row come together.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.stats import norm, qmc

from mixedglm._checks import one_of
from mixedglm._types import Array, PerRow
from mixedglm._warnings import InferenceWarning, warn
from mixedglm.families.base import Moments
from mixedglm.families.categorical import Categorical
from mixedglm.families.links import LINKS
from mixedglm.families.predictors import THRESHOLDS, copy_of
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.generalized import family_of, has_random_dispersion
from mixedglm.formula.parse import Side
from mixedglm.inference.hypotheses.anova import part_positions
from mixedglm.inference.prediction.effects import term_roots, term_structures
from mixedglm.inference.prediction.fitted import linear_predictors
from mixedglm.inference.prediction.marginal import effect_variances, normal_mean, small_moves
from mixedglm.inference.prediction.target import Target

_STEP = 1e-5
_MOST_NODES, _CHUNK = 2**13, 2**19
Centres = dict[str, PerRow]


def quantity_of(fit: Fit, which: str) -> str:
    """The name of what `which` asks for. A multinomial response's mean is its probabilities."""
    is_ordinal = fit.request.family == "ordinal"
    allowed = ("mean", "prob", "cumulative", "linear", "var") if is_ordinal else ("mean", "prob", "linear")
    one_of(f"which, in the {fit.request.family} family,", which, allowed)
    return "prob" if which == "mean" and not is_ordinal else which


def labels_of(fit: Fit, which: str) -> tuple[Any, ...]:
    """The categories that the quantity has a value for; none if it is one number."""
    categories = fit.request.categories
    if which == "linear":
        return categories[1:] * (fit.request.family != "ordinal")
    return {"prob": categories, "cumulative": categories[:-1]}.get(which, ())


def _family(fit: Fit) -> Categorical:
    family = family_of(fit.request)
    assert isinstance(family, Categorical)
    return family


def _logit_names(fit: Fit) -> list[str]:
    return [copy_of("mean", at) for at in range(fit.spec.parts["mean"].copies)]


def from_probabilities(fit: Fit, probabilities: Array, which: str) -> Array:
    """As (values, ..., rows)."""
    if which in ("prob", "cumulative"):
        return probabilities if which == "prob" else np.cumsum(probabilities[:-1], axis=0)
    scores = _family(fit).scores
    centred = scores - scores.mean()
    mean = np.tensordot(centred, probabilities, 1)
    return (mean + scores.mean() if which == "mean" else np.tensordot(centred**2, probabilities, 1) - mean**2)[None]


def given(fit: Fit, centres: Centres, which: str) -> Array:
    """At these linear predictors."""
    if which == "linear":
        return np.array([centres[name] for name in _logit_names(fit)])
    return from_probabilities(fit, _family(fit).probabilities(centres), which)


def warn_if_crossed(fit: Fit, centres: Centres) -> None:
    if len(fit.request.sides.get(THRESHOLDS.name, Side(())).terms) > 1:
        for message in _family(fit).doubts(Moments(np.nan, others=centres)):
            warn(message, InferenceWarning)


def slopes(function: Callable[[Centres], Array], centres: Centres) -> dict[str, Array]:
    """The derivative of `function` in each linear predictor."""
    ends = {name: [function(centres | {name: own + step}) for step in (_STEP, -_STEP)] for name, own in centres.items()}
    return {name: (ahead - behind) / (2 * _STEP) for name, (ahead, behind) in ends.items()}


def weighted_columns(columns: Array, name: str, copies: int, weights: dict[str, Array]) -> Array:
    """A part's or a term's columns for each of its predictors, times the `weights` on that predictor."""
    return np.vstack([columns * weights[copy_of(name, at)] for at in range(copies)])


@cache
def _nodes(dimension: int, count: int) -> tuple[Array, Array]:
    """A product rule with `count` nodes on each axis, or where that is too large, Sobol points and their mirrors."""
    if count**dimension > _MOST_NODES * 4:
        half = norm.ppf(qmc.Sobol(dimension, seed=0).random(_MOST_NODES // 2))
        return np.vstack([half, -half]), np.full(_MOST_NODES, 1 / _MOST_NODES)
    points, weights = hermegauss(count)
    places = np.indices([count] * dimension).reshape(dimension, -1).T
    weights = np.prod(weights[places] / weights.sum(), axis=1)
    return points[places[weights > 1e-12]], weights[weights > 1e-12]


@dataclass(frozen=True)
class CategoryPredictors:
    """As `NormalPredictors`, for the probabilities or what `which` makes of them.

    `covariance` is that which the random effects give to the logits, as (rows, logits, logits), and `covariance_slopes`
    has its derivative by the place of each parameter.
    """

    fit: Fit
    which: str
    columns: dict[str, Array]
    centres: Centres
    covariance: Array | None = None
    covariance_slopes: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, fit: Fit, target: Target, which: str = "prob", with_gradient: bool = True) -> "CategoryPredictors":
        design, terms = target.design, list(target.design.effects)
        if terms and has_random_dispersion(fit.request):
            raise ValueError("Marginal probabilities are not available with random effects in disp. Pass re=False.")
        columns = {name: np.asarray(own) for name, own in design.columns.items()}
        found = cls(fit, which, columns, linear_predictors(fit, design, None))
        if not terms:
            return found
        values, rates = np.nan_to_num(fit.values), {}
        for at in terms if with_gradient else []:
            part = term_structures(fit)[at][1]
            for place, move in small_moves(fit, range(part.start, part.stop)).items():
                ahead, behind = (_covariance(fit, target, [at], values + own) for own in (move, -move))
                rates[place] = (ahead - behind) / (2 * move[place])
        return replace(found, covariance=_covariance(fit, target, terms, None), covariance_slopes=rates)

    def averaged(self, shares: Any) -> "CategoryPredictors":
        """`shares` averages the values of each category."""
        count = len(labels_of(self.fit, self.which)) or 1
        shares = shares[::count, ::count]

        def average(matrices: Array) -> Array:
            return (shares @ matrices.reshape(len(matrices), -1)).reshape(-1, *matrices.shape[1:])

        columns = {name: (shares @ own.T).T for name, own in self.columns.items()}
        centres = {name: shares @ own for name, own in self.centres.items()}
        covariance = None if self.covariance is None else average(self.covariance)
        rates = {place: average(own) for place, own in self.covariance_slopes.items()}
        return CategoryPredictors(self.fit, self.which, columns, centres, covariance, rates)

    def _probabilities(self, centres: Centres, covariance: Array) -> Array:
        family, names = _family(self.fit), _logit_names(self.fit)
        if len(names) == 1:
            # The Cauchy and Gumbel laws are less smooth than the logistic, and a small scale sharpens any.
            step = 0.2 * min(np.exp(np.min(self.centres.get("disp", 0.0))), 1.0)
            variance = np.maximum(covariance[:, 0, 0], 0)
            return normal_mean(
                lambda eta: family.probabilities(centres | {"mean": eta}),
                centres["mean"],
                variance,
                LINKS["logit"],
                step,
            )
        sizes, axes = np.linalg.eigh(covariance)
        roots = axes * np.sqrt(np.maximum(sizes, 0))[:, None] @ axes.swapaxes(1, 2)
        assert self.covariance is not None
        points, weights = _nodes(len(names), int(min(8 + 6 * np.trace(self.covariance, 0, 1, 2).max(), 100)))
        total = np.zeros((len(names) + 1, len(roots)))
        for some in np.array_split(np.arange(len(weights)), min(1 + len(weights) * total.size // _CHUNK, len(weights))):
            shifts = (roots @ points[some].T).transpose(1, 2, 0)
            total += weights[some] @ family.probabilities(
                {name: centres[name] + own for name, own in zip(names, shifts)}
            )
        return total

    def values(self, centres: Centres | None = None, shift: Array | float = 0.0) -> Array:
        """As (values, rows); at other `centres`, or with a `shift` in the covariance."""
        centres = centres or self.centres
        if self.covariance is None:
            return given(self.fit, centres, self.which)
        return from_probabilities(self.fit, self._probabilities(centres, self.covariance + shift), self.which)

    def mean(self) -> tuple[Array, Array]:
        """The values, and their gradient as (values, parameters)."""
        fit, values, rates = self.fit, self.values(), slopes(self.values, self.centres)
        gradient = np.zeros((*values.shape[::-1], len(fit.values)))
        for at in range(len(values)):
            own = {name: rate[at] for name, rate in rates.items()}
            for name, columns in self.columns.items():
                gradient[:, at, part_positions(fit, name)] = weighted_columns(
                    columns, name, fit.spec.parts[name].copies, own
                ).T
        for place, rate in self.covariance_slopes.items():
            step = _STEP * (abs(fit.values[place]) if np.isinf(fit.parameters[place].upper) else 1.0)
            gradient[:, :, place] = (self.values(shift=step * rate) - self.values(shift=-step * rate)).T / (2 * step)
        return values.T.ravel(), gradient.reshape(values.size, -1)


def _covariance(fit: Fit, target: Target, terms: list[int], values: Array | None) -> Array:
    """What some terms add to the covariance of each row's logits; at the estimates, or at other `values`."""
    copies = fit.spec.parts["mean"].copies
    if copies == 1:
        return effect_variances(fit, target, terms, values)["mean"][:, None, None]
    total = np.zeros((target.design.size, copies, copies))
    for at in terms:
        (structure, part), root, term_map = term_structures(fit)[at], term_roots(fit)[at], target.design.term_map(at)
        columns = term_map.columns * np.sqrt(term_map.between_variances)
        covariance = root @ root.T if values is None else structure.assemble(values[part])
        total += np.einsum("in,aibj,jn->nab", columns, covariance.reshape(2 * (copies, len(columns))), columns)
    return total
