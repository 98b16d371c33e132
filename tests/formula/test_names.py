"""Whose function a name in a formula stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

D = panel()
X, W = D["x"], D["w"]


def last_column(script, term):
    """Of a model that is built at the end of `script`."""
    scope = {"mg": mg, "np": np, "D": D}
    exec(f"{script}\nmodel = mg.lmm({'y ~ ' + term!r}, D)", scope)
    return scope["model"].exog[:, -1]


@pytest.mark.parametrize(
    ("script", "term", "expected"),
    [
        ("from numpy import *", "I(log(w) + abs(x) * pi)", np.log(W) + X.abs() * np.pi),
        ("from math import *", "exp(x)", np.exp(X)),
        ("from formulaic.transforms import *", "center(x)", X - X.mean()),
        ("scale = 2", "scale(x)", (X - X.mean()) / X.std()),
        ("scale = 2", "I(x / scale)", X / 2),
        ("Sum = 12", "C(arm, Sum)", np.where(D["arm"] == "drug", 1, -1)),
        ("dummy = 3", "dummy(f, 'a')", D["f"] == "a"),
        ("def dummy(v): return v * v", "dummy(x)", X**2),
        ("def ordered(v): return v == 'b'", "ordered(f)", D["f"] == "b"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_no_doubt_no_warning(script, term, expected):
    assert_allclose(last_column(script, term), expected)


@pytest.mark.parametrize(
    ("script", "term", "expected"),
    [
        ("def center(v): return v - 10", "center(x)", X - X.mean()),
        ("log = np.log2", "log(w)", np.log(W)),
        ("from numpy import std as sd", "I(x / sd(x))", X / X.std()),
        ("pi = 0.25", "I(pi * x)", np.pi * X),
    ],
    ids=["center", "log", "sd", "pi"],
)
def test_another_function_under_our_name_warns(script, term, expected):
    with pytest.warns(mg.DataWarning, match="The formula uses mixedglm's"):
        assert_allclose(last_column(script, term), expected)


def test_eval_env_wins():
    assert_allclose(mg.lmm("y ~ log(w)", D, eval_env={"log": np.log2}).exog[:, 1], np.log2(W))
