"""Generated models with a censored response or with random effects in disp. They have their own stream of choices."""

from dataclasses import replace
from itertools import count

import numpy as np
from scipy import stats

from generator import afterwards, cases, optimum
from generator.categories import categorical
from generator.design import Design
from generator.families import FAMILIES
from generator.related import field, known_scale, members, related
from generator.terms import Term

LAWS = {
    "gaussian": lambda mu, sigma: (stats.norm, {"loc": mu, "scale": sigma}),
    "weibull": lambda mu, sigma: (stats.weibull_min, {"c": 1 / sigma, "scale": mu}),
    "lognormal": lambda mu, sigma: (stats.lognorm, {"s": sigma, "scale": mu}),
}
VARIED = ["gaussian", "gamma", "beta", "nbinom2", "nbinom1", "genpois", "student", "ordbeta", "weibull", "lognormal"]
# The others know only the plain model.
CHECKS = [optimum.check_maximum, afterwards.summary, afterwards.loglike]
CHECKS += [afterwards.residuals, afterwards.influence, afterwards.saving]


def _plain(seed, families, suits):
    for attempt in count():
        case = cases.draw(10_000 * (attempt + 1) + seed, {"glmm": 1}, families=families)
        if case.method != "pql" and not case.zi and suits(case) and Design(case).is_identified:
            return case


def censored(seed):
    """A case and its dense design."""
    case, rng = _plain(seed, list(LAWS), lambda case: case.link == next(iter(FAMILIES[case.family].links))), _rng(seed)
    design = Design(replace(case, arguments={"weights": "w", **case.arguments}))  # Which is not taken as linear.
    design.weights, design.case = Design(case).weights, case
    y, form = design.y, rng.choice(["censored", "Surv", "interval"])
    left, right = map(float, np.quantile(y, rng.uniform([0, 0.6], [0.3, 1])))
    low, high = np.where(y <= left, -np.inf, np.minimum(y, right)), np.where(y >= right, np.inf, np.maximum(y, left))
    if form == "censored":
        case.response = f"censored(y, left={left!r}, right={right!r})"
    elif form == "Surv":
        low, high = np.minimum(y, right), np.where(y < right, y, np.inf)
        case.data["y"], case.data["y2"] = low, 1.0 * (y < right)
    else:
        step = float(y.std() * rng.choice([0.002, 0.1, 0.7]))
        low, high = np.floor(y / step) * step, (np.floor(y / step) + 1) * step
        case.data["y"], case.data["y2"] = low, high
    if form != "censored":
        case.response, case.types["y2"] = f"{form}(y, y2)", case.types["y"]

    def density(y, n, sigma, power):
        def at(mu):
            law, own = LAWS[case.family](mu, sigma)
            upper, lower = law.sf(low, **own), law.cdf(high, **own)
            chance = np.where(upper < lower, upper - law.sf(high, **own), lower - law.cdf(low, **own))
            return np.where(low == high, law.logpdf(y, **own), np.log(chance))

        return at

    # A censored row is no parabola, and sigma can be small beside the unit.
    design.family, design.checks = replace(design.family, density=density, width=0.003), CHECKS
    return case, design


def random_dispersion(seed):
    """The effects in disp take the place that the dense likelihood has for those of a zero part."""
    case, rng = (
        _plain(seed, VARIED, lambda case: case.disp and case.layout in ("intercept", "none", "crossed")),
        _rng(seed),
    )
    design = Design(case)
    truth, codes = design.draw(rng), np.unique(design.column("g"), return_inverse=True)[1]
    dispersion, power = design.family_parameters(truth[None])
    design.family_parameters = lambda theta: (dispersion * np.exp(rng.normal(0, 0.4, codes.max() + 1))[codes], power)
    try:
        with np.errstate(all="ignore"):
            y = design.simulate(truth, rng, 1)[0].astype(float)
    except ValueError:  # A mean left its range.
        return random_dispersion(seed + 1_000_000)
    case.data["count"], case.data["y"], case.disp = y, y, (*case.disp, "(1|g)")
    case.types.setdefault("g", next(iter(cases.columns.TYPES["g"])))
    design = Design(case)
    design.terms.append(Term(design, "us", "1", "g", True))
    design.names[-1], design.checks = "sd(disp_Intercept|g)", CHECKS
    return case, design


def _rng(seed):
    return np.random.default_rng([seed, 3])


VARIANTS = {"censored": censored, "location-scale": random_dispersion, "categorical": categorical}
VARIANTS |= {"related": related, "meta-analysis": known_scale, "members": members, "field": field}
