"""Seeded property tests."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated import panel

import mixedglm as mg

D = panel(groups=8)
MODELS = [("y", None), ("count", "poisson"), ("binary", "binomial"), ("over", "nbinom2"), ("amount", "gamma")]
TERMS = [["x", "f", "(x|g)"], ["x", "z", "(1|g)", "(1|h)"], ["x", "(1|site)", "(1|site:g)", "f"]]
cases = st.tuples(st.integers(0, 1000), st.sampled_from(MODELS), st.sampled_from(TERMS))


def maximum(model, terms, data):
    formula = f"{model[0]} ~ {' + '.join(terms)}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.BoundaryWarning)
        result = mg.glmm(formula, data, model[1]).fit() if model[1] else mg.lmm(formula, data).fit(reml=False)
    return result.llf


@settings(max_examples=25)
@given(cases, st.randoms(use_true_random=False))
def test_order_of_rows_and_terms_changes_nothing(case, random):
    seed, model, terms = case
    data = panel(seed)
    shuffled = maximum(model, random.sample(terms, len(terms)), data.sample(frac=1, random_state=random.randrange(99)))
    assert shuffled == pytest.approx(maximum(model, terms, data), abs=1e-5)


@settings(max_examples=25)
@given(cases, st.floats(-8, 8), st.floats(-1e4, 1e4), st.floats(-6, 6))
def test_units_and_origin_change_nothing(case, power, origin, response_power):
    seed, model, terms = case
    data, unit = panel(seed), 10**response_power
    moved = data.assign(x=(data["x"] + origin) * 10**power, y=data["y"] * unit, amount=data["amount"] * unit)
    jacobian = len(data) * np.log(unit) * (model[0] in ("y", "amount"))
    assert maximum(model, terms, moved) + jacobian == pytest.approx(maximum(model, terms, data), abs=1e-5)


@settings(max_examples=25)
@given(cases, st.permutations(range(24)), st.permutations("abc"))
def test_labels_change_nothing(case, groups, levels):
    seed, model, terms = case
    data = panel(seed)
    renamed = data.assign(g=[f"id {groups[g]}" for g in data["g"]], f=data["f"].map(dict(zip("abc", levels))))
    assert maximum(model, terms, renamed) == pytest.approx(maximum(model, terms, data), abs=1e-5)


SYMBOLS = "y x z f g t 0 1 2 . + - * : / ^ ** | || ~ ( ) , ` ' [ ] { } %in% 1e9 -1 = (1|g)"
CALLS = "I( C( log( poly( ns( bs( scale( factor( offset( cbind( ar1( cs( diag( toep("
PIECES = [*SYMBOLS.split(), *CALLS.split(), " ", " + "]
atoms = st.sampled_from(
    ["x", "z", "f", "g", "t", "h", "1", "0", "log(w)", "C(t)", "poly(x,2)", "offset(z)", "I(t^2)", "."]
)
sides = st.recursive(
    atoms,
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            ["{} + {}", "{}:{}", "{}*{}", "{} - {}", "({}|{})", "({}||{})", "{}/{}", "cs({}|{})", "I({}*{})"]
        ),
        inner,
        inner,
    ),
    max_leaves=6,
)
noise = st.lists(st.sampled_from(PIECES), max_size=10).map("".join)


@settings(max_examples=1500)
@given(st.one_of(st.text(max_size=20), noise, st.builds("y ~ {}".format, noise | sides | st.text(max_size=10))))
def test_any_formula_gives_a_model_or_a_value_error(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mg.MixedGLMWarning)
        try:
            model = mg.lmm(text, D[["y", "x", "z", "f", "g", "t", "h", "w"]])
        except ValueError as error:
            assert str(error)
        else:
            assert isinstance(model, mg.LMM)
