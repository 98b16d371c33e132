"""Check that batched fits equal single fits, on responses simulated from generated models.

python -m benchmarks.batches --count 2000 --start 0
"""

import argparse
import sys
import warnings
from collections import Counter
from itertools import count
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from generator import draw
from generator.batches import TOLERANCES, compare_with_single_fits, has_batches, misses, simulated_responses
from generator.verdict import Trial


def responses_of(case, size):
    """The case's fit and responses from it; None if it is refused, or is fitted one response at a time."""
    if case.kind not in ("lmm", "glmm") or case.method in ("pql", "agq") or {"residual", "zi"} & set(case.keywords):
        return None
    try:
        fit = Trial.fit_to(case)._fit
        if fit.converged and has_batches(fit):
            return fit, simulated_responses(fit, size, np.random.default_rng(case.seed))
    except ValueError:
        pass
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=2000, help="of responses that a batch settles")
    parser.add_argument("--start", type=int, default=0, help="the first seed")
    parser.add_argument("--each", type=int, default=12, help="responses for each model")
    parser.add_argument("--verbose", action="store_true", help="show the tally after each model")
    options = parser.parse_args()
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    tally, worst = Counter(), dict.fromkeys(TOLERANCES, 0.0)
    for seed in count(options.start):
        if tally["settled in a batch"] >= options.count:
            break
        if (drawn := responses_of(case := draw(seed), options.each)) is None:
            continue
        fits, found = compare_with_single_fits(*drawn)
        tally.update({f"{case.kind} models": 1, "responses": len(fits), "settled in a batch": len(found)})
        tally["of those on a boundary"] += np.count_nonzero(fits.on_boundary[fits.batched].any(1))
        tally["misses"] += sum(bool(misses([off])) for off in found)
        worst = {name: max([size, *(off.get(name, 0.0) for off in found)]) for name, size in worst.items()}
        if options.verbose:
            print(f"Seed {seed}: {dict(tally)}", {name: f"{size:.1e}" for name, size in worst.items()}, flush=True)
        if wrong := misses(found):
            print(f"Seed {seed}: {case}: {'; '.join(wrong)}", flush=True)
    for name, number in sorted(tally.items()):
        print(f"{number:6,} {name}")
    for name, size in worst.items():
        print(f"Largest difference, {name}: {size:.1e} (allowed {TOLERANCES[name]:g})")
    return int(tally["misses"] > 0)


if __name__ == "__main__":
    sys.exit(main())
