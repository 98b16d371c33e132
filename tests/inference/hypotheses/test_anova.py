"""Tests of terms follow marginality, whatever the order of terms, the coding of factors and `ddf`."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

D = panel().assign(flag=lambda d: d["z"] > 0.3, text=lambda d: np.where(d["z"] > 0.3, "yes", "no"))
HOLED = D.query("not (f == 'c' and arm == 'drug')")
DDF = ["satterthwaite", "kenward-roger", "containment", None]
pytestmark = pytest.mark.filterwarnings("ignore::mixedglm.CollinearityWarning")


def table(right, typ, data=D, ddf="satterthwaite", **renamed):
    """With each term named by its sorted variables."""
    found = mg.lmm(f"y ~ {right} + (1|g)", data).fit(ddf=ddf).anova(typ)
    plain = found.index.str.replace(r"C\((\w+)[^:]*\)", r"\1", regex=True)
    return found.set_axis([":".join(sorted(renamed.get(v, v) for v in term.split(":"))) for term in plain]).sort_index()


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4)


def fall_in_squares(result, data, before, term):
    """What `term` adds to the terms `before` in generalised least squares, and on how many columns."""
    same = np.equal.outer(*[data["g"].to_numpy()] * 2)
    covariance = result.params["sd(Intercept|g)"] ** 2 * same + result.params["sigma"] ** 2 * np.eye(len(data))
    whiten, found = np.linalg.inv(np.linalg.cholesky(covariance)), []
    for right in (before, f"{before} + {term}"):
        x, y = whiten @ model_matrix(right, data).to_numpy(float), whiten @ data["y"].to_numpy()
        beta, _, rank, _ = np.linalg.lstsq(x, y, rcond=1e-10)
        found.append((np.sum((y - x @ beta) ** 2), rank))
    return found[0][0] - found[1][0], found[1][1] - found[0][1]


@pytest.mark.parametrize("ddf", ["satterthwaite", "containment", None])
@pytest.mark.parametrize("data", [D, HOLED], ids=["whole", "empty cell"])
def test_type_two_is_what_a_term_adds_to_those_that_do_not_contain_it(data, ddf):
    result = mg.lmm("y ~ f*arm + x*f + (1|g)", data).fit(ddf=ddf)
    others = {"f": "arm + x", "arm": "f*x", "x": "f*arm", "f:arm": "f*x + arm", "x:f": "f*arm + x"}
    for term, row in result.anova(2).iterrows():
        squares, rank = fall_in_squares(result, data, others[term], term)
        assert (row["statistic"] * row["num_df"], row["num_df"]) == (pytest.approx(squares), rank)


@pytest.mark.parametrize("ddf", DDF)
@pytest.mark.parametrize("typ", [2, 3])
def test_order_and_coding_change_nothing(typ, ddf):
    expected = table("f*arm + x*f", typ, ddf=ddf)
    reordered = D.assign(f=pd.Categorical(D["f"], list("cab")))
    assert_same(table("x + arm + f + f:x + arm:f", typ, reordered, ddf), expected)
    assert_same(table("C(arm, contr.sum)*C(f, contr.helmert) + C(f, contr.helmert)*x", typ, ddf=ddf), expected)


@pytest.mark.parametrize("ddf", DDF)
@pytest.mark.parametrize("typ", [2, 3])
@pytest.mark.filterwarnings("ignore:Columns were dropped")
def test_order_and_coding_change_nothing_with_an_empty_cell(typ, ddf):
    recoded = HOLED.assign(f=pd.Categorical(HOLED["f"], list("cab")))
    assert_same(table("C(arm, contr.sum)*f", typ, recoded, ddf), table("f*arm", typ, HOLED, ddf))


def test_type_three_says_when_an_empty_cell_leaves_fewer_contrasts():
    with pytest.warns(mg.InferenceWarning, match="contrasts of"):
        assert table("f*arm", 3, HOLED)["num_df"].to_dict() == {"arm": 0, "arm:f": 1, "f": 1}


@pytest.mark.parametrize("ddf", DDF)
@pytest.mark.parametrize("typ", [2, 3])
def test_a_boolean_is_tested_as_a_factor(typ, ddf):
    expected = table("f*text + text*x", typ, ddf=ddf)
    assert_same(table("f*flag + flag*x", typ, ddf=ddf, flag="text"), expected)
    assert_same(table("f*I(z > 0.3) + I(z > 0.3)*x", typ, ddf=ddf, **{"I(z > 0.3)": "text"}), expected)


def test_type_three_tests_the_coefficients_of_sum_coding():
    summed = mg.lmm("y ~ C(f, contr.sum)*C(arm, contr.sum) + (1|g)", D).fit().wald_test_terms().table
    assert_allclose(mg.lmm("y ~ f*arm + (1|g)", D).fit().anova(3)["statistic"], summed["statistic"][1:], rtol=1e-5)


@pytest.mark.parametrize("right", ["arm + C(site)", "C(site) + arm"])
def test_a_factor_adds_nothing_to_one_that_is_nested_in_it(right):
    assert table(right, 2)["num_df"].to_dict() == {"arm": 0, "site": 4}


def test_containment_counts_each_term_in_its_own_stratum():
    within = len(D) - 24 - 4
    assert table("f*arm", 3, ddf="containment")["den_df"].to_dict() == {"arm": 22, "arm:f": within, "f": within}


@pytest.mark.parametrize("typ", [2, 3])
def test_generalized_models_do_not_depend_on_coding(typ):
    rights = ("f*flag", "C(f, contr.sum)*text")
    tables = [mg.glmm(f"count ~ {right} + (1|g)", D, "poisson").fit().anova(typ) for right in rights]
    assert_allclose(*tables, rtol=1e-3)
