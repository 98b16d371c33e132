"""Every Python block of the README and the manual runs, and prints the output shown under it. So do the examples."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mixedglm.covariance.effects import STRUCTURES
from mixedglm.covariance.residual import CORRELATIONS, VARIANCE_FUNCTIONS
from mixedglm.families import FAMILIES, QUASI

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


def example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
@pytest.mark.usefixtures("close_figures")
def test_page(page, tmp_path, monkeypatch, capsys):
    text, names = page.read_text(encoding="utf-8"), {}
    monkeypatch.chdir(tmp_path)
    for code, shown in BLOCK.findall(text):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert not shown or printed.split() == shown.split()
    assert [link for link in re.findall(r"\]\(([^)#]+)", text) if not (page.parent / link).exists()] == []


def test_every_family_and_structure_is_in_the_manual():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in (*FAMILIES, *QUASI) if f"`{name}`" not in text] == []
    assert [name for name in (*CORRELATIONS, *VARIANCE_FUNCTIONS) if not re.search(f"`{name}[(`]", text)] == []
    assert [name for name in STRUCTURES if f"`{name}(" not in text] == []


def test_orthodont(capsys):
    example("orthodont")
    assert re.search(r"profile intervals.*sigma +1.097 +1.598", capsys.readouterr().out, re.DOTALL)


def test_claims_recover_their_model():
    table, chosen = example("claims")["main"]()
    assert (table["pvalue"][1:3] < 1e-6).all() and table.loc["+ zero inflation", "pvalue"] > 0.05
    assert list(chosen.dropped.values()) == [36]
    assert (np.abs(chosen.params - [-3.585, 0.009, 0.872, 0.056, 0, 1 / 31.7]) < 3 * chosen.bse).all()


def test_delta_method_of_the_quadratic_curve():
    def errors(linear, quadratic, covariance):
        slopes = np.array([[-1 / (2 * quadratic), linear / (2 * quadratic**2)], [0, (-2 * quadratic) ** -1.5]])
        return np.sqrt(np.diag(slopes @ covariance @ slopes.T))

    published = [[1.159672e-3, -3.369024e-5], [-3.369024e-5, 1.039306e-6]]
    assert_allclose(errors(0.085183057, -0.003298608, published), [1.609, 1.903], atol=5e-4)
    fit, table = example("fledglings")["main"]()
    assert_allclose(table["se"], errors(*fit.params[1:], fit.cov_params().to_numpy()[1:, 1:]), rtol=1e-5)
    assert (np.abs(table["estimate"] - [12.912, 12.312]) < 3 * table["se"]).all()


def test_ml_is_biased_and_reml_is_not():
    table = example("reml_bias")["main"](300, [5])
    assert (np.abs(table["bias"] - [-0.47, 0]) < 3 * table["bias_mcse"]).all()


def test_frailty_spoils_poisson_intervals_only():
    coverage = example("frailty_coverage")["main"](200, [0.2, 1000], [250]).set_index(["shape", "estimator"])[
        "coverage"
    ]
    assert coverage[0.2, "Poisson"] < 0.85 < coverage[0.2, "sandwich"] and coverage[1000, "Poisson"] > 0.91


def test_simulated_null_lies_near_its_mixture():
    test, tails = example("simulated_null")["main"](2000)
    assert test.failed == 0 and (tails["simulated"] < tails["chi-square"]).all()
    assert_allclose(tails["simulated"], tails["mixture"], atol=0.06)


def test_priming_experiment_is_crossed_at_every_size():
    table = example("priming_power")["main"](1).table
    assert table["nobs"].tolist() == [words * subjects for words, subjects in table.index] and not table["failed"].any()


def test_shrunken_slopes_recover_the_effect():
    fits = example("two_stage")["main"]()
    assert fits["own"].conf_int().loc["own", 1] < 1.5
    assert fits["predicted"].params["predicted"] == pytest.approx(1.5, abs=2 * fits["predicted"].bse["predicted"])
