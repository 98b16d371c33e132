"""What holds for every kind of model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numeric import derivative
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col
from zoo import MODELS, QUASI, RELATED, WITH_LIKELIHOOD, WITH_MEAN, data_of, fit_afresh, fitted, free

import mixedglm as mg
from mixedglm.inference.prediction.predictors import whole_reference

every = pytest.mark.parametrize("name", MODELS)
with_mean = pytest.mark.parametrize("name", WITH_MEAN)
with_likelihood = pytest.mark.parametrize("name", WITH_LIKELIHOOD)
SANDWICHES = ("cr2", "arma", "hc3", "poisson-cr1")
SEVERAL = ("multivariate", "separable")


def nearby(result):
    return result.params.to_numpy() * (1 - 0.04 * np.cos(np.arange(len(result.params))) ** 2)


@with_likelihood
def test_is_a_likelihood_model_at_its_maximum(name):
    result = fitted(name)
    assert isinstance(result.model, LikelihoodModel) and isinstance(result, LikelihoodModelResults)
    assert result.converged and not result.singular
    assert result.model.loglike(result.params) == pytest.approx(result.llf, abs=1e-7)
    assert np.abs(result.model.score(result.params) * result.bse).max() < 1e-3
    assert result.aic == pytest.approx(-2 * result.llf + 2 * free(name).sum())


@with_likelihood
def test_score_and_hessian_match_finite_differences(name):
    model, at = fitted(name).model, nearby(fitted(name))
    assert_allclose(model.score(at), derivative(model.loglike, at), rtol=2e-6, atol=2e-5)
    hessian = derivative(model.score, at)
    assert_allclose(model.hessian(at), hessian, rtol=1e-4, atol=1e-5 * np.abs(hessian).max())
    assert_allclose(model.information(at), -model.hessian(at), atol=1e-6 * np.abs(hessian).max())


@pytest.mark.parametrize("name", [name for name in WITH_LIKELIHOOD if name not in SANDWICHES])
def test_standard_errors_invert_the_information(name):
    result = fitted(name)
    information, fixed = -derivative(result.model.score, result.params), len(result.fe_params)
    information = np.where(np.outer(free(name), free(name)), information, np.eye(len(information)))
    errors = np.sqrt(np.linalg.inv(information).diagonal())
    if isinstance(result, mg.LMMResults):
        # As in lme4, the fixed effects take the variance parameters as known.
        errors[:fixed] = np.sqrt(np.linalg.inv(information[:fixed, :fixed]).diagonal())
    start = fixed * ("kenward-roger" in MODELS[name][1].get("ddf", ""))
    assert_allclose(result.bse[start:], (errors * free(name))[start:], rtol=2e-3)


@with_likelihood
def test_profile_limits_lie_on_the_cutoff(name):
    result = fitted(name)
    at = len(result.params) - 1
    if not free(name)[at]:
        with pytest.raises(ValueError, match="sigma"):
            result.profile("sigma")
        return
    profile = result.profile(result.params.index[at])
    limits = profile.conf_int()
    assert limits[0] < profile.estimate < limits[1]
    rest, errors = result.params.to_numpy()[:at], result.bse.to_numpy()[:at]
    for limit, status in zip(limits, profile.status):

        def loss(moves, limit=limit):
            values = np.append(rest + errors * moves, limit)
            try:
                return -result.model.loglike(values), -result.model.score(values)[:at] * errors
            except ValueError:
                return 1e6, 0 * moves

        # The profile's own points only start the search, which could still improve on them.
        near = profile.table.iloc[np.argmin(np.abs(profile.table["value"] - limit)), 3:-1].to_numpy()
        if status == "found":
            best = optimize.minimize(loss, (near - rest) / np.where(free(name)[:at], errors, np.inf), jac=True).fun
            assert 2 * (result.llf + best) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=5e-3)


@every
def test_reports_agree_with_the_estimates(name):
    result = fitted(name)
    table, limits = result.tidy().set_index("term"), result.conf_int()
    assert_allclose(table["estimate"], result.params)
    assert_allclose(table["se"], result.bse)
    assert_allclose(table[["lower", "upper"]], limits)
    assert_array_equal((limits[0] < result.params) & (result.params < limits[1]), free(name))
    assert_allclose(np.diag(result.cov_params()), result.bse**2)
    test = result.t_test(np.eye(len(result.fe_params)))
    assert_allclose(test.pvalue, result.pvalues[: len(result.fe_params)], rtol=1e-6, atol=1e-14)
    tested = np.flatnonzero(free(name)[: len(result.fe_params)])
    assert_allclose(test.conf_int()[tested], limits.iloc[tested], rtol=1e-6)
    for summary in (result.summary(), result.summary2()):
        for form in ("text", "html", "latex", "csv", "markdown"):
            assert f"{abs(result.params.iloc[1]):.4f}" in getattr(summary, f"as_{form}")()
    assert f"{result.params.iloc[1]:.4f}" in str(summary_col([result]))
    assert f"{result.params.iloc[1]:.3f}" in str(mg.model_table(result))


@with_mean
def test_single_column_terms_test_as_their_coefficient(name):
    result = fitted(name)
    term = result.params.index[1]
    assert result.anova().loc[term, "statistic"] == pytest.approx(result.tvalues[term] ** 2, rel=1e-5)
    assert result.wald_test_terms().table.loc[term, "pvalue"] == pytest.approx(result.pvalues[term], rel=1e-5)
    for typ in (1, 2) if free(name).all() else ():
        assert list(result.anova(typ).index) == list(result.anova().index)


@with_mean
def test_prediction_for_the_same_rows_gives_the_fitted_values(name):
    result, new = fitted(name), data_of(name).iloc[[7, 3, 40]]
    assert_allclose(result.predict(new), result.fittedvalues.loc[new.index])
    frame = result.get_prediction(new).summary_frame()
    assert_allclose(frame["mean"], np.ravel(result.predict(new)))
    assert (frame["mean_ci_lower"] < frame["mean"]).all() and (frame["mean"] < frame["mean_ci_upper"]).all()
    population = result.predict(new, re=False)
    assert_allclose(result.predict(new.assign(g=-1, h=-1, site=-1, east=1e6), new_levels="population"), population)
    assert result.resid.shape == result.resid_pearson.shape == result.fittedvalues.shape


@every
def test_marginal_slope_is_the_coefficient(name):
    result = fitted(name)
    table = result.emmeans(slope="x").table
    assert table["estimate"].iloc[0] == pytest.approx(result.params.iloc[1])
    assert table["se"].iloc[0] == pytest.approx(result.bse.iloc[1])


@every
def test_marginal_means_of_the_expected_response_are_predictions(name):
    result, new = fitted(name), data_of(name).iloc[[0, 0]].assign(x=[0.0, 1.0], expo=1.0, z=0.0)
    at = {column: new[column].unique() for column in new if column in whole_reference(result._fit).values}
    offset = 0 if name in ("slope-ml", "glm", "poisson-gamma") else None
    means = result.emmeans("x", at=at, scale="response", which="mean", offset=offset)
    expected = result.get_prediction(new, re=False)
    assert_allclose(means.table["estimate"], np.ravel(expected.predicted_mean, "F"), rtol=1e-7)
    # Predictions take a truncated family's dispersion as known, so their errors are another quantity.
    if name != "hurdle":
        assert_allclose(means.table["se"], np.ravel(expected.se_mean, "F"), rtol=1e-5)


@every
def test_contrasts_of_marginal_means_agree_with_the_coefficient(name):
    result = fitted(name)
    means, slope = result.emmeans("x", at={"x": [0, 1, 2]}), result.params.iloc[1]
    steps = means.contrast("consecutive", alternative="larger")
    assert steps["estimate"][0] == pytest.approx(slope) and "Degrees of freedom" in repr(steps)
    # The two steps are one test, so the adjustment changes nothing.
    single = result.pvalues.iloc[1] / 2
    assert steps["pvalue"][0] == pytest.approx(single if slope > 0 else 1 - single, rel=1e-3)
    assert means.effect_size("consecutive", 2.0)["estimate"][0] == pytest.approx(slope / 2)
    if result._fit.kind.is_linear:
        assert np.isfinite(means.effect_size()[["lower", "upper"]]).all().all()
    else:
        with pytest.raises(ValueError, match="sigma"):
            means.effect_size()


@with_mean
def test_marginal_prediction_has_the_moments_of_draws_with_new_effects(name):
    result, count = fitted(name), 2000
    trials = data_of(name)[["n"]].to_numpy() if "cbind(k" in result.model.formula else 1
    draws, prediction = result.simulate(count, seed=1).to_numpy() / trials, result.get_prediction(re="marginal")
    mean, variance = (np.ravel(result.predict(re="marginal", which=which)) for which in ("mean", "var"))
    standardized = (draws - mean[:, None]) / np.sqrt(variance)[:, None]
    for moment in (standardized.mean(0), (standardized**2).mean(0) - 1):
        assert abs(moment.mean()) < 4.5 * moment.std() / np.sqrt(count)
    assert_allclose(np.ravel(prediction.predicted_mean), mean)
    assert np.all((prediction.conf_int()[:, 0] < mean) & (mean < prediction.conf_int()[:, 1]))


@every
def test_marginal_effects_are_differences_of_marginal_predictions(name):
    result, data = fitted(name), data_of(name)

    def mean(**values):
        which = "prob" if "ordinal" in name else "mean"
        return np.atleast_1d(result.predict(data.assign(**values), which=which, re="marginal").mean())

    table = result.get_margeff(new=data).summary_frame()
    effects, names = table.iloc[:, 0].to_numpy(), table.index.get_level_values(-1)
    assert_allclose(effects[names == "x"], (mean(x=data["x"] + 1e-5) - mean(x=data["x"] - 1e-5)) / 2e-5, rtol=1e-6)
    if "f" in data:
        assert_allclose(effects[names == "f[T.c]"], mean(f="c") - mean(f="a"))
    for at in ("overall", "mean", "median", "zero", "all"):
        if name == "splines" and at == "zero":
            continue  # This model takes the logarithm of a variable.
        own = result.get_margeff(at, variables="x")
        assert np.isfinite(own.margeff).all() and (own.margeff_se > 0).all()
    assert np.isfinite(result.get_margeff(by=data["g"] % 2).contrast()[["estimate", "se"]]).all().all()


@with_mean
def test_draws_given_the_effects_have_the_fitted_mean_and_variance(name):
    result, count = fitted(name), 4000
    draws = result.simulate(count, seed=1, re="fitted")
    pd.testing.assert_frame_equal(result.simulate(2, seed=5), result.simulate(2, seed=5))
    values = draws.to_numpy() / (data_of(name)[["n"]].to_numpy() if "cbind(k" in result.model.formula else 1)
    mean, variance = np.ravel(result.fittedvalues), np.ravel(result.predict(which="var"))
    assert np.abs((values.mean(1) - mean) / np.sqrt(variance / count)).max() < 4.5
    assert np.mean(values.var(1) / variance) == pytest.approx(1, abs=0.03)


@every
def test_refit_to_the_same_response_changes_nothing(name):
    result, data = fitted(name), data_of(name)
    response = result.model.endog_names.removeprefix("cbind(").split(",")[0]
    again = result.refit(data[["y", "y2"]] if name in SEVERAL else data[response])
    assert np.abs((again.params - result.params) / result.bse).max() < 1e-3
    assert_allclose(again.bse, result.bse, rtol=1e-3)


@every
@pytest.mark.filterwarnings("ignore:.*replicates failed")
def test_bootstrap_spread_is_near_the_standard_error(name):
    result = fitted(name)
    replicates = result.bootstrap(20, "group" if name in QUASI else "parametric", seed=1)
    # With so few rows in a group, Laplace's method has no maximum for some zero-inflated replicates.
    assert replicates.failed <= 2 * ("zi" in name) and list(replicates.params) == list(result.params.index)
    assert 0.3 < replicates.bse.iloc[1] / result.bse.iloc[1] < 2.5


@with_likelihood
def test_deleting_a_fixed_term_costs_one_degree_for_each_column(name):
    table = fitted(name).drop1()
    assert table.loc["x", "df"] == 1 + (name in (*SEVERAL, "multinomial"))
    assert (table["statistic"] >= 0).all() and table["pvalue"].between(0, 1).all()


@with_mean
@pytest.mark.filterwarnings("ignore:.*simulations failed")
def test_goodness_of_fit_uses_pearson_residuals(name):
    result = fitted(name)
    table = result.gof(None if name in QUASI else 9, seed=1)
    assert table.loc["pearson", "statistic"] == pytest.approx(np.sum(result.resid_pearson.to_numpy() ** 2))


@with_mean
def test_explained_variance_is_a_share(name):
    shares = np.asarray(fitted(name).r2()).reshape(2, -1)
    assert np.all((shares[0] > 0) & (shares[0] <= shares[1] + 1e-12) & (shares[1] < 1))


@every
@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_fit_summarises_and_predicts(name, remove_data, tmp_path):
    result, new = fit_afresh(name), data_of(name).head()
    result.save(tmp_path / "fit.mg", remove_data)
    for loaded in (mg.load(tmp_path / "fit.mg"), pickle.loads(pickle.dumps(result))):
        assert type(loaded) is type(result) and loaded.__class__ is result.__class__
        assert str(loaded.summary()) == str(result.summary())
        assert_allclose(loaded.predict(new), result.predict(new))
        assert_allclose(loaded.anova(), result.anova(), rtol=1e-5)
        assert_allclose(loaded.ranef()["sd"].astype(float), result.ranef()["sd"].astype(float), rtol=1e-6)
        assert_allclose(loaded.emmeans().table["se"], result.emmeans().table["se"], rtol=1e-5)
        assert_allclose(*(r.get_prediction(new, re=False).se_mean for r in (loaded, result)), rtol=1e-5)
        assert_allclose(*(r.get_prediction(new, re="marginal").se_mean for r in (loaded, result)), rtol=1e-5)
        assert_allclose(*(r.get_margeff(new=new).margeff_se for r in (loaded, result)), rtol=1e-5)
        if not loaded._fit.has_rows:
            with pytest.raises(ValueError, match="get_margeff"):
                loaded.get_margeff()
            with pytest.raises(ValueError, match="plot_effect"):
                loaded.plot_effect("x")


@with_mean
@pytest.mark.usefixtures("close_figures")
def test_plots_draw_on_the_given_axes(name):
    from matplotlib import pyplot

    result, (figure, ax) = fitted(name), pyplot.subplots()
    plots = [result.plot_residuals, result.plot_qq, lambda ax: result.plot_quantile_residuals(20, 1, ax=ax)]
    plots += [result.plot_coefficients, lambda ax: result.plot_effect("x", ax=ax)]
    if len(result.ranef()):
        plots += [result.plot_caterpillar, result.plot_ranef_qq, result.plot_ranef_hist]
        plots.append(lambda ax: result.plot_trajectories("x", ax=ax))
    for plot in plots:
        ax.clear()
        assert plot(ax=ax) is figure and ax.has_data()


@with_mean
def test_quantile_residuals_are_uniform_and_tested_or_refused(name):
    result = fitted(name)
    assert all(isinstance(message, str) for message in result.diagnose())
    if name in QUASI:
        for method in ("quantile_residuals", "residual_tests"):
            with pytest.raises(ValueError, match=f"{method} needs a likelihood"):
                getattr(result, method)()
        return
    residuals = result.quantile_residuals(seed=1)
    assert residuals.index.equals(result.resid.index) and residuals.shape == result.resid.shape
    assert stats.spearmanr(np.ravel(residuals), np.ravel(result.resid_pearson))[0] > 0.45
    assert result.residual_tests()["pvalue"].between(0, 1).all()
    # Several of the zoo's models are wrong for their data, but all are right for their own simulations.
    again = result.refit(result.simulate(1, seed=2)[0])
    assert stats.kstest(np.ravel(again.quantile_residuals()), "uniform").pvalue > 0.001
    assert again.residual_tests()["pvalue"].min() > 0.001


@with_mean
@pytest.mark.usefixtures("close_figures")
def test_patterns_of_residuals_are_found_and_drawn(name):
    result, data = fitted(name), data_of(name)
    patterns = [result.binned_residuals(), result.residual_autocorrelation(), result.variogram(data["t"])]
    assert patterns[0].table["count"].sum() == result.nobs
    assert all(np.isfinite(pattern.table.to_numpy(float)).all() for pattern in patterns)
    axes = result.plot_diagnostics().axes
    assert len(axes) == 4 and all(ax.has_data() for ax in axes)
    axes[0].clear()
    assert result.plot_residuals_against("x", ax=axes[0]) is axes[0].figure and axes[0].has_data()


@every
def test_influence_of_a_level_is_the_change_without_it(name):
    result, data = fitted(name), data_of(name)
    found = result.get_influence(by="g", only=[1])
    # Splines and scalings keep what they learnt from all rows, so a new model would have other coefficients.
    if name != "splines":
        rest = data[data["g"] != 1]
        if name == "mixedlm":
            other = mg.mixedlm("y ~ x + f", rest, groups="site", vc_formula={"member": "0 + C(g)"}).fit()
        else:
            other = result.update(data=rest)
        assert np.abs((result.params - other.params - found.d_params.loc[1]) / result.bse).max() < 2e-3
    assert np.isfinite(found.d_params).all().all() and found.summary_frame().loc[1, "cooks_d"] > 0


@every
@pytest.mark.usefixtures("close_figures")
@pytest.mark.filterwarnings("ignore:One step can be far")
def test_one_step_influence_follows_the_refit_or_is_refused(name):
    result, crossed = fitted(name), ("crossed", "iterative", "poisson", "iterative-glmm", "zi-binomial", "zi-random")
    for by in (None, "g"):
        if by and name in RELATED:
            with pytest.raises(ValueError, match="'one-step' by level needs independent groups"):
                result.get_influence(by, method="one-step")
            continue
        if by and name in (*crossed, "few-levels", "nested", "ar1"):
            with pytest.raises(ValueError, match="'one-step' needs the levels of 'g' to be independent"):
                result.get_influence(by, method="one-step")
            continue
        found = result.get_influence(by, method="one-step")
        assert np.isfinite(found.d_params).all().all() and found.plot().axes[0].has_data()
        top = found.cooks_distance.idxmax()
        exact = result.get_influence(by, method="refit", only=[top])
        # These groups are too few for one step in all the parameters of `us`. test_influence.py gives it more.
        assert name == "us" or 0.25 < found.cooks_distance[top] / exact.cooks_distance[top] < 4


@every
def test_influence_needs_the_rows(name, tmp_path):
    fit_afresh(name).save(tmp_path / "fit.mg", remove_data=True)
    with pytest.raises(ValueError, match="get_influence needs the rows"):
        mg.load(tmp_path / "fit.mg").get_influence()
