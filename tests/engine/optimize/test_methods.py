"""The choice of optimiser."""

import pytest

import mixedglm as mg


@pytest.mark.parametrize("method", ["bfgs", "lbfgs", "cg", "powell", "nm"])
def test_scipy_methods_reach_the_same_optimum(method, sleepstudy):
    result = mg.lmm("Reaction ~ Days + (Days|Subject)", sleepstudy).fit(method=method)
    assert result.llf == pytest.approx(-871.814136, abs=1e-5)
