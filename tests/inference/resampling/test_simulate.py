"""Draws of the response from a fit."""

import numpy as np
import pytest
from simulated import panel

import mixedglm as mg

D = panel()


@pytest.mark.parametrize(
    "left, family",
    [("over", "poisson"), ("even", "poisson"), ("even", "quasipoisson"), ("cbind(k, n - k)", "binomial")]
    + [("cbind(even, 30 - even)", "binomial"), ("wait", "exponential")],
)
def test_pql_draws_have_the_fitted_mean_and_variance(left, family):
    data = D.assign(even=np.random.RandomState(0).binomial(12, 0.6 + 0.02 * D["site"]) + D["g"] % 5)
    result = mg.glmm(f"{left} ~ x + (1|g)", data, family).fit(approx="pql")
    trials = data["n"] if "k" in left else 30 if "30" in left else 1
    draws = result.simulate(2000, seed=1, re="fitted").div(trials, axis=0)
    assert abs(result.scale - 1) > 0.1
    assert np.mean(draws.var(axis=1) / result.predict(which="var")) == pytest.approx(1, abs=0.02)
    assert np.mean(draws.mean(axis=1) / result.predict()) == pytest.approx(1, abs=0.01)


def test_binary_pql_draws_and_says_that_the_scale_is_lost():
    with pytest.warns(mg.InferenceWarning, match="No distribution"):
        draws = mg.glmm("binary ~ x + (1|g)", D, "binomial").fit(approx="pql").simulate(5, seed=1)
    assert set(np.unique(draws)) == {0, 1}
