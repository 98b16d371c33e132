"""Generalized fits that reduce to simpler ones."""

import dense
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from simulated import panel

import mixedglm as mg

D = panel(groups=12)
X, ONE, BETA = dense.columns(D, "x"), dense.columns(D), np.array([0.6, 0.3])


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("count", sm.families.Poisson()),
        ("binary", sm.families.Binomial(sm.families.links.Probit())),
        ("binary", sm.families.Binomial(sm.families.links.CLogLog())),
        ("positive", sm.families.Poisson(sm.families.links.Sqrt())),
    ],
)
def test_without_a_bar_it_is_a_glm(response, family):
    ours = mg.glmm(f"{response} ~ x + f", D, family).fit()
    theirs = smf.glm(f"{response} ~ x + f", D, family=family).fit(tol=1e-13)
    assert_allclose(ours.params[theirs.params.index], theirs.params, atol=1e-6)
    assert (ours.llf, ours.deviance, ours.df_resid) == pytest.approx((theirs.llf, theirs.deviance, theirs.df_resid))
    assert_allclose(ours.resid_deviance, theirs.resid_deviance, atol=1e-5)
    assert ours.gof(0).loc["pearson", "statistic"] == pytest.approx(theirs.pearson_chi2, rel=1e-5)


def test_no_overdispersion_and_no_inflation_land_on_the_simpler_model():
    data = D.assign(y=np.random.RandomState(0).binomial(12, expit(X @ BETA - 1 + np.cos(D["g"]))) + 1)
    data.loc[0, "y"] = data["y"].min()
    simple = mg.glmm("y ~ x + (1|g)", data, "poisson").fit()
    with pytest.warns(mg.BoundaryWarning) as caught:
        result = mg.glmm("y ~ x + (1|g)", data, "nbinom2", zi="1").fit()
    assert len(caught) == 2 and result.converged
    assert (result.params["alpha"], result.params["zi_Intercept"]) == (0, -np.inf)
    assert result.llf == pytest.approx(simple.llf, abs=1e-8)
    assert_allclose(result.bse_fe, simple.bse_fe, rtol=1e-4)
    assert result.profile("alpha").conf_int()[0] == 0 and "no zero inflation" in str(result.summary())


def test_the_zero_part_costs_residual_degrees_of_freedom_and_the_dispersion_does_not():
    assert mg.glmm("inflated ~ x", panel(), "nbinom2", zi="z").fit().df_resid == len(panel()) - 4


def test_importance_sampling_of_a_reml_fit_is_set_beside_the_plain_laplace_value():
    result = mg.glmm("count ~ x + (1|g)", D, "poisson").fit(reml=True)
    z = dense.loadings(D["g"], dense.columns(D), [[result.params.iloc[2] ** 2]])
    expected = dense.laplace(lambda eta: stats.poisson.logpmf(D["count"], np.exp(eta)), X @ result.fe_params, z)
    assert result.importance_sampling(100, seed=0).llf_fit == pytest.approx(expected, abs=1e-6)
