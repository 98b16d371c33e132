"""A generalized model that is a linear one, fitted by the Gaussian engine."""

import numpy as np

from mixedglm._types import Array
from mixedglm.engine.optimize.objective import Point
from mixedglm.engine.optimize.prior import Prior
from mixedglm.fitting.gaussian import GaussianLikelihood, may_fit_exactly
from mixedglm.fitting.generalized import GeneralizedLikelihood
from mixedglm.fitting.likelihood import Estimate, Likelihood
from mixedglm.formula.censoring import censoring_of
from mixedglm.formula.design import Design


class GaussianFamilyLikelihood(GaussianLikelihood):
    """For a `glmm` that is a linear model, so that its sigma can reach zero. Its errors are a generalized model's."""

    separates_beta = False

    @staticmethod
    def serves(design: Design) -> bool:
        request = design.request
        linear = (request.family, request.link, *request.sides) == ("gaussian", "identity", "mean")
        linear = linear and not censoring_of(design.spec)
        return linear and design.weights is None and may_fit_exactly(design, design.size)

    def priors(self) -> list[Prior]:
        return Likelihood.priors(self)

    def hessian(self, point: Point) -> Array:
        return Likelihood.hessian(self, point)

    def importance_sample(self, point: Point, draws: int, rng: np.random.Generator) -> tuple[Estimate, float]:
        general = GeneralizedLikelihood(self.design, self.settings)
        x = general.layout.internal(self.layout.report(point.x))
        return general.importance_sample(general.objective.evaluate(x), draws, rng)
