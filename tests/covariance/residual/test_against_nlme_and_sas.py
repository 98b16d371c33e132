"""Residual structures against nlme (reference/residuals.R), and against the PROC MIXED listings published with mmrm."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

R = json.loads((Path(__file__).parents[2] / "reference" / "residuals.json").read_text())
FEV = mg.datasets.load("fev")


@pytest.mark.parametrize("residual", R["fits"])
def test_fit_is_nlmes(residual):
    result, expected = mg.lmm("y ~ x + f", panel(), residual=residual).fit(), R["fits"][residual]
    assert result.llf == pytest.approx(expected["llf"], abs=1e-6)
    assert_allclose(result.bse_fe, expected["se"], rtol=1e-3)
    assert_allclose(result.params[4:], np.append(expected["sigma"], expected["rest"]), rtol=2e-3, atol=1e-4)


def test_cr3_is_clubsandwichs():
    result, expected = mg.lmm("y ~ x + f + arm", panel(), residual="ar1(t|g)").fit(cov_type="CR3"), R["CR3"]
    assert_allclose(result.bse_fe, expected["se"], rtol=1e-5)
    assert_allclose(result.df_fe, expected["df"], rtol=1e-5)
    assert_allclose(result.anova().loc["f", ["statistic", "den_df"]], [expected["F"], expected["den_df"]], rtol=1e-5)


@pytest.mark.parametrize(
    ("structure", "ddf", "llf", "se", "df"),
    [
        ("us", "kenward-roger-sas", -1833.981382, 0.661244, 160.73),
        ("ar1", "kenward-roger-sas", -1927.56217, 0.958654, 188.47),
        ("ar1", "kenward-roger-linear", -1927.56217, 0.960581, 188.47),
        ("csh", "kenward-roger-sas", -1877.092457, 0.674148, 190.74),
        ("toep", "kenward-roger-sas", -1915.399829, 0.878398, 160.03),
        ("adh", "kenward-roger-linear", -1841.222805, 0.661586, 162.39),
    ],
)
def test_treatment_effect_is_proc_mixeds(structure, ddf, llf, se, df):
    result = mg.lmm("FEV1 ~ ARMCD", FEV, residual=f"{structure}(AVISIT|USUBJID)").fit(ddf=ddf)
    assert result.llf == pytest.approx(llf, abs=1e-4)
    assert result.bse.iloc[1] == pytest.approx(se, rel=2e-4)
    assert result.df_fe.iloc[1] == pytest.approx(df, rel=1e-3)
    difference = result.emmeans("ARMCD").pairs().iloc[0]
    assert_allclose([difference["se"], difference["df"], result.anova()["den_df"].iloc[0]], [se, df, df], rtol=1e-3)


def test_covariance_by_arm_is_proc_mixeds():
    result = mg.lmm("FEV1 ~ ARMCD", FEV, residual="us(AVISIT|USUBJID, by=ARMCD)").fit(ddf="between-within")
    assert result.llf == pytest.approx(-1831.330299, abs=1e-4)
    assert_allclose(result.bse_fe, [0.40805, 0.64312], rtol=1e-3)
    assert list(result.df_fe) == [195, 195] and "rho(TRT:VIS1,TRT:VIS2)" in result.params
    assert len(result.varcorr()) == 20
