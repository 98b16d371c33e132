"""A quadrature grid or a factorisation that is too large is refused at once."""

import pytest
from capped import refusal

CASES = {
    "under quadrature": "mg.glmm('c ~ x + (poly(x, 3)|e)', d, 'poisson').fit(approx='agq')",
    "Quadrature nodes": "mg.glmm('c ~ x + (1|e)', d, 'poisson').fit(nagq=10**6)",
    "quadrature grid": "mg.glmm('c ~ x + (poly(x, 2)|e)', d, 'poisson').fit(nagq=100)",
    "Crossing": "mg.lmm('y ~ x + (1|a) + (1|b)', d).fit(solver='exact')",
}


@pytest.mark.parametrize("what", CASES)
def test_refusal_states_the_size_and_the_limit(what):
    assert what in refusal(CASES, what)
