"""Influence by subject on sleepstudy, beside lme4's `influence`. Both refit without each subject, on one core.

    python -m benchmarks.influence [--cpu]

A time is the shortest of the runs that fit in three seconds, and leaves out the first fit. It needs Rscript and lme4.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import mixedglm as mg


def in_lme4(data, cpu):
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "sleepstudy.csv"), index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, "cpu" if cpu else "elapsed"]
        seconds, *changes = map(float, subprocess.check_output(command, text=True).split())
    return seconds, np.array(changes)


def in_mixedglm(data, cpu, method):
    clock, times = time.process_time if cpu else time.perf_counter, []
    while sum(times) < 3:
        fit = mg.lmm("Reaction ~ Days + (Days|Subject)", data).fit()
        start = clock()
        influence = fit.get_influence(by="Subject", method=method)
        influence.summary_frame()
        times.append(clock() - start)
    return min(times), influence.dfbeta["Days"].to_numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    cpu, data = parser.parse_args().cpu, mg.datasets.load("sleepstudy")
    warnings.filterwarnings("ignore", "One step can be far")  # The table gives its error.
    slow, theirs = in_lme4(data, cpu)
    print("| Method | lme4 | mixedglm | Ratio | Largest difference in DFBETA of Days |")
    print("|---" * 5 + "|")
    for method in ("refit", "one-step"):
        fast, ours = in_mixedglm(data, cpu, method)
        print(f"| {method} | {slow:.2f} s | {fast:.3f} s | {slow / fast:.0f} | {np.abs(ours - theirs).max():.0e} |")


if __name__ == "__main__":
    main()
