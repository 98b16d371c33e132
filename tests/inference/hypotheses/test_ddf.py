"""Denominator degrees of freedom."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from r_values import TESTED, stored
from scipy import stats
from simulated import panel

import mixedglm as mg

EXACT_METHODS = ["satterthwaite", "kenward-roger", "containment"]
D = panel()


@pytest.mark.parametrize("ddf", EXACT_METHODS)
def test_split_plot_gives_the_classical_f_tests(ddf):
    table = mg.lmm("yield ~ Variety*C(nitro) + (1|Block/Variety)", mg.datasets.load("oats")).fit(ddf=ddf).anova(1)
    assert_allclose(table["statistic"], [1.48534, 37.68565, 0.30282], rtol=1e-4)
    assert_allclose(table["den_df"], [10, 45, 45], rtol=1e-4)


@pytest.mark.parametrize("ddf", [*EXACT_METHODS, None])
def test_every_output_follows_the_chosen_method(ddf):
    result = mg.lmm("y ~ x + arm + (x|g)", D).fit(ddf=ddf)
    degrees, error = min(result.df_fe["x"], 1e12), result.bse["x"]
    pvalue = 2 * stats.t.sf(abs(result.params["x"] / error), degrees)
    found = [result.pvalues["x"], result.t_test("x = 0").pvalue, result.f_test("x = 0").pvalue]
    assert_allclose([*found, result.anova().loc["x", "pvalue"]], pvalue, rtol=1e-6)
    assert result.conf_int().loc["x", 1] == pytest.approx(result.params["x"] + stats.t.ppf(0.975, degrees) * error)


@pytest.mark.parametrize("ddf", EXACT_METHODS[:2])
def test_degrees_of_freedom_do_not_depend_on_units(ddf):
    plain, scaled = (mg.lmm("y ~ x*f + z + (x|g)", d).fit(ddf=ddf) for d in (D, D.assign(x=1e6 * D["x"])))
    assert_allclose(scaled.df_fe, plain.df_fe, rtol=1e-4)
    assert_allclose(scaled.anova(), plain.anova(), rtol=1e-3)
    assert scaled.f_test("x = 0, z = 0").df_denom == pytest.approx(plain.f_test("x = 0, z = 0").df_denom, rel=1e-4)


def test_kenward_roger_covariance_with_correlated_residuals():
    result = mg.lmm("y ~ x + arm + (1|site)", D, residual="ar1(t|g)").fit(ddf="kenward-roger")
    (sd, sigma, rho), lags = result.params[3:], np.abs(D[["t"]].to_numpy() - D["t"].to_numpy())
    serial, x = rho**lags * dense.same(D["g"]), np.column_stack([dense.columns(D, "x"), D["arm"] == "placebo"])
    changes = [1.0 * dense.same(D["site"]), serial, serial * lags]
    v = sd**2 * changes[0] + sigma**2 * serial
    p, weighted, spread = dense.projection(x, v), np.linalg.solve(v, x), dense.gls(D["y"], x, v)[1]
    w = np.linalg.inv([[np.trace(p @ a @ p @ b) / 2 for a in changes] for b in changes])
    total = sum(
        w[i, j] * weighted.T @ a @ p @ b @ weighted for i, a in enumerate(changes) for j, b in enumerate(changes)
    )
    assert_allclose(result.cov_params().iloc[:3, :3], spread + 2 * spread @ total @ spread, rtol=1e-5)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger", "containment"])
def test_coefficient_tests(ddf):
    result = mg.lmm("y ~ x + f*arm + (1|site/g)" if ddf == "containment" else TESTED, panel()).fit(ddf=ddf)
    found = np.column_stack([result.bse_fe, result.df_fe, result.pvalues[:7]])
    assert_allclose(found, stored("tests", ddf), rtol=1e-3)


def test_joint_tests_under_cr2_are_clubsandwichs():
    result = mg.lmm(TESTED, D).fit(cov_type="CR2")
    tests = [result.f_test(np.eye(7)[rows]) for rows in ([2, 3], [5, 6], [1, 2, 3, 4])]
    assert_allclose([[t.fvalue, t.df_denom, t.pvalue] for t in tests], stored("tests", "joint_cr2"), rtol=1e-4)
