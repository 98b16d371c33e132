"""Every registered family and link."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from common import NUMERIC_FAMILIES as FAMILIES
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.special import expit, gammaln

from mixedglm.families.base import Response
from mixedglm.families.links import LINKS
from mixedglm.families.observation import Distribution, Observation
from mixedglm.families.predictors import key
from mixedglm.families.random_dispersion import RandomDispersion

TRIALS = 12.0
VARIANTS = [(name, False) for name in FAMILIES]
VARIANTS += [(name, True) for name, own in FAMILIES.items() if own.support.lower == 0 and not own.support.one]
RANDOM_DISPERSIONS = [
    case for case in VARIANTS if any(own.takes_random_terms for own in FAMILIES[case[0]].predictors[1:])
]
LINKS_BY_SCALE = {"identity": ["identity", "log", "inverse"], "log": ["log", "identity", "sqrt", "inverse"]}
LINKS_BY_SCALE["logit"] = ["logit", "probit", "cloglog", "log"]


def distribution(name, inflated, size, link=None, d=None):
    family = FAMILIES[name]
    link = LINKS[link or family.scale]
    predictors = {"mean": np.full(size, link(0.35 if family.scale == "logit" else 2.5))}
    others = {"disp": d or (2.0 if name in ("beta", "ordbeta") else -0.7), "lower_cut": -2.0, "upper_cut": 1.0}
    others["shape"] = np.log(9) if name == "student" else -0.3
    predictors |= {own.name: others.get(own.name, -0.3) for own in family.predictors[1:]}
    if inflated:
        predictors["zi"] = -1.0
    return Distribution(family, link, predictors, np.full(size, TRIALS) if family.has_trials else None)


def observation(law, y):
    return Observation(law.family, law.link, Response(y, law.trials), None, "zi" in law.predictors)


@pytest.mark.parametrize(("name", "inflated"), VARIANTS)
def test_density_derivatives_and_draws(name, inflated):
    law = distribution(name, inflated, 1)
    support, unit = law.family.support, TRIALS if law.family.has_trials else 1
    zero = float(law.zero_probability()[0]) if support.lower == 0 else 0.0
    mean, variance = law.mean()[0], law.variance()[0]

    def moment(order):
        if support.whole:
            values = np.arange(1, TRIALS + 1 if law.family.has_trials else 200)
            return sum((y / unit) ** order * law.density(y)[0] for y in values)
        limits = np.clip(mean + 60 * np.sqrt(variance) * np.array([-1, 1]), support.lower, support.upper)
        one = law.density(1)[0] if support.one else 0.0
        return one + integrate.quad(lambda y: y**order * law.density(y)[0], *limits, points=[mean])[0]

    assert zero + moment(0) == pytest.approx(1, abs=1e-7)
    assert (moment(1), moment(2) - mean**2) == pytest.approx((mean, variance), rel=1e-6)

    size = 200_000
    draws = distribution(name, inflated, size).draw(np.random.default_rng(1)) / unit
    assert draws.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / size))
    assert draws.var() == pytest.approx(variance, abs=4 * np.std((draws - mean) ** 2) / np.sqrt(size))
    assert np.mean(draws == 0) == pytest.approx(zero, abs=4 * np.sqrt(zero * (1 - zero) / size))

    for link in LINKS_BY_SCALE[law.family.scale]:
        check_derivatives(distribution(name, inflated, 40, link), draws[:40] * unit)


def check_derivatives(law, y, random=("mean", "zi")):
    model = observation(law, np.rint(y) if law.family.support.whole else y)

    def jet(moved="mean", step=0.0):
        predictors = law.predictors | {moved: law.predictors[moved] + step}
        found = {name: values for stage in model.kernel(predictors, random) for name, values in stage.items()}
        return found | {name: found[name] + values for name, values in model.normaliser(predictors).items()}

    here = jet()
    assert here.keys() >= {key(*["mean"] * order, name) for order in range(3) for name in law.predictors}
    for name in filter(None, here):
        # Where a derivative involves the dispersion or the shape, it is one in that of a derivative in the others.
        at = next((at for at, own in enumerate(name) if own not in ("mean", "zi")), len(name) - 1)
        ahead, behind = (jet(name[at], step)[name[:at] + name[at + 1 :]] for step in (1e-6, -1e-6))
        assert_allclose(here[name], (ahead - behind) / 2e-6, rtol=1e-5, atol=1e-6, err_msg=f"{name}, {law.link.name}")


@pytest.mark.parametrize(("name", "inflated"), RANDOM_DISPERSIONS)
def test_a_random_dispersion_has_the_same_density_and_all_its_derivatives(name, inflated):
    law = distribution(name, inflated, 40)
    y, varied = law.draw(np.random.default_rng(0)).astype(float), replace(law, family=RandomDispersion(law.family))
    assert_allclose(*(observation(own, y).log_density(law.predictors) for own in (varied, law)), rtol=1e-11)
    for link in LINKS_BY_SCALE[law.family.scale][:2]:
        for random in (["mean", "disp"], ["mean", "disp", "zi"]):
            own = replace(distribution(name, inflated, 40, link), family=varied.family)
            check_derivatives(own, y, random)


def compois(y, mu, phi):
    counts = np.arange(int(60 * (1 + mu)))

    def logs(t):
        terms = t * counts - gammaln(counts + 1) / phi
        return terms - np.logaddexp.reduce(terms)

    t = optimize.brentq(lambda t: np.exp(logs(t)) @ counts / mu - 1, -50, 400, xtol=1e-15)
    return logs(t)[np.asarray(y, int)]


def genpois(y, mu, phi):
    theta, offspring = mu / np.sqrt(phi), 1 - 1 / np.sqrt(phi)
    return np.log(theta / (theta + offspring * y)) + stats.poisson.logpmf(y, theta + offspring * y)


def ordbeta(y, mu, phi):
    above_zero, one = expit(np.log(mu / (1 - mu)) - np.array([[-2], [1]]))
    inside = np.log(above_zero - one) + stats.beta.logpdf(np.where(y % 1, y, 0.5), mu * phi, (1 - mu) * phi)
    return np.select([y == 0, y == 1], [np.log1p(-above_zero), np.log(one)], inside)


def truncated(parent):
    return lambda y, mu, phi: TEXTBOOK[parent](y, mu, phi) - np.log(-np.expm1(TEXTBOOK[parent](0 * y, mu, phi)))


TEXTBOOK = {
    "gaussian": lambda y, mu, phi: stats.norm.logpdf(y, mu, phi),
    "poisson": lambda y, mu, phi: stats.poisson.logpmf(y, mu),
    "binomial": lambda y, mu, phi: stats.binom.logpmf(y, TRIALS, mu),
    "nbinom1": lambda y, mu, phi: dense.nbinom(y, mu, phi / mu),
    "nbinom2": lambda y, mu, phi: dense.nbinom(y, mu, phi),
    "gamma": lambda y, mu, phi: stats.gamma.logpdf(y, 1 / phi, scale=mu * phi),
    "exponential": lambda y, mu, phi: stats.expon.logpdf(y, scale=mu),
    "truncated_poisson": lambda y, mu, phi: stats.poisson.logpmf(y, mu) - stats.poisson.logsf(0, mu),
    "truncated_nbinom2": lambda y, mu, phi: dense.nbinom(y, mu, phi) - np.log1p(-np.exp(dense.nbinom(0, mu, phi))),
    "betabinomial": lambda y, mu, phi: stats.betabinom.logpmf(y, TRIALS, mu / phi, (1 - mu) / phi),
    "beta": lambda y, mu, phi: stats.beta.logpdf(y, mu * phi, (1 - mu) * phi),
    "tweedie": lambda y, mu, phi: dense.tweedie(y, mu, phi, 1 + expit(-0.3)),
    "compois": lambda y, mu, phi: compois(y, mu[0], phi),
    "genpois": genpois,
    **{f"truncated_{parent}": truncated(parent) for parent in ("nbinom1", "compois", "genpois")},
    "student": lambda y, mu, phi: stats.t.logpdf(y, 9, mu, phi),
    "inverse_gaussian": lambda y, mu, phi: stats.invgauss.logpdf(y, mu * phi, scale=1 / phi),
    "ordbeta": ordbeta,
    "weibull": lambda y, mu, phi: stats.weibull_min.logpdf(y, 1 / phi, scale=mu),
    "lognormal": lambda y, mu, phi: stats.lognorm.logpdf(y, phi, scale=mu),
}


@pytest.mark.parametrize("phi", [0.02, 0.3, 1, 4, 60, 1e7])
@pytest.mark.parametrize("mu", [1e-9, 0.04, 0.9, 3, 47.5, 900])
def test_compois_keeps_its_digits_over_the_range_of_its_parameters(mu, phi):
    law = distribution("compois", False, 3, d=np.log(phi) or 1e-300)
    law, y = replace(law, predictors=law.predictors | {"mean": np.full(3, np.log(mu))}), np.rint([0, mu, 2 * mu + 1])
    assert_allclose(observation(law, y).log_density(law.predictors), compois(y, mu, phi), rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("d", [-3.5, -0.7, 1.0])
@pytest.mark.parametrize("name", TEXTBOOK)
def test_density_is_the_textbook_one(name, d):
    law = distribution(name, False, 50, d=d)
    y = law.draw(np.random.default_rng(0)).astype(float)
    expected = TEXTBOOK[name](y, law.moments.mu, np.exp(d))
    assert_allclose(observation(law, y).log_density(law.predictors), expected, rtol=1e-9)


@pytest.mark.parametrize("d", [-3.5, -0.7, 1.0])
@pytest.mark.parametrize("name", FAMILIES)
def test_derivatives_at_other_dispersions(name, d):
    law = distribution(name, False, 50, d=d)
    y = law.draw(np.random.default_rng(0)).astype(float)
    check_derivatives(law, np.where(y % 1, y.clip(1e-6, 1 - 1e-6), y) if law.family.support.upper == 1 else y)


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.is_glm])
def test_a_glm_has_the_score_and_the_scale_of_one(name):
    """If this fails, the family needs `is_glm = False` or a `glm_scale` of its own."""
    functions = []
    for d in (-0.7, 1.0):
        law = distribution(name, False, 50, d=d)
        y = law.draw(np.random.default_rng(0)).astype(float)
        model = observation(law, y)
        score = list(model.kernel(law.predictors))[1][key("mean")]
        slope = law.link.mean(law.predictors["mean"])[1]
        assert_allclose(score, (model.response.observed - law.mean()) * slope / law.variance(), atol=1e-9)
        functions.append(law.variance() / law.family.glm_scale(law.moments.dispersion))
    if not FAMILIES[name].reduces_to:
        assert_allclose(*functions)


@pytest.mark.parametrize("name", [name for name, family in FAMILIES.items() if family.reduces_to])
def test_a_vanishing_dispersion_is_not_rounding_noise(name):
    simpler = distribution(FAMILIES[name].reduces_to, False, 30)
    y = simpler.draw(np.random.default_rng(0)).astype(float)
    limit = observation(simpler, y).log_density(simpler.predictors)
    for d in (-20.0, -35.0, -130.0):
        law = distribution(name, False, 30, d=d)
        assert_allclose(observation(law, y).log_density(law.predictors), limit, rtol=0, atol=200 * np.exp(d) + 1e-13)
