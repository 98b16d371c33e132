"""`mg.MixedLM` with held parameters, penalties and profiles."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from standin_cases import both, simulated, their_fit
from statsmodels.base._penalties import L2, PSD
from statsmodels.regression.mixed_linear_model import MixedLMParams

import mixedglm as mg

DATA = simulated()
START = np.array([[2.0, 0.3, -0.2], [0.3, 1.0, 0.4], [-0.2, 0.4, 0.8]])
MASKS = {
    "independent": np.eye(3),
    "blocks": np.array([[1.0, 0, 1], [0, 1, 0], [1, 0, 1]]),
    "band": np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]),
    "arrow": np.array([[1.0, 1, 1], [1, 1, 0], [1, 0, 1]]),
    "variance": np.array([[1.0, 1, 1], [1, 0, 1], [1, 1, 1]]),
    "nothing": np.zeros((3, 3)),
}


def components(fe_params, cov_re, vcomp=()):
    return MixedLMParams.from_components(np.array(fe_params, float), np.array(cov_re, float), vcomp=np.array(vcomp))


@pytest.mark.parametrize("use_sqrt", [True, False])
@pytest.mark.parametrize("start", [np.eye(3), START], ids=["identity", "correlated"])
@pytest.mark.parametrize("mask", MASKS)
def test_free_holds_what_statsmodels_holds(mask, start, use_sqrt):
    ours, theirs = both("y ~ a", DATA, groups="g", re_formula="~a + b", use_sqrt=use_sqrt)
    free, start = components([1, 1], MASKS[mask]), components([0, 0], start)
    found = ours.fit(start, free=free, reml=False)
    held = free.get_packed(False) == 0
    assert_allclose(found.params_object.get_packed(use_sqrt)[held], start.get_packed(use_sqrt)[held], atol=1e-12)
    expected = their_fit(theirs, found, free=free, reml=False)
    assert found.converged and found.aic == pytest.approx(expected.aic, abs=1e-6)
    assert_allclose([found.params, found.bse], [expected.params, expected.bse], rtol=1e-4, atol=1e-6)


def test_free_holds_a_component():
    ours, theirs = both("y ~ a", DATA, groups="g", re_formula="1", vc_formula={"plot": "0 + C(plot)"})
    free = components([1, 1], [[1]], [0.0])
    found = ours.fit(components([0, 0], [[1]], [0.25]), free=free)
    assert found.params["plot Var"] == pytest.approx(0.25)
    assert_allclose(found.bse, their_fit(theirs, found, free=free).bse, rtol=1e-4)


def test_independent_effects_that_never_meet_in_a_group():
    data = DATA.assign(arm=np.where(DATA["g"] % 2, "u", "v"))
    model = mg.MixedLM.from_formula("y ~ a", data, "0 + arm", groups="g")
    found = model.fit(free=components([1, 1], np.eye(2)))
    assert found.llf == pytest.approx(mg.lmm("y ~ a + diag(0 + arm|g)", data).fit().llf, abs=1e-7)
    assert found.bse.notna().all() and found.lmm.llf == pytest.approx(found.llf)


@pytest.mark.parametrize("reml", [True, False])
def test_a_held_coefficient_is_an_offset(reml):
    model = mg.MixedLM.from_formula("y ~ a + b", DATA, groups="g")
    found = model.fit(components([0, 0.5, 0], [[1]]), reml=reml, free=components([1, 0, 1], [[1]]))
    expected = mg.MixedLM.from_formula("I(y - a / 2) ~ b", DATA, groups="g").fit(reml=reml)
    assert (found.params["a"], found.bse["a"]) == (0.5, 0) and found.aic == pytest.approx(expected.aic, nan_ok=True)
    assert_allclose([found.params.drop("a"), found.bse.drop("a")], [expected.params, expected.bse], rtol=1e-5)
    assert_allclose([found.llf, found.lmm.llf, model.loglike(found.params_object, False)], expected.llf)


@pytest.mark.parametrize(("mask", "use_sqrt"), [("band", True), ("independent", False)])
def test_lmm_holds_the_same_zero_covariances(mask, use_sqrt):
    model = mg.MixedLM.from_formula("y ~ a", DATA, "~a + b", {"plot": "0 + C(plot)"}, groups="g", use_sqrt=use_sqrt)
    found = model.fit(components([0, 0], np.eye(3), [0.0]), False, free=components([1, 1], MASKS[mask], [0.0]))
    assert_allclose([found.lmm.llf, found.lmm.aic], [found.llf, found.aic])


@pytest.mark.parametrize("mask", ["arrow", "variance"])
def test_lmm_refuses_what_it_cannot_hold(mask):
    found = mg.MixedLM.from_formula("y ~ a", DATA, "~a + b", groups="g").fit(free=components([1, 1], MASKS[mask]))
    with pytest.raises(ValueError, match="Cholesky"):
        _ = found.lmm


@pytest.mark.parametrize("penalty", [{"fe_pen": L2(np.array([0, 5.0]))}, {"cov_pen": PSD(2.0)}], ids=["fixed", "cov"])
def test_a_penalised_fit_is_stationary_for_statsmodels(penalty):
    ours, theirs = both("y ~ a", DATA, groups="g", re_formula="~a")
    found = ours.fit(**penalty)
    vars(theirs).update({"cov_pen": None, "_freepat": None} | penalty)
    assert found.llf == pytest.approx(theirs.loglike(found.params_object, profile_fe=False))
    assert_allclose(theirs.score(found.params_object, profile_fe=False), 0, atol=1e-5)
    with pytest.raises(ValueError, match="penalised"):
        _ = found.lmm


def test_the_lasso_meets_its_conditions_under_a_dense_covariance():
    data = DATA.assign(c=DATA["a"] + 0.2 * DATA["b"] ** 2)
    model, alpha = mg.MixedLM.from_formula("y ~ a + b + c + f", data, groups="g"), np.array([0, 2, 20, 2, 2, 20])
    plain, found = model.fit(), model.fit_regularized(alpha=alpha)
    covariance = plain.scale * np.eye(len(data)) + plain.cov_re.iloc[0, 0] * (model.groups == model.groups[:, None])
    beta = found.fe_params.to_numpy()
    pull = 2 * model.exog.T @ np.linalg.solve(covariance, model.endog - model.exog @ beta)
    assert 0 < (beta == 0).sum() < 5 and np.all(np.abs(pull) <= alpha + 1e-8)
    assert_allclose(pull[beta != 0], (alpha * np.sign(beta))[beta != 0], atol=1e-8)
    assert found.bse_fe.isna().tolist() == (beta == 0).tolist() and "Coef." in str(found.summary())


def test_no_weight_gives_the_plain_fit():
    model, penalty = mg.MixedLM.from_formula("y ~ a", DATA, groups="g"), L2()
    for found in (model.fit_regularized(), model.fit_regularized(method=penalty)):
        assert_allclose([found.params, found.bse], [model.fit().params, model.fit().bse], rtol=1e-5)
    assert penalty.alpha == 1


@pytest.mark.parametrize("which", [(0, "re"), (1, "re"), ("plot", "vc")], ids=str)
def test_profile_re(which):
    ours, theirs = both("y ~ a", DATA[DATA["g"] < 8], groups="g", re_formula="~a", vc_formula={"plot": "0 + C(plot)"})
    found, options = ours.fit(reml=False), {"num_low": 0, "dist_low": 0.1, "num_high": 1, "dist_high": 0.5}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = their_fit(theirs, found, reml=False).profile_re(*which, **options)
    assert_allclose(found.profile_re(*which, **options), expected, rtol=1e-3)
