"""Pooling over imputations. The stored values are those of R's mice and mitml, from reference/pooled.R."""

import json
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulated import imputed, panel
from zoo import MODELS, fitted

import mixedglm as mg
from mixedglm.inference.pooling.rules import d1

R = json.loads((Path(__file__).parents[1] / "reference" / "pooled.json").read_text())
R = {name: np.array(values) for name, values in R.items()}
SETS = imputed(panel(), ["x", "f"])
FORMULA = "y ~ x + f + (1|g)"


@cache
def fits(formula=FORMULA, **options):
    return [mg.lmm(formula, data).fit(**options) for data in SETS]


def coefficients(pooled, *names):
    return np.column_stack([getattr(pooled, name).iloc[:4] for name in names])


def as_mitml(pooled):
    return coefficients(pooled, "params", "bse", "tvalues", "df_fe", "pvalues", "fmi")


def test_least_squares_matches_mice():
    pooled = mg.pool(fits("y ~ x + f"))
    assert_allclose(as_mitml(pooled), R["lm"][:, [0, 1, 2, 3, 4, 7]], rtol=1e-6)
    assert_allclose(pooled.conf_int()[:4], R["lm"][:, 5:7], rtol=1e-6)
    assert_allclose(pooled.anova().loc["f"], R["lm_f"], rtol=1e-6)


@pytest.mark.parametrize(
    ("key", "options", "df"), [("large_sample", {"ddf": None}, None), ("large_sample", {}, np.inf), ("df_30", {}, 30)]
)
def test_mixed_model_matches_mitml(key, options, df):
    pooled = mg.pool(fits(**options), df_complete=df)
    assert_allclose(as_mitml(pooled), R[key][:, [0, 1, 2, 3, 4, 6]], rtol=1e-5)
    assert_allclose(pooled.anova().loc["f"], np.atleast_2d(R[f"d1_{key}"])[-1], rtol=1e-5)


def test_d1_with_few_imputations_matches_mitml():
    assert_allclose(mg.pool(fits(ddf=None)).anova().loc["x"], R["d1_large_sample"][0], rtol=1e-5)
    assert_allclose(mg.pool(fits(ddf=None)[:2]).anova().loc["f"], R["d1_two_imputations"], rtol=1e-5)


def test_each_test_starts_from_its_own_satterthwaite_degrees():
    pooled = mg.pool(fits())
    assert_allclose(coefficients(pooled, "params", "bse", "df_fe", "fmi") ** [1, 2, 1, 1], R["satterthwaite"], 1e-5)
    assert_allclose(pooled.anova().loc["f"], R["d1_satterthwaite"], rtol=1e-4)


def test_contrast_matches_mitml():
    test = mg.pool(fits(ddf=None)).t_test("f[T.b] - f[T.c] = 0.1")
    assert_allclose([test.tvalue.item() ** 2, 1, test.df_denom, test.pvalue.item()], R["difference"], rtol=1e-5)


def test_standard_deviations_are_pooled_as_logs():
    pooled, (log, variance, df, fmi) = mg.pool(fits()), R["log_sd"].T
    width = stats.t.ppf(0.95, df) * np.sqrt(variance)
    assert_allclose(pooled.params[4:], np.exp(log), rtol=1e-5)
    # nlme's covariance comes from coarse finite differences.
    assert_allclose(pooled.bse[4:], np.exp(log) * np.sqrt(variance), rtol=1e-3)
    assert_allclose(pooled.conf_int(0.1)[4:], np.exp([log - width, log + width]).T, rtol=1e-3)
    assert_allclose(pooled.fmi[4:], fmi, rtol=2e-3)


def test_correlations_are_pooled_as_fishers_z():
    results = [mg.lmm("y ~ x + (x|g)", data).fit() for data in imputed(panel(), ["y"], 3, share=0.05)]
    name, pooled = "cor(Intercept,x|g)", mg.pool(results)
    r, se = np.array([[result.params[name], result.bse[name]] for result in results]).T
    total = np.mean((se / (1 - r**2)) ** 2) + 4 / 3 * np.arctanh(r).var(ddof=1)
    assert pooled.params[name] == pytest.approx(np.tanh(np.arctanh(r).mean()))
    assert pooled.bse[name] == pytest.approx(np.sqrt(total) * (1 - pooled.params[name] ** 2))


def test_poisson_matches_mitml():
    pooled = mg.pool(mg.glmm("count ~ x + f + (1|g)", data, "poisson").fit() for data in SETS)
    assert_allclose(as_mitml(pooled), R["poisson"][:, [0, 1, 2, 3, 4, 6]], rtol=1e-3, atol=1e-9)
    assert_allclose(pooled.anova().loc["f"], R["poisson_f"], rtol=1e-3)


@pytest.mark.parametrize("df_complete", [1, 3, 6, 8, 12, 50])
@pytest.mark.parametrize(("m", "k"), [(2, 1), (3, 2), (5, 1), (6, 1), (20, 3)])
def test_d1_never_has_more_degrees_than_complete_data(m, k, df_complete):
    """mitml's formula gives negative or huge values in some of these cases."""
    estimates = np.random.RandomState(m).normal(1, 0.7, (m, k))
    assert 0 < d1(estimates, np.tile(np.eye(k), (m, 1, 1)), df_complete)[1] < df_complete


def test_d1_of_one_coefficient_with_few_imputations_is_its_t_test():
    pooled = mg.pool(fits())
    expected = [pooled.tvalues["x"] ** 2, 1, pooled.df_fe["x"], pooled.pvalues["x"]]
    assert_allclose(pooled.anova().loc["x"], expected)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_pools_to_itself_when_nothing_is_missing(name):
    result = fitted(name)
    pooled, df = mg.pool([result, result]), result.df_fe
    assert_allclose(pooled.params, result.params, rtol=1e-9)
    assert_allclose(pooled.bse, result.bse, rtol=1e-9)
    assert_allclose(pooled.df_fe, np.where(np.isinf(df), np.inf, df * (df + 1) / (df + 3)))
    assert_allclose(mg.pool([result] * 2).conf_int()[len(df) :], result.conf_int()[len(df) :], rtol=1e-8)
    for typ in (1, 2, 3) if result.bse_fe.all() else (3,):  # A held coefficient allows type 3 alone.
        own = result.anova(typ)
        assert_allclose(pooled.anova(typ).statistic, own.statistic / own.num_df ** (own.attrs["test"] == "chi2"), 1e-7)
    assert all(label in pooled.summary().as_text() for label in result.params.index)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::mixedglm.MixedGLMWarning")
def test_every_model_follows_rubins_rules(name):
    first = fitted(name)
    second = first.refit(first.simulate(seed=1, re="fitted").iloc[:, 0])
    pooled = mg.pool([first, second])
    between = (first.fe_params - second.fe_params) ** 2 / 2
    assert_allclose(pooled.fe_params, (first.fe_params + second.fe_params) / 2)
    assert_allclose(pooled.bse[: len(between)] ** 2, (first.bse_fe**2 + second.bse_fe**2) / 2 + 1.5 * between)
    assert pooled.anova().pvalue.between(0, 1).equals(first.anova().pvalue.notna())


@pytest.mark.parametrize("typ", [2, 3])
def test_term_tests_ignore_coding_and_the_order_of_fits(typ):
    ours = mg.pool(fits("y ~ x*f + (1|g)")).anova(typ)
    assert_allclose(mg.pool(fits("y ~ x*f + (1|g)")[::-1]).anova(typ), ours, rtol=1e-9)
    assert_allclose(mg.pool(fits("y ~ x*C(f, Sum) + (1|g)")).anova(typ), ours, rtol=1e-5)


@pytest.mark.filterwarnings("ignore::mixedglm.MixedGLMWarning")
@pytest.mark.parametrize("typ", [1, 2, 3])
def test_an_empty_cell_leaves_the_interaction_test_of_its_columns(typ):
    data = panel().query("not (f == 'c' and h == 5)")
    results = [mg.lmm("y ~ x + f*factor(h) + (1|g)", own).fit(ddf=None) for own in imputed(data, ["x"])]
    names = [name for name in results[0].fe_params.index if ":" in name]
    estimates = np.array([result.params[names] for result in results])
    within = np.mean([result.cov_params().loc[names, names] for result in results], axis=0)
    increase = 1.2 * np.trace(np.linalg.solve(within, np.cov(estimates.T))) / 9
    expected = estimates.mean(0) @ np.linalg.solve(within, estimates.mean(0)) / (9 * (1 + increase))
    assert_allclose(mg.pool(results).anova(typ).iloc[-1, :2], [expected, 9], rtol=1e-7)


def test_a_timestamp_as_slope():
    results = [mg.lmm(FORMULA, data.assign(x=1.7e9 + 100 * data["x"])).fit() for data in SETS]
    assert_allclose(mg.pool(results).anova(), mg.pool(fits()).anova(), rtol=1e-5)


def test_a_singular_fit_gives_plain_averages():
    data = SETS[0]
    flat = mg.lmm("y ~ 1 + (1|g)", data.assign(y=data["y"] - data.groupby("g")["y"].transform("mean"))).fit()
    results = [flat, fits("y ~ 1 + (1|g)")[0]]
    pooled = mg.pool(results)
    assert pooled.singular and "plain averages" in " ".join(pooled.summary().as_text().split())
    assert_allclose(pooled.params, (results[0].params + results[1].params) / 2)
    for values in (pooled.bse, pooled.fmi, pooled.conf_int()[0], pooled.conf_int()[1]):
        assert values.isna().tolist() == [False, True, True]


@pytest.mark.filterwarnings("ignore::mixedglm.BoundaryWarning")
def test_no_zero_inflation_in_one_fit():
    results = [mg.glmm("k ~ x", panel().eval(f"k = {y}"), "poisson", zi="1").fit() for y in ("inflated", "positive")]
    pooled = mg.pool(results)
    assert pooled.params.isna().tolist() == pooled.bse.isna().tolist() == [False, False, True]
    assert pooled.anova().pvalue.between(0, 1).all() and "zi_Intercept" in pooled.summary().notes[1]


def test_fits_without_rows_and_pickles(tmp_path):
    for at, result in enumerate(fits()):
        result.save(tmp_path / f"{at}.fit", remove_data=True)
    pooled = pickle.loads(pickle.dumps(mg.pool({at: mg.load(tmp_path / f"{at}.fit") for at in range(5)})))
    assert pooled.summary().as_text() == mg.pool(fits()).summary().as_text()
    pd.testing.assert_frame_equal(pooled.anova(2), mg.pool(fits()).anova(2))


def test_the_summary_shows_the_pooled_numbers():
    pooled = mg.pool(fits())
    row = next(line.split() for line in pooled.summary(0.1).as_text().splitlines() if line.startswith("x "))
    estimate, variance, df, fmi = R["satterthwaite"][1]
    se, t = np.sqrt(variance), stats.t(df)
    expected = [estimate, se, df, estimate / se, 2 * t.sf(estimate / se), *(estimate + se * t.ppf([0.05, 0.95])), fmi]
    assert_allclose(np.array(row[1:], float), expected, rtol=2e-3, atol=5e-5)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda d: mg.lmm("y ~ x + (1|g)", d).fit(), r"parameters: only one has 'f\[T.b\]'"),
        (lambda d: mg.lmm("y2 ~ x + f + (1|g)", d).fit(), "response: 'y' and 'y2'"),
        (lambda d: mg.lmm("y ~ x + f + (1|h)", d).fit(), "random terms"),
        (lambda d: mg.lmm(FORMULA + " + offset(z)", d).fit(), "offsets: only one has 'z'"),
        (lambda d: mg.lmm(FORMULA, d, weights="w").fit(), "weights"),
        (lambda d: mg.lmm(FORMULA, d, residual="diag(arm)").fit(), "residual structure"),
        (lambda d: mg.lmm(FORMULA, d).fit(reml=False), "reml: True and False"),
        (lambda d: mg.lmm(FORMULA, d).fit(cov_type="CR1"), "cov_type"),
        (lambda d: mg.lmm(FORMULA, d[5:]).fit(), "number of observations"),
        (lambda d: mg.glmm(FORMULA, d, "gaussian").fit(), "kind of model"),
        (lambda d: mg.lmm(FORMULA, d.replace({"f": {"a": "A"}})).fit(), "levels or the contrasts of 'f'"),
        (lambda d: mg.lmm(FORMULA, d), "item 1 is LMM"),
        (lambda d: mg.MixedLM.from_formula("y ~ x", d, groups="g").fit(), "parameters"),
    ],
)
def test_different_models_are_refused(other, words):
    with pytest.raises(ValueError, match=words):
        mg.pool([fits()[0], other(SETS[1])])


def test_bad_arguments_are_refused():
    pooled = mg.pool(fits())
    for call, words in [
        (lambda: mg.pool(fits()[0]), "a list of results"),
        (lambda: mg.pool(fits()[:1]), "at least two"),
        (lambda: mg.pool(fits(), df_complete=0), "df_complete"),
        (lambda: mg.pool([fitted("gamma"), fitted("quasigamma")]), "family"),
        (lambda: pooled.t_test("sigma = 1"), "coefficients only, not 'sigma'"),
        (lambda: pooled.conf_int(95), "alpha"),
        (lambda: pooled.anova(4), "typ"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize("term", ["scale(x)", "bs(x, df=4)", "poly(x, 2)", "I(x - x.mean())"])
def test_a_transform_of_an_imputed_column_warns(term):
    with pytest.warns(mg.InferenceWarning, match="differ between the imputations"):
        assert "knots of" in mg.pool(fits(f"y ~ {term}")).summary().notes[-1]
    assert len(mg.pool(fits(f"y ~ f + {term.replace('x', 'z')}")).summary().notes) == 1


def test_a_fit_that_did_not_converge_is_named():
    with pytest.warns(mg.ConvergenceWarning):
        stopped = mg.lmm(FORMULA, SETS[1]).fit(maxiter=0)
    with pytest.warns(mg.ConvergenceWarning, match="Of the fits, 1 did not"):
        pooled = mg.pool([fits()[0], stopped])
    assert not pooled.converged and "In fit 1: The fit did not converge" in pooled.summary().as_text()
