"""`cov_prior` and `fe_prior`."""

import dense
import numpy as np
import pandas as pd
import pytest
from numeric import derivative
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from simulated import panel, repeated
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from zoo import WITH_PRIOR, fitted

import mixedglm as mg

D = panel()
X = dense.columns(D, "x")
HERDS = "cbind(incidence, size - incidence) ~ period + (1|herd)"


# blme 1.0-5. The linear fits used Nelder-Mead with FtolAbs = 1e-12, since its default optimiser stops short.
@pytest.mark.parametrize(
    ("formula", "data", "options", "params", "errors"),
    [
        (
            "Reaction ~ Days + (Days|Subject)",
            "sleepstudy",
            {},
            [251.4051, 10.46729, 27.01285, 6.363147, 0.006571, 25.26548],
            [7.26565, 1.63685],
        ),
        (
            "Reaction ~ Days + (Days||Subject)",
            "sleepstudy",
            {"reml": False},
            [251.4051, 10.46729, 26.02657, 6.149854, 25.25409],
            [7.06204, 1.59079],
        ),
        ("diameter ~ (1|plate) + (1|sample)", "penicillin", {}, [22.97222, 0.880571, 2.311035, 0.542661], [0.96151]),
        (
            HERDS,
            "cbpp",
            {"fe_prior": 1},
            [-1.410963, -0.869939, -0.98796, -1.323751, 0.730322],
            [0.238282, 0.288509, 0.303717, 0.371262],
        ),
    ],
)
def test_against_blme(formula, data, options, params, errors):
    data = mg.datasets.load(data)
    model = mg.glmm(formula, data, "binomial") if formula == HERDS else mg.lmm(formula, data)
    result = model.fit(cov_prior="wishart", **options)
    assert_allclose([*result.params, *result.bse_fe], [*params, *errors], rtol=2e-5, atol=1e-5)
    assert result.llf == pytest.approx(model.loglike(result.params)) and "Wishart" in str(result.summary())


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (lambda: mg.lmm("y ~ x + (x|g) + (1|h)", D, residual="ar1(t|g) + diag(arm)"), {}),
        (lambda: mg.lmm("y ~ x + (x|g)", D, residual="diag(arm)"), {"fixed": {"sd(x|g)": 1.0}, "fe_prior": 0.5}),
        (lambda: mg.lmm("y ~ x + cs(0 + time|g)", repeated()), {"reml": False, "fe_prior": [np.inf, 0.1]}),
        (lambda: mg.glmm("inflated ~ x + (x|g)", D, "nbinom2", zi="z"), {"fe_prior": {"zi_z": 0.3}}),
        (lambda: mg.glmm("count ~ x + (1|g)", D, "poisson"), {"reml": True}),
    ],
)
def test_the_prior_balances_the_score(build, options):
    model = build()
    result = model.fit(cov_prior="wishart", **options)
    names, given = result.params.index, options.get("fe_prior", {})
    given = given if isinstance(given, dict) else dict(zip(names[:2], np.broadcast_to(given, 2)))

    def log_prior(values):
        values = pd.Series(values, names)
        sd, cor, sigmas = (values[names.str.startswith(start)].to_numpy() for start in ("sd(", "cor(", "sigma"))
        size = 4 if "cs(" in model.formula else 2
        logdet = 2 * np.log(sd).sum() + sum(np.linalg.slogdet(dense.covariance(np.ones(size), r))[1] for r in cor)
        logdet -= 2 * len(sd) * np.log(sigmas).mean() if len(sigmas) else 0
        return 0.75 * logdet - sum((values[name] / own) ** 2 for name, own in given.items()) / 2

    def posterior_score(values):
        return model.score(values) + approx_fprime(values, log_prior, centered=True)

    values, free = result.params.to_numpy(), (result.bse > 0).to_numpy()
    assert result.converged
    assert_allclose(posterior_score(values) * result.bse, 0, atol=2e-4)
    information = -model.hessian(values) - approx_hess(values, log_prior)
    if isinstance(model, mg.LMM):
        information[:2, 2:] = information[2:, :2] = 0
    assert_allclose(result.bse[free], np.sqrt(np.linalg.inv(information[np.ix_(free, free)]).diagonal()), rtol=5e-3)


def test_a_singular_fit_leaves_its_boundary():
    data = D.assign(y=D["y"] - D.groupby("h")["y"].transform("mean"))
    model = mg.lmm("y ~ 1 + (1|h)", data)
    assert model.fit().singular and "cov_prior" in model.fit().diagnose()[0]
    result = model.fit(cov_prior="wishart")
    assert not result.singular and result.llf < model.fit().llf
    assert (result.bootstrap(10, seed=0).params["sd(Intercept|h)"] > 0.01).all()


def test_separation_gives_the_ridge_estimate_and_its_profile():
    y = (D["x"] > 0).to_numpy(float)
    result = mg.glmm("y ~ x", D.assign(y=y), "binomial").fit(fe_prior=2.5)

    def loss(beta):
        return -stats.bernoulli.logpmf(y, special.expit(X @ beta).clip(1e-300, 1 - 1e-16)).sum() + beta @ beta / 12.5

    best = optimize.minimize(loss, [0.0, 5.0], tol=1e-10)
    assert_allclose(result.params, best.x, atol=1e-4)
    assert_allclose(result.cov_params(), np.linalg.inv(approx_hess(best.x, loss)), rtol=2e-3)
    for limit in result.profile("x").conf_int():
        least = optimize.minimize_scalar(lambda a, limit=limit: loss(np.array([a, limit]))).fun
        assert 2 * (least - best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=5e-3)


def test_satterthwaite_follows_the_posterior_variance():
    result = mg.lmm("y ~ x + (1|g)", D).fit(fe_prior=0.4)

    def variance(theta):
        v = theta[0] ** 2 * dense.same(D["g"]) + theta[1] ** 2 * np.eye(len(D))
        return np.linalg.inv(X.T @ np.linalg.solve(v, X) + np.eye(2) / 0.16)[0, 0]

    theta = result.params.to_numpy()[2:]
    rates = derivative(variance, theta)
    expected = 2 * variance(theta) ** 2 / (rates @ result.cov_params().to_numpy()[2:, 2:] @ rates)
    assert_allclose([result.bse.iloc[0] ** 2, result.df_fe.iloc[0]], [variance(theta), expected], rtol=1e-5)


@pytest.mark.parametrize("name", WITH_PRIOR)
def test_what_needs_a_maximum_is_refused(name):
    result = fitted(name)
    for method in (result.drop1, result.eic, lambda: mg.lrtest(result, result), lambda: mg.compare(result, result)):
        with pytest.raises(ValueError, match="maximum of the likelihood, which cov_prior"):
            method()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: mg.lmm("y ~ (1|g)", D).fit(cov_prior="gamma"), "cov_prior.*wishart"),
        (lambda: mg.lmm("y ~ x", D).fit(cov_prior="wishart"), "has none"),
        (lambda: mg.lmm("y ~ x", D).fit(fe_prior=0), "positive"),
        (lambda: mg.lmm("y ~ x", D).fit(fe_prior=[1, 2, 3]), "each of the 2"),
        (lambda: mg.lmm("y ~ x", D).fit(fe_prior={"sigma": 1}), "'sigma', which is not among"),
        (lambda: mg.lmm("y ~ x", D).fit(fe_prior=1, cov_type="HC0"), "HC0"),
        (lambda: mg.lmm("y ~ (1|g)", D).fit(cov_prior="wishart", ddf="kenward-roger"), "kenward-roger"),
        (lambda: mg.lmm("y ~ (1|g)", D).fit(cov_prior="wishart", fixed={"sd(Intercept|g)": 0}), "rules out sd"),
        (lambda: mg.lmm("y ~ ar1(0 + t|g)", D).fit(cov_prior="wishart"), "no mode"),
        (lambda: mg.glmm("count ~ (1|g)", D, "poisson").fit(fe_prior=1, reml=True), "reml=True"),
        (lambda: mg.glmm("count ~ (1|g)", D, "quasipoisson").fit(fe_prior=1), "PQL"),
        (lambda: mg.poisson_gamma("count ~ (1|g)", D).fit(cov_prior="wishart"), "normal random effects"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()


def test_fits_are_pooled_only_under_the_same_constraints_and_prior():
    models = [mg.lmm("y ~ x + z + (1|g)", panel(seed, drop=0)) for seed in range(3)]
    fits = [model.fit(fixed={"z": 0.1, "sigma": 1.5}) for model in models]
    offsets = [mg.lmm("y ~ x + offset(0.1*z) + (1|g)", panel(seed, drop=0)) for seed in range(3)]
    pooled, expected = mg.pool(fits), mg.pool([model.fit(fixed={"sigma": 1.5}) for model in offsets])
    assert_allclose(pooled.conf_int().drop("z"), expected.conf_int(), rtol=1e-4)
    assert_allclose(
        [pooled.params["z"], *pooled.conf_int().loc["z"], *pooled.conf_int().loc["sigma"]], [0.1] * 3 + [1.5] * 2
    )
    assert (
        np.isnan(pooled.pvalues["z"]) and "z" in str(pooled.summary()) and np.isnan(pooled.anova().loc["z", "pvalue"])
    )
    for other, what in (
        (models[0].fit(), "constraints"),
        (models[0].fit(fixed={"z": 0.1, "sigma": 1.5}, fe_prior=1), "prior"),
    ):
        with pytest.raises(ValueError, match=what):
            mg.pool([fits[1], other])
