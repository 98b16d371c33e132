"""Laplace's method, quadrature and importance sampling, against direct computations."""

import dense
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from simulated import panel

import mixedglm as mg

D = panel(groups=12)
X, ONE, BETA = dense.columns(D, "x"), dense.columns(D), np.array([0.6, 0.3])
SIGMA = dense.covariance([0.7, 0.4], 0.3)
Y = {name: D[name].to_numpy() for name in D}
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


def inflated(values, y, share):
    return np.logaddexp(np.log1p(-share) + values, np.where(y == 0, np.log(share), -np.inf))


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
