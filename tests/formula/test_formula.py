"""Formulas: formulaic's columns, R's spellings and bar terms."""

import formulaic
import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

D = panel()


@pytest.mark.parametrize(
    "right",
    [
        "x*f",
        "0 + f + arm",
        "f:arm",
        "x:f + arm - 1",
        "(x + f + arm)**2",
        "arm/f",
        "C(t)*arm",
        "C(f, contr.sum) + C(t, contr.poly)",
        "C(f, contr.treatment('b'))",
        "poly(x, 3):arm + scale(z)",
        "bs(x, df=5) + np.exp(z)",
    ],
)
def test_columns_and_names_are_formulaics(right):
    model = mg.lmm(f"y ~ {right}", D)
    expected = formulaic.model_matrix(right, D.astype({"f": object, "arm": object}))
    assert model.exog_names == list(expected.columns)
    assert_allclose(model.exog, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("spelling", "expected"),
    [
        ("I(t^2)", D["t"] ** 2),
        ("sqrt(n)", np.sqrt(D["n"])),
        ("log(air.temp)", np.log(D["w"])),
        ("ifelse(x > 0, x, 0)", D["x"].clip(0)),
        ("pmax(x, z)", D[["x", "z"]].max(axis=1)),
        ("pmin(x, z)", D[["x", "z"]].min(axis=1)),
        ("ceiling(x)", -(-D["x"] // 1)),
        ("floor(x)", D["x"] // 1),
        ("log(w, 10)", np.log10(D["w"])),
        ("I(x - mean(x))", D["x"] - D["x"].mean()),
    ],
)
def test_r_spellings(spelling, expected):
    assert_allclose(mg.lmm(f"y ~ {spelling}", D.assign(**{"air.temp": D["w"]})).exog[:, 1], expected)


def test_natural_splines_are_rs():
    # splines::ns(1:9, 3)[c(2, 6), ]
    model = mg.lmm("y ~ 0 + ns(x, 3)", {"x": np.arange(1.0, 10), "y": np.cos(np.arange(9))})
    assert_allclose(
        model.exog[[1, 5]], [[-0.0824617, 0.2737523, -0.1825016], [0.5296574, 0.3670825, -0.133068]], atol=1e-6
    )


def test_a_natural_spline_goes_on_along_its_tangents():
    result = mg.lmm("y ~ ns(x, 3)", {"x": np.arange(1.0, 10), "y": np.cos(np.arange(9))}).fit()
    for end, outward in ((1, -1), (9, 1)):
        inside, edge, beyond = result.predict({"x": end + outward * np.array([-1e-4, 0, 2])})
        assert (beyond - edge) / 2 == pytest.approx((edge - inside) / 1e-4, rel=1e-6)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("(1|site/g)", "(1|site) + (1|site:g)"),
        ("(1|site:g)", "(1|g)"),
        ("(x||g)", "(1|g) + (0 + x|g)"),
        ("diag(x|g)", "(x||g)"),
        ("(1 + x | g)", "(x|g)"),
        ("(x - 1|g)", "(0 + x|g)"),
        ("(arm|h)", "(0 + arm|h)"),
    ],
)
def test_equivalent_random_terms(first, second):
    assert mg.lmm(f"y ~ x + {first}", D).fit().llf == pytest.approx(mg.lmm(f"y ~ x + {second}", D).fit().llf, abs=1e-7)


def test_parameter_names():
    names = mg.lmm("y ~ x:arm + (x|g) + (1|site:h)", D).param_names
    assert names[3:] == ["sd(Intercept|g)", "sd(x|g)", "cor(Intercept,x|g)", "sd(Intercept|site:h)", "sigma"]
    assert mg.lmm("cbind(y, y2) ~ 1 + (1|g)", D).param_names == [
        *["y:Intercept", "y2:Intercept", "sd(y:Intercept|g)", "sd(y2:Intercept|g)"],
        *["cor(y:Intercept,y2:Intercept|g)", "sigma(y)", "sigma(y2)", "rho(y,y2)"],
    ]


def test_a_formula_may_call_the_callers_function():
    def twice(values):
        return 2 * values

    assert_allclose(mg.lmm("y ~ twice(x)", D).exog[:, 1], 2 * D["x"])


def test_a_transform_of_other_rows_cannot_predict():
    result = mg.lmm("y ~ I(x.rank())", D).fit()
    with pytest.raises(ValueError, match="depends on other rows"):
        result.predict(D.head())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ xx + (1|g)", "no column 'xx'"),
        ("y ~ x + (1|gg)", "no column 'gg'"),
        ("y ~ x + (1|g", "unbalanced"),
        ("y ~ x + 1|g", "outside brackets"),
        ("y ~ x + (1|g|h)", "one bar"),
        ("y ~ x*(1|g)", "only be added"),
        ("y ~ x + (1|one)", "'one' has only one level"),
        ("y ~ huge", "'huge' is infinite"),
        ("y ~ log(x)", r"'log\(x\)' is undefined"),
        ("y ~ nothing(x)", "'nothing'"),
        ("f ~ x", "'f' holds text"),
        ("x + z", "needs a response"),
        ("y ~ x + ar1(t|g)", "no intercept"),
    ],
)
def test_mistakes_are_named(formula, message):
    with pytest.raises(ValueError, match=message):
        mg.lmm(formula, D.assign(one=1, huge=D["x"].mask(D.index == 3, np.inf)))


def test_a_lone_random_intercept_needs_no_brackets():
    assert mg.lmm("y ~ 1|site/g", D).param_names == mg.lmm("y ~ (1|site/g)", D).param_names


@pytest.mark.parametrize(
    ("response", "expected"), [("k/n", D["k"] / D["n"]), ("y - y2", D["y"] - D["y2"]), ("x > 0", D["x"] > 0)]
)
def test_the_response_may_be_a_calculation(response, expected):
    assert_allclose(mg.lmm(f"{response} ~ z", D).endog, expected)


def test_a_proportion_with_its_trials_is_the_counts():
    share = mg.glmm("k/n ~ x", D, "binomial", weights="n").fit()
    assert share.llf == pytest.approx(mg.glmm("cbind(k, n - k) ~ x", D, "binomial").fit().llf)


@pytest.mark.parametrize(("short", "full"), [("~.", "x + (1|g)"), ("~ . - x + z", "z + (1|g)")])
def test_a_dot_in_zi_is_the_formulas_side_without_its_offset(short, full):
    found, expected = (mg.glmm("inflated ~ x + offset(w) + (1|g)", D, "poisson", zi=zi) for zi in (short, full))
    point = np.full(len(expected.param_names), 0.3)
    assert found.param_names == expected.param_names and found.loglike(point) == expected.loglike(point)
