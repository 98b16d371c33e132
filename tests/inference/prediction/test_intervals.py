"""Standard errors and intervals of predictions."""

import dense
import numpy as np
import statsmodels.formula.api as smf
from common import crossed_fit, lmm
from numpy.testing import assert_allclose
from simulated import panel

D = panel()
X, ONE, SLOPE = dense.columns(D, "x"), dense.columns(D), dense.columns(D, "x")


def test_prediction_intervals_of_a_linear_model_are_statsmodels():
    new = D.head()
    assert_allclose(
        lmm("x + f").get_prediction(new).summary_frame(0.1),
        smf.ols("y ~ x + f", D).fit().get_prediction(new).summary_frame(0.1),
        rtol=1e-6,
    )


def test_prediction_variances():
    result, z, prior, v = crossed_fit()
    sigma, spread, both = result.params["sigma"], dense.gls(D["y"], X, v)[1], np.hstack([X, z])
    equations = both.T @ both / sigma**2 + np.pad(np.linalg.inv(prior), (2, 0))
    # The groups are shuffled, so most pairs of g and h have never met.
    new, moved = D.assign(h=np.roll(D["h"], 1)), np.hstack([X, z[:, :48], np.roll(z[:, 48:], 1, axis=0)])
    assert_allclose(result.get_prediction(new).se_mean ** 2, np.diag(moved @ np.linalg.solve(equations, moved.T)))
    fixed, random = np.diag(X @ spread @ X.T), z @ prior @ z.T
    assert_allclose(result.get_prediction(re=False).se_mean ** 2, fixed)
    sampling = fixed + np.diag(random @ dense.projection(X, v) @ random)
    assert_allclose(result.get_prediction(variance="sampling").se_mean ** 2, sampling)
    unseen = result.get_prediction(D.assign(g=-1, h=-1), new_levels="population")
    assert_allclose(unseen.se_mean**2, fixed + random.diagonal())
