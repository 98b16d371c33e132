"""`fit_many` on simulated genes, beside FLASH-MM and a loop over `glmm`, and how its cost grows.

    python -m benchmarks.many [--cpu] [--genes 5000] [--only gaussian counts growth]

Everything runs on one core, and each time is the best of a few. `--cpu` counts processor time, for a busy machine.
It needs `pip install flash-mm glmm`.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import mixedglm as mg

FORMULA, CELLS, DONORS = "~ treat + depth + x + (1|donor)", 5_000, 40
# The loop over glmm takes minutes for all the genes, so it fits this many and its time is scaled.
LOOPED = 40


def genes(count, counts=False, seed=13):
    """Cells of donors of unequal size, and a matrix of cells by genes. A tenth do not vary between donors."""
    rng = np.random.RandomState(seed)
    donor = np.sort(rng.choice(DONORS, CELLS, p=rng.dirichlet(np.full(DONORS, 5.0))))
    cells = pd.DataFrame({"treat": donor % 2, "depth": rng.normal(size=CELLS), "x": rng.normal(size=CELLS)})
    matrix = np.empty((CELLS, count), int if counts else float)
    for first in range(0, count, 500):
        size = min(500, count - first)
        between = rng.uniform(0, 0.6, size) * (rng.uniform(size=size) > 0.1)
        means = rng.normal(0.5, 1, size) + between * rng.normal(size=(DONORS, size))
        means += np.outer(np.arange(DONORS) % 2, rng.normal(0, 0.2, size))
        eta = means[donor] + 0.3 * cells[["depth"]].to_numpy()
        own = rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, eta.shape)) if counts else eta + rng.normal(size=eta.shape)
        matrix[:, first : first + size] = own
    return cells.assign(donor=donor), matrix


def best(run, clock, budget=3.0):
    """The shortest of as many runs as fit in `budget` seconds, and the last result."""
    times = []
    while sum(times) < budget and len(times) < 5:
        start = clock()
        result = run()
        times.append(clock() - start)
    return min(times), result


def ours(cells, matrix, family="gaussian"):
    many = mg.fit_many(FORMULA, cells, matrix, family, progress=False)
    return many, many.test("treat")


def gaussian(count, clock):
    from flash_mm import lmmfit, lmmtest

    cells, matrix = genes(count)

    def theirs():
        fixed = np.column_stack([np.ones(CELLS), cells[["treat", "depth", "x"]]])
        fit = lmmfit(matrix.T, fixed, np.eye(DONORS)[cells["donor"]], d=DONORS)
        lmmtest(fit)
        return np.asarray(fit["coef"])[1]

    (own, (many, table)), (other, estimates) = best(lambda: ours(cells, matrix), clock), best(theirs, clock)
    assert table["pvalue"].notna().all()
    # FLASH-MM lets a variance be negative, so its singular fits differ.
    gap = np.abs(many.params["treat"] - estimates)[~many.singular].max()
    print(f"{count:,} Gaussian genes: {own:.2f} s, FLASH-MM {other:.1f} s; ratio {other / own:.1f} (wanted: 20)")
    print(f"    estimates differ by at most {gap:.1g}, apart from {many.singular.sum():,} singular fits")


def counts(count, clock):
    import glmm

    cells, matrix = genes(count, counts=True)
    sample = np.arange(0, count, max(count // LOOPED, 1))

    def theirs():
        return [glmm.fit(cells.assign(y=matrix[:, at]), f"y {FORMULA}", "negativebinomial").loglik for at in sample]

    (own, (many, table)), (other, llf) = best(lambda: ours(cells, matrix, "nbinom2"), clock), best(theirs, clock)
    assert table["pvalue"].notna().all()
    own, other = 1e3 * own / count, 1e3 * other / len(sample)
    print(f"{count:,} counted genes: {own:.1f} ms each, glmm {other:.0f} ms; ratio {other / own:.1f} (wanted: 15)")
    print(f"    on the {len(sample)} that glmm fitted, our llf is at worst {np.max(llf - many.llf[sample]):.1g} lower")


def growth(count, clock):
    found = []
    for size in (count * 2 // 5, count * 4):
        cells, matrix = genes(size)
        seconds = best(partial(ours, cells, matrix), clock)[0]
        tracemalloc.start()
        results = ours(cells, matrix)
        kept, peak = np.array(tracemalloc.get_traced_memory()) / 2**20
        tracemalloc.stop()
        found.append((size, seconds, matrix.nbytes / 2**20, kept, peak))
        del results, matrix
    print(f"Ten times the responses: {found[1][1] / found[0][1]:.1f} times the time (wanted: at most 11)")
    for size, seconds, given, kept, peak in found:
        memory = f"input {given:.0f} MB, results {kept:.1f} MB, peak beyond both {peak - kept:.1f} MB"
        print(f"    {size:,} genes: {seconds:.2f} s; {memory}")


def main():
    parts = {"gaussian": gaussian, "counts": counts, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cpu", action="store_true")
    parser.add_argument("--genes", type=int, default=5_000)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in options.only:
            parts[name](options.genes, time.process_time if options.cpu else time.perf_counter)


if __name__ == "__main__":
    main()
