"""Fits of the rarer families with their standard errors, beside other packages'. All use one core.

    python -m benchmarks.families [family ...]

A time is the shortest of repeated runs. It needs Rscript with glmmTMB and ordinal, and times interlace-lme if present.
"""

import argparse
import importlib.util
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

import mixedglm as mg
from benchmarks.workloads import likert

AS_FACTORS = "transform(d, y = ordered(y), who = factor(who))"
# The data, the formula, and R's package and call.
MODELS = {
    "compois": ("salamanders", "count ~ spp + mined + (1|site)", "glmmTMB", "glmmTMB({}, d, compois)"),
    "genpois": ("salamanders", "count ~ spp + mined + (1|site)", "glmmTMB", "glmmTMB({}, d, genpois)"),
    "student": ("sleepstudy", "Reaction ~ Days + (1|Subject)", "glmmTMB", "glmmTMB({}, d, t_family)"),
    "ordinal": ("likert(0.2)", "y ~ x + treat + (1|who)", "ordinal", "clmm({}, " + AS_FACTORS + ")"),
}


def in_r(data, package, call):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        command = ["Rscript", Path(__file__).with_name("timing.R"), package, path, call]
        one_core = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        found = json.loads(subprocess.check_output(command, text=True, env=one_core).splitlines()[-1])
    return found["seconds"], found["llf"]


def timed(fit, *arguments):
    times = []
    while sum(times) < 3:
        start = time.perf_counter()
        llf = fit(*arguments)
        times.append(time.perf_counter() - start)
    return min(times), llf


def in_mixedglm(data, formula, family):
    fit = mg.glmm(formula, data, family).fit()
    fit.cov_params()
    return fit.llf


def in_interlace(data):
    import interlace

    return interlace.clmm("y ~ x + treat", data, groups="who").llf


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("families", nargs="*", help=f"among {', '.join(MODELS)}; by default all")
    chosen = parser.parse_args().families or MODELS
    threadpool_limits(1)
    print("| Family | Data | Other package | Its time | Ours | Ratio | Our llf less theirs |")
    print("|---" * 7 + "|")
    for family in chosen:
        name, formula, package, call = MODELS[family]
        data = likert(0.2).data if family == "ordinal" else mg.datasets.load(name)
        others = {package: in_r(data, package, call.format(formula))}
        fast, ours = timed(in_mixedglm, data, formula, family)
        if family == "ordinal" and importlib.util.find_spec("interlace"):
            others["interlace-lme"] = timed(in_interlace, data)
        for other, (slow, theirs) in others.items():
            cells = f"{slow:.2f} s | {fast:.3f} s | {slow / fast:.0f} | {ours - theirs:.0e}"
            print(f"| {family} | {name} | {other} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
