"""What the plots draw."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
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


@pytest.mark.usefixtures("close_figures")
def test_a_caterpillar_has_the_conditional_limits():
    result, groups = mg.lmm("y ~ 1 + (1|g)", D).fit(), D.groupby("g")["y"]
    mean, sd, sigma = result.params
    variance = 1 / (1 / sd**2 + groups.size() / sigma**2)
    effects = (variance * groups.size() * (groups.mean() - mean) / sigma**2).sort_values()
    ax = result.plot_caterpillar(alpha=0.1).axes[0]
    expected = stats.norm.interval(0.9, effects, np.sqrt(variance[effects.index]))
    assert_allclose(np.array(ax.collections[0].get_segments())[:, :, 0].T, expected)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(map(str, effects.index))


@pytest.mark.usefixtures("close_figures")
def test_the_line_of_a_qq_plot_joins_the_quartiles():
    ax, standardised = mg.lmm("y ~ 1", D).fit().plot_qq().axes[0], stats.zscore(D["y"], ddof=1)
    assert_allclose(ax.collections[0].get_offsets()[:, 1], np.sort(standardised), rtol=1e-6)
    heights = np.interp(stats.norm.ppf([0.25, 0.75]), *ax.lines[0].get_data())
    assert_allclose(heights, np.quantile(standardised, [0.25, 0.75]), rtol=1e-6)
