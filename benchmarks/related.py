"""Time related levels on simulated data: `python -m benchmarks.related herd`, `genomic` or `field`, and perhaps a size.

The last two need glimix-core and GPBoost.
"""

import resource
import sys
import time

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

import mixedglm as mg


def herd(each: int = 10_000) -> None:
    """From the pedigree of ten generations to standard errors, beside one factorisation of the same equations."""
    rng = np.random.RandomState(12)
    sire, dam = np.full((2, 10 * each), np.nan)
    merit = rng.normal(size=10 * each)
    for first in range(each, 10 * each, each):
        born = slice(first, first + each)
        s, d = first - 1 - rng.randint(each // 50, size=each), first - each + rng.randint(each // 2, size=each)
        sire[born], dam[born] = s, d
        merit[born] = (merit[s] + merit[d]) / 2 + merit[born] * 0.5**0.5
    animal, x = np.arange(10 * each), rng.normal(size=10 * each)
    data = pd.DataFrame({"y": x + merit + rng.normal(0, 1.5, x.size), "x": x, "animal": animal})
    start = time.process_time()
    related = mg.pedigree(pd.DataFrame({"id": animal, "sire": sire, "dam": dam}).astype("Int64"))
    fit = mg.lmm("y ~ x + (1|animal)", data, cov={"animal": related}).fit()
    print(pd.DataFrame({"estimate": fit.params, "se": fit.bse}), fit.ranef()["sd"].mean())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"mixedglm: {time.process_time() - start:.1f} s, {peak:.2f} GB")
    equations, start = sparse.csc_matrix(related._levels.precision + sparse.identity(len(x))), time.process_time()
    del fit
    splu(equations, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    print(f"splu: {time.process_time() - start:.1f} s")


def genomic(size: int = 3_000) -> None:
    """From a dense K to the estimates."""
    from glimix_core.lmm import LMM
    from numpy_sugar.linalg import economic_qs

    rng = np.random.RandomState(1)
    markers = rng.normal(size=(size, 5_000)) / 5_000**0.5
    k, x = markers @ markers.T, rng.normal(size=size)
    y = x + markers @ rng.normal(size=5_000) + rng.normal(size=size)
    start = time.process_time()
    fit = mg.lmm("y ~ x + (1|id)", {"y": y, "x": x, "id": np.arange(size)}, cov={"id": pd.DataFrame(k)}).fit()
    print(f"mixedglm: {time.process_time() - start:.1f} s, variances {fit.params.to_numpy()[2:] ** 2}")
    start = time.process_time()
    other = LMM(y, np.column_stack([np.ones(size), x]), economic_qs(k), restricted=True)
    other.fit(verbose=False)
    print(f"glimix-core: {time.process_time() - start:.1f} s, variances {other.v0}, {other.v1}")


def field(size: int = 50_000) -> None:
    """An exponential field with a range of 0.1, drawn by random waves, and noise with a standard deviation of 0.5."""
    rng = np.random.RandomState(2)
    points, x = rng.uniform(size=(size, 2)), rng.normal(size=size)
    waves = rng.normal(size=(2_000, 2)) / np.abs(rng.normal(size=(2_000, 1))) / 0.1
    y = x + rng.normal(0, 0.5, size) + sum(np.cos(points @ wave + rng.uniform(0, 7)) for wave in waves) / 1_000**0.5
    start = time.process_time()
    fit = mg.lmm("y ~ x + matern(e, n)", {"y": y, "x": x, "e": points[:, 0], "n": points[:, 1]}).fit(reml=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"mixedglm: {time.process_time() - start:.1f} s, {peak:.2f} GB, {fit.params.round(4).to_dict()}", flush=True)
    import gpboost

    start = time.process_time()
    other = gpboost.GPModel(gp_coords=points, cov_function="exponential", gp_approx="vecchia", num_parallel_threads=1)
    other.fit(y, np.column_stack([np.ones(size), x]))
    print(f"GPBoost: {time.process_time() - start:.1f} s", other.get_cov_pars(), other.get_coef(), sep="\n")


if __name__ == "__main__":
    {"herd": herd, "genomic": genomic, "field": field}[sys.argv[1]](*map(int, sys.argv[2:]))
