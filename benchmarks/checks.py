"""False alarms and power of the tests behind `diagnose()`, in a seeded simulation.

    python -m benchmarks.checks [--nrep 500] [--only poisson]

Every data set has 600 rows, a normal predictor and a random intercept whose standard deviation is 0.6. `diagnose()`
raises an alarm only where `residual_tests()` has p < 0.01, so for right models that share bounds its false alarms.
A wrong model is simulated 0.4 times as often as a right one.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import mixedglm as mg

ROWS = 600
FINDINGS = ("Overdispersion", "Excess zeros")


class Case(NamedTuple):
    """`draw` gives responses from a generator and the linear predictor."""

    family: str
    draw: Callable
    per_group: int = 10
    intercept: float = 1.0
    zi: str | None = None
    response: str = "y"


def poisson(rng, eta):
    return rng.poisson(np.exp(eta))


def doubled(rng, eta):
    """Counts whose variance is twice their mean."""
    return rng.negative_binomial(np.exp(eta), 0.5)


def inflated(share):
    return lambda rng, eta: poisson(rng, eta) * (rng.random(ROWS) > share)


RIGHT = {
    "poisson, 2 a group": Case("poisson", poisson, 2),
    "poisson, 60 a group": Case("poisson", poisson, 60),
    "poisson, rare, 3 a group": Case("poisson", poisson, 3, -1.5),
    "binary, 5 a group": Case("binomial", lambda rng, eta: rng.binomial(1, expit(eta)), 5, 0),
    "binomial of 8": Case("binomial", lambda rng, eta: rng.binomial(8, expit(eta)), 10, -1, response="cbind(y, 8 - y)"),
    "nbinom2": Case("nbinom2", lambda rng, eta: rng.negative_binomial(2, 2 / (2 + np.exp(eta)))),
    "zero-inflated poisson": Case("poisson", inflated(0.25), zi="1"),
    "gamma": Case("gamma", lambda rng, eta: rng.gamma(3, np.exp(eta) / 3)),
    "gaussian, 3 a group": Case("gaussian", lambda rng, eta: rng.normal(eta), 3),
}
WRONG = {
    "doubled, 2 a group": Case("poisson", doubled, 2),
    "doubled, 60 a group": Case("poisson", doubled, 60),
    "doubled, mean near 1, 2 a group": Case("poisson", doubled, 2, -0.3),
    "doubled, rare, 3 a group": Case("poisson", doubled, 3, -1.5),
    "a tenth set to zero": Case("poisson", inflated(0.1)),
}


def fitted(case, rng):
    g, x = np.arange(ROWS) // case.per_group, rng.normal(size=ROWS)
    eta = case.intercept + 0.4 * x + rng.normal(0, 0.6, ROWS // case.per_group)[g]
    data, formula = pd.DataFrame({"g": g, "x": x, "y": case.draw(rng, eta)}), f"{case.response} ~ x + (1|g)"
    model = mg.lmm(formula, data) if case.family == "gaussian" else mg.glmm(formula, data, case.family, zi=case.zi)
    return model.fit()


def false_alarms(fit):
    pvalues = fit.residual_tests()["pvalue"]
    pvalues["any"] = pvalues.min()
    found = {(f"p < {level}", name): pvalue < level for level in (0.01, 0.05) for name, pvalue in pvalues.items()}
    return found | {("fit", "failed"): not fit.converged}


def catches(fit):
    messages = fit.diagnose()
    return {("diagnose", start): any(message.startswith(start) for message in messages) for start in FINDINGS}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--nrep", type=int, default=500)
    parser.add_argument("--only", default="", help="run the cases whose names hold this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mg.MixedGLMWarning)
    studies = ("Right", RIGHT, false_alarms, options.nrep), ("Wrong", WRONG, catches, int(0.4 * options.nrep))
    for title, cases, outcome, nrep in studies:
        rates = {}
        for at, (name, case) in enumerate(cases.items()):
            if options.only in name:
                fits = (fitted(case, np.random.default_rng([at, seed])) for seed in range(nrep))
                rates[name] = 100 * pd.DataFrame(map(outcome, fits)).mean()
        if rates:
            table = pd.DataFrame(rates).T
            table.columns = pd.MultiIndex.from_tuples(table.columns)
            print(f"{title} models, percent of {nrep}\n{table.round(1).to_string(na_rep='')}\n", flush=True)


if __name__ == "__main__":
    main()
