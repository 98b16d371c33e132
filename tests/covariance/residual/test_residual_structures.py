"""Residual structures, where they have a closed form and where they are refused."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

D = panel()


def test_positive_cs_is_a_random_intercept():
    related, random = mg.lmm("y ~ x", D, residual="cs(1|g)").fit(), mg.lmm("y ~ x + (1|g)", D).fit()
    assert related.llf == pytest.approx(random.llf, abs=1e-8)
    assert related.params["rho"] == pytest.approx(random.icc()["adjusted"], rel=1e-5)
    assert_allclose(related.df_fe, random.df_fe, rtol=1e-4)


def test_us_on_complete_data_gives_the_sample_covariance(orthodont):
    result = mg.lmm("distance ~ C(age)", orthodont, residual="us(age|Subject)").fit()
    wide = orthodont.pivot(index="Subject", columns="age", values="distance")
    assert_allclose(result.marginal_cov("M01"), wide.cov(), rtol=1e-6)
    assert_allclose(
        result.resid_normalized.to_numpy().reshape(-1, 4).T @ result.resid_normalized.to_numpy().reshape(-1, 4),
        26 * np.eye(4),
        atol=1e-4,
    )
    assert_allclose(result.df_fe, 26, rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "residual", "change", "message"),
    [
        ("y ~ x", "ar1(t|site)", {}, "site 0 has t = .* more than once"),
        ("y ~ x", "ar1(z|g)", {}, "whole times, but 'z' has"),
        ("y ~ x", "us(t|g)", {"t": D["t"].mask((D["t"] == 4) & (D["g"] < 9), 9)}, "4 and 9 never occur together"),
        ("y ~ x + (1|g)", "cs(1|g)", {}, r"duplicates the random term \(1\|g\)"),
        ("y ~ x + (t|g)", "us(t|g)", {}, "duplicates the random term"),
        ("y ~ x", "ma1(t|g)", {}, "must be one of"),
        ("y ~ x", "UN(t|g)", {}, "Did you mean 'us'"),
        ("y ~ x + (1|g)", "toep(t|g)", {}, "duplicates the random term"),
        ("y ~ x + (1|g, by=arm)", "cs(1|g)", {}, "duplicates the random term"),
        ("y ~ x", "csh(t|site)", {}, r"more than once, in the rows labelled 0, \d+"),
        ("y ~ x", "gau(t, h)", {}, r"t = 0, h = \d more than once, in the rows labelled 0, .*nugget=True"),
        ("y ~ x", "ar1(t|g, by=f)", {}, "is in more than one 'f'"),
        ("y ~ x", "us(t|g, by=arm)", {"t": D["t"].mask((D["t"] == 4) & (D["g"] % 2 == 0), 9)}, "in the arm 'drug'"),
        ("y ~ x", "arma(t|g)", {}, "needs an order"),
        ("y ~ x", "arma(t|g, p=1.5)", {}, "p must be a whole number, not '1.5'"),
        ("y ~ x", "ar1(t|g, nugget=True)", {}, "no keyword 'nugget'"),
        ("y ~ x", "exp(t|g, nugget=0.2)", {}, "nugget must be True or False"),
        ("y ~ x", "us(t)", {}, "needs a grouping factor"),
        ("y ~ x", "ar1(t, x|g)", {}, "needs one time"),
        ("y ~ x", "ar1(t|g) + cs(1|g)", {}, "2 correlations"),
        ("y ~ x", "power(t)", {}, "'t' is zero in 2. of the rows"),
        ("y ~ x", "exp(log(y + 20))", {}, "reads the response"),
        ("y ~ x", "power(w|arm)", {}, "by=arm"),
        ("y ~ 1", "power(fitted)", {}, "'fitted' does not vary"),
        ("y ~ x", "us(t|g) + exp(t)", {}, "repeats the variances"),
    ],
)
def test_bad_residual_structures_are_refused_by_name(formula, residual, change, message):
    with pytest.raises(ValueError, match=message):
        mg.lmm(formula, D.assign(**change), residual=residual).fit()


def test_cs_reaches_the_most_negative_correlations():
    first, noise = np.random.RandomState(0).normal(size=(2, 30))
    pairs = np.column_stack([first, 0.3 * noise - first])
    result = mg.lmm("y ~ 1", {"y": pairs.ravel(), "g": np.arange(60) // 2}, residual="cs(1|g)").fit()
    between, within = 2 * pairs.mean(1).var(ddof=1), pairs.var(1, ddof=1).mean()
    assert result.params["rho"] == pytest.approx((between - within) / (between + within), rel=1e-5)


@pytest.mark.parametrize(("name", "step"), [("car1", 0.25), ("ar1", 2), ("ar1", 3)])
def test_rho_is_the_correlation_one_unit_of_time_apart(name, step):
    data = D.assign(t=step * D["t"])
    result, times = mg.lmm("y ~ x", data, residual=f"{name}(t|g)").fit(), data["t"][data["g"] == 3].to_numpy()
    sigma, rho = result.params[["sigma", "rho"]]
    assert_allclose(result.marginal_cov(3), sigma**2 * rho ** np.abs(times - times[:, None]))


def test_nested_groups_share_one_covariance_and_the_summary_points_to_by():
    nested, plain = (mg.lmm("y ~ x", D, residual=f"us(t|{groups})").fit() for groups in ("arm/g", "g"))
    assert nested.llf == pytest.approx(plain.llf) and "by=arm" in " ".join(str(nested.summary()).split())


@pytest.mark.parametrize("structure", ["cs", "ar1h", "toep", "ad", "exp"])
def test_parameters_by_arm_are_those_of_each_arm_alone(structure):
    joint = mg.lmm("y ~ arm", D, residual=f"{structure}(t|g, by=arm)").fit(reml=False)
    alone = [mg.lmm("y ~ 1", rows, residual=f"{structure}(t|g)").fit(reml=False) for _, rows in D.groupby("arm")]
    assert joint.llf == pytest.approx(sum(fit.llf for fit in alone), abs=1e-7)


def test_antedependence_takes_labels_in_their_natural_order():
    labelled = mg.lmm("y ~ x", D.assign(t=[f"Week {2 ** (t + 1)}" for t in D["t"]]), residual="ad(t|g)").fit()
    assert_allclose(labelled.params, mg.lmm("y ~ x", D, residual="ad(t|g)").fit().params, rtol=1e-6)
    assert labelled.params.index[-1] == "rho(Week 16,Week 32)"


def test_spherical_fit_is_the_highest_of_many_maxima():
    rng = np.random.RandomState(3)
    east, north = np.divmod(np.arange(120.0), 12)
    distances = np.hypot(east - east[:, None], north - north[:, None])
    y = np.linalg.cholesky(np.exp(-distances / 3)) @ rng.normal(size=120)
    result = mg.lmm("y ~ 1", {"y": y, "east": east, "north": north}, residual="spher(east, north)").fit()

    def profiled(limit):
        u, x = np.minimum(distances / limit, 1), np.ones((120, 1))
        v = 1 - 1.5 * u + 0.5 * u**3
        return dense.gaussian(y, x, dense.gls(y, x, v)[0], v * (y @ dense.projection(x, v) @ y) / 119, reml=True)

    values = np.array([profiled(limit) for limit in np.geomspace(1.5, 30, 150)])
    assert np.sum((values[1:-1] > values[:-2]) & (values[1:-1] > values[2:])) > 1
    assert values.max() - 1e-9 < result.llf < values.max() + 0.01


def test_a_nugget_of_zero_is_a_boundary():
    # Sums of neighbours are smoother than any exponential process, so they leave no room for a nugget.
    smooth = D.assign(y=D.groupby("g")["z"].transform(lambda z: z + z.shift(fill_value=0) + z.shift(-1, fill_value=0)))
    small, large = (mg.lmm("y ~ x", smooth, residual=f"exp(t|g{more})").fit() for more in ("", ", nugget=True"))
    assert large.params["nugget"] == 0 and large.llf == pytest.approx(small.llf, abs=1e-8)
    assert large.conf_int(cols=["nugget"], method="profile").iloc[0, 0] == 0


def test_power_of_the_mean_is_a_fixed_point_and_a_column_of_that_name_comes_first():
    model = mg.lmm("amount ~ x + (1|g)", D.assign(amount=D["amount"] + 2), residual="power(fitted)")
    result, by_ml = model.fit(), model.fit(reml=False)
    data = D.assign(amount=D["amount"] + 2, fitted=result.fittedvalues)
    assert_allclose(mg.lmm("amount ~ x + (1|g)", data, residual="power(fitted)").fit().params, result.params, rtol=1e-4)
    for fit in (result, by_ml):
        assert fit.model.loglike(fit.params) == pytest.approx(fit.llf)


@pytest.mark.parametrize(
    ("small", "large", "df", "is_mixture"),
    [
        ("ar1(t|g)", "toep(t|g)", 3, False),
        ("cs(1|g)", "toeph(t|g)", 7, False),
        ("ar1h(t|g)", "adh(t|g)", 3, False),
        ("adh(t|g)", "us(t|g)", 6, False),
        ("ar1(t|g)", "ar1(t|g, by=arm)", 2, False),
        ("ar1(t|g)", "arma(t|g, p=1, q=1)", 1, False),
        ("exp(t|g)", "exp(t|g, nugget=True)", 1, True),
        (None, "gau(t|g)", 1, True),
        ("exp(t)", "diag(t)", 3, False),
        ("exp(z)", "exp(z, by=arm)", 1, False),
    ],
)
def test_likelihood_ratio_knows_which_structures_are_nested(small, large, df, is_mixture):
    test = mg.lrtest(*(mg.lmm("y ~ x", D, residual=residual).fit() for residual in (small, large)))
    assert test.df == df and test.pvalue == pytest.approx(test.pvalue_chi2 / (1 + is_mixture))


@pytest.mark.parametrize(("small", "large"), [("cs(1|g)", "ad(t|g)"), ("exp(z)", "diag(f)"), ("gau(t|g)", "ad(t|g)")])
def test_other_structures_are_not_nested(small, large):
    with pytest.raises(ValueError, match="not nested"):
        mg.lrtest(*(mg.lmm("y ~ x", D, residual=residual).fit() for residual in (small, large)))


@pytest.mark.parametrize(
    ("residual", "held"),
    [("toep(t|g)", "rho(lag 2)"), ("arma(t|g, p=2)", "phi(1)"), ("power(w)", "sigma"), ("ad(t|g) + exp(z)", "exp(z)")],
)
def test_holding_a_parameter_at_its_estimate_changes_nothing(residual, held):
    model = mg.lmm("y ~ x", D, residual=residual)
    free = model.fit()
    assert_allclose(model.fit(fixed=free.params[[held]]).params, free.params, rtol=1e-4, atol=1e-6)
    assert free.update(". ~ .").llf == pytest.approx(free.llf)


def test_categories_that_are_merely_alphabetical_get_a_warning():
    visits = D["t"].map(dict(enumerate(["screening", "early", "middle", "late", "follow-up"]))).astype("category")
    with pytest.warns(mg.DataWarning, match="in the order 'early', 'follow-up'"):
        mg.lmm("y ~ x", D.assign(t=visits), residual="ar1(t|g)")
