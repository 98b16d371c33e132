"""Fits of the rarer families and of location-scale models, against glmmTMB and numerical integration."""

import numpy as np
import pytest
import statsmodels.api as sm
from generator import draw, judge, variants
from numeric import derivative
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel

import mixedglm as mg

# From glmmTMB 1.1.5: llf, the coefficients and their errors; then the SD and the family's parameters.
GLMMTMB = {
    ("over", "genpois"): ([-296.137134, 1.8523832, 0.2066428, 0.1411133, 0.0943234], [0.3536715, 8.033851]),
    ("positive", "truncated_nbinom1"): (
        [-298.433073, 1.7497939, 0.3360749, 0.1857727, 0.1307245],
        [0.4748511, 6.123877],
    ),
    ("positive", "truncated_genpois"): ([-296.53288, 1.8618107, 0.2643614, 0.1534471, 0.1125606], [0.3977948, 7.37591]),
    ("count", "compois"): ([-222.863506, 1.0342796, 0.2400148, 0.1328237, 0.0778927], [0.4897779, 2.276855]),
    ("count", "truncated_compois"): ([-185.605676, 0.9747609, 0.2217251, 0.1689755, 0.0956121], [0.5791111, 2.578228]),
    ("slider", "ordbeta"): (
        [-63.8145713, -0.1230377, 0.3066542, 0.1453132, 0.0903422],
        [0.5422049, 6.5507408, 0.134088, 0.8718129],
    ),
    ("heavy", "student"): (
        [-233.561344, 0.7791285, 0.8431961, 0.3281533, 0.1886399],
        [1.3632182, 1.4209119, 2.5372651],
    ),
}
RESPONSES = {family: response for response, family in GLMMTMB}
RESPONSES |= {"inverse_gaussian": "amount", "weibull": "amount", "lognormal": "amount"}


def rows_for(family):
    return panel().query("count > 0") if family == "truncated_compois" else panel()


@pytest.mark.parametrize("response, family", GLMMTMB)
def test_agrees_with_glmmtmb(response, family):
    fit, (fixed, others) = mg.glmm(f"{response} ~ x + (1|g)", rows_for(family), family).fit(), GLMMTMB[response, family]
    assert_allclose([fit.llf, *fit.fe_params, *fit.bse_fe], fixed, atol=5e-5)
    assert_allclose(fit.params[2:], others, rtol=2e-4)


def test_inverse_gaussian_is_statsmodels_glm():
    data, family = panel(), sm.families.InverseGaussian(sm.families.links.Log())
    fit = mg.glmm("amount ~ x", data, family).fit(cov_type="HC0")
    glm = sm.GLM(data["amount"], sm.add_constant(data["x"]), family).fit(tol=1e-13)
    assert_allclose(fit.fe_params, glm.params, rtol=1e-5)
    assert_allclose([fit.deviance, fit.params["phi"]], [glm.deviance, glm.deviance / len(data)], rtol=1e-6)


@pytest.mark.parametrize(
    "family, response, disp", [*((*own, None) for own in RESPONSES.items()), ("gaussian", "uneven", "1 + (1|g)")]
)
def test_many_responses_give_the_single_fit(family, response, disp):
    data = rows_for(family)
    fit = mg.glmm(f"{response} ~ x + (1|g)", data, family, disp=disp).fit()
    many = mg.fit_many("~ x + (1|g)", data, data[[response] * 3].to_numpy(), family, disp=disp)
    assert_allclose(many.llf, fit.llf, atol=1e-6)
    assert_allclose(many.bse.iloc[2, :2], fit.bse_fe, rtol=1e-3)


@pytest.mark.parametrize("family, response", [("ordbeta", "slider"), ("weibull", "amount"), ("lognormal", "amount")])
def test_the_error_of_a_mean_allows_for_the_constants_in_it(family, response):
    fit, new = mg.glmm(f"{response} ~ x + (1|g)", panel(), family).fit(), {"x": [1.5]}
    slopes = derivative(lambda values: fit.model.predict(values, new, re=False)[0], fit.params)
    assert fit.get_prediction(new, re=False).se_mean[0] ** 2 == pytest.approx(slopes @ fit.cov_params() @ slopes, 1e-5)


def test_a_location_scale_model_is_its_double_integral():
    data = panel()
    fit = mg.glmm("uneven ~ x + (1|g)", data, "gaussian", disp="1 + (1|g)").fit(nagq=31)
    (intercept, slope, log_sigma, sd, disp_sd), z = fit.params, np.linspace(-7, 7, 281)
    weights, sigmas, total = stats.norm.pdf(z) * 0.05, np.exp(log_sigma + disp_sd * z), 0.0
    for _, rows in data.groupby("g"):
        errors, size = rows["uneven"] - intercept - slope * rows["x"], len(rows)
        total += np.log(
            weights @ [stats.multivariate_normal.pdf(errors, cov=sd**2 + s**2 * np.eye(size)) for s in sigmas]
        )
    assert fit.llf == pytest.approx(total, abs=2e-3)
    variance = sd**2 + np.exp(2 * log_sigma + 2 * disp_sd**2)
    assert_allclose(fit.predict(re="marginal", which="var"), variance, rtol=1e-7)
    above = weights @ stats.norm.sf(3, intercept, np.hypot(sd, sigmas))
    assert fit.predict_survival(3, {"x": [0]}, "marginal").iloc[0, 0] == pytest.approx(above, rel=1e-6)
    assert_allclose(fit.coef()["disp_Intercept"].mean(), log_sigma, atol=0.3)


@pytest.mark.parametrize(
    "response, family, options, message",
    [
        ("count", "compois", {"disp": "(1|g)"}, "disp takes fixed effects only in the compois family"),
        ("slider", "ordbeta", {"zi": "1"}, "zi does not apply"),
        ("heavy", "student", {"zi": "1"}, "zi does not apply"),
        ("amount", "weibull", {"link": "identity"}, "takes 'log'"),
        ("amount", "ordbeta", {}, "'amount' has a value above 1"),
        ("binary", "ordbeta", {}, "'binary' has no value between"),
        ("amount0", "lognormal", {}, "'amount0' has a zero"),
    ],
)
def test_refusals(response, family, options, message):
    with pytest.raises(ValueError, match=message):
        mg.glmm(f"{response} ~ x", panel(), family, **options)


def test_residuals_of_counts_with_a_random_dispersion_can_be_tested():
    fit = mg.glmm("inflated ~ x", panel(), "nbinom2", disp="(1|g)").fit()
    assert fit.residual_tests()["pvalue"].between(0, 1).all()


def test_no_marginal_mean_where_it_depends_on_a_random_dispersion():
    fit = mg.glmm("exp(uneven) ~ x", panel(), "lognormal", disp="(1|g)").fit()
    for call in (fit.get_margeff, lambda: fit.predict(re="marginal")):
        with pytest.raises(ValueError, match="random effects in disp"):
            call()


@pytest.mark.parametrize(
    "family, sample, message",
    [
        ("student", lambda rng: rng.uniform(size=200), "df has run to infinity"),
        ("student", lambda rng: rng.standard_cauchy(200), "has no variance"),
        ("ordbeta", lambda rng: rng.uniform(0, 1.2, 200).clip(0, 1), "No response is 0, so lower_cut"),
        ("compois", lambda rng: rng.negative_binomial(0.3, 0.1, 200), "more than geometric"),
        ("compois", lambda rng: rng.integers(3, 5, 200), "as little as counts can"),
        ("genpois", lambda rng: rng.binomial(2, 0.45, 200), "do not add up to one"),
    ],
)
def test_a_limit_of_the_family_is_warned_of(family, sample, message):
    with pytest.warns(mg.MixedGLMWarning) as caught:
        mg.glmm("y ~ 1", {"y": sample(np.random.default_rng(0))}, family).fit()
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "response, small, large",
    [("count", "poisson", "compois"), ("count", "poisson", "genpois"), ("wait", "exponential", "weibull")],
)
def test_a_dispersion_of_one_is_the_simpler_family(response, small, large):
    plain, model = (mg.glmm(f"{response} ~ x + (1|g)", panel(), family) for family in (small, large))
    plain = plain.fit()
    assert model.loglike([*plain.params, 1]) == pytest.approx(plain.llf, abs=1e-8)
    test = mg.lrtest(plain, model.fit())
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))


def tiny_groups(seed):
    rng = np.random.default_rng(seed)
    g = np.arange(120) // 2
    return {"g": g, "y": rng.poisson(np.exp(1.5 + rng.normal(0, 1.2, 60)[g])) * (rng.random(120) > 0.3)}


def test_quadrature_takes_over_where_laplace_breaks_down():
    data = tiny_groups(0)
    model = mg.glmm("y ~ 1 + (1|g)", data, "poisson", zi="1")
    with pytest.warns(mg.MixedGLMWarning, match="Laplace approximation breaks down"):
        model.fit(approx="laplace")
    with pytest.warns(mg.InferenceWarning, match="fitted by quadrature instead") as caught:
        fit = model.fit()
    assert len(caught) == 1 and fit.converged and "quadrature instead" in str(fit.summary())
    (intercept, logit, sd), z, y = fit.params, np.linspace(-8, 8, 3201), data["y"].reshape(60, 2, 1)
    chances = (np.exp(logit) * (y == 0) + stats.poisson.pmf(y, np.exp(intercept + sd * z))) / (1 + np.exp(logit))
    assert fit.llf == pytest.approx(np.log(chances.prod(1) @ stats.norm.pdf(z) * 0.005).sum(), abs=1e-3)
    assert model.loglike(fit.params) == pytest.approx(fit.llf)
    assert "instead" not in str(model.fit(nagq=15).summary())


@pytest.mark.parametrize("family", [family for family in RESPONSES if "compois" not in family])
def test_generated_model_of_each_family(family):
    assert judge(draw(1, {"glmm": 1}, families=[family]), every=9) == ("ok", ())


def test_a_dispersion_that_collapses_in_some_rows_is_no_maximum():
    model = mg.glmm("uneven ~ x + (1|g)", panel(), "gaussian", disp="z + (1|g)")
    with pytest.warns(mg.MixedGLMWarning) as caught:
        fit = model.fit(fixed={"disp_z": -6}, approx="laplace")
    assert not fit.converged and "runs to zero" in str(caught[0].message)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("variant", [variants.censored, variants.random_dispersion])
def test_generated_variant(variant, seed):
    case, design = variant(seed)
    assert judge(case, design=design) == ("ok", ())


@pytest.mark.filterwarnings("ignore:With phi below 1")
def test_a_refit_starts_afresh_where_the_estimates_rule_out_a_row():
    """Under-dispersed generalized Poisson counts are bounded."""
    data = panel().assign(tight=lambda own: 3 + own["binary"] + own["g"] % 3 + own["t"] % 2)
    fit = mg.glmm("tight ~ x + (1|g)", data, "genpois").fit()
    assert fit.params["phi"] < 0.5
    assert fit.refit(data["over"]).llf == pytest.approx(mg.glmm("over ~ x + (1|g)", data, "genpois").fit().llf)


def test_amounts_in_a_large_unit_do_not_look_separated():
    fit = mg.glmm("I(1e6 * amount) ~ f + (1|g)", panel(), "inverse_gaussian").fit(approx="pql")
    assert not [message for message in fit.diagnose() if "separation" in message]
