"""A family with its weights and its zero part."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg


@pytest.mark.parametrize(
    ("response", "family", "zi"),
    [("inflated", "truncated_nbinom2", "z"), ("inflated", "nbinom2", "z"), ("amount0", "gamma", "1")],
)
def test_weights_count_as_repeated_rows(response, family, zi):
    data = panel().eval("copies = 1 + t % 3")
    weighted = mg.glmm(f"{response} ~ x", data, family, zi=zi, weights="copies").fit()
    expected = mg.glmm(f"{response} ~ x", data.loc[data.index.repeat(data["copies"])], family, zi=zi).fit()
    assert weighted.llf == pytest.approx(expected.llf, abs=1e-6)
    assert_allclose(weighted.params, expected.params, atol=1e-4)


def test_weights_enter_the_expected_information():
    data = panel()
    result, x = mg.glmm("count ~ x", data, "poisson", weights="w").fit(cov_type="HC0"), dense.columns(data, "x")
    mu, w = np.exp(x @ result.params), data["w"].to_numpy()
    moves = np.linalg.solve((x.T * w * mu) @ x, x.T * w * (data["count"].to_numpy() - mu))
    assert_allclose(result.cov_params(), moves @ moves.T, rtol=1e-6)


@pytest.mark.parametrize("family, cov_type", [("binomial", "HC3"), ("quasibinomial", "nonrobust")])
@pytest.mark.parametrize("link, far", [("logit", 37.5), ("probit", 8.4), ("probit", 12.0), ("cloglog", 3.7)])
def test_a_success_that_is_certain_to_the_last_digit_changes_no_standard_error(family, cov_type, link, far):
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    y = 1.0 * (x + rng.normal(size=80) > 0)
    plain = mg.glmm("y ~ x", {"x": x, "y": y}, family, link).fit(cov_type=cov_type)
    at = (far - plain.params["Intercept"]) / plain.params["x"]
    longer = mg.glmm("y ~ x", {"x": np.append(x, at), "y": np.append(y, 1)}, family, link).fit(cov_type=cov_type)
    assert_allclose(longer.bse / longer.scale**0.5, plain.bse / plain.scale**0.5, rtol=1e-4)


@pytest.mark.parametrize("link", ["identity", "log"])
def test_working_weights_do_not_depend_on_the_unit_of_the_response(link):
    rng = np.random.default_rng(0)
    x, g = rng.uniform(size=80), np.arange(80) % 8
    y = (2 + x + 0.5 * (g % 3)) * rng.gamma(10, 0.1, 80)
    usual, tiny = (
        mg.glmm("y ~ x + (1|g)", {"x": x, "g": g, "y": y * unit}, "quasigamma", link).fit() for unit in (1, 1e-17)
    )
    assert_allclose(tiny.fittedvalues * 1e17, usual.fittedvalues, rtol=1e-4)
    assert tiny.scale == pytest.approx(usual.scale, rel=1e-4)
