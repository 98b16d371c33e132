"""Influence against lme4 1.1-31, dense formulas and fits to the data without the row or level."""

import dask.dataframe as dd
import dense
import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from simulated import panel
from zoo import fitted

import mixedglm as mg

SLEEP = "Reaction ~ Days + (Days|Subject)"


@pytest.fixture
def uneven(sleepstudy):
    return sleepstudy[np.arange(180) % 7 != 3]


def test_leverage_is_lme4s_hatvalues(uneven):
    weighted = mg.lmm(SLEEP, uneven.assign(w=1 + uneven["Days"] % 3), weights="w").fit().get_influence()
    assert_allclose(weighted.hat_matrix_diag[[0, 1, 2, 4]], [0.15437773, 0.22500072, 0.24448716, 0.10420923], 1e-5)
    plates = mg.datasets.load("penicillin").drop([1, 8, 29])
    crossed = mg.lmm("diameter ~ 1 + (1|plate) + (1|sample)", plates).fit().get_influence()
    assert_allclose(crossed.hat_matrix_diag[:3], [0.21797372, 0.21932651, 0.21797372], 1e-5)


def test_levels_agree_with_lme4s_influence(uneven):
    """lme4 subtracts the other way round, and multiplies Cook's distance by (levels - p) / levels."""
    fit = mg.lmm(SLEEP, uneven).fit()
    found = fit.get_influence(by="Subject")
    assert_allclose(-found.dfbeta[:2], [[0.52914852, -0.66934956], [3.19214080, 0.41452190]], 1e-3)
    assert_allclose(-found.dfbetas[:2], [[0.069901676, -0.42954545], [0.470531859, 0.25188381]], 1e-3)
    assert_allclose(found.cooks_distance[:3] * 16 / 18, [0.076614668, 0.142449765, 0.101772146], 1e-3)
    variances = (fit.params - found.d_params)[["sigma", "sd(Intercept|Subject)", "sd(Days|Subject)"]] ** 2
    assert_allclose(variances[:2], [[514.37095, 759.18331, 33.713260], [670.49566, 508.21866, 36.405561]], 1e-3)
    assert found.hat_matrix_diag.sum() == pytest.approx(fit.get_influence().hat_matrix_diag.sum())


def test_binomial_models_agree_with_glmer_and_glm():
    data, formula = mg.datasets.load("cbpp"), "cbind(incidence, size - incidence) ~ period"
    found = mg.glmm(formula + " + (1|herd)", data, "binomial").fit().get_influence(by="herd", only=[1])
    assert_allclose(-found.dfbeta.loc[1], [0.023742915, -0.1697732214, -0.3450500521, -0.0024329141], atol=1e-3)
    probit = mg.glmm(formula, data, "binomial", link="probit").fit().get_influence()
    assert_allclose(probit.hat_matrix_diag[:3], [0.050359712, 0.056603774, 0.045685279], 1e-6)


def test_least_squares_agrees_with_statsmodels():
    ours, theirs = fitted("lm").get_influence(), smf.ols("y ~ x + f", panel()).fit().get_influence()
    assert_allclose(ours.hat_matrix_diag, theirs.hat_matrix_diag)
    assert_allclose(ours.cooks_distance, theirs.cooks_distance[0])
    assert_allclose(ours.dfbeta["x"], theirs.dfbeta[:, -1], atol=1e-10)
    dfbetas = theirs.dfbeta[0, -1] / smf.ols("y ~ x + f", panel()[1:]).fit().bse["x"]
    assert fitted("lm").get_influence(method="refit").dfbetas.loc[0, "x"] == pytest.approx(dfbetas)


@pytest.mark.parametrize("by", [None, "site"])
@pytest.mark.filterwarnings("ignore:One step can be far")
def test_correlated_residuals_against_dense_matrices(by):
    data = panel(groups=12).sample(frac=1, random_state=0)
    held = {"sd(Intercept|site)": 1.2, "sigma": 0.9, "rho": 0.5}
    fit = mg.lmm("y ~ x + (1|site)", data, residual="ar1(t|g)", weights="w").fit(fixed=held)
    x, y, t = dense.columns(data, "x"), data["y"].to_numpy(), data["t"].to_numpy()
    sd = 0.9 / np.sqrt(data["w"].to_numpy())
    r = np.outer(sd, sd) * dense.same(data["g"]) * 0.5 ** np.abs(t - t[:, None])
    v, labels = r + 1.2**2 * dense.same(data["site"]), data.index if by is None else data[by]
    found, leverage = fit.get_influence(by, method="one-step"), 1 - np.diag(r @ dense.projection(x, v))
    for label in found.dfbeta.index[:6]:
        kept = np.asarray(labels != label)
        change = dense.gls(y, x, v)[0] - dense.gls(y[kept], x[kept], v[np.ix_(kept, kept)])[0]
        assert_allclose(found.d_params.loc[label], [*change, 0, 0, 0], atol=1e-8)
        assert found.hat_matrix_diag[label] == pytest.approx(leverage[~kept].sum())


def test_generalized_leverage_is_that_of_the_working_model():
    data = panel(groups=12)
    fit = mg.glmm("count ~ x + (1|g)", data, "poisson").fit(fe_prior={"x": 0.2})
    z = dense.loadings(data["g"], dense.columns(data), dense.covariance([fit.params.iloc[-1]]))
    a = np.hstack([dense.columns(data, "x"), z]) * np.sqrt(fit.fittedvalues.to_numpy())[:, None]
    hat = a @ np.linalg.solve(a.T @ a + np.diag([0, 25, *np.ones(12)]), a.T)
    assert_allclose(fit.get_influence().hat_matrix_diag, hat.diagonal(), 1e-5)


@pytest.mark.parametrize("by", [None, "g"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + (x|g)", {}),
        ("y ~ x + (1|g)", {"residual": "ar1(t|g) + diag(arm)"}),
        ("y ~ x", {"residual": "us(t|g)"}),
        ("over ~ x + (1|g)", {"family": "nbinom2"}),
    ],
)
def test_one_step_is_near_the_refit_on_many_groups(formula, options, by):
    fit = (mg.glmm if "family" in options else mg.lmm)(formula, panel(groups=400), **options).fit()
    near, exact = (
        fit.get_influence(by, method=method, only=[3, 10, 21, 40]).d_params.to_numpy() / fit.bse.to_numpy()
        for method in ("one-step", "refit")
    )
    for part in (slice(2), slice(2, None)):
        assert np.linalg.norm((near - exact)[:, part]) < 0.1 * np.linalg.norm(exact[:, part])


def test_one_step_warns_of_few_levels_for_the_variance_parameters(sleepstudy):
    fit = mg.lmm("Reaction ~ Days + (Days|Subject)", sleepstudy).fit()
    with pytest.warns(mg.InferenceWarning, match="only 18 levels of 'Subject' for 4 parameters.*method='refit'"):
        fit.get_influence("Subject", method="one-step")
    held = mg.lmm("Reaction ~ Days + (1|Subject)", sleepstudy).fit(fixed={"sigma": 30})
    assert held.get_influence("Subject", method="one-step").cooks_distance.notna().all()


def test_one_step_warns_of_a_level_with_many_of_the_rows():
    fit = mg.lmm("y ~ x + (1|g)", panel(groups=100).assign(g=lambda d: d["g"].clip(upper=60))).fit()
    with pytest.warns(mg.InferenceWarning, match=r"one of the levels of 'g' has \d\d% of the rows"):
        fit.get_influence("g", method="one-step")
    assert fit.get_influence("g", method="one-step", only=[1, 2]).cooks_distance.notna().all()


@pytest.mark.filterwarnings("ignore::mixedglm.MixedGLMWarning")
@pytest.mark.parametrize("reml", [True, False])
def test_refits_reach_and_leave_a_boundary(reml):
    rng = np.random.RandomState(4)
    data = pd.DataFrame({"g": np.repeat(np.arange(8), 5), "x": rng.normal(size=40), "y": rng.normal(size=40)})
    fit = mg.lmm("y ~ x + (1|g)", data).fit(reml=reml)
    others = pd.DataFrame([mg.lmm("y ~ x + (1|g)", data[data["g"] != g]).fit(reml=reml).params for g in range(8)])
    assert 0 < (others["sd(Intercept|g)"] == 0).sum() < 8
    assert_allclose(fit.params - fit.get_influence(by="g").d_params, others, atol=1e-4)


@pytest.mark.parametrize("method", ["refit", "one-step"])
@pytest.mark.parametrize(("by", "label"), [(None, 0), ("g", 0)])
@pytest.mark.parametrize("family", [None, "poisson"])
@pytest.mark.filterwarnings("ignore:One step can be far")
def test_what_alone_determines_a_coefficient_has_no_value(method, by, label, family):
    data = panel(groups=10).assign(count=lambda d: d["count"] + 1, lone=lambda d: 1.0 * (d.index == 0))
    formula = "count ~ x + lone + (1|g)"
    fit = (mg.glmm(formula, data, family) if family else mg.lmm(formula, data)).fit()
    with pytest.warns(mg.InferenceWarning, match="1 of the .* is NaN.*: 0"):
        found = fit.get_influence(by, method=method, only=[0, 1, 2])
    assert list(found.failed) == [label] and "no estimate without 0" in repr(found)
    assert found.d_params.loc[0].isna().all() and found.dfbeta.drop(0).notna().all().all()


def test_by_takes_any_column_and_rows_keep_their_labels():
    data = panel().assign(clinic=lambda d: "c" + (d["g"] % 4).astype(str), x=lambda d: d["x"].mask(d.index == 2))
    data.index = [f"r{at // 2}" for at in data.index]
    fit = mg.lmm("y ~ x + (1|g)", data).fit()
    without = mg.lmm("y ~ x + (1|g)", data[data["clinic"] != "c1"]).fit()
    assert_allclose(fit.get_influence(by="clinic").d_params.loc["c1"], fit.params - without.params, atol=1e-4)
    assert fit.get_influence().summary_frame().index.equals(fit.resid.index)
    assert list(fit.get_influence(only="r2").dfbeta.index) == ["r2", "r2"]


@pytest.mark.parametrize("method", ["refit", "one-step"])
def test_model_without_fixed_effects(method):
    found = mg.lmm("y ~ 0 + (1|g)", panel()).fit().get_influence(by="g", method=method)
    assert found.cooks_distance.isna().all() and found.d_params.notna().all().all() and "leverage" in repr(found)


def test_workers_do_not_change_the_result():
    fit = mg.glmm("count ~ x + (1|g)", panel(groups=12), "poisson").fit()
    with joblib.parallel_config("threading"):
        assert_allclose(*(fit.get_influence(by="g", n_jobs=n_jobs).summary_frame() for n_jobs in (1, 2)), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "sites"}, "by='sites' is neither.*'site'"),
        ({"by": ["g"]}, "by must be the name"),
        ({"method": "exact"}, "method must be one of"),
        ({"by": "g", "only": [99]}, "only has 99"),
        ({"only": []}, "only must list"),
        ({"only": [True, False]}, "only must list"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"progress": "no"}, "progress must be"),
        ({"by": "g", "method": "one-step"}, "levels of 'h' span"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fitted("crossed").get_influence(**options)


def test_fit_to_partitions_is_refused():
    with pytest.raises(ValueError, match="get_influence needs the rows"):
        mg.lmm("y ~ x + (1|g)", dd.from_pandas(panel(), npartitions=2)).fit().get_influence(by="g")


def test_unconverged_fit_warns():
    with pytest.warns(mg.ConvergenceWarning):
        fit = mg.glmm("count ~ x + (1|g)", panel(), "poisson").fit(maxiter=1)
    with pytest.warns(mg.ConvergenceWarning, match="influence"):
        fit.get_influence()


@pytest.mark.usefixtures("close_figures")
def test_repr_and_plot_name_the_most_influential(sleepstudy):
    fit = mg.lmm(SLEEP, sleepstudy.assign(Subject="<$" + sleepstudy["Subject"].astype(str))).fit()
    levels, rows = fit.get_influence(by="Subject"), fit.get_influence()
    top = levels.cooks_distance.idxmax()
    assert repr(levels).splitlines()[4].startswith(top) and "&lt;" in levels._repr_html_()
    assert levels.plot().axes[0].get_yticklabels()[-1].get_text().endswith(top[2:])
    assert rows.plot().axes[0].texts[0].get_text() == str(rows.cooks_distance.idxmax())
    assert_allclose(levels.plot("d_sigma").axes[0].lines[-1].get_xdata(), np.sort(levels.d_params["sigma"]))
    with pytest.raises(ValueError, match="which must be one of.*'Days'"):
        levels.plot("days")
