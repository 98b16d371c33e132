"""Censored responses: their likelihood, what is refused, and what follows a fit."""

from functools import cache

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numeric import derivative
from numpy.testing import assert_allclose
from scipy import integrate, stats
from simulated import panel

import mixedglm as mg
from mixedglm.families import FAMILIES
from mixedglm.families.base import Response
from mixedglm.families.censored import Censored
from mixedglm.families.random_dispersion import RandomDispersion
from mixedglm.inference.resampling.resample import resample_groups

LAWS = {
    "gaussian": lambda eta, sigma: stats.norm(eta, sigma),
    "weibull": lambda eta, sigma: stats.weibull_min(1 / sigma, scale=np.exp(eta)),
    "lognormal": lambda eta, sigma: stats.lognorm(sigma, scale=np.exp(eta)),
}
FORMS = ["censored(amount, left=1, right=limit)", "Surv(time, event)", "interval(low, high)"]
every_family = pytest.mark.parametrize("family", LAWS)


@cache
def data():
    table = panel().eval("limit = 4 + t")
    y = table["amount"]
    return table.assign(
        time=np.minimum(y, table["limit"]),
        event=y < table["limit"],
        low=np.where(y < 1, -np.inf, np.floor(y)),
        high=np.where(y > 5, np.inf, np.floor(y) + 1),
    )


@cache
def fitted(form, family="weibull"):
    return mg.glmm(f"{form} ~ x + (1|g)", data(), family).fit()


def jet(family, low, high, m, d):
    censored = RandomDispersion(Censored(FAMILIES[family], np.array(low, float), np.array(high, float)))
    stages = censored.kernel(Response(np.ones(len(low))), {"mean": np.full(len(low), float(m)), "disp": d})
    return {name: values for stage in stages for name, values in stage.items()}


@every_family
@pytest.mark.parametrize("m, d", [(0.3, 0.2), (-3, -0.5), (5, -0.5), (25, -1), (-6, -1)])
def test_derivatives_of_every_kind_of_row(family, m, d):
    ends = [1, -np.inf, 2, 0.5, 1, 1.5], [1, 2, np.inf, 3, 1 + 1e-9, 1.51]
    here = jet(family, *ends, m, d)
    for name in filter(None, here):
        step = 1e-5 * np.array([name[-1] == "m", name[-1] == "d"])
        ahead, behind = (jet(family, *ends, *([m, d] + own))[name[:-1]] for own in (step, -step))
        noise = 1e-6 * (1 + np.abs(ahead))
        assert np.all(np.abs(here[name] - (ahead - behind) / 2e-5) < noise + 1e-6 * np.abs(here[name])), name


@pytest.mark.parametrize("z", [-1e4, -50, -7, 0.4, 7, 50, 1e4])
@pytest.mark.parametrize("width", [1e-12, 1e-5, 2e-3, 0.1, 3, np.inf])
def test_normal_intervals_far_in_the_tails(z, width):
    near, far = abs(z), abs(z) + width
    rest = integrate.quad(lambda t: np.exp(-near * t - t * t / 2), 0, min(far - near, 45 / near, 12), epsrel=1e-13)[0]
    low, high = sorted(np.sign(z) * np.array([near, far]))
    if low < high:
        expected = stats.norm.logpdf(near) + np.log(rest)
        assert jet("gaussian", [low], [high], 0, 0.0)[""][0] == pytest.approx(expected, rel=1e-11)


def test_curvature_and_weibull_probabilities_far_in_the_tails():
    found = jet("gaussian", [1e6], [np.inf], 0, 0.0)
    assert_allclose([found[name][0] for name in ("m", "mm", "mmm")], [1e6 + 1e-6, -1 + 1e-12, 2e-18], rtol=1e-10)
    found = jet("weibull", [-np.inf, 1, 1], [1, 2, np.inf], 900, 0.0)[""]
    assert_allclose(found, [-900, -900, 0], atol=1e-12)
    assert_allclose(jet("weibull", [1e9], [2e9], 0, 0.0)[""], -1e9, rtol=1e-14)


# From survival's survreg: llf, the coefficients, their errors, sigma, and the first and last decile at x = 1.
SURVREG = {
    "gaussian": [-203.535443, 3.13136974, 1.13858489, 0.321537437, 0.311146946, 3.06926665, 0.336531138, 8.20337811],
    "weibull": [-180.023681, 1.29058303, 0.378973401, 0.0936997585, 0.0867214027, 0.831070207, 0.818193179, 10.6195426],
    "lognormal": [
        -177.048792,
        0.918128144,
        0.30466245,
        0.0935235123,
        0.0905643647,
        0.890024577,
        1.08564926,
        10.6270537,
    ],
}


@every_family
def test_agrees_with_survreg(family):
    fit = mg.glmm("interval(low, high) ~ x", data(), family).fit()
    deciles = fit.predict_quantiles([0.1, 0.9], {"x": [1]}).iloc[0]
    assert_allclose([fit.llf, *fit.fe_params, *fit.bse_fe, fit.params["sigma"], *deciles], SURVREG[family], rtol=1e-5)


@every_family
def test_quadrature_is_the_integral(family):
    fit = mg.glmm("Surv(time, event) ~ x + (1|g)", data(), family).fit(nagq=40)
    (intercept, slope, sd, sigma), u, total = fit.params, np.linspace(-8, 8, 801)[:, None], 0.0
    for _, rows in data().groupby("g"):
        law = LAWS[family](intercept + slope * rows["x"].to_numpy() + sd * u, sigma)
        logs = np.where(rows["event"], law.logpdf(rows["time"]), law.logsf(rows["time"])).sum(1)
        total += np.log(np.exp(logs) @ stats.norm.pdf(u[:, 0]) * 0.02)
    assert fit.llf == pytest.approx(total, abs=1e-6)
    assert_allclose(fit.model.score(0.9 * fit.params), derivative(fit.model.loglike, 0.9 * fit.params), rtol=1e-5)


@every_family
@pytest.mark.parametrize("form", ["censored(amount, right=1e3)", "Surv(amount, t >= 0)", "interval(amount, amount)"])
def test_with_nothing_censored_it_is_the_plain_model(family, form):
    fit, plain = fitted(form, family), fitted("amount", family)
    assert fit.llf == pytest.approx(plain.llf, abs=1e-8)
    assert_allclose([fit.params, fit.bse], [plain.params, plain.bse], rtol=1e-4)


def test_the_three_forms_agree():
    forms = ["censored(amount, right=limit)", "interval(time, ifelse(event, time, np.inf))", "Surv(time, 1 * event)"]
    assert_allclose([fitted(form).llf for form in forms], fitted("Surv(time, event)").llf, rtol=1e-12)
    fit = fitted("interval(low, high)")
    assert fitted("interval(pmax(low, 0), high)").model.loglike(fit.params) == pytest.approx(fit.llf, rel=1e-12)


@pytest.mark.parametrize(
    "form, change, message",
    [
        ("interval(low, high)", {"low": 99.0, "high": 3.0}, "ends reversed in 1 of the rows, labelled 17"),
        ("interval(low, high)", {"low": 0.0, "high": np.inf}, "tell nothing, in 1 of the rows, labelled 17"),
        ("interval(low, high)", {"low": -1.0, "high": 3.0}, "not positive.* labelled 17"),
        ("Surv(time, binary)", {"binary": 2}, "status other than .* labelled 17"),
        ("Surv(time, event)", {"time": 0.0}, "not positive.* labelled 17"),
        ("Surv(time, event)", {"time": np.inf}, "infinite value.* labelled 17"),
        ("censored(amount, left=1, right=limit)", {"limit": 1}, "left limit .* labelled 17"),
        ("censored(amount, left=log(limit))", {"limit": -1}, "undefined.* labelled 17"),
        ("Surv(time, f)", {}, "'f' holds text"),
        ("Surv(time, t < 0)", {}, "right-censored in every row"),
        ("censored(amount, lower=1)", {}, "lower"),
    ],
)
def test_bad_rows_are_named(form, change, message):
    table = data().copy()
    for name, value in change.items():
        table.loc[17, name] = value
    with pytest.raises(ValueError, match=message):
        mg.glmm(f"{form} ~ x", table, "weibull")


def test_an_end_left_missing_is_warned_of():
    with pytest.warns(mg.DataWarning, match="lack 'high'.*inf"):
        mg.glmm("interval(low, high) ~ x", data().replace(np.inf, np.nan), "weibull")


def test_what_has_no_meaning_is_refused():
    formula, fit = "Surv(time, event) ~ x + (1|g)", fitted("Surv(time, event)")
    for call, message in [
        (lambda: mg.lmm(formula, data()), "needs glmm"),
        (lambda: mg.glmm(formula, data(), "gamma"), "'gaussian', 'weibull', 'lognormal'"),
        (lambda: mg.glmm(formula, data(), "weibull", zi="1"), "zi does not apply"),
        (lambda: mg.glmm(formula, data(), "gaussian").fit(approx="pql"), "PQL is not available"),
        (lambda: mg.glmm(formula, dd.from_pandas(data(), 2), "weibull"), "Dask DataFrame is not available"),
        (lambda: mg.fit_many(formula, data(), ["amount"], "weibull"), "right-hand side"),
        (lambda: mg.assume("censored(u, left=0) ~ x", data(), {}), "assume does not take"),
        (fit.simulate, "Simulation needs the limits"),
        (fit.bootstrap, "Simulation needs the limits"),
        (lambda: fit.refit(data()["amount"]), "refit needs the limits"),
        (fit.gof, "gof is not available"),
        (lambda: fitted("Surv(time, event)", "gaussian").resid_deviance, "no deviance"),
        (lambda: mg.lrtest(mg.glmm("time ~ 1 + (1|g)", data(), "weibull").fit(), fit), "different censoring"),
        (lambda: fit.predict_quantiles(1), "q must lie between"),
        (lambda: fit.predict_survival("soon"), "times must be"),
        (lambda: mg.glmm("amount ~ x", data(), "gamma").fit().predict_survival(1), "predict_survival needs"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_column_or_a_function_of_the_same_name_wins():
    table = data().assign(censored=~data()["event"], interval=data()["x"])
    fit = mg.glmm("Surv(time, 1 - censored) ~ interval + (1|g)", table, "weibull").fit()
    assert fit.llf == pytest.approx(fitted("Surv(time, event)").llf)
    own = mg.lmm("interval(amount) ~ x", table, eval_env={"interval": np.log})
    assert_allclose(own.endog, np.log(table["amount"]))


@every_family
def test_a_level_that_is_always_censored_has_no_finite_estimate(family):
    with pytest.warns(mg.SeparationWarning, match="'f'"):
        mg.glmm("Surv(time, event & (f != 'c')) ~ x + f + (1|g)", data(), family).fit()


def test_coarse_intervals_round_precise_values_are_too_much_for_laplace():
    rng = np.random.default_rng(1)
    g = np.arange(80) // 2
    low = np.floor(rng.normal(size=40)[g] + rng.normal(0, 0.03, 80))
    with pytest.warns(mg.InferenceWarning, match="Laplace approximation is poor"):
        mg.glmm("interval(low, low + 1) ~ 1 + (1|g)", {"low": low, "g": g}, "gaussian").fit(fixed={"sigma": 0.05})


@every_family
def test_survival_curves_and_quantiles(family):
    fit, new, times = fitted("Surv(time, event)", family), pd.DataFrame({"x": [1.0, np.nan], "g": 3}), [0, 0.5, 2, 30]
    intercept, slope, sd, sigma = fit.params
    given = LAWS[family](fit.predict(new, which="linear")[0], sigma)
    assert_allclose(fit.predict_survival(times, new), [given.sf(times), [np.nan] * 4], rtol=1e-9)
    assert_allclose(fit.predict_quantiles([0.01, 0.5], new).iloc[0], given.ppf([0.01, 0.5]), rtol=1e-9)

    def population(time):
        u = np.linspace(-9, 9, 1801)
        return LAWS[family](intercept + slope + sd * u, sigma).sf(time) @ stats.norm.pdf(u) * 0.01

    assert_allclose(fit.predict_survival(times, new, "marginal").iloc[0], list(map(population, times)), atol=1e-9)
    assert_allclose(list(map(population, fit.predict_quantiles([0.1, 0.9], new, "marginal").iloc[0])), [0.9, 0.1])


@every_family
def test_simulations_are_censored_and_their_residuals_uniform(family):
    fit = fitted(FORMS[0], family)
    draws = fit.simulate(3, seed=1)
    assert draws.min().min() == 1 and draws.sub(data()["limit"], axis=0).max().max() == 0
    again, afresh = fit.refit(draws[0]), mg.glmm(fit.model.formula, data().assign(amount=draws[0]), family).fit()
    assert again.llf == pytest.approx(afresh.llf, abs=1e-7)
    assert f"Censored rows: {np.sum(draws[0] == 1)} left" in str(again.summary())
    assert stats.kstest(again.quantile_residuals(seed=1), "uniform").pvalue > 0.01
    assert again.residual_tests()["pvalue"].min() > 0.001
    assert 0.4 < fit.bootstrap(12, seed=1).bse["x"] / fit.bse["x"] < 2


@pytest.mark.parametrize("form, family", list(zip(FORMS, LAWS)))
@pytest.mark.usefixtures("close_figures")
def test_the_bounds_follow_the_rows(form, family, tmp_path):
    fit = fitted(form, family)
    without = fit.update(data=data().query("g != 1"))
    assert_allclose(fit.get_influence(by="g", only=[1]).d_params.loc[1], fit.params - without.params, atol=1e-4)
    drawn = np.random.default_rng(0).integers(12, size=20)
    resample = pd.concat([data().query(f"g == {level}").assign(g=at) for at, level in enumerate(drawn)])
    design = resample_groups(fit._fit.design, fit._fit.design.codes["g"], drawn)[0]
    assert fit._fit.refit(design).llf == pytest.approx(fit.update(data=resample).llf, abs=1e-6)
    assert fit.bootstrap(4, "group", seed=1).failed == 0
    assert fit.drop1().loc["x", "statistic"] == pytest.approx(2 * (fit.llf - fit.update(". ~ . - x").llf), abs=1e-5)
    assert np.isfinite(fit.profile("sigma").conf_int()).all() and np.isfinite(fit.r2()).all()
    assert fit.get_margeff().margeff[0] > 0 and fit.emmeans(scale="response").table["estimate"][0] > 0
    assert fit.plot_diagnostics() and fit.plot_effect("x") and np.isfinite(fit.get_influence().cooks_distance).all()
    fit.save(tmp_path / "fit.mg")
    loaded = mg.load(tmp_path / "fit.mg")
    assert loaded.model.loglike(fit.params) == pytest.approx(fit.llf) and str(loaded.summary()) == str(fit.summary())
    loaded.save(tmp_path / "fit.mg", remove_data=True)
    assert_allclose(mg.load(tmp_path / "fit.mg").predict_survival(2, data()), fit.predict_survival(2))


def test_weibull_icc_uses_the_variance_of_its_errors():
    fit = mg.glmm("amount ~ x + (1|g)", panel(), "weibull").fit()
    between, within = fit.params["sd(Intercept|g)"] ** 2, (fit.params["sigma"] * np.pi) ** 2 / 6
    assert fit.icc()["adjusted"] == pytest.approx(between / (between + within))


def test_surv_takes_rs_name_for_the_status_but_no_start_time():
    named, plain = (mg.glmm(f"Surv(amount, {own}binary) ~ x", panel(), "weibull").fit() for own in ("event=", ""))
    assert named.llf == plain.llf
    with pytest.raises(ValueError, match="no start time"):
        mg.glmm("Surv(w, amount, binary) ~ x", panel(), "weibull")
