"""Hard likelihoods: far origins, boundaries, separation and models that cannot be identified."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import panel
from statsmodels.tools import sm_exceptions

import mixedglm as mg

D = panel()


@pytest.mark.parametrize("response", ["y", "count"])
def test_a_timestamp_as_a_random_slope(response):
    def fit(data):
        formula = f"{response} ~ x + (x|g)"
        return mg.lmm(formula, data).fit(reml=False) if response == "y" else mg.glmm(formula, data, "poisson").fit()

    result, expected = fit(D.assign(x=1.7e9 + 86_400 * D["x"])), fit(D)
    assert result.converged and not result.singular and result.diagnose() == []
    assert result.llf == pytest.approx(expected.llf, abs=1e-6)
    names = ["x", "sd(x|g)"]
    assert_allclose(86_400 * result.bse[names], expected.bse[names], rtol=1e-3)
    assert_allclose(*(k * r.conf_int(cols=names, method="profile") for k, r in ((86_400, result), (1, expected))), 1e-3)


def test_a_response_near_a_billion():
    result, expected = (mg.lmm("y ~ x + (x|g)", D.assign(y=D["y"] + shift)).fit() for shift in (1e9, 0))
    assert_allclose(result.params[1:], expected.params[1:], rtol=1e-5)
    assert_allclose(result.df_fe, expected.df_fe, rtol=1e-4)


@pytest.mark.parametrize("family", ["poisson", "nbinom2"])
def test_counts_in_the_millions_behave_like_their_logarithms(family):
    rng = np.random.RandomState(0)
    effects = rng.normal(0, 0.5, 24)
    mu = 5e6 * np.exp(0.3 * D["x"] + effects[D["g"]]) * (rng.gamma(400, 1 / 400, len(D)) if family == "nbinom2" else 1)
    result = mg.glmm("y ~ x + (1|g)", D.assign(y=rng.poisson(mu)), family).fit()
    assert result.converged and result.diagnose() == []
    assert result.params["sd(Intercept|g)"] == pytest.approx(effects.std(), rel=0.03)
    assert result.bse["Intercept"] == pytest.approx(effects.std() / np.sqrt(24), rel=0.03)


def test_a_zero_variance_is_exact_and_its_inference_finishes():
    data = D.assign(y=D["y"] - D.groupby("g")["y"].transform("mean"))
    result, plain = mg.lmm("y ~ 1 + (1|g)", data).fit(), mg.lmm("y ~ 1", data).fit()
    assert result.singular and result.converged and result.params["sd(Intercept|g)"] == 0
    assert result.llf == pytest.approx(plain.llf) and result.df_fe.iloc[0] == pytest.approx(len(D) - 1, rel=1e-4)
    profile = result.profile("sd(Intercept|g)")
    assert profile.conf_int()[0] == 0 and profile.status == ("boundary", "found")
    assert result.bootstrap(50, seed=0).failed == 0 and "Singular fit" in result.diagnose()[0]
    assert np.isfinite(result.model.fit(ddf="kenward-roger").pvalues.iloc[0])


def test_a_perfect_correlation_with_five_groups():
    data = panel(3, groups=5, times=12)
    data["y"] = (1 + data["x"]) * data["g"] + np.random.RandomState(1).normal(size=len(data))
    result = mg.lmm("y ~ x + (x|g)", data).fit()
    assert result.singular and result.converged and result.params["cor(Intercept,x|g)"] == 1
    limits = result.conf_int(method="profile")
    assert np.isfinite(limits).all(axis=None) and limits.loc["cor(Intercept,x|g)", 1] == 1
    assert result.bootstrap(50, seed=0).failed == 0


def test_a_search_does_not_stay_on_a_false_boundary():
    model = mg.lmm("y ~ x + (x|g)", D)
    for start in ([0, 0, 0, 0, 0, 1], [0, 0, 1, 1, -1, 1]):
        assert model.fit(start_params=start).llf == pytest.approx(model.fit().llf, abs=1e-7)


@pytest.mark.parametrize("random", ["", "+ (1|g)"])
@pytest.mark.parametrize(("family", "response"), [("binomial", "binary"), ("poisson", "count")])
def test_separation_names_the_term(family, response, random):
    data = D.assign(y=D[response].mask(D["f"] == "c", 0))
    with pytest.warns(sm_exceptions.PerfectSeparationWarning, match="The term 'f' predicts"):
        result = mg.glmm(f"y ~ x + f {random}", data, family).fit()
    expected = mg.glmm(f"y ~ x + f {random}", data[data["f"] != "c"], family).fit()
    assert result.params["x"] == pytest.approx(expected.params["x"], abs=1e-4)
    assert "separation" in str(result.summary())


def test_complete_separation_by_a_covariate():
    with pytest.warns(mg.SeparationWarning, match="'x'"):
        mg.glmm("y ~ x + z", D.assign(y=D["x"] > 0), "binomial").fit()


def test_running_out_of_iterations_is_reported():
    with pytest.warns(sm_exceptions.ConvergenceWarning, match="Raise maxiter"):
        result = mg.glmm("over ~ x + (x|g)", D, "nbinom2").fit(maxiter=1)
    assert not result.converged and "NO" in str(result.summary())


def test_a_breakdown_of_laplaces_method_is_named():
    model = mg.glmm("cbind(k0, n - k0) ~ x + f + (1|g)", D, "binomial", zi="1")
    result, messages = model.fit(), set()
    with pytest.warns(mg.ConvergenceWarning):
        for _, y in result.simulate(50, seed=1).items():
            messages.update(result.refit(y).diagnose())
    assert any("approximation breaks down" in message for message in messages)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1|row)", "'row' has a level for every row"),
        ("flat ~ x + (1|g)", "'flat' is constant"),
        ("x ~ I(2*x) + (1|g)", "fit 'x' exactly"),
        ("y ~ x + (1|g) + (1|twin)", "repeat one another"),
        ("y ~ x + (arm|g)", "does not vary within"),
        ("y ~ x + (0 + C(t)|g)", "cannot be told apart from the residual"),
    ],
)
def test_what_cannot_be_identified_is_refused(formula, message):
    with pytest.raises(ValueError, match=message):
        mg.lmm(formula, D.assign(row=pd.Series(D.index), flat=3.0, twin=D["g"] + 100)).fit()


def test_a_correlations_profile_never_rises_above_the_fit_without_the_slope(orthodont):
    result, flat = (mg.lmm(f"distance ~ age*Sex + ({effect}|Subject)", orthodont).fit() for effect in ("age", "1"))
    table = result.profile("cor(Intercept,age|Subject)").table
    assert table["llf"].min() == pytest.approx(flat.llf, abs=2e-3) and table["value"].min() == pytest.approx(-1)
    assert_allclose([result.model.loglike(row) for row in table.iloc[:, 3:].to_numpy()], table["llf"], atol=5e-3)
