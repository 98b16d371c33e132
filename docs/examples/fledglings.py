"""The optimum and width of a quadratic Poisson curve, by the delta method.

Fledgling counts against breeding date are simulated from a curve with its optimum at 12.912 and a width of 12.312.
"""

import numpy as np
import pandas as pd

import mixedglm as mg


def shape(params):
    linear, quadratic = params["t"], params["I(t ^ 2)"]
    return {"optimum": -linear / (2 * quadratic), "width": np.sqrt(-1 / (2 * quadratic))}


def main(nests=135, seed=1):
    rng = np.random.RandomState(seed)
    t = rng.randint(3, 31, nests)
    y = rng.poisson(np.exp(1.420130461 + 0.085183057 * t - 0.003298608 * t**2))
    fit = mg.glmm("y ~ t + I(t^2)", pd.DataFrame({"y": y, "t": t}), "poisson").fit()
    table = fit.delta_method(shape)
    print(fit.summary(), table.round(3), sep="\n\n")
    return fit, table


if __name__ == "__main__":
    main()
