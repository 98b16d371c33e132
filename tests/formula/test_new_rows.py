"""New rows bring their own weights and trials."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel
from zoo import fitted

import mixedglm as mg

D = panel().eval("p = k / n")


def test_a_weight_scales_the_residual_variance():
    result, new = fitted("slope-ml"), D.head(3).assign(w=[1, 4, np.nan])
    assert_allclose(result.predict(new, which="var"), result.scale / new["w"])
    assert_allclose(result.predict(new.drop(columns="w"), which="var", weights=[2, 2, 2]), result.scale / 2)
    frame = result.get_prediction(new).summary_frame()
    assert frame["mean"].notna().all() and frame["obs_ci_upper"].isna().tolist() == [False, False, True]
    assert_allclose(result.get_prediction(D).conf_int(obs=True), result.get_prediction().conf_int(obs=True))


def test_rows_without_their_weights_are_told_so():
    prediction = fitted("slope-ml").get_prediction(D.head().drop(columns="w"))
    assert np.isfinite(prediction.conf_int()).all()
    with pytest.warns(mg.InferenceWarning, match="lack 'w', so each has a weight of 1"):
        prediction.conf_int(obs=True)
    with pytest.warns(mg.InferenceWarning, match="one trial"):
        fitted("trials").predict(D.drop(columns="n"), which="var")


@pytest.mark.parametrize(("response", "weights"), [("cbind(k, n - k)", None), ("p", "n")])
@pytest.mark.parametrize("successes", [lambda new: new.drop(columns=["k", "p"]), lambda new: new.assign(k=np.nan)])
def test_trials_need_no_successes(response, weights, successes):
    result = mg.glmm(f"{response} ~ x + (1|g)", D, "binomial", weights=weights).fit()
    new = successes(D.head(3).assign(n=[1, 5, 400]))
    mean = result.predict(new)
    assert_allclose(result.predict(new, which="var"), mean * (1 - mean) / new["n"])
    assert_allclose(result.predict(new, which="prob-zero"), stats.binom.pmf(0, new["n"], mean))
    limits = result.get_prediction(new).conf_int(obs=True)
    assert limits[0].tolist() == [0, 1] and 0 < limits[2, 0] < mean[2] < limits[2, 1] < 1


def test_weights_that_cannot_apply_are_refused():
    with pytest.raises(ValueError, match="weights applies"):
        fitted("poisson").predict(D, weights="w")
    with pytest.raises(ValueError, match="'w' gives a negative weight"):
        fitted("slope-ml").get_prediction(D.assign(w=-1))


@pytest.mark.parametrize("ddf", ["satterthwaite", "kenward-roger"])
def test_an_observations_interval_is_the_same_without_the_rows(ddf):
    result, new = mg.lmm("y ~ x + (x|site)", D, residual="diag(arm)").fit(ddf=ddf), D.head().assign(site=-1)
    before = result.get_prediction(new, new_levels="population").summary_frame()
    result.remove_data()
    assert_allclose(result.get_prediction(new, new_levels="population").summary_frame(), before, rtol=1e-6)
