"""`fit(fixed=)` and `fit_constrained`."""

import dense
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from simulated import panel, repeated
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import mixedglm as mg
from mixedglm.covariance.correlations import PartlyChosen

D = panel()
X = dense.columns(D, "x")
SLOPES = ["sd(Intercept|g)", "sd(x|g)", "sd(z|g)", "cor(Intercept,x|g)", "cor(Intercept,z|g)", "cor(x,z|g)"]


@pytest.mark.parametrize(
    "options",
    [{}, {"reml": False}, {"ddf": "kenward-roger"}, {"ddf": "containment"}, {"cov_type": "CR1"}, {"cov_type": "CR2"}],
    ids=str,
)
def test_a_held_coefficient_is_an_offset(options):
    held = mg.lmm("y ~ x + f + z + arm + (x|g)", D).fit(fixed={"z": 0.5}, **options)
    offset = mg.lmm("y ~ x + f + arm + offset(0.5*z) + (x|g)", D).fit(**options)
    for name in ("llf", "aic", "bic", "df_resid", "df_model"):
        assert getattr(held, name) == pytest.approx(getattr(offset, name), abs=1e-5), name
    for name in ("params", "bse", "df_fe", "pvalues"):
        assert_allclose(getattr(held, name).drop("z"), getattr(offset, name), rtol=2e-4, err_msg=name)
    assert_allclose(held.anova().drop("z"), offset.anova(), rtol=2e-4)
    assert_allclose(held.caic, offset.caic, rtol=1e-6)
    assert_allclose(*(fit.emmeans("f").table[["estimate", "se", "df"]] for fit in (held, offset)), rtol=2e-4)
    assert_allclose(held.get_prediction(D[:4]).summary_frame(), offset.get_prediction(D[:4]).summary_frame(), rtol=1e-3)
    assert held.params["z"] == 0.5 and held.bse["z"] == 0 and np.isnan(held.pvalues["z"])
    assert held.conf_int().loc["z"].tolist() == [0.5, 0.5] and np.isnan(held.anova().loc["z", "pvalue"])
    assert held.model.loglike(held.params) == pytest.approx(held.llf)


@pytest.mark.parametrize("options", [{}, {"reml": True}, {"nagq": 7}, {"approx": "pql"}, {"cov_type": "CR1"}], ids=str)
def test_a_linear_constraint_is_a_merged_column(options):
    bound = mg.glmm("count ~ x + z + (1|g)", D, "poisson").fit_constrained("x = z + 0.25", **options)
    merged = mg.glmm("count ~ I(x + z) + offset(0.25*x) + (1|g)", D, "poisson").fit(**options)
    for name in ("params", "bse", "pvalues"):
        assert_allclose(getattr(bound, name).drop("x"), getattr(merged, name), rtol=1e-3, atol=1e-6, err_msg=name)
    # REML's flat prior is per unit of length along the constraint, and (1, 1) has length √2.
    assert_allclose(bound.aic, merged.aic - np.log(2) * bound.reml, atol=1e-5)
    assert "Held fixed: x - z = 0.25." in str(bound.summary()) and np.isnan(bound.t_test("x = z").pvalue)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize(
    "given", ["x = z, t = 0.1", ([[0, 1, 2, 0]], [0.5]), np.array([[0, 1, -1, 0]]), {"x": 1}], ids=str
)
def test_a_glm_is_statsmodels(given, cov_type):
    theirs = smf.glm("count ~ x + z + t", D, family=sm.families.Poisson()).fit_constrained(given, cov_type=cov_type)
    ours = mg.glmm("count ~ x + z + t", D, "poisson").fit_constrained(given, cov_type=cov_type)
    assert_allclose([*ours.params, *ours.bse, ours.llf], [*theirs.params, *theirs.bse, theirs.llf], atol=1e-6)
    assert (ours.df_resid, ours.df_model) == (theirs.df_resid, theirs.df_model)


def dense_loglike(values, reml):
    sigma = dense.covariance(values[2:5], *values[5:8])
    if np.linalg.eigvalsh(sigma)[0] < -1e-10:
        return -1e6
    v = dense.between(D["g"], dense.columns(D, "x", "z"), sigma) + values[8] ** 2 * np.eye(len(D))
    return dense.gaussian(D["y"], X, values[:2], v, reml)


@pytest.mark.parametrize(
    "fixed",
    [
        {"sigma": 1.5},
        {"sd(z|g)": 0.0},
        {"sd(z|g)": 0.4, "cor(x,z|g)": 0.0, "cor(Intercept,z|g)": -0.3},
        {"cor(Intercept,z|g)": 0.9, "cor(x,z|g)": 0.9},
        {"cor(Intercept,x|g)": 1.0, "x": 0.3},
    ],
    ids=str,
)
def test_held_variances_give_the_dense_maximum(fixed):
    result = mg.lmm("y ~ x + (x + z|g)", D).fit(reml=False, fixed=fixed)
    values, free = result.params.to_numpy(), (result.bse != 0).to_numpy()
    assert result.converged and result.params[list(fixed)].to_dict() == fixed
    assert result.llf == pytest.approx(dense_loglike(values, False), abs=1e-7)

    def loss(own):
        trial = values.copy()
        trial[free] = own
        return -dense_loglike(trial, False)

    bounds = np.array([(-9, 9)] * 2 + [(0, 9)] * 3 + [(-1, 1)] * 3 + [(0.1, 9)])[free]
    assert -optimize.minimize(loss, values[free], bounds=bounds, options={"maxiter": 5}).fun < result.llf + 1e-6


def test_errors_come_from_the_free_parameters_alone():
    result = mg.lmm("y ~ x + (x|g)", D).fit(fixed={"cor(Intercept,x|g)": 0.3, "sigma": 1.2})

    def covariance(sd):
        return dense.between(D["g"], X, dense.covariance(sd, 0.3)) + 1.44 * np.eye(len(D))

    def criterion(sd):
        return dense.gaussian(D["y"], X, dense.gls(D["y"], X, covariance(sd))[0], covariance(sd), True)

    sd = result.params.to_numpy()[2:4]
    theta = np.linalg.inv(-approx_hess(sd, criterion))
    variance = dense.gls(D["y"], X, covariance(sd))[1][1, 1]
    rates = approx_fprime(sd, lambda own: dense.gls(D["y"], X, covariance(own))[1][1, 1], centered=True)
    assert_allclose(approx_fprime(sd, criterion, centered=True), 0, atol=1e-4)
    assert_allclose(result.bse[1:], [variance**0.5, *np.sqrt(theta.diagonal()), 0, 0], rtol=1e-3)
    assert result.df_fe["x"] == pytest.approx(2 * variance**2 / (rates @ theta @ rates), rel=1e-3)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: mg.lmm("y ~ x + (x|g)", D), "sd(x|g)"),
        (lambda: mg.lmm("y ~ x + (1|g)", D, residual="diag(arm)"), "sigma(placebo)"),
        (lambda: mg.lmm("y ~ x", D, residual="ar1(t|g)"), "rho"),
        (lambda: mg.lmm("y ~ x", D, residual="us(t|g)"), "rho(1,3)"),
        (lambda: mg.lmm("y ~ x + toep(0 + time|g)", repeated()), "cor(time[lag 2]|g)"),
        (lambda: mg.lmm("y ~ x + cs(0 + time|g)", repeated()), "sd(time[t1]|g)"),
        (lambda: mg.glmm("count ~ x + ar1(0 + t|g)", repeated(), "poisson"), "cor(t|g)"),
        (lambda: mg.glmm("count ~ x + (x|g)", D, "poisson"), "cor(Intercept,x|g)"),
        (lambda: mg.glmm("inflated ~ x + (1|g)", D, "nbinom2", zi="1"), "zi_Intercept"),
        (lambda: mg.glmm("over ~ x + (1|g)", D, "nbinom2", disp="z"), "disp_z"),
        (lambda: mg.glmm("claim ~ x + (1|g)", D, "tweedie"), "power"),
        (lambda: mg.poisson_gamma("count ~ x + (1|g)", D), "alpha"),
    ],
)
def test_the_score_vanishes_in_every_free_parameter(build, name):
    whole = build().fit()
    result = build().fit(fixed={name: whole.params[name] - whole.bse[name]})
    free, hessian = result.params.index != name, whole.model.hessian(result.params)
    assert result.converged and result.llf == pytest.approx(whole.model.loglike(result.params), abs=1e-6)
    assert_allclose((whole.model.score(result.params) * result.bse)[free], 0, atol=1e-3)
    variances = free & (np.arange(len(free)) >= 2)
    errors = np.sqrt(np.linalg.inv(-hessian[np.ix_(free, free)]).diagonal())[variances[free]]
    assert_allclose(result.bse[variances], errors, rtol=2e-2)
    test = mg.lrtest(result, whole)
    assert test.mixture == {1: 1.0} and test.statistic == pytest.approx(2 * (whole.llf - result.llf))


def test_holding_a_boundary_gives_the_simpler_model_and_its_test():
    pairs = [
        (mg.lmm("y ~ x + (x|g)", D), {"sd(x|g)": 0}, mg.lmm("y ~ x + (1|g)", D), {1: 0.5, 2: 0.5}),
        (mg.lmm("y ~ x + (x|g)", D), {"cor(Intercept,x|g)": 0}, mg.lmm("y ~ x + (x||g)", D), {1: 1}),
        (mg.glmm("over ~ x", D, "nbinom2"), {"alpha": 0}, mg.glmm("over ~ x", D, "poisson"), {0: 0.5, 1: 0.5}),
    ]
    for model, fixed, simpler, mixture in pairs:
        held, expected = model.fit(fixed=fixed), simpler.fit()
        assert_allclose([held.llf, held.aic, *held.bse_fe], [expected.llf, expected.aic, *expected.bse_fe], rtol=1e-4)
        assert not held.singular and mg.lrtest(held, model.fit()).mixture == mixture


def test_likelihood_ratios_count_constraints():
    model = mg.lmm("y ~ x + z + t + (1|g)", D)
    small, large = model.fit_constrained("x = z, t = 0, 2*x - 2*z = t"), model.fit(fixed={"t": 0})
    test = mg.lrtest(small, large)
    llf = [mg.lmm(f"y ~ {right} + (1|g)", D).fit(reml=False).llf for right in ("I(x + z)", "x + z")]
    assert test.criterion == "ML" and test.pvalue == pytest.approx(stats.chi2.sf(2 * (llf[1] - llf[0]), 1), rel=1e-5)
    assert mg.compare(small, large, model.fit())["npar"].tolist() == [4, 5, 6]
    for other in (model.fit(fixed={"t": 1}), model.fit(fixed={"sigma": 1})):
        with pytest.raises(ValueError, match="not nested"):
            mg.lrtest(small, other)


def test_everything_can_be_held():
    values = {"Intercept": 1.0, "x": 0.5, "sd(Intercept|g)": 2.0, "sigma": 1.5}
    result = mg.lmm("y ~ x + (1|g)", D).fit(fixed=values)
    v = 4.0 * dense.same(D["g"]) + 2.25 * np.eye(len(D))
    assert result.llf == pytest.approx(dense.gaussian(D["y"], X, [1.0, 0.5], v)) and result.aic == -2 * result.llf
    assert "Held fixed" in str(result.summary())


def test_partitions_hold_parameters_too():
    parts, fixed = pytest.importorskip("dask.dataframe").from_pandas(D, npartitions=2), {"z": 0.2, "sd(x|g)": 0.7}
    found, expected = (mg.lmm("y ~ x + z + (x|g)", data).fit(fixed=fixed) for data in (parts, D))
    assert_allclose([*found.params, *found.bse], [*expected.params, *expected.bse], rtol=1e-4)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda model: model.fit(fixed={"sgma": 1}), "'sgma'.* Did you mean 'sigma'"),
        (lambda model: model.fit(fixed={"sigma": -1}), "sigma = -1 is outside"),
        (lambda model: model.fit(fixed={"x": "1"}), "a number for 'x'"),
        (lambda model: model.fit(fixed=["x"]), "dict"),
        (lambda model: model.fit(fixed={"sigma": 1}, ddf="kenward-roger"), "kenward-roger"),
        (lambda model: model.fit(fixed=dict(zip(SLOPES[3:], [0.9, 0.9, -0.9]))), r"No valid model .* cor\(x,z"),
        (lambda model: model.fit_constrained("x = 1, x = 2"), "contradict"),
        (lambda model: model.fit_constrained("x = 1", fixed={"x": 2}), "contradict"),
        (lambda model: model.fit_constrained("sigma = 1"), "no parameter 'sigma'"),
        (lambda model: model.fit_constrained([[1, 2, 3]]), "each of the 2 fixed effects"),
        (lambda model: model.fit(fixed={"x": 1}).profile("x"), "x is held fixed"),
        (lambda model: model.fit(fixed={"x": 1}).anova(2), "constrained"),
    ],
)
def test_refusals(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(mg.lmm("y ~ x + (x + z|g)", D))


@pytest.mark.parametrize("seed", range(12))
def test_chosen_correlations_are_sines_and_every_matrix_has_angles(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 6)
    matrix, upper = np.corrcoef(rng.normal(size=(size, size + seed % 3))), np.triu_indices(size, 1)
    matrix = (1 - 0.1 * (seed % 3 < 1)) * (matrix - np.eye(size)) + np.eye(size)
    chosen = rng.random(len(upper[0])) < 0.5
    angles = PartlyChosen(size, chosen).angles(matrix)
    root = PartlyChosen(size, chosen).root(angles)
    assert_allclose(root @ root.T, matrix, atol=1e-8)
    assert_allclose(np.sin(angles[chosen]), matrix[upper][chosen])


@pytest.mark.parametrize("family, response", [("gaussian", "y"), ("poisson", "count")])
def test_the_profile_of_a_coefficient_stays_within_the_constraints(family, response):
    model = mg.lmm if family == "gaussian" else lambda *given: mg.glmm(*given, family)
    bound = model(f"{response} ~ x + z + (1|g)", D).fit_constrained("x = z + 0.25")
    merged = model(f"{response} ~ I(x + z) + offset(0.25*x) + (1|g)", D).fit()
    assert_allclose(bound.profile("z").conf_int(), merged.profile("I(x + z)").conf_int(), atol=1e-4)
    held = model(f"{response} ~ I(x + 5) + (1|g)", D).fit(fixed={"I(x + 5)": 0.5})
    offset = model(f"{response} ~ offset(0.5*(x + 5)) + (1|g)", D).fit()
    assert_allclose(held.profile("Intercept").conf_int(), offset.profile("Intercept").conf_int(), atol=1e-4)


def test_a_pooled_summary_says_what_is_held():
    fit = mg.lmm("y ~ x + z + (1|g)", D).fit_constrained("x = z", fixed={"sigma": 1})
    assert "Held fixed: sigma = 1, x - z = 0." in str(mg.pool([fit, fit]).summary())


def test_the_curvature_of_a_covariance_with_a_held_correlation():
    fit = mg.lmm("y ~ x + (x + z|g)", D).fit(fixed={"cor(Intercept,z|g)": 0.2})
    structure, rng = fit._fit.likelihood.layout.structures[0][0], np.random.default_rng(0)
    x, gradient = rng.uniform(0.2, 0.9, 6), np.cov(rng.normal(size=(3, 5)))
    expected = approx_hess(x, lambda at: np.sum(gradient * structure.covariance(at)))
    assert_allclose(structure.curvature(x, gradient), expected, atol=1e-5)
