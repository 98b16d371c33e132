"""What the plots draw."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel
from zoo import fitted

import mixedglm as mg

D = panel()


@pytest.mark.usefixtures("close_figures")
def test_special_plots_show_their_numbers():
    result, counts = fitted("slope"), fitted("nbinom1")
    cutoff = result.plot_profile("sigma").axes[0].lines[1].get_ydata()[0]
    assert cutoff == pytest.approx(3.841459)
    means = result.emmeans("f")
    assert list(means.plot().axes[0].lines[0].get_ydata()) == means.table["estimate"].tolist()
    bars = counts.plot_rootogram(5).axes[0].patches
    assert_allclose([bar.get_height() ** 2 for bar in bars], np.bincount(panel()["over"])[:6])
    sample = counts.importance_sampling(500, seed=0)
    assert sample.plot().axes[0].lines[0].get_ydata()[-1] == sample.llf
    test = mg.lrtest(fitted("lm"), result, nsim=50, seed=0)
    assert len(test.plot().axes[0].lines[0].get_xdata()) == 50
    assert sum(ax.get_visible() for ax in result.plot_trajectories("x").axes) == 24
    assert len(result.plot_residuals("g").axes[0].get_xticks()) == 24


@pytest.mark.usefixtures("close_figures")
def test_dollar_signs_are_text_in_plots():
    data = D.assign(f=D["f"].map("$_{}_$".format), arm="$_" + D["arm"] + "_$", site=D["site"].map("$_{}_$".format))
    result = mg.lmm("y ~ f + arm + (1|site)", data).fit()
    figures = [result.plot_trajectories("f"), result.plot_caterpillar(), result.plot_residuals("site")]
    for figure in [*figures, result.emmeans("f", by="arm").plot(), result.plot_profile(result.params.index[1])]:
        figure.draw_without_rendering()
