"""`mg.MixedLM` beside statsmodels' own class, which is the oracle for labels, types and numbers."""

import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
from numpy.testing import assert_allclose
from standin_cases import both, simulated, their_fit
from statsmodels.imputation.mice import MICE, MICEData
from statsmodels.regression.mixed_linear_model import MixedLMParams, MixedLMResultsWrapper, VCSpec
from statsmodels.tools.sm_exceptions import MissingDataError

import mixedglm as mg

FULL = {"groups": "g", "re_formula": "~a", "vc_formula": {"plot": "0 + C(plot)", "b": "0 + b"}}


@pytest.fixture
def data():
    return simulated()


@pytest.fixture(scope="module", params=[True, False], ids=["reml", "ml"])
def fits(request):
    ours, theirs = both("y ~ a + f", simulated(), **FULL)
    found = ours.fit(reml=request.param)
    return found, their_fit(theirs, found, reml=request.param)


def assert_same(ours, theirs, rtol=1e-5):
    assert type(ours) is type(theirs) and np.shape(ours) == np.shape(theirs)
    assert [list(axis) for axis in getattr(ours, "axes", [])] == [list(axis) for axis in getattr(theirs, "axes", [])]
    assert_allclose(ours, theirs, rtol=rtol, atol=rtol / 10)


@pytest.mark.parametrize(
    "name",
    [
        "params",
        "bse",
        "tvalues",
        "pvalues",
        "fe_params",
        "bse_fe",
        "cov_re",
        "cov_re_unscaled",
        "vcomp",
        "fittedvalues",
        "resid",
    ],
)
def test_labelled_members(fits, name):
    assert_same(*(getattr(result, name) for result in fits))


def test_scalars_tests_and_summary(fits):
    ours, theirs = fits
    for name in ("llf", "aic", "bic", "scale", "nobs", "df_resid", "df_modelwc", "k_fe", "k_re", "k_re2", "k_vc"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6)
    assert isinstance(ours, MixedLMResultsWrapper) and isinstance(ours.model, sm.MixedLM)
    assert str(ours.summary()) == str(theirs.summary())
    for ask in (
        lambda result: result.cov_params(),
        lambda result: result.conf_int(0.1),
        lambda result: result.t_test(np.eye(4)[1:3]).pvalue,
        lambda result: result.f_test("a = 1").pvalue,
        lambda result: result.wald_test_terms(scalar=True).table["pvalue"].astype(float),
        lambda result: result.predict(pd.DataFrame({"a": [0.5, 2], "f": ["q", "p"]}, [7, 3])),
        lambda result: result.predict(),
    ):
        assert_same(ask(ours), ask(theirs))


def test_bse_re_names_the_components_too(fits):
    assert list(fits[0].bse_re.index) == ["g Var", "g x a Cov", "a Var", "b Var", "plot Var"]
    assert_allclose(fits[0].bse_re, fits[1]._results.bse_re, rtol=1e-5)


@pytest.mark.parametrize("name", ["random_effects", "random_effects_cov"])
def test_effects_by_group(fits, name):
    ours, theirs = (getattr(result, name) for result in fits)
    assert list(ours) == list(theirs)
    for group in ours:
        assert_same(ours[group], theirs[group])


def test_a_seed_gives_statsmodels_draws(fits):
    ours, theirs = (result.model.get_distribution(fits[0].params.to_numpy(), 2.0, None) for result in fits)
    assert_allclose(ours.rvs(0, np.random.RandomState(1)), theirs.rvs(0, np.random.RandomState(1)))


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("use_sqrt", [True, False])
def test_likelihood_and_derivatives_away_from_the_optimum(data, reml, use_sqrt):
    models = both("y ~ a + f", data, use_sqrt=use_sqrt, **FULL)
    at = MixedLMParams.from_components(np.array([1, 0, 2, 0.5]), np.array([[2, -0.4], [-0.4, 0.3]]), vcomp=np.ones(2))
    for model in models:
        model.reml, model.cov_pen, model._freepat = reml, None, None
    for ask in (
        lambda model: model.loglike(at.copy(), profile_fe=False),
        lambda model: model.loglike(at.get_packed(use_sqrt)),
        lambda model: model.score(at.copy(), profile_fe=False),
        lambda model: model.score(at.get_packed(use_sqrt)),
        lambda model: np.concatenate(model.score_full(at, True) + model.score_sqrt(at, False)),
        lambda model: model.hessian(at.get_packed(use_sqrt, has_fe=True))[0],
        lambda model: model.get_scale(at.fe_params, at.cov_re, at.vcomp),
        lambda model: model.get_fe_params(at.cov_re, at.vcomp)[0],
    ):
        assert_allclose(*map(ask, models), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize(
    "side",
    [
        *("0 + C(plot)", "~ f - 1", "C(f)", "0 + kind", "0 + C(plot):a", "0 + a:f:C(plot)", "0 + C(dose)", "1"),
        *("0 + a + I(b**2)", "a", "0 + center(a)", "0 + I(a - a.mean())", "0 + C(plot) + f", "0 + twice(a)"),
    ],
)
def test_components_have_statsmodels_columns_in_each_group(data, monkeypatch, engine, side):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    data = data[data["g"] < 4].assign(kind=lambda d: pd.Categorical(d["f"], list("rqps")), dose=lambda d: d["plot"] / 2)
    data = data[(data["g"] != 1) | (data["f"] != "p")]
    options = {"groups": "g", "vc_formula": {"v": side}, "eval_env": {"twice": lambda x: 2 * x}}
    ours, theirs = both("y ~ a", data, **options)
    assert ours.exog_vc.colnames == theirs.exog_vc.colnames
    for found, expected in zip(ours.exog_vc.mats[0], theirs.exog_vc.mats[0]):
        assert_allclose(found, expected)
    theirs.cov_pen = None
    assert ours.loglike([0.7]) == pytest.approx(theirs.loglike(np.array([0.7])))


def test_formula_has_statsmodels_order_names_and_the_callers_functions(data):
    def halved(x):
        return x / 2

    formula = "y ~ halved(a) + C(f, Treatment('q'))*b + bs(b, df=4):a + np.exp(Q('a b'))"
    data["a b"] = data["a"] * data["b"]
    ours = mg.MixedLM.from_formula(formula, data, "halved(a)", groups=data["g"])
    theirs = sm.MixedLM.from_formula(formula, data, "halved(a)", groups=data["g"])
    assert ours.data.param_names == theirs.data.param_names
    assert_allclose(ours.exog, theirs.exog)


def test_arrays_with_a_vcspec_and_shuffled_rows(data):
    plots = [np.eye(2)[rows["plot"]] for _, rows in data.groupby("g")]
    spec = VCSpec(["plot"], [[["north", "south"]] * len(plots)], [plots])
    arguments = data["y"], sm.add_constant(data["a"]), data["g"], data["a"], spec
    ours = mg.MixedLM(*arguments).fit()
    theirs = their_fit(sm.MixedLM(*arguments), ours)
    assert_same(ours.params, theirs.params)
    assert_same(ours.random_effects[3], theirs.random_effects[3])
    assert ours.model.row_indices == theirs.model.row_indices
    assert_allclose(ours.model.exog_re2_li, theirs.model.exog_re2_li)


def test_crossed_factors_in_a_single_group(data):
    data["y"] += 2.0 * (data["f"] == "q")
    components = {"g": "0 + C(g)", "f": "0 + f"}
    found = mg.MixedLM.from_formula("y ~ a", data, "0", components, groups=np.ones(len(data))).fit()
    assert found.llf == pytest.approx(mg.lmm("y ~ a + (1|g) + (1|f)", data).fit().llf, abs=1e-7)
    assert found.random_effects[1].index[0] == "f[f[p]]" and found.random_effects_cov[1].shape == (15, 15)


def test_a_component_that_ties_a_single_group_together(data):
    ours, theirs = both("y ~ a", data, groups=np.ones(len(data)), vc_formula={"g": "C(g)"})
    found = ours.fit()
    assert found.converged
    assert_same(found.bse, their_fit(theirs, found).bse)


def test_groups_keep_their_own_labels(data):
    data["day"] = [datetime.date(2024, 1, 1 + g) for g in data["g"]]
    found = mg.MixedLM.from_formula("y ~ a", data, groups="day").fit()
    assert list(found.random_effects) == sorted(set(data["day"]))
    assert len(found.lmm.ranef()) == 12


def test_missing_values_are_refused_or_dropped(data):
    gaps = data.assign(b=data["b"].where(data["g"] != 2), g=data["g"].where(data.index != 5), unused=np.nan)
    expected = mg.MixedLM.from_formula("y ~ a", gaps.dropna(subset=["b", "g"]), **FULL).fit()
    assert_same(mg.MixedLM.from_formula("y ~ a", gaps, missing="drop", **FULL).fit().resid, expected.resid)
    with pytest.raises(MissingDataError, match="groups"):
        mg.MixedLM.from_formula("y ~ a", gaps, **FULL)
    with pytest.raises(MissingDataError, match="'b'"):
        mg.MixedLM.from_formula("y ~ b", gaps.assign(g=data["g"]), groups="g")


def test_missing_values_in_arrays(data):
    whole = mg.MixedLM.from_formula("y ~ a", data, **FULL)
    y = data["y"].where((data["g"] != 2) & (data.index != 5))
    arguments = y, sm.add_constant(data["a"]), data["g"], whole.exog_re, whole.exog_vc
    with pytest.raises(MissingDataError, match="endog is missing"):
        mg.MixedLM(*arguments)
    expected = mg.MixedLM.from_formula("y ~ a", data[y.notna()], **FULL).fit()
    assert_same(mg.MixedLM(*arguments, missing="drop").fit().resid, expected.resid)


def test_subset_takes_rows_and_their_groups(data):
    found = mg.MixedLM.from_formula("y ~ a", data, subset=data["g"] > 2, groups=data["g"].to_numpy()).fit()
    assert_same(found.resid, mg.MixedLM.from_formula("y ~ a", data[data["g"] > 2], groups="g").fit().resid)


def test_a_zero_variance_leaves_least_squares(data):
    data["y"] -= data.groupby("g")["y"].transform("mean")
    with pytest.warns(UserWarning, match="singular.*'g Var'"):
        found = mg.MixedLM.from_formula("y ~ 1", data, groups="g").fit()
    expected = sm.OLS.from_formula("y ~ 1", data).fit()
    assert found.cov_re.iloc[0, 0] == 0 and found.random_effects[0].tolist() == [0] and found.converged
    assert_allclose([found.bse.iloc[0], found.t_test(np.eye(1)).sd.item()], expected.bse.iloc[0])


def test_variances_that_cannot_be_told_apart_are_fitted_with_a_warning(data):
    with pytest.warns(mg.IdentifiabilityWarning):
        found = mg.MixedLM.from_formula("y ~ a", data, "1", {"again": "1"}, groups="g").fit()
    expected = mg.lmm("y ~ a + (1|g)", data).fit()
    assert found.llf == pytest.approx(expected.llf, abs=1e-7) and found.bse_re.isna().all()
    assert_allclose(found.bse_fe, expected.bse_fe, rtol=1e-5)


def test_a_far_origin_changes_no_standard_error(data):
    near, far = (
        mg.MixedLM.from_formula("y ~ a", data.assign(a=data["a"] + shift), "~a", groups="g").fit()
        for shift in (0, 2000)
    )
    assert_allclose([far.llf, *far.bse[["a", "a Var"]]], [near.llf, *near.bse[["a", "a Var"]]], rtol=1e-5)


def test_an_earlier_fit_is_not_changed_by_a_later_one(data):
    model = mg.MixedLM.from_formula("y ~ a", data, groups="g")
    first, _ = model.fit(), model.fit(reml=False)
    assert first.llf == pytest.approx(mg.lmm("y ~ a + (1|g)", data).fit().llf)


def test_options_of_the_search(data, capsys):
    model = mg.MixedLM.from_formula("y ~ a", data, **FULL)
    best = model.fit(full_output=True, disp=True)
    assert best.hist[0]["converged"] and "Converged" in capsys.readouterr().out
    for options in ({"method": ["lbfgs", "cg"], "gtol": 1e-3}, {"start_params": best.params}):
        assert model.fit(**options).llf == pytest.approx(best.llf, abs=1e-8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.IdentifiabilityWarning)
        assert_allclose(model.fit(do_cg=False).cov_re_unscaled, np.eye(2))
        with pytest.warns(mg.ConvergenceWarning):
            assert not model.fit(maxiter=1).converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a", {"method": "newton"}, "method"),
        ("y ~ a", {"start_params": np.ones(7)}, "start_params"),
        ("y ~ a", {"free": MixedLMParams.from_components(np.ones(2), np.eye(2))}, "free.cov_re"),
        ("y ~ a + I(2 * a)", {}, r"I\(2 \* a\).* collinear"),
    ],
)
def test_refusals(data, formula, options, message):
    with pytest.raises(ValueError, match=message):
        mg.MixedLM.from_formula(formula, data, groups="g").fit(**options)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(data, tmp_path, remove_data):
    result = mg.MixedLM.from_formula("y ~ np.exp(a) + f", data, **FULL).fit()
    expected = str(result.summary()), result.predict(data[:3]), result.random_effects_cov[2], result.resid
    result = mg.MixedLM.from_formula("y ~ np.exp(a) + f", data, **FULL).fit()
    result.save(tmp_path / "fit.pickle", remove_data)
    loaded = mg.MixedLMResults.load(tmp_path / "fit.pickle")
    assert str(loaded.summary()) == expected[0]
    assert_same(loaded.predict(data[:3]), expected[1])
    assert_same(loaded.random_effects_cov[2], expected[2])
    if remove_data:
        assert loaded.resid is None and "b" not in loaded.model.data.frame
    else:
        assert_same(loaded.resid, expected[3])
        assert loaded.lmm.llf == pytest.approx(loaded.llf)


def cubed(x):
    return x**3


def test_a_pickle_finds_the_formulas_functions_or_says_that_it_cannot(data):
    result = mg.MixedLM.from_formula("y ~ cubed(a) + b", data, groups="g", drop_cols=["b"]).fit()
    assert_same(pickle.loads(pickle.dumps(result)).predict(data[:3]), result.predict(data[:3]))
    result = mg.MixedLM.from_formula("y ~ own(a)", data, groups="g", eval_env={"own": lambda x: -x}).fit()
    with pytest.warns(mg.DataWarning, match="own"):
        assert_same(pickle.loads(pickle.dumps(result)).params, result.params)


def test_what_statsmodels_would_silently_misread(data):
    with pytest.warns(mg.DataWarning, match=r"\(1\|g\)"):
        mg.MixedLM.from_formula("y ~ a + (1|g)", data, groups="g")
    with pytest.warns(mg.DataWarning, match="exog_re"):
        mg.MixedLM.from_formula("y ~ a", data, groups="g", exog_re=data[["a"]])


def test_a_residual_variance_of_zero(data):
    pairs = data.groupby("g").head(2).assign(y=lambda d: np.sin(2 * d["g"]) + np.cos(3 * d["g"]) * d["a"])
    expected = mg.lmm("y ~ a + (a|g)", pairs).fit()
    with pytest.warns(UserWarning, match="residual variance is estimated as zero"):
        found = mg.MixedLM.from_formula("y ~ a", pairs, "~a", groups="g").fit()
    assert expected.params["sigma"] == 0 and found.llf == pytest.approx(expected.llf, abs=1e-4)
    assert_allclose(found.cov_re, expected.cov_re, rtol=1e-5)
    assert_allclose(found.bse_fe, expected.bse_fe, rtol=1e-4)


def test_lrtest_and_pool_take_the_results(data):
    small, large = (mg.MixedLM.from_formula(f, data, groups="g").fit(reml=False) for f in ("y ~ a", "y ~ a + b"))
    assert mg.lrtest(small, large).statistic == pytest.approx(2 * (large.llf - small.llf))
    moved = mg.MixedLM.from_formula("y ~ a", data.assign(y=data["y"] + 1), groups="g").fit(reml=False)
    assert mg.pool([small, moved]).params["Intercept"] == pytest.approx(small.params["Intercept"] + 0.5)


def test_remove_data_leaves_no_rows_of_arrays(data):
    result = mg.MixedLM(data["y"].to_numpy(), data["a"].to_numpy(), data["g"].to_numpy(), data["b"].to_numpy()).fit()
    result.summary(), result.resid, result.lmm
    result.remove_data()
    saved = pickle.dumps(result)
    assert not any(value.tobytes() in saved for value in data[["y", "a", "b"]].to_numpy()[0])


def test_as_the_analysis_model_of_mice(data):
    gaps = data[["y", "a", "g"]].assign(unused=data["b"].where(data.index % 9 > 0))
    pooled = MICE("y ~ a", mg.MixedLM, MICEData(gaps), n_skip=0, init_kwds={"groups": "g"}).fit(1, 2)
    assert_allclose(pooled.params, mg.MixedLM.from_formula("y ~ a", data, groups="g").fit().params, rtol=1e-5)


def test_lmm_knows_the_terms_of_a_formula(data):
    found = mg.MixedLM.from_formula("y ~ a + f", data, "~a", groups="g").fit().lmm
    expected = mg.lmm("y ~ a + f + (a|g)", data).fit()
    assert_allclose(found.anova(), expected.anova(), rtol=1e-4)
    assert_allclose(found.predict(data[:4]), expected.predict(data[:4]), rtol=1e-5)


def test_lmm_falls_back_on_the_columns(data):
    result = mg.MixedLM.from_formula("y ~ a + f", data, "1", {"slope": "0 + center(a)"}, groups="g").fit()
    data["within"] = data["a"] - data.groupby("g")["a"].transform("mean")
    expected = mg.lmm("y ~ f + a + (1|g) + (0 + within|g)", data).fit()
    assert_allclose(result.lmm.df_fe, expected.df_fe[result.lmm.df_fe.index], rtol=1e-4)
    assert_allclose(result.lmm.resid, result.resid, atol=1e-6)
