"""Related levels, against dense matrices made from the definitions."""

import numpy as np
import pandas as pd
import pytest
from numeric import derivative
from numpy.testing import assert_allclose
from relatives import KINDS
from scipy import sparse, stats
from simulated import panel

import mixedglm as mg
from mixedglm.engine.linalg import sparse_schur

kinds = pytest.mark.parametrize("kind", KINDS)
GROUPS = list(range(24))


def related(kind, seed=0):
    return KINDS[kind](np.random.default_rng(seed), GROUPS)


def dense(fit, data, k):
    """For y ~ x + (1|g) + (1|h): X, V, and the covariance of the effects of g with the rows."""
    sd_g, sd_h, sigma = fit.params[-3:]
    shared = sd_g**2 * k.loc[:, data["g"]]
    h = data["h"].to_numpy()
    v = shared.loc[data["g"]].to_numpy() + sd_h**2 * (h[:, None] == h) + sigma**2 * np.eye(len(h))
    return np.column_stack([np.ones(len(h)), data["x"]]), v, shared


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "genomic"])
@pytest.mark.parametrize("seed", range(6))
def test_each_form_gives_its_matrix(kind, seed):
    given, k = related(kind, seed)
    found = given.to_frame().rename(index=int, columns=int)
    assert_allclose(found.loc[k.index, k.columns], k, atol=1e-10 * k.to_numpy().max())
    assert_allclose(given.diagonal(), np.diag(found), atol=1e-10)


@kinds
@pytest.mark.parametrize("is_sparse", [False, True])
def test_likelihood_effects_and_errors_are_the_dense_ones(kind, is_sparse, monkeypatch):
    if is_sparse:
        monkeypatch.setattr(sparse_schur, "SMALL", 0)
        monkeypatch.setattr(sparse_schur, "_CROWDED", 2.0)
    (given, k), data = related(kind), panel()
    fit = mg.lmm("y ~ x + (1|g) + (1|h)", data, cov={"g": given}).fit(reml=False)
    x, v, shared = dense(fit, data, k)
    errors, inverse = data["y"].to_numpy() - x @ fit.fe_params.to_numpy(), np.linalg.inv(v)
    assert fit.llf == pytest.approx(stats.multivariate_normal.logpdf(errors, cov=v), abs=1e-8)
    table = fit.ranef().query("factor == 'g'").set_index("level").rename(index=int).loc[k.index]
    assert_allclose(table["value"], shared @ inverse @ errors, atol=1e-8)
    prior = fit.params.iloc[2] ** 2 * np.diag(k)
    assert_allclose(table["sd"] ** 2, prior - np.sum(shared.to_numpy() @ inverse * shared.to_numpy(), 1), atol=1e-8)
    bread = np.linalg.inv(x.T @ inverse @ x)
    assert_allclose(
        fit.get_influence().hat_matrix_diag, 1 - fit.scale * np.diag(inverse - inverse @ x @ bread @ x.T @ inverse)
    )
    rows = np.flatnonzero(data["h"] == 1)
    assert_allclose(fit.marginal_cov(1, "h"), v[np.ix_(rows, rows)], atol=1e-9)
    # Every level of K, with or without records, in a level of h that it may never have met.
    c = shared.to_numpy() + fit.params.iloc[3] ** 2 * (data["h"] == 2).to_numpy()
    rest = [1, 0.5] - c @ inverse @ x
    wanted = prior + fit.params.iloc[3] ** 2 - np.sum(c @ inverse * c, 1) + np.sum(rest @ bread * rest, 1)
    assert_allclose(
        fit.get_prediction({"g": list(k.index), "h": [2] * len(k), "x": [0.5] * len(k)}).se_mean ** 2, wanted
    )


@kinds
@pytest.mark.parametrize(
    "formula, family, reml",
    [
        ("cbind(y, y2) ~ x + (1|g)", None, True),
        ("count ~ x + (x|g) + (1|h)", "poisson", True),
        ("binary ~ x + (1|g)", "binomial", False),
    ],
)
def test_the_sparse_and_dense_forms_agree_and_the_score_is_exact(kind, formula, family, reml):
    arguments = (formula, panel(), family) if family else (formula, panel())
    fits = [(mg.glmm if family else mg.lmm)(*arguments, cov={"g": own}).fit(reml=reml) for own in related(kind)]
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=1e-6)
    model, at = fits[0].model, 0.9 * fits[0].params.to_numpy() + 0.01
    assert_allclose(model.score(at), derivative(model.loglike, at), rtol=2e-6, atol=2e-5)


@pytest.mark.parametrize("formula", ["y ~ x + (x|g) + (1|h)", "cbind(y, y2) ~ x + (1|g)"])
@pytest.mark.parametrize(
    "k", [pd.DataFrame(np.eye(24)), mg.precision(sparse.identity(24), GROUPS)], ids=["dense", "sparse"]
)
def test_the_identity_gives_the_plain_fit(formula, k):
    plain, fit = (mg.lmm(formula, panel(), cov=cov).fit(ddf="kenward-roger") for cov in (None, {"g": k}))
    for name in ("llf", "params", "bse", "df_fe", "caic"):
        assert_allclose(getattr(fit, name), getattr(plain, name), rtol=1e-4, atol=1e-6)
    assert_allclose(fit.ranef()[["value", "sd"]], plain.ranef()[["value", "sd"]], atol=1e-4)


@kinds
def test_kenward_and_roger_use_the_dense_information(kind):
    (given, k), data = related(kind), panel()
    fit = mg.lmm("y ~ x + (1|g) + (1|h)", data, cov={"g": given}).fit(ddf="kenward-roger")
    x, v, _ = dense(fit, data, k)
    h, inverse = data["h"].to_numpy(), np.linalg.inv(v)
    changes = [k.loc[data["g"], data["g"]].to_numpy(), 1.0 * (h[:, None] == h), np.eye(len(h))]
    bread = np.linalg.inv(x.T @ inverse @ x)
    u = inverse @ x @ bread
    p = inverse - u @ x.T @ inverse
    w = np.linalg.inv([[np.trace(p @ a @ p @ b) / 2 for a in changes] for b in changes])
    adjusted = bread + 2 * sum(
        w[i, j] * u.T @ a @ p @ b @ u for i, a in enumerate(changes) for j, b in enumerate(changes)
    )
    rates = np.array([np.diag(u.T @ a @ u) for a in changes])
    assert_allclose(fit.bse_fe**2, np.diag(adjusted), rtol=1e-5)
    assert_allclose(fit.df_fe, 2 * np.diag(bread) ** 2 / np.sum(w @ rates * rates, 0), rtol=1e-4)


@pytest.mark.parametrize("is_dense", [False, True])
def test_one_row_for_each_level_gives_a_heritability(is_dense):
    rng = np.random.default_rng(1)
    given, k = KINDS["pedigree"](rng, list(range(200)))
    k = k.loc[range(200), range(200)]
    data = pd.DataFrame({"id": range(200), "y": rng.multivariate_normal(np.zeros(200), k + np.eye(200))})
    fit = mg.lmm("y ~ 1 + (1|id)", data, cov={"id": k if is_dense else given}).fit(reml=False)

    def loglike(values):
        return stats.multivariate_normal.logpdf(
            data["y"] - values[0], cov=values[1] ** 2 * k + values[2] ** 2 * np.eye(200)
        )

    def share(values):
        return 1 / (1 + values[2] ** 2 / (values[1] ** 2 * np.diag(k).mean()))

    at = fit.params.to_numpy()
    assert fit.llf == pytest.approx(loglike(at)) and np.abs(derivative(loglike, at)).max() < 1e-3
    rates, found = derivative(share, at), fit.icc(by_group=True, alpha=0.1).loc["id"]
    error, h2 = np.sqrt(rates @ fit.cov_params() @ rates), share(at)
    odds = h2 / (1 - h2) * np.exp(np.array([-1, 1]) * stats.norm.ppf(0.95) * error / h2 / (1 - h2))
    assert_allclose(found, [h2, error, *odds / (1 + odds)], rtol=1e-5)
    with pytest.raises(ValueError, match="cannot be told apart from the residual"):
        mg.lmm("y ~ 1 + (1|id)", data, cov={"id": pd.DataFrame(np.eye(200))}).fit()


def test_effect_sizes_and_arms_allow_for_k():
    plain, fit = (
        mg.lmm("y ~ arm + (1|g)", panel(), cov=cov).fit() for cov in (None, {"g": pd.DataFrame(9 * np.eye(24))})
    )
    assert_allclose(*(own.emmeans("arm").effect_size()[["estimate", "se"]] for own in (fit, plain)), rtol=1e-4)
    given, k = related("pedigree")
    assert len(mg.lmm("y ~ x + (1|g, by=arm)", panel(), cov={"g": given}).fit().ranef()) == 2 * len(k)


@pytest.mark.parametrize("response, family", [("choice", "multinomial"), ("rating", "ordinal"), ("count", "poisson")])
def test_marginal_predictions_do_not_depend_on_the_unit_of_k(response, family):
    fits = [
        mg.glmm(f"{response} ~ x + (1|g)", panel(), family, cov=cov).fit()
        for cov in (None, {"g": pd.DataFrame(9 * np.eye(24))})
    ]
    found = [fit.get_prediction(re="marginal", which="mean" if family == "poisson" else "prob") for fit in fits]
    assert_allclose(found[0].predicted_mean, found[1].predicted_mean, rtol=1e-3)
    assert_allclose(found[0].se_mean, found[1].se_mean, rtol=1e-3)


def test_a_copy_of_the_ids_is_an_independent_effect():
    data, (given, k) = panel().assign(h=lambda d: d["g"]), related("pedigree")
    fit = mg.lmm("y ~ x + (1|g) + (1|h)", data, cov={"g": given}).fit(reml=False)
    x, v, _ = dense(fit, data, k)
    assert fit.llf == pytest.approx(stats.multivariate_normal.logpdf(data["y"], x @ fit.fe_params, v))
    smaller = fit.update(". ~ . - (1|g)")
    assert smaller.llf == pytest.approx(mg.lmm("y ~ x + (1|h)", data).fit(reml=False).llf)
    assert mg.lrtest(smaller, fit).df == 1 and len(fit.drop1(terms="random")) == 2
    with pytest.raises(ValueError, match="not nested"):
        mg.lrtest(smaller, mg.lmm("y ~ x + (x|g)", data, cov={"g": given}).fit(reml=False))
    with pytest.raises(ValueError, match="repeat one another"):
        mg.lmm("y ~ x + (1|g) + (1|h)", data, cov={"g": given, "h": k}).fit()


@pytest.mark.parametrize("kind", ["tree", "areas", "genomic"])
def test_draws_have_the_dense_moments(kind):
    (given, k), data = related(kind), panel()
    fit = mg.glmm("y ~ x + (1|g) + (1|h)", data, "gaussian", cov={"g": given}).fit()
    v = dense(fit, data, k)[1]
    white = np.linalg.solve(np.linalg.cholesky(v), fit.simulate(4000, seed=0).sub(fit.predict(re=False), axis=0))
    assert np.abs(white @ white.T / 4000 - np.eye(len(v))).max() < 0.09
    # With normal errors Laplace's method is exact.
    sample = fit.importance_sampling(2000, seed=0)
    assert sample.llf == pytest.approx(fit.llf, abs=0.05)
    drawn = fit._fit.likelihood.draw_effects(fit._fit.point, 1000, np.random.default_rng(0))[0][:, 0]
    table = fit.ranef().query("factor == 'g'")
    assert_allclose(drawn.std(0), table["sd"], rtol=0.1)
    assert np.all(np.abs(drawn.mean(0) - table["value"]) < 0.15 * table["sd"])


def test_other_ways_to_fit_keep_the_relationship():
    data, (given, k) = panel(), related("pedigree")
    many = mg.fit_many("~ x + (1|g)", data, ["y", "y2"], cov={"g": given})
    fit = mg.lmm("y2 ~ x + (1|g)", data, cov={"g": k}).fit()
    assert many.llf["y2"] == pytest.approx(fit.llf) and many["y2"].llf == pytest.approx(fit.llf)
    with pytest.raises(ValueError, match="permutation test needs independent groups"):
        many.permutation_test("x", nrep=9)
    plan = mg.assume("y2 ~ x + (1|g)", data, fit.params, cov={"g": k})
    assert_allclose(plan.simulate(2, seed=1), fit.simulate(2, seed=1))
    assert mg.power(fit, "x", nrep=5, seed=1).table["failed"].item() == 0
    for family, response, options in [
        ("poisson", "count", {"approx": "pql"}),
        ("ordinal", "rating", {}),
        ("multinomial", "choice", {}),
    ]:
        fits = [
            mg.glmm(f"{response} ~ x + (1|g)", data, family, cov=cov).fit(**options)
            for cov in (None, {"g": pd.DataFrame(np.eye(24))})
        ]
        assert_allclose(fits[1].params, fits[0].params, atol=1e-3)


def test_what_needs_independent_groups_is_refused():
    data, cov = panel(), {"g": related("pedigree")[0]}
    model = mg.lmm("y ~ x + (1|g)", data, cov=cov)
    fit = model.fit()
    calls = [
        lambda own=own: model.fit(**own)
        for own in ({"cov_type": "CR2"}, {"ddf": "containment"}, {"ddf": "between-within"}, {"solver": "iterative"})
    ]
    calls += [lambda: fit.bootstrap(2, "group"), lambda: fit.bootstrap(2, "residual"), lambda: fit.getME("Lambda")]
    calls += [lambda: mg.power(fit, "x", levels={"g": [30]}, nrep=2), model.moment_estimates]
    calls += [lambda: mg.glmm("count ~ x + (1|g)", data, "poisson", cov=cov).fit(nagq=5)]
    calls += [lambda: mg.lmm("y ~ x + (1|g)", data, cov=cov, residual="cs(1|site)").fit()]
    for call in calls:
        with pytest.raises(ValueError, match="'g' are related"):
            call()


def _with(k):
    return lambda: mg.lmm("y ~ x + (1|g)", panel(), cov={"g": k})


@pytest.mark.parametrize(
    "call, message",
    [
        (_with(pd.DataFrame(np.eye(23))), "lacks 1 of the levels in the data: 23"),
        (_with(pd.DataFrame(np.eye(24) + np.eye(24, k=23))), "not symmetric: between '0' and '23'"),
        (_with(pd.DataFrame(np.eye(24) - 0.1)), "indefinite"),
        (_with(pd.DataFrame(np.eye(24)).replace(0, np.nan)), "missing or infinite"),
        (_with(pd.DataFrame(np.eye(24), range(1, 25))), "same labels"),
        (_with(np.eye(24)), "must be a DataFrame"),
        (lambda: mg.lmm("y ~ (1|g)", panel(), cov={"h": None}), "cov names 'h'"),
        (lambda: mg.pedigree([("a", "b", ""), ("b", "", "c"), ("c", "a", "")]), "'a' is its own ancestor"),
        (lambda: mg.pedigree([(1, 0, 0), (2, 0, 0), (1.0, 2, 0)]), "'1' is listed twice"),
        (lambda: mg.pedigree(panel()[["g", "h"]]), "three columns"),
        (lambda: mg.adjacency([(1, 1)]), "own neighbour"),
        (lambda: mg.adjacency([(1, 2)], [1, 3]), "'2', which levels lacks"),
        (lambda: mg.precision([[1, -1], [-1, 1]], ["a", "b"]), "singular or indefinite"),
        (lambda: mg.precision([[1, 2], [2, 1]], ["a", "b"]), "singular or indefinite"),
        (lambda: mg.phylogeny("(a:1,a:1);"), "'a' is listed twice"),
        (lambda: mg.phylogeny("(a:1,b);"), "character 7.*length"),
        (lambda: mg.phylogeny("(a:1,b:-1);"), "not negative"),
        (lambda: mg.phylogeny("((a:1,b:1):1;"), "closing bracket"),
        (lambda: mg.phylogeny("(a:1,'b:1);"), "not closed"),
        (lambda: mg.phylogeny("(a:1,b:1);(a:1,b:1);"), "goes on"),
    ],
)
def test_bad_input_names_the_culprit(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_unknown_parents_and_ids_of_any_type():
    wanted = [[1, 0, 0.5], [0, 1, 0.5], [0.5, 0.5, 1]]
    for unknown in (np.nan, None, "", 0, "0"):
        table = pd.DataFrame({"id": ["1", "2", "3"], "sire": [unknown, unknown, 1.0], "dam": [unknown, unknown, 2]})
        assert_allclose(mg.pedigree(table).to_frame(), wanted, atol=1e-12)
    assert_allclose(mg.pedigree({"id": [0, 1, 2], "sire": [None, None, 0], "dam": [None, None, 1]}).to_frame(), wanted)


def test_a_tree_may_be_very_deep():
    size = 100_000
    text = "(" * (size - 1) + "t0:1" + "".join(f",t{at}:{at}):1" for at in range(1, size)) + ";"
    assert_allclose(mg.phylogeny(text).diagonal(), size - 1)


def test_a_damaged_tree_is_refused_or_gives_a_covariance():
    rng, read = np.random.default_rng(0), 0
    for _ in range(1500):
        text = list("(('a b':1,'c''d':2.5e0)x:1[&note],(e:0,f:1,g:.5):2):0.1;")
        for at in rng.integers(len(text), size=rng.integers(1, 4)):
            text[at] = rng.choice(["", *"(),:;'[] -e1\0", text[at] * 2])
        try:
            k = mg.phylogeny("".join(text)).to_frame()
        except ValueError as error:
            assert "tree" in str(error)
        else:
            read += 1
            assert np.linalg.eigvalsh(k)[0] > -1e-9 * k.to_numpy().max()
    assert 50 < read < 1000


@pytest.mark.parametrize("code", [-1, -999, "NA", ".", " ", "0.0", "00"])
def test_a_code_for_an_unknown_parent_is_not_taken_for_an_ancestor(code):
    with pytest.raises(ValueError, match="code for an unknown"):
        mg.pedigree([(1, code, code), (2, code, code)])


def test_a_parent_that_is_spelt_as_a_float_is_not_taken_for_a_founder():
    with pytest.raises(ValueError, match="'1.0' is spelt otherwise"):
        mg.pedigree([("1", "", ""), ("2", "1.0", "")])
