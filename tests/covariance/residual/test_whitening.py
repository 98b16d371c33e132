"""Every correlation's whitening and derivatives, against its dense matrix."""

import numpy as np
import pytest
from numeric import derivative
from numpy.testing import assert_allclose
from simulated import panel
from statsmodels.tsa.arima_process import arma_acf

import mixedglm as mg
from mixedglm.covariance.residual import CORRELATIONS
from mixedglm.covariance.residual.arma import Arma
from mixedglm.covariance.residual.base import Blocks

RNG = np.random.default_rng(0)
TEXTS = {name: f"{name}(t|g)" for name in CORRELATIONS} | {
    "arma": "arma(t|g, p=2, q=1)",
    "field": "exp(x, z, nugget=True)",
    "gau by arm": "gau(t, x|g, nugget=True, by=arm)",
    "spher in groups": "spher(x, z|site)",
    "us by arm": "us(t|g, by=arm)",
}


def check(correlation, x):
    codes = correlation.blocks.codes
    rows = np.arange(len(codes))

    def dense(x):
        return np.where(codes[:, None] == codes, correlation.between(x, rows[:, None], rows), 0)

    matrix, whitening, identity = dense(x), correlation.at(x), np.eye(len(rows))
    whitener = whitening.whiten(identity).T
    assert_allclose(whitener @ matrix @ whitener.T, identity, atol=1e-8)
    assert_allclose(whitening.whiten(identity, transpose=True), whitener, atol=1e-10)
    assert_allclose(whitening.colour(whitener.T), identity, atol=1e-8)
    assert_allclose(whitening.colour(whitener, transpose=True), identity, atol=1e-8)
    assert whitening.logdet == pytest.approx(np.linalg.slogdet(matrix)[1])
    vectors = RNG.normal(size=(2, len(rows)))
    gradient = whitening.gradient(vectors, vectors)
    for at, unit in enumerate(np.eye(len(x))):
        rate = whitener @ (dense(x + 1e-6 * unit) - dense(x - 1e-6 * unit)) @ whitener.T / 2e-6
        assert_allclose(whitening.sensitivity(vectors, unit), vectors @ rate, atol=1e-5, rtol=1e-5)
        assert gradient[at] == pytest.approx(np.trace(rate) - np.sum(vectors @ rate * vectors), abs=1e-4, rel=1e-5)
    assert_allclose(correlation.jacobian(x), derivative(correlation.report, x).T, atol=1e-6)
    assert_allclose(correlation.report(correlation.internal(correlation.report(x))), correlation.report(x))
    return matrix


@pytest.mark.parametrize("name", TEXTS)
@pytest.mark.parametrize("response", ["y", "cbind(y, y2)"])
def test_whitening_matches_the_dense_matrix(name, response):
    data = panel(groups=12).sample(frac=1, random_state=0).assign(y2=lambda d: d["y2"].mask(d["z"] > 1))
    if "by=" in TEXTS[name] and response != "y":
        with pytest.raises(ValueError, match="by= .* several responses"):
            mg.lmm(f"{response} ~ 1", data, residual=TEXTS[name])
        return
    correlation = mg.lmm(f"{response} ~ 1", data, residual=TEXTS[name])._likelihood().residual.correlation
    check(correlation, RNG.uniform(-0.7, 0.4, correlation.size))


@pytest.mark.parametrize(("p", "q"), [(1, 0), (0, 1), (1, 1), (3, 0), (2, 2), (1, 3)])
def test_long_series_with_gaps_are_filtered_exactly(p, q):
    codes = np.repeat([0, 1, 2], [71, 1, 9])
    times = np.cumsum(RNG.choice([1, 1, 1, 2, 7], len(codes))).astype(float)
    order = RNG.permutation(len(codes))
    correlation, x = Arma(Blocks(codes[order], times[order]), p, q), RNG.uniform(-1, 1, p + q)
    assert correlation.series is not None
    values, lags = correlation.report(x), np.abs(times[order] - times[order, None]).astype(int)
    expected = arma_acf(np.append(1, -values[:p]), np.append(1, values[p:]), lags.max() + 1)[lags]
    assert_allclose(check(correlation, x), expected * (codes[order] == codes[order, None]), atol=1e-10)


@pytest.mark.parametrize(
    "residual", ["constpower(t, by=arm)", "constpower(w) + diag(f) + diag(arm)", "us(t|g) + exp(z)"]
)
def test_score_of_variance_functions_matches_differences(residual):
    model = mg.lmm("y ~ x + (1|site)", panel(), residual=residual, weights="expo")
    at = np.array([0.2 if name.startswith("rho") else 0.7 for name in model.param_names])
    assert_allclose(model.score(at), derivative(model.loglike, at), rtol=1e-6, atol=1e-5)
