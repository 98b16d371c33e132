"""Tables, with labels that must stay text, and the plots that only some models have."""

import csv
import io
from xml.etree import ElementTree

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel
from zoo import fitted

import mixedglm as mg

LABELS = {"a": " base", "b": "<b>50% a_b & c|d</b>", "c": "$x^2$ {#} ~\\"}


@pytest.fixture(scope="module", params=["summary", "summary2", "side by side"])
def document(request):
    data = panel().assign(f=lambda d: d["f"].map(LABELS)).rename(columns={"x": "=1+1", "z": "@z", "w": "-w"})
    result = mg.lmm("y ~ `=1+1` + `@z` + `-w` + f + (1|g)", data).fit()
    return mg.model_table(result, names=["+a"]) if request.param == "side by side" else getattr(result, request.param)()


def test_html_keeps_labels_as_text(document):
    root = ElementTree.fromstring(document._repr_html_())
    assert not root.findall(".//b")
    assert {f"f[T.{LABELS[level]}]" for level in "bc"} <= {"".join(cell.itertext()) for cell in root.iter("td")}


def test_latex_escapes_every_special_character(document):
    latex = document.as_latex()
    assert r"\textless{}b\textgreater{}50\% a\_b \& c\textbar{}d" in latex
    assert r"\$x\textasciicircum{}2\$ \{\#\} \textasciitilde{}\textbackslash{}" in latex


def test_markdown_keeps_its_columns(document):
    assert r"\<b\>50% a\_b \& c\|d" in document.as_markdown()


def test_csv_has_no_formula_but_keeps_negative_numbers(document):
    cells = [cell for row in csv.reader(io.StringIO(document.as_csv())) for cell in row]
    assert {"'=1+1", "'@z", "'-w"} <= set(cells)
    assert all(float(cell) < 0 for cell in cells if cell[:1] in ("=", "+", "-", "@"))


def test_summary_shows_levels_dropped_rows_and_theta():
    data = panel()
    result = mg.glmm("over ~ x + (1|g)", data.assign(x=data["x"].mask(data.index < 3)), "nbinom2").fit()
    text = " ".join(str(result.summary()).split())
    assert "Levels of g: 24" in text and "Dropped 3 rows with missing values in x" in text
    assert f"theta = 1/alpha {1 / result.params['alpha']:.4f}" in text


def test_tidy_gives_ratios():
    plain, ratios = fitted("poisson").tidy(), fitted("poisson").tidy(exponentiate=True)
    fixed = plain["effect"] == "fixed"
    assert_allclose(ratios.loc[fixed, ["estimate", "lower"]], np.exp(plain.loc[fixed, ["estimate", "lower"]]))
    assert_allclose(ratios.loc[~fixed, "estimate"], plain.loc[~fixed, "estimate"])
    with pytest.raises(ValueError, match="identity"):
        fitted("slope").tidy(exponentiate=True)


def test_a_mean_of_an_empty_cell_is_marked():
    data = panel().query("not (f == 'c' and arm == 'drug')")
    with pytest.warns(mg.CollinearityWarning):
        result = mg.lmm("y ~ f*arm + (1|g)", data).fit()
    table = result.emmeans("f").table
    assert table["estimable"].tolist() == [True, True, False] and np.isnan(table["estimate"][2])
    assert result.emmeans("f").pairs()["estimable"].tolist() == [True, False, False]


def test_an_offset_in_the_formula_follows_the_grid():
    result = mg.glmm("count ~ f + offset(log(expo)) + (1|g)", panel(), "poisson").fit()
    rates = result.emmeans("f", at={"expo": 1}).table["estimate"]
    assert rates[0] == pytest.approx(result.params["Intercept"])
    assert_allclose(result.emmeans("f", offset=0).table["estimate"], rates)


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
