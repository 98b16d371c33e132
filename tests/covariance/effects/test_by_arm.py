"""Random terms with `by=`."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel, repeated

import mixedglm as mg


def fit(term, table=None, **options):
    return mg.lmm(f"y ~ x + {term}", panel() if table is None else table).fit(reml=False, **options)


def two_arms():
    table = repeated()
    return table.assign(arm=np.where(table["g"] % 2, "A", "B"))


def test_agrees_with_glmmtmb():
    """Version 1.1.5, with a term in each arm's indicator."""
    result = fit("(x|g, by=arm)")
    stems = ["sd(Intercept|g", "sd(x|g", "cor(Intercept,x|g"]
    assert list(result.params.index[2:-1]) == [f"{stem}, arm={arm})" for arm in ("drug", "placebo") for stem in stems]
    assert result.llf == pytest.approx(-197.7089995, abs=1e-5)
    assert_allclose(result.params[2:-1], [1.668359, 1.048346, 0.141302, 2.331390, 1.142423, -0.790407], atol=2e-4)
    counts = mg.glmm("count ~ x + (1|g, by=arm)", panel(), "poisson").fit()
    assert counts.llf == pytest.approx(-229.6895471, abs=1e-5)
    assert_allclose(counts.params, [0.992223, 0.256863, 0.453992, 0.624639], atol=1e-4)


@pytest.mark.parametrize(
    "term",
    [f"{name}(0 + time|g" for name in ("us", "diag", "homdiag", "cs", "homcs", "rr")]
    + [f"{name}(0 + t|g" for name in ("ar1", "toep", "ou")],
)
def test_arms_that_share_nothing_are_separate_fits(term):
    table = two_arms()
    joint = mg.glmm(f"count ~ 0 + arm + {term}, by=arm)", table, "poisson").fit()
    alone = {arm: mg.glmm(f"count ~ {term})", rows, "poisson").fit() for arm, rows in table.groupby("arm")}
    assert joint.llf == pytest.approx(sum(own.llf for own in alone.values()), abs=1e-5)
    for arm, own in alone.items():
        names = [f"{name[:-1]}, arm={arm})" for name in own.params.index[1:]]
        assert_allclose(joint.params[names], own.params[1:], atol=2e-3)
        if "time" not in term:
            new = pd.DataFrame({"g": int(arm == "A"), "arm": arm, "t": [1, 3, 6]})
            assert_allclose(joint.predict(new), own.predict(new), rtol=2e-3)


def test_a_group_in_several_arms_has_independent_effects():
    table = panel()
    sd = table["f"].map({"a": 0.5, "b": 1.0, "c": 1.5}).to_numpy(float)
    v = dense.same(table["g"]) * dense.same(table["f"]) * np.outer(sd, sd) + np.eye(len(table))
    expected = dense.gaussian(table["y"], dense.columns(table), [1], v, reml=True)
    model = mg.lmm("y ~ (1|g, by=f)", table)
    assert model.loglike([1, 0.5, 1, 1.5, 1]) == pytest.approx(expected, abs=1e-8)
    result = model.fit()
    assert len(result.ranef()) == len(table[["g", "f"]].drop_duplicates())
    coefficients = result.coef()
    assert coefficients.iloc[:, 1:].notna().sum().sum() == len(result.ranef())
    assert_allclose(
        [coefficients.loc[g, f"Intercept[f={f}]"] for g, f in table[["g", "f"]].values], result.fittedvalues
    )


def test_each_group_has_the_effects_of_its_own_arm():
    table, result = panel(), fit("(x|g, by=arm)")
    arms, effects = table.groupby("g")["arm"].first(), result.ranef()
    assert len(effects) == 2 * len(arms)
    assert all(term.endswith(f"[arm={arms[level]}]") for level, term in zip(effects["level"], effects["term"]))
    own = result.coef().loc[table["g"]]
    assert list(own) == ["Intercept", "x"]
    assert_allclose(own["Intercept"] + own["x"] * table["x"].to_numpy(), result.fittedvalues)
    assert_allclose(result.varcorr()["sdcor"], result.params[2:])


def test_new_groups_vary_as_their_arm_does():
    result = fit("(1|g, by=arm)")
    new = {"g": [-1, -2], "x": [0, 0], "arm": ["drug", "placebo"]}
    errors = result.get_prediction(new, new_levels="population").se_mean
    assert_allclose(errors**2, result.params[2:4] ** 2 + result.bse["Intercept"] ** 2)
    variances = result.params[2:4].to_numpy() ** 2
    between = variances[(panel()["arm"] == "placebo").to_numpy(int)]
    assert result.icc()["adjusted"] == pytest.approx(between.mean() / (between.mean() + result.params["sigma"] ** 2))
    assert_allclose(result.simulate(4000, seed=0).var(axis=1), between + result.params["sigma"] ** 2, rtol=0.12)


@pytest.mark.parametrize("term", ["(1|g, by=arm)", "ar1(0 + t|g, by=arm)"])
def test_an_unseen_arm_is_an_error(term):
    with pytest.raises(ValueError, match="no parameters for 'arm=C'"):
        fit(term, two_arms()).predict({"g": [0], "x": [0], "t": [0], "arm": ["C"]})


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("term, df", [("(1|g", 1), ("(x|g", 3), ("ar1(0 + t|g", 2)])
def test_equal_arms_are_on_no_boundary(family, term, df):
    small, large = (mg.glmm(f"count ~ x + {term}{end}", two_arms(), family).fit() for end in (")", ", by=arm)"))
    test = mg.lrtest(small, large)
    assert test.df == df and not test.notes
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (large.llf - small.llf), df))


def test_what_is_not_nested_or_has_several_boundaries():
    with pytest.raises(ValueError, match="not nested"):
        mg.lrtest(fit("(1|g)"), fit("(1|g, by=f)"))
    assert any("No simple mixture" in note for note in mg.lrtest(fit("1"), fit("(1|g, by=arm)")).notes)


def test_holding_one_arm_at_its_profile_limit():
    result, name = fit("(x|g, by=arm)"), "sd(x|g, arm=drug)"
    held = fit("(x|g, by=arm)", fixed={name: result.profile(name).conf_int()[1]})
    assert 2 * (result.llf - held.llf) == pytest.approx(3.841459, abs=5e-3)


def test_update_keeps_and_removes_the_term():
    result = fit("(1|g, by=arm)")
    assert result.update(". ~ . + z").llf == pytest.approx(fit("z + (1|g, by=arm)").llf)
    assert result.update(". ~ . - (1|g, by=arm) + (1|g)").llf == pytest.approx(fit("(1|g)").llf)
    with pytest.raises(ValueError, match="no term"):
        result.update(". ~ . - (1|g)")


def test_arms_may_be_numbers_expressions_or_combinations():
    table = two_arms().assign(dose=lambda own: own["g"] % 2 * 10, late=lambda own: own["g"] >= 20)
    expected = fit("(1|g, by=arm)", table)
    numbered = fit("(1|g, by=dose)", table)
    assert numbered.llf == pytest.approx(expected.llf)
    assert_allclose(numbered.predict(table.astype({"dose": float})), expected.fittedvalues, atol=1e-5)
    assert fit("(1|g, by=I(dose > 0))", table).llf == pytest.approx(expected.llf)
    assert fit("(1|g, by=arm:late)", table).params.index[2] == "sd(Intercept|g, arm=A, late=False)"
    assert fit("(1|g, by=arm)", table.assign(arm=table["arm"].mask(table.index < 2))).nobs == len(table) - 2


@pytest.mark.parametrize("term", ["(x|g, by=arm)", "ou(0 + t|g, by=arm)", "rr(0 + time|g)", "(1|g, by=time)"])
def test_dask_gives_the_same_fit(term):
    table = two_arms()
    frame = pytest.importorskip("dask.dataframe").from_pandas(table, npartitions=3)
    for build in (mg.lmm, lambda formula, rows: mg.glmm(formula, rows, "poisson")):
        ours, theirs = (build(f"count ~ x + {term}", rows).fit() for rows in (table, frame))
        assert theirs.llf == pytest.approx(ours.llf, abs=1e-5)
        pd.testing.assert_frame_equal(theirs.ranef(), ours.ranef(), atol=2e-3)


@pytest.mark.parametrize("term", ["(1|g, by=arm)", "rr(0 + time|g)", "ou(0 + t|g)"])
def test_many_responses(term):
    many = mg.fit_many(f"~ x + {term}", two_arms(), ["y", "count"])
    assert_allclose(many.llf, [mg.lmm(f"{name} ~ x + {term}", two_arms()).fit().llf for name in ("y", "count")])


def test_a_resample_of_groups_knows_their_arms():
    def statistic(refit):
        effects = refit.ranef()
        return [len(effects), (effects["value"] == 0).sum()]

    replicates = fit("(1|g, by=arm)", two_arms()).bootstrap(5, kind="group", statistic=statistic, seed=0)
    assert_allclose(replicates.params, [[40, 0]] * 5)


@pytest.mark.parametrize(
    "term, message",
    [
        ("(1|g, by=g)", "g=0 has only one level of 'g'"),
        ("(1|g, by=nowhere)", "nowhere"),
        ("(1|g, by='arm')", "without quotes"),
        ("(1|g, by=arm + f)", "one factor"),
        ("(1|g, by=)", "a keyword and its value"),
        ("(1|g, group=arm)", "unknown keyword 'group'"),
        ("(1|g) + (1|g, by=arm)", "repeat one another"),
        ("(arm|g, by=arm)", r"arm=drug.* is zero or collinear"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        fit(term)


def test_a_gamma_effect_has_no_arms():
    with pytest.raises(ValueError, match="by=arm"):
        mg.poisson_gamma("count ~ x + (1|g, by=arm)", panel())
