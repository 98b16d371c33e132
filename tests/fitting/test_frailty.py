"""Predictions from a gamma frailty."""

import dense
import numpy as np
import pandas as pd
from numeric import derivative
from numpy.testing import assert_allclose
from scipy import stats
from simulated import panel

import mixedglm as mg


def test_a_known_groups_error_follows_its_credibility():
    data = panel(groups=12)
    result, x = mg.poisson_gamma("count ~ x + (1|g)", data).fit(), dense.columns(data, "x")
    shape, rows = 1 / result.params["alpha"], (data["g"] == 3).to_numpy()
    order = shape + data["count"][rows].sum()

    def log_mean(beta):
        return x[rows] @ beta + np.log(order / (shape + np.exp(x[rows] @ beta).sum()))

    slopes = derivative(log_mean, result.fe_params)
    # The frailty is gamma given the data, and its logarithm is given a log-normal's variance.
    expected = np.diag(slopes.T @ result.cov_params().to_numpy()[:2, :2] @ slopes) + np.log1p(1 / order)
    assert_allclose(result.get_prediction(data[rows], which="linear").se_mean ** 2, expected, rtol=1e-6)


def test_a_frailty_that_is_left_out_has_mean_one_in_a_prediction_interval():
    rng, g = np.random.RandomState(0), np.arange(1000) // 2
    data = pd.DataFrame({"g": g, "y": rng.poisson(1000 * rng.gamma(10, 0.1, 500)[g])})
    result = mg.poisson_gamma("y ~ 1 + (1|g)", data).fit()
    mu, alpha = np.exp(result.params["Intercept"]), result.params["alpha"]
    # The log-normal that stands in for the gamma has nearly its quartiles.
    expected = stats.nbinom.ppf([0.25, 0.75], 1 / alpha, 1 / (1 + alpha * mu))
    assert_allclose(result.get_prediction(data.head(1), re=False).conf_int(True, 0.5)[0], expected, rtol=0.025)
