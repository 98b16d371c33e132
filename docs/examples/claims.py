"""Claim counts by class and year with a payroll offset, from Poisson up to the zero-inflated negative binomial.

The data are simulated in the shape of Klugman's workers' compensation counts: 133 classes by 7 years, 36 rows without
payroll, and the parameters of a negative-binomial fit with a random trend.
"""

import warnings

import numpy as np
import pandas as pd

import mixedglm as mg

FIXED = "claims ~ year + offset(log(payroll))"


def simulate(seed=1):
    rng = np.random.RandomState(seed)
    cls, year = np.repeat(np.arange(133), 7), np.tile(np.arange(1, 8), 133)
    payroll = np.exp(rng.normal(4.6, 1.2, 133))[cls] * 1.05**year
    payroll[rng.choice(len(cls), 36, replace=False)] = 0
    rate = np.exp(-3.585 + rng.normal(0, 0.872, 133)[cls] + (0.009 + rng.normal(0, 0.056, 133)[cls]) * year)
    claims = rng.poisson(payroll * rate * rng.gamma(31.7, 1 / 31.7, len(cls)))
    return pd.DataFrame({"cls": cls, "year": year, "payroll": payroll, "claims": claims})


def main():
    data = simulate()
    poisson = mg.glmm(FIXED, data, "poisson").fit()
    print(f"Left out: {poisson.dropped}\n\nThe Poisson model does not fit:\n{poisson.gof().round(3)}\n")
    errors = {
        "Poisson": poisson,
        "quasi-Poisson": mg.glmm(FIXED, data, "quasipoisson").fit(),
        "sandwich by class": poisson.model.fit(cov_type="CR1", cov_kwds={"groups": "cls"}),
    }
    print(mg.model_table(errors, title="The same estimates, with honest errors"), end="\n\n")
    ladder = {
        "Poisson": poisson,
        "negative binomial": mg.glmm(FIXED, data, "nbinom2").fit(),
        "+ class": mg.glmm(f"{FIXED} + (1|cls)", data, "nbinom2").fit(),
        "+ class trend": mg.glmm(f"{FIXED} + (year|cls)", data, "nbinom2").fit(),
    }
    with warnings.catch_warnings():
        # These data have no extra zeros, which the table shows too.
        warnings.simplefilter("ignore", mg.BoundaryWarning)
        ladder["+ zero inflation"] = mg.glmm(f"{FIXED} + (year|cls)", data, "nbinom2", zi="1").fit()
    table, chosen = mg.compare(ladder), ladder["+ class trend"]
    print(table.round(3).to_string(), chosen.summary(), sep="\n\n")
    sampled, quadrature = chosen.importance_sampling(2000, seed=1), chosen.model.fit(approx="agq")
    print(
        f"\nLaplace {chosen.llf:.2f}, quadrature {quadrature.llf:.2f}, sampled {sampled.llf:.2f} ± {sampled.mcse:.2f}"
    )
    return table, chosen


if __name__ == "__main__":
    main()
