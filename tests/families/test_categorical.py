"""Ordinal and multinomial models. The stored values are those of R's ordinal, nnet and emmeans."""

import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from generator import judge
from generator.categories import LATENT, categorical
from numeric import derivative
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel
from zoo import fitted

import mixedglm as mg
from mixedglm.families import latent

R = json.loads((Path(__file__).parents[1] / "reference" / "categories.json").read_text())
# The random terms, the model's options and the fit's.
MODELS = {
    "scale": ("", {"link": "probit", "disp": "z"}, {}),
    "nominal": ("", {"nominal": "arm", "weights": "n"}, {}),
    "offset": ("", {"link": "loglog", "offset": "z"}, {}),
    "quadrature": ("+ (1|g)", {}, {"nagq": 15}),
    "probit": ("+ (1|g)", {"link": "probit"}, {}),
    "crossed": ("+ (1|g) + (1|site)", {}, {}),
    "slope": ("+ (x|g)", {}, {}),
}
WORDS = ["poor", "fair", "good", "great"]


@cache
def ordinal(name=None):
    terms, options, of_fit = MODELS.get(name, ("", {}, {}))
    return mg.glmm(f"rating ~ x + f {terms}", panel(), "ordinal", **options).fit(**of_fit)


def our_name(name):
    name = re.sub(r"^(\d\|\d)", r"threshold(\1)", name).replace(".(Intercept)", "")
    return {"fb": "f[T.b]", "fc": "f[T.c]", "z": "disp_z"}.get(name, name.replace(".armplacebo", ":arm[T.placebo]"))


def in_words(data, words=WORDS, ordered=True):
    return data.assign(rating=pd.Categorical(np.take(WORDS, data["rating"] - 1), words, ordered=ordered))


def assert_means(table, expected, atol=2e-5):
    assert_allclose(table[["estimate", "se"]].T, [expected["estimate"], expected["se"]], atol=atol)


@pytest.mark.filterwarnings("ignore::mixedglm.BoundaryWarning")
@pytest.mark.parametrize("name", MODELS)
def test_ordinal_fits_agree_with_r(name):
    fit, expected = ordinal(name), R["fits"][name]
    names = list(map(our_name, expected["params"]))
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-4)
    assert_allclose(fit.params[names], list(expected["params"].values()), atol=2e-3)
    assert_allclose(fit.bse[names], list(expected["se"].values()), rtol=5e-3)


def test_marginal_means_agree_with_emmeans():
    assert_means(ordinal("quadrature").emmeans("f").table, R["latent"], 2e-4)
    for which in ("prob", "cumulative", "mean"):
        assert_means(ordinal().emmeans("f", which=which).table, R[which])


def test_predicted_probabilities_agree_with_clm():
    found, expected = ordinal().get_prediction(panel().head(3), which="prob"), R["predicted"]
    assert_allclose(found.predicted_mean, expected["fit"], atol=1e-6)
    assert_allclose(found.se_mean, expected["se.fit"], atol=1e-6)
    assert_allclose(found.conf_int().T, [np.ravel(expected[end]) for end in ("lwr", "upr")], atol=1e-6)


def test_multinomial_fit_agrees_with_nnet():
    fit, expected = mg.glmm("choice ~ x + f", panel(), "multinomial", weights="w").fit(), R["multinomial"]
    assert list(fit.params.index[[0, 5]]) == ["car:Intercept", "train:x"]
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-7)
    assert_allclose([fit.params, fit.bse], [expected["params"], expected["se"]], atol=1e-5)
    assert_means(fit.emmeans("f", which="prob").table, expected["means"])


@pytest.mark.parametrize("family, sign", [("ordinal", -1), ("multinomial", 1)])
@pytest.mark.parametrize("nagq", [1, 7])
def test_two_categories_have_the_binomial_likelihood(family, sign, nagq):
    ours, plain = (mg.glmm("binary ~ x + (x|g)", panel(), own).fit(nagq=nagq) for own in (family, "binomial"))
    assert ours.llf == pytest.approx(plain.llf, abs=1e-7)
    intercept = "threshold(0|1)" if family == "ordinal" else "1:Intercept"
    assert sign * ours.params[intercept] == pytest.approx(plain.params["Intercept"], abs=1e-4)
    assert ours.bse[intercept] == pytest.approx(plain.bse["Intercept"], rel=1e-3)
    assert_allclose(ours.predict(which="prob")[1], plain.predict(), atol=1e-4)
    assert_allclose(ours.get_influence().hat_matrix_diag, plain.get_influence().hat_matrix_diag, atol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_generated_models_agree_with_the_dense_likelihood(seed):
    case, design = categorical(seed)
    assert judge(case, design=design) == ("ok", ())


@pytest.mark.filterwarnings("ignore:Laplace's method broke down")
def test_a_saved_fit_keeps_the_mode_that_it_found(tmp_path):
    case, _ = categorical(143)
    fit = mg.glmm(case.formula, case.data, **case.keywords).fit()
    fit.save(tmp_path / "fit.mg")
    assert case.link == "cauchit"
    loaded = mg.load(tmp_path / "fit.mg")
    assert_allclose([*loaded.predict(), *loaded.bse], [*fit.predict(), *fit.bse], rtol=1e-4)


@pytest.mark.parametrize("link", LATENT)
def test_latent_densities_have_their_derivatives_and_tails(link):
    law, z = latent.LATENT[link], np.array([-2.0, -0.3, 0.0, 1.1])
    assert_allclose(np.exp(law.log_cdf(z)), LATENT[link][0](z))
    assert_allclose(np.exp(law.log_pdf(z)), derivative(LATENT[link][0], z).diagonal(), rtol=1e-6)
    assert_allclose(law.slopes(z)[0], derivative(law.log_pdf, z).diagonal(), atol=1e-7)
    assert_allclose(law.slopes(z)[1], derivative(lambda at: law.slopes(at)[0], z).diagonal(), atol=1e-7)
    reference = {"logit": stats.logistic, "probit": stats.norm, "cauchit": stats.cauchy}.get(link)
    reference = reference or {"cloglog": stats.gumbel_l, "loglog": stats.gumbel_r}[link]
    far = law.log_between(np.array([-np.inf, 50.0]), np.array([-50.0, np.inf]))
    assert_allclose(far, [reference.logcdf(-50), reference.logsf(50)])


def test_the_order_of_the_categories_is_the_declared_one():
    numbers, data = ordinal("probit"), in_words(panel())
    fit = mg.glmm("rating ~ x + f + (1|g)", data, "ordinal", link="probit").fit()
    assert_allclose(fit.params, numbers.params)
    assert "threshold(poor|fair)" in fit.params and list(fit.predict(which="prob")) == WORDS
    assert set(fit.simulate(2, seed=1)[0]) == set(WORDS)
    turned = mg.glmm("rating ~ x + f + (1|g)", in_words(panel(), WORDS[::-1]), "ordinal", link="probit").fit()
    assert_allclose(turned.fe_params, -fit.fe_params, atol=1e-5)


@pytest.mark.parametrize("as_type", [str, "category"])
def test_text_without_an_order_is_refused(as_type):
    data = in_words(panel(), ordered=False).astype({"rating": as_type})
    with pytest.raises(ValueError, match=r"'rating' is text without an order.*ordered=True"):
        mg.glmm("rating ~ x", data, "ordinal")


def test_an_empty_category_is_dropped_with_a_warning():
    with pytest.warns(mg.DataWarning, match="'middling', so it was dropped"):
        fit = mg.glmm("rating ~ x + f", in_words(panel(), [*WORDS[:2], "middling", *WORDS[2:]]), "ordinal").fit()
    assert_allclose(fit.params, ordinal().params)


def test_nominal_effects_test_proportional_odds():
    small = mg.glmm("rating ~ x + f + arm + (1|g)", panel(), "ordinal").fit()
    large = small.update(nominal="arm")
    test = mg.lrtest(small, large)
    assert (test.df, test.pvalue) == pytest.approx((2, stats.chi2.sf(2 * (large.llf - small.llf), 2)))


def test_counts_as_weights_are_repeated_rows():
    data = panel()
    weighted = mg.glmm("rating ~ f + arm", data, "ordinal", weights="n").fit()
    repeated = mg.glmm("rating ~ f + arm", data.loc[data.index.repeat(data["n"])], "ordinal").fit()
    tables = [fit.emmeans("arm", which="mean", weights="proportional") for fit in (weighted, repeated)]
    assert_allclose(*(own.table[["estimate", "se"]] for own in tables), rtol=1e-5)
    assert "scored 1, 2, 3, 4" in str(tables[0].summary())


def test_nominal_effects_count_in_r2_and_warn_where_they_cross():
    data = panel()
    fit = mg.glmm("rating ~ x", data, "ordinal", nominal="x").fit()
    explained = fit.params.filter(like=":x").mean() ** 2 * data["x"].var()
    assert fit.r2()["marginal"] == pytest.approx(explained / (explained + np.pi**2 / 3))
    with pytest.warns(mg.InferenceWarning, match="out of order in 1 of the rows"):
        found = fit.predict({"x": [-1e3, 0, 1e3]}, which="prob")
    assert found.isna().all(axis=1).sum() == 1 and found.loc[1].sum() == pytest.approx(1)


def test_a_covariate_far_from_zero_moves_only_the_thresholds():
    near = ordinal("probit")
    far = mg.glmm("rating ~ x + f + (1|g)", panel().eval("x = x + 1e6"), "ordinal", link="probit").fit()
    assert far.llf == pytest.approx(near.llf, abs=1e-6)
    assert_allclose([far.fe_params, far.bse_fe], [near.fe_params, near.bse_fe], atol=1e-4)


def test_a_held_threshold_at_its_estimate_changes_nothing():
    fit = ordinal("probit")
    held = fit.model.fit(fixed=fit.params[["threshold(2|3)"]])
    assert_allclose(held.params, fit.params, atol=1e-4)
    with pytest.raises(ValueError, match="must rise"):
        fit.model.fit(fixed={"threshold(1|2)": 1, "threshold(2|3)": 0})


@pytest.mark.parametrize("family, response", [("ordinal", "rating"), ("multinomial", "choice")])
@pytest.mark.filterwarnings("ignore::mixedglm.ConvergenceWarning")
def test_separation_is_reported(family, response):
    data = panel()
    data["top"] = (data[response] == data[response].max()) & (data["t"] > 1)
    with pytest.warns(mg.SeparationWarning, match="top"):
        mg.glmm(f"{response} ~ x + top + (1|g)", data, family).fit()


@pytest.mark.parametrize("name", ["ordinal-full", "multinomial"])
def test_marginal_effects_are_slopes_of_the_probabilities(name):
    fit, data = fitted(name), panel()
    ahead, behind = (fit.predict(data.eval(f"x = x + {h}"), which="prob", re="marginal").mean() for h in (1e-5, -1e-5))
    assert_allclose(np.ravel(fit.get_margeff(variables="x").margeff), (ahead - behind) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("name", ["ordinal", "multinomial"])
@pytest.mark.usefixtures("close_figures")
def test_probabilities_are_stacked_to_one(name):
    fit = fitted(name)
    means = fit.emmeans("f", which="prob")
    bars = means.plot().axes[0].patches
    assert_allclose([bar.get_height() for bar in bars], means.table["estimate"])
    assert len(fit.plot_effect("x").axes[0].collections) == len(bars) // 3


@pytest.mark.parametrize(
    "family, options, of_fit, message",
    [
        ("ordinal", {}, {"reml": True}, "reml=True is not available"),
        ("ordinal", {}, {"approx": "pql"}, "PQL is not available"),
        ("ordinal", {}, {"cov_type": "HC3"}, "'HC3' is not available"),
        ("ordinal", {"zi": "1"}, {}, "zi"),
        ("ordinal", {"exposure": "expo"}, {}, "exposure"),
        ("ordinal", {"disp": "1"}, {}, "disp has no terms"),
        ("ordinal", {"nominal": "(1|g)"}, {}, "nominal"),
        ("poisson", {"nominal": "x"}, {}, "nominal applies to the ordinal family"),
        ("multinomial", {"offset": "z"}, {}, "offset"),
        ("multinomial", {"disp": "z"}, {}, "disp"),
        ("multinomial", {"link": "probit"}, {}, "probit"),
    ],
)
def test_what_has_no_meaning_is_refused(family, options, of_fit, message):
    with pytest.raises(ValueError, match=message):
        mg.glmm("rating ~ x + (1|g)", panel(), family, **options).fit(**of_fit)


@pytest.mark.parametrize(
    "use",
    [
        lambda fit: fit.resid_pearson,
        lambda fit: fit.r2(),
        lambda fit: fit.gof(),
        lambda fit: fit.emmeans("f", offset=1),
        lambda fit: fit.predict(panel(), offset="z"),
        lambda fit: fit.getME("X"),
        lambda fit: fit.binned_residuals(),
        lambda fit: fit.predict(which="var"),
    ],
)
def test_a_multinomial_response_has_no_mean_or_variance(use):
    with pytest.raises(ValueError, match="multinomial family"):
        use(fitted("multinomial"))
