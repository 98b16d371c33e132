"""Wald tests of terms, pairs and hypotheses written as text."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from common import lmm
from numpy.testing import assert_allclose
from r_values import TESTED, stored
from simulated import panel

import mixedglm as mg

D = panel()


def test_type_three_ignores_the_coding():
    expected = lmm("f*arm + x + (1|g)").anova(3)
    reordered = D.assign(f=pd.Categorical(D["f"], list("cab")))
    for result in (lmm("C(f, contr.sum)*C(arm, contr.helmert) + x + (1|g)"), lmm("f*arm + x + (1|g)", reordered)):
        assert_allclose(result.anova(3), expected, rtol=1e-5)


@pytest.mark.parametrize("typ", [1, 2, 3])
def test_anova_of_a_linear_model_is_statsmodels(typ):
    formula = "y ~ C(f, Sum)*C(arm, Sum)"
    expected = sm.stats.anova_lm(smf.ols(formula, D).fit(), typ=typ).drop(["Residual", "Intercept"], errors="ignore")
    assert_allclose(mg.lmm(formula, D).fit().anova(typ)["statistic"], expected["F"])


@pytest.mark.parametrize("typ", [1, 2, 3])
def test_anova(typ):
    assert_allclose(mg.lmm(TESTED, panel()).fit().anova(typ), stored("tests", "anova", typ - 1), rtol=2e-3)


def test_kenward_roger_anova():
    result = mg.lmm(TESTED, panel()).fit(ddf="kenward-roger")
    assert_allclose(result.anova(), stored("tests", "anova_kr"), rtol=1e-3)
    assert_allclose(result.anova(2), stored("tests", "anova_two_kr"), rtol=1e-3)


def test_pairwise_tests_are_statsmodels():
    ours, theirs = (fit.t_test_pairwise("f").result_frame for fit in (lmm("x + f"), smf.ols("y ~ x + f", D).fit()))
    assert list(ours.index) == list(theirs.index)
    assert_allclose(ours["pvalue-hs"], theirs["pvalue-hs"], rtol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        *["x = z = 0", "x = z = t = -1", "x = -1", "x = 1e-3, z = -.5E+1", "x = -z", "2*x = z/2", "-x*3 = +1.0"],
        *["(x + z)/2 = 1 - t", "2*(x - (z - 1))", "(x = z), t", "1 = x", "f[T.b]=f[T.c]=x", ["x = 1", "z, t = 07"]],
    ],
    ids=str,
)
def test_hypotheses_are_read_as_in_statsmodels(text):
    ours, theirs = (model("y ~ f + x + z + t", D).fit() for model in (mg.lmm, smf.ols))
    assert_allclose(ours.t_test(text).tvalue, np.ravel(theirs.t_test(text).tvalue), rtol=1e-6)
    assert_allclose(ours.t_test(text).effect, np.ravel(theirs.t_test(text).effect), rtol=1e-6)
    assert ours.f_test(text).fvalue == pytest.approx(theirs.f_test(text).fvalue)


@pytest.mark.parametrize(
    "text, cause",
    [("x*z", "not linear"), ("1/x", "not linear"), ("x/0", "zero"), ("xx = 0", "no parameter 'xx'"), ("x =", "read")]
    + [("x = x", "no parameter"), ("", "read"), ("x**2", "not linear"), ("x < 1", "'<'"), ("x(z)", "not linear")],
)
def test_other_hypotheses_are_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        mg.lmm("y ~ x + z", D).fit().t_test(text)


def test_a_dict_is_one_contrast_and_says_so():
    result = mg.lmm("y ~ x + z", D).fit()
    with pytest.warns(mg.InferenceWarning, match="statsmodels reads a dict"):
        assert result.f_test({"x": 1, "z": -1}).fvalue == result.f_test("x = z").fvalue
    assert result.f_test(pd.Series({"x": 1, "z": -1})).fvalue == result.f_test("x = z").fvalue
    with pytest.raises(ValueError, match="A dict is read as the weights"):
        result.t_test({"x": 0, "z": 0})


@pytest.mark.parametrize("right", ["x", "0 + x", "0 + f + x", "0 + f:arm", "0 + f:x", "0 + x + two", "0 + p + q + x"])
def test_a_spanned_constant_is_no_part_of_df_model(right, tmp_path):
    data = D.assign(two=2.0, p=D["share"], q=1 - D["share"])
    result, expected = mg.lmm(f"y ~ {right} + (1|g)", data).fit(), smf.ols(f"y ~ {right}", data).fit()
    assert result.df_model == expected.df_model and result.model.k_constant == expected.k_constant
    result.save(tmp_path / "fit.mg", remove_data=True)
    assert mg.LMMResults.load(tmp_path / "fit.mg").df_model == expected.df_model
    parts = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    assert mg.lmm(f"y ~ {right} + (1|g)", parts).fit().df_model == expected.df_model


@pytest.mark.parametrize("text", ["x = 0, x = 1", "x = 1, 2*x = 1", "x = 1, Intercept = 2, x + Intercept = 0"])
def test_a_hypothesis_that_contradicts_itself_is_refused(text):
    with pytest.raises(ValueError, match="contradicts itself"):
        lmm("x + (1|g)").f_test(text)


def test_an_equation_that_the_others_imply_changes_no_test():
    result = lmm("x + (1|g)")
    expected = result.f_test("x = 0, Intercept = 2").fvalue
    for extra in ("3*x = 0", "x + Intercept = 2"):
        assert_allclose(result.f_test(f"x = 0, Intercept = 2, {extra}").fvalue, expected)
