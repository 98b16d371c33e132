"""`fit(scale=)`. The BCG trials are those of Colditz et al. (1994), and the expected values metafor's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedglm as mg

# Cases and others among the vaccinated, then among the controls.
BCG = [
    *([4, 119, 11, 128], [6, 300, 29, 274], [3, 228, 11, 209], [62, 13536, 248, 12619], [33, 5036, 47, 5761]),
    *([180, 1361, 372, 1079], [8, 2537, 10, 619], [505, 87886, 499, 87892], [29, 7470, 45, 7232]),
    *([17, 1699, 65, 1600], [186, 50448, 141, 27197], [5, 2493, 3, 2338], [27, 16886, 29, 17825]),
]


def trials():
    a, b, c, d = np.transpose(BCG)
    variance = 1 / a - 1 / (a + b) + 1 / c - 1 / (c + d)
    return pd.DataFrame({"y": np.log(a / (a + b) * (c + d) / c), "w": 1 / variance, "trial": range(13)})


def test_random_effects_of_the_bcg_trials():
    fit = mg.lmm("y ~ 1 + (1|trial)", trials(), weights="w").fit(scale=1, ddf=None)
    found = [fit.params.iloc[0], fit.bse.iloc[0], fit.params.iloc[1] ** 2, fit.i2()["total"]]
    assert_allclose(found, [-0.7145, 0.1798, 0.3132, 0.9222], atol=1e-4)
    interval = fit.get_prediction({"trial": ["new"], "w": [1]}, new_levels="population").conf_int()
    assert_allclose(interval, [[-1.8667, 0.4376]], atol=1e-4)


def test_a_common_effect_is_the_weighted_mean():
    data = trials()
    fit = mg.lmm("y ~ 1", data, weights="w").fit(scale=4)
    assert_allclose(
        [fit.params.iloc[0], fit.bse.iloc[0]], [np.average(data["y"], weights=data["w"]), 2 / data["w"].sum() ** 0.5]
    )
    assert fit.scale == 4 and fit.df_fe.item() == np.inf
    assert fit.update(scale=1).bse.iloc[0] == pytest.approx(fit.bse.iloc[0] / 2)


def test_equal_variances_identify_the_heterogeneity_only_if_they_are_known():
    data = trials().assign(w=10.0)
    model = mg.lmm("y ~ 1 + (1|trial)", data, weights="w")
    fit = model.fit(scale=1)
    assert fit.params.iloc[1] ** 2 == pytest.approx(data["y"].var() - 0.1, rel=1e-5)
    assert fit.df_fe.item() == pytest.approx(12, rel=1e-3) and fit.drop1(terms="random")["df"].item() == 1
    with pytest.raises(ValueError, match="cannot be told apart"):
        model.fit()


def test_refusals():
    model = mg.lmm("y ~ 1 + (1|trial)", trials(), weights="w")
    for scale in (0, -1, "1", True, np.inf):
        with pytest.raises(ValueError, match="scale must be"):
            model.fit(scale=scale)
    with pytest.raises(ValueError, match="contradicts"):
        model.fit(scale=1, fixed={"sigma": 2})
    with pytest.raises(ValueError, match="i2 needs known"):
        model.fit().i2()


def test_icc_does_not_depend_on_the_unit():
    rng = np.random.RandomState(0)
    w = rng.uniform(10, 60, 20)
    y = rng.normal(size=20) * np.sqrt(0.1 + 1 / w)
    for unit in (1, 10):
        fit = mg.lmm("y ~ 1 + (1|i)", {"i": range(20), "y": y * unit, "w": w / unit**2}, weights="w").fit(scale=1)
        between, typical = fit.params["sd(Intercept|i)"] ** 2 / unit**2, 19 * w.sum() / (w.sum() ** 2 - w @ w)
        assert fit.icc()["adjusted"] == pytest.approx(between / (between + typical))
