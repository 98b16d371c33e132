"""The Gaussian likelihood and what follows from it, against dense computations."""

from pathlib import Path

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg
from mixedglm.engine.gaussian.information import expected_information

D = panel()
CONCRETE = Path(__file__).parents[3] / "shared" / "reference" / "course-data" / "concrete.csv"
X, ONE, SLOPE = dense.columns(D, "x"), dense.columns(D), dense.columns(D, "x")
BETA, LAGS = np.array([0.7, 0.4]), np.abs(D[["t"]].to_numpy() - D["t"].to_numpy())
INTERCEPTS, EYE = dense.same(D["g"]), np.eye(len(D))
ARM_SD = np.where(D["arm"] == "drug", 0.8, 1.3)
VISITS = dense.covariance([1.0, 1.1, 0.9, 1.2, 1.4], *np.linspace(0.5, 0.1, 10))


def term(group, z, *values):
    return dense.between(D[group] if isinstance(group, str) else group, z, dense.covariance(*values))


# The random part, the options, the variance parameters and the covariance of the responses.
CASES = {
    "none": ("1", {}, [1.2], 1.44 * EYE),
    "intercept": ("(1|g)", {}, [0.9, 1.2], 0.81 * INTERCEPTS + 1.44 * EYE),
    "weights": ("(1|g)", {"weights": "w"}, [0.9, 1.2], 0.81 * INTERCEPTS + np.diag(1.44 / D["w"])),
    "slope": ("(x|g)", {}, [0.9, 0.5, -0.3, 1], term("g", SLOPE, [0.9, 0.5], -0.3) + EYE),
    "singular": ("(x|g)", {}, [0.9, 0.5, 1, 1], term("g", SLOPE, [0.9, 0.5], 1) + EYE),
    "zero": ("(1|g) + (1|h)", {}, [0, 0.5, 1], term("h", ONE, [0.5]) + EYE),
    "uncorrelated": ("(x||g)", {}, [0.9, 0.5, 1], term("g", SLOPE, [0.9, 0.5]) + EYE),
    "two terms": ("(1|g) + (0 + x|g)", {}, [0.9, 0.5, 1], term("g", SLOPE, [0.9, 0.5]) + EYE),
    "factor": (
        "(0 + f|g)",
        {},
        [0.9, 0.5, 0.7, 0.1, 0.2, 0.3, 1],
        term("g", pd.get_dummies(D["f"]).to_numpy(float), [0.9, 0.5, 0.7], 0.1, 0.2, 0.3) + EYE,
    ),
    "nested": (
        "(x|site) + (1|site:g) + (1|g:f)",
        {},
        [0.9, 0.5, 0.2, 0.7, 0.4, 1],
        term("site", SLOPE, [0.9, 0.5], 0.2) + 0.49 * INTERCEPTS + 0.16 * INTERCEPTS * dense.same(D["f"]) + EYE,
    ),
    "crossed": (
        "(x|g) + (x|h) + (1|site)",
        {},
        [0.9, 0.5, 0.2, 0.7, 0.4, -0.5, 0.3, 1],
        term("g", SLOPE, [0.9, 0.5], 0.2) + term("h", SLOPE, [0.7, 0.4], -0.5) + term("site", ONE, [0.3]) + EYE,
    ),
    "ar1 effects": ("ar1(0 + t|site)", {}, [0.9, -0.4, 1], 0.81 * (-0.4) ** LAGS * dense.same(D["site"]) + EYE),
    "diag": ("(1|g)", {"residual": "diag(arm)"}, [0.9, 0.8, 1.3], 0.81 * INTERCEPTS + np.diag(ARM_SD**2)),
    "cs": ("1", {"residual": "cs(1|g)"}, [2, -0.2], 4 * (-0.2 * INTERCEPTS + 1.2 * EYE)),
    "ar1": ("(1|g)", {"residual": "ar1(t|g)"}, [0.9, 2, -0.5], (0.81 + 4 * (-0.5) ** LAGS) * INTERCEPTS),
    "car1": ("1", {"residual": "car1(z|g)"}, [2, 0.3], 4 * 0.3 ** np.abs(D[["z"]].values - D["z"].values) * INTERCEPTS),
    "us": (
        "(1|site)",
        {"residual": "us(t|g)"},
        [0.5, 1.0, 1.1, 0.9, 1.2, 1.4, *np.linspace(0.5, 0.1, 10)],
        term("site", ONE, [0.5]) + VISITS[np.ix_(D["t"], D["t"])] * INTERCEPTS,
    ),
    "ar1, diag, weights and a crossed factor": (
        "(1|h)",
        {"residual": "ar1(t|g) + diag(arm)", "weights": "w"},
        [0.5, 0.8, 1.3, 0.6],
        term("h", ONE, [0.5]) + 0.6**LAGS * INTERCEPTS * np.outer(*[ARM_SD / np.sqrt(D["w"])] * 2),
    ),
}


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_likelihood_at_fixed_parameters(name, reml):
    random, options, values, v = CASES[name]
    model = mg.lmm(f"y ~ x + offset(z) + {random}", D.sample(frac=1, random_state=0), **options)
    model.reml = reml
    expected = dense.gaussian(D["y"] - D["z"], X, BETA, v, reml)
    assert model.loglike([*BETA, *values]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("reml", [False, True])
def test_multivariate_likelihood_with_missing_responses(reml):
    data = D.assign(y=D["y"].mask(D.index % 7 == 0), y2=D["y2"].mask(D.index % 5 == 0))
    model = mg.lmm("cbind(y, y2) ~ x + (1|g)", data)
    model.reml = reml
    v = np.kron(dense.covariance([0.9, 0.5], 0.4), INTERCEPTS) + np.kron(dense.covariance([1.2, 1.1], -0.3), EYE)
    y = np.concatenate([data["y"], data["y2"]])
    seen, beta = ~np.isnan(y), np.array([0.7, 0.4, 0.1, 0.2])
    expected = dense.gaussian(y[seen], np.kron(np.eye(2), X)[seen], beta, v[np.ix_(seen, seen)], reml)
    assert model.loglike([*beta, 0.9, 0.5, 0.4, 1.2, 1.1, -0.3]) == pytest.approx(expected, abs=1e-8)
    assert list(model.fit().resid) == ["y", "y2"]


@pytest.fixture(scope="module")
def crossed():
    """A fit, its loadings in the order of `ranef`, and its V."""
    result = mg.lmm("y ~ x + (x|g) + (1|h)", D).fit()
    sd, sd_x, cor, sd_h, sigma = result.params[2:]
    g, h = (pd.get_dummies(D[name]).to_numpy(float) for name in "gh")
    z, prior = np.hstack([g, g * D[["x"]].to_numpy(), h]), np.zeros((54, 54))
    prior[:48, :48], prior[48:, 48:] = np.kron(dense.covariance([sd, sd_x], cor), np.eye(24)), sd_h**2 * np.eye(6)
    return result, z, prior, z @ prior @ z.T + sigma**2 * EYE


def test_estimates_and_effects_solve_the_mixed_model_equations(crossed):
    result, z, prior, v = crossed
    beta, spread = dense.gls(D["y"], X, v)
    effects = prior @ z.T @ np.linalg.solve(v, D["y"] - X @ beta)
    assert_allclose(result.fe_params, beta)
    assert_allclose(result.cov_params().iloc[:2, :2], spread)
    assert_allclose(result.ranef()["value"], effects)
    assert_allclose(result.ranef()["sd"] ** 2, np.diag(prior - prior @ z.T @ np.linalg.solve(v, z @ prior)))
    assert_allclose(result.fittedvalues, X @ beta + z @ effects)
    assert_allclose(result.coef("g"), beta + effects[:48].reshape(2, -1).T)
    rows = D["g"] == 3
    assert_allclose(result.marginal_cov(3, "g"), v[np.ix_(rows, rows)])


def test_prediction_variances(crossed):
    result, z, prior, v = crossed
    sigma, spread, both = result.params["sigma"], dense.gls(D["y"], X, v)[1], np.hstack([X, z])
    equations = both.T @ both / sigma**2 + np.pad(np.linalg.inv(prior), (2, 0))
    # The groups are shuffled, so most pairs of g and h have never met.
    new, moved = D.assign(h=np.roll(D["h"], 1)), np.hstack([X, z[:, :48], np.roll(z[:, 48:], 1, axis=0)])
    assert_allclose(result.get_prediction(new).se_mean ** 2, np.diag(moved @ np.linalg.solve(equations, moved.T)))
    fixed, random = np.diag(X @ spread @ X.T), z @ prior @ z.T
    assert_allclose(result.get_prediction(re=False).se_mean ** 2, fixed)
    sampling = fixed + np.diag(random @ dense.projection(X, v) @ random)
    assert_allclose(result.get_prediction(variance="sampling").se_mean ** 2, sampling)
    unseen = result.get_prediction(D.assign(g=-1, h=-1), new_levels="population")
    assert_allclose(unseen.se_mean**2, fixed + random.diagonal())


def test_conditional_aic_counts_the_trace_of_the_hat_matrix(crossed):
    result, _, _, v = crossed
    effective = len(D) - result.scale * np.trace(dense.projection(X, v))
    deviance = len(D) * np.log(2 * np.pi * result.scale) + np.sum(result.resid**2) / result.scale
    assert result.caic == pytest.approx(deviance + 2 * (effective + 1))


@pytest.mark.parametrize("reml", [False, True])
def test_scoring_uses_the_expected_information_and_reaches_the_same_optimum(reml):
    model = mg.lmm("y ~ x + (x|g) + (1|h)", D, residual="diag(arm)")
    newton, scoring = model.fit(reml=reml), model.fit(reml=reml, method="scoring")
    assert scoring.converged and scoring.llf == pytest.approx(newton.llf, abs=1e-8)
    point, layout = scoring._fit.point, scoring._fit.likelihood.layout

    def v(x):
        sd, sd_x, cor, sd_h, drug, placebo = layout.report(x)[2:]
        residual = np.diag(np.where(D["arm"] == "drug", drug, placebo) ** 2)
        return term("g", SLOPE, [sd, sd_x], cor) + term("h", ONE, [sd_h]) + residual

    p = dense.projection(X, v(point.x)) if reml else np.linalg.inv(v(point.x))
    moves = [p @ (v(point.x + step) - v(point.x - step)) / 2e-6 for step in 1e-6 * np.eye(layout.size)[2:]]
    assert_allclose(expected_information(point), np.einsum("aij,bji->ab", moves, moves) / 2, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "cg", "powell", "nm"])
def test_scipy_methods_reach_the_same_optimum(method, sleepstudy):
    result = mg.lmm("Reaction ~ Days + (Days|Subject)", sleepstudy).fit(method=method)
    assert result.llf == pytest.approx(-871.814136, abs=1e-5)


def test_without_a_bar_it_is_least_squares():
    ours, theirs = mg.lmm("y ~ x*f", D, weights="w").fit(), smf.wls("y ~ x*f", D, weights=D["w"]).fit()
    for name in ("params", "bse", "pvalues"):
        assert_allclose(getattr(ours, name)[theirs.params.index], getattr(theirs, name), rtol=1e-6)
    assert ours.deviance == pytest.approx(theirs.ssr) and ours.df_resid == theirs.df_resid
    assert ours.model.fit(reml=False).llf == pytest.approx(theirs.llf)
    for kind in ("HC0", "HC1", "HC2", "HC3"):
        assert_allclose(ours.model.fit(cov_type=kind).bse[theirs.params.index], getattr(theirs, f"{kind}_se"))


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


def test_positive_cs_is_a_random_intercept():
    related, random = mg.lmm("y ~ x", D, residual="cs(1|g)").fit(), mg.lmm("y ~ x + (1|g)", D).fit()
    assert related.llf == pytest.approx(random.llf, abs=1e-8)
    assert related.params["rho"] == pytest.approx(random.icc()["adjusted"], rel=1e-5)
    assert_allclose(related.df_fe, random.df_fe, rtol=1e-4)


def test_us_on_complete_data_gives_the_sample_covariance(orthodont):
    result = mg.lmm("distance ~ C(age)", orthodont, residual="us(age|Subject)").fit()
    wide = orthodont.pivot(index="Subject", columns="age", values="distance")
    assert_allclose(result.marginal_cov("M01"), wide.cov(), rtol=1e-6)
    assert_allclose(
        result.resid_normalized.to_numpy().reshape(-1, 4).T @ result.resid_normalized.to_numpy().reshape(-1, 4),
        26 * np.eye(4),
        atol=1e-4,
    )
    assert_allclose(result.df_fe, 26, rtol=1e-4)


def test_moment_estimates_equal_reml_in_a_balanced_layout():
    model = mg.lmm("cbind(y, y2) ~ 1 + (1|g)", panel(drop=0))
    moments, result = model.moment_estimates(), model.fit()
    assert moments.n0 == 5 and moments.is_psd
    assert_allclose(moments.sst, moments.ssb + moments.sse)
    assert_allclose(moments.between, result.cov_re, rtol=1e-5)
    assert_allclose(np.diag(moments.within), result.params[["sigma(y)", "sigma(y2)"]] ** 2, rtol=1e-5)


def test_a_negative_moment_estimate_is_flagged():
    data = pd.DataFrame({"y": [1.0, 5, 2, 4.2, 3, 3.1], "g": [0, 0, 1, 1, 2, 2]})
    with pytest.warns(mg.InferenceWarning, match="positive semidefinite"):
        assert not mg.lmm("y ~ 1 + (1|g)", data).moment_estimates().is_psd


@pytest.mark.parametrize(
    ("formula", "residual", "change", "message"),
    [
        ("y ~ x", "ar1(t|site)", {}, "site 0 has t = .* more than once"),
        ("y ~ x", "ar1(z|g)", {}, "whole times, but 'z' has"),
        ("y ~ x", "us(t|g)", {"t": D["t"].mask((D["t"] == 4) & (D["g"] < 9), 9)}, "4 and 9 never occur together"),
        ("y ~ x + (1|g)", "cs(1|g)", {}, r"duplicates the random term \(1\|g\)"),
        ("y ~ x + (t|g)", "us(t|g)", {}, "duplicates the random term"),
        ("y ~ x", "ma1(t|g)", {}, "must be one of"),
        ("cbind(y, y2) ~ x", "ar1(t|g)", {}, "several responses"),
    ],
)
def test_bad_residual_structures_are_refused_by_name(formula, residual, change, message):
    with pytest.raises(ValueError, match=message):
        mg.lmm(formula, D.assign(**change), residual=residual).fit()


@pytest.mark.skipif(not CONCRETE.exists(), reason="these data may not be distributed")
def test_moment_estimates_of_the_concrete_batches():
    found = mg.lmm("cbind(y7, y28) ~ 1 + (1|batch)", pd.read_csv(CONCRETE)).moment_estimates()
    assert_allclose(found.within, [[0.979, 1.260], [1.260, 3.008]], atol=5e-4)
    assert_allclose(found.between, [[0.205, 0.779], [0.779, 3.515]], atol=5e-4)
    assert found.correlation.iloc[0, 1] == pytest.approx(0.917, abs=5e-4)
