"""Agreement with R, by the values that reference/generate.R stored."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel
from zoo import fitted

import mixedglm as mg

R = json.loads((Path(__file__).parent / "reference" / "values.json").read_text())
TESTED = "y ~ x + f*arm + (x|g)"
NUMBERS = ["estimate", "se", "df", "lower", "upper"]


def stored(*keys):
    value = R
    for key in keys:
        value = value[key]
    return np.array(value, float)


@pytest.mark.parametrize("name", R["fits"])
def test_fit(name):
    result, expected = fitted(name), R["fits"][name]
    assert result.llf == pytest.approx(expected["llf"], abs=1e-4)
    assert np.abs((result.fe_params - expected["fe"]) / expected["se"]).max() < 0.01
    # Under REML, glmmTMB adds the uncertainty of the variances to that of a Gaussian model's fixed effects.
    if name not in ("cs-effects", "toep-effects"):
        assert_allclose(result.bse_fe, expected["se"], rtol=5e-3)
    if "mean" in expected:
        assert_allclose(result.fittedvalues[:6], expected["mean"], rtol=2e-3)
        table = result.varcorr().query("factor != 'Residual'").query("not term.str.startswith('zi_')")
        assert_allclose(table.loc[table["term2"].isna(), "sdcor"], expected["sd"], rtol=5e-3)


@pytest.mark.parametrize("name", ["cs-effects", "toep-effects", "ar1-effects", "ar1-labels-effects"])
def test_structured_correlations(name):
    covariance = fitted(name).cov_re.to_numpy()
    sd = np.sqrt(covariance.diagonal())
    assert_allclose(covariance / np.outer(sd, sd), stored("fits", name, "cor", 0), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "parameter", "to_sigma"),
    [
        ("nbinom1", "alpha", lambda alpha: alpha),
        ("zinb", "alpha", lambda alpha: 1 / alpha),
        ("hurdle", "alpha", lambda alpha: 1 / alpha),
        ("betabinomial", "alpha", lambda alpha: 1 / alpha),
        ("gamma", "phi", np.sqrt),
        ("zi-beta", "phi", lambda phi: phi),
        ("tweedie", "phi", lambda phi: phi),
        ("gaussian-log", "sigma", lambda sigma: sigma),
    ],
)
def test_dispersion_maps_to_glmmtmb_sigma(name, parameter, to_sigma):
    assert to_sigma(fitted(name).params[parameter]) == pytest.approx(R["fits"][name]["sigma"], rel=1e-3)


def test_tweedie_power():
    assert fitted("tweedie").params["power"] == pytest.approx(R["fits"]["tweedie"]["power"], rel=1e-4)


def test_quasi_likelihood_and_pql():
    quasi, pql = fitted("quasi"), fitted("pql")
    assert_allclose(np.column_stack([quasi.params, quasi.bse, quasi.pvalues]), stored("quasi", "glm"), rtol=1e-5)
    expected = stored("quasi", "pql")
    assert_allclose(pql.fe_params, expected[:, 0], atol=1e-3)
    # nlme's summary inflates an ML fit's errors by sqrt(n / (n - p)).
    assert_allclose(pql.bse_fe * np.sqrt(pql.nobs / (pql.nobs - 4)), expected[:, 1], rtol=2e-3)
    assert_allclose(pql.df_fe, expected[:, 2])


@pytest.mark.parametrize("kind", R["hc"])
def test_sandwich(kind):
    assert_allclose(mg.glmm("count ~ x + f", panel(), "poisson").fit(cov_type=kind).bse, stored("hc", kind), rtol=1e-5)


@pytest.mark.parametrize("kind", R["cr"])
def test_cluster_sandwich(kind):
    result = mg.lmm(TESTED, panel()).fit(cov_type=kind)
    assert_allclose(result.bse_fe, stored("cr", kind)[:, 0], rtol=1e-4)
    assert_allclose(result.df_fe, stored("cr", kind)[:, 1] if kind == "CR2" else 23, rtol=1e-4)


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger", "containment"])
def test_coefficient_tests(ddf):
    result = mg.lmm("y ~ x + f*arm + (1|site/g)" if ddf == "containment" else TESTED, panel()).fit(ddf=ddf)
    found = np.column_stack([result.bse_fe, result.df_fe, result.pvalues[:7]])
    assert_allclose(found, stored("tests", ddf), rtol=1e-3)


@pytest.mark.parametrize("typ", [1, 2, 3])
def test_anova(typ):
    assert_allclose(mg.lmm(TESTED, panel()).fit().anova(typ), stored("tests", "anova", typ - 1), rtol=2e-3)


def test_kenward_roger_anova():
    result = mg.lmm(TESTED, panel()).fit(ddf="kenward-roger")
    assert_allclose(result.anova(), stored("tests", "anova_kr"), rtol=1e-3)
    assert_allclose(result.anova(2), stored("tests", "anova_two_kr"), rtol=1e-3)


def test_random_effects():
    assert_allclose(mg.lmm(TESTED, panel()).fit().ranef()[["value", "sd"]], stored("tests", "ranef"), atol=1e-5)


def test_profile_intervals(sleepstudy):
    limits = mg.lmm("Reaction ~ Days + (Days|Subject)", sleepstudy).fit(reml=False).conf_int(method="profile")
    assert_allclose(limits, stored("tests", "profile"), rtol=1e-3)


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


@pytest.mark.parametrize("name", R["explained"])
def test_r2_and_icc(name):
    assert_allclose([*fitted(name).r2(), *fitted(name).icc()], stored("explained", name), rtol=2e-3)
