"""SAS's Kenward-Roger against the paper's formulas with dense matrices, and its between-within degrees of freedom."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel, repeated

import mixedglm as mg

D = panel()
SAME, LAGS = dense.same(D["g"]), np.abs(D["t"].to_numpy() - D[["t"]].to_numpy())
R, TYPICAL = repeated(groups=15, copies=2), np.exp(np.log(D["w"]).mean())


def spatial(v):
    distances = np.hypot(LAGS, D["x"].to_numpy() - D[["x"]].to_numpy())
    return SAME * v[0] * np.exp(-distances / v[1]) + v[2] * np.eye(len(D))


def arma(v):
    return SAME * v[0] * np.where(LAGS == 0, 1, v[2] * v[1] ** (LAGS - 1.0))


def gamma(phi, theta):
    return (1 + phi * theta) * (phi + theta) / (1 + theta**2 + 2 * phi * theta)


def serial_effects(v):
    return dense.same(R["g"]) * v[0] * v[1] ** np.abs(R["t"].to_numpy() - R[["t"]].to_numpy()) + v[2] * np.eye(len(R))


def by_arm(v):
    arm = (D["arm"] == "placebo").to_numpy(int)
    return SAME * v[arm] * v[2 + arm] ** LAGS


# The random part, the residual, the data, SAS's parameters from ours, and V from SAS's.
CASES = {
    "slope": (
        "+ (x|g)",
        None,
        D,
        lambda p: [p[0] ** 2, p[1] ** 2, p[0] * p[1] * p[2], p[3] ** 2],
        lambda v: (
            dense.between(D["g"], dense.columns(D, "x"), np.array([v[[0, 2]], v[[2, 1]]])) + v[3] * np.eye(len(D))
        ),
    ),
    "ar1 effects": ("+ ar1(0 + t|g)", None, R, lambda p: [p[0] ** 2, p[1], p[2] ** 2], serial_effects),
    "ar1 and sites": (
        "+ (1|site)",
        "ar1(t|g)",
        D,
        lambda p: [p[0] ** 2, p[1] ** 2, p[2]],
        lambda v: v[0] * dense.same(D["site"]) + SAME * v[1] * v[2] ** LAGS,
    ),
    "nugget": ("", "exp(t, x|g, nugget=True)", D, lambda p: [p[0] ** 2 * (1 - p[2]), p[1], p[0] ** 2 * p[2]], spatial),
    "arma": ("", "arma(t|g, p=1, q=1)", D, lambda p: [p[0] ** 2, p[1], gamma(p[1], p[2])], arma),
    "by arm": ("", "ar1(t|g, by=arm)", D, lambda p: [p[0] ** 2, p[1] ** 2, p[2], p[3]], by_arm),
    "power": (
        "",
        "power(w)",
        D,
        lambda p: [(p[0] * TYPICAL ** p[1]) ** 2, p[1]],
        lambda v: np.diag(v[0] * (D["w"] / TYPICAL) ** (2 * v[1])),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_kenward_roger_follows_the_paper(case):
    random, residual, data, printed, covariance = CASES[case]
    model, x, y = (
        mg.lmm(f"y ~ x + t {random}", data, residual=residual),
        dense.columns(data, "x", "t"),
        data["y"].to_numpy(),
    )
    full, linear = model.fit(ddf="kenward-roger-sas"), model.fit(ddf="kenward-roger-linear")
    theta = np.array(printed(full.params.to_numpy()[3:]))
    steps = np.diag(1e-4 * theta)

    def rate(function, at, step):
        return (function(at + step) - function(at - step)) / (2 * step.sum())

    v = covariance(theta)
    first = np.array([rate(covariance, theta, a) for a in steps])
    second = np.array([[rate(lambda at, a=a: rate(covariance, at, a), theta, b) for b in steps] for a in steps])
    p, phi = dense.projection(x, v), dense.gls(y, x, v)[1]
    py, u, moved = p @ y, np.linalg.solve(v, x) @ phi, p @ first
    traces = np.einsum("ij,abij->ab", p - np.outer(py, py), second) - np.einsum("aij,bji->ab", moved, moved)
    w = np.linalg.inv(traces / 2 + first @ py @ p @ (first @ py).T)
    adjusted = phi + 2 * np.einsum("ab,aip,biq->pq", w, first @ u, moved @ u)
    rates = np.einsum("ip,aip->ap", u, first @ u)
    assert_allclose(linear.bse_fe**2, adjusted.diagonal(), rtol=2e-5)
    assert_allclose(full.bse_fe**2, np.diag(adjusted - u.T @ np.tensordot(w, second, 2) @ u / 2), rtol=5e-5)
    assert_allclose(full.df_fe, 2 * phi.diagonal() ** 2 / np.sum(w @ rates * rates, axis=0), rtol=1e-3)


def test_a_variance_of_zero_is_left_out_as_in_sas():
    data = D.assign(y=D["y"] - D.groupby("h")["y"].transform("mean"))
    with_it, without = (
        mg.lmm(f"y ~ 1 {term}", data, residual="ar1(t|g)").fit(ddf="kenward-roger-sas") for term in ("+ (1|h)", "")
    )
    assert with_it.singular
    assert_allclose([with_it.bse_fe, with_it.df_fe], [without.bse_fe, without.df_fe], rtol=1e-4)


@pytest.mark.parametrize("coding", ["arm*C(t)", "C(arm, contr.sum)*C(t)", "0 + arm*C(t)"])
def test_between_within_splits_the_residual_degrees_at_the_subjects(coding):
    between, within = 24 - 2, len(D) - 10 - 22
    result = mg.lmm(f"y ~ {coding}", D, residual="ar1(t|g)").fit(ddf="between-within")
    assert list(result.anova()["den_df"]) == [between, within, within]
    assert set(result.emmeans("t").pairs()["df"]) == {within} and set(result.emmeans("arm").pairs()["df"]) == {between}
    assert "between-within" in str(result.summary())
    unstructured = mg.lmm(f"y ~ {coding}", D, residual="us(t|g)").fit(ddf="between-within")
    assert set(unstructured.df_fe) == {between}


@pytest.mark.parametrize(
    ("formula", "residual", "options", "message"),
    [
        ("y ~ x + (1|g) + (1|h)", None, {"ddf": "between-within"}, "'g', 'h' are crossed"),
        ("y ~ x", "exp(x, z)", {"ddf": "between-within"}, "needs subjects"),
        ("y ~ x + (1|g)", None, {"ddf": "kenward-roger-sas", "reml": False}, "kenward-roger-sas' needs reml=True"),
        ("y ~ x + I(g == 3) + (1|g)", None, {"cov_type": "CR3"}, "alone determines a coefficient"),
    ],
)
def test_what_has_no_meaning_is_refused(formula, residual, options, message):
    with pytest.raises(ValueError, match=message):
        mg.lmm(formula, D, residual=residual).fit(**options).summary()


@pytest.mark.parametrize("function", ["power", "exp"])
def test_kenward_roger_does_not_depend_on_the_unit_of_a_variance_covariate(function):
    first, second = (
        mg.lmm("y ~ x", D.assign(w=D["w"] * unit), residual=f"ar1(t|g) + {function}(w)") for unit in (1, 168)
    )
    assert_allclose(*(model.fit(ddf="kenward-roger-sas").bse_fe for model in (first, second)), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::mixedglm.MixedGLMWarning")
def test_an_unstable_second_order_term_is_never_silent():
    notes = []
    for seed in range(12):
        model = mg.lmm("y ~ x + C(t) + (1|g)", panel(seed, groups=10), residual="exp(t|g, nugget=True)")
        full, linear = (model.fit(ddf=f"kenward-roger-{form}") for form in ("sas", "linear"))
        notes.append("Kenward-Roger" in "".join(full.summary().notes))
        assert (full.bse_fe > 0).all() and (notes[-1] or (np.abs(np.log(full.bse_fe / linear.bse_fe)) < 0.23).all())
    assert any(notes)
