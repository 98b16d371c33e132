"""Marginal means and their contrasts say what their numbers are."""

import numpy as np
import pandas as pd
import pytest
from simulated import panel
from zoo import fitted

import mixedglm as mg


def test_means_state_their_scale_grid_and_degrees_of_freedom():
    means = fitted("hurdle").emmeans(scale="response", at={"x": 2})
    facts = ["response scale", "over f, with equal", "x = 2", "zero part is left out", "before truncation", "infinite"]
    for text in (repr(means), means._repr_html_(), means.summary().as_latex()):
        assert [fact for fact in facts if fact not in text] == []
        assert f"{means.table['estimate'].item():.4f}" in text
    assert "zero part is included" in repr(fitted("hurdle").emmeans(which="mean"))


@pytest.mark.parametrize(
    "name, method",
    [("lm", "residual"), ("slope", "Satterthwaite"), ("kenward-roger", "Kenward-Roger"), ("pql", "containment")],
)
def test_the_degrees_of_freedom_are_named(name, method):
    assert f"Degrees of freedom: {method}." in repr(fitted(name).emmeans("f"))


def test_contrasts_are_a_dataframe_that_states_its_adjustment():
    table = fitted("nbinom1").emmeans("f", scale="response").contrast("control", "dunnett", alternative="smaller")
    assert isinstance(table, pd.DataFrame) and type(table.round(2)) is pd.DataFrame
    assert (table.attrs["adjust"], table.attrs["scale"]) == ("dunnett", "ratio")
    for text in (repr(table), table._repr_html_(), table.summary().as_csv()):
        assert all(fact in text for fact in ("Ratios of", "Dunnett", "smaller than 1", "One-sided 95"))
    table["remark"] = "mine"
    table.index = table.pop("contrast")
    assert "mine" in repr(table) and "b / a" in repr(table)


def test_polynomials_state_the_order_of_labels():
    assert "in the order 'a', 'b', 'c'" in repr(fitted("lm").emmeans("f").contrast("poly"))


def test_labels_are_escaped_and_a_long_table_is_cut():
    data = panel().replace({"f": {"a": "<i>a</i>"}})
    means = mg.lmm("y ~ x + f", data).fit().emmeans("f", by="x", at={"x": np.arange(40)})
    assert "&lt;i&gt;a" in means._repr_html_() and "60 rows at the line" in repr(means)
    assert len(means.summary().sections[0].rows) == 120


@pytest.mark.usefixtures("close_figures")
@pytest.mark.filterwarnings("ignore::mixedglm.CollinearityWarning")
def test_nested_levels_have_their_own_places_in_the_plot():
    axes = mg.lmm("y ~ arm/C(site)", panel()).fit().emmeans("site", by="arm").plot().axes[0]
    assert [label.get_text() for label in axes.get_xticklabels()] == list("135024")
    assert np.rint(axes.containers[1].lines[0].get_xdata().astype(float)).tolist() == [3, 4, 5]


def test_means_state_an_offset_or_exposure_that_came_as_an_argument():
    data = panel().assign(hours=lambda d: np.where(d.index % 2, 1.0, 4.0)).iloc[:100]
    fit = mg.glmm("count ~ f", data, "poisson", exposure="hours").fit()
    means, rates = fit.emmeans("f", scale="response"), fit.emmeans("f", scale="response", offset=0)
    assert "exposure is at its geometric mean, 2;" in repr(means) and "geometric" not in repr(rates)
    np.testing.assert_allclose(means.table["estimate"], 2 * rates.table["estimate"])
    assert "offset argument is at its mean, 2.5." in repr(mg.lmm("y ~ f", data, offset="hours").fit().emmeans("f"))
    with pytest.raises(ValueError, match="'hours' is not a predictor.*with offset="):
        fit.emmeans("f", at={"hours": 1})
