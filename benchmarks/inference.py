"""Time what usually follows a fit, as ratios to that fit.

    python -m benchmarks.inference [workload ...] [--tasks summary profile ...] [--cpu]

Each task starts from a fit that has computed nothing else. The fit is timed from formula to standard errors.
"""

import argparse
import time
import warnings

import mixedglm as mg
from benchmarks import workloads
from benchmarks.contenders import fit_ours


def first_predictor(fit, work):
    """The first column of the data that a fixed effect names."""
    names = [name for name in fit.fe_params.index if name != "Intercept"]
    return next((column for name in names for column in work.data if name.split("[")[0] == column), None)


def profile(fit, work):
    """The 95% limits of the first variance parameter."""
    return fit.profile(next(name for name in fit.params.index if name.startswith(("sd(", "sigma")))).conf_int()


def kenward_roger(fit, work):
    """A whole new fit, and its summary."""
    return mg.lmm(work.formula, work.data, residual=work.residual).fit(ddf="kenward-roger").summary()


TASKS = {
    "summary": lambda fit, work: fit.summary(),
    "anova": lambda fit, work: fit.anova(),
    "emmeans": lambda fit, work: fit.emmeans(first_predictor(fit, work)).summary(),
    "ranef": lambda fit, work: fit.ranef(),
    "prediction": lambda fit, work: fit.get_prediction(work.data.head(1_000)).summary_frame(),
    "profile": profile,
    "KR": kenward_roger,
}


def applies(task, work):
    return {"ranef": "|" in work.formula, "KR": work.family == "gaussian"}.get(task, True)


def measure(work, tasks, clock, budget=0.5):
    """The best time of the fit, and that of each task, over as many runs as fit in `budget` seconds."""
    fits, found = [], {}
    for task in tasks:
        times, began = [], clock()
        while applies(task, work) and (not times or clock() - began < budget):
            start = clock()
            fit = fit_ours(work)
            assert fit.bse_fe.notna().all()
            fits.append(clock() - start)
            start = clock()
            TASKS[task](fit, work)
            times.append(clock() - start)
        found[task] = min(times, default=None)
    return min(fits, default=float("nan")), found


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", nargs="*", default=list(workloads.WORKLOADS), help=", ".join(workloads.WORKLOADS))
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=list(TASKS))
    parser.add_argument("--cpu", action="store_true", help="count CPU time, for a machine that is busy")
    args = parser.parse_args()
    if unknown := set(args.workloads) - workloads.WORKLOADS.keys():
        parser.error(f"unknown workload {unknown.pop()}")
    warnings.simplefilter("ignore")
    print(f"{'workload':<12}{'fit, s':>8}" + "".join(f"{task:>12}" for task in args.tasks))
    for name in args.workloads:
        fit, found = measure(workloads.load(name), args.tasks, time.process_time if args.cpu else time.perf_counter)
        cells = ["" if seconds is None else f"{seconds / fit:.2f}" for seconds in found.values()]
        print(f"{name:<12}{fit:>8.3f}" + "".join(f"{cell:>12}" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
