"""Files as people type them get a message that names the cause, and clean ones get none."""

import io

import numpy as np
import pandas as pd
import pytest
from simulated import panel

import mixedglm as mg

D = panel()[["y", "x", "g", "f"]].round(2)
FORMULA = "y ~ x + f + (1|g)"
HEADER, BODY = D.to_csv(index=False, lineterminator="\n").split("\n", 1)


def with_cell(name, row, text):
    return D.assign(**{name: D[name].astype(str).mask(D.index == row, text)}).to_csv(index=False)


def with_labels(labels):
    return D.assign(f=np.resize(np.array(labels, object), len(D)))


FILES = {
    "semicolons": D.to_csv(index=False, sep=";"),
    "tabs": D.to_csv(index=False, sep="\t"),
    "below a title": f"Results,,,\n{HEADER}\n{BODY}",
    "no header row": BODY,
    "spaces around it": f"y, x, g, f\n{BODY}",
    "Did you mean 'Y'": f"{HEADER.upper()}\n{BODY}",
    "row of units or": f"{HEADER}\nkg,cm,,\n{BODY}",
    "first row is a row of units": f"{HEADER}\n-,-,-,-\n{BODY}",
    "repeated header": f"{HEADER}\n{BODY}{HEADER}\n{BODY}",
    "totals or a note": f"{HEADER}\n{BODY}Total,1,1,a\n",
    "decimal commas": D.to_csv(index=False, decimal=","),
    "thousands separators": D.assign(x=(1e5 * D["x"]).map("{:,.1f}".format)).to_csv(index=False),
    "na_values": with_cell("y", 9, "#DIV/0!"),
    "full-width digits": with_cell("y", 0, "\uff12\uff0e\uff15"),
    "currency": D.assign(x="$" + D["x"].abs().astype(str)).to_csv(index=False),
    "carry their units": D.assign(y=D["y"].astype(str) + " kg").to_csv(index=False),
    "trailing comma": HEADER + "\n" + BODY.replace("\n", ",\n"),
}


@pytest.mark.parametrize("cause", FILES)
def test_a_misread_file_is_refused_with_its_cause(cause):
    with pytest.raises(ValueError, match=cause):
        mg.lmm(FORMULA, pd.read_csv(io.StringIO(FILES[cause])))


@pytest.mark.parametrize("formula", ["y ~ f", "y ~ (1|f)"])
@pytest.mark.parametrize(
    "twin",
    [
        "Le\N{NO-BREAK SPACE}Café",
        "Le Cafe\N{COMBINING ACUTE ACCENT}",
        "Le Cafe",
        "\N{FULLWIDTH LATIN CAPITAL LETTER L}e Café",
        "Le Café.",
        "Le Café\N{ZERO WIDTH SPACE}",
        "Le Café\0",
        "<b>Le Café</b>&nbsp;",
        "**Le Café**",
        "\x1b[32mLe Café\x1b[0m",
    ],
    ids=ascii,
)
def test_labels_that_look_alike(formula, twin):
    with pytest.warns(mg.DataWarning, match="'f' has labels that differ only"):
        mg.lmm(formula, with_labels(["Le Café", twin, "other"]))


@pytest.mark.parametrize("layout", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y", "%d %b %Y", "%B %d, %Y", "%Y-%m-%d %H:%M"])
def test_dates_as_text(layout):
    data = with_labels(pd.date_range("2024-01-01", periods=30, freq="11D").strftime(layout))
    with pytest.warns(mg.DataWarning, match="'f' looks like dates"):
        mg.lmm("y ~ f", data)
    with pytest.raises(ValueError, match="dates read as text"):
        mg.lmm("f ~ x", data)


def test_a_word_for_a_missing_value_among_labels():
    with pytest.warns(mg.DataWarning, match="'f' has the label '-'.*na_values"):
        mg.lmm("y ~ f", with_labels(["a", "b", "-"]))


@pytest.mark.parametrize(
    "labels",
    [
        ["A", "A-", "A+"],
        ["+", "-"],
        ["*", "**", "****"],
        ["0", "10", "20", "control"],
        ["18-24", "25-34", "65+"],
        ["<5", "5-10", ">10"],
        ["none", "low", "high"],
        ["Na", "K", "Ca"],
        ["2009-10", "2010-11", "2011-12"],
        ["1MARK22", "2MARK23", "3DECK11"],
        ["part", "mean", "total"],
        ["f", "m"],
    ],
    ids=" ".join,
)
def test_clean_labels_raise_no_alarm(labels):
    assert mg.lmm("y ~ f", with_labels(labels)).exog.shape[1] == len(labels)


def test_dates_that_are_labels_on_purpose_raise_no_alarm():
    day = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(D.index, "D"))
    data = D.assign(day=day, month=day.dt.to_period("M"), notes=np.nan).set_axis(day.to_numpy())
    for term in ("month", "I(day.dt.strftime('%Y-%m'))"):
        assert mg.lmm(f"y ~ {term}", data).exog.shape[1] == data["month"].nunique()


@pytest.mark.parametrize("pair", [("Week 1", "Week1"), ("10 mg", "10mg"), ("a / b", "a/b"), ("'low'", "low")])
def test_labels_that_differ_in_inner_spaces_or_quotes(pair):
    with pytest.warns(mg.DataWarning, match="'f' has labels that differ only"):
        mg.lmm("y ~ f", with_labels([*pair, "other"]))


@pytest.mark.filterwarnings("error")
def test_primes_signs_and_spaces_between_numbers_tell_labels_apart():
    labels = ["A", "A'", "T-1", "T1", "plot 1 12", "plot 11 2"]
    assert len(mg.lmm("y ~ f", with_labels(labels)).fit().fe_params) == len(labels)


def test_a_bare_accessor_is_told_from_a_missing_column():
    with pytest.raises(ValueError, match=r"write I\(when.dt.month\)"):
        mg.lmm("y ~ when.dt.month", D.assign(when=pd.date_range("2024-01-01", periods=len(D))))
