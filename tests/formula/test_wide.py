"""A wide factor's sparse columns give the numbers of dense ones."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from common import sparse_columns
from numpy.testing import assert_allclose

import mixedglm as mg
from mixedglm._columns import SparseColumns


def sites(rows=360, levels=12, groups=90, seed=0):
    rng = np.random.default_rng(seed)
    g, site = rng.permutation(rows) % groups, rng.permutation(rows) % levels
    x, z = rng.normal(size=(2, rows))
    eta = 0.4 * x + rng.normal(0, 0.5, levels)[site] + (rng.normal(size=(2, groups))[:, g] * [x**0, 0.6 * x]).sum(0)
    h = rng.integers(7, size=rows)
    columns = {
        "y": eta + rng.normal(size=7)[h] + rng.normal(size=rows),
        "count": rng.poisson(np.exp(1 + eta / 2)),
        "site": [f"s{level:03}" for level in site],
        "region": [f"r{level // 4}" for level in site],
        "arm": rng.choice(["a", "b"], rows),
        "stamp": 1.7e9 + 1e4 * x,
        "tiny": 1e-9 * z,
        "holed": np.where(rng.random(rows) < 0.1, np.nan, z),
        "w": rng.uniform(0.1, 10, rows) * (rng.random(rows) > 0.03),
    }
    return pd.DataFrame({"x": x, "z": z, "g": g, "h": h, **columns})


D = sites()
# One site never has the second arm, and another has a single value of x.
D.loc[D.site == "s003", "arm"] = "a"
D["flat"] = D.x.where(D.site != "s005", 2.0)


def is_sparse(model):
    return isinstance(model._design.columns["mean"], SparseColumns)


def both(find):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.CollinearityWarning)
        warnings.filterwarnings("ignore", "Columns were dropped")
        expected = find()
        with sparse_columns():
            return find(), expected


@pytest.mark.parametrize(
    "right",
    [
        "0 + site",
        "x:site",
        "site * poly(x, 2)",
        "poly(z, 2):site:arm:poly(x, 2)",
        "C(site, Sum) * x",
        "C(site, Helmert) * C(arm, Sum)",
        "C(site, Treatment('s004')) + C(region, Poly):x",
        "region + site * arm",
        "site * flat",
        "site * stamp + tiny",
        "site + site:arm:stamp",
        "I(0 * x) + site:I(x > 0)",
    ],
)
def test_columns_and_rank_are_those_of_the_dense_matrix(right):
    found, expected = both(lambda: mg.lmm(f"y ~ {right} + (1|g)", D))
    assert is_sparse(found) and not is_sparse(expected) and "exog" not in vars(found)
    assert found.exog_names == expected.exog_names and found.k_constant == expected.k_constant
    assert type(found.exog) is np.ndarray and found.exog is found.exog
    assert_allclose(found.exog, expected.exog, 1e-14, 1e-15)


def numbers(fit, tmp_path):
    new = D.iloc[:15]
    fit.save(tmp_path / "fit")
    loaded = mg.load(tmp_path / "fit")
    assert is_sparse(loaded.model) == is_sparse(fit.model)
    return {
        "llf": fit.llf,
        "params": fit.params / fit.bse,
        "bse": np.log(fit.bse),
        "limits": fit.conf_int().div(fit.bse, axis=0),
        "anova": fit.anova().select_dtypes("number"),
        "emmeans": fit.emmeans("site").test().select_dtypes("number"),
        "ranef": fit.ranef().select_dtypes("number"),
        "resid": fit.resid,
        "predict": fit.predict(new),
        "own rows": fit.get_prediction(which="linear").summary_frame(),
        "population": fit.get_prediction(new, re=False, which="linear").summary_frame(),
        "loaded": loaded.get_prediction(new, which="linear").se_mean,
        "pickled": pickle.loads(pickle.dumps(fit)).fittedvalues,
    }


@pytest.mark.parametrize(
    ("kind", "formula", "keywords", "options"),
    [
        ("lmm", "y ~ x + site + (1|g)", {}, {}),
        ("lmm", "y ~ holed + site * x + (x|g)", {"weights": "w"}, {}),
        ("lmm", "y ~ region + site * arm + site:flat + (1|g)", {}, {"reml": False}),
        ("lmm", "y ~ site * stamp + tiny + (1|g) + (1|h)", {}, {"ddf": "kenward-roger"}),
        ("lmm", "y ~ site + site:stamp + (x||g)", {}, {"ddf": "kenward-roger"}),
        ("lmm", "y ~ C(site, Sum) + x + (1|g)", {}, {"cov_type": "CR2"}),
        ("lmm", "y ~ site + x + (1|g)", {"residual": "diag(arm)"}, {"ddf": "containment"}),
        ("glmm", "count ~ site + stamp + (x|g)", {"family": "poisson"}, {}),
    ],
)
def test_a_fit_and_its_inference_are_those_of_dense_columns(kind, formula, keywords, options, tmp_path):
    found, expected = both(lambda: numbers(getattr(mg, kind)(formula, D, **keywords).fit(**options), tmp_path))
    for name, values in expected.items():
        assert_allclose(found[name], values, 2e-5, 2e-6, err_msg=name)


def test_profiles_and_tests_between_fits_are_those_of_dense_columns():
    def find():
        small, large, other = (mg.lmm(f"y ~ {r} + (1|g)", D).fit() for r in ("site + stamp", "site * x", "site + z"))
        with pytest.raises(ValueError, match="not nested"):
            mg.lrtest(other, large)
        limits = small.conf_int(method="profile", cols=["site[T.s001]", "sigma"])
        return np.append(limits, mg.lrtest(small, large).statistic)

    assert_allclose(*both(find), 1e-5)


def test_an_exact_fit_and_an_overflow_are_refused():
    data = D.assign(y=3 * D.x + D.site.str[1:].astype(int), big=1e200)
    with sparse_columns():
        with pytest.raises(ValueError, match="fit 'y' exactly"):
            mg.lmm("y ~ site + x + (1|g)", data).fit()
        with pytest.raises(ValueError, match="infinite"):
            mg.lmm("y ~ site:big:I(2 * big) + (1|g)", data)


@pytest.mark.parametrize(("kind", "response", "keywords"), [("lmm", "y", {}), ("glmm", "count", {"family": "poisson"})])
def test_refits_are_those_of_dense_columns(kind, response, keywords):
    def find():
        fit = getattr(mg, kind)(f"{response} ~ site + x + (1|g)", D, **keywords).fit()
        return fit.bootstrap(3, seed=1).params

    assert_allclose(*both(find), 1e-4, 1e-5)


def test_a_wide_factor_is_never_dense(tmp_path):
    data = sites(rows=20_000, levels=150, groups=2_000)
    tracemalloc.start()
    try:
        fit = mg.lmm("y ~ x + C(site, Sum) + (1|g)", data).fit()
        fit.ranef(), fit.resid, fit.predict(data), fit.save(tmp_path / "fit")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 20_000 * 150
