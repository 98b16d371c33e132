"""Subjects' fitted slopes as the predictor in a logistic model, on simulated data.

Predicted slopes are shrunk, which keeps the second stage nearly unbiased; each subject's own least-squares slope
would pull the effect towards zero. The second stage's errors take the slopes as known.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import mixedglm as mg


def main(subjects=1000, seed=1):
    rng = np.random.RandomState(seed)
    level, slope = rng.normal(10, 2, subjects), rng.normal(0.5, 0.5, subjects)
    who, t = np.repeat(np.arange(subjects), 5), np.tile(np.arange(-2, 3), subjects)
    visits = pd.DataFrame({"id": who, "t": t, "y": level[who] + slope[who] * t + rng.normal(0, 1.5, len(t))})
    people = pd.DataFrame({"event": rng.binomial(1, expit(-1 + 1.5 * slope))})

    people["predicted"] = mg.lmm("y ~ t + (t|id)", visits).fit().coef("id")["t"]
    people["own"] = (visits["y"] * t).groupby(who).sum() / 10
    fits = {name: mg.glmm(f"event ~ {name}", people, "binomial").fit() for name in ("predicted", "own")}
    print(mg.model_table(fits, title="The true effect of the slope is 1.5"))
    return fits


if __name__ == "__main__":
    main()
