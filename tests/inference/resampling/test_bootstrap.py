"""The bootstrap, and replicates on several workers."""

import warnings

import joblib
import pandas as pd
import pytest
from common import lmm
from numpy.testing import assert_allclose
from simulated import panel
from zoo import fitted

import mixedglm as mg

D = panel()


@pytest.mark.parametrize("kind", ["parametric", "residual", "group"])
def test_bootstrap_of_each_kind(kind, sleepstudy):
    result = mg.lmm("Reaction ~ Days + (Days|Subject)", sleepstudy).fit()
    replicates = result.bootstrap(300, kind, seed=1)
    assert_allclose(replicates.bse[:2], result.bse_fe, rtol=0.15)
    limits = replicates.params.quantile([0.025, 0.975]).T.to_numpy()
    assert_allclose(replicates.conf_int(), limits)
    assert_allclose(replicates.conf_int(method="basic"), 2 * result.params.to_numpy()[:, None] - limits[:, ::-1])
    assert_allclose(result.conf_int(method="boot", nrep=300, kind=kind, seed=1), limits)


def test_one_seed_gives_one_result_for_any_number_of_workers():
    for result, nrep in ((fitted("slope"), 600), (fitted("nbinom1"), 25)):
        one, two = (result.bootstrap(nrep, seed=3, n_jobs=jobs).params for jobs in (1, 2))
        pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_failed_replicates_are_counted():
    result = lmm("x + rare + (1|g)", D.assign(rare=D["g"] == 0))
    with pytest.warns(mg.ConvergenceWarning, match="of 20 bootstrap replicates failed"):
        replicates = result.bootstrap(20, "group", seed=0)
    assert 0 < replicates.failed == 20 - len(replicates.params)


def test_replicates_run_on_a_backend_without_generators():
    result = mg.lmm("y ~ x + (1|g)", D).fit()
    with joblib.parallel_config(backend="multiprocessing"):
        found = result.bootstrap(12, "group", seed=1, n_jobs=2)
    assert_allclose(found.params, result.bootstrap(12, "group", seed=1).params, atol=1e-5)


def test_replicates_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    replicates = mg.lmm("y ~ x + (1|g)", D).fit().bootstrap(3, statistic=lambda _: warnings.filters == before, seed=0)
    assert replicates.params["statistic"].all()


def test_the_bootstrap_finds_the_bias_of_the_ml_variance():
    result = lmm("x + z", D.head(8), reml=False)
    table = result.bootstrap(400, statistic=lambda fit: fit.scale, seed=0).summary().iloc[0]
    assert table["bias"] == pytest.approx(-3 / 8 * result.scale, abs=3 * table["se"] / 20)


def test_a_seed_gives_the_draws_of_earlier_releases(sleepstudy):
    """The figures are from commit acbca1a."""
    formula = "cbind(incidence, size - incidence) ~ period + (1|herd)"
    herds = mg.glmm(formula, mg.datasets.load("cbpp"), "binomial").fit()
    slopes, nested = (
        mg.lmm(f"Reaction ~ Days + {terms}", sleepstudy.eval("h = Days // 4")).fit()
        for terms in ("(Days|Subject)", "(1|Subject/h)")
    )
    found = [fit.bootstrap(25, seed=1).bse.iloc[0] for fit in (herds, slopes, nested)]
    assert_allclose(found, [0.2189, 7.818, 10.4972], rtol=2e-4)
    assert slopes.bootstrap(60, "group", seed=1).bse.iloc[0] == pytest.approx(5.984904, rel=1e-5)
