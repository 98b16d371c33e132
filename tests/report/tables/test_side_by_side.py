"""Several fits in one table."""

import numpy as np
import pytest
from scipy import stats

import mixedglm as mg


@pytest.mark.parametrize(("pvalue", "stars"), [(0.06, ""), (0.04, "*"), (0.011, "*"), (0.009, "**"), (0.0009, "***")])
def test_stars_follow_the_footnote(pvalue, stars):
    noise = np.arange(10.0) - 4.5
    mean, error = stats.t.isf(pvalue / 2, 9) * stats.sem(noise), stats.sem(noise)
    table = mg.model_table(mg.lmm("y ~ 1", {"y": mean + noise}).fit(), stars=True)
    assert table.to_frame().iloc[:2, 0].tolist() == [f"{mean:.3f}{stars}", f"({error:.3f})"]
    assert "* p < 0.05, ** p < 0.01, *** p < 0.001" in " ".join(str(table).split())
