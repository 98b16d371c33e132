"""Check thousands of generated models against dense likelihoods.

python -m benchmarks.generated --count 5000 --start 0 --jobs 2
python -m benchmarks.generated --seeds 1 2 3
python -m benchmarks.generated --count 500 --variant categorical
"""

import argparse
import sys
import time
from collections import Counter, defaultdict
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from generator import draw, judge
from generator.variants import VARIANTS

OUTCOMES = ["ok", "refused", "no maximum", "not converged", "miss"]
_STRIDE = 1_000_000


def matching(seed, pattern):
    """The first case, among those that this seed stands for, whose call has the pattern."""
    return next(filter(None, (draw(seed + _STRIDE * at, pattern=pattern) for at in range(10_000))))


def run(seed, report=None, every=1, pattern="", variant=None):
    start = time.process_time()
    case, design = VARIANTS[variant](seed) if variant else (matching(seed, pattern), None)
    verdict, seed = judge(case, report, every, design), seed if variant else case.seed
    return seed, f"{case.kind} {case.method}", str(case), verdict, time.process_time() - start


def describe(trial):
    case = trial.case
    print(f"\nSeed {case.seed}: {case}")
    print(f"{len(case.data)} rows, {case.balance}, units {case.units}, {case.container} {case.types}, NaN {case.holes}")
    if trial.fit is not None:
        table = {"estimate": trial.fit.params, "se": trial.fit.bse}
        print(pd.DataFrame(table | ({"dense": pd.Series(trial.higher)} if trial.higher else {})).to_string())
        print("llf", trial.fit.llf)
    for message in dict.fromkeys(trial.warned(Warning)):
        print("Warning:", message)


def tally(results, verbose):
    counts, seconds, seeds = Counter(), Counter(), defaultdict(list)
    for seed, kind, call, (outcome, reasons), taken in results:
        counts[kind, outcome] += 1
        seconds[kind] += taken
        if verbose or outcome in OUTCOMES[-2:]:
            print(" ".join(f"{outcome} {seed} {call} {' | '.join(reasons)}".split()), flush=True)
        if outcome in OUTCOMES[-2:]:
            seeds[f"{outcome}, {reasons[0].split(':')[0]}"].append(seed)
    table = pd.Series(counts).unstack(fill_value=0).reindex(columns=OUTCOMES, fill_value=0)
    table.loc["all"], seconds["all"] = table.sum(), seconds.total()
    print("\n" + table.assign(seconds=(pd.Series(seconds) / table.sum(axis=1)).round(2)).to_string())
    for reason, found in sorted(seeds.items()):
        print(f"{len(found):5} {reason}: seeds", *sorted(found)[:8])
    total = table.loc["all"]
    return int(total["miss"] > 0 or 200 * total["not converged"] > total.sum())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--every", type=int, default=1, help="make each costly check on one seed in so many")
    parser.add_argument("--seeds", type=int, nargs="+", help="replay these, in detail")
    parser.add_argument("--only", default="", help="a regular expression that each model's call must have")
    parser.add_argument("--variant", choices=VARIANTS, help="models that have a stream of seeds to themselves")
    options = parser.parse_args()
    if options.variant and options.only:
        parser.error("--only does not apply to a variant")
    threadpool_limits(1)
    if options.seeds:
        return tally((run(seed, describe, variant=options.variant) for seed in options.seeds), True)
    with Pool(options.jobs, threadpool_limits, (1,)) as pool:
        seeds = range(options.start, options.start + options.count)
        each = partial(run, every=options.every, pattern=options.only, variant=options.variant)
        return tally(pool.imap_unordered(each, seeds), False)


if __name__ == "__main__":
    sys.exit(main())
