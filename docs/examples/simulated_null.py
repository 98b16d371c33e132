"""The simulated null distribution of the test for a random slope on Orthodont, beside its mixture of chi-squares."""

import numpy as np
import pandas as pd
from scipy import stats

import mixedglm as mg


def main(nsim=10_000):
    data = mg.datasets.load("orthodont")
    small, large = (mg.lmm(f"distance ~ age*Sex + ({effects}|Subject)", data).fit() for effects in ("1", "age"))
    test, cuts = mg.lrtest(small, large, nsim=nsim, seed=1), np.array([1.0, 2, 4, 6, 8])
    tails = {
        "simulated": np.mean(test.null_draws[:, None] > cuts, axis=0),
        "mixture": sum(weight * stats.chi2.sf(cuts, df) for df, weight in test.mixture.items()),
        "chi-square": stats.chi2.sf(cuts, test.df),
    }
    tails = pd.DataFrame(tails, pd.Index(cuts, name="beyond"))
    print(test, tails.round(4), sep="\n\n")
    return test, tails


if __name__ == "__main__":
    main()
