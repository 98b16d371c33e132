"""The linear model's arguments and state."""

import dense
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

D = panel()
X, ONE, SLOPE = dense.columns(D, "x"), dense.columns(D), dense.columns(D, "x")


def test_arrays_give_the_formula_fit():
    expected = mg.lmm("y ~ x + (x|g) + (1|h)", D).fit()
    result = mg.LMM(D["y"].to_numpy(), X, {"g": D["g"].to_numpy(), "h": D["h"].to_numpy()}, {"g": X}).fit()
    assert_allclose(result.params, expected.params, rtol=1e-6)
    assert_allclose(result.predict(X[:3], re=False), expected.predict(re=False)[:3], rtol=1e-6)


def test_a_fit_keeps_its_criterion_when_the_model_is_fitted_again():
    model = mg.lmm("y ~ x + (1|g)", D)
    first, second = model.fit(), model.fit(reml=False)
    for result in (first, second):
        assert result.model.loglike(result.params) == pytest.approx(result.llf)


def test_refit_matches_several_responses_by_label():
    result = mg.lmm("cbind(y, y2) ~ x + (1|g)", D).fit()
    draw = result.simulate(1, seed=1)
    shuffled, expected = draw.sample(frac=1, random_state=0), result.refit(draw[0]).params
    for endog in (shuffled, shuffled[0], shuffled[0].swaplevel()):
        assert_allclose(result.refit(endog).params, expected)
    with pytest.raises(ValueError, match="index of endog"):
        result.refit(shuffled.rename(index={"y2": "other"}))
