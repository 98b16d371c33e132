"""Permutation tests: the scheme for each layout, and p-values against an enumeration."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import mixedglm as mg
from mixedglm.inference.hypotheses.stacked import read_hypothesis
from mixedglm.inference.many.schemes import find_scheme


def layout():
    """Twelve subjects of three sites, who each see six items."""
    rng = np.random.RandomState(0)
    subject, item = np.divmod(np.arange(72), 6)
    data = pd.DataFrame({"subject": subject, "item": item, "site": subject // 4, "treat": subject % 2, "one": 1})
    data = data.assign(age=rng.normal(size=12)[subject] + data["treat"], x=rng.normal(size=72), y=rng.normal(size=72))
    data = data.assign(latin=(subject + item) % 2, both=subject / 6 + item / 3, half=item // 3)
    return data.assign(partly=np.where(subject < 4, "a", np.where(item % 2, "b", "c")))


def scheme_of(right, term, **options):
    fit = mg.lmm(f"y ~ {right}", layout(), **options).fit(maxiter=0)._fit
    return fit, find_scheme(fit, read_hypothesis(fit, term), repr(term))


pytestmark = pytest.mark.filterwarnings("ignore:The fit did not converge")


@pytest.mark.parametrize(
    ("right", "term", "options", "expected"),
    [
        ("treat + x", "treat", {}, "rows permuted"),
        ("treat + x + age + (1|subject)", "treat", {}, "levels of 'subject' permuted"),
        ("treat + (x|subject) + (1|item)", "treat", {}, "levels of 'subject' permuted"),
        ("treat*C(half) + (1|subject)", "treat", {}, "levels of 'subject' permuted"),
        ("treat + (1|site) + (1|subject)", "treat", {}, "levels of 'subject' permuted within 'site'"),
        ("C(site) + (1|subject)", "C(site)", {}, "levels of 'subject' permuted"),
        ("treat + item", "treat", {"residual": "ar1(item|subject)"}, "levels of 'subject' permuted"),
        ("treat + x + (1|subject)", "x", {}, "rows permuted within 'subject'"),
        ("x", "x", {"residual": "cs(1|subject)"}, "rows permuted within 'subject'"),
        ("x + (1|site) + (1|half)", "x", {}, "rows permuted within"),
        ("latin + (1|subject) + (1|item)", "latin", {}, "rows permuted within"),
        ("x + age + (x|subject)", "x", {}, "signs flipped for levels of 'subject'"),
        ("treat*item + (item|subject)", "item:treat", {}, "signs flipped for levels of 'subject'"),
        ("treat + (treat|site) + (1|subject)", "treat", {}, "signs flipped for levels of 'site'"),
        ("partly + (1|subject)", "partly", {}, "signs flipped for levels of 'subject'"),
        ("x", "x", {"residual": "ar1(item|subject)"}, "signs flipped for levels of 'subject'"),
        ("x + (1|subject)", "Intercept", {}, "signs flipped for levels of 'subject'"),
    ],
)
def test_the_scheme_suits_the_layout(right, term, options, expected):
    description = scheme_of(right, term, **options)[1].description
    assert description.startswith(expected) if expected.endswith("within") else description == expected


@pytest.mark.parametrize(
    ("right", "term", "options", "message"),
    [
        ("latin + (latin|subject) + (latin|item)", "latin", {}, "'item', 'subject', which are crossed"),
        ("treat + (1|subject) + (treat|item)", "treat", {}, "'item', 'subject', which are crossed"),
        ("both + (1|subject) + (1|item)", "both", {}, "mostly between the levels of"),
        ("x", "x", {"residual": "ar1(I(6*subject + item)|one)"}, "'one', which has a single level"),
    ],
)
def test_a_layout_without_a_valid_scheme_is_refused(right, term, options, message):
    with pytest.raises(ValueError, match=f"No rearrangement of '{term}'.*{message}"):
        scheme_of(right, term, **options)


def test_a_rearrangement_keeps_the_null_model_and_the_stratum():
    fit, scheme = scheme_of("treat + x + age + (1|subject)", "treat = 2")
    design, other = fit.design, scheme.draw(fit.design, np.random.default_rng(0))
    null = np.array([0.3, 2, -1, 0.7])
    assert_allclose(null @ other.columns["mean"] + other.offsets["mean"], null @ design.columns["mean"], atol=1e-12)
    treat = other.columns["mean"][1].reshape(12, 6)
    assert np.ptp(treat, axis=1).max() < 1e-12 and np.abs(treat[:, 0] - np.arange(12) % 2).max() > 0.1


def test_pvalues_match_an_enumeration_of_t_tests_on_group_means():
    rng, subject = np.random.RandomState(1), np.repeat(np.arange(8), 3)
    data = pd.DataFrame({"subject": subject, "treat": subject // 4})
    y = 3 * rng.normal(size=(8, 3))[subject] + rng.normal(size=(24, 3)) / 3 + np.outer(data["treat"], [8, 2, 0])
    means = y.reshape(8, 3, 3).mean(1)
    splits = [np.isin(range(8), chosen) for chosen in combinations(range(8), 4)]
    every = np.array([stats.ttest_ind(means[split], means[~split]).statistic ** 2 for split in splits])
    observed = every[0] * (1 - 1e-9)
    table = mg.fit_many("~ treat + (1|subject)", data, y).permutation_test("treat", nrep=120, seed=0)
    assert_allclose(table["statistic"], every[0], rtol=1e-4)
    for column, exact in {"pperm": every >= observed, "pfwer": every.max(1)[:, None] >= observed}.items():
        exact = exact.mean(0)
        assert (np.abs(table[column] - exact) <= 3 * np.sqrt(exact * (1 - exact) / 120) + 1 / 120).all()


@pytest.mark.filterwarnings("ignore::mixedglm.ConvergenceWarning", "ignore:.*doubtful")
def test_a_seed_fixes_the_result_whatever_the_workers_and_gaps():
    from joblib import parallel_config

    data = layout()
    y = pd.DataFrame(np.random.RandomState(2).poisson(3, (72, 4)).astype(float), columns=list("abcd"))
    y.loc[data["subject"] == 3, "b"], y.loc[data["half"] == 1, "c"], y["d"] = np.nan, np.nan, 0
    many = mg.fit_many("~ treat + C(floor(item/2)) + (1|subject)", data, y, "poisson")
    with pytest.warns(mg.InferenceWarning, match="1 of the responses need a design of their own"):
        table = many.permutation_test("treat", nrep=2, seed=1)
        with parallel_config("threading"):
            assert_frame_equal(many.permutation_test("treat", nrep=2, seed=1, n_jobs=2), table)
    assert table["pfwer"].isna().tolist() == [False, False, True, True]
    assert table.attrs == {"scheme": "levels of 'subject' permuted", "nrep": 2, "failed": 0}


def test_too_few_arrangements_give_a_warning():
    many = mg.fit_many("~ treat + (1|subject)", layout().query("subject < 6"), "y")
    with pytest.warns(mg.InferenceWarning, match="only 20 arrangements"):
        many.permutation_test("treat", nrep=2, seed=0)
