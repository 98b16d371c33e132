"""Power by simulation against a loop of single fits, and parametric refits against a released version, on one core.

    python -m benchmarks.power [--released CHECKOUT] [--cpu] [--nrep 1000]

CHECKOUT is a folder that holds another version's `mixedglm`. Each contender runs in a process of its own. Its time is
the shortest of the runs that fit in three seconds, and leaves out the imports and the first fit.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

import mixedglm as mg

SLEEP = "Reaction ~ Days + (Days|Subject)"
# At the pilot's own slope every study is significant, which would not show that the two ways agree.
SLOPE = 4.0


def power(nrep):
    pilot = mg.lmm(SLEEP, mg.datasets.load("sleepstudy")).fit()
    return lambda: (
        mg.power(pilot, "Days", params={"Days": SLOPE}, nrep=nrep, seed=1, progress=False).table["power"].item()
    )


def loop(nrep):
    data = mg.datasets.load("sleepstudy")
    pilot = mg.lmm(SLEEP, data).fit()
    shift = (SLOPE - pilot.params["Days"]) * data["Days"]

    def run():
        draws = pilot.simulate(nrep, seed=1)
        fits = (mg.lmm(SLEEP, data.assign(Reaction=draws[at] + shift)).fit() for at in draws)
        return np.mean([fit.pvalues["Days"] < 0.05 for fit in fits])

    return run


def refits(nrep):
    fit = mg.glmm("cbind(incidence, size - incidence) ~ period + (1|herd)", mg.datasets.load("cbpp"), "binomial").fit()
    return lambda: fit.bootstrap(nrep, seed=1, progress=False).params["sd(Intercept|herd)"].mean()


CASES = {case.__name__: case for case in (power, loop, refits)}


def time_here(case, nrep, cpu):
    run, clock, times = CASES[case](nrep), time.process_time if cpu else time.perf_counter, []
    while sum(times) < 3:
        start = clock()
        answer = run()
        times.append(clock() - start)
    print(json.dumps([min(times), float(answer), str(Path(mg.__file__).resolve().parents[1])]))


def time_in(checkout, case, options):
    """The seconds and the answer of a case, with the package of that checkout."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    command = [sys.executable, __file__, "--case", case, "--nrep", str(options.nrep), *["--cpu"] * options.cpu]
    printed = subprocess.check_output(command, env=os.environ | threads | {"PYTHONPATH": str(checkout)}, text=True)
    seconds, answer, imported = json.loads(printed)
    if Path(imported) != checkout.resolve():
        sys.exit(f"mixedglm came from {imported}, not from {checkout}.")
    return seconds, answer


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--released", type=Path, help="a checkout to time the refits of cbpp against")
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    parser.add_argument("--nrep", type=int, default=1000)
    parser.add_argument("--case", choices=CASES, help=argparse.SUPPRESS)
    options, here = parser.parse_args(), Path(__file__).resolve().parents[1]
    if options.case:
        return time_here(options.case, options.nrep, options.cpu)
    if options.released and not (options.released / "mixedglm").is_dir():
        parser.error(f"{options.released} has no folder mixedglm")
    rows = [
        ("Power for sleepstudy's slope, {:,} replicates", "power", "a loop of single fits", here, "loop", 30, "power")
    ]
    if options.released:
        rows += [
            (
                "{:,} parametric refits of cbpp",
                "refits",
                "the released version",
                options.released,
                "refits",
                5,
                "mean SD",
            )
        ]
    print("| Benchmark | Against | Theirs | Ours | Ratio | Must reach | Answers, theirs and ours |")
    print("|---" * 7 + "|")
    for title, case, rival, checkout, their_case, goal, what in rows:
        (slow, theirs), (fast, ours) = time_in(checkout, their_case, options), time_in(here, case, options)
        figures = f"{slow:.2f} s | {fast:.3f} s | {slow / fast:.1f} | {goal} | {what} {theirs:.3f}, {ours:.3f}"
        print(f"| {title.format(options.nrep)} | {rival} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
