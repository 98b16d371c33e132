"""Contrasts, tests and effect sizes of marginal means, against R's emmeans and closed forms."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel
from zoo import fitted

import mixedglm as mg

R = json.loads((Path(__file__).parents[2] / "reference" / "values.json").read_text())["contrasts"]
D = panel()
TESTS = ["estimate", "se", "df", "lower", "upper", "statistic", "pvalue"]


@cache
def visits():
    return mg.lmm("y ~ x + C(t)*arm + (1|g)", D).fit()


def doses():
    return visits().emmeans("t", by="arm")


def cells():
    return visits().emmeans(["t", "arm"])


@cache
def rates():
    result = mg.glmm("count ~ x*f + arm + offset(log(expo)) + (1|g)", D, "poisson").fit()
    return result.emmeans("f", scale="response")


def assert_as_in_r(table, name, columns=TESTS):
    assert_allclose(table[columns].clip(-1e99, 1e99), np.array(R[name], float), rtol=2e-3, atol=1e-4)


EXACT = {
    "reversed": lambda: doses().pairs("bonferroni", reverse=True),
    "poly": lambda: doses().contrast("poly"),
    "interaction": lambda: cells().contrast(["poly", "pairwise"], interaction=True),
    "interaction of pairs": lambda: cells().contrast(interaction=True),
    "smaller": lambda: doses().contrast(adjust="bonferroni", alternative="smaller", null=0.5),
    "reversed ratios": lambda: rates().contrast(adjust="none", reverse=True, alternative="larger", null=0.8),
    "slopes": lambda: mg.lmm("y ~ x + f*arm + (x|g)", D).fit().emmeans("f", slope="x").test(0.5),
}
SIMULATED = {
    "dunnett": lambda: doses().contrast("control", "dunnett", control=2),
    "dunnett larger": lambda: doses().contrast("control", "dunnett", alternative="larger"),
    "consecutive": lambda: doses().contrast("consecutive"),
    "pairs by mvt": lambda: doses().pairs("mvt"),
}


@pytest.mark.parametrize("name", EXACT)
def test_contrasts(name):
    assert_as_in_r(EXACT[name](), name)


@pytest.mark.parametrize("name", SIMULATED)
def test_multivariate_t(name):
    """R integrates by simulation, to about 0.001 in a probability, and rounds the degrees of freedom."""
    table, expected = SIMULATED[name](), pd.DataFrame(R[name], columns=TESTS)
    assert_allclose(table[["estimate", "se", "df", "statistic"]], expected[["estimate", "se", "df", "statistic"]], 1e-3)
    assert_allclose(table["pvalue"], expected["pvalue"], atol=2e-3)
    assert_allclose(table["estimate"] - table["lower"], expected["estimate"] - expected["lower"], rtol=5e-3)


def test_equivalence():
    columns = ["statistic", "pvalue"]
    assert_as_in_r(doses().contrast(alternative="equivalence", margin=1.5), "equivalence", columns)
    table = rates().contrast(adjust="none", alternative="equivalence", margin=1.5)
    assert_as_in_r(table, "equivalent ratios", columns)
    assert ((table["pvalue"] < 0.05) == ((table["lower"] > 1 / 1.5) & (table["upper"] < 1.5))).all()


@pytest.mark.filterwarnings("ignore::mixedglm.CollinearityWarning")
def test_nested_factors():
    data = D.assign(wing=np.where(D["h"] < 4, "east", "west"), ward=pd.Categorical(D["h"]))
    result = mg.lmm("y ~ wing/ward + f + (1|g)", data).fit()
    for name, variable in (("nested", "wing"), ("nested overall", "f")):
        assert_as_in_r(result.emmeans(variable).test(), name, [*TESTS[:5], "pvalue"])
    assert_as_in_r(result.emmeans("ward", by="wing").pairs(), "nested pairs", [*TESTS[:5], "pvalue"])


def test_effect_sizes():
    assert_as_in_r(doses().effect_size("consecutive", 1.5, 20), "effects", TESTS[:5])


def test_effect_sizes_by_the_models_own_deviation():
    plain = mg.lmm("y ~ f", D).fit()
    stated = plain.emmeans("f").effect_size(sigma=plain.params["sigma"], sigma_df=len(D) - 3)
    assert_allclose(plain.emmeans("f").effect_size()[TESTS[:5]], stated[TESTS[:5]], rtol=1e-4)
    result = visits()
    for sigma, share in (("total", 1), ("residual", 0)):
        variance = result.delta_method(lambda p, s=share: s * p["sd(Intercept|g)"] ** 2 + p["sigma"] ** 2).iloc[0]
        degrees = 2 * (variance["estimate"] / variance["se"]) ** 2
        stated = doses().effect_size(sigma=np.sqrt(variance["estimate"]), sigma_df=degrees)
        assert_allclose(doses().effect_size(sigma=sigma)[TESTS[:5]], stated[TESTS[:5]], rtol=1e-5)


def test_polynomials_follow_the_values_of_a_numeric_variable():
    result = mg.lmm("y ~ x", D).fit()
    for values in ([0, 1, 4, 10], [2, 0, 1, 3]):
        table = result.emmeans("x", at={"x": values}).contrast("poly")
        assert table["statistic"][0] == pytest.approx(result.tvalues["x"])
        assert_allclose(table["estimate"][1:], 0, atol=1e-12)


def test_a_test_on_a_falling_scale_takes_the_side_that_is_shown():
    result = mg.lmm("I(1/amount) ~ f", D).fit()
    shown = result.emmeans("f", scale="response").test(0.8, "larger")
    linear = result.emmeans("f").test(1 / 0.8, "smaller")
    assert_allclose(shown[["statistic", "pvalue"]], linear[["statistic", "pvalue"]] * [-1, 1])
    assert_allclose(shown["lower"], 1 / linear["upper"])
    assert np.isinf(shown["upper"]).all()


def test_equivalence_of_a_mean_is_two_one_sided_tests():
    sides = [rates().test(null, side)["pvalue"] for null, side in ((2, "larger"), (5, "smaller"))]
    assert_allclose(rates().test(3.5, "equivalence", margin=1.5)["pvalue"], np.maximum(*sides))


def test_what_cannot_be_estimated_is_left_out_of_the_family():
    with pytest.warns(mg.CollinearityWarning):
        means = mg.lmm("y ~ C(t)*arm", D.query("not (t == 4 and arm == 'drug')")).fit().emmeans("t")
    table = means.contrast("control", "dunnett")
    assert table["estimable"].tolist() == [True, True, True, False] and "A blank row" in repr(table)
    assert_allclose(table["pvalue"][:3], means.contrast(np.eye(5)[1:4] - np.eye(5)[0], "mvt")["pvalue"])


@pytest.mark.parametrize("name, which", [("hurdle", "mean"), ("zinb", "mean"), ("hurdle", "mean-main")])
def test_expected_responses(name, which):
    key = {"hurdle": "hurdle", "zinb": "inflated"}[name] + " main" * (which == "mean-main")
    assert_as_in_r(fitted(name).emmeans("f", scale="response", which=which).table, key, TESTS[:2])


def test_expected_responses_are_averaged_and_compared_by_the_delta_method():
    result = mg.glmm("inflated ~ f + arm + (1|g)", D, "truncated_nbinom2", zi="f + I(z > 0)").fit()

    def log_means(p):
        mu = np.exp(p["Intercept"] + np.add.outer([0, p["f[T.b]"]], [0, p["arm[T.placebo]"]]))
        zero = p["zi_Intercept"] + np.add.outer([0, p["zi_f[T.b]"]], [0, p["zi_I(z > 0)"]])
        size = 1 / p["alpha"]
        positive = mu / stats.nbinom.sf(0, size, size / (size + mu))
        a, b = np.log(positive.mean(1) * np.mean(1 / (1 + np.exp(zero)), axis=1))
        return [a, b, a - b]

    means, expected = result.emmeans("f", which="mean"), result.delta_method(log_means)
    assert_allclose(pd.concat([means.table[:2], means.pairs()[:1]])[TESTS[:2]], expected[TESTS[:2]], rtol=1e-5)


def test_expected_responses_without_rows(tmp_path):
    fitted("hurdle").save(tmp_path / "fit.mg", remove_data=True)
    found, expected = (own.emmeans("f", which="mean").table for own in (mg.load(tmp_path / "fit.mg"), fitted("hurdle")))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    "call, cause",
    [
        (lambda: doses().contrast("pairwise", "dunnett"), "adjust"),
        (lambda: doses().contrast("pairwise", "tukey", alternative="larger"), "adjust"),
        (lambda: doses().contrast(adjust="mvt", alternative="equivalence", margin=1), "adjust"),
        (lambda: doses().contrast(alternative="equivalence"), "margin"),
        (lambda: doses().contrast(margin=1), "margin"),
        (lambda: rates().contrast(alternative="equivalence", margin=0.8), "above 1"),
        (lambda: rates().contrast(null=0), "bound"),
        (lambda: doses().contrast("poly", reverse=True), "reverse"),
        (lambda: doses().contrast("consecutive", control=1), "control"),
        (lambda: doses().contrast(interaction=True), "two or more"),
        (lambda: cells().contrast(["poly"], interaction=True), "one for each"),
        (lambda: cells().contrast("control", control=1, interaction=True), "dict"),
        (lambda: cells().contrast("poly"), "one variable"),
        (lambda: doses().effect_size(sigma=-1), "sigma"),
        (lambda: visits().emmeans(slope="x", which="mean"), "which"),
        (lambda: visits().emmeans("x", at={"x": range(40)}).pairs("mvt"), "multivariate-t"),
    ],
)
def test_what_does_not_go_together_is_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


@pytest.mark.parametrize(
    "method",
    [
        {"gap": pd.Series({"c": -1, "b": 0, "a": 1})},
        {"gap": {"c": -1, "a": 1}},
        pd.Series({"c": -1, "b": 0, "a": 1}),
        [pd.Series({"c": -1, "b": 0, "a": 1})],
        pd.DataFrame({"c": [-1], "b": 0, "a": 1}),
        pd.Series([1, 0, -1], [3, 4, 5]),
        pd.DataFrame([[1, 0, -1]]),
    ],
)
def test_labelled_weights_are_matched_to_the_means(method):
    raw = D.groupby("f")["y"].mean()
    found = mg.lmm("y ~ f", D).fit().emmeans("f").contrast(method)
    assert found["estimate"].item() == pytest.approx(raw["a"] - raw["c"])


def test_weights_are_labelled_by_numbers_and_by_cells_and_a_wrong_label_is_named():
    fit, raw = mg.lmm("y ~ C(t)*arm", D).fit(), D.groupby(["t", "arm"])["y"].mean()
    weights = pd.Series(np.arange(len(raw)), raw.index)
    assert fit.emmeans(["t", "arm"]).contrast(weights[::-1])["estimate"].item() == pytest.approx(weights @ raw)
    gain = fit.emmeans("t").contrast(pd.Series({3: 1, 1: -1, 2: 0}))["estimate"].item()
    assert gain == pytest.approx(raw[3].mean() - raw[1].mean())
    with pytest.raises(ValueError, match="weight for 'durg', not among"):
        fit.emmeans("arm").contrast({"gap": {"durg": 1}})
