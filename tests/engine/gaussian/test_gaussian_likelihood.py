"""The Gaussian likelihood, against dense computations."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg
from mixedglm.engine.gaussian.information import expected_information

D = panel()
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
