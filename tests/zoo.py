"""One model of every kind, for tests of what must hold for all of them."""

from functools import cache

import numpy
from simulated import panel, repeated

import mixedglm as mg


def _lmm(formula, fit=None, data=panel, **options):
    return lambda: mg.lmm(formula, data(), **options), fit or {}


def _glmm(formula, family, fit=None, data=panel, **options):
    return lambda: mg.glmm(formula, data(), family, **options), fit or {}


def located():
    """The groups lie so that those with like counts tend to be near one another."""
    data = panel()
    level = (numpy.log1p(data["count"]) + data["y"] / 10).groupby(data["g"]).transform("mean")
    return data.assign(east=level.rank(method="dense") + 2 * numpy.cos(2.0 * data["g"]), north=2.0 * (data["g"] % 4))


def _sibs():
    """The groups are full sibs in pairs, and half sibs in fours."""
    return mg.pedigree([(g, 100 + g // 4, 200 + g // 2) for g in range(24)])


def _ring():
    return mg.adjacency([(g, (g + 1) % 24) for g in range(24)])


MODELS = {
    "lm": _lmm("y ~ x + f"),
    "slope": _lmm("y ~ x + f + (x|g)"),
    "slope-ml": _lmm("y ~ x + f + (x|g)", {"reml": False}, weights="w", offset="z"),
    "kenward-roger": _lmm("y ~ x + f + (x||g)", {"ddf": "kenward-roger"}),
    "splines": _lmm("y ~ x + f + bs(z, df=4) + poly(w, 2) + xp.log(expo) + (scale(x)|g)", eval_env={"xp": numpy}),
    "few-levels": _lmm("y ~ x + f + (1|g) + (1|I(site - 2*(site > 3)))"),
    "mixedlm": (lambda: mg.mixedlm("y ~ x + f", panel(), groups="site", vc_formula={"member": "0 + C(g)"}), {}),
    "nested": _lmm("y ~ x + f + (1|site/g)", {"ddf": "containment"}),
    "crossed": _lmm("y ~ x + f + (x|g) + (1|h)"),
    "iterative": _lmm("y ~ x + f + (x|g) + (1|h)", {"solver": "iterative"}),
    "cr2": _lmm("y ~ x + f + (1|g)", {"cov_type": "CR2"}),
    "multivariate": _lmm("cbind(y, y2) ~ x + f + (1|g)"),
    "diag": _lmm("y ~ x + f + (1|g)", residual="diag(arm)"),
    "cs": _lmm("y ~ x + f", residual="cs(1|g)"),
    "ar1": _lmm("y ~ x + f + (1|site)", {"ddf": "kenward-roger"}, residual="ar1(t|g) + diag(arm)"),
    "car1": _lmm("y ~ x + f", residual="car1(t|g)"),
    "us": _lmm("y ~ x + f", residual="us(t|g)"),
    "toep": _lmm("y ~ x + f", {"ddf": "kenward-roger-sas"}, residual="toep(t|g)"),
    "ad-by": _lmm("y ~ x + f", {"ddf": "between-within"}, residual="ad(t|g, by=arm)"),
    "arma": _lmm("y ~ x + f", {"cov_type": "CR3"}, residual="arma(t|g, p=1, q=1) + exp(z, by=arm)"),
    "field": _lmm("y ~ x + f", {"ddf": "kenward-roger-linear"}, residual="exp(t, x|g, nugget=True) + power(w)"),
    "power-fitted": _lmm("amount ~ x + f + (1|g)", residual="exp(fitted)"),
    "separable": _lmm("cbind(y, y2) ~ x + f", residual="ar1(t|g)"),
    "cs-effects": _lmm("y ~ x + cs(0 + time|g)", data=repeated),
    "ar1-effects": _glmm("count ~ x + ar1(0 + t|g)", "poisson", data=repeated),
    "ar1-labels-effects": _glmm("count ~ x + ar1(0 + time|g)", "poisson", data=repeated),
    "diag-effects": _glmm("count ~ x + diag(0 + time|g)", "poisson", data=repeated),
    "toep-effects": _lmm("y ~ x + toep(0 + time|g)", data=repeated),
    "homcs-effects": _lmm("y ~ x + homcs(0 + time|g)", data=repeated),
    "ou-effects": _glmm("count ~ x + ou(0 + t|g)", "poisson", data=repeated),
    "rr-effects": _lmm("y ~ x + rr(0 + time|g, d=2)", data=repeated),
    "by-arm": _lmm("y ~ x + f + (x|g, by=arm)"),
    "by-arm-glmm": _glmm("count ~ x + f + (1|g, by=arm)", "poisson"),
    "glm": _glmm("count ~ x + f", "poisson", exposure="expo"),
    "hc3": _glmm("count ~ x + f", "poisson", {"cov_type": "HC3"}),
    "poisson": _glmm("count ~ x + f + (x|g) + (1|h)", "poisson"),
    "iterative-glmm": _glmm("count ~ x + f + (1|g) + (1|h)", "poisson", {"solver": "iterative"}),
    "poisson-cr1": _glmm("count ~ x + f + (1|g)", "poisson", {"cov_type": "CR1"}, link="sqrt"),
    "reml": _glmm("over ~ x + f + (1|g)", "nbinom2", {"reml": True}),
    "agq": _glmm("count ~ x + f + (x|g)", "poisson", {"nagq": 5}),
    "binary": _glmm("binary ~ x + f + (1|g)", "binomial", link="probit"),
    "trials": _glmm("cbind(k, n - k) ~ x + f + (1|g)", "binomial", link="cloglog"),
    "zi-binomial": _glmm("cbind(k0, n - k0) ~ x + f + (1|h)", "binomial", zi="1"),
    "betabinomial": _glmm("cbind(k, n - k) ~ x + f + (1|g)", "betabinomial"),
    "nbinom1": _glmm("over ~ x + f + (1|g)", "nbinom1"),
    "zinb": _glmm("inflated ~ x + f + (1|g)", "nbinom2", zi="z"),
    "zi-random": _glmm("inflated ~ x + f + (1|h)", "poisson", zi="z + (1|g)"),
    "truncated": _glmm("positive ~ x + f + (1|g)", "truncated_poisson"),
    "hurdle": _glmm("inflated ~ x + f + (1|g)", "truncated_nbinom2", zi="z"),
    "disp": _glmm("over ~ x + f + (1|g)", "nbinom2", disp="arm"),
    "gaussian-disp": _glmm("y ~ x + f + (1|g)", "gaussian", disp="z"),
    "gaussian-log": _glmm("amount ~ x + f + (1|g)", "gaussian", link="log"),
    "gamma": _glmm("amount ~ x + f + (1|g)", "gamma"),
    "zi-gamma": _glmm("amount0 ~ x + f + (1|g)", "gamma", zi="1"),
    "exponential": _glmm("wait ~ x + f + (1|g)", "exponential"),
    "beta": _glmm("share ~ x + f + (1|g)", "beta", disp="z"),
    "zi-beta": _glmm("share0 ~ x + f + (1|g)", "beta", zi="z"),
    "tweedie": _glmm("claim ~ x + f + (1|g)", "tweedie"),
    "compois": _glmm("count ~ x + f + (1|g)", "compois"),
    "genpois": _glmm("over ~ x + f + (1|g)", "genpois"),
    "truncated-nbinom1": _glmm("inflated ~ x + f + (1|g)", "truncated_nbinom1", zi="z"),
    "student": _glmm("tailed ~ x + f + (1|g)", "student"),
    "inverse-gaussian": _glmm("amount ~ x + f + (1|g)", "inverse_gaussian"),
    "ordbeta": _glmm("slider ~ x + f + (1|g)", "ordbeta"),
    "weibull": _glmm("amount ~ x + f + (1|g)", "weibull"),
    "lognormal": _glmm("amount ~ x + f + (1|g)", "lognormal", disp="z"),
    "location-scale": _glmm("uneven ~ x + f + (1|g)", "gaussian", disp="z + (1|g)"),
    "ordinal": _glmm("rating ~ t + x + f + (1|g)", "ordinal"),
    "ordinal-full": _glmm("rating ~ t + x + f + (1|g)", "ordinal", {"nagq": 5}, link="probit", disp="z", nominal="arm"),
    "multinomial": _glmm("choice ~ x + f + (1|g)", "multinomial"),
    "poisson-gamma": (lambda: mg.poisson_gamma("count ~ x + f + (1|g)", panel(), exposure="expo"), {}),
    "poisson-gamma-laplace": (lambda: mg.poisson_gamma("count ~ x + f + (1|g)", panel()), {"approx": "laplace"}),
    "held": _lmm("y ~ x + f + z + (x|g)", {"fixed": {"z": 0.2, "cor(Intercept,x|g)": 0.3, "sd(x|g)": 0.9}}),
    "held-glmm": _glmm("over ~ x + f + z + (1|g)", "nbinom2", {"fixed": {"z": 0.0, "sd(Intercept|g)": 0.5}}),
    "prior": _lmm("y ~ x + f + (x|g)", {"cov_prior": "wishart", "fe_prior": 2.0}),
    "prior-glmm": _glmm("binary ~ x + f + (1|g)", "binomial", {"cov_prior": "wishart", "fe_prior": {"x": 1.0}}),
    "meta-analysis": _lmm("y ~ x + f + (1|g)", {"scale": 2.0}, weights="w"),
    "pedigree": _lmm("y ~ x + f + (x|g)", {"ddf": "kenward-roger"}, cov={"g": _sibs()}),
    "map-glmm": _glmm("count ~ x + f + (1|g)", "poisson", cov={"g": _ring()}),
    "members": _lmm("y ~ x + f + (1|mm(g, h))"),
    "members-glmm": _glmm("count ~ x + f + (1|mm(g, site))", "poisson"),
    "matern": _lmm("y ~ x + f + matern(east, north)", data=located),
    "matern-glmm": _glmm("count ~ x + f + matern(east, north, nu=1.5)", "poisson", data=located),
    "quasi": _glmm("over ~ x + f", "quasipoisson"),
    "quasi-pql": _glmm("cbind(k, n - k) ~ x + f + (1|g)", "quasibinomial"),
    "quasigamma": _glmm("amount ~ x + f + (1|g)", "quasigamma"),
    "pql": _glmm("count ~ x + f + (1|g)", "poisson", {"approx": "pql"}),
}
QUASI = ["quasi", "quasi-pql", "quasigamma", "pql"]
WITH_MEAN = [name for name in MODELS if name != "multinomial"]
RELATED = ["pedigree", "map-glmm", "members", "members-glmm", "matern", "matern-glmm"]
WITH_PRIOR = ["prior", "prior-glmm"]
# The fits that are at a maximum of their likelihood.
WITH_LIKELIHOOD = [name for name in MODELS if name not in QUASI + WITH_PRIOR]


def fit_afresh(name):
    build, options = MODELS[name]
    return build().fit(**options)


fitted = cache(fit_afresh)


def data_of(name):
    if name.startswith("matern"):
        return located()
    return repeated() if name.endswith("-effects") else panel()


def free(name):
    """Which of the parameters are estimated."""
    options = MODELS[name][1]
    return ~fitted(name).params.index.isin([*options.get("fixed", ()), *["sigma"] * ("scale" in options)])
