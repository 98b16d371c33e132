"""The scikit-learn estimators."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from simulated import panel
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import mixedglm as mg
from mixedglm.sklearn import MixedClassifier, MixedRegressor

DATA = panel()
X, RIGHT = DATA[["x", "z", "f", "g"]], "x + f + (1|g)"
# All the columns together fit these checks' y exactly, so there are no estimates to compare. They run on one column.
EXACT_FITS = {"check_regressors_no_decision_function", "check_sample_weight_equivalence_on_dense_data"}


@parametrize_with_checks([MixedRegressor(), MixedClassifier()])
@pytest.mark.filterwarnings("ignore::mixedglm.MixedGLMWarning")
def test_estimator_checks(estimator, check):
    check(clone(estimator).set_params(formula="x2") if check.func.__name__ in EXACT_FITS else estimator)


@pytest.mark.parametrize("estimator", [MixedRegressor(), MixedClassifier()], ids=str)
def test_column_names_are_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_orthodont_matches_lme4(orthodont):
    y = orthodont.pop("distance")
    model = MixedRegressor("age + (age|Subject)").fit(orthodont, y)
    new = orthodont.head(2).assign(age=10, Subject=["M01", "nobody"])
    assert_allclose(model.predict(new), [26.57139, 23.36296], atol=1e-4)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        ("count", {"family": "poisson"}),
        ("inflated", {"family": "nbinom2", "zi": "z"}),
        ("amount", {"family": "gaussian", "link": "log"}),
        ("y", {"family": "gaussian", "disp": "z"}),
    ],
)
def test_options_reach_the_model(y, options):
    expected = mg.glmm(f"{y} ~ {RIGHT}", DATA, **options).fit()
    assert_allclose(MixedRegressor(RIGHT, **options).fit(X, DATA[y]).predict(X), expected.fittedvalues)


def test_fit_options_and_own_functions():
    model = MixedRegressor("~ twice(x) + (1|g)", fit_options={"reml": False}, eval_env={"twice": np.negative})
    model = pickle.loads(pickle.dumps(clone(model).fit(X, DATA["y"])))
    expected = mg.lmm("y ~ x + (1|g)", DATA).fit(reml=False)
    assert model.results_.llf == pytest.approx(expected.llf)
    assert_allclose(model.predict(X), expected.fittedvalues, atol=1e-6)


def test_an_unseen_group_gets_the_population_and_keeps_its_other_effects():
    labels = np.where(DATA["binary"], "yes", "no")
    model = MixedClassifier("x + (1|g) + (1|h)").fit(DATA[["x", "g", "h"]], labels)
    effects = model.results_.ranef().query("factor == 'g'")["value"].to_numpy()
    intercept, slope = model.results_.fe_params
    new = pd.DataFrame({"x": [3.0, -3.0], "g": [99, 2], "h": 99})
    assert_allclose(model.predict_proba(new)[:, 1], expit([intercept + 3 * slope, intercept - 3 * slope + effects[2]]))
    assert model.predict(new).tolist() == ["yes", "no"]


@pytest.mark.parametrize(("kind", "y"), [(MixedRegressor, "y"), (MixedClassifier, "binary")])
def test_a_weight_repeats_its_row(kind, y):
    weights = np.arange(len(X)) % 4
    rows = np.repeat(np.arange(len(X)), weights)
    weighted, repeated = kind(RIGHT).fit(X, DATA[y], weights), kind(RIGHT).fit(X.iloc[rows], DATA[y].iloc[rows])
    ours, expected = weighted.results_, repeated.results_
    assert ours.llf == pytest.approx(expected.llf, abs=1e-6)
    assert (np.abs(ours.params - expected.params) < 1e-3 * expected.bse).all()


@pytest.mark.parametrize(
    ("convert", "formula"),
    [
        (pl.from_pandas, RIGHT),
        (pa.Table.from_pandas, RIGHT),
        (lambda table: table.set_axis([7] * len(table)), RIGHT),
        (lambda table: table.drop(columns="z"), ". + (1|g)"),
        (lambda table: table.rename(columns={"x": "y"}), "y + f + (1|g)"),
        (lambda table: table.set_axis(range(4), axis=1), "x0 + x2 + (1|x3)"),
        (pd.DataFrame.to_numpy, "x0 + x2 + (1|x3)"),
        (lambda table: table.to_numpy().tolist(), "x0 + x2 + (1|x3)"),
    ],
)
def test_any_table_with_y_by_position(convert, formula):
    table, y = convert(X), DATA["y"].set_axis(DATA.index[::-1])
    expected = mg.lmm(f"y ~ {RIGHT}", DATA).fit().fittedvalues
    assert_allclose(MixedRegressor(formula).fit(table, y).predict(table), expected, atol=1e-6)
    assert list(X.columns) == ["x", "z", "f", "g"]


def test_cross_validation_by_group_predicts_the_population():
    predicted = cross_val_predict(MixedRegressor(RIGHT), X, DATA["y"], groups=X["g"], cv=GroupKFold(3))
    for train, test in GroupKFold(3).split(X, groups=X["g"]):
        assert_allclose(predicted[test], mg.lmm(f"y ~ {RIGHT}", DATA.iloc[train]).fit().predict(X.iloc[test], re=False))


def test_grid_search_over_a_pipeline_finds_the_groups():
    scale = make_column_transformer((StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False)
    pipeline = make_pipeline(scale.set_output(transform="pandas"), MixedRegressor())
    folds = KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(pipeline, {"mixedregressor__formula": ["x + f", RIGHT]}, cv=folds).fit(X, DATA["y"])
    assert search.best_params_ == {"mixedregressor__formula": RIGHT}
    assert_allclose(search.predict(X), mg.lmm(f"y ~ {RIGHT}", DATA).fit().fittedvalues, atol=1e-6)
    assert cross_val_score(MixedClassifier("x + (1|g)"), X, DATA["binary"], cv=folds, scoring="roc_auc").mean() > 0.55


def test_bad_input_is_named():
    y, gap = DATA["y"], X.index != 3
    model = MixedRegressor(RIGHT).fit(X, y)
    for call, words in [
        (lambda: MixedRegressor("y ~ x").fit(X, y), "right-hand side only"),
        (lambda: MixedRegressor("y + x").fit(X, y), "no column 'y'"),
        (lambda: MixedRegressor(RIGHT).fit(X.assign(x=X["x"].where(gap)), y), "'x'"),
        (lambda: MixedRegressor(RIGHT).fit(X, y[1:]), "y has shape"),
        (lambda: MixedClassifier(RIGHT).fit(X, X["f"]), "3 classes"),
        (lambda: model.predict(X.assign(x=X["x"].where(gap))), "NaN in 'x'"),
        (lambda: model.predict(X.assign(g=X["g"].where(gap))), "NaN in 'g'"),
        (lambda: model.predict(X.assign(f="new")), "'new'"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.mark.parametrize(
    ("options", "weights", "message"),
    [
        ({"ddf": "kenward-roger"}, np.ones(len(X)), "fit_options has 'ddf'.*With sample_weight"),
        ({"nagq": 5}, None, "'nagq', which LMM.fit does not take. It takes 'reml'"),
        ({"rmel": True}, np.ones(len(X)), "'rmel', which GLMM.fit does not take. It takes 'approx'"),
    ],
)
def test_fit_option_that_the_model_lacks_is_named(options, weights, message):
    with pytest.raises(ValueError, match=message):
        MixedRegressor(RIGHT, fit_options=options).fit(X, DATA["y"], sample_weight=weights)
