"""Predictions with the random effects integrated out, against adaptive quadrature and closed forms."""

import numpy as np
import pandas as pd
import pytest
from numeric import derivative
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from simulated import panel, repeated
from zoo import fit_afresh, fitted

import mixedglm as mg
from mixedglm.families.links import LINKS
from mixedglm.inference.prediction.marginal import inverse_link_mean

NEW = pd.DataFrame({"x": [-1.0, 1.5], "f": "a", "z": [0.3, -0.8], "n": 10, "expo": 2.0})


def over_normal(function, centres, sds):
    def one(centre, sd):
        def integrand(z):
            return function(centre + sd * z) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

        return integrate.quad(integrand, -12, 12, points=[np.clip(-centre / sd, -11, 11)], epsabs=1e-14, epsrel=1e-12)[
            0
        ]

    return np.array([one(*pair) for pair in np.broadcast(centres, sds)])


def centre(p):
    return p["Intercept"] + p["x"] * NEW["x"].to_numpy()


def zero_centre(p):
    return p["zi_Intercept"] + p["zi_z"] * NEW["z"].to_numpy()


def slopes(p):
    a, b, x = p["sd(Intercept|g)"], p["sd(x|g)"], NEW["x"].to_numpy()
    variance = a**2 + 2 * a * b * p["cor(Intercept,x|g)"] * x + (b * x) ** 2 + p["sd(Intercept|h)"] ** 2
    return np.exp(centre(p) + variance / 2)


def inflated(p):
    kept = over_normal(special.expit, -zero_centre(p), p["sd(zi_Intercept|g)"])
    return kept * np.exp(centre(p) + p["sd(Intercept|h)"] ** 2 / 2)


def hurdle(p):
    def truncated(eta):
        return np.exp(eta) / -np.expm1(-np.log1p(p["alpha"] * np.exp(eta)) / p["alpha"])

    return special.expit(-zero_centre(p)) * over_normal(truncated, centre(p), p["sd(Intercept|g)"])


MEANS = {
    "poisson": slopes,
    "zi-random": inflated,
    "hurdle": hurdle,
    "binary": lambda p: over_normal(special.ndtr, centre(p), p["sd(Intercept|g)"]),
    "trials": lambda p: over_normal(lambda eta: -np.expm1(-np.exp(eta)), centre(p), p["sd(Intercept|g)"]),
    "poisson-cr1": lambda p: centre(p) ** 2 + p["sd(Intercept|g)"] ** 2,
    "poisson-gamma": lambda p: 2 * np.exp(centre(p)),
    "pql": lambda p: np.exp(centre(p) + p["sd(Intercept|g)"] ** 2 / 2),
    "held-glmm": lambda p: np.exp(centre(p) + p["z"] * NEW["z"].to_numpy() + p["sd(Intercept|g)"] ** 2 / 2),
}


@pytest.mark.parametrize("name", MEANS)
def test_mean_and_its_error(name):
    result = fitted(name)
    prediction = result.get_prediction(NEW, re="marginal")
    assert_allclose(result.predict(NEW, re="marginal"), MEANS[name](result.params), rtol=1e-9)
    assert_allclose(prediction.predicted_mean, MEANS[name](result.params), rtol=1e-9)
    gradient = derivative(lambda v: MEANS[name](pd.Series(v, result.params.index)), result.params).T
    assert_allclose(prediction.se_mean**2, np.diag(gradient @ result.cov_params().to_numpy() @ gradient.T), rtol=1e-5)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("sd", [0.01, 1, 4, 25])
def test_quadrature_holds_for_wide_effects(link, sd):
    centres = np.array([-9.0, -1.0, 0.3, 6.0])
    found = inverse_link_mean(LINKS[link], centres, np.full(4, sd**2.0))[0]
    assert_allclose(found, over_normal(LINKS[link].inverse, centres, sd), rtol=1e-8)


def test_variance_and_zeros_with_a_random_zero_part():
    result = fitted("zi-random")
    p, found = result.params, {w: result.predict(NEW, "marginal", w) for w in ("var", "prob-zero", "prob-inflate")}
    share, sd = over_normal(special.expit, zero_centre(p), p["sd(zi_Intercept|g)"]), p["sd(Intercept|h)"]
    mean, square = np.exp(centre(p) + sd**2 / 2), np.exp(2 * centre(p) + 2 * sd**2)
    assert_allclose(found["prob-inflate"], share)
    assert_allclose(result.predict(NEW, "marginal", "mean-main"), mean)
    assert_allclose(found["var"], (1 - share) * (mean + square) - ((1 - share) * mean) ** 2)
    assert_allclose(found["prob-zero"], share + (1 - share) * over_normal(lambda e: np.exp(-np.exp(e)), centre(p), sd))


@pytest.mark.parametrize("re", ["marginal", False])
def test_limits_for_an_observation_draw_the_effects_of_each_part(re):
    result = fitted("zi-random")
    upper = result.get_prediction(re=re).conf_int(obs=True)[:, 1:]
    draws = result.simulate(2000, seed=1).to_numpy()
    # Counts are discrete, and the limits allow for the coefficients' errors too.
    assert 0.01 < np.mean(draws > upper) < 0.025


def test_a_gamma_frailty_gives_the_negative_binomial():
    result = fitted("poisson-gamma")
    alpha, mean = result.params["alpha"], 2 * np.exp(centre(result.params))
    law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mean))
    assert_allclose(result.predict(NEW, "marginal", "var"), law.var())
    assert_allclose(result.predict(NEW, "marginal", "prob-zero"), law.pmf(0))


def test_a_linear_model_adds_the_variance_of_its_effects():
    result = fitted("cr2")
    total = result.params["sigma"] ** 2 + result.params["sd(Intercept|g)"] ** 2
    assert_allclose(result.predict(NEW, "marginal", "var"), total)
    pd.testing.assert_frame_equal(*(result.get_prediction(NEW, re).summary_frame() for re in ("marginal", False)))


def test_without_effects_the_limits_are_the_usual_ones():
    pd.testing.assert_frame_equal(
        *(fitted("glm").get_prediction(NEW, re).summary_frame() for re in ("marginal", False))
    )


def test_a_time_that_the_fit_lacks_has_the_stationary_variance():
    result, new = fitted("ar1-effects"), repeated().head(2).assign(x=0.0, t=[1, 3])
    sd = result.params.filter(like="sd(").item()
    prediction = result.get_prediction(new, re="marginal")
    assert_allclose(prediction.predicted_mean, np.exp(result.params["Intercept"] + sd**2 / 2))
    assert prediction.se_mean.iloc[0] == pytest.approx(prediction.se_mean.iloc[1])


def test_a_factor_called_marginal_keeps_its_meaning():
    result = mg.glmm("count ~ x + (1|marginal)", panel().rename(columns={"g": "marginal"}), "poisson").fit()
    assert_allclose(result.predict(re="marginal"), result.fittedvalues)
    assert_allclose(result.get_prediction(re="marginal").predicted_mean, result.fittedvalues)


def test_missing_values_no_rows_and_dask():
    dd = pytest.importorskip("dask.dataframe")
    result, new = fit_afresh("binary"), NEW.assign(x=[np.nan, 1.5])
    lazy = result.predict(dd.from_pandas(new, npartitions=2), re="marginal")
    assert_allclose(lazy.compute(), [np.nan, MEANS["binary"](result.params)[1]])
    prediction = result.get_prediction(new, re="marginal")
    assert prediction.summary_frame().iloc[0].isna().all()
    assert "mean_se" in repr(prediction) and "<table" in prediction._repr_html_()


def test_what_has_no_marginal_mean_is_refused():
    with pytest.raises(ValueError, match="which='linear'"):
        fitted("poisson").predict(re="marginal", which="linear")
    with pytest.raises(ValueError, match="sqrt link"):
        fitted("poisson-cr1").predict(re="marginal", which="prob-zero")
    with pytest.raises(ValueError, match="inverse link"):
        inverse_link_mean(LINKS["inverse"], np.ones(1), np.ones(1))
