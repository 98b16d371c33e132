"""Tables as HTML, LaTeX, Markdown and CSV, with labels that must stay text."""

import csv
import io
from xml.etree import ElementTree

import pytest
from simulated import panel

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
