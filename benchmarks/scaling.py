"""How cost grows with rows, series length and effects, and what inference costs beside the fit.

    python -m benchmarks.scaling

Each case runs in a process of its own. Memory is that process's peak, less what it held after its imports. The two
cases of a pair take turns and get equally many runs, since the best of many runs is lower than the best of a few.
"""

import gc
import json
import os
import sys
import timeit

import numpy as np
import pandas as pd

import mixedglm as mg
from benchmarks import workloads
from benchmarks.contenders import fit_ours, peak_megabytes
from benchmarks.run import measure, measure_r

TURNS, RUNS = 3, 5


def fit(name, size):
    work = workloads.load(name, size)
    return lambda: fit_ours(work).bse_fe


def series(length):
    """50 series under ar1."""
    work = workloads.ar1(length / 2_000, length=length)
    return lambda: fit_ours(work).bse_fe


def effects(count):
    """2,000 groups of 100 rows, with `count` correlated effects."""
    rng, names = np.random.RandomState(0), [f"x{at}" for at in range(count)]
    g, x = np.repeat(np.arange(2_000), 100), rng.normal(size=(200_000, count))
    y = (x * rng.normal(size=(2_000, count))[g]).sum(1) + rng.normal(size=len(g))
    data = pd.DataFrame(x, columns=names).assign(g=g, y=y)
    return lambda: mg.lmm(f"y ~ 1 + (0 + {' + '.join(names)}|g)", data).fit().bse_fe


def degrees(ddf, size):
    work = workloads.growth(size)
    return lambda: mg.lmm(work.formula, work.data).fit(ddf=ddf).pvalues


def bootstrap():
    result = fit_ours(workloads.load("sleepstudy"))
    return lambda: result.bootstrap(1000, seed=1).params


CASES = {case.__name__: case for case in (fit, series, effects, degrees, bootstrap)}
PAIRS = {
    **{f"{name}, size 1 to 10": (("fit", name, 1), ("fit", name, 10)) for name in ("growth", "three_level")},
    **{f"{name}, size 1 to 10": (("fit", name, 1), ("fit", name, 10)) for name in ("poisson", "negbin")},
    "ar1, series of 2,000 to 20,000": (("series", 2_000), ("series", 20_000)),
    "effects per level, 2 to 8": (("effects", 2), ("effects", 8)),
    "growth, z tests to Satterthwaite": (("degrees", None, 1), ("degrees", "satterthwaite", 1)),
    "growth / 10, z tests to Kenward-Roger": (("degrees", None, 0.1), ("degrees", "kenward-roger", 0.1)),
}


def run_case(name, *arguments):
    idle = peak_megabytes()
    seconds = min(timeit.repeat(CASES[name](*arguments), gc.enable, number=1, repeat=RUNS))
    print(json.dumps({"seconds": seconds, "peak": peak_megabytes() - idle}))


def measure_case(case, environment=None):
    found = measure([sys.executable, "-m", "benchmarks.scaling", json.dumps(case)], 600, environment)
    return sys.exit(f"{case}: {found['problem']}") if "problem" in found else found


def main():
    print(f"{'':<40}{'seconds':>16}{'ratio':>7}{'MB':>14}{'ratio':>7}")
    for label, cases in PAIRS.items():
        turns = np.array([[list(measure_case(case).values()) for case in cases] for _ in range(TURNS)])
        (short, long), (small, large) = turns[..., 0].min(0), turns[..., 1].max(0)
        times = f"{short:>8.3f}{long:>8.3f}{long / short:>7.1f}"
        print(f"{label:<40}{times}{small:>7.0f}{large:>7.0f}{large / small:>7.1f}", flush=True)
    one_core, work = os.environ | {"OPENBLAS_NUM_THREADS": "1"}, workloads.load("sleepstudy")
    ours = measure_case(["bootstrap"], one_core)["seconds"]
    call, setup = "bootMer(model, fixef, 1000)", f"model <- lmer({work.formula}, d)"
    theirs = measure_r("lme4", call, work.data, 600, setup, environment=one_core).get("seconds", np.nan)
    print(f"{'1,000 refits, ours to bootMer':<40}{ours:>8.3f}{theirs:>8.3f}{theirs / ours:>7.1f}")


if __name__ == "__main__":
    run_case(*json.loads(sys.argv[1])) if len(sys.argv) > 1 else main()
