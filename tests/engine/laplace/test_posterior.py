"""Draws of the random effects given the data, against their exact distributions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel

import mixedglm as mg


def drawn(result, draws):
    fit = result._fit
    return fit.likelihood.draw_effects(fit.point, draws, np.random.default_rng(0))


def moments(values, log_density):
    weights = np.exp(log_density - log_density.max()) / np.exp(log_density - log_density.max()).sum()
    mean = np.sum(weights * values)
    return mean, np.sqrt(np.sum(weights * (values - mean) ** 2))


def test_skewed_posteriors_of_small_counts():
    data = pd.DataFrame({"g": np.arange(12) // 2, "y": [0, 0, 0, 1, 2, 1, 9, 7, 0, 0, 3, 0]})
    result = mg.glmm("y ~ 1 + (1|g)", data, "poisson").fit(fixed={"sd(Intercept|g)": 2.0})
    grid, effects = np.linspace(-12, 6, 2001), drawn(result, 20_000)[0][:, 0]
    for level, y in data.groupby("g")["y"]:
        rows = stats.poisson.logpmf(y.to_numpy()[:, None], np.exp(result.params.iloc[0] + grid))
        mean, sd = moments(grid, rows.sum(0) + stats.norm.logpdf(grid, 0, 2))
        assert_allclose([effects[:, level].mean(), effects[:, level].std()], [mean, sd], atol=0.03 * sd)
    # Laplace's normal approximation alone would not pass.
    assert result.ranef()["value"][0] - effects[:, 0].mean() > 0.25


@pytest.mark.parametrize("terms", ["(1|g) + (1|h)", "(x|g)"])
def test_several_effects_against_importance_sampling_from_the_prior(terms):
    data = pd.DataFrame({"g": [0, 0, 0, 1, 1, 1], "h": [0, 1, 0, 1, 0, 1], "x": [-1, 0, 1.5, 1, -0.5, 0]})
    data["y"] = y = np.array([0, 0, 1, 2, 0, 3])
    held = {"sd(Intercept|g)": 1.2} | (
        {"sd(Intercept|h)": 0.8} if "h" in terms else {"sd(x|g)": 0.8, "cor(Intercept,x|g)": 0.0}
    )
    result = mg.glmm(f"y ~ 1 + {terms}", data, "poisson").fit(fixed=held)
    second = np.eye(2)[data["h"]] if "h" in terms else np.eye(2)[data["g"]] * data[["x"]].to_numpy()
    prior = np.random.default_rng(1).normal(size=(200_000, 4)) * [1.2, 1.2, 0.8, 0.8]
    eta = result.params.iloc[0] + prior @ np.hstack([np.eye(2)[data["g"]], second]).T
    exact = np.array([moments(column, eta @ y - np.exp(eta).sum(1)) for column in prior.T]).T
    effects = np.hstack([own.reshape(8_000, -1) for own in drawn(result, 8_000)])
    assert_allclose([effects.mean(0), effects.std(0)], exact, atol=0.035)


@pytest.mark.parametrize("residual", [None, "ar1(t|g)"])
def test_gaussian_draws_against_dense_conditioning(residual):
    data = panel(groups=12)
    result = mg.lmm("y ~ x + (1|h) + (1|g)", data, residual=residual, weights="w").fit(
        fixed={"sd(Intercept|g)": 1.5, "sd(Intercept|h)": 0.7}
    )
    t, g, params = data["t"].to_numpy(), data["g"].to_numpy(), result.params
    rho, sd = params.iloc[-1] if residual else 0.0, params["sigma"] / np.sqrt(data["w"].to_numpy())
    errors = (g == g[:, None]) * rho ** np.abs(t - t[:, None]) * np.outer(sd, sd)
    z = np.hstack([np.eye(6)[data["h"]], np.eye(12)[g]])
    covariance = np.linalg.inv(z.T @ np.linalg.solve(errors, z) + np.diag(np.repeat([0.7, 1.5], [6, 12]) ** -2))
    mean = covariance @ z.T @ np.linalg.solve(errors, data["y"] - result.predict(re=False))
    effects = np.hstack([own[:, 0] for own in drawn(result, 4_000)])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (effects - mean).T)
    assert_allclose(white @ white.T / 4_000, np.eye(18), atol=0.08)


def test_gamma_frailties_are_conjugate():
    data = panel()
    result = mg.poisson_gamma("count ~ x + (1|g)", data).fit()
    shape = 1 / result.params.iloc[-1] + data.groupby("g")["count"].sum()
    rate = 1 / result.params.iloc[-1] + result.predict(re=False).groupby(data["g"]).sum()
    effects = drawn(result, 4_000)[0][:, 0]
    assert_allclose([effects.mean(0), effects.std(0)], [shape / rate, np.sqrt(shape) / rate], rtol=0.05)
