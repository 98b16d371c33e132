"""Marginal effects, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numeric import derivative
from numpy.testing import assert_allclose
from simulated import panel
from zoo import fitted

import mixedglm as mg

DATA = panel().assign(d=lambda d: 1.0 * (d["arm"] == "drug"), flag=lambda d: d["z"] > 0)
OPTIONS = [
    {"at": at, "method": method} for at in ("overall", "mean", "median") for method in ("dydx", "eyex", "dyex", "eydx")
]
OPTIONS += [{"at": "zero"}, {"dummy": True, "count": True}, {"at": "mean", "dummy": True, "method": "eydx"}]
OPTIONS += [{"atexog": {1: 0.5}}, {"at": "mean", "atexog": {1: 0.5}, "count": True}]


@pytest.fixture(scope="module")
def logits():
    formula = "binary ~ x + d + t"
    return mg.glmm(formula, DATA, "binomial").fit(), smf.logit(formula, DATA).fit(disp=0)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_without_random_effects_they_are_statsmodels(logits, options):
    ours, theirs = (result.get_margeff(**options) for result in logits)
    assert_allclose(ours.margeff, theirs.margeff, rtol=1e-5, atol=1e-10)
    assert_allclose(ours.margeff_cov, theirs.margeff_cov, rtol=1e-4, atol=1e-10)
    if ours.margeff_se.all():
        pd.testing.assert_frame_equal(ours.summary_frame(0.1), theirs.summary_frame(0.1), rtol=1e-3)


def test_each_row_as_in_statsmodels(logits):
    assert_allclose(*(result.get_margeff("all").margeff for result in logits), rtol=1e-5)


def test_a_factor_at_its_shares_as_in_statsmodels():
    formula = "count ~ arm + x"
    ours, theirs = mg.glmm(formula, DATA, "poisson").fit(), smf.poisson(formula, DATA).fit(disp=0)
    frames = ours.get_margeff("mean").summary_frame(), theirs.get_margeff("mean", dummy=True).summary_frame()
    pd.testing.assert_frame_equal(*frames, rtol=1e-4)


def test_a_variable_is_followed_through_transforms_interactions_and_random_slopes():
    result = mg.glmm("count ~ x*d + I(x**2) + log(w) + (x|g)", DATA, "poisson").fit()
    x, d, w = (DATA[name].to_numpy() for name in "xdw")

    def effects(values):
        b0, bx, bd, bxx, bw, bxd, a, b, rho = values
        variance = a**2 + 2 * a * b * rho * x + (b * x) ** 2
        mean = np.exp(b0 + bx * x + bd * d + bxx * x**2 + bw * np.log(w) + bxd * x * d + variance / 2)
        rows = mean * np.array([bx + 2 * bxx * x + bxd * d + a * b * rho + b**2 * x, bw / w])
        return np.concatenate([rows[:, d == 0].mean(1), rows[:, d == 1].mean(1)])

    found, values = result.get_margeff(variables=["x", "w"], by="d"), result.params.to_numpy()
    gradient = derivative(effects, values).T
    covariance = gradient @ result.cov_params().to_numpy() @ gradient.T
    assert list(found.summary_frame().index) == [(0, "x"), (0, "w"), (1, "x"), (1, "w")]
    assert_allclose(found.margeff, effects(values), rtol=1e-6)
    assert_allclose(found.margeff_cov, covariance, rtol=1e-4)
    for across, weights in {
        "groups": [[1, 0, -1, 0], [0, 1, 0, -1]],
        "effects": [[1, -1, 0, 0], [0, 0, 1, -1]],
    }.items():
        table = found.contrast(across=across)
        assert_allclose(table["estimate"], weights @ effects(values), rtol=1e-5)
        assert_allclose(table["se"] ** 2, np.diag(weights @ covariance @ np.transpose(weights)), rtol=1e-4)


def test_in_a_linear_model_they_are_tests_of_coefficients():
    result = mg.lmm("y ~ x*arm + z + (1|g)", DATA).fit()
    table = result.get_margeff(variables=["x", "z"], by="arm").contrast(reverse=True)
    name = "x:arm[T.placebo]"
    expected = [result.params[name], result.bse[name], result.df_fe[name], result.pvalues[name]]
    assert_allclose(table.loc[0, ["estimate", "se", "df", "pvalue"]].astype(float), expected, rtol=1e-6)
    # The model gives z one slope, so there is nothing to test.
    assert table.loc[1, "estimate"] == table.loc[1, "se"] == 0 and np.isnan(table.loc[1, "pvalue"])


def test_every_kind_of_variable():
    data = DATA.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA["n"], "D"))
    terms = "C(t) + flag + x + I(x > 0) + C(f, contr.treatment('b')) + day"
    result = mg.lmm(f"y ~ {terms} + (1|g)", data).fit()
    for at in ("overall", "mean", "median"):
        frame = result.get_margeff(at).summary_frame()
        assert list(frame.index[3:]) == ["t[T.4]", "flag", "x", "I(x > 0)", "f[T.a]", "f[T.c]", "day"]
        assert_allclose(frame.iloc[:, 0], result.fe_params.iloc[1:], rtol=1e-6)
        assert_allclose(frame.iloc[:, 1], result.bse_fe.iloc[1:], rtol=1e-6)


def test_splines_are_differenced_at_the_ends_of_their_range():
    result = mg.lmm("y ~ bs(x, df=3) + (1|g)", DATA).fit()
    cubic = mg.lmm("y ~ x + I(x**2) + I(x**3) + (1|g)", DATA).fit().fe_params.to_numpy()
    slopes = np.polynomial.Polynomial(cubic).deriv()(DATA["x"].to_numpy())
    assert_allclose(result.get_margeff("all").margeff[:, 0], slopes, atol=1e-3)


def test_trials_count_as_their_rows():
    rows = DATA.loc[DATA.index.repeat(DATA["n"])]
    rows = rows.assign(hit=1 * (rows.groupby(level=0).cumcount() < rows["k"])).reset_index(drop=True)
    grouped = mg.glmm("cbind(k, n - k) ~ x + f + (1|g)", DATA, "binomial").fit()
    single = mg.glmm("hit ~ x + f + (1|g)", rows, "binomial").fit()
    for at in ("overall", "mean", "median"):
        assert_allclose(grouped.get_margeff(at).summary_frame(), single.get_margeff(at).summary_frame(), 1e-3, 1e-6)


def test_groups_and_stated_values_are_other_rows():
    result = fitted("zi-random")
    found = result.get_margeff(atexog={"z": 1, "f": "b"}, by=DATA["arm"]).summary_frame()
    rows = DATA[DATA["arm"] == "placebo"].assign(z=1.0, f="b")
    assert_allclose(found.loc["placebo"], result.get_margeff(new=rows).summary_frame(), rtol=1e-6)
    assert_allclose(result.get_margeff(new=DATA.assign(z=1.0, f="b"), by="arm").summary_frame(), found, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::mixedglm.CollinearityWarning")
def test_an_effect_that_the_design_does_not_determine_is_blank():
    effects = mg.lmm("y ~ x + twice + z + (1|g)", DATA.assign(twice=2 * DATA["x"])).fit().get_margeff()
    assert np.isnan(effects.margeff).tolist() == np.isnan(effects.margeff_se).tolist() == [True, True, False]
    assert "cannot be estimated" in repr(effects)


def test_a_jump_or_a_vertical_tangent_has_no_derivative():
    result = mg.lmm("y ~ I(1*(t > 2)) + (1|g)", DATA).fit()
    for without in (result, mg.lmm("y ~ sqrt(t) + (1|g)", DATA).fit()):
        with pytest.raises(ValueError, match="no derivative in 't'"):
            without.get_margeff()
    assert result.get_margeff(count=True).margeff == pytest.approx(
        result.params.iloc[1] * DATA["t"].isin([2, 3]).mean() / 2
    )


def test_a_fit_to_dask_needs_rows():
    dd = pytest.importorskip("dask.dataframe")
    result = mg.lmm("y ~ x*arm + (1|g)", dd.from_pandas(DATA[["y", "x", "arm", "g"]], npartitions=2)).fit()
    with pytest.raises(ValueError, match="get_margeff.*new="):
        result.get_margeff()
    with pytest.raises(ValueError, match="plot_effect"):
        result.plot_effect("x")
    expected = mg.lmm("y ~ x*arm + (1|g)", DATA).fit().get_margeff().summary_frame()
    assert_allclose(result.get_margeff(new=DATA).summary_frame(), expected, rtol=1e-4, atol=1e-8)


def test_the_table_says_what_it_holds():
    effects = fitted("zinb").get_margeff(by=DATA["arm"])
    for text in (repr(effects), effects._repr_html_(), effects.summary().as_latex(), repr(effects.contrast())):
        assert all(words in text for words in ("within each arm", "integrated out", "zero part", "f from a"))
    assert "left out: f" in repr(fitted("zinb").get_margeff(method="eyex"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": "mode"}, "at must be"),
        ({"variables": "xx"}, "'xx' is not a variable"),
        ({"variables": "f", "method": "eyex"}, "factor 'f'"),
        ({"method": "dyex", "dummy": True}, "dummy="),
        ({"atexog": {"w": 1}}, "'w'"),
        ({"atexog": {"f": "d"}, "variables": "x"}, "'d'"),
        ({"atexog": {"x": "a"}}, "'x' is a covariate"),
        ({"atexog": {"x": [1, 2]}}, "shape"),
        ({"atexog": np.zeros(4)}, "dict"),
        ({"by": "arm"}, r"by=data\['arm'\]"),
        ({"by": DATA["arm"].where(DATA["t"] > 0)}, "missing"),
        ({"by": "f", "at": "all"}, "by="),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        fitted("binary").get_margeff(**options)


def test_groups_given_as_values_keep_the_order_of_their_categories():
    data = panel()
    dose = pd.Series(pd.Categorical.from_codes(data["g"] % 3, ["low", "medium", "high"]), name="dose")
    effects = mg.lmm("y ~ x + I(x**2)", data).fit().get_margeff(by=dose)
    assert list(effects.contrast()["contrast"]) == ["low - medium", "low - high", "medium - high"]
