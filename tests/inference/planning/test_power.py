"""Simulated power against closed forms and against single fits."""

import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from zoo import MODELS, RELATED, fitted

import mixedglm as mg
from mixedglm.inference.planning import power as simulation


def cluster_trial(effect=1.0, sd=1.0, **options):
    design = pd.DataFrame({"clinic": np.repeat(range(4), 6), "treat": np.repeat([0, 1], 12)})
    params = {"Intercept": 3, "treat": effect, "sd(Intercept|clinic)": sd, "sigma": 1}
    return mg.assume("y ~ treat + (1|clinic)", design, params, **options)


def exact_power(clinics, patients, effect, alpha=0.05):
    noncentrality = effect**2 * clinics / 4 / (1 + 1 / patients)
    return stats.ncf.sf(stats.f.isf(alpha, 1, clinics - 2), 1, clinics - 2, noncentrality)


@pytest.fixture(scope="module")
def curve():
    return mg.power(cluster_trial(), "treat", {"clinic": [10, 30, 50]}, nrep=2000, seed=1)


@pytest.fixture
def drawn(monkeypatch):
    """The responses that power fits."""
    found, draw = [], simulation.draw_responses

    def recorded(*arguments):
        found.extend(responses := draw(*arguments))
        return responses

    monkeypatch.setattr(simulation, "draw_responses", recorded)
    return found


def test_a_cluster_trial_has_the_power_of_the_noncentral_f(curve):
    clinics = curve.table.index.to_numpy()
    for alpha, found in ((0.05, curve.table["power"]), (0.005, (curve.pvalues < 0.005).mean(axis=1))):
        exact = exact_power(clinics, 6, 1.0, alpha)
        assert (np.abs(found - exact) < 3 * np.sqrt(exact * (1 - exact) / 2000)).all()
    assert curve.table["failed"].tolist() == [0, 0, 0] and curve.table["nobs"].tolist() == [60, 180, 300]


def test_more_rows_in_each_cluster():
    table = mg.power(cluster_trial(), "treat", {"clinic": 24}, rows={"clinic": [3, 30]}, nrep=2000, seed=2).table
    exact = exact_power(24, np.array([3, 30]), 1.0)
    assert (np.abs(table["power"] - exact) < 3 * np.sqrt(exact * (1 - exact) / 2000)).all()


def test_the_size_under_the_null_is_nominal():
    null = mg.power(cluster_trial(), "treat", {"clinic": 12}, {"treat": 0}, nrep=4000, seed=3)
    assert abs(null.table["power"].item() - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 4000)
    assert stats.kstest(null.pvalues.iloc[0], "uniform").pvalue > 0.01


def test_the_limits_are_exact_binomial_ones(curve):
    for row in curve.table.itertuples():
        assert_allclose([row.lower, row.upper], stats.binomtest(round(2000 * row.power), 2000).proportion_ci())


def test_the_size_for_a_wanted_power(curve):
    sizes = np.arange(10, 51)
    for wanted in (0.5, 0.8):
        exact, found = sizes[exact_power(sizes, 6, 1.0) >= wanted][0], curve.size_for(wanted).loc["clinic"]
        assert abs(found["size"] - exact) <= 1 and found["lower"] <= exact <= found["upper"]
    for wanted, advice in ((0.99, "larger"), (0.1, "smaller")):
        with pytest.warns(mg.InferenceWarning, match=advice):
            assert curve.size_for(wanted)["size"].isna().all()
    with pytest.raises(ValueError, match="between 0 and 1"):
        curve.size_for(80)


@pytest.mark.parametrize("name", MODELS)
def test_every_model_gives_the_p_values_of_single_fits(name, drawn):
    pilot = fitted(name)
    if name in RELATED:
        with pytest.raises(ValueError, match="Resizing a study needs independent groups"):
            mg.power(pilot, "x", rows=150, nrep=1)
        return
    term = "y:x" if name in ("multivariate", "separable") else "x"
    effect = "car:x" if name == "multinomial" else term
    factor = "site" if name in ("mixedlm", "nested", "ar1") else "g"
    has_groups = name not in ("lm", "glm", "hc3", "quasi")
    sizes = {"levels": {factor: 9 if factor == "site" else 30}} if name != "zi-binomial" else {"levels": {"h": 8}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.MixedGLMWarning)
        found = mg.power(pilot, term, params={effect: 0.1}, nrep=1, seed=5, **sizes if has_groups else {"rows": 150})
        (plan,), (y,) = found.plans, drawn
        assert len(y) == found.table["nobs"].item() != pilot.nobs
        if name in ("splines", "few-levels", "mixedlm", "multivariate", "separable"):
            # Their formulas do not give the same columns from other rows, or have no one response.
            assert 0 < found.pvalues.iloc[0, 0] < 1
            return
        response = pilot._fit.request.responses[0].label
        single = pilot.update(data=plan.design.rename(columns={"trials": "n"}).assign(**{response: y}))
        assert found.pvalues.iloc[0, 0] == pytest.approx(single.anova().loc[term, "pvalue"], rel=5e-3)


@pytest.mark.parametrize("test", ["f", "f[T.b] = f[T.c]", "x = 1, f[T.b] = 0", [0, 1, 0, -1]])
def test_terms_and_contrasts(test, drawn):
    pilot = fitted("slope")
    found = mg.power(pilot, test, nrep=3, seed=1)
    singles = [pilot.refit(y) for y in drawn]
    expected = [own.anova().loc["f", "pvalue"] if test == "f" else own.wald_test(test).pvalue for own in singles]
    assert_allclose(found.pvalues.iloc[0], np.ravel(expected), rtol=1e-3)
    assert found.table.index.tolist() == [24] and found.table.index.name == "g"


def test_the_seed_alone_fixes_the_numbers():
    def run(sizes, **options):
        return mg.power(cluster_trial(), "treat", {"clinic": sizes}, nrep=300, **{"seed": 1} | options).pvalues

    alone = run([6, 8])
    with joblib.parallel_config("threading"):
        assert run([6, 8], n_jobs=2).equals(alone)
    assert run([8]).equals(alone.loc[[8]]) and not run([8], seed=2).equals(alone.loc[[8]])
    assert alone.loc[8].is_unique


def test_failed_fits_count_as_not_significant(drawn):
    design = pd.DataFrame({"treat": np.repeat([0, 1], 15)})
    plan = mg.assume("y ~ treat", design, [-2.5, 2.5], "binomial")
    with pytest.warns(mg.ConvergenceWarning, match="count as not significant.*separation"):
        found = mg.power(plan, "treat", nrep=60, seed=1)
    events = np.reshape(drawn, (60, 2, 15)).sum(2)
    separated = ((events == 0) | (events == 15)).any(1)
    cells = np.column_stack([events, 15 - events])[~separated]
    z = np.log(cells) @ [1, -1, -1, 1] / np.sqrt(np.sum(1 / cells, axis=1))
    assert found.table["failed"].item() == separated.sum() > 5 and "fits failed" in repr(found)
    assert found.table["power"].item() == np.sum(np.abs(z) > stats.norm.isf(0.025)) / 60


def test_singular_fits_are_counted_and_tested(drawn):
    found = mg.power(cluster_trial(sd=0), "treat", nrep=50, seed=1)
    y = np.reshape(drawn, (50, 2, 2, 6))
    between, within = 6 * y.mean(3).var(2, ddof=1).mean(1), y.var(3, ddof=1).mean((1, 2))
    assert found.table["singular"].item() == np.sum(between < within) and found.table["failed"].item() == 0


@pytest.mark.usefixtures("close_figures")
def test_lists_are_crossed_and_plotted():
    found = mg.power(cluster_trial(), "treat", {"clinic": [40, 6, 20]}, {"treat": [1.2, 2], "sigma": 2}, 50, seed=1)
    assert found.table.index.names == ["clinic", "treat"] and list(found.table)[:4] == [
        "power",
        "lower",
        "upper",
        "failed",
    ]
    assert [tuple(plan.params[["treat", "sigma"]]) for plan in found.plans] == [(1.2, 2), (2, 2)] * 3
    needed = found.size_for(0.6)["size"]
    assert needed[1.2] > needed[2.0]
    (ax,) = found.plot().axes
    x, y = ax.containers[1][0].get_data()
    assert list(x) == [6, 20, 40] and list(y) == found.table["power"].xs(2.0, level="treat").sort_index().tolist()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["treat = 1.2", "treat = 2"]
    assert found.plot("treat").axes[0].get_xlabel() == "treat"
    assert "Satterthwaite" in found._repr_html_() and repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_pilots_of_other_origins(sleepstudy, tmp_path):
    pilot = mg.lmm("Reaction ~ Days + (1|Subject)", sleepstudy).fit()
    options = {"params": {"Days": 1}, "nrep": 3, "seed": 1, "levels": {"Subject": 7}}
    expected = mg.power(pilot, "Days", **options).pvalues
    pilot.save(tmp_path / "whole.mg")
    pilot.save(tmp_path / "bare.mg", remove_data=True)
    arrays = mg.LMM(
        sleepstudy["Reaction"], sleepstudy.assign(Intercept=1.0)[["Intercept", "Days"]], sleepstudy["Subject"]
    )
    stand_in = mg.MixedLM.from_formula("Reaction ~ Days", sleepstudy, groups="Subject").fit()
    for other in (mg.load(tmp_path / "whole.mg"), arrays.fit(), stand_in.lmm):
        assert_allclose(mg.power(other, "Days", **options).pvalues, expected, rtol=1e-3)
    for other, message in ((mg.load(tmp_path / "bare.mg"), "power needs the rows"), (stand_in, "results.lmm")):
        with pytest.raises(ValueError, match=message):
            mg.power(other, "Days")


def test_the_clusters_of_a_sandwich_can_grow(sleepstudy):
    pilot = mg.lmm("Reaction ~ Days", sleepstudy).fit(cov_type="CR1", cov_kwds={"groups": "Subject"})
    (plan,) = mg.power(pilot, "Days", {"clusters": 25}, nrep=1, seed=1).plans
    assert np.bincount(plan._model.settings.clusters).tolist() == [10] * 25


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"test": "treet"}, "Did you mean 'treat'"),
        ({"test": "sigma"}, "no coefficient"),
        ({"params": {"treet": 1}}, "'treet' is no parameter"),
        ({"params": {"treat": []}}, "list of numbers"),
        ({"levels": {"clinic": [8, 8]}}, "numbers that differ"),
        ({"levels": [8]}, "must be a dict"),
        ({"rows": {"clinic": 1}}, "With rows per clinic = 1: "),
        ({"nrep": 0}, "nrep"),
        ({"alpha": 5}, "alpha"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"plan": "y ~ x"}, "a plan from assume"),
        ({"plan": cluster_trial(fixed={"treat": 0})}, "held fixed"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        mg.power(**{"plan": cluster_trial(), "test": "treat", "nrep": 2} | arguments)


def test_when_every_fit_fails():
    plan = mg.assume("y ~ t", {"t": [0, 1, 2, 3]}, [-40, 0], "poisson")
    with pytest.raises(ValueError, match="Every simulated study failed. The response 'y' is constant"):
        mg.power(plan, "t", nrep=3)


def test_a_design_that_determines_no_variance_or_has_blank_cells_warns():
    design = pd.DataFrame({"c": np.repeat(range(4), 2), "treat": np.repeat([0.0, 0, 1, 1], 2)})
    plan = mg.assume("y ~ treat + (1|c)", design, [0, 0.6, 0.5, 1])
    with pytest.warns(mg.IdentifiabilityWarning, match=r"With c = 2, .* flat in 'sd") as caught:
        mg.power(plan, "treat", {"c": [2, 10]}, nrep=5, rows={"c": 30}, seed=1)
    assert len(caught) == 1
    with pytest.warns(mg.DataWarning, match="2 for missing values in treat"):
        mg.assume("y ~ treat + (1|c)", design.assign(treat=design["treat"].where(design["c"] > 0)), [0, 0.6, 0.5, 1])
