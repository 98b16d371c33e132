"""The likelihood of a generalized mixed model, by Laplace's method or by quadrature."""

import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from mixedglm import _limits
from mixedglm._columns import Columns, quadratic_forms
from mixedglm._parameters import Block, Parameter
from mixedglm._types import Array, PerRow
from mixedglm.engine.laplace.deletion import row_predictive, working_rows
from mixedglm.engine.laplace.importance import sample_normal_effects
from mixedglm.engine.laplace.objective import Laplace, LaplacePoint, LinearPredictor
from mixedglm.engine.laplace.posterior import draw_posterior
from mixedglm.engine.laplace.quadrature import Quadrature
from mixedglm.engine.laplace.restricted import RestrictedLikelihood, RestrictedPoint
from mixedglm.engine.laplace.start import first_fit, pooled_layout, starting_coordinates, within_range
from mixedglm.engine.linalg.blocks import row_products
from mixedglm.engine.linalg.conditioning import conditioned
from mixedglm.engine.linalg.system import Factorization
from mixedglm.engine.optimize.layout import Coefficients, Layout, NonNegative, Scalar
from mixedglm.engine.optimize.newton import Optimum
from mixedglm.engine.optimize.objective import Point
from mixedglm.engine.random import RandomDesign, TermMatrix
from mixedglm.families import FAMILIES, QUASI
from mixedglm.families.base import Family, Response
from mixedglm.families.categorical import Categorical
from mixedglm.families.censored import Censored
from mixedglm.families.links import LINKS
from mixedglm.families.location_scale import LocationScale
from mixedglm.families.observation import Observation
from mixedglm.families.random_dispersion import RandomDispersion
from mixedglm.fitting.batches import LaplaceBatcher
from mixedglm.fitting.identify import check_identified
from mixedglm.fitting.likelihood import Estimate, Hat, Likelihood, Sandwich
from mixedglm.fitting.random_terms import RandomTerms
from mixedglm.fitting.settings import Settings
from mixedglm.formula.censoring import bounds_of, censoring_of
from mixedglm.formula.design import Design, Spec
from mixedglm.formula.request import Request

_WIDEST_LOG_DISPERSION = 25.0


def family_of(request: Request) -> Family:
    family = FAMILIES[QUASI.get(request.family, request.family)]
    return family.of(request.link, request.categories) if isinstance(family, Categorical) else family


def has_random_dispersion(request: Request) -> bool:
    return "disp" in request.sides and bool(request.sides["disp"].bars)


def has_collapsed(request: Request, predictors: dict[str, PerRow]) -> bool:
    """Whether random effects in disp have let some rows' density become a spike, where the likelihood has no bound."""
    if not has_random_dispersion(request) or family_of(request).support.whole or request.categories:
        return False
    return bool(np.ptp(predictors["disp"]) > _WIDEST_LOG_DISPERSION)


def may_have_several_modes(request: Request) -> bool:
    """Whether the random effects can, even under the default link."""
    return "zi" in request.sides or has_random_dispersion(request) or family_of(request).may_have_several_modes


def observation_of(design: Design) -> Observation:
    request, response = design.request, Response(design.y, design.trials)
    family = family_of(request)
    if bounds := bounds_of(design):
        assert isinstance(family, LocationScale)
        family, response = Censored(family, bounds.low, bounds.high), Response(bounds.recorded)
    if has_random_dispersion(request):
        family = RandomDispersion(family)
    return Observation(family, LINKS[request.link], response, design.weights, "zi" in request.sides)


def conditioned_mean(design: Design, observation: Observation) -> tuple[Coefficients, LinearPredictor, float]:
    """The mean's coefficients, measured from a first fit in the linear predictor's unit; their columns; that unit."""
    part = design.spec.parts["mean"]
    columns = conditioned(part.basis.matrix, design.columns["mean"])
    coefficients, offset, unit = first_fit(observation, columns, design.offsets.get("mean"))
    block = Coefficients(part.names, "mean", unit * part.basis.matrix, part.basis.matrix @ coefficients)
    return block, LinearPredictor(columns if unit == 1 else unit * columns, offset), unit


def check_quadrature(design: Design, nodes: int) -> None:
    spec = design.spec
    spec.require_independent_levels("Quadrature", "Use approx='laplace'.")
    if len(spec.groupings) != 1:
        found = ", ".join(map(repr, spec.groupings)) or "none"
        raise ValueError(
            f"Quadrature integrates one group at a time, so it needs one grouping factor; the model has {found}."
            " Use approx='laplace', and importance_sampling to check it."
        )
    effects = sum(len(term.effects.names) for term in spec.random)
    advice = "The grid grows as a power of that. Use approx='laplace'."
    _limits.check(f"Effects per level of {spec.random[0].group!r} under quadrature", effects, 3, advice)
    _limits.check("Quadrature nodes (nagq)", nodes, _limits.QUADRATURE_NODES, "Use fewer; 25 is nearly always ample.")
    _limits.check(
        "Points in the quadrature grid (nagq ** effects)", nodes**effects, _limits.QUADRATURE_GRID, "Lower nagq."
    )


def lay_out(spec: Spec, mean: Coefficients, random: RandomTerms) -> Layout:
    """The coefficients of each linear predictor, the random terms, then the family's constants."""
    blocks: dict[str, Block] = {"mean": mean}
    for predictor, part in spec.parts.items():
        if predictor == "zi" and part.is_constant and not spec.request.sides["zi"].bars:
            blocks[predictor] = NonNegative(Parameter(part.names[0], "zi", closed=True))
        elif predictor != "mean":
            blocks[predictor] = Coefficients(part.names, predictor, part.basis.matrix)
    blocks |= random.blocks
    for name, _, constant, _ in family_of(spec.request).predictors:
        if constant and name not in blocks:
            blocks[name] = NonNegative(constant) if constant.closed else Scalar(constant)
    return Layout(blocks)


def other_predictors(design: Design, layout: Layout) -> dict[str, LinearPredictor]:
    """All linear predictors but the mean's."""
    linear = {}
    for name, block in pooled_layout(layout).blocks.items():
        if name != "mean":
            columns = conditioned(block.basis, design.columns[name]) if isinstance(block, Coefficients) else None
            linear[name] = LinearPredictor(columns, design.offsets.get(name))
    return linear


def may_be_unidentified(terms: list[TermMatrix], rows: int) -> bool:
    return len(terms) > 1 or any(len(term.columns) > 1 or term.levels == rows or term.relation for term in terms)


def may_leave_range(request: Request) -> bool:
    return not LINKS[request.link].is_always_valid(family_of(request).scale)


def has_additive_errors(request: Request) -> bool:
    """Whether normal errors add to the linear predictor that has all the random terms."""
    is_normal = (request.family, request.link) in (("gaussian", "identity"), ("lognormal", "log"))
    return is_normal and not any(side.bars for name, side in request.sides.items() if name != "mean")


def _is_glm(spec: Spec) -> bool:
    return family_of(spec.request).is_glm and "zi" not in spec.request.sides and not censoring_of(spec)


def glm_bread(spec: Spec, information: Array, free: Array | None, covariance: Array) -> tuple[Array, Array]:
    """The bread of a model without random effects, and the inverse of X'WX along the `free` directions."""
    fixed = len(information)
    free = np.eye(fixed) if free is None else free
    inverse = free @ np.linalg.solve(free.T @ information @ free, free.T)
    # As in R's sandwich, a GLM takes the expected information, in which the mean is apart from the dispersion.
    return block_diag(inverse, covariance[fixed:, fixed:]) if _is_glm(spec) else covariance, inverse


class GeneralizedLikelihood(Likelihood):
    usual_factorizations = 15

    def __init__(self, design: Design, settings: Settings) -> None:
        self.design, self.settings = design, settings
        observation = observation_of(design)
        mean, columns, unit = conditioned_mean(design, observation)
        self.random = RandomTerms.of(design, {"mean": unit})
        plain_structures, self.random = self.random.structures, self.random.separated(settings.constraints)
        self.layout = lay_out(design.spec, mean, self.random)
        linear = {"mean": columns, **other_predictors(design, self.layout)}
        random = RandomDesign(self.random.terms, design.size)
        self.laplace = Laplace(self.layout, observation, linear, random)
        if may_be_unidentified(random.terms, design.size):
            rows = design.size if has_additive_errors(design.request) else None
            check_identified(design.spec, plain_structures, random.arrangement, random.gram(), rows, random)
        self.subspace = settings.constraints.subspace(self.layout)
        self._free_beta = self.subspace.part(self.layout.slices["mean"]).directions if self.subspace else None
        self._choose_objective()

    def _choose_objective(self) -> None:
        settings, plain = self.settings, self.laplace
        random = plain.random.with_probes(settings.probes, settings.seed)
        self.objective = self.laplace = Laplace(self.layout, plain.observation, plain.linear, random)
        self.arrangement = random.arrangement
        if settings.reml and (self.layout.blocks["mean"].size if self._free_beta is None else self._free_beta.size):
            self.objective = RestrictedLikelihood(self.laplace, self._free_beta)
        elif settings.approx == "agq":
            self.objective = Quadrature(self.laplace, settings.nagq)

    def under(self, settings: Settings) -> "GeneralizedLikelihood":
        other = copy.copy(self)
        other.settings = settings
        if settings.criterion != self.settings.criterion:
            other._choose_objective()
        return other

    def factorized(self, point: Point) -> tuple[Layout, Point, Factorization]:
        integrated = point.criterion if isinstance(point, RestrictedPoint) else self.at_mode(point)
        return self.layout, point, integrated.mode.factor

    def maximize(self, start: Array | None, thorough: bool) -> Optimum:
        objective = self.objective
        searched = objective.criterion if isinstance(objective, RestrictedLikelihood) else objective
        first = starting_coordinates(self.laplace, self.subspace) if start is None else start
        if start is None and may_leave_range(self.design.request):
            first = within_range(searched, first)
        optimum = self.search(searched, first, thorough)
        if has_collapsed(self.design.request, self.at_mode(optimum.point).mode.predictors):
            optimum = replace(optimum, converged=False)
        if not isinstance(objective, RestrictedLikelihood):
            return optimum
        end = optimum.point
        with np.errstate(all="ignore"):
            try:
                return replace(optimum, point=objective.evaluate(end.x))
            except np.linalg.LinAlgError:
                # The search has ended where a mode is about to vanish, and it cannot be found a second time.
                assert isinstance(end, LaplacePoint)
                return replace(optimum, point=RestrictedPoint(objective, end.x, end), converged=False)

    def batcher(self) -> LaplaceBatcher | None:
        return LaplaceBatcher.of(self)

    def at_mode(self, point: Point) -> LaplacePoint:
        found = point.here if isinstance(point, RestrictedPoint) else point
        assert isinstance(found, LaplacePoint)
        return found

    def mode_of(self, point: Point) -> list[Array]:
        return list(point.mode.target) if isinstance(point, LaplacePoint) else []

    def begin_at(self, mode: list[Array]) -> None:
        shapes = [own.shape for own in self.laplace.random.zeros()]
        if isinstance(self.objective, Laplace) and shapes == [own.shape for own in mode]:
            self.objective.first_effects = mode

    def effects(self, point: Point) -> list[Array]:
        mode = self.at_mode(point).mode
        vectors = [root.times(part) for root, part in zip(mode.roots, mode.target)]
        return self.random.predicted(mode.random.arrangement, vectors, self.term_roots(point.x))

    def draw_effects(self, point: Point, draws: int, rng: np.random.Generator) -> list[Array]:
        vectors = draw_posterior(self.at_mode(point).mode, self.laplace.observation, draws, rng)
        return self.random.drawn(self.at_mode(point).random.arrangement, vectors, self.term_roots(point.x))

    def effect_covariances(self, point: Point) -> dict[str, Array]:
        arrangement, factor = self.laplace.random.arrangement, self.at_mode(point).mode.factor
        return {group: self.random.covariance(arrangement, factor, group) for group in self.design.spec.groupings}

    def effect_errors(self, point: Point, rows: Design, weights: dict[str, Array]) -> tuple[Array, Columns]:
        found = self.at_mode(point)
        derivatives = found.mode_derivatives(list(dict.fromkeys([*self.design.spec.parts, *weights])))
        arrangement = found.random.arrangement
        variances = self.random.variances(arrangement, found.mode.factor, rows, weights)
        return variances, self.random.falls(arrangement, derivatives, rows, weights)

    def cluster_scores(self, point: Point, clusters: Array) -> Array:
        return self.at_mode(point).cluster_scores(clusters, int(clusters.max()) + 1)

    def sandwich(self, point: Point, covariance: Array) -> Sandwich:
        if self.design.spec.random:
            return Sandwich(covariance)
        columns, weights = self.working_weights(point)
        information = row_products(columns * weights, columns)
        bread, inverse = glm_bread(self.design.spec, information, self._free_beta, covariance)
        return Sandwich(bread, weights * quadratic_forms(inverse, columns))

    def working_weights(self, point: Point) -> tuple[Columns, Array]:
        """The mean's conditioned columns, and each row's information on its linear predictor."""
        mode, observation = self.at_mode(point).mode, self.laplace.observation
        columns = self.laplace.linear["mean"].columns
        assert columns is not None
        if _is_glm(self.design.spec):
            return columns, observation.expected_information(mode.predictors)
        return columns, -mode.derivative("mean", "mean")

    def hat(self, point: Point) -> Hat:
        found, observation, columns = self.at_mode(point), self.laplace.observation, self.laplace.linear["mean"].columns
        assert columns is not None
        if observation.family.is_glm and not observation.inflated:
            weights = observation.expected_information(found.mode.predictors)
        else:
            weights = np.maximum(-found.mode.derivative("mean", "mean"), 0)
        columns = np.asarray(columns)
        return self._working_hat(point.x, columns, weights, *working_rows(found, columns, weights))

    def row_predictive(self, x: Array) -> Array:
        return row_predictive(self.laplace, x)

    def importance_sample(self, point: Point, draws: int, rng: np.random.Generator) -> tuple[Estimate, float]:
        plain = self.laplace.evaluate(point.x)
        return sample_normal_effects(plain, draws, rng), -(plain if self.settings.reml else point).value
