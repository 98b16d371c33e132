"""statsmodels' MixedLM beside `mixedglm.MixedLM`: the same call, from the formula to `summary()`.

    python -m benchmarks.from_mixedlm [--cpu]

A time is the shortest of the runs that fit in a few seconds.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import statsmodels.api as sm

import mixedglm as mg
from benchmarks import workloads

SLOPES = {"formula": "y ~ t*treat + x", "groups": "id", "re_formula": "~t"}
NESTED = {"formula": "y ~ x", "groups": "school", "re_formula": "1", "vc_formula": {"pupil": "0 + C(pupil)"}}
MODELS = {
    "sleepstudy": (
        partial(mg.datasets.load, "sleepstudy"),
        {"formula": "Reaction ~ Days", "groups": "Subject", "re_formula": "~Days"},
    ),
    "2% of growth": (lambda: workloads.growth(0.02).data, SLOPES),
    "10% of three_level": (lambda: workloads.three_level(0.1).data, NESTED),
}


def timed(kind, data, arguments, clock, budget=3.0):
    times = []
    while sum(times) < budget:
        start = clock()
        result = kind.from_formula(data=data, **arguments).fit()
        str(result.summary())
        times.append(clock() - start)
    return min(times), result


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    clock = time.process_time if parser.parse_args().cpu else time.perf_counter
    warnings.simplefilter("ignore")
    print("| Data | Rows | statsmodels | `mg.MixedLM` | Ratio | Gain in `llf` | Largest change in `params`, in SEs |")
    print("|---" * 7 + "|")
    for name, (load, arguments) in MODELS.items():
        data = load()
        (slow, theirs), (fast, ours) = (timed(kind, data, arguments, clock) for kind in (sm.MixedLM, mg.MixedLM))
        change = np.max(np.abs(ours.params - theirs.params) / ours.bse)
        cells = [
            f"{len(data):,}",
            f"{slow:.2f} s",
            f"{fast:.3f} s",
            f"{slow / fast:.0f}",
            f"{ours.llf - theirs.llf:.0e}",
        ]
        print("|", " | ".join([name, *cells, f"{change:.0e}"]), "|", flush=True)


if __name__ == "__main__":
    main()
