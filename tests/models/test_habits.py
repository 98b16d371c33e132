"""`update`, `vif`, `re_pca`, `aicc`, `getME`, and how results show themselves."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import panel
from statsmodels.stats.outliers_influence import variance_inflation_factor
from zoo import RELATED, WITH_MEAN, data_of, fitted

import mixedglm as mg

D = panel().assign(**{"odd name": lambda d: d["z"] ** 2})
OATS = mg.datasets.load("oats").drop(index=[1, 4, 10, 29])


def same_fit(found, expected):
    assert list(found.params.index) == list(expected.params.index)
    assert_allclose([found.llf, *found.params, *found.bse], [expected.llf, *expected.params, *expected.bse], rtol=1e-4)


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ x + (1|g)", ". ~ . + z", "y ~ x + z + (1|g)"),
        ("y ~ x*f + (1|g)", "~ . - f:x", "y ~ x + f + (1|g)"),
        ("y ~ x + (1|g) + (1|h)", ". - (1|h) + (0 + x|g)", "y ~ x + (1|g) + (0 + x|g)"),
        ("y ~ x + (1|site/g)", ". ~ . - (1|g:site) + (1|site)", "y ~ x + (1|site)"),
        ("amount ~ x + z + (x||g)", "log(.) ~ .^2", "log(amount) ~ x*z + (x||g)"),
        ("y ~ 0 + f + offset(2*z) + (1|g)", ". ~ . + x", "y ~ 0 + f + x + offset(2*z) + (1|g)"),
        ("y ~ 0 + x + offset(z)", ". ~ . + 1 - offset(z)", "y ~ x"),
        ("y ~ (1|g)", "y2 ~ . + x - 1", "y2 ~ 0 + x + (1|g)"),
        (
            "y ~ `odd name` + {x + 1} + I(t^2) + C(f, Sum)",
            ". ~ . + w",
            "y ~ `odd name` + {x+1} + I(t^2) + C(f, Sum) + w",
        ),
        ("y ~ x + (1|g)", ". ~ z", "y ~ z"),
    ],
)
def test_update_reads_dots_as_r_does(old, change, new):
    same_fit(mg.lmm(old, D).fit().update(change), mg.lmm(new, D).fit())


def test_update_keeps_every_other_argument():
    def twice(values):
        return 2 * values

    model = {"weights": D["w"].to_numpy(), "offset": "z", "residual": "ar1(t|g) + diag(arm)", "subset": D["t"] < 4}
    options = {"reml": False, "cov_type": "CR1", "cov_kwds": {"groups": "site"}, "fixed": {"rho": 0.2}}
    result = mg.lmm("y ~ twice(x)", D, **model).fit(**options)
    del twice
    expected = mg.lmm("y ~ twice(x) + f", D, eval_env={"twice": lambda x: 2 * x}, **model)
    same_fit(result.update(". ~ . + f"), expected.fit(**options))
    same_fit(result.update(". ~ . + f", reml=True, cov_type="nonrobust", fixed=None), expected.fit())
    assert result.model.loglike(result.params) == pytest.approx(result.llf)


def test_update_changes_data_family_and_options():
    result = mg.glmm("over ~ x + (1|g)", D, "poisson", "sqrt", zi="z").fit(nagq=3, fe_prior=4)
    other = panel(1)
    expected = mg.glmm("over ~ x + f + (1|g)", other, "nbinom2").fit(nagq=3, fe_prior=4)
    same_fit(result.update(". ~ . + f", other, family="nbinom2", zi=None), expected)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.update(". ~ . - z"), "no term 'z'"),
        (lambda fit: fit.update(". ~ . - (x|g)"), r"no term \(x\|g\)"),
        (lambda fit: fit.update(famly="poisson"), "'famly' is no argument"),
        (lambda fit: pickle.loads(pickle.dumps(fit)).update(". ~ . + z"), "needs data="),
        (lambda fit: pickle.loads(pickle.dumps(fit)).update(data=D), "needs subset="),
        (lambda fit: fit.model.fit_constrained("x = Intercept").update(". ~ . + z"), "linear constraints"),
    ],
)
def test_update_refusals(ask, message):
    with pytest.raises(ValueError, match=message):
        ask(mg.lmm("y ~ x + (1|g)", D, subset=D["t"] > 0).fit())


@pytest.mark.parametrize("name", WITH_MEAN)
def test_on_every_model(name):
    result = fitted(name)
    if name == "mixedlm":
        with pytest.raises(ValueError, match="only the options of fit"):
            result.update(". ~ .")
    again = result.update() if name == "mixedlm" else result.update(". ~ .")
    assert_allclose([*again.params, *again.bse], [*result.params, *result.bse], rtol=1e-4)

    offsets = {"slope-ml": "z", "glm": "log_expo", "poisson-gamma": "log_expo"}
    offset = data_of(name).assign(log_expo=np.log(panel()["expo"]), none=0.0)[offsets.get(name, "none")]
    linear = result.getME("X") @ result.getME("beta") + result.getME("Z") @ result.getME("b")
    assert_allclose(linear, np.ravel(result.predict(which="linear").sub(offset, axis=0)), atol=1e-10)
    if "poisson-gamma" in name or (name in ("multivariate", "diag", "ar1", *RELATED)):
        with pytest.raises(ValueError, match="Lambda"):
            result.getME("Lambda")
    else:
        assert_allclose(result.getME("Lambda") @ result.getME("u"), result.getME("b"), atol=1e-8)
    if len(result.ranef()):
        assert_allclose(result.re_pca().groupby("factor")["proportion"].sum(), 1)
    if "held" not in name:
        assert (result.vif()["vif"] > 1 - 1e-9).all()
    assert "<table" in result._repr_html_() and result.model.formula in repr(result.model)


def test_against_lme4_and_car():
    """lme4 1.1-31 and car 3.1-1."""
    result = mg.lmm("yield ~ nitro*Variety + (nitro|Block) + (1|Block:Variety)", OATS).fit()
    assert_allclose(result.vif(), [[2.69743, 1, 1.64239], [2.17841, 2, 1.21488], [4.56857, 2, 1.46199]], rtol=1e-4)
    assert_allclose(result.getME("theta"), [0.878259, 1.01204, 0.726986, 0], atol=1e-4)
    assert result.getME("theta").index[[0, 2]].tolist() == ["Block:Variety.Intercept", "Block.nitro.Intercept"]
    assert_allclose(result.re_pca()["sd"], [1.24608, 0, 0.878259], atol=1e-4)
    sleep = mg.lmm("Reaction ~ Days + (Days|Subject)", mg.datasets.load("sleepstudy")).fit()
    assert_allclose(sleep.getME("u")[:4], [2.33629, 39.6845, -41.78877, -34.58413], rtol=1e-4)
    assert_allclose(sleep.getME("b")[:4], [2.25857, 9.19897, -40.39858, -8.6197], rtol=1e-4)
    z, root = sleep.getME("Z").toarray()[:10], sleep.getME("Lambda").toarray()
    assert_allclose(sleep.getME("sigma") ** 2 * (z @ root @ root.T @ z.T + np.eye(10)), sleep.marginal_cov(308))


def test_vif_of_a_regression_is_the_usual_one():
    data = D.assign(when=1e9 + D["t"] + D["x"])
    columns = np.column_stack([np.ones(len(D)), D["x"], D["t"] + D["x"], D["z"]])
    expected = [variance_inflation_factor(columns, at) for at in (1, 2, 3)]
    assert_allclose(mg.lmm("y ~ x + when + z", data).fit().vif()["vif"], expected, rtol=1e-5)
    with pytest.warns(mg.InferenceWarning, match="no intercept"):
        mg.lmm("y ~ 0 + x + z", D).fit().vif()
    with pytest.raises(ValueError, match="constrained"):
        fitted("held").vif()


def test_aicc_counts_free_parameters():
    result = mg.lmm("y ~ x + z + (1|g)", D).fit(reml=False, fixed={"z": 0})
    assert result.aicc == pytest.approx(-2 * result.llf + 2 * 4 * len(D) / (len(D) - 5))
    assert mg.lmm("y ~ x + z", D[:5]).fit().aicc == np.inf


def test_what_we_return_shows_itself_without_markup_from_labels():
    data = D.rename(columns={"x": "<b>$x$"})
    small, result = (mg.lmm(f"y ~ {right} + (1|g)", data).fit() for right in ("1", "`<b>$x$`"))
    shown = [result, result.model, result.profile("<b>$x$"), result.bootstrap(3, seed=0), result.get_prediction()]
    shown += [result.eic(2, seed=0), mg.lrtest(small, result), small.model.moment_estimates(), mg.pool([result] * 2)]
    for item in [*shown, fitted("binary").importance_sampling(100, seed=0)]:
        page = item._repr_html_()
        assert " at 0x" not in repr(item) and "array(" not in repr(item) and "<b>" not in page and "$x$" not in page
        assert page.count("<") > 3


def test_a_model_table_with_two_digits_shows_small_errors_plainly():
    result = mg.lmm("y ~ x", pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 0.12, 1, 1]})).fit()
    assert "(0.06)" in str(mg.model_table(result, digits=2))


def test_a_fit_keeps_its_table_when_its_model_is_fitted_again(sleepstudy):
    model = mg.lmm("Reaction ~ Days + (1|Subject)", sleepstudy, subset=(sleepstudy["Days"] > 1).to_numpy())
    first, _ = model.fit(), model.fit(reml=False)
    expected = mg.lmm("Reaction ~ (1|Subject)", sleepstudy.query("Days > 1")).fit()
    assert first.update(". ~ . - Days").llf == pytest.approx(expected.llf)
    assert first.update(reml=False).update(". ~ . - Days", reml=True).llf == pytest.approx(expected.llf)
