"""Matérn fields, against dense matrices made from the Bessel function."""

import numpy as np
import pandas as pd
import pytest
from numeric import derivative
from numpy.testing import assert_allclose
from relatives import correlations
from scipy import stats

import mixedglm as mg
from mixedglm.covariance.levels import fields


def survey(nu=0.5, size=90):
    """Some places have two rows."""
    rng = np.random.default_rng(1)
    points = rng.uniform(0, 100, (size, 2))
    field = np.linalg.cholesky(correlations(points, points, nu, 25) + 1e-9 * np.eye(size)) @ rng.normal(size=size)
    rows = np.append(np.arange(size), np.arange(20))
    data = pd.DataFrame({"e": points[rows, 0], "n": points[rows, 1], "x": rng.normal(size=len(rows)), "h": rows % 7})
    eta = field[rows] + 0.5 * data["x"] + rng.normal(0, 0.6, 7)[data["h"]]
    return data.assign(y=eta + rng.normal(0, 0.5, len(rows)), count=rng.poisson(np.exp(1 + eta)))


def covariance(first, second, nu, values):
    sd_h, sd, reach = values[2:5]
    same = first["h"].to_numpy()[:, None] == second["h"].to_numpy()
    return sd**2 * correlations(first[["e", "n"]].to_numpy(), second[["e", "n"]].to_numpy(), nu, reach) + sd_h**2 * same


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("is_vecchia", [False, True])
def test_the_fit_and_kriging_are_the_dense_ones(nu, is_vecchia, monkeypatch, tmp_path):
    data = survey(nu, 50)
    if is_vecchia:
        # With every earlier place as a neighbour it is exact.
        monkeypatch.setattr(fields, "EXACT_PLACES", 0)
        monkeypatch.setattr(fields, "NEIGHBOURS", 49)
    fit = mg.lmm(f"y ~ x + (1|h) + matern(e, n, nu={nu})", data).fit(reml=False)
    assert ("Vecchia" in str(fit.summary())) == is_vecchia
    at, x = fit.params.to_numpy(), np.column_stack([np.ones(len(data)), data["x"]])

    def v(values):
        return covariance(data, data, nu, values) + values[-1] ** 2 * np.eye(len(x))

    def bread(values):
        return np.linalg.inv(x.T @ np.linalg.solve(v(values), x))

    assert fit.llf == pytest.approx(stats.multivariate_normal.logpdf(data["y"], x @ at[:2], v(at)), abs=1e-5)
    rows = np.flatnonzero(data["h"] == 1)
    assert_allclose(fit.marginal_cov(1, "h"), v(at)[np.ix_(rows, rows)], atol=1e-6)
    rates = derivative(lambda values: bread(values)[0, 0], at)
    assert fit.df_fe.iloc[0] == pytest.approx(2 * bread(at)[0, 0] ** 2 / (rates @ fit.cov_params() @ rates), rel=1e-3)
    new = pd.concat([data.head(2), pd.DataFrame({"e": [5, 50, 400], "n": [9.5, 50, 0], "x": 1.0, "h": [0, 3, 5]})])
    c, own = covariance(new, data, nu, at), np.column_stack([np.ones(5), new["x"]])
    weights = c @ np.linalg.inv(v(at))
    rest = own - weights @ x
    fit.save(tmp_path / "fit.mg")
    found = mg.load(tmp_path / "fit.mg").get_prediction(new)
    assert_allclose(found.predicted_mean, own @ at[:2] + weights @ (data["y"] - x @ at[:2]), atol=1e-5)
    wanted = at[2] ** 2 + at[3] ** 2 - np.sum(weights * c, 1) + np.sum(rest @ bread(at) * rest, 1)
    assert_allclose(found.se_mean**2, wanted, atol=1e-5)
    assert np.isfinite(found.summary_frame()).all().all()
    fit.save(tmp_path / "small.mg", remove_data=True)
    assert_allclose(mg.load(tmp_path / "small.mg").predict(new), found.predicted_mean)
    white = np.linalg.solve(np.linalg.cholesky(v(at)), fit.simulate(4000, seed=0).sub(x @ at[:2], axis=0))
    assert np.abs(white @ white.T / 4000 - np.eye(len(x))).max() < 0.09


@pytest.mark.parametrize("family, reml", [(None, True), ("poisson", False), ("poisson", True)])
def test_vecchia_is_near_the_exact_fit_and_has_an_exact_score(family, reml, monkeypatch):
    def fitted():
        side = "x + matern(e, n, nu=1.5) + (1|h)"
        model = mg.glmm(f"count ~ {side}", survey(1.5), family) if family else mg.lmm(f"y ~ {side}", survey(1.5))
        fit = model.fit(reml=reml)
        at = 0.9 * fit.params.to_numpy()
        assert_allclose(model.score(at), derivative(model.loglike, at), rtol=2e-6, atol=2e-5)
        return fit

    exact = fitted()
    monkeypatch.setattr(fields, "EXACT_PLACES", 0)
    assert np.abs((fitted().params - exact.params) / exact.bse).max() < 0.2


def test_updating_testing_and_holding():
    data = survey()
    fit = mg.lmm("y ~ x + matern(e, n, nu=1.5)", data).fit()
    assert list(fit.params.index[2:4]) == ["sd(matern(e, n))", "range(matern(e, n))"]
    assert fit.update(". ~ . + (1|h)").llf == pytest.approx(
        mg.lmm("y ~ x + (1|h) + matern(e, n, nu=1.5)", data).fit().llf
    )
    plain = fit.update(". ~ . - matern(e, n, nu=1.5)")
    assert mg.lrtest(plain, fit).statistic == pytest.approx(2 * (fit.llf - mg.lmm("y ~ x", data).fit().llf))
    with pytest.raises(ValueError, match="not nested"):
        mg.lrtest(mg.lmm("y ~ 1 + matern(e, n)", data).fit(), fit)
    points = data[["e", "n"]].to_numpy()[:90]
    k = pd.DataFrame(correlations(points, points, 1.5, 30))
    known = mg.lmm("y ~ x + (1|place)", data.assign(place=np.arange(110) % 90), cov={"place": k}).fit()
    assert fit.update(fixed={"range(matern(e, n))": 30}).llf == pytest.approx(known.llf, abs=1e-5)
    assert mg.fit_many("~ x + matern(e, n, nu=1.5)", data, ["y"]).llf["y"] == pytest.approx(fit.llf)
    assert_allclose(mg.assume(fit.model.formula, data, fit.params).simulate(1, seed=1), fit.simulate(1, seed=1))


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ matern(e)", {}, "two columns"),
        ("y ~ matern(e, n, nu=1)", {}, "nu must be"),
        ("y ~ x:matern(e, n)", {}, "only be added"),
        ("y ~ matern(e, label)", {}, "'label' holds text"),
        ("y ~ matern(e, n) + matern(e, n, nu=1.5)", {}, "twice"),
        ("cbind(y, count) ~ matern(e, n)", {}, "several responses"),
        ("y ~ matern(e, n)", {"ddf": "kenward-roger"}, "matern term"),
        ("y ~ matern(e, n)", {"method": "scoring"}, "matern term"),
        ("y ~ matern(e, n)", {"cov_type": "CR1"}, "are related"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        mg.lmm(formula, survey().assign(label="a")).fit(**options)
