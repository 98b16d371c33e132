"""Laplace's method, quadrature, importance sampling and the Poisson-gamma model, against direct computations."""

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit
from simulated import panel
from zoo import QUASI, fitted

import mixedglm as mg

D = panel(groups=12)
X, ONE, BETA = dense.columns(D, "x"), dense.columns(D), np.array([0.6, 0.3])
SIGMA = dense.covariance([0.7, 0.4], 0.3)
Y = {name: D[name].to_numpy() for name in D}


def inflated(values, y, share):
    return np.logaddexp(np.log1p(-share) + values, np.where(y == 0, np.log(share), -np.inf))


# The left side, the options, the parameters before and after the random ones, and each row's log density.
CASES = {
    "poisson": ("count", {"family": "poisson"}, [], [], lambda eta: stats.poisson.logpmf(Y["count"], np.exp(eta))),
    "weights and exposure": (
        "count",
        {"family": "poisson", "weights": "w", "exposure": "expo"},
        [],
        [],
        lambda eta: Y["w"] * stats.poisson.logpmf(Y["count"], Y["expo"] * np.exp(eta)),
    ),
    "probit": (
        "cbind(k, n - k)",
        {"family": "binomial", "link": "probit"},
        [],
        [],
        lambda eta: stats.binom.logpmf(Y["k"], Y["n"], stats.norm.cdf(eta).clip(1e-300, 1 - 1e-16)),
    ),
    "nbinom2": ("over", {"family": "nbinom2"}, [], [0.4], lambda eta: dense.nbinom(Y["over"], np.exp(eta), 0.4)),
    "zinb with a dispersion model": (
        "inflated",
        {"family": "nbinom2", "zi": "z", "disp": "~ z"},
        [-1, 0.5, -0.2, 0.3],
        [],
        lambda eta: inflated(
            dense.nbinom(Y["inflated"], np.exp(eta), np.exp(-0.2 + 0.3 * Y["z"])), Y["inflated"], expit(-1 + Y["z"] / 2)
        ),
    ),
    "gamma": (
        "amount",
        {"family": "gamma"},
        [],
        [0.5],
        lambda eta: stats.gamma.logpdf(Y["amount"], 2, scale=np.exp(eta) / 2),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_laplace_at_fixed_parameters(name):
    response, options, before, after, density = CASES[name]
    model = mg.glmm(f"{response} ~ x + (x|g) + (1|h)", D, **options)
    z = np.hstack([dense.loadings(D["g"], X, SIGMA), dense.loadings(D["h"], ONE, [[0.25]])])
    expected = dense.laplace(density, X @ BETA, z)
    assert model.loglike([*BETA, *before, 0.7, 0.4, 0.3, 0.5, *after]) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_quadrature_agrees_with_numerical_integration(name):
    response, options, before, after, density = CASES[name]
    for random, z, sigma, values in (("(1|g)", ONE, [[0.49]], [0.7]), ("(x|g)", X, SIGMA, [0.7, 0.4, 0.3])):
        model, params = mg.glmm(f"{response} ~ x + {random}", D, **options), [*BETA, *before, *values, *after]
        laplace = model.loglike(params)
        with pytest.warns(mg.ConvergenceWarning):
            many, one = (model.fit(nagq=nodes, start_params=params, maxiter=0) for nodes in (25, 1))
        assert many.llf == pytest.approx(dense.integral(density, X @ BETA, D["g"], z, sigma, 161), abs=1e-5)
        assert one.llf == pytest.approx(laplace, abs=1e-8)


def test_quadrature_over_three_effects_matches_importance_sampling():
    result = mg.glmm("count ~ x + (x + z|g)", panel(), "poisson").fit(approx="agq")
    sample = result.importance_sampling(20_000, seed=1)
    assert sample.llf == pytest.approx(result.llf, abs=4 * sample.mcse) and sample.mcse < 0.03


def test_reml_integrates_the_fixed_effects_too():
    result = mg.glmm("count ~ x + (1|g)", D, "poisson").fit(reml=True)
    width = 300.0
    z = np.hstack([dense.loadings(D["g"], ONE, [[result.params.iloc[2] ** 2]]), width * X])
    expected = dense.laplace(CASES["poisson"][-1], X @ result.fe_params, z) + np.log(2 * np.pi * width**2)
    assert result.llf == pytest.approx(expected, abs=1e-5)


def test_importance_sampling_agrees_with_numerical_integration():
    data = panel(groups=200)
    result = mg.glmm("binary ~ x + (1|g)", data, "binomial").fit()
    exact = dense.integral(
        lambda eta: stats.bernoulli.logpmf(data["binary"].to_numpy(), expit(eta)),
        dense.columns(data, "x") @ result.fe_params,
        data["g"],
        dense.columns(data),
        [[result.params.iloc[2] ** 2]],
    )
    sample = result.importance_sampling(20_000, seed=1)
    assert sample.llf == pytest.approx(exact, abs=4 * sample.mcse)
    assert abs(result.llf - exact) > 8 * sample.mcse and sample.ess > 10_000
    assert sample.running[-1] == sample.llf == result.importance_sampling(20_000, seed=1).llf


def test_poisson_gamma_closed_form_and_credibility():
    result = mg.poisson_gamma("count ~ x + (1|g)", D, exposure="expo").fit()
    shape, mu = 1 / result.params["alpha"], D["expo"] * np.exp(X @ result.fe_params)

    def moment(rows, order):
        def joint(u):
            return (
                u**order
                * stats.gamma.pdf(u, shape, scale=1 / shape)
                * stats.poisson.pmf(D["count"][rows], mu[rows] * u).prod()
            )

        return integrate.quad(joint, 0, 12, epsabs=0, points=[1, 3])[0]

    mass, first, second = np.array([[moment(D["g"] == g, order) for g in range(12)] for order in range(3)])
    assert result.llf == pytest.approx(np.log(mass).sum(), abs=1e-6)
    assert_allclose(result.ranef()["value"], first / mass, rtol=1e-6)
    assert_allclose(result.ranef()["sd"] ** 2, second / mass - (first / mass) ** 2, rtol=1e-5)
    assert_allclose(result.predict(D), mu * (first / mass)[D["g"]], rtol=1e-6)
    sample = result.importance_sampling(20_000, seed=0)
    assert sample.llf == pytest.approx(np.log(mass).sum(), abs=4 * sample.mcse)


def test_poisson_gamma_laplace_expands_in_the_effect_itself():
    result = mg.poisson_gamma("count ~ x + (1|g)", D).fit(approx="laplace")
    shape, mu = 1 / result.params["alpha"], pd.Series(np.exp(X @ result.fe_params))
    order = shape - 1 + D["count"].groupby(D["g"]).sum()
    mode = order / (shape + mu.groupby(D["g"]).sum())
    joint = stats.poisson.logpmf(D["count"], mu * mode[D["g"]].to_numpy()).sum()
    rest = stats.gamma.logpdf(mode, shape, scale=1 / shape) + np.log(2 * np.pi * mode**2 / order) / 2
    assert result.llf == pytest.approx(joint + rest.sum(), abs=1e-8)


def test_poisson_gamma_with_single_rows_is_negative_binomial():
    data = panel().assign(row=lambda data: data.index)
    result = mg.poisson_gamma("inflated ~ x + (1|row)", data).fit()
    expected = smf.negativebinomial("inflated ~ x", data).fit(disp=0, method="newton")
    assert result.llf == pytest.approx(expected.llf, abs=1e-6)
    assert_allclose(result.bse, expected.bse, rtol=1e-4)
    with pytest.raises(ValueError, match="no interior mode.*approx='exact'"):
        result.model.fit(approx="laplace")


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("count", sm.families.Poisson()),
        ("binary", sm.families.Binomial(sm.families.links.Probit())),
        ("binary", sm.families.Binomial(sm.families.links.CLogLog())),
        ("positive", sm.families.Poisson(sm.families.links.Sqrt())),
    ],
)
def test_without_a_bar_it_is_a_glm(response, family):
    ours = mg.glmm(f"{response} ~ x + f", D, family).fit()
    theirs = smf.glm(f"{response} ~ x + f", D, family=family).fit(tol=1e-13)
    assert_allclose(ours.params[theirs.params.index], theirs.params, atol=1e-6)
    assert (ours.llf, ours.deviance, ours.df_resid) == pytest.approx((theirs.llf, theirs.deviance, theirs.df_resid))
    assert_allclose(ours.resid_deviance, theirs.resid_deviance, atol=1e-5)
    assert ours.gof(0).loc["pearson", "statistic"] == pytest.approx(theirs.pearson_chi2, rel=1e-5)


def test_binomial_responses_in_every_form_agree():
    expected = mg.glmm("binary ~ x + (1|g)", D, "binomial").fit().llf
    yes = D["binary"] == 1
    ordered = pd.Categorical(np.where(yes, "a", "b"), ["b", "a"])
    for response in (yes, np.where(yes, "yes", "no"), ordered):
        result = mg.glmm("r ~ x + (1|g)", D.assign(r=response), "binomial").fit()
        assert result.llf == pytest.approx(expected) and result.params["x"] > 0
    counts = mg.glmm("cbind(k, n - k) ~ x + (1|g)", D, "binomial").fit()
    assert mg.glmm("I(k / n) ~ x + (1|g)", D, "binomial", weights="n").fit().llf == pytest.approx(counts.llf)
    arrays = mg.GLMM(np.column_stack([D["k"], D["n"] - D["k"]]), X, D["g"], family="binomial").fit()
    assert arrays.llf == pytest.approx(counts.llf)


def test_no_overdispersion_and_no_inflation_land_on_the_simpler_model():
    data = D.assign(y=np.random.RandomState(0).binomial(12, expit(X @ BETA - 1 + np.cos(D["g"]))) + 1)
    data.loc[0, "y"] = data["y"].min()
    simple = mg.glmm("y ~ x + (1|g)", data, "poisson").fit()
    with pytest.warns(mg.BoundaryWarning) as caught:
        result = mg.glmm("y ~ x + (1|g)", data, "nbinom2", zi="1").fit()
    assert len(caught) == 2 and result.converged
    assert (result.params["alpha"], result.params["zi_Intercept"]) == (0, -np.inf)
    assert result.llf == pytest.approx(simple.llf, abs=1e-8)
    assert_allclose(result.bse_fe, simple.bse_fe, rtol=1e-4)
    assert result.profile("alpha").conf_int()[0] == 0 and "no zero inflation" in str(result.summary())


def test_predictions_of_a_zero_inflated_model():
    result, data = fitted("zinb"), panel()
    eta, share = (
        result.predict(which="linear"),
        expit(result.params["zi_Intercept"] + result.params["zi_z"] * data["z"]),
    )
    assert_allclose(result.predict(which="mean-main"), np.exp(eta))
    assert_allclose(result.predict(data), (1 - share) * np.exp(eta))
    zero = np.exp(dense.nbinom(0, np.exp(eta), result.params["alpha"]))
    assert_allclose(result.predict(which="prob-zero"), share + (1 - share) * zero)


def test_marginal_covariance_of_counts_is_lognormal():
    result = mg.glmm("count ~ x + (1|g)", D, "poisson").fit()
    variance = result.params.iloc[2] ** 2
    mean = np.exp(X[D["g"] == 2] @ result.fe_params + variance / 2)
    assert_allclose(result.marginal_cov(2), np.diag(mean) + np.expm1(variance) * np.outer(mean, mean))


def test_cluster_sandwich_sums_each_groups_own_score():
    result = mg.glmm("count ~ x + (1|g)", D, "poisson").fit(cov_type="CR0")
    whole = result.model.score(result.params)
    scores = [whole - mg.glmm("count ~ x + (1|g)", D[D["g"] != g], "poisson").score(result.params) for g in range(12)]
    moves = np.linalg.solve(result.model.information(result.params), np.transpose(scores))
    assert_allclose(result.cov_params(), moves @ moves.T, rtol=1e-4)


def test_zero_exposure():
    data = D.assign(expo=D["expo"].mask(D["count"] == 0, 0))
    expected = mg.glmm("count ~ x + (1|g)", data[data["expo"] > 0], "poisson", exposure="expo").fit()
    for formula, exposure in (("count ~ x + (1|g)", "expo"), ("count ~ x + offset(log(expo)) + (1|g)", None)):
        result = mg.glmm(formula, data, "poisson", exposure=exposure).fit()
        assert result.llf == pytest.approx(expected.llf) and "zero exposure" in str(result.summary())
        with pytest.raises(ValueError, match="is zero but 'count' is positive"):
            mg.glmm(formula, data.assign(count=data["count"] + 1), "poisson", exposure=exposure)


@pytest.mark.parametrize("name", QUASI)
def test_a_fit_without_a_likelihood_refuses_what_needs_one(name):
    result = fitted(name)
    assert np.isnan(result.aic) and "AIC" not in str(result.summary())
    for call in (lambda: result.profile("x"), result.drop1, result.eic, lambda: mg.lrtest(result, result)):
        with pytest.raises(ValueError, match="needs a likelihood"):
            call()


@pytest.mark.parametrize(
    ("formula", "options", "fit", "message"),
    [
        ("y ~ x", {"family": "poisson"}, {}, r"'y' has a negative value in \d+ of the rows"),
        ("amount ~ x", {"family": "poisson"}, {}, "'amount' has a fraction"),
        ("count ~ x", {"family": "truncated_poisson"}, {}, r"'count' has a zero in \d+ .* the poisson family"),
        ("binary ~ x", {"family": "beta", "zi": "1"}, {}, "1 or more.*binomial"),
        ("amount0 ~ x", {"family": "gamma"}, {}, "a zero.*tweedie"),
        ("count ~ x", {"family": "poison"}, {}, "Did you mean 'poisson'"),
        ("count ~ x", {"family": "poisson", "link": "logit"}, {}, "does not suit"),
        ("count ~ x", {"family": "poisson", "disp": "x"}, {}, "no dispersion"),
        ("binary ~ x", {"family": "betabinomial"}, {}, "one trial"),
        ("count ~ x + (1|g) + (1|h)", {"family": "poisson"}, {"approx": "agq"}, "needs one grouping factor"),
        ("count ~ x + (1|g)", {"family": "poisson"}, {"approx": "pql", "nagq": 5}, "nagq applies"),
        ("count ~ x + (1|g)", {"family": "poisson"}, {"cov_type": "HC0"}, "Use CR0"),
        ("count ~ x + (1|g)", {"family": "poisson"}, {"method": "scoring"}, "method must be"),
    ],
)
def test_refusals(formula, options, fit, message):
    with pytest.raises(ValueError, match=message):
        mg.glmm(formula, D, **options).fit(**fit)
