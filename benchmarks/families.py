"""Fits of the costlier families with their standard errors, beside glmmTMB's. Both use one core.

    python -m benchmarks.families [family ...]

A time is the shortest of repeated runs. It needs Rscript and glmmTMB.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

import mixedglm as mg

# The data, the formula, and the family in R.
MODELS = {
    "compois": ("salamanders", "count ~ spp + mined + (1|site)", "compois"),
    "genpois": ("salamanders", "count ~ spp + mined + (1|site)", "genpois"),
    "student": ("sleepstudy", "Reaction ~ Days + (1|Subject)", "t_family"),
}


def in_glmmtmb(data, formula, family):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("timing.R"), "glmmTMB", path, f"glmmTMB({formula}, d, {family})"]
        one_core = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        found = json.loads(subprocess.check_output(command, text=True, env=one_core).splitlines()[-1])
    return found["seconds"], found["llf"]


def in_mixedglm(data, formula, family):
    times = []
    while sum(times) < 3:
        start = time.perf_counter()
        fit = mg.glmm(formula, data, family).fit()
        fit.cov_params()
        times.append(time.perf_counter() - start)
    return min(times), fit.llf


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("families", nargs="*", help=f"among {', '.join(MODELS)}; by default all")
    chosen = parser.parse_args().families or MODELS
    threadpool_limits(1)
    print("| Family | Data | glmmTMB | mixedglm | Ratio | Our llf less theirs |")
    print("|---" * 6 + "|")
    for family in chosen:
        name, formula, in_r = MODELS[family]
        data = mg.datasets.load(name)
        (slow, theirs), (fast, ours) = in_glmmtmb(data, formula, in_r), in_mixedglm(data, formula, family)
        print(f"| {family} | {name} | {slow:.2f} s | {fast:.3f} s | {slow / fast:.0f} | {ours - theirs:.0e} |")


if __name__ == "__main__":
    main()
