"""An expression on a Dask DataFrame has the value that it has on all rows, or is refused."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from simulated import panel

import mixedglm as mg

# Sorted, so that no partition is like the whole.
D = panel().sort_values(["t", "x"]).reset_index(drop=True)
D["date"] = pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(7 * D["t"], "D")
D["size"] = pd.Categorical.from_codes(D["t"] // 2, ["small", "medium", "large"], ordered=True)
X = D["x"]
VALUES = {
    "I((date - date.min()).dt.days)": 7 * D["t"],
    "I(x / sd(x))": X / X.std(),
    "I(x - x[t > 2].mean())": X - X[D["t"] > 2].mean(),
    "I(x / x.abs().max())": X / X.abs().max(),
    "I(size > 'small')": D["t"] > 1,
    "I(size == size.max())": D["t"] == 4,
    "dummy(t, 4)": D["t"] == 4,
    "dummy(f.str.upper(), 'B')": D["f"] == "b",
}


@pytest.fixture
def parts():
    with dask.config.set(scheduler="synchronous"):
        yield dd.from_pandas(D, npartitions=3)


@pytest.mark.parametrize("term", VALUES)
def test_value_is_that_on_all_rows(parts, term):
    slope, intercept = np.polyfit(VALUES[term].astype(float), D["y"], 1)
    assert_allclose(mg.lmm(f"y ~ {term}", parts).fit().fe_params, [intercept, slope])


@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(x, 3, labels=False)",
        "I(x - x.groupby(g).transform('mean'))",
        "I(x / x.groupby(g).mean().std())",
        "I(x - x.rank().mean())",
        "I(x - x.diff().fillna(0).max())",
        "I(x - t.cumsum().max())",
    ],
)
def test_other_rows_are_refused(parts, term):
    with pytest.raises(ValueError, match="on other rows"):
        mg.lmm(f"y ~ {term}", parts)
