"""Residual structures, where they have a closed form and where they are refused."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

D = panel()


def test_positive_cs_is_a_random_intercept():
    related, random = mg.lmm("y ~ x", D, residual="cs(1|g)").fit(), mg.lmm("y ~ x + (1|g)", D).fit()
    assert related.llf == pytest.approx(random.llf, abs=1e-8)
    assert related.params["rho"] == pytest.approx(random.icc()["adjusted"], rel=1e-5)
    assert_allclose(related.df_fe, random.df_fe, rtol=1e-4)


def test_us_on_complete_data_gives_the_sample_covariance(orthodont):
    result = mg.lmm("distance ~ C(age)", orthodont, residual="us(age|Subject)").fit()
    wide = orthodont.pivot(index="Subject", columns="age", values="distance")
    assert_allclose(result.marginal_cov("M01"), wide.cov(), rtol=1e-6)
    assert_allclose(
        result.resid_normalized.to_numpy().reshape(-1, 4).T @ result.resid_normalized.to_numpy().reshape(-1, 4),
        26 * np.eye(4),
        atol=1e-4,
    )
    assert_allclose(result.df_fe, 26, rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "residual", "change", "message"),
    [
        ("y ~ x", "ar1(t|site)", {}, "site 0 has t = .* more than once"),
        ("y ~ x", "ar1(z|g)", {}, "whole times, but 'z' has"),
        ("y ~ x", "us(t|g)", {"t": D["t"].mask((D["t"] == 4) & (D["g"] < 9), 9)}, "4 and 9 never occur together"),
        ("y ~ x + (1|g)", "cs(1|g)", {}, r"duplicates the random term \(1\|g\)"),
        ("y ~ x + (t|g)", "us(t|g)", {}, "duplicates the random term"),
        ("y ~ x", "ma1(t|g)", {}, "must be one of"),
        ("cbind(y, y2) ~ x", "ar1(t|g)", {}, "several responses"),
    ],
)
def test_bad_residual_structures_are_refused_by_name(formula, residual, change, message):
    with pytest.raises(ValueError, match=message):
        mg.lmm(formula, D.assign(**change), residual=residual).fit()


def test_cs_reaches_the_most_negative_correlations():
    first, noise = np.random.RandomState(0).normal(size=(2, 30))
    pairs = np.column_stack([first, 0.3 * noise - first])
    result = mg.lmm("y ~ 1", {"y": pairs.ravel(), "g": np.arange(60) // 2}, residual="cs(1|g)").fit()
    between, within = 2 * pairs.mean(1).var(ddof=1), pairs.var(1, ddof=1).mean()
    assert result.params["rho"] == pytest.approx((between - within) / (between + within), rel=1e-5)


@pytest.mark.parametrize(("name", "step"), [("car1", 0.25), ("ar1", 2), ("ar1", 3)])
def test_rho_is_the_correlation_one_unit_of_time_apart(name, step):
    data = D.assign(t=step * D["t"])
    result, times = mg.lmm("y ~ x", data, residual=f"{name}(t|g)").fit(), data["t"][data["g"] == 3].to_numpy()
    sigma, rho = result.params[["sigma", "rho"]]
    assert_allclose(result.marginal_cov(3), sigma**2 * rho ** np.abs(times - times[:, None]))
