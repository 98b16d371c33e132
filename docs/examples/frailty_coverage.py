"""Coverage of Poisson, quasi-likelihood and sandwich intervals for a slope, in simulated counts with gamma frailty.

A small shape means much overdispersion. With few rows the counts are nearly all zero, and no method does well.
"""

import numpy as np
import pandas as pd

import mixedglm as mg

ESTIMATORS = {
    "Poisson": lambda data: mg.glmm("y ~ x", data, "poisson").fit(),
    "quasi": lambda data: mg.glmm("y ~ x", data, "quasipoisson").fit(),
    "sandwich": lambda data: mg.glmm("y ~ x", data, "poisson").fit(cov_type="HC0"),
}


def generate(rng, shape, n):
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": rng.poisson(np.exp(-2 + x * np.log(2)) * rng.gamma(shape, 1 / shape, n))})


def main(nrep=500, shapes=(0.2, 1, 10, 1000), sizes=(10, 20, 50, 100, 250)):
    table = mg.simulation_study(generate, ESTIMATORS, {"x": np.log(2)}, {"shape": shapes, "n": sizes}, nrep, seed=1)
    print(table.pivot(index=["shape", "n"], columns="estimator", values=["coverage", "failed"]).round(3))
    return table


if __name__ == "__main__":
    main()
