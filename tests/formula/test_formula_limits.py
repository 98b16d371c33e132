"""A formula or design that is too large is refused at once."""

import pytest
from capped import refusal
from simulated import panel

import mixedglm as mg

CASES = {
    "Characters in the formula": "mg.lmm('y ~ x' + ' + x' * 10**6, d)",
    "Nested brackets": "mg.lmm('y ~ ' + '(' * 5000 + 'x' + ')' * 5000, d)",
    "Terms that the formula expands to": "mg.lmm('y ~ ' + '*'.join(f'I(x + {k})' for k in range(40)), d)",
    "Factors in": "mg.lmm('y ~ ' + ':'.join(f'C(x > {k / 30})' for k in range(30)), d)",
    "Levels of": "mg.lmm('y ~ C(a)', d)",
    "Columns that the formula expands to": "mg.lmm('y ~ C(c)*C(e)', d)",
    "Columns of a polynomial": "mg.lmm('y ~ poly(x, 10**9)', d)",
    "A design matrix": "mg.lmm('y ~ C(c)', d)",
    "A dense design matrix": "mg.lmm('y ~ C(c % 700)', d).exog",
    "A dense product": "mg.lmm('y ~ C(c % 700) + (1|a) + (1|e)', d).fit()",
    "Effects per level in": "mg.lmm('y ~ (C(c)|e)', d)",
    "Covariance parameters": "mg.lmm('y ~ (C(c % 100)|e)', d)",
    "Residual variances": "mg.lmm('y ~ x', d, residual='diag(c)')",
    "Residual correlations": "mg.lmm('y ~ x', d.assign(t=d.index % 100, g=d.index // 100), residual='us(t|g)')",
}


@pytest.mark.parametrize("what", CASES)
def test_refusal_states_the_size_and_the_limit(what):
    assert what in refusal(CASES, what)


def test_six_nested_factors_code_only_what_occurs():
    data = panel(groups=320).assign(**{f"n{k}": lambda d, k=k: 10**6 * (d["g"] // 2 ** (6 - k)) for k in range(1, 7)})
    result = mg.lmm("y ~ x + (1|n1/n2/n3/n4/n5/n6)", data).fit()
    assert result.ranef().groupby("factor").size().tolist() == [10, 20, 40, 80, 160, 320]
