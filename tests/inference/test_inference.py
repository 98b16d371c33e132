"""Degrees of freedom, likelihood ratios, resampling and the delta method."""

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel
from zoo import fitted

import mixedglm as mg

D = panel()
EXACT_METHODS = ["satterthwaite", "kenward-roger", "containment"]


def lmm(right, data=D, reml=True, **options):
    return mg.lmm(f"y ~ {right}", data, **options).fit(reml=reml)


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


def test_pairwise_tests_are_statsmodels():
    ours, theirs = (fit.t_test_pairwise("f").result_frame for fit in (lmm("x + f"), smf.ols("y ~ x + f", D).fit()))
    assert list(ours.index) == list(theirs.index)
    assert_allclose(ours["pvalue-hs"], theirs["pvalue-hs"], rtol=1e-6)


def half(df):
    return {df: 0.5, df + 1: 0.5}


@pytest.mark.parametrize(
    ("small", "large", "mixture", "criterion"),
    [
        ("x", "x + (1|g)", half(0), "REML"),
        ("x + (1|g)", "x + (x||g)", half(0), "REML"),
        ("x + (1|g)", "x + (x|g)", half(1), "REML"),
        ("x + (x|g)", "x + (x + z|g)", half(2), "REML"),
        ("x + (x||g)", "x + (x|g)", {1: 1}, "REML"),
        ("x + (1|g)", "x + f + (1|g)", {2: 1}, "ML"),
        ("x + (1|g)", "x + f + (1|g) + (1|h)", half(2), "ML"),
        ("x", "x + (1|g) + (1|h)", {2: 1}, "REML"),
    ],
)
def test_lrtest_finds_the_null_distribution(small, large, mixture, criterion):
    test = mg.lrtest(lmm(small), lmm(large))
    statistic = 2 * (lmm(large, reml=criterion == "REML").llf - lmm(small, reml=criterion == "REML").llf)
    assert (test.mixture, test.criterion) == (mixture, criterion) and test.statistic == pytest.approx(statistic)
    assert test.pvalue == pytest.approx(sum(w * stats.chi2.sf(statistic, df) for df, w in mixture.items() if df))
    assert ("refitted by ML" in repr(test)) == (criterion == "ML")
    assert ("conservative" in repr(test)) == (large.count("|") == 2 and small == "x")


def test_lrtest_of_families_and_of_statsmodels_results():
    poisson, negative, inflated = (
        mg.glmm("inflated ~ x + (1|g)", D, family, zi=zi).fit()
        for family, zi in (("poisson", None), ("nbinom2", None), ("nbinom2", "1"))
    )
    assert mg.lrtest(poisson, negative).mixture == mg.lrtest(negative, inflated).mixture == half(0)
    glm, ols = smf.glm("inflated ~ x", D, family=sm.families.Poisson()).fit(), smf.ols("y ~ x", D).fit()
    assert mg.lrtest(glm, poisson).statistic == pytest.approx(2 * (poisson.llf - glm.llf))
    assert mg.lrtest(ols, lmm("x + (1|g)")).statistic == pytest.approx(2 * (lmm("x + (1|g)", reml=False).llf - ols.llf))


def test_lrtest_of_residual_structures():
    plain, serial, general = lmm("x"), lmm("x", residual="ar1(t|g)"), lmm("x", residual="us(t|g)")
    assert mg.lrtest(plain, serial).mixture == {1: 1}
    assert mg.lrtest(serial, general).df == mg.lrtest(lmm("x + (1|g)"), general).df == 13


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: lmm("x + z + (1|g)", D[1:]), "different rows"),
        (lambda: lmm("x + z + (1|g)", D.assign(y=D["y2"])), "different responses"),
        (lambda: lmm("z + f + (1|g)"), "not nested"),
        (lambda: lmm("x + (x|h)"), "not nested"),
        (lambda: lmm("x"), "not nested"),
    ],
)
def test_lrtest_refusals(other, message):
    with pytest.raises(ValueError, match=message):
        mg.lrtest(lmm("x + (1|g)"), other())


def test_simulated_null_of_a_balanced_variance_has_its_exact_mass_at_zero():
    data = panel(groups=8, drop=0)
    test = mg.lrtest(lmm("1", data), lmm("1 + (1|g)", data), nsim=4000, seed=1)
    assert np.mean(test.null_draws == 0) == pytest.approx(stats.f.cdf(1, 7, 32), abs=0.025)
    assert test.failed == 0 and test.pvalue_sim == (1 + np.sum(test.null_draws >= test.statistic)) / 4001


def test_compare():
    fits = [lmm("x + (1|g)", reml=False), lmm("x + (x|g)", reml=False), lmm("z + f + (x|g)", reml=False)]
    table = mg.compare(*fits, names=list("abc"))
    assert_allclose(table["aic"], [fit.aic for fit in fits])
    assert table.loc["b", "pvalue"] == mg.lrtest(*fits[:2]).pvalue and np.isnan(table.loc["c", "pvalue"])


@pytest.mark.parametrize("right", ["x + (x|g)", "x + (x||site)", "x + (1|h)", "x"])
def test_batched_refits_equal_single_ones(right):
    result = lmm(right, weights="w")
    replicates = result.bootstrap(30, statistic=lambda fit: [fit.llf, *fit.model.endog], seed=1).params.to_numpy()
    assert_allclose(replicates[:, 0], [result.refit(row[1:]).llf for row in replicates], atol=1e-5)


@pytest.mark.parametrize("kind", ["parametric", "residual", "group"])
def test_bootstrap_of_each_kind(kind, sleepstudy):
    result = mg.lmm("Reaction ~ Days + (Days|Subject)", sleepstudy).fit()
    replicates = result.bootstrap(300, kind, seed=1)
    assert_allclose(replicates.bse[:2], result.bse_fe, rtol=0.15)
    limits = replicates.params.quantile([0.025, 0.975]).T.to_numpy()
    assert_allclose(replicates.conf_int(), limits)
    assert_allclose(replicates.conf_int(method="basic"), 2 * result.params.to_numpy()[:, None] - limits[:, ::-1])
    assert_allclose(result.conf_int(method="boot", nrep=300, kind=kind, seed=1), limits)


def test_one_seed_gives_one_result_for_any_number_of_workers():
    for result, nrep in ((fitted("slope"), 600), (fitted("nbinom1"), 25)):
        one, two = (result.bootstrap(nrep, seed=3, n_jobs=jobs).params for jobs in (1, 2))
        pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_failed_replicates_are_counted():
    result = lmm("x + rare + (1|g)", D.assign(rare=D["g"] == 0))
    with pytest.warns(mg.ConvergenceWarning, match="of 20 bootstrap replicates failed"):
        replicates = result.bootstrap(20, "group", seed=0)
    assert 0 < replicates.failed == 20 - len(replicates.params)


def test_eic_is_near_aic_when_the_model_is_true():
    result = lmm(
        "x + (x|g)", panel(groups=300).pipe(lambda d: d.assign(y=lmm("x + (x|g)", d).simulate(seed=0)[0])), False
    )
    found = result.eic(100, seed=0)
    assert float(found) == pytest.approx(result.aic, abs=2 + 3 * found.mcse) and found.mcse < 1


def test_prediction_intervals_of_a_linear_model_are_statsmodels():
    new = D.head()
    assert_allclose(
        lmm("x + f").get_prediction(new).summary_frame(0.1),
        smf.ols("y ~ x + f", D).fit().get_prediction(new).summary_frame(0.1),
        rtol=1e-6,
    )


def test_delta_method():
    result = fitted("zinb")
    (b0, b1), spread = result.params[:2], result.cov_params().to_numpy()[:2, :2]
    table = result.delta_method(lambda p: {"ratio": p["Intercept"] / p["x"], "theta": 1 / p["alpha"]})
    slope = np.array([1 / b1, -b0 / b1**2])
    expected = [np.sqrt(slope @ spread @ slope), result.bse["alpha"] / result.params["alpha"] ** 2]
    assert_allclose(table["se"], expected, rtol=1e-6)


def test_goodness_of_fit_tells_overdispersion_from_none():
    wrong, right = (
        mg.glmm("over ~ x + f + (1|g)", D, family).fit().gof(99, seed=0) for family in ("poisson", "nbinom2")
    )
    assert wrong.loc["pearson", "pvalue"] == 0.01 and wrong.loc["dispersion", "statistic"] > 2
    assert right["pvalue"].min() > 0.05 and set(right["reference"]) == {"simulated"}
    glm = fitted("glm")
    assert glm.gof().loc["deviance", "pvalue"] == pytest.approx(stats.chi2.sf(glm.deviance, glm.df_resid))


def test_simulation_study_recovers_known_properties():
    def generate(rng, n):
        return pd.DataFrame({"y": rng.normal(size=n)})

    estimators = {"t": lambda d: mg.lmm("y ~ 1", d).fit(), "z": lambda d: mg.lmm("y ~ 1", d).fit(ddf=None)}
    table = mg.simulation_study(generate, estimators, {"Intercept": 0}, {"n": [4]}, 400, seed=0).set_index("estimator")
    for name, coverage in (("t", 0.95), ("z", 2 * stats.t.cdf(1.96, 3) - 1)):
        row = table.loc[name]
        assert row["coverage"] == pytest.approx(coverage, abs=3 * row["coverage_mcse"])
        assert row["power"] == pytest.approx(1 - row["coverage"]) and row["failed"] == 0
        assert row["sd"] == pytest.approx(0.5, abs=3 * row["sd_mcse"])


def test_simulation_study_keeps_its_settings_and_counts_separation_as_failure():
    def generate(rng, n, sd):
        x = rng.normal(0, sd, n)
        return pd.DataFrame({"x": x, "y": x + rng.logistic(size=n) > 0})

    def estimator(data):
        return mg.glmm("y ~ x", data, "binomial").fit()

    table = mg.simulation_study(generate, estimator, {"x": 1}, {"n": [10, 200], "sd": [3]}, 20, seed=0)
    assert table["n"].tolist() == [10, 200] and table["setting_sd"].tolist() == [3, 3]
    assert table["failed"][0] > 0 == table["failed"][1] and (table["fits"] + table["failed"] == 20).all()


def test_simulation_study_of_a_model():
    truth = {"Intercept": 1, "x": 0, "sd(Intercept|g)": 1, "sigma": 1}
    table = mg.simulation_study(mg.lmm("y ~ x + (1|g)", D), truth=truth, settings={"x": [0, 1]}, nrep=60, seed=0)
    slopes = table[table["parameter"] == "x"]
    assert slopes["power"].iloc[0] < 0.15 and slopes["power"].iloc[1] == 1
    assert (slopes["bias"].abs() < 3 * slopes["bias_mcse"]).all()
