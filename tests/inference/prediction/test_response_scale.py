"""Marginal means undo the link and the formula's transformation. The inverses here are closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from simulated import panel

import mixedglm as mg

D = panel()
MEAN, SD = D["amount"].mean(), D["amount"].std()
LOGS = np.log(D["amount"])
INVERSES = {
    "log(amount)": np.exp,
    "log10(amount)": lambda e: 10**e,
    "log(amount, 2)": lambda e: 2**e,
    "log(count + 1)": np.expm1,
    "np.log1p(count)": np.expm1,
    "log(amount*1e-12)": lambda e: 1e12 * np.exp(e),
    "sqrt(count + 0.5)": lambda e: e**2 - 0.5,
    "I(share^2)": np.sqrt,
    "I((amount^0.3 - 1)/0.3)": lambda e: (0.3 * e + 1) ** (1 / 0.3),
    "I(1/(amount + 1))": lambda e: 1 / e - 1,
    "scale(amount)": lambda e: MEAN + SD * e,
    "I((amount - mean(amount))/sd(amount))": lambda e: MEAN + SD * e,
    "scale(log(amount))": lambda e: np.exp(LOGS.mean() + LOGS.std() * e),
    "qlogis(share)": lambda e: 1 / (1 + np.exp(-e)),
    "log(share/(1 - share))": lambda e: 1 / (1 + np.exp(-e)),
    "np.arcsin(sqrt(share))": lambda e: np.sin(e) ** 2,
    "log(amount/expo)": np.exp,
    "own(amount)": np.sinh,
}


def assert_undone(result, inverse):
    linked, found = (result.emmeans("f", scale=scale).table for scale in ("link", "response"))
    assert_allclose(found["estimate"], inverse(linked["estimate"]), rtol=1e-10)
    assert_allclose(found[["lower", "upper"]], np.sort(inverse(linked[["lower", "upper"]])), rtol=1e-10)
    slope = np.imag(inverse(linked["estimate"].to_numpy() + 1e-30j)) * 1e30
    assert_allclose(found["se"], np.abs(slope) * linked["se"], rtol=1e-7)


@pytest.mark.parametrize("response", INVERSES)
def test_a_transformation_is_undone(response):
    assert_undone(mg.lmm(f"{response} ~ f", D, eval_env={"own": np.arcsinh}).fit(), INVERSES[response])


def test_a_transformation_is_undone_after_the_link():
    assert_undone(mg.glmm("sqrt(amount) ~ f + (1|g)", D, "gamma").fit(), lambda e: np.exp(2 * e))
    assert_undone(mg.glmm("log(amount + 1) ~ f", D, "gamma", link="inverse").fit(), lambda e: np.expm1(1 / e))


@pytest.mark.parametrize("response, family", [("I(count > 2)", "binomial"), ("I(share/2)", "beta")])
def test_what_only_makes_the_response_of_a_family_stays(response, family):
    assert_undone(mg.glmm(f"{response} ~ f", D, family).fit(), lambda e: 1 / (1 + np.exp(-e)))


@pytest.mark.parametrize("response", ["abs(y)", "I(y^2)", "I(1/y)", "round(y)", "pmin(y, 2)", "I(y > 0)"])
def test_what_has_no_inverse_is_refused(response):
    with pytest.raises(ValueError, match="cannot undo"):
        mg.lmm(f"{response} ~ f", D).fit().emmeans("f", scale="response")


@pytest.mark.parametrize("response, limit", [("sqrt(amount)", 0), ("I(amount^2)", 0), ("I(1/amount)", np.inf)])
def test_a_limit_out_of_range_is_the_end_of_the_range(response, limit):
    table = mg.lmm(f"{response} ~ 1", D.head(3)).fit().emmeans(scale="response", alpha=1e-6).table
    assert table["upper" if limit else "lower"].item() == pytest.approx(limit, abs=1e-12)


@pytest.mark.parametrize("response", ["log10(amount)", "log(amount/100)", "scale(log(amount))", "qlogis(share)"])
def test_contrasts_of_any_logarithm_are_ratios(response):
    means = mg.lmm(f"{response} ~ f", D).fit().emmeans("f", scale="response")
    values = means.table["estimate"].to_numpy()
    a, b, c = np.exp(special.logit(values)) if "share" in response else values
    assert_allclose(means.pairs()["estimate"], [a / b, a / c, b / c])
    assert means.contrast([[1, 1, 0]])["estimate"].item() == pytest.approx(a * b)


def test_other_contrasts_stay_differences_on_the_fitted_scale():
    result = mg.lmm("log(count + 1) ~ f", D).fit()
    found, expected = (result.emmeans("f", scale=scale).pairs() for scale in ("response", "link"))
    assert found.equals(expected) and found.attrs["scale"] == "difference"


def test_each_of_several_responses_has_its_own_transformation():
    result = mg.lmm("cbind(scale(log(amount)), y) ~ f", D.assign(y=D["y"].mask(D["t"] == 0))).fit()
    linked, found = (result.emmeans("f", scale=scale).table["estimate"] for scale in ("link", "response"))
    assert_allclose(found, [*INVERSES["scale(log(amount))"](linked[:3]), *linked[3:]])
