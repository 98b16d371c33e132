"""Marginal means and their contrasts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from r_values import TESTED, stored
from simulated import panel

import mixedglm as mg

NUMBERS = ["estimate", "se", "df", "lower", "upper"]


def test_marginal_means_of_an_unbalanced_lmm():
    result = mg.lmm(TESTED, panel()).fit()
    by_arm = result.emmeans("f", by="arm")
    tables = {
        "means": result.emmeans("f").table,
        "by": by_arm.table,
        "at": result.emmeans("arm", at={"x": 2}).table,
        "proportional": result.emmeans("arm", weights="proportional").table,
        "tukey": by_arm.pairs(),
        "bonferroni": by_arm.pairs("bonferroni"),
        "control": by_arm.contrast("control"),
        "custom": by_arm.contrast({"middle": [-0.5, 1, -0.5]}),
    }
    for name, table in tables.items():
        columns = NUMBERS + ["pvalue"] * ("pvalue" in table)
        assert_allclose(table[columns], stored("emmeans", name)[:, : len(columns)], 1e-3, 1e-4, err_msg=name)


def test_marginal_means_of_glmms():
    counts = mg.glmm("count ~ x*f + arm + offset(log(expo)) + (1|g)", panel(), "poisson").fit()
    rates = counts.emmeans("f", scale="response")
    chances = mg.glmm("cbind(k, n - k) ~ x + f + (1|g)", panel(), "binomial").fit().emmeans("f", scale="response")
    tables = {"rates": rates.table, "ratios": rates.pairs(), "chances": chances.table, "odds": chances.pairs()}
    for name, table in (tables | {"slopes": counts.emmeans("f", slope="x").table}).items():
        columns = NUMBERS + ["pvalue"] * ("pvalue" in table)
        assert_allclose(table[columns], stored("emmeans", name)[:, : len(columns)], 2e-3, 1e-4, err_msg=name)


def test_a_mean_of_an_empty_cell_is_marked():
    data = panel().query("not (f == 'c' and arm == 'drug')")
    with pytest.warns(mg.CollinearityWarning):
        result = mg.lmm("y ~ f*arm + (1|g)", data).fit()
    table = result.emmeans("f").table
    assert table["estimable"].tolist() == [True, True, False] and np.isnan(table["estimate"][2])
    assert result.emmeans("f").pairs()["estimable"].tolist() == [True, False, False]


def test_an_offset_in_the_formula_follows_the_grid():
    result = mg.glmm("count ~ f + offset(log(expo)) + (1|g)", panel(), "poisson").fit()
    rates = result.emmeans("f", at={"expo": 1}).table["estimate"]
    assert rates[0] == pytest.approx(result.params["Intercept"])
    assert_allclose(result.emmeans("f", offset=0).table["estimate"], rates)
