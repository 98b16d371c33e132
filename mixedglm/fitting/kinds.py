"""The kinds of model: the likelihood of each, and what inference may assume of it, with or without its rows."""

from collections.abc import Callable
from dataclasses import dataclass

from mixedglm.fitting.categorical import CategoricalLikelihood
from mixedglm.fitting.effect_distributions import GammaEffects, NormalEffects
from mixedglm.fitting.frailty import FrailtyLikelihood
from mixedglm.fitting.gaussian import GaussianLikelihood
from mixedglm.fitting.gaussian_family import GaussianFamilyLikelihood
from mixedglm.fitting.generalized import GeneralizedLikelihood
from mixedglm.fitting.likelihood import Likelihood
from mixedglm.fitting.settings import Settings
from mixedglm.formula.design import Design


@dataclass(frozen=True)
class Kind:
    """
    Attributes
    ----------
    title : str
        The model's name, in which "{mixed}" stands where that word belongs.
    has_gaussian_errors : bool
        The response is its mean plus normal errors, whose covariance the likelihood gives. Weights are precisions.
    is_linear : bool
        The likelihood is exactly Gaussian and the mean linear, which gives F tests, a hat matrix and no separation.
    effects : NormalEffects
        The distribution of the random effects.
    without_effects : str, optional
        The kind that the model becomes when its last random term is dropped.
    """

    title: str
    likelihood: Callable[[Design, Settings], Likelihood]
    has_gaussian_errors: bool = False
    is_linear: bool = False
    effects: NormalEffects = NormalEffects()
    without_effects: str | None = None


def _generalized(design: Design, settings: Settings) -> Likelihood:
    if design.request.categories:
        return CategoricalLikelihood(design, settings)
    chosen = GaussianFamilyLikelihood if GaussianFamilyLikelihood.serves(design) else GeneralizedLikelihood
    return chosen(design, settings)


KINDS = {
    "lmm": Kind("linear {mixed}model", GaussianLikelihood, has_gaussian_errors=True, is_linear=True),
    "glmm": Kind("generalized linear {mixed}model", _generalized),
    "poisson_gamma": Kind("Poisson-gamma model", FrailtyLikelihood, effects=GammaEffects(), without_effects="glmm"),
}
