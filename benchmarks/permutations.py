"""The family-wise error of `permutation_test`, in a seeded simulation.

    python -m benchmarks.permutations [--designs 10] [--jobs 2] [--only between slope ...]

Each study has 12 groups of unequal size, 6 correlated responses, and a covariate that is correlated with the tested
term and affects them all. One response has a true effect. An error is a rejection of any other at the 5% level.
With 19 rearrangements that level can be met exactly, since a statistic must then exceed every one of their maxima.

To save time, 40 studies share each design and its rearrangements, and are fitted together by the functions behind
`permutation_test`. The standard error is therefore taken between designs.
"""

import argparse
import warnings
from statistics import mode

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from statsmodels.stats.multitest import multipletests

import mixedglm as mg
from mixedglm.inference.many.permutation import family_wise, rearranged_statistics
from mixedglm.inference.many.schemes import find_scheme
from mixedglm.inference.resampling.replicates import seed_sequence

GROUPS, RESPONSES, TRUE, NREP, STUDIES = 12, 6, 1, 19, 40
# The formula, the tested term and the family.
LAYOUTS = {
    "between": ("~ treat + age + z + (1|g)", "treat", "gaussian"),
    "within": ("~ x + z + (1|g)", "x", "gaussian"),
    "skewed": ("~ treat + age + z + (1|g)", "treat", "gaussian"),
    "counts": ("~ treat + age + z + (1|g)", "treat", "poisson"),
    "slope": ("~ x + z + (x|g)", "x", "gaussian"),
    "interaction": ("~ treat*x + z + (x|g)", "treat:x", "gaussian"),
    "crossed": ("~ x + z + (1|g) + (1|item)", "x", "gaussian"),
}


def simulate(name, rng):
    formula, term, family = LAYOUTS[name]
    sizes = 6 + np.arange(GROUPS) * 5 % 11
    g, item = np.repeat(np.arange(GROUPS), sizes), np.concatenate([np.arange(size) for size in sizes])

    def noise(rows):
        """Half of its variance is common to the responses of a study."""
        values = rng.normal(size=(rows, STUDIES, RESPONSES)) + rng.normal(size=(rows, STUDIES, 1))
        values = values.reshape(rows, -1) / np.sqrt(2)
        return (np.exp(values) - np.exp(0.5)) / 2 if name == "skewed" else values

    treat, x = (g < 5) * 1.0, rng.normal(size=len(g)) + 0.5 * rng.normal(size=GROUPS)[g]
    data = pd.DataFrame({"g": g, "item": item, "treat": treat, "x": x, "age": treat + rng.normal(size=GROUPS)[g]})
    data["z"] = 0.7 * x + rng.normal(size=len(g))
    eta = 0.5 * noise(GROUPS)[g] + 0.3 * data[["z"]].to_numpy()
    eta += 0.5 * data[["age"]].to_numpy() * ("age" in formula)
    eta += (0.5 * noise(GROUPS)[g] + 0.5 * (term != "x")) * x[:, None] * ("(x|g)" in formula)
    eta += 0.7 * noise(sizes.max())[item] * ("item" in formula)
    eta[:, np.arange(STUDIES * RESPONSES) % RESPONSES < TRUE] += data[term.split(":")].prod(axis=1).to_numpy()[:, None]
    return data, rng.poisson(np.exp(eta + 1)) if family == "poisson" else eta + noise(len(g))


def run_design(name, seed):
    """The scheme; the shares of studies in which the test errs, and Holm's on Wald tests; and that of effects found."""
    warnings.simplefilter("ignore")
    (formula, term, family), rng = LAYOUTS[name], np.random.default_rng([list(LAYOUTS).index(name), seed])
    data, y = simulate(name, rng)
    many = mg.fit_many(formula, data, y, family, progress=False)
    template, hypothesis = many._fits.template, many._fits.hypothesis(term)
    scheme, seeds = find_scheme(template.fit, hypothesis, term), seed_sequence(seed).spawn(NREP)
    observed, drawn = rearranged_statistics(template, scheme, hypothesis, y.T * 1.0, many.converged.to_numpy(), seeds)
    largest = np.fmax.reduce(drawn.reshape(NREP, STUDIES, RESPONSES), axis=2).T
    pvalues = np.array(list(map(family_wise, observed.reshape(STUDIES, RESPONSES), largest)))
    if seed == 0:
        alone = mg.fit_many(formula, data, y[:, :RESPONSES], family).permutation_test(term, NREP, seed)
        assert np.array_equal(alone["pfwer"], pvalues[0])
    holm = [multipletests(own, method="holm")[0] for own in many.test(term)["pvalue"].to_numpy().reshape(STUDIES, -1)]
    errors = [np.any(rejected[:, TRUE:], axis=1).mean() for rejected in (pvalues <= 0.05, np.array(holm))]
    return scheme.description, *errors, np.mean(pvalues[:, :TRUE] <= 0.05)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--designs", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=LAYOUTS, default=LAYOUTS)
    options = parser.parse_args()
    print(f"{options.designs * STUDIES:,} studies of each layout\n{'layout':<12} error (SE)      Holm  power  scheme")
    for name in options.only:
        found = Parallel(options.jobs)(delayed(run_design)(name, seed) for seed in range(options.designs))
        schemes, errors, holm, power = zip(*found)
        error = f"{np.mean(errors):.3f} ({stats.sem(errors):.3f})"
        print(f"{name:<12} {error}  {np.mean(holm):.3f}   {np.mean(power):.2f}  {mode(schemes)}", flush=True)


if __name__ == "__main__":
    main()
