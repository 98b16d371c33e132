"""The limits that a search can run to, and what to try when it fails."""

import numpy as np

from mixedglm.families.links import LINKS
from mixedglm.fitting.fit import Fit
from mixedglm.fitting.gaussian import GaussianLikelihood, may_fit_exactly
from mixedglm.fitting.generalized import (
    family_of,
    has_collapsed,
    has_random_dispersion,
    may_have_several_modes,
    may_leave_range,
)
from mixedglm.inference.prediction.fitted import fitted_distribution, fitted_effects, linear_predictors

# A residual standard deviation that is so many times smaller than another is on its way to zero.
_VANISHING = 50.0
# A linear predictor of so many logits or logs gives a mean that no data tell from its limit.
_EXTREME = 30.0


def advice(fit: Fit) -> str:
    """More iterations are advised only where nothing shows that the search is running to a limit."""
    is_location_scale = has_random_dispersion(fit.request) and fit.has_rows
    if is_location_scale and has_collapsed(fit.request, linear_predictors(fit, fit.design, fitted_effects(fit))):
        return (
            "The dispersion of some rows runs to zero, since the mean fits them exactly. Drop a term of disp, or use "
            "larger groups"
        )
    if _weights_may_reward_exact_fit(fit):
        return (
            "The likelihood may have no maximum: the random effects can fit rows exactly, and weights above 1 "
            "then make it grow as the dispersion shrinks. Drop a random term, or the weights"
        )
    if means_reach_limit(fit, 1e-2):
        return (
            f"Under the {fit.request.link} link some fitted means run to the limit of their range, where the "
            "likelihood has no regular maximum. Use the family's default link"
        )
    if _quasi_likelihood_diverges(fit):
        return (
            "PQL drives some fitted means to their limit, since the model separates those responses. "
            "Use approx='laplace' with a full family, or a simpler model"
        )
    if ratio := _runaway_ratio(fit):
        return (
            f"The residual variance of one level is going to zero, as {ratio} shows: the model fits its rows "
            "exactly. Merge that level with another, or drop a random term"
        )
    if _residual_correlation_is_singular(fit):
        return (
            "The residual correlation is becoming singular, so that some rows of a group determine another. "
            "Choose a residual structure with fewer parameters"
        )
    if fit.point.is_mostly_noise:
        return "Its likelihood is mostly rounding error, since the effects fit the response almost exactly"
    if fit.point.is_spurious:
        return breakdown(fit)
    if fit.request.variance_follows_mean:
        return "The fitted means and the variances that follow them do not settle. Model the variance by a covariate"
    if fit.iterations >= fit.settings.maxiter:
        return "Raise maxiter"
    if fit.point.is_noisy:
        return "Rounding error stopped the search, since the effects fit the response almost exactly"
    if "zi" in fit.spec.parts and fit.spec.random and fit.settings.approx == "laplace":
        return "With a zero part, Laplace's method can break down in small groups. Try start_params or a hurdle model"
    return "Try start_params, a simpler model or the default link"


def breakdown(fit: Fit) -> str:
    if not may_have_several_modes(fit.request):
        return "The Laplace approximation breaks down for some group. Try the default link"
    spec, settings = fit.spec, fit.settings
    effects = sum(len(term.effects.names) for term in spec.random)
    is_small = len(spec.groupings) == 1 and effects <= 3 and not spec.related
    quadrature = "approx='agq', " if is_small and settings.approx == "laplace" and not settings.reml else ""
    if "zi" not in spec.parts:
        return f"The Laplace approximation breaks down for some group. Try {quadrature}another family or fewer terms"
    return (
        "The Laplace approximation breaks down for some group, whose zeros its random effect and the zero "
        f"part explain equally well. Try {quadrature}a hurdle model, or no zi"
    )


def means_reach_limit(fit: Fit, share: float) -> bool:
    """Whether moving the linear predictor by this share of its size makes some mean invalid."""
    if fit.kind.is_linear or not fit.has_rows or not may_leave_range(fit.request):
        return False
    link, scale = LINKS[fit.request.link], family_of(fit.request).scale
    eta = np.asarray(linear_predictors(fit, fit.design, fitted_effects(fit))["mean"])
    step = share * np.median(np.abs(eta))
    return not (link.is_valid(eta - step, scale) and link.is_valid(eta + step, scale))


def vanished_dispersion(fit: Fit) -> str | None:
    """The name of a family's dispersion that leaves the rows next to no variance, though its range excludes zero."""
    if not fit.has_rows or not _density_may_collapse(fit):
        return None
    constant = family_of(fit.request).dispersion
    if constant is None or constant.name not in fit.names or fit.parameters[fit.names.index(constant.name)].closed:
        return None
    fitted = fitted_distribution(fit, "Diagnosis")
    eta = np.asarray(fitted.predictors["mean"])
    between_rows = fitted.link.mean(eta)[1] ** 2 * eta.var()
    has_vanished = np.all(fitted.family.variance(fitted.moments) < 1e-5 * between_rows)
    return constant.name if has_vanished and not fit.is_given[fit.names.index(constant.name)] else None


def _density_may_collapse(fit: Fit) -> bool:
    if fit.request.kind != "glmm" or fit.is_quasi:
        return False
    family = family_of(fit.request)
    return family.dispersion is not None and not family.support.whole and may_fit_exactly(fit.design, fit.design.size)


def _weights_may_reward_exact_fit(fit: Fit) -> bool:
    weights = fit.design.weights
    return weights is not None and _density_may_collapse(fit) and bool(weights.max() > 1)


def _quasi_likelihood_diverges(fit: Fit) -> bool:
    eta = fit.working_predictor
    if eta is None or not LINKS[fit.request.link].is_unitless:
        return False
    return bool(np.abs(eta - np.median(eta)).max() > _EXTREME or np.abs(eta).min() > _EXTREME)


def _runaway_ratio(fit: Fit) -> str | None:
    """The name of a ratio of residual standard deviations that is heading for zero or infinity."""
    for name, value in zip(fit.names[fit.fixed :], fit.values[fit.fixed :]):
        if name.startswith("sigma_ratio(") and not 1 / _VANISHING < value < _VANISHING:
            return name
    return None


def _residual_correlation_is_singular(fit: Fit) -> bool:
    """Whitening then magnifies independent errors."""
    likelihood = fit.likelihood
    if not (fit.has_rows and isinstance(likelihood, GaussianLikelihood) and likelihood.residual.correlation):
        return False
    x = fit.point.x
    noise = np.random.default_rng(0).standard_normal((8, fit.design.size))
    errors = noise * likelihood.residual.deviations(x[likelihood.layout.slices["residual"]])
    return bool(likelihood.normalize(x, errors).std() > _VANISHING)
