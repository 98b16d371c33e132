"""Past a limit, a model is refused at once: each case runs under a cap of 2 GB and 10 seconds of processor time."""

import os
import subprocess
import sys

import pytest
from simulated import panel

import mixedglm as mg

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")
CASES = {
    "Characters in the formula": "mg.lmm('y ~ x' + ' + x' * 10**6, d)",
    "Nested brackets": "mg.lmm('y ~ ' + '(' * 5000 + 'x' + ')' * 5000, d)",
    "Terms that the formula expands to": "mg.lmm('y ~ ' + '*'.join(f'I(x + {k})' for k in range(40)), d)",
    "Factors in": "mg.lmm('y ~ ' + ':'.join(f'C(x > {k / 30})' for k in range(30)), d)",
    "Levels of": "mg.lmm('y ~ C(a)', d)",
    "Columns that the formula expands to": "mg.lmm('y ~ C(c)*C(e)', d)",
    "Columns of a polynomial": "mg.lmm('y ~ poly(x, 10**9)', d)",
    "A design matrix": "mg.lmm('y ~ C(c)', d)",
    "Effects per level in": "mg.lmm('y ~ (C(c)|e)', d)",
    "Covariance parameters": "mg.lmm('y ~ (C(c % 100)|e)', d)",
    "Residual variances": "mg.lmm('y ~ x', d, residual='diag(c)')",
    "Residual correlations": "mg.lmm('y ~ x', d.assign(t=d.index % 100, g=d.index // 100), residual='us(t|g)')",
    "under quadrature": "mg.glmm('c ~ x + (poly(x, 3)|e)', d, 'poisson').fit(approx='agq')",
    "Quadrature nodes": "mg.glmm('c ~ x + (1|e)', d, 'poisson').fit(nagq=10**6)",
    "quadrature grid": "mg.glmm('c ~ x + (poly(x, 2)|e)', d, 'poisson').fit(nagq=100)",
    "Crossing": "mg.lmm('y ~ x + (1|a) + (1|b)', d).fit()",
    "CR2 with": "mg.lmm('y ~ x + (1|g)', d.assign(g=d.index % 5)).fit(cov_type='CR2').bse",
    "The covariance of": "mg.lmm('y ~ x + (1|g)', d.assign(g=d.index % 5)).fit().marginal_cov(0)",
    "Simulating": "mg.lmm('y ~ x', d).fit().simulate(10**6)",
    "A reference grid": "mg.lmm('y ~ x + a + b', d).fit().emmeans('x', at=dict.fromkeys('xab', range(2000)))",
}
SCRIPT = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (10, 10))
import numpy as np, pandas as pd, mixedglm as mg
rng, n = np.random.default_rng(0), 200_000
d = pd.DataFrame({name: rng.integers(size, size=n) for name, size in zip("abce", (40_000, 40_000, 3_000, 500))})
d["x"], d["y"] = rng.normal(size=(2, n))
try:
    eval(sys.argv[1])
except mg.LimitError as error:
    print(error)
"""


@pytest.mark.parametrize("what", CASES)
def test_refusal_states_the_size_and_the_limit(what):
    # The cap counts address space, of which Arrow's own allocator reserves 1 GB that it never touches.
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
    done = subprocess.run([sys.executable, "-c", SCRIPT, CASES[what]], capture_output=True, text=True, env=environment)
    assert what in done.stdout and "the limit is" in done.stdout, done.stderr


def test_six_nested_factors_code_only_what_occurs():
    data = panel(groups=320).assign(**{f"n{k}": lambda d, k=k: 10**6 * (d["g"] // 2 ** (6 - k)) for k in range(1, 7)})
    result = mg.lmm("y ~ x + (1|n1/n2/n3/n4/n5/n6)", data).fit()
    assert result.ranef().groupby("factor").size().tolist() == [10, 20, 40, 80, 160, 320]
