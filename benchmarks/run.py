"""Time each workload from formula to standard errors, beside every other package that is installed.

    python -m benchmarks.run [workload ...] [--against lme4 glmm ...] [--seeds 3] [--limit 120] [--released PATH]

Each package runs in a process of its own, under limits of time and memory. A ratio is its time over mixedglm's.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import workloads
from benchmarks.contenders import CONTENDERS

R_PACKAGES = ["lme4", "glmmTMB", "nlme"]
# Starting a process and reading its data are not timed, but do count against its limit.
START_UP = 6.0


def r_call(package, work):
    """The R call that fits the workload by the same criterion, or None."""
    formula, family = work.formula, work.family
    if work.residual or package == "nlme":
        return work.nlme if package == "nlme" else None
    if package == "glmmTMB":
        family = "beta_family" if family == "beta" else family
        call = (
            f"glmmTMB({formula}, d, {family}, ziformula = ~{work.zi or 0}, REML = {str(family == 'gaussian').upper()})"
        )
        return call if work.nagq == 1 else None
    calls = {"gaussian": f"lmer({formula}, d)", "nbinom2": f"glmer.nb({formula}, d)"}
    calls |= {name: f"glmer({formula}, d, {name}, nAGQ = {work.nagq})" for name in ("poisson", "binomial")}
    return None if work.zi else calls.get(family)


def cap_memory():
    """A package that builds a dense matrix must fail on its own, not take the machine with it."""
    half = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    resource.setrlimit(resource.RLIMIT_AS, (half, half))


def measure(command, limit, environment=None):
    """The process's figures; {} if it has no such model; or a `problem`."""
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=limit + START_UP, env=environment, preexec_fn=cap_memory
        )
    except subprocess.TimeoutExpired:
        return {"problem": "stopped", "seconds": limit}
    if done.returncode:
        return {"problem": "failed: " + (done.stderr.strip().splitlines() or ["killed"])[-1][:60]}
    lines = [line for line in done.stdout.splitlines() if line.startswith("{")]
    return json.loads(lines[-1]) if lines else {}


def measure_r(package, call, data, limit, *setup, environment=None):
    if call is None or not shutil.which("Rscript"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        return measure(
            ["Rscript", str(Path(__file__).with_name("timing.R")), package, str(path), call, *setup], limit, environment
        )


def measure_python(package, name, size, seed, limit):
    return measure([sys.executable, "-m", "benchmarks.contenders", package, name, str(size), str(seed)], limit)


def measure_released(checkout, name, size, seed, limit):
    """The released mixedglm, on this version's workload."""
    code = "import sys; sys.path.insert(0, sys.argv[1]); import mixedglm; del sys.path[0]; "
    code += "from benchmarks.contenders import main; main('mixedglm', *sys.argv[2:])"
    return measure([sys.executable, "-c", code, checkout, name, str(size), str(seed)], limit)


def row(name, seed, package, found, ours):
    head = f"{name:<12}{seed:>5}  {package:<11}"
    if found.get("problem") == "stopped":
        seconds, ratio = f">{found['seconds']:.0f}", f">{found['seconds'] / ours['seconds']:.0f}"
        return f"{head}{seconds:>10}{ratio:>9}"
    if "problem" in found:
        return f"{head}  {found['problem']}"
    ratio, gap = found["seconds"] / ours["seconds"], found["llf"] - ours["llf"]
    return f"{head}{found['seconds']:>10.4f}{ratio:>9.1f}{found['peak']:>9.0f}{gap:>14.4f}"


def main():
    others = [*R_PACKAGES, *list(CONTENDERS)[1:]]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", nargs="*", default=list(workloads.WORKLOADS), help=", ".join(workloads.WORKLOADS))
    parser.add_argument("--against", nargs="*", default=others, choices=others)
    parser.add_argument("--seeds", type=int, default=1, help="simulations of each workload")
    parser.add_argument("--size", type=float, default=1, help="multiplies the groups of a simulation")
    parser.add_argument("--limit", type=float, default=120, help="seconds for each other package")
    parser.add_argument("--released", help="a checkout of the released version, to time as well")
    args = parser.parse_args()
    if unknown := set(args.workloads) - workloads.WORKLOADS.keys():
        parser.error(f"unknown workload {unknown.pop()}")
    print(f"{'workload':<12}{'seed':>5}  {'package':<11}{'seconds':>10}{'ratio':>9}{'peak MB':>9}{'llf - ours':>14}")
    for name in args.workloads:
        for seed in range(args.seeds if workloads.is_simulated(name) else 1):
            ours = measure_python("mixedglm", name, args.size, seed, 3600)
            if "problem" in ours:
                sys.exit(f"{name}: mixedglm {ours['problem']}")
            print(row(name, seed, "mixedglm", ours, ours), flush=True)
            if args.released:
                found = measure_released(args.released, name, args.size, seed, args.limit)
                print(row(name, seed, "released", found, ours), flush=True)
            if not args.against:
                continue
            work, r_limit = workloads.load(name, args.size, seed), args.limit
            # Only the faster R package matters, so the second gets no longer than the first took.
            for package in sorted(args.against, key=lambda package: package == "lme4" and work.family != "gaussian"):
                if package in R_PACKAGES:
                    found = measure_r(package, r_call(package, work), work.data, r_limit)
                    r_limit = min(r_limit, max(found.get("seconds", r_limit), 3))
                else:
                    found = measure_python(package, name, args.size, seed, args.limit)
                if found:
                    print(row(name, seed, package, found, ours), flush=True)


if __name__ == "__main__":
    main()
