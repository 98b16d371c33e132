"""What a summary shows."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

D = panel()


def test_summary_shows_levels_dropped_rows_and_theta():
    data = panel()
    result = mg.glmm("over ~ x + (1|g)", data.assign(x=data["x"].mask(data.index < 3)), "nbinom2").fit()
    text = " ".join(str(result.summary()).split())
    assert "Levels of g: 24" in text and "Dropped 3 rows with missing values in x" in text
    assert f"theta = 1/alpha {1 / result.params['alpha']:.4f}" in text


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_summaries_show_ratios(method):
    result = mg.glmm("count ~ x + (1|g)", D, "poisson").fit()
    text = str(getattr(result, method)(exponentiate=True))
    cells = next(line for line in text.splitlines() if line.startswith("x ")).split()
    expected = np.exp([result.params["x"], *result.conf_int().loc["x"]])
    assert "exp(Coef.)" in text and [float(cells[at]) for at in (1, -2, -1)] == pytest.approx(expected, abs=1e-3)


def test_theta_has_the_error_and_the_limits_of_a_reciprocal():
    expected = smf.negativebinomial("over ~ x", panel()).fit(disp=0, gtol=1e-9, maxiter=200)
    alpha, error = expected.params["alpha"], expected.bse["alpha"]
    table = mg.glmm("over ~ x", panel(), "nbinom2").fit().summary2().tables[2]
    lower, upper = table.loc["alpha"].iloc[2:]
    assert lower < alpha < upper
    assert_allclose(table.loc["theta = 1/alpha"], [1 / alpha, error / alpha**2, 1 / upper, 1 / lower], rtol=1e-4)
