"""statsmodels' conventions, and the state of the process."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg
from mixedglm import _limits, _warnings

D = panel()


@pytest.mark.parametrize(
    "text",
    [
        *["x = z = 0", "x = z = t = -1", "x = -1", "x = 1e-3, z = -.5E+1", "x = -z", "2*x = z/2", "-x*3 = +1.0"],
        *["(x + z)/2 = 1 - t", "2*(x - (z - 1))", "(x = z), t", "1 = x", "f[T.b]=f[T.c]=x", ["x = 1", "z, t = 07"]],
    ],
    ids=str,
)
def test_hypotheses_are_read_as_in_statsmodels(text):
    ours, theirs = (model("y ~ f + x + z + t", D).fit() for model in (mg.lmm, smf.ols))
    assert_allclose(ours.t_test(text).tvalue, np.ravel(theirs.t_test(text).tvalue), rtol=1e-6)
    assert_allclose(ours.t_test(text).effect, np.ravel(theirs.t_test(text).effect), rtol=1e-6)
    assert ours.f_test(text).fvalue == pytest.approx(theirs.f_test(text).fvalue)


@pytest.mark.parametrize(
    "text, cause",
    [("x*z", "not linear"), ("1/x", "not linear"), ("x/0", "zero"), ("xx = 0", "no parameter 'xx'"), ("x =", "read")]
    + [("x = x", "no parameter"), ("", "read"), ("x**2", "not linear"), ("x < 1", "'<'"), ("x(z)", "not linear")],
)
def test_other_hypotheses_are_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        mg.lmm("y ~ x + z", D).fit().t_test(text)


def test_a_dict_is_one_contrast_and_says_so():
    result = mg.lmm("y ~ x + z", D).fit()
    with pytest.warns(mg.InferenceWarning, match="statsmodels reads a dict"):
        assert result.f_test({"x": 1, "z": -1}).fvalue == result.f_test("x = z").fvalue
    assert result.f_test(pd.Series({"x": 1, "z": -1})).fvalue == result.f_test("x = z").fvalue
    with pytest.raises(ValueError, match="A dict is read as the weights"):
        result.t_test({"x": 0, "z": 0})


@pytest.mark.parametrize("compare", [mg.lrtest, mg.compare])
def test_two_kinds_of_weights_are_not_compared(compare):
    with pytest.raises(ValueError, match="weights of lmm"):
        compare(mg.lmm("y ~ x", D, weights="n").fit(), mg.glmm("y ~ x + z", D, "gaussian", weights="n").fit())


@pytest.mark.parametrize("right", ["x", "0 + x", "0 + f + x", "0 + f:arm", "0 + f:x", "0 + x + two", "0 + p + q + x"])
def test_a_spanned_constant_is_no_part_of_df_model(right, tmp_path):
    data = D.assign(two=2.0, p=D["share"], q=1 - D["share"])
    result, expected = mg.lmm(f"y ~ {right} + (1|g)", data).fit(), smf.ols(f"y ~ {right}", data).fit()
    assert result.df_model == expected.df_model and result.model.k_constant == expected.k_constant
    result.save(tmp_path / "fit.mg", remove_data=True)
    assert mg.LMMResults.load(tmp_path / "fit.mg").df_model == expected.df_model
    parts = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
    assert mg.lmm(f"y ~ {right} + (1|g)", parts).fit().df_model == expected.df_model


def test_a_family_object_says_that_its_parameter_is_estimated():
    for family, name in ((sm.families.NegativeBinomial(alpha=1.0), "alpha"), (sm.families.Tweedie(), "var_power")):
        with pytest.warns(mg.InferenceWarning, match=name):
            mg.glmm("over ~ x", D, family)


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_summaries_show_ratios(method):
    result = mg.glmm("count ~ x + (1|g)", D, "poisson").fit()
    text = str(getattr(result, method)(exponentiate=True))
    cells = next(line for line in text.splitlines() if line.startswith("x ")).split()
    expected = np.exp([result.params["x"], *result.conf_int().loc["x"]])
    assert "exp(Coef.)" in text and [float(cells[at]) for at in (1, -2, -1)] == pytest.approx(expected, abs=1e-3)


def test_coef_joins_interactions_in_any_order():
    one, other = (mg.lmm(f"y ~ arm*x*z + (0 + {term}|h)", D).fit().coef() for term in ("x:z", "z:x"))
    pd.testing.assert_frame_equal(one, other, rtol=1e-5)


def test_refit_matches_several_responses_by_label():
    result = mg.lmm("cbind(y, y2) ~ x + (1|g)", D).fit()
    draw = result.simulate(1, seed=1)
    shuffled, expected = draw.sample(frac=1, random_state=0), result.refit(draw[0]).params
    for endog in (shuffled, shuffled[0], shuffled[0].swaplevel()):
        assert_allclose(result.refit(endog).params, expected)
    with pytest.raises(ValueError, match="index of endog"):
        result.refit(shuffled.rename(index={"y2": "other"}))


@pytest.mark.parametrize(
    "left, family",
    [("over", "poisson"), ("even", "poisson"), ("even", "quasipoisson"), ("cbind(k, n - k)", "binomial")]
    + [("cbind(even, 30 - even)", "binomial"), ("wait", "exponential")],
)
def test_pql_draws_have_the_fitted_mean_and_variance(left, family):
    data = D.assign(even=np.random.RandomState(0).binomial(12, 0.6 + 0.02 * D["site"]) + D["g"] % 5)
    result = mg.glmm(f"{left} ~ x + (1|g)", data, family).fit(approx="pql")
    trials = data["n"] if "k" in left else 30 if "30" in left else 1
    draws = result.simulate(2000, seed=1, re="fitted").div(trials, axis=0)
    assert abs(result.scale - 1) > 0.1
    assert np.mean(draws.var(axis=1) / result.predict(which="var")) == pytest.approx(1, abs=0.02)
    assert np.mean(draws.mean(axis=1) / result.predict()) == pytest.approx(1, abs=0.01)


def test_binary_pql_draws_and_says_that_the_scale_is_lost():
    with pytest.warns(mg.InferenceWarning, match="No distribution"):
        draws = mg.glmm("binary ~ x + (1|g)", D, "binomial").fit(approx="pql").simulate(5, seed=1)
    assert set(np.unique(draws)) == {0, 1}


def test_replicates_run_on_a_backend_without_generators():
    result = mg.lmm("y ~ x + (1|g)", D).fit()
    with joblib.parallel_config(backend="multiprocessing"):
        found = result.bootstrap(12, "group", seed=1, n_jobs=2)
    assert_allclose(found.params, result.bootstrap(12, "group", seed=1).params, atol=1e-5)


def test_replicates_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    replicates = mg.lmm("y ~ x + (1|g)", D).fit().bootstrap(3, statistic=lambda _: warnings.filters == before, seed=0)
    assert replicates.params["statistic"].all()


def test_silence_holds_in_one_thread_only():
    barrier = Barrier(2, timeout=30)

    def task(quiet):
        with _warnings.silenced(*[mg.DataWarning] * quiet):
            barrier.wait()
            _warnings.warn(str(quiet), mg.DataWarning)
            barrier.wait()

    with pytest.warns(mg.DataWarning) as caught, ThreadPoolExecutor(2) as pool:
        list(pool.map(task, [False, True]))
    assert [str(warning.message) for warning in caught] == ["False"]


@pytest.mark.parametrize(
    "groups, files, expected",
    [
        ("0::/", {"memory.max": "max"}, None),
        (None, {"memory.max": "7"}, 7),
        ("0::/a/b/c", {"a/memory.max": "5", "a/b/memory.max": "max", "a/b/c/memory.max": "9", "d/memory.max": "1"}, 5),
        ("5:cpu:/d\n4:memory:/a/b", {"memory/a/memory.limit_in_bytes": "6", "memory/d/memory.limit_in_bytes": "1"}, 6),
        ("4:memory:/docker/abc\n0::/", {"memory/memory.limit_in_bytes": "8\n"}, 8),
        ("4:cpu,memory:/a", {"cpu,memory/a/memory.limit_in_bytes": "4"}, 4),
    ],
)
def test_memory_limits_of_control_groups(groups, files, expected, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | ({"proc/self/cgroup": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(_limits.cgroup_limits(tmp_path), default=None) == expected


@pytest.mark.usefixtures("close_figures")
def test_dollar_signs_are_text_in_plots():
    data = D.assign(f=D["f"].map("$_{}_$".format), arm="$_" + D["arm"] + "_$", site=D["site"].map("$_{}_$".format))
    result = mg.lmm("y ~ f + arm + (1|site)", data).fit()
    figures = [result.plot_trajectories("f"), result.plot_caterpillar(), result.plot_residuals("site")]
    for figure in [*figures, result.emmeans("f", by="arm").plot(), result.plot_profile(result.params.index[1])]:
        figure.draw_without_rendering()
