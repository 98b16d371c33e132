"""The generalized model's arguments."""

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from simulated import panel

import mixedglm as mg

D = panel(groups=12)


@pytest.mark.parametrize(
    ("formula", "options", "fit", "message"),
    [
        ("y ~ x", {"family": "poisson"}, {}, r"'y' has a negative value in \d+ of the rows"),
        ("amount ~ x", {"family": "poisson"}, {}, "'amount' has a fraction"),
        ("count ~ x", {"family": "truncated_poisson"}, {}, r"'count' has a zero in \d+ .* the poisson family"),
        ("binary ~ x", {"family": "beta", "zi": "1"}, {}, "1 or more.*binomial"),
        ("amount0 ~ x", {"family": "gamma"}, {}, "a zero.*tweedie"),
        ("count ~ x", {"family": "poison"}, {}, "Did you mean 'poisson'"),
        ("count ~ x", {"family": "poisson", "link": "logit"}, {}, "does not suit"),
        ("count ~ x", {"family": "poisson", "disp": "x"}, {}, "no dispersion"),
        ("binary ~ x", {"family": "betabinomial"}, {}, "one trial"),
        ("count ~ x + (1|g) + (1|h)", {"family": "poisson"}, {"approx": "agq"}, "needs one grouping factor"),
        ("count ~ x + (1|g)", {"family": "poisson"}, {"approx": "pql", "nagq": 5}, "nagq applies"),
        ("count ~ x + (1|g)", {"family": "poisson"}, {"cov_type": "HC0"}, "Use CR0"),
        ("count ~ x + (1|g)", {"family": "poisson"}, {"method": "scoring"}, "method must be"),
    ],
)
def test_refusals(formula, options, fit, message):
    with pytest.raises(ValueError, match=message):
        mg.glmm(formula, D, **options).fit(**fit)


def test_a_family_object_says_that_its_parameter_is_estimated():
    for family, name in ((sm.families.NegativeBinomial(alpha=1.0), "alpha"), (sm.families.Tweedie(), "var_power")):
        with pytest.warns(mg.InferenceWarning, match=name):
            mg.glmm("over ~ x", D, family)


@pytest.mark.parametrize(("power", "name"), [(1, "identity"), (0.5, "sqrt"), (-1, "inverse")])
def test_a_power_link_is_known_by_its_power(power, name):
    assert mg.glmm("amount ~ x", D, "gamma", link=sm.families.links.Power(power)).link == name


def test_use_t_takes_the_residual_degrees_of_freedom_as_in_statsmodels():
    fits = mg.glmm("count ~ x + z", D, "poisson").fit(), smf.glm("count ~ x + z", D, family=sm.families.Poisson()).fit()
    ours, theirs = (fit.t_test("z = 0", use_t=True) for fit in fits)
    assert ours.df_denom == theirs.df_denom and ours.pvalue == pytest.approx(theirs.pvalue, rel=1e-4)
