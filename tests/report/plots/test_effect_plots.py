"""What the plots of effects and coefficients draw."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from simulated import panel
from zoo import fitted

import mixedglm as mg
from mixedglm._plotting import wrapped

pytestmark = pytest.mark.usefixtures("close_figures")


@pytest.mark.parametrize("re", ["marginal", False])
def test_curves_and_bands_are_predictions(re):
    result = fitted("zi-random")
    ax = result.plot_effect("x", "f", re=re, alpha=0.1).axes[0]
    x, mean = ax.lines[1].get_data()
    frame = result.get_prediction(pd.DataFrame({"x": x, "f": "b", "z": panel()["z"].mean()}), re).summary_frame(0.1)
    assert_allclose(mean, frame["mean"])
    band = ax.collections[1].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == x[7], 1]), frame.loc[7, ["mean_ci_lower", "mean_ci_upper"]], 1e-6)
    assert len(ax.collections[-1].get_offsets()) == len(panel())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["a", "b", "c"]


def test_other_factors_count_as_often_as_they_occur():
    result, data = fitted("glm"), panel()
    ax = result.plot_effect("x", at={"x": [0, 1], "expo": 1}, data=False).axes[0]
    assert_allclose(ax.lines[0].get_ydata(), [result.predict(data.assign(x=x, expo=1.0)).mean() for x in (0.0, 1.0)])
    assert len(ax.collections) == 1


def test_a_factor_on_the_axis_with_observed_proportions():
    result, data = fitted("binary"), panel()
    ax = result.plot_effect("f").axes[0]
    assert_allclose(
        ax.lines[0].get_ydata(), result.predict({"f": list("abc"), "x": [data["x"].mean()] * 3}, "marginal")
    )
    assert_allclose(ax.collections[-1].get_offsets()[:, 1], data.groupby("f")["binary"].mean())


def test_one_of_several_responses():
    result = fitted("multivariate")
    ax = result.plot_effect("x", response="y2", at={"x": [0, 1]}).axes[0]
    assert np.diff(ax.lines[0].get_ydata()) == pytest.approx(result.params["y2:x"]) and ax.get_ylabel() == "y2"


def test_coefficients_of_several_fits():
    ours, theirs = fitted("poisson"), smf.poisson("count ~ x + z", panel()).fit(disp=0)
    ax = mg.plot_coefficients({"mixed": ours, "plain": theirs}, exponentiate=True).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x", "f[T.b]", "f[T.c]", "z"]
    assert_allclose(ax.lines[2].get_xdata(), np.exp([theirs.params["x"], np.nan, np.nan, theirs.params["z"]]))
    assert_allclose(ax.collections[0].get_segments()[0][:, 0], np.exp(ours.conf_int().loc["x"]))


def test_coefficients_by_term_or_name():
    ax = fitted("held").plot_coefficients(["f", "z", "sigma"]).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["f[T.b]", "f[T.c]", "z", "sigma"]
    assert ax.lines[-1].get_markerfacecolor() == "white" and list(ax.lines[-1].get_xdata()) == [0.2]


def test_long_labels_keep_both_ends():
    label = wrapped("the beginning of a label " + "very " * 30 + "long, number 7", 20, 2)
    assert label.startswith("the beginning") and label.endswith("number 7") and label.count("\n") == 1


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda fit: fit.plot_effect("w"), "'w' is not a variable"),
        (lambda fit: fit.plot_effect("x", "g"), "plot_trajectories"),
        (lambda fit: fit.plot_effect("x", at={"x": ["a", "b"]}), "'x' is a covariate"),
        (lambda fit: fit.plot_effect("x", "x"), "both"),
        (lambda fit: fit.plot_effect("x", re=True), "re must"),
        (lambda fit: fit.plot_effect("x", response="y2"), "'y2'"),
        (lambda fit: fit.plot_effect("f", at={"x": [0, 1]}), "one value"),
        (lambda fit: fit.plot_effect("f", "x", {"x": range(11)}), "11 curves"),
        (lambda fit: fit.plot_coefficients("w"), "'w'"),
        (lambda fit: fit.plot_coefficients(exponentiate=True), "identity"),
        (lambda fit: mg.plot_coefficients(fit, "x"), "not a str"),
    ],
)
def test_bad_arguments(plot, message):
    with pytest.raises(ValueError, match=message):
        plot(fitted("slope"))


@pytest.mark.parametrize(
    "pattern",
    ["Monitoring station of the county, number {:02d}, on the north bank of the river", "{1} long {0:02d} long {1}"],
)
def test_long_labels_that_differ_in_the_middle_stay_distinct(pattern):
    data = panel(groups=12).assign(g=lambda d: [pattern.format(g, "ab"[g % 2] * 16) for g in d["g"]])
    mixed, fixed = mg.lmm("y ~ x + (1|g)", data).fit(), mg.lmm("y ~ g", data).fit()
    for figure in (mixed.plot_residuals("g"), fixed.plot_effect("g"), fixed.emmeans("g").plot()):
        assert len({tick.get_text() for tick in figure.axes[0].get_xticklabels()}) == 12
    assert len({tick.get_text() for tick in mixed.get_influence("g").plot().axes[0].get_yticklabels()}) == 12


def test_long_labels_leave_room_for_the_means():
    data = panel().assign(f=lambda d: "Recently clear-felled conifer plantation " + d["f"].astype(str))
    figure = mg.lmm("y ~ f + arm", data).fit().emmeans("f", by="arm", alpha=0.025).plot()
    figure.draw_without_rendering()
    ax = figure.axes[0]
    assert ax.get_position().height > 0.6 and ax.get_legend().get_window_extent().x0 >= ax.get_window_extent().x1
    assert "97.5% limits" in ax.get_title()
