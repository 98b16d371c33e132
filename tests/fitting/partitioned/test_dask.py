"""Fits over Dask partitions equal those in memory. The cluster runs on loopback."""

import os
import signal

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg
from mixedglm.fitting.partitioned.objective import SummedObjective

# Sorted, so that some partitions lack levels of f; shuffled within, so that groups span partitions.
D = panel(groups=40).sample(frac=1, random_state=0).sort_values("f", kind="stable").reset_index(drop=True)
D = D.assign(z=D["z"].mask(D.index % 17 == 0), w=D["w"].mask(D.index == 5, 0))
MODELS = {
    "slope": ("y ~ x*f + z + (x|g)", {}),
    "nested": ("y ~ x + C(t) + (1|site/g)", {"weights": "w", "offset": "expo"}),
    "crossed": ("y ~ x + arm + (x||g) + (1|h)", {}),
    "transforms": ("y ~ poly(x, 2) + bs(z, df=4) + ns(w, 2) + I(expo - median(expo)) + (scale(x)|g)", {}),
    "structured": ("y ~ x + ar1(0 + t|site)", {}),
    "plain": ("y ~ x + f", {}),
}


def assert_same_fit(result, expected):
    assert (result.llf, result.nobs, result.dropped) == (pytest.approx(expected.llf), expected.nobs, expected.dropped)
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy(), rtol=1e-4)
    pd.testing.assert_frame_equal(result.ranef(), expected.ranef(), atol=1e-5)
    assert_allclose(result.anova(), expected.anova(), rtol=1e-4)
    assert_allclose(*(fit.conf_int(method="profile", cols=[1, -1]) for fit in (result, expected)), rtol=1e-4)


@pytest.mark.parametrize("name", MODELS)
def test_local_scheduler(name, tmp_path):
    formula, options = MODELS[name]
    parts = dd.from_pandas(D, npartitions=6)
    result, expected = (mg.lmm(formula, data, **options).fit() for data in (parts, D))
    assert_same_fit(result, expected)
    assert_allclose(result.emmeans().table["estimate"], expected.emmeans().table["estimate"], rtol=1e-5)
    assert_allclose(result.predict(parts).compute(), expected.predict(D), atol=1e-5)
    result.save(tmp_path / "fit.mg")
    assert str(mg.load(tmp_path / "fit.mg").summary()) == str(result.summary())


def test_kenward_roger_and_likelihood_ratios():
    parts, rights = dd.from_pandas(D, npartitions=6), ["x + (1|g)", "x + (x|g)", "poly(x, 2) + f + (x|g)", "t + (1|h)"]
    fits, expected = (
        [mg.lmm(f"y ~ {right}", data, weights="w").fit(ddf="kenward-roger") for right in rights] for data in (parts, D)
    )
    assert_allclose(fits[2].df_fe, expected[2].df_fe, rtol=1e-4)
    for chosen in (slice(2), slice(4)):
        pd.testing.assert_frame_equal(mg.compare(fits[chosen]), mg.compare(expected[chosen]), rtol=1e-4)
    for right, message in [("x + z + (x|g)", "different rows"), ("t + f + (x|g)", "nested"), ("x + (x|h)", "nested")]:
        with pytest.raises(ValueError, match=message):
            mg.lrtest(fits[0], mg.lmm(f"y ~ {right}", parts, weights="w").fit())
    with pytest.raises(ValueError, match="different responses"):
        mg.lrtest(fits[0], mg.lmm("y2 ~ x + (x|g)", parts, weights="w").fit())
    with pytest.raises(ValueError, match="Simulating the null needs the rows"):
        mg.lrtest(*fits[:2], nsim=10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: mg.lmm("y ~ x + (1|g)", d).fit().r2(), "r2 and icc needs the rows"),
        (lambda d: mg.lmm("y ~ x + (1|g)", d).fit().bootstrap(5), "bootstrap needs the rows"),
        (lambda d: mg.lmm("y ~ x + (1|g)", d).fit(cov_type="CR2"), "'CR2' needs the rows"),
        (lambda d: mg.lmm("y ~ x", d, residual="ar1(t|g)"), r"ar1\(t\|g\)"),
        (lambda d: mg.lmm("y ~ x", d, weights=np.ones(len(D))), "weights must be the name"),
        (lambda d: mg.lmm("y ~ I(x.rank())", d), "depends on other rows"),
        (lambda d: mg.poisson_gamma("count ~ x + (1|g)", d), "Dask"),
    ],
)
def test_what_needs_the_rows_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call(dd.from_pandas(D, npartitions=3))


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


def test_parquet_on_a_cluster(client, tmp_path):
    dd.from_pandas(D, npartitions=5).to_parquet(tmp_path)
    formula = MODELS["slope"][0]
    assert_same_fit(mg.lmm(formula, dd.read_parquet(tmp_path)).fit(), mg.lmm(formula, D).fit())


def test_bootstrap_and_study_through_joblib(client):
    result = mg.glmm("count ~ x + (1|g)", D, "poisson").fit()
    with joblib.parallel_config(backend="dask"):
        workers = result.bootstrap(30, statistic=lambda fit: os.getpid(), seed=1, n_jobs=-1).params
        remote = result.bootstrap(30, seed=1, n_jobs=-1).params, mg.simulation_study(result, nrep=30, seed=1, n_jobs=-1)
    assert set(workers.iloc[:, 0]) <= set(client.run(os.getpid).values())
    pd.testing.assert_frame_equal(remote[0], result.bootstrap(30, seed=1).params, check_exact=True)
    pd.testing.assert_frame_equal(remote[1], mg.simulation_study(result, nrep=30, seed=1), check_exact=True)


@pytest.mark.parametrize("fatal_read", [5, 12, 21])
def test_losing_a_worker_midway_changes_nothing(client, tmp_path, fatal_read):
    def read(part, fatal_read):
        for ticket in range(1000):
            try:
                (tmp_path / str(ticket)).touch(exist_ok=False)
                break
            except FileExistsError:
                continue
        if ticket == fatal_read:
            os._exit(1)
        return D.iloc[part::8]

    client.wait_for_workers(2)
    before = set(client.run(os.getpid).values())
    hit, calm = (
        mg.lmm("y ~ x + f + (x|g)", dd.from_map(read, range(8), meta=D.head(0), fatal_read=at)).fit()
        for at in (fatal_read, -1)
    )
    client.wait_for_workers(2)
    assert set(client.run(os.getpid).values()) != before
    assert hit.llf == calm.llf and hit.params.equals(calm.params)


def test_losing_a_worker_with_its_shards_and_modes_changes_nothing(client, monkeypatch):
    def fit():
        return mg.glmm("over ~ x + (1|g)", dd.from_pandas(D, npartitions=3), "nbinom2").fit()

    def evaluate(objective, x, slack=0.0):
        calls.append(plain(objective, x, slack))
        if len(calls) == 5:
            client.wait_for_workers(2)
            holders = client.who_has(client.futures_of(objective.last[0].nodes()))
            lost.append(min(worker for workers in holders.values() for worker in workers))
            os.kill(client.run(os.getpid)[lost[0]], signal.SIGTERM)
        return calls[-1]

    client.wait_for_workers(2)
    calm, plain, calls, lost = fit(), SummedObjective.evaluate, [], []
    monkeypatch.setattr(SummedObjective, "evaluate", evaluate)
    hit = fit()
    assert hit.llf == calm.llf and hit.params.equals(calm.params) and hit.bse.equals(calm.bse)
    assert hit.ranef().equals(calm.ranef())
    assert calm.llf == pytest.approx(mg.glmm("over ~ x + (1|g)", D, "nbinom2").fit().llf, abs=1e-6)
    assert lost[0] not in client.run(os.getpid)
    with dask.config.set(scheduler="sync"):
        assert_allclose(hit.get_prediction(D.head()).se_mean, calm.get_prediction(D.head()).se_mean)
