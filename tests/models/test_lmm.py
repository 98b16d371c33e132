"""The linear model's arguments and state."""

import dense
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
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


def test_cov_params_of_two_sets_of_contrasts_is_statsmodels():
    left, right = np.array([[1.0, 2, 0], [0, 1, -1]]), np.array([[0.0, 0, 1], [1, 0, 3]])
    expected = sm.OLS(D["y"].to_numpy(), dense.columns(D, "x", "z")).fit().cov_params(left, other=right)
    assert_allclose(mg.lmm("y ~ x + z", D).fit().cov_params(left, other=right), expected, rtol=1e-6)


def test_clusters_from_another_column_skip_the_dropped_rows():
    data = D.assign(x=D["x"].mask(D.index % 9 == 0))
    ours, kept = mg.lmm("y ~ x", data).fit(cov_type="CR0", cov_kwds={"groups": "h"}), data.dropna()
    theirs = smf.ols("y ~ x", kept).fit(cov_type="cluster", cov_kwds={"groups": kept["h"], "use_correction": False})
    assert_allclose(ours.bse_fe, theirs.bse, rtol=1e-6)
