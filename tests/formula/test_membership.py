"""Multiple membership, against dense matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel

import mixedglm as mg


def movers(kind="Int64"):
    data, rng = panel(), np.random.default_rng(0)
    second = pd.Series(rng.integers(26, size=len(data)), data.index).astype(kind).mask(rng.random(len(data)) < 0.3)
    return data.assign(g2=second, w2=data["expo"].where(second.notna()))


def weights_of(data, levels, weighted):
    there = data["g2"].notna().to_numpy()
    first, second = (data["w"], data["w2"].fillna(0)) if weighted else (1 / (1 + there), there / 2)
    ids = [data[name].astype(float).to_numpy()[:, None] == np.asarray(levels, float) for name in ("g", "g2")]
    return ids[0] * np.asarray(first)[:, None] + ids[1] * np.asarray(second)[:, None]


@pytest.mark.parametrize("kind, weighted", [("Int64", False), (float, True), ("string", False), ("category", True)])
def test_the_fit_and_its_predictions_are_the_dense_ones(kind, weighted, tmp_path):
    data = movers(kind)
    fit = mg.lmm(f"y ~ x + (1|mm(g, g2{', weights=(w, w2)' * weighted}))", data).fit(reml=False)
    table, (sd, sigma) = fit.ranef(), fit.params[2:]
    z, x = weights_of(data, table["level"], weighted), np.column_stack([np.ones(len(data)), data["x"]])
    v, errors = sd**2 * z @ z.T + sigma**2 * np.eye(len(z)), data["y"] - x @ fit.fe_params
    assert fit.llf == pytest.approx(stats.multivariate_normal.logpdf(errors, cov=v), abs=1e-8)
    inverse = np.linalg.inv(v)
    assert_allclose(table["value"], sd**2 * z.T @ inverse @ errors)
    assert_allclose(table["sd"] ** 2, sd**2 - sd**4 * np.diag(z.T @ inverse @ z))
    assert_allclose(fit.getME("Z").toarray(), z)
    rows = np.flatnonzero(z[:, table["level"].astype(int) == 3])
    assert_allclose(fit.marginal_cov(3), v[np.ix_(rows, rows)])
    between = sd**2 * np.mean(np.sum(z**2, 1))
    assert fit.icc()["adjusted"] == pytest.approx(between / (between + sigma**2))
    assert_allclose(fit.predict(data, re="marginal", which="var"), between + sigma**2)
    new = pd.DataFrame({"g": [0, 5, 7, 2], "g2": [9, np.nan, 7, 99], "w": 0.3, "w2": 0.6, "x": 1.0})
    new["w2"] = new["w2"].where(new["g2"].notna())
    own = weights_of(new, [*table["level"], 99], weighted)
    c = sd**2 * own[:, :-1] @ z.T
    rest = 1 - c @ inverse @ x
    wanted = (
        sd**2 * np.sum(own**2, 1)
        - np.sum(c @ inverse * c, 1)
        + np.diag(rest @ np.linalg.solve(x.T @ inverse @ x, rest.T))
    )
    fit.save(tmp_path / "fit.mg")
    found = mg.load(tmp_path / "fit.mg").get_prediction(new, new_levels="population")
    assert_allclose(found.predicted_mean, fit.fe_params.sum() + c @ inverse @ errors)
    assert_allclose(found.se_mean**2, wanted)
    with pytest.raises(ValueError, match="level '99'"):
        fit.predict(new)


@pytest.mark.parametrize("formula, family", [("cbind(y, y2) ~ x + (1|{})", None), ("rating ~ x + (1|{})", "ordinal")])
def test_one_member_twice_is_the_plain_model(formula, family):
    data = panel().assign(again=lambda d: d["g"].where(d["x"] > 0))
    plain, fit = (
        (mg.glmm(formula.format(group), data, family) if family else mg.lmm(formula.format(group), data)).fit()
        for group in ("g", "mm(g, again)")
    )
    assert_allclose(fit.params, plain.params, atol=1e-3)
    errors = [own.get_prediction(data.head(), which="prob" if family else "mean").se_mean for own in (fit, plain)]
    assert_allclose(*errors, rtol=1e-3)


def test_rows_without_a_member_or_a_weight_are_dropped():
    data = movers().reset_index(drop=True).astype({"g": float})
    data.loc[0, ["g", "g2"]], data.loc[1, "w"], data.loc[2, ["g", "g2", "w2"]] = np.nan, np.nan, [np.nan, 3, 1.0]
    fit = mg.lmm("y ~ x + (1|mm(g, g2, weights=(w, w2)))", data).fit()
    assert fit.nobs == len(data) - 2 and fit.predict(data).isna().sum() == 2
    assert fit.update(". ~ . + z").nobs == fit.nobs and len(fit.drop1(terms="all")) == 2
    many = mg.fit_many("~ x + (1|mm(g, g2, weights=(w, w2)))", data, ["y", "y2"])
    assert many.llf["y"] == pytest.approx(fit.llf)
    plan = mg.assume(fit.model.formula, data.drop([0, 1]), fit.params)
    assert_allclose(plan.simulate(2, seed=1), fit.simulate(2, seed=1))


def test_the_callers_own_function_comes_first():
    def mm(a, b):
        return np.maximum(a, b)

    assert (
        mg.lmm("y ~ x + (1|mm(g, h))", panel()).fit().llf
        == mg.lmm("y ~ x + (1|m)", panel().assign(m=lambda d: mm(d["g"], d["h"]))).fit().llf
    )


@pytest.mark.parametrize(
    "term, message",
    [
        ("(1|mm(g))", "two or more"),
        ("(1|mm(g, g2, scale=True))", "no keyword"),
        ("(1|mm(g, g2, weights=w))", "a column for each member"),
        ("(1|mm(g, h + 1))", "name of a column"),
        ("(1|mm(g, h, weights=(w, x)))", "'x' are negative"),
        ("(1|mm(g, g2):site)", "cannot go with"),
        ("(1|mm(g, g2), by=arm)", "cannot go with"),
        ("(1|mm(g, nowhere))", "nowhere"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        mg.lmm(f"y ~ x + {term}", movers())


def test_what_needs_one_level_for_each_row_is_refused():
    fit = mg.lmm("y ~ x + (1|mm(g, g2))", movers()).fit()
    for call in (
        lambda: fit.get_influence("mm(g, g2)"),
        lambda: fit.update(cov_type="CR1"),
        lambda: fit.update(residual="ar1(t|g)"),
    ):
        with pytest.raises(ValueError, match=r"mm\(g, g2\)"):
            call()
