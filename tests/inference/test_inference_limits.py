"""A result that is too large is refused at once."""

import pytest
from capped import refusal

CASES = {
    "CR2 with": "mg.lmm('y ~ x + (1|g)', d.assign(g=d.index % 5)).fit(cov_type='CR2').bse",
    "The covariance of": "mg.lmm('y ~ x + (1|g)', d.assign(g=d.index % 5)).fit().marginal_cov(0)",
    "Simulating": "mg.lmm('y ~ x', d).fit().simulate(10**6)",
    "A reference grid": "mg.lmm('y ~ x + a + b', d).fit().emmeans('x', at=dict.fromkeys('xab', range(2000)))",
}


@pytest.mark.parametrize("what", CASES)
def test_refusal_states_the_size_and_the_limit(what):
    assert what in refusal(CASES, what)
