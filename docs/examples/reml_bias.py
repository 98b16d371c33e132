"""The bias of ML and REML for a group variance of 1, in simulated data with a covariate of the groups.

With 5 groups of 5, a published run of 500 found -0.47 for ML and -0.00 for REML.
"""

import numpy as np
import pandas as pd

import mixedglm as mg


def generate(rng, groups, size):
    g = np.repeat(np.arange(groups), size)
    x = rng.normal(size=groups)[g]
    return pd.DataFrame({"g": g, "x": x, "y": 1 + x + rng.normal(size=groups)[g] + rng.normal(size=len(g))})


def variance(reml):
    return lambda data: {"variance": mg.lmm("y ~ x + (1|g)", data).fit(reml=reml).params["sd(Intercept|g)"] ** 2}


def main(nrep=500, groups=(5, 10, 40)):
    estimators = {"ML": variance(False), "REML": variance(True)}
    table = mg.simulation_study(generate, estimators, {"variance": 1}, {"groups": groups, "size": [5]}, nrep, seed=1)
    print(table[["groups", "size", "estimator", "bias", "bias_mcse", "rmse", "failed"]].round(3))
    return table


if __name__ == "__main__":
    main()
