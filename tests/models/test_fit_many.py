"""`fit_many` gives each response what a single fit gives it."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
import zoo
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse
from statsmodels.stats.multitest import multipletests

import mixedglm as mg

FORMULA = "~ arm + x + (1|g)"
OTHERS = ("mixedlm", "multivariate", "separable")
ONE_RESPONSE = [name for name in zoo.MODELS if name not in OTHERS and "poisson-gamma" not in name]


@cache
def simulated(counts=False):
    """Twelve unequal groups in three arms, and six responses, of which the first has no variance between groups."""
    rng = np.random.RandomState(3)
    g = np.repeat(np.arange(12), rng.randint(3, 8, 12))
    data = pd.DataFrame(
        {"g": g, "arm": np.array(list("abc"))[g % 3], "x": rng.normal(size=len(g))}, np.arange(len(g)) * 2
    )
    noise = rng.normal(size=(len(g), 6))
    noise[:, 0] -= pd.Series(noise[:, 0]).groupby(g).transform("mean")
    y = rng.normal(size=(12, 6))[g] * np.arange(6) / 4 + 0.3 * data[["x"]].to_numpy()
    y = rng.poisson(np.exp(y)) if counts else y + noise
    return data, pd.DataFrame(y, data.index, [f"gene{at}" for at in range(6)])


@cache
def fitted():
    return mg.fit_many(FORMULA, *simulated())


def assert_row_equals(many, name, single, terms=()):
    assert many.llf[name] == pytest.approx(single.llf, abs=1e-6, nan_ok=True)
    assert (many.singular[name], many.converged[name], many.nobs[name]) == (single.singular, True, single.nobs)
    for member in ("params", "fe_params", "bse", "tvalues", "pvalues", "df_fe"):
        row, expected = getattr(many, member).loc[name], getattr(single, member)
        assert_allclose(row[expected.index], expected, rtol=2e-3, atol=2e-5, err_msg=member)
        assert row.drop(expected.index).isna().all()
    for term in terms:
        assert_allclose(many.test(term).loc[name][:4], single.anova().loc[term], rtol=2e-3, atol=1e-8)
    own = many[name]
    assert type(own) is type(single) and len(own.dropped) == len(single.dropped)
    assert_allclose(own.bse, single.bse, rtol=2e-3)


def assert_same(many, other):
    for member in ("params", "bse", "df_fe"):
        assert_frame_equal(getattr(many, member), getattr(other, member), rtol=1e-7, atol=1e-9)
    assert_frame_equal(many.test("arm"), other.test("arm"), rtol=1e-7)
    assert_series_equal(many.reasons, other.reasons)


def test_tables_and_tests_equal_single_fits():
    (data, y), many = simulated(), fitted()
    assert many.singular["gene0"] and not many.singular.all()
    for name in ("gene0", "gene3"):
        single = mg.lmm(name + FORMULA, data.join(y)).fit()
        assert_row_equals(many, name, single, ["arm", "x"])
        expected = single.t_test("arm[T.b] - arm[T.c] = 0.1").summary_frame().iloc[0]
        found = many.contrast("arm[T.b] - arm[T.c] = 0.1").loc[name]
        assert_allclose(
            found[["estimate", "se", "pvalue", "lower", "upper"]], expected.iloc[[0, 1, 3, 4, 5]], rtol=1e-3
        )
    table = many.test("arm", adjust="holm")
    assert list(table) == ["statistic", "num_df", "den_df", "pvalue", "padj"]
    assert_allclose(table["padj"], multipletests(table["pvalue"], method="holm")[1])


@pytest.mark.filterwarnings("ignore::mixedglm.MixedGLMWarning")
@pytest.mark.parametrize("name", ONE_RESPONSE)
def test_every_model_of_one_response(name, monkeypatch, tmp_path):
    single, (build, of_fit) = zoo.fitted(name), zoo.MODELS[name]
    with monkeypatch.context() as patch:
        for function in ("lmm", "glmm"):
            patch.setattr(mg, function, lambda *given, **options: (given, options))
        (formula, data, *family), options = build()
    left, right = formula.split("~")
    if name == "multinomial":
        data["choice"] = data["choice"].astype("category").cat.codes
        single = mg.glmm(formula, data, *family).fit()
    if left.startswith("cbind"):
        left, options = left[6:].split(",")[0], options | {"trials": "n"}
    many = mg.fit_many(right, data, [left.strip()], *family, **options, **of_fit)
    many.save(tmp_path / "many")
    assert_row_equals(mg.load(tmp_path / "many"), left.strip(), single, ["x"] + ["f"] * ("f" in data))


def test_a_single_result_is_an_ordinary_one():
    (data, y), own = simulated(), fitted()["gene3"]
    single = mg.lmm("gene3 ~ arm + x + (1|g)", data.join(y)).fit()
    assert str(own.summary()).split()[:25] == str(single.summary()).split()[:25]
    assert_series_equal(own.resid, single.resid, atol=1e-4)
    assert own.update(". ~ . - x").llf == pytest.approx(single.update(". ~ . - x").llf)
    assert list(fitted()) == list(y) and "gene3" in fitted() and len(fitted()) == 6
    with pytest.raises(KeyError, match="Did you mean 'gene"):
        fitted()["Gene3"]


def test_a_response_that_has_changed_is_not_passed_off_as_fitted():
    data, y = simulated()
    values = y.to_numpy().copy()
    many = mg.fit_many(FORMULA, data, values)
    values[0, 2] += 1
    with pytest.raises(ValueError, match="2 has changed"):
        many[2]


def test_every_kind_of_matrix_gives_the_same_fits():
    dask, polars = pytest.importorskip("dask.array"), pytest.importorskip("polars")
    data, y = simulated(counts=True)
    expected, values = mg.fit_many(FORMULA, data, y), y.to_numpy()
    unsorted = sparse.csr_matrix(values[:, ::-1])[:, [5, 4, 3, 2, 1, 0]]
    matrices = [values, np.ma.array(values), sparse.csr_array(values), unsorted, sparse.coo_matrix(values)]
    matrices += [dask.from_array(values, (20, 2)), dask.from_array(values, (-1, 5)).map_blocks(sparse.csr_matrix)]
    for matrix in matrices:
        assert_same(mg.fit_many(FORMULA, data, matrix, names=y.columns, chunk_size=4), expected)
    for table in (
        y.iloc[::-1],
        y.astype("Int64"),
        y.astype(pd.SparseDtype(int, 0)),
        polars.DataFrame(y.to_dict("list")),
    ):
        assert_same(mg.fit_many(FORMULA, data, table), expected)
    assert_same(mg.fit_many(FORMULA, polars.DataFrame(data.join(y).to_dict("list")), list(y)), expected)
    assert_same(mg.fit_many("~ . - g + (1|g)", data[["arm", "x", "g"]].join(y), y.columns), expected)
    assert mg.fit_many(FORMULA, data, values).llf.index.tolist() == list(range(6))
    assert mg.fit_many(FORMULA, data.join(y.set_axis(range(6), axis=1)), [4]).llf[4] == pytest.approx(
        expected.llf["gene4"]
    )


@cache
def with_gaps():
    data, y = simulated()
    y = y.assign(constant=1.0, empty=np.nan, infinite=y["gene1"].where(data["g"] > 0, np.inf))
    y.loc[data["g"] == 4, ["gene1", "gene5"]] = np.nan
    y.loc[data["arm"] == "a", "gene2"] = np.nan
    y.loc[data["arm"] == "c", "gene3"] = np.nan
    return data, y


def test_missing_values_and_failures_touch_only_their_own_response():
    data, y = with_gaps()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        many = mg.fit_many("~ arm + scale(x) + (1|g)", data, y)
    assert [(warning.category, str(warning.message)[:20]) for warning in caught] == [
        (mg.ConvergenceWarning, "3 of the 9 responses"),
        (mg.InferenceWarning, "4 of the 9 responses"),
    ]
    warnings.filterwarnings("ignore", "Missing values have changed the coding")
    for name in ("gene2", "gene3", "gene5"):
        assert_row_equals(many, name, mg.lmm(f"{name} ~ arm + scale(x) + (1|g)", data.join(y)).fit(), ["arm"])
    assert "arm without 'a'" in many.notes["gene2"] and many.notes["gene0"] == many.reasons["gene1"] == ""
    for name, word in {"constant": "is constant", "empty": "No rows are left", "infinite": "infinite"}.items():
        assert word in many.reasons[name] and not many.converged[name] and many.params.loc[name].isna().all()
        with pytest.raises(ValueError, match=word):
            many[name]
    table = many.test("arm")
    assert_allclose(table["padj"][:6], multipletests(table["pvalue"][:6], method="fdr_bh")[1])
    assert table[6:].isna().all(axis=None)
    with pytest.warns(mg.InferenceWarning, match="1 of the responses have lost"):
        assert many.test([0, 0, 1, 0])["pvalue"][:6].isna().tolist() == [False, False, False, True, False, False]


@pytest.mark.filterwarnings("ignore::mixedglm.MixedGLMWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"ddf": "containment"},
        {"ddf": "kenward-roger"},
        {"cov_type": "CR2", "cov_kwds": {"groups": "pair"}},
        {"fixed": {"x": 0.3}, "fe_prior": 2.0},
    ],
    ids=str,
)
def test_options_follow_a_response_to_its_own_rows(options):
    data, y = with_gaps()
    data, keep = data.assign(pair=data["g"] // 2, w=data["g"] % 11), {"subset": data["x"] < 1.5, "weights": "w"}
    many = mg.fit_many(FORMULA, data, y[["gene3", "gene5"]], **keep, **options)
    for name in many:
        assert_row_equals(many, name, mg.lmm(name + FORMULA, data.join(y), **keep).fit(**options), ["arm"])


@pytest.mark.filterwarnings("ignore::mixedglm.MixedGLMWarning")
def test_chunks_and_workers_change_nothing():
    from joblib import parallel_config

    data, y = with_gaps()
    expected = mg.fit_many(FORMULA, data, y)
    assert_same(mg.fit_many(FORMULA, data, y, chunk_size=1), expected)
    with parallel_config("threading"):
        assert_same(mg.fit_many(FORMULA, data, y, n_jobs=2), expected)


@pytest.mark.filterwarnings("ignore::mixedglm.MixedGLMWarning")
def test_a_dask_cluster_reads_and_fits_the_chunks():
    distributed, dask = pytest.importorskip("distributed"), pytest.importorskip("dask.array")
    from joblib import parallel_config

    data, y = with_gaps()
    with distributed.Client(processes=False, threads_per_worker=1, dashboard_address=None), parallel_config("dask"):
        many = mg.fit_many(FORMULA, data, dask.from_array(y.to_numpy(), (-1, 3)).persist(), names=y.columns, n_jobs=2)
    assert_same(many, mg.fit_many(FORMULA, data, y))


@pytest.mark.filterwarnings("ignore::mixedglm.MixedGLMWarning")
def test_rows_that_the_response_has_a_say_in():
    data, y = simulated(counts=True)
    data = data.assign(time=np.where(y["gene1"] + y["gene2"] > 0, 1.0, 0), n=y.max(axis=1) + 1)
    many = mg.fit_many(FORMULA, data, y[["gene3", "gene1"]], "poisson", exposure="time")
    assert "exposure" in many.reasons["gene3"]
    assert_row_equals(many, "gene1", mg.glmm("gene1" + FORMULA, data.join(y), "poisson", exposure="time").fit())
    shares = y[["gene1", "gene2"]].div(data["n"], axis=0).round({"gene2": 3})
    many = mg.fit_many(FORMULA, data, shares, "binomial", weights="n")
    for name in shares:
        assert_row_equals(many, name, mg.glmm(name + FORMULA, data.join(shares), "binomial", weights="n").fit())


@pytest.mark.parametrize(
    ("family", "value"), [("poisson", -1), ("poisson", np.nan), ("gaussian", np.nan), ("gamma", 0)]
)
def test_a_chunk_may_hold_nothing_that_can_be_fitted(family, value):
    data, y = simulated()
    with pytest.warns(mg.ConvergenceWarning, match="6 of the 6"):
        many = mg.fit_many(FORMULA, data, 0 * y + value, family)
    assert many.test("arm").isna().all(axis=None) and "0 converged" in repr(many)


def test_separation_is_noted():
    data, y = simulated(counts=True)
    y = y[["gene1", "gene2"]].assign(gene2=y["gene2"].where(data["arm"] != "b", 0))
    with pytest.warns(mg.InferenceWarning, match="1 of the 2 responses have a doubtful fit.*'gene2'.*separation"):
        assert mg.fit_many(FORMULA, data, y, "poisson").notes["gene1"] == ""


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "y ~ x"}, "right-hand side only"),
        ({"formula": "~ z"}, "no column 'z'"),
        ({"responses": simulated()[1].to_numpy().T}, "Transpose it"),
        ({"responses": ["x", "genes"]}, "no column 'genes'"),
        ({"responses": ["arm"]}, "'arm' are not"),
        ({"responses": simulated()[1][["gene1", "gene1"]]}, "'gene1' come twice"),
        ({"responses": simulated()[1].rename(index=str)}, "index of responses"),
        ({"names": ["a"]}, "each of the 6 responses"),
        ({"trials": 5}, "not to gaussian"),
        ({"trials": 2.5, "family": "binomial"}, "whole numbers"),
        ({"relm": False}, "Did you mean 'reml'"),
        ({"ddf": "kr"}, "ddf must be"),
        ({"ddf": None, "family": "poisson"}, "no argument of glmm"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        mg.fit_many(**{"formula": FORMULA, "data": simulated()[0], "responses": simulated()[1]} | changes)


@pytest.mark.filterwarnings("ignore::mixedglm.MixedGLMWarning")
@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_fits_keep_their_tables_and_tests(remove_data, tmp_path):
    data, y = with_gaps()
    many = mg.fit_many(FORMULA, data, sparse.csr_array(y.to_numpy()), names=y.columns, ddf="containment")
    many.save(tmp_path / "many", remove_data)
    again = mg.load(tmp_path / "many")
    assert_same(again, many)
    assert repr(again) == repr(many) and again.notes.equals(many.notes)
    assert_frame_equal(again.test("x", typ=2), many.test("x", typ=2))
    if remove_data:
        with pytest.raises(ValueError, match="not saved"):
            again["gene2"]
    else:
        assert_series_equal(again["gene2"].resid, many["gene2"].resid)


def test_reprs():
    text, html = repr(fitted()), fitted()._repr_html_()
    assert text.startswith("<ManyResults: ~ arm + x + (1|g); 6 responses;") and "6 converged" in text
    assert "&lt;ManyResults" in html and "<th>gene4</th>" in html


@pytest.mark.usefixtures("close_figures")
def test_volcano_shows_each_estimate_and_names_the_strongest():
    table = fitted().contrast("x")
    ax = fitted().plot_volcano("x", alpha=0.2, top=1).axes[0]
    points = np.vstack([line.get_xydata() for line in ax.lines if line.get_marker() == "o"])
    expected = np.column_stack([table["estimate"], -np.log10(table["pvalue"])])
    assert_allclose(np.sort(points, axis=0), np.sort(expected, axis=0))
    assert [text.get_text() for text in ax.texts] == [table["pvalue"].idxmin()]
    with pytest.raises(ValueError, match="2 degrees of freedom"):
        fitted().plot_volcano("arm")


@pytest.mark.parametrize(
    "term, cause",
    [("arm", "leave arm without 'a'"), ("scale(x)", r"change what scale\(x\) learns"), ("poly(x, 2)", "poly")],
)
def test_missing_values_that_change_the_coding_are_noted_and_tests_warn(term, cause, tmp_path):
    data, y = simulated()
    y = y.assign(gene2=y["gene2"].where(data["arm"] != "a"))
    with pytest.warns(mg.InferenceWarning, match=f"1 of the 6 responses .* {cause}"):
        many = mg.fit_many(f"~ {term} + (1|g)", data, y)
    many.save(tmp_path / "many.mg")
    for own in (many, mg.load(tmp_path / "many.mg")):
        with pytest.warns(mg.InferenceWarning, match="changed the coding of 1 of"):
            own.test(term)


def test_the_volcanos_line_is_at_the_cutoff():
    data, y = simulated()
    many = mg.fit_many("~ x + (1|g)", data, np.c_[y["gene1"] + 30 * data["x"], y["gene1"] - 0.3 * data["x"]])
    (line,) = (line for line in many.plot_volcano("x").axes[0].lines if line.get_linestyle() == "--")
    assert line.get_ydata()[0] == pytest.approx(-np.log10(0.05 / 2))


def test_messages_are_in_the_terms_of_many_responses():
    data, y = simulated(counts=True)
    with pytest.raises(ValueError, match="reads 'x', which cannot also be among the responses"):
        mg.fit_many(FORMULA, data.join(y), ["gene1", "x"])
    with pytest.warns(mg.ConvergenceWarning, match="above 1 .* their trials as trials="):
        mg.fit_many(FORMULA, data, y, "binomial")


def test_a_permutation_test_warns_of_separation():
    data, y = simulated(counts=True)
    with pytest.warns(mg.InferenceWarning, match="doubtful"):
        many = mg.fit_many(
            "~ t + (1|g)", data.eval("t = g % 2"), (y[["gene1"]] + 1).mul(data["g"] % 2, axis=0), "poisson"
        )
    with pytest.warns(mg.InferenceWarning, match="After separation"):
        many.permutation_test("t", nrep=3, seed=1)


def test_a_recoded_covariate_matters_only_to_the_terms_that_it_meets():
    data, y = simulated()
    data, y = data.eval("t = g % 2"), y.assign(gene2=y["gene2"].where(data["x"] > -0.5))
    with pytest.warns(mg.InferenceWarning, match="doubtful"):
        beside, within = (mg.fit_many(f"~ t {sign} center(x) + (1|g)", data, y) for sign in "+*")
    assert "of 6 responses" in beside.plot_volcano("t").axes[0].get_title()
    with pytest.warns(mg.InferenceWarning, match="changed the coding of 1 of"):
        assert "1 not shown" in within.plot_volcano("t").axes[0].get_title()
