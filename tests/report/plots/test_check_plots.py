"""What the plots of checks draw."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulated import panel
from zoo import fitted

import mixedglm as mg

pytestmark = pytest.mark.usefixtures("close_figures")


def test_many_groups_show_no_pattern_and_name_a_wild_one():
    rng = np.random.RandomState(0)
    g = np.repeat(np.arange(2_000), rng.randint(1, 7, 2_000))
    y = rng.normal(size=2_000)[g] + rng.normal(size=len(g))
    y[np.flatnonzero(g == np.argmax(np.bincount(g)))[:2]] += [9, -9]
    ax = mg.lmm("y ~ 1 + (1|g)", {"y": y, "g": g}).fit().plot_residuals("g").axes[0]
    position, spread = np.asarray(ax.collections[0].get_offsets()).T
    assert stats.kstest(spread, "norm").pvalue > 0.01
    assert abs(stats.spearmanr(position, spread)[0]) < 0.06 and abs(stats.spearmanr(np.bincount(g), spread)[0]) < 0.06
    assert [text.get_text() for text in ax.texts] == [str(np.argmax(np.bincount(g)))]


@pytest.mark.parametrize("plot", ["plot_qq", "plot_ranef_qq", "plot_quantile_residuals"])
def test_an_envelope_holds_a_right_model_but_not_heavy_tails(plot):
    def outside(result):
        points, envelope = getattr(result, plot)(envelope=39, seed=1).axes[0].collections
        edges = pd.DataFrame(envelope.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"]).to_numpy()
        values = points.get_offsets()[:, 1]
        return np.mean((values < edges[:, 0]) | (values > edges[:, 1]))

    rng, g = np.random.RandomState(2), np.arange(240) // 4
    draws = rng.normal(size=60), rng.normal(size=240)
    right, wrong = (mg.lmm("y ~ 1 + (1|g)", {"y": draws[0][g] ** k + draws[1] ** k, "g": g}).fit() for k in (1, 3))
    assert outside(right) < 0.2 < outside(wrong)


@pytest.mark.parametrize(
    ("name", "titles"),
    {"lm": ("Spread", "Order"), "nbinom1": ("Frequencies", "Random"), "binary": ("Binned", "Random")}.items(),
)
def test_the_panel_suits_the_model(name, titles):
    assert tuple(ax.get_title().split()[0] for ax in fitted(name).plot_diagnostics().axes[2:]) == titles


def test_every_kind_of_variable_is_drawn():
    data, result = panel(), fitted("slope")
    days = pd.to_timedelta(data["t"], "D")
    for x in (days, pd.Timestamp("2020-01-01") + days, data["z"] > 0, "$_" + data["f"] + "_$", data["z"].astype(str)):
        for figure in (result.plot_residuals_against(x), result.binned_residuals(x).plot()):
            figure.draw_without_rendering()
            assert figure.axes[0].get_xlabel().startswith(x.name)
