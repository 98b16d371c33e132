"""The forms of a response, and its exposure."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

D = panel(groups=12)
X, ONE, BETA = dense.columns(D, "x"), dense.columns(D), np.array([0.6, 0.3])


def test_binomial_responses_in_every_form_agree():
    expected = mg.glmm("binary ~ x + (1|g)", D, "binomial").fit().llf
    yes = D["binary"] == 1
    ordered = pd.Categorical(np.where(yes, "a", "b"), ["b", "a"])
    for response in (yes, np.where(yes, "yes", "no"), ordered):
        result = mg.glmm("r ~ x + (1|g)", D.assign(r=response), "binomial").fit()
        assert result.llf == pytest.approx(expected) and result.params["x"] > 0
    counts = mg.glmm("cbind(k, n - k) ~ x + (1|g)", D, "binomial").fit()
    assert mg.glmm("I(k / n) ~ x + (1|g)", D, "binomial", weights="n").fit().llf == pytest.approx(counts.llf)
    arrays = mg.GLMM(np.column_stack([D["k"], D["n"] - D["k"]]), X, D["g"], family="binomial").fit()
    assert arrays.llf == pytest.approx(counts.llf)


def test_zero_exposure():
    data = D.assign(expo=D["expo"].mask(D["count"] == 0, 0))
    expected = mg.glmm("count ~ x + (1|g)", data[data["expo"] > 0], "poisson", exposure="expo").fit()
    for formula, exposure in (("count ~ x + (1|g)", "expo"), ("count ~ x + offset(log(expo)) + (1|g)", None)):
        result = mg.glmm(formula, data, "poisson", exposure=exposure).fit()
        assert result.llf == pytest.approx(expected.llf) and "zero exposure" in str(result.summary())
        with pytest.raises(ValueError, match="is zero but 'count' is positive"):
            mg.glmm(formula, data.assign(count=data["count"] + 1), "poisson", exposure=exposure)


@pytest.mark.parametrize("levels", [["no", "yes"], ["yes", "no"]])
def test_the_last_stated_level_is_the_success(levels):
    data = D.assign(r=np.where(D["binary"], "yes", "no"))
    model = mg.glmm(f"factor(r, levels={levels}) ~ x", data, "binomial")
    assert_allclose(model.endog, data["r"] == levels[1])
