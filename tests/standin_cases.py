"""Simulated data for `mg.MixedLM`, and statsmodels' fit of the same model."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm

import mixedglm as mg


def simulated(groups=12, seed=1):
    """Unbalanced groups in shuffled rows, with a random intercept, two random slopes and two plots in each."""
    rng, row = np.random.default_rng(seed), np.arange(12 * groups)
    data = pd.DataFrame(rng.normal(size=(len(row), 2)), columns=["a", "b"])
    data = data.assign(g=row // 12, plot=row // 6 % 2, f=np.array(list("pqr"))[row % 3])
    effects = rng.normal(size=(3, groups))[:, data["g"]]
    data["y"] = 2 * effects[0] + (1 + effects[1]) * data["a"] + effects[2] * data["b"] + 0.3 * (row % 3)
    data["y"] += rng.normal(size=2 * groups)[row // 6] + rng.normal(size=len(row))
    return data.sample(frac=0.85, random_state=seed)


def both(formula, data, **options):
    return [kind.from_formula(formula, data, **options) for kind in (mg.MixedLM, sm.MixedLM)]


def their_fit(model, ours, **options):
    """statsmodels' search from our estimate. It moves unless that is its optimum too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(start_params=ours.params_object.copy(), **options)
